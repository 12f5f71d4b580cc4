import { threadId } from 'node:worker_threads';
import { hasCode } from '../../../base/errors';
import type { FileLock, OpenFile } from '../../../federal/file-system';

export type LockType = FileLock['type'];
type Family = FileLock['family'];

let locksMade = 0;

/**
 * A lock on all of a file in both families, since some programs use flock(2) and others fcntl(2). It never waits for
 * one family while it holds the other, so it cannot deadlock with a program that takes both. One change at a time.
 */
export class WholeFileLock {
  private readonly owner = `library:${threadId}:${++locksMade}`;
  private held: LockType = 'none';

  constructor(private readonly file: OpenFile) {}

  /** As with flock(2), a shared lock is given up before the wait for an exclusive one. @throws EINTR */
  async change(type: LockType, interruption: AbortSignal): Promise<void> {
    if (type === this.held) return;
    if (this.held !== 'none') {
      const weaker = type === 'shared' ? 'shared' : 'none';
      this.held = 'none';
      // `range` goes first: other users of this class wait for `whole`, and should then find both free.
      await this.set('range', weaker);
      await this.set('whole', weaker);
      this.held = weaker;
    }
    if (type !== this.held) await this.acquire(type, interruption);
  }

  private async acquire(type: LockType, interruption: AbortSignal): Promise<void> {
    let [awaited, tried]: [Family, Family] = ['whole', 'range'];
    for (;;) {
      await this.set(awaited, type, interruption);
      try {
        await this.set(tried, type);
        this.held = type;
        return;
      } catch (error) {
        await this.set(awaited, 'none');
        if (!hasCode(error, 'EAGAIN')) throw error;
      }
      [awaited, tried] = [tried, awaited];
    }
  }

  private set(family: Family, type: LockType, wait?: AbortSignal): Promise<void> {
    return this.file.lock({ family, owner: this.owner, type, start: 0, end: Infinity, pid: process.pid }, wait);
  }
}
