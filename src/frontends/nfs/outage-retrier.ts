import { setTimeout as sleep } from 'node:timers/promises';
import { LRUCache } from 'lru-cache';
import type { Awaitable } from '../../base/awaitable';
import { FsError, hasCode } from '../../base/errors';
import type { Log } from '../../base/log';
import { NfsError } from './status';

const FIRST_PAUSE_MS = 10;
const LONGEST_PAUSE_MS = 500;
/** Half of what one connection may hold, so that its other calls go on. */
const MAX_WAITING_CALLS = 256;
const MAX_WAITING_BYTES = 16 << 20;
const MAX_OUTAGES = 1024;

interface Outage {
  /** When calls stop waiting for it. */
  endMs: number;
  readonly lastSeenMs: number;
}

/**
 * Rides out the restart of a node, which shows as EIO. Calls wait here, since not every client knows to ask again after
 * NFS3ERR_JUKEBOX. The time counts from the first failure with the same cause, so a node that stays lost costs one wait.
 */
export class OutageRetrier {
  private readonly outages = new LRUCache<string, Outage>({ max: MAX_OUTAGES });
  private waitingCalls = 0;
  private waitingBytes = 0;
  private isClosed = false;

  constructor(
    private readonly limitMs: number,
    private readonly log: Log,
  ) {}

  /**
   * Runs `work` again, after it failed with `firstError`, until it gives something other than EIO.
   * @param heldBytes The memory that the call holds meanwhile. 0 for one that has taken effect, which must not be refused.
   * @param startMs When the attempt that failed began.
   */
  async retry<Result>(
    firstError: unknown,
    heldBytes: number,
    work: () => Awaitable<Result>,
    startMs = performance.now(),
  ): Promise<Result> {
    let [error, attemptStartMs] = [firstError, startMs];
    const causes = new Set<string>();
    for (let pauseMs = FIRST_PAUSE_MS; hasCode(error, 'EIO'); pauseMs = Math.min(2 * pauseMs, LONGEST_PAUSE_MS)) {
      const cause = (error as FsError).message;
      const nowMs = performance.now();
      causes.add(cause);
      const outage = this.noteOutage(cause, nowMs);
      // An attempt can take seconds to fail, so none is begun that would end after the limit.
      const spareMs = Math.min(outage.endMs, startMs + this.limitMs) - nowMs - (nowMs - attemptStartMs);
      if (spareMs <= 0) {
        outage.endMs = nowMs;
        this.log('debug', `An NFS call failed with ${cause}.`);
        throw new NfsError('IO');
      }
      await this.pause(Math.min(pauseMs, spareMs), heldBytes);
      try {
        [error, attemptStartMs] = [undefined, performance.now()];
        return await work();
      } catch (nextError) {
        error = nextError;
      } finally {
        if (!hasCode(error, 'EIO')) for (const ended of causes) this.outages.delete(ended);
      }
    }
    throw error;
  }

  close(): void {
    this.isClosed = true;
  }

  private noteOutage(cause: string, nowMs: number): Outage {
    const known = this.outages.get(cause);
    const endMs = known && nowMs - known.lastSeenMs < this.limitMs ? known.endMs : nowMs + this.limitMs;
    const outage = { endMs, lastSeenMs: nowMs };
    this.outages.set(cause, outage);
    return outage;
  }

  private async pause(pauseMs: number, heldBytes: number): Promise<void> {
    const isFull = this.waitingCalls >= MAX_WAITING_CALLS || this.waitingBytes + heldBytes > MAX_WAITING_BYTES;
    if (this.isClosed || (isFull && heldBytes > 0)) throw new FsError('EAGAIN');
    this.waitingCalls++;
    this.waitingBytes += heldBytes;
    await sleep(pauseMs);
    this.waitingCalls--;
    this.waitingBytes -= heldBytes;
  }
}
