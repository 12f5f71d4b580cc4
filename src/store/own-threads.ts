import { type CallResult, errno } from './system';

export type SystemCall = (...args: unknown[]) => CallResult;

/** The size of Node's thread pool. Syncs get half of it, since they wait longest. */
const MAX_IN_POOL = { sync: 2, other: 4 };
const MAX_OWN_THREADS = 128;

/**
 * For calls that wait for the disk. A journal commits once for all that are waiting for it, but Node's thread pool lets
 * only four wait. So the first calls go to the pool, which is cheaper, and those that come meanwhile get a thread each.
 */
export class OwnThreads {
  private readonly underWay = { pool: 0, threads: 0 };

  /** @param onOwnThread The same call. It gives EAGAIN if there is no thread to be had. */
  beyondPool(name: string, inPool: SystemCall, onOwnThread: SystemCall): SystemCall {
    const { underWay } = this;
    const maxInPool = MAX_IN_POOL[name === 'sync' ? name : 'other'];
    return (...args) => {
      const pooled = () => this.counted('pool', inPool(...args));
      if (underWay.pool < maxInPool || underWay.threads >= MAX_OWN_THREADS) return pooled();
      const running = this.counted('threads', onOwnThread(...args));
      return running.then((result) => (result === errno('EAGAIN') ? pooled() : result));
    };
  }

  private async counted(where: 'pool' | 'threads', running: CallResult): Promise<number> {
    this.underWay[where]++;
    const result = await running;
    this.underWay[where]--;
    return result;
  }
}
