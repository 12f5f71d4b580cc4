import { type Clock, succeedsWithin } from '../../../base/clock';
import { FsError } from '../../../base/errors';
import { excludes, type LockFamily, withLock } from '../../../base/files/held-locks';
import type { WireLock } from '../../../net/rpc/messages/fields';
import type { PeerId } from '../../../net/rpc/rpc';

const MAX_LOCKS_PER_FILE = 16_384;

interface Held extends WireLock {
  readonly peer: PeerId;
  readonly handle: number;
}

interface LocksOfFile {
  held: Held[];
  readonly waiters: Set<() => void>;
}

/** The advisory locks on this node's files, by inode number. */
export class LockTable {
  private readonly files = new Map<number, LocksOfFile>();

  constructor(private readonly clock: Clock) {}

  isLocked(ino: number): boolean {
    return this.files.has(ino);
  }

  conflictWith(ino: number, peer: PeerId, lock: WireLock): Held | undefined {
    return this.files
      .get(ino)
      ?.held.find((other) => other.family === lock.family && excludes(other, lock) && !isOwnedAlike(other, peer, lock));
  }

  locksOn(ino: number, family: LockFamily): WireLock[] {
    return this.files.get(ino)?.held.filter((lock) => lock.family === family) ?? [];
  }

  /** @throws EAGAIN on a conflict. */
  set(ino: number, peer: PeerId, handle: number, lock: WireLock): void {
    this.prepare(ino, peer, handle, lock)();
  }

  /** Refuses as `set` does. @returns what sets the lock, provided that the file's locks have not changed since. */
  prepare(ino: number, peer: PeerId, handle: number, lock: WireLock): () => void {
    if (!(lock.start >= 0 && lock.end > lock.start)) throw new FsError('EINVAL');
    if (this.conflictWith(ino, peer, lock)) {
      // As flock(2) does; two holders of a shared lock who both upgrade would otherwise wait for ever.
      if (lock.family === 'whole') this.set(ino, peer, handle, { ...lock, type: 'none' });
      throw new FsError('EAGAIN');
    }
    const isSameOwner = (other: Held) => isOwnedAlike(other, peer, lock);
    const held = withLock(this.files.get(ino)?.held ?? [], { ...lock, peer, handle }, isSameOwner);
    if (held.length > MAX_LOCKS_PER_FILE) throw new FsError('ENOLCK', `a file has at most ${MAX_LOCKS_PER_FILE} locks`);
    return () => this.replace(ino, held);
  }

  /** @returns the locks that it has freed. */
  releaseHandle(ino: number, handle: number): WireLock[] {
    const held = this.files.get(ino)?.held ?? [];
    const kept = held.filter((lock) => lock.handle !== handle);
    if (kept.length < held.length) this.replace(ino, kept);
    return held.filter((lock) => lock.handle === handle);
  }

  /** Resolves when the file's locks change, or after `limitMs`. */
  async changed(ino: number, limitMs: number): Promise<void> {
    const waiters = this.files.get(ino)?.waiters;
    if (!waiters) return;
    let wake = (): void => undefined;
    await succeedsWithin(this.clock, limitMs, new Promise<void>((resolve) => waiters.add((wake = resolve))));
    waiters.delete(wake);
  }

  private replace(ino: number, held: Held[]): void {
    const waiters = this.files.get(ino)?.waiters ?? new Set();
    if (held.length === 0) this.files.delete(ino);
    else this.files.set(ino, { held, waiters });
    for (const wake of waiters) wake();
  }
}

function isOwnedAlike(held: Held, peer: PeerId, lock: WireLock): boolean {
  return held.peer === peer && held.owner === lock.owner && held.family === lock.family;
}
