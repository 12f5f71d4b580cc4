import type { CallResult } from './system';

export type SystemCall = (...args: unknown[]) => CallResult;
/** It gives nothing if there is no thread to be had. An error code would pass for the call's own. */
export type ThreadCall = (...args: unknown[]) => CallResult | undefined;

/** The size of Node's thread pool. Syncs get half of it, since they wait longest. */
const MAX_IN_POOL = { sync: 2, other: 4 };
const MAX_OWN_THREADS = 128;

/**
 * For calls that wait for the disk. A journal commits once for all that are waiting for it, but Node's thread pool lets
 * only four wait. So the first calls go to the pool, which is cheaper, and those that come meanwhile get a thread each.
 */
export class OwnThreads {
  private readonly underWay = { pool: 0, threads: 0 };

  /** @param onOwnThread The same call. */
  beyondPool(name: string, inPool: SystemCall, onOwnThread: ThreadCall): SystemCall {
    const { underWay } = this;
    const maxInPool = MAX_IN_POOL[name === 'sync' ? name : 'other'];
    return (...args) => {
      const wantsThread = underWay.pool >= maxInPool && underWay.threads < MAX_OWN_THREADS;
      const running = wantsThread ? onOwnThread(...args) : undefined;
      return running === undefined ? this.counted('pool', inPool(...args)) : this.counted('threads', running);
    };
  }

  private async counted(where: 'pool' | 'threads', running: CallResult): Promise<number> {
    this.underWay[where]++;
    const result = await running;
    this.underWay[where]--;
    return result;
  }
}
