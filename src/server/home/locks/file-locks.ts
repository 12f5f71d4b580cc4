// This folder holds the advisory locks (fcntl and flock) on this node's files. A lock is entered in a table that knows
// its owner, taken on the file in the store so that other programs meet it, and taken on the file's other copies
// as well. A process that locks a file again and again gets a token to do so by itself (lock-tokens.ts).
import { sleep } from '../../../base/clock';
import { asNoAnswer, FsError, hasCode, messageOf } from '../../../base/errors';
import { type ByteLock, excludes, type LockFamily } from '../../../base/files/held-locks';
import { LockTable } from '../../../base/files/lock-table';
import { KeyedMutex } from '../../../base/locks';
import type { Context } from '../../../cluster/context';
import type { OpenedAt } from '../../../net/rpc/messages/copy-locks';
import type { WireLock } from '../../../net/rpc/messages/fields';
import type { PeerId } from '../../../net/rpc/rpc';
import type { CopyLocks, LockingHandle } from './copy-locks';
import type { MirroredLocks } from './mirrored-locks';
import { StoreLocks } from './store-locks';

/** Nothing tells of the end of another program's lock, so a waiter tries again after pauses that double. */
const FIRST_PAUSE_MS = 2;
const MAX_PAUSE_MS = 128;
const WHOLE_FILE = { family: 'range', owner: '', type: 'exclusive', start: 0, end: Infinity, pid: 0 } as const;

/** Keeps the lock table and the locks in the store in step. Changes to one file's locks take turns. */
export class FileLocks {
  private readonly table: LockTable<WireLock, PeerId>;
  private readonly inStore = new Map<number, StoreLocks>();
  private readonly turns = new KeyedMutex<number>();
  /** For the handles whose last attempt met another program's lock. */
  private readonly pausesMs = new WeakMap<LockingHandle, number>();
  private hasWarned = false;

  constructor(
    private readonly context: Pick<Context, 'clock' | 'random' | 'log'>,
    private readonly copies: CopyLocks,
    private readonly mirrored: MirroredLocks,
  ) {
    this.table = new LockTable(context.clock);
  }

  /** True also while a lock is being set. */
  isLocked(ino: number): boolean {
    return this.table.isLocked(ino) || this.turns.isHeld(ino);
  }

  areAllOf(ino: number, peer: PeerId): boolean {
    return this.table.all(ino).every((lock) => lock.peer === peer);
  }

  /** Whether a lock would have to be held on another node too, now or once a copy that is being made is complete. */
  async hasOtherCopies(handle: LockingHandle, openedAt: OpenedAt | undefined): Promise<boolean> {
    if (handle.file.copy?.learner !== undefined) return true;
    return (await this.copies.otherCopies(handle, openedAt)).nodes.length > 0;
  }

  /**
   * @param checkAllowed Called in the same turn as the lock enters the table; it throws to refuse it.
   * @throws EAGAIN on a conflict.
   */
  set(
    handle: LockingHandle,
    peer: PeerId,
    lock: WireLock,
    checkAllowed: () => void,
    openedAt: OpenedAt | undefined,
  ): Promise<void> {
    return this.turns.holding(handle.state.ino, () => this.setInTurn(handle, peer, lock, checkAllowed, openedAt));
  }

  /** Sets the locks that a process had at the file's last primary, with no other caller's in between. */
  reclaim(handle: LockingHandle, peer: PeerId, locks: readonly WireLock[], checkAllowed: () => void): Promise<void> {
    return this.turns.holding(handle.state.ino, async () => {
      for (const lock of locks) await this.setInTurn(handle, peer, lock, checkAllowed);
    });
  }

  /** A lock that would refuse `lock`. The kernel cannot name another program's flock(2) lock, nor its owner. */
  async conflictWith(
    handle: LockingHandle,
    peer: PeerId,
    lock: WireLock,
    openedAt: OpenedAt | undefined,
  ): Promise<WireLock | undefined> {
    const { ino } = handle.state;
    return this.turns.holding(ino, async () => {
      const stored = this.inStore.get(ino) ?? new StoreLocks();
      if (lock.excludesStore && (await stored.findLock(handle, WHOLE_FILE).catch(this.unlessUnsupported)))
        throw usedInStore();
      const conflict = this.table.conflictWith(ino, peer, lock);
      if (conflict ?? (lock.family === 'whole' || lock.type === 'none')) return conflict;
      const found = await stored.findLock(handle, lock).catch(this.unlessUnsupported);
      return found ? { family: lock.family, owner: '', pid: 0, ...found } : this.copies.find(handle, openedAt, lock);
    });
  }

  /** The process that has a lock in the way of `lock`. */
  holderAgainst(ino: number, peer: PeerId, lock: WireLock): PeerId | undefined {
    return this.table.conflictWith(ino, peer, lock)?.peer;
  }

  /** Resolves when a refused `lock` is worth another attempt, and after `limitMs` at the latest. */
  async awaitChance(handle: LockingHandle, peer: PeerId, lock: WireLock, limitMs: number): Promise<void> {
    const { ino } = handle.state;
    const { clock, random } = this.context;
    const pauseMs = this.pausesMs.get(handle);
    if (this.table.conflictWith(ino, peer, lock)) await this.table.changed(ino, limitMs);
    // Two federations that have refused each other must not try again in step.
    else if (pauseMs !== undefined) await sleep(clock, Math.min(pauseMs * (0.5 + random.fraction() / 2), limitMs));
  }

  /** Frees the locks that were set through `handle`. A file without any costs no promise. */
  releaseHandle(handle: LockingHandle): Promise<void> | undefined {
    const { ino } = handle.state;
    if (!this.isLocked(ino)) return undefined;
    return this.turns.holding(ino, async () => {
      const freed = this.table.releaseHandle(ino, handle.id);
      for (const family of ['range', 'whole'] as const) {
        const ranges = freed.filter((lock) => lock.family === family);
        if (ranges.length > 0) await this.releaseInStore(handle, family, spanOf(ranges));
      }
    });
  }

  private async setInTurn(
    handle: LockingHandle,
    peer: PeerId,
    lock: WireLock,
    checkAllowed: () => void,
    openedAt?: OpenedAt,
  ) {
    const { ino } = handle.state;
    checkAllowed();
    try {
      const commit = this.table.prepare(ino, peer, handle.id, lock);
      if (lock.type !== 'none') await this.takeInStore(handle, peer, lock, openedAt);
      checkAllowed();
      commit();
    } catch (error) {
      await this.releaseInStore(handle, lock.family, lock);
      throw error;
    }
    if (lock.type === 'none') await this.releaseInStore(handle, lock.family, lock);
  }

  private async takeInStore(
    handle: LockingHandle,
    peer: PeerId,
    lock: WireLock,
    openedAt: OpenedAt | undefined,
  ): Promise<void> {
    const { ino } = handle.state;
    const stored = this.inStore.get(ino) ?? new StoreLocks();
    this.inStore.set(ino, stored);
    try {
      await this.mirrored.drop(ino);
      const held = this.heldInStore(ino, lock.family);
      const wanted = lock.excludesStore === true || held[0] === WHOLE_FILE ? WHOLE_FILE : lock;
      await stored.take(handle, lock.family, wanted, held).catch(this.unlessUnsupported);
      if (!(await this.copies.take(handle, openedAt, lock.family, [...held, wanted]))) {
        // The owner keeps what it had on those bytes.
        const replaced = held.filter((old) => old.type !== lock.type && excludes(old, lock));
        for (const old of lock.family === 'range' ? replaced : [])
          await stored.take(handle, 'range', old, held).catch(asNoAnswer);
        throw new FsError('EAGAIN');
      }
      this.pausesMs.delete(handle);
    } catch (error) {
      if (!hasCode(error, 'EAGAIN')) throw error;
      if (lock.excludesStore) throw usedInStore();
      this.pausesMs.set(handle, Math.min(MAX_PAUSE_MS, 2 * (this.pausesMs.get(handle) ?? FIRST_PAUSE_MS / 2)));
      // flock(2) has given up the shared lock that this was to replace.
      if (lock.family === 'whole') this.table.set(ino, peer, handle.id, { ...lock, type: 'none' });
      throw error;
    }
  }

  private async releaseInStore(handle: LockingHandle, family: LockFamily, range: ByteLock): Promise<void> {
    const { ino } = handle.state;
    const held = this.heldInStore(ino, family);
    // First, so that whoever gets the lock in this store finds the other copies free.
    await this.copies.release(handle, family, held);
    const stored = this.inStore.get(ino);
    await stored
      ?.release(family, range, held)
      .catch(this.unlessUnsupported)
      .finally(() => stored.isEmpty && this.inStore.delete(ino));
  }

  private heldInStore(ino: number, family: LockFamily): WireLock[] {
    const held = this.table.locksOn(ino, family);
    return held.some((lock) => lock.excludesStore) ? [WHOLE_FILE] : held;
  }

  private readonly unlessUnsupported = (error: unknown): undefined => {
    if (!hasCode(error, 'ENOTSUP', 'ENOSYS')) throw error;
    if (!this.hasWarned) {
      this.context.log(
        'warn',
        `Locks on this node's files hold only within this federation: the store answers ${messageOf(error)}. ` +
          'Build the sys addon (see "fedfs doctor"), and use a file system that has locks.',
      );
    }
    this.hasWarned = true;
    return undefined;
  };
}

function usedInStore(): FsError {
  return new FsError('ENOLCK', 'programs in its store use it as shared memory');
}

function spanOf(locks: readonly ByteLock[]): ByteLock {
  const start = Math.min(...locks.map((lock) => lock.start));
  return { type: 'none', start, end: Math.max(...locks.map((lock) => lock.end)) };
}
