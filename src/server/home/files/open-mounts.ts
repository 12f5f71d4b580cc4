import { orElse } from '../../../base/awaitable';
import { sleep } from '../../../base/clock';
import { asNoAnswer } from '../../../base/errors';
import { KeyedMutex } from '../../../base/locks';
import type { Context } from '../../../cluster/context';
import { succeedsWithinLease } from '../../../cluster/timing';
import { toOpener } from '../../../net/rpc/messages/holder';
import type { PeerId } from '../../../net/rpc/rpc';
import type { LocalStat, StoreFile } from '../../../store/store';

/** A mount is told of growth this often in a row, and then no more until it reads the file. */
const MAX_UNREAD_GROWTHS = 8;
const POLL_MS = 20;

/** What one mount's kernel has of a file that is open there. */
interface MountCache {
  size: number;
  mayHavePages: boolean;
  unreadGrowths: number;
  /** Whether it knows that other processes have the file open. */
  knowsOfOthers: boolean;
}

/** The parts of a handle that are used here. */
interface OpenHandle {
  readonly file: StoreFile;
  readonly access: string;
  readonly owner: PeerId | undefined;
}

/**
 * The mounts that have this node's files open. A mapping, sendfile(2), splice(2) and copy_file_range(2) use the
 * kernel's pages and size without asking, even after the read token has been recalled. So a change returns only when these
 * mounts have dropped their pages and taken the new size.
 *
 * A mount that does not read is soon told no more. It then has no pages, and a size beyond all that it has read, so it
 * cannot get to the end of the file without a request, at which it catches up.
 */
export class OpenMounts {
  /** Told when a file is opened and none was. */
  onFirst: (() => void) | undefined;
  private readonly files = new Map<number, Map<PeerId, MountCache>>();
  private readonly polled = new Set<number>();
  private readonly telling = new KeyedMutex<number>();

  constructor(
    private readonly context: Pick<Context, 'clock' | 'config' | 'rpc'>,
    private readonly handlesOf: (ino: number) => readonly OpenHandle[],
  ) {}

  get isEmpty(): boolean {
    return this.files.size === 0;
  }

  add(ino: number, peer: PeerId, size: number): void {
    let mounts = this.files.get(ino);
    if (!mounts) this.files.set(ino, (mounts = new Map<PeerId, MountCache>()));
    if (mounts.has(peer)) this.noteRead(ino, peer, size);
    else mounts.set(peer, { size, mayHavePages: true, unreadGrowths: 0, knowsOfOthers: false });
    if (this.files.size === 1) this.onFirst?.();
  }

  /** For a handle that a manager or a failover opened for the mount. Others may have opened the file meanwhile. */
  addLate(ino: number, peer: PeerId): void {
    this.add(ino, peer, 0);
    const rival = this.handlesOf(ino).find(({ owner }) => owner !== peer)?.owner;
    if (rival !== undefined) void this.announceOpen(ino, rival, true);
  }

  remove(ino: number, peer: PeerId): void {
    const mounts = this.files.get(ino);
    if (mounts?.delete(peer) && mounts.size === 0) this.files.delete(ino);
  }

  has(ino: number, peer: PeerId): boolean {
    return this.files.get(ino)?.has(peer) === true;
  }

  hasOtherThan(ino: number, peer: PeerId): boolean {
    return (this.files.get(ino)?.size ?? 0) > Number(this.has(ino, peer));
  }

  /** Call when a peer gets the file's attributes, which it does before or with every read. */
  noteRead(ino: number, peer: PeerId, size: number): void {
    const mount = this.files.get(ino)?.get(peer);
    if (mount) Object.assign(mount, { size, mayHavePages: true, unreadGrowths: 0 });
  }

  /** The kernel that has asked for it takes the new size from the reply, and must be told of growth from there on. */
  noteTruncation(ino: number, size: number): void {
    for (const mount of this.files.get(ino)?.values() ?? []) {
      if (size < mount.size) Object.assign(mount, { size, unreadGrowths: 0 });
    }
  }

  /** Up to where `writer` can change the file with nobody to be told, and so may write behind. */
  unwatchedEnd(ino: number, writer: PeerId | undefined): number {
    let end = Infinity;
    for (const [peer, mount] of this.files.get(ino) ?? []) {
      if (peer !== writer) end = Math.min(end, watchedFrom(mount));
    }
    return end;
  }

  /**
   * Call after a change of bytes before `end`, with the file's `ioLock` not held: a mount's pages may be locked by
   * reads that wait for it.
   */
  announceChange(ino: number, writer: PeerId | undefined, end = Infinity): Promise<void> | undefined {
    if (end <= this.unwatchedEnd(ino, writer) && !this.telling.isHeld(ino)) return undefined;
    return this.telling.holding(ino, async () => {
      if (end <= this.unwatchedEnd(ino, writer)) return;
      // If that handle has just been closed, the change has still been made.
      const stat = await orElse(this.handlesOf(ino)[0]?.file.stat(), asNoAnswer);
      if (!stat) return;
      const told = [];
      for (const [peer, mount] of this.files.get(ino) ?? []) {
        const isConcerned = mount.mayHavePages || stat.size > watchedFrom(mount);
        if (peer !== writer && isConcerned) told.push(this.tell(peer, mount, { ino, size: stat.size }));
      }
      await Promise.all(told);
    });
  }

  /** A mount that writes the file must know that it is not alone, to append rightly and to report passthrough writes. */
  announceOpen(ino: number, opener: PeerId, mayWrite: boolean): Promise<unknown> | undefined {
    if (!this.hasOtherThan(ino, opener)) return undefined;
    const { rpc } = this.context;
    const told = [];
    for (const { owner, access } of this.handlesOf(ino)) {
      if (owner === undefined || owner === opener || access === 'read' || !(mayWrite || owner === rpc.self)) continue;
      const mount = this.files.get(ino)?.get(owner);
      if (mount?.knowsOfOthers !== false) continue;
      mount.knowsOfOthers = true;
      told.push(rpc.call(owner, toOpener.shared, { ino }));
    }
    return told.length === 0 ? undefined : succeedsWithinLease(this.context, Promise.allSettled(told));
  }

  /** Looks for the writes that this node's kernel makes in the store, while it may and other mounts have the file open. */
  async poll(file: { readonly ino: number; readonly passthroughWriters: number }): Promise<void> {
    const { clock, rpc } = this.context;
    const { ino } = file;
    if (this.polled.has(ino)) return;
    this.polled.add(ino);
    for (let last: LocalStat | undefined; file.passthroughWriters > 0 && this.hasOtherThan(ino, rpc.self);) {
      const stat = await orElse(this.handlesOf(ino)[0]?.file.stat(), asNoAnswer);
      if (stat?.size !== last?.size || stat?.ctimeNs !== last?.ctimeNs) await this.announceChange(ino, rpc.self);
      last = stat;
      await sleep(clock, POLL_MS);
    }
    this.polled.delete(ino);
  }

  private async tell(peer: PeerId, mount: MountCache, news: { ino: number; size: number }) {
    if (news.size > mount.size) mount.unreadGrowths++;
    Object.assign(mount, { size: news.size, mayHavePages: false });
    const told = this.context.rpc.call(peer, toOpener.changed, news).then(({ wantsAll }) => {
      if (wantsAll) mount.unreadGrowths = 0;
    });
    // A silent mount holds up one change, not each.
    if (!(await succeedsWithinLease(this.context, told))) mount.unreadGrowths = MAX_UNREAD_GROWTHS;
  }
}

/** The mount must be told of any change that ends beyond this offset. */
function watchedFrom({ size, mayHavePages, unreadGrowths }: MountCache): number {
  if (mayHavePages) return -1;
  return unreadGrowths < MAX_UNREAD_GROWTHS ? size : Infinity;
}
