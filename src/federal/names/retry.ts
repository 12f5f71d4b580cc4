import { type Awaitable, lastly, trying } from '../../base/awaitable';
import { succeedsWithin } from '../../base/clock';
import { FsError } from '../../base/errors';
import type { Context } from '../../cluster/context';
import type { View } from '../../cluster/membership';
import { patienceMsOf } from '../../cluster/timing';

/** A first attempt that took long, but made progress, still gets a second. */
const MIN_RETRY_MS = 500;

/** Given to each request that may rightly take long, so that its call is not given up while it advances. */
export type Progress = (() => void) | undefined;

/** What one call remembers between its attempts, and its deadline. Most calls get one only when they first fail. */
export class Retry {
  /** How many attempts in a row have failed with `StaleLocation`. */
  staleLocations = 0;
  /** How many have failed in a way that needs a wait or a check. */
  failures = 0;
  /** The latest of those. */
  failure: FsError | undefined;
  /** The view of the first attempt that failed with `NotMade`. */
  cutShortIn: View | undefined;
  private firstFailedMs = Infinity;
  private stepStartedMs = Infinity;
  private stepAdvancedMs = -Infinity;

  /** @param sinceMs From when the deadline counts. */
  constructor(
    private readonly context: Pick<Context, 'clock' | 'config'>,
    private sinceMs = context.clock.nowMs(),
  ) {}

  readonly progress = (): void => {
    this.stepAdvancedMs = this.context.clock.nowMs();
  };

  /** The first failure puts the deadline in force. */
  noteFailure(failure: FsError): void {
    this.failure = failure;
    this.staleLocations = 0;
    if (++this.failures === 1) this.firstFailedMs = this.context.clock.nowMs();
  }

  /** @throws EIO at the deadline, and leaves `step` running. */
  async beforeDeadline<T>(step: () => Awaitable<T>): Promise<T> {
    const { clock, config } = this.context;
    // Only a long step's progress outlasts it, or attempts that each advance a little and fail would go on for ever.
    if (this.stepAdvancedMs - this.stepStartedMs > config.failureTimeoutMs) this.sinceMs = this.stepAdvancedMs;
    this.stepStartedMs = clock.nowMs();
    this.stepAdvancedMs = -Infinity;
    if (this.failures === 0) return step();
    if (clock.nowMs() < this.untilMs) {
      let isOver = false;
      const work = lastly(trying(step), () => (isOver = true));
      // `progress` may move the deadline during the wait.
      for (let awaitedMs = -Infinity; !isOver && awaitedMs < this.untilMs;) {
        awaitedMs = this.untilMs;
        await succeedsWithin(clock, awaitedMs - clock.nowMs(), work);
      }
      if (isOver) return work;
    }
    throw new FsError('EIO', this.failure?.detail);
  }

  private get untilMs(): number {
    const advancedMs = Math.max(this.sinceMs, this.stepAdvancedMs);
    return Math.max(this.firstFailedMs + MIN_RETRY_MS, advancedMs + patienceMsOf(this.context.config));
  }
}
