import {
  type AttributeChanges,
  type Attributes,
  OWNER_ALL,
  SET_GID,
  SET_UID,
  withChanges,
} from '../../base/files/attributes';

/**
 * A file that this process has made, and that it has had to itself since under a write token. So it knows the file's
 * attributes without asking, and can hold changes of them back with the writes.
 */
export class Draft {
  private size = 0;
  /** Since `attributes` were last brought up to date. */
  private isWritten = false;

  constructor(private attributes: Attributes) {}

  noteWrite(offset: number | 'end', length: number): void {
    this.size = Math.max(this.size, (offset === 'end' ? this.size : offset) + length);
    this.isWritten = true;
  }

  /**
   * Whether the home cannot refuse `changes`, and nobody goes by them without recalling the token. The store checks the
   * owner's bits when a file is opened, and kernels go by the owner and the set-ID bits that they last saw.
   */
  mayHold(changes: AttributeChanges): boolean {
    const { attributes: now } = this;
    const { size, uid = now.uid, gid = now.gid, mode = now.mode } = changes;
    const differs = ((mode ^ now.mode) & OWNER_ALL) | ((mode | now.mode) & (SET_UID | SET_GID));
    return size === undefined && uid === now.uid && gid === now.gid && differs === 0;
  }

  /** @returns the attributes that `changes` leave. */
  change(changes: AttributeChanges, nowNs: bigint): Attributes {
    const { size, isWritten } = this;
    const before = isWritten
      ? { ...this.attributes, size, blocks: Math.ceil(size / 512), mtimeNs: nowNs }
      : this.attributes;
    this.isWritten = false;
    return (this.attributes = withChanges(before, changes, nowNs));
  }
}

/** The one change that has the effect of `earlier` and then `later`. */
export function combined(earlier: AttributeChanges | undefined, later: AttributeChanges): AttributeChanges {
  return {
    uid: later.uid ?? earlier?.uid,
    gid: later.gid ?? earlier?.gid,
    mode: later.mode ?? earlier?.mode,
    atimeNs: later.atimeNs ?? earlier?.atimeNs,
    mtimeNs: later.mtimeNs ?? earlier?.mtimeNs,
  };
}
