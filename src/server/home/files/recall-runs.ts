import type { Clock } from '../../../base/clock';
import { lruCache } from '../../../base/lru';
import type { PeerId } from '../../../net/rpc/rpc';

/** Recalls in a row that make a run. */
const RUN_LENGTH = 8;
const MAX_GAP_MS = 100;
const MAX_HOLDERS = 4096;

/**
 * Notices when a program removes or changes one file after another that some process has cached and no longer asks for,
 * as in the cleaning up after a job. Each of those changes would wait for a recall of its own.
 */
export class RecallRuns {
  private readonly byHolder = lruCache<PeerId, { length: number; lastMs: number }>(MAX_HOLDERS);

  constructor(private readonly clock: Clock) {}

  /** Call when a change has to wait for `holder`. @returns whether more such changes are likely to follow. */
  noteRecall(holder: PeerId): boolean {
    const nowMs = this.clock.nowMs();
    const run = this.byHolder.get(holder);
    const length = run && nowMs - run.lastMs <= MAX_GAP_MS ? run.length + 1 : 1;
    this.byHolder.set(holder, { length, lastMs: nowMs });
    return length > RUN_LENGTH;
  }

  /** Call when `holder` gets a token, which shows that it still reads, and when it has gone. */
  end(holder: PeerId): void {
    this.byHolder.delete(holder);
  }
}
