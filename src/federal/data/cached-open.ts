import { FsError } from '../../base/errors';
import type { NodeId } from '../../net/rpc/rpc';
import type { CachedOpens, UnreportedOpen } from '../cache/cached-opens';
import type { CachedFile } from '../cache/file-records';
import type { RemoteHandle } from './home-link';

/** Opens one file again, by its identity. Each way gives `undefined` if it does not find the file. */
export interface HandleSource {
  /** Asks the home that gave the token, which recalls nothing first. */
  atHome(): Promise<RemoteHandle | undefined>;
  /** Asks whichever node has the file by now. */
  anywhere(): Promise<RemoteHandle | undefined>;
  discard(handle: RemoteHandle): void;
}

/** What an open file has in place of a handle: a read token, the file's contents, and the way to a handle. */
export class CachedOpen implements UnreportedOpen {
  /** Another program has removed the file from the store, so `contents` are all that is left of it. */
  isRemoved = false;
  onHandle: ((handle: RemoteHandle) => void) | undefined;
  private hasToken = true;
  private isOver = false;
  private reporting: Promise<void> | undefined;
  private searching: Promise<void> | undefined;

  /** @param contents Absent only for an immutable file, which nobody may remove. */
  constructor(
    private readonly opens: CachedOpens,
    readonly file: CachedFile,
    readonly contents: Uint8Array | undefined,
    private readonly source: HandleSource,
  ) {
    opens.add(this);
  }

  get ino(): number {
    return this.file.attributes.ino;
  }

  get home(): NodeId {
    return this.file.home;
  }

  get heldBytes(): number | undefined {
    return this.contents?.length;
  }

  report(): Promise<void> {
    if (!this.hasToken || this.isOver) return Promise.resolve();
    const settle = (handle: RemoteHandle | undefined) => {
      // The federation would have recalled the token before it changed or removed the file.
      this.isRemoved = !handle && this.hasToken && this.contents !== undefined;
      if (handle) this.deliver(handle);
      else if (this.isRemoved) this.end();
    };
    const forget = () => void (this.reporting = undefined);
    return (this.reporting ??= this.source.atHome().then(settle).then(forget, forget));
  }

  noteTokenLost(): void {
    this.hasToken = false;
  }

  /** Afterwards `onHandle` has been told, unless the file is removed or closed. */
  async takeHandle(): Promise<void> {
    await this.report();
    if (!this.isOver) await (this.searching ??= this.search().finally(() => (this.searching = undefined)));
  }

  end(): void {
    this.isOver = true;
    this.opens.remove(this);
  }

  private async search(): Promise<void> {
    const handle = await this.source.anywhere();
    if (!handle) throw new FsError('EIO', 'the file was removed while its home was out of reach');
    this.deliver(handle);
  }

  private deliver(handle: RemoteHandle): void {
    if (this.isOver || !this.onHandle) this.source.discard(handle);
    else this.onHandle(handle);
    this.end();
  }
}
