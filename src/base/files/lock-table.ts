import { type Clock, succeedsWithin } from '../clock';
import { FsError } from '../errors';
import { type ByteLock, excludes, type LockFamily, withLock } from './held-locks';

const MAX_LOCKS_PER_FILE = 16_384;

interface OwnedLock extends ByteLock {
  readonly family: LockFamily;
  /** Unique within its process. */
  readonly owner: string;
}

/** A lock, with the process that has it and the handle that it was set through. */
type Held<Lock, Peer> = Lock & { readonly peer: Peer; readonly handle: number };

/** Advisory locks by inode number: at a home those of all processes, and in each process its own. */
export class LockTable<Lock extends OwnedLock, Peer> {
  private readonly files = new Map<number, { held: Held<Lock, Peer>[]; readonly waiters: Set<() => void> }>();

  constructor(private readonly clock: Clock) {}

  isLocked(ino: number): boolean {
    return this.files.has(ino);
  }

  conflictWith(ino: number, peer: Peer, lock: Lock): Held<Lock, Peer> | undefined {
    return this.all(ino).find(
      (other) => other.family === lock.family && excludes(other, lock) && !isOwnedAlike(other, peer, lock),
    );
  }

  all(ino: number): readonly Held<Lock, Peer>[] {
    return this.files.get(ino)?.held ?? [];
  }

  locksOn(ino: number, family: LockFamily): Lock[] {
    return this.all(ino).filter((lock) => lock.family === family);
  }

  locksOf(ino: number, handle: number): Lock[] {
    return this.all(ino).filter((lock) => lock.handle === handle);
  }

  /** @throws EAGAIN on a conflict. */
  set(ino: number, peer: Peer, handle: number, lock: Lock): void {
    this.prepare(ino, peer, handle, lock)();
  }

  /** Refuses as `set` does. @returns what sets the lock, provided that the file's locks have not changed since. */
  prepare(ino: number, peer: Peer, handle: number, lock: Lock): () => void {
    if (!(lock.start >= 0 && lock.end > lock.start)) throw new FsError('EINVAL');
    if (this.conflictWith(ino, peer, lock)) {
      // As flock(2) does; two holders of a shared lock who both upgrade would otherwise wait for ever.
      if (lock.family === 'whole') this.set(ino, peer, handle, { ...lock, type: 'none' });
      throw new FsError('EAGAIN');
    }
    const held = this.with(ino, peer, handle, lock);
    if (held.length > MAX_LOCKS_PER_FILE) throw new FsError('ENOLCK', `a file has at most ${MAX_LOCKS_PER_FILE} locks`);
    return () => this.replace(ino, held);
  }

  /** Enters a lock that another table has allowed. News of the unlock that made way for it may still be to come. */
  note(ino: number, peer: Peer, handle: number, lock: Lock): void {
    this.replace(ino, this.with(ino, peer, handle, lock));
  }

  /** @returns the locks that it has freed. */
  releaseHandle(ino: number, handle: number): Lock[] {
    const freed = this.locksOf(ino, handle);
    const isKept = (lock: Held<Lock, Peer>) => lock.handle !== handle;
    if (freed.length > 0) this.replace(ino, this.all(ino).filter(isKept));
    return freed;
  }

  /** Resolves when the file's locks change, or after `limitMs`. */
  async changed(ino: number, limitMs: number): Promise<void> {
    const waiters = this.files.get(ino)?.waiters;
    if (!waiters) return;
    let wake = (): void => undefined;
    await succeedsWithin(this.clock, limitMs, new Promise<void>((resolve) => waiters.add((wake = resolve))));
    waiters.delete(wake);
  }

  private with(ino: number, peer: Peer, handle: number, lock: Lock): Held<Lock, Peer>[] {
    return withLock(this.all(ino), { ...lock, peer, handle }, (other) => isOwnedAlike(other, peer, lock));
  }

  private replace(ino: number, held: Held<Lock, Peer>[]): void {
    const waiters = this.files.get(ino)?.waiters ?? new Set();
    if (held.length === 0) this.files.delete(ino);
    else this.files.set(ino, { held, waiters });
    for (const wake of waiters) wake();
  }
}

function isOwnedAlike<Peer>(held: Held<OwnedLock, Peer>, peer: Peer, lock: OwnedLock): boolean {
  return held.peer === peer && held.owner === lock.owner && held.family === lock.family;
}
