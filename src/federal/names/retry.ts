import { succeedsWithin } from '../../base/clock';
import { FsError } from '../../base/errors';
import type { Context } from '../../cluster/context';
import type { View } from '../../cluster/membership';
import { patienceMsOf } from '../../cluster/timing';

/** A first attempt that took long, but made progress, still gets a second. */
const MIN_RETRY_MS = 500;

/** What one call remembers between its attempts, and its deadline. A call whose first attempt answers has none. */
export class Retry {
  /** How many attempts in a row have failed with `StaleLocation`. */
  staleLocations = 0;
  /** How many have failed in a way that needs a wait or a check. */
  failures = 0;
  /** The latest of those. */
  failure: FsError | undefined;
  /** The view of the first attempt that failed with `NotMade`. */
  cutShortIn: View | undefined;
  private untilMs = Infinity;

  constructor(
    private readonly context: Pick<Context, 'clock' | 'config'>,
    private readonly startedMs: number,
  ) {}

  /** Call while work that may rightly take long advances, so that it is not given up. */
  readonly progress = (): void => {
    if (this.untilMs < Infinity) this.untilMs = this.context.clock.nowMs() + patienceMsOf(this.context.config);
  };

  /** The first failure starts the deadline. */
  noteFailure(failure: FsError): void {
    const { clock, config } = this.context;
    this.failure = failure;
    this.staleLocations = 0;
    if (++this.failures === 1)
      this.untilMs = Math.max(clock.nowMs() + MIN_RETRY_MS, this.startedMs + patienceMsOf(config));
  }

  /** @throws EIO at the deadline, and leaves `step` running. */
  async beforeDeadline<T>(step: () => Promise<T>): Promise<T> {
    const { clock } = this.context;
    if (this.untilMs === Infinity) return step();
    if (clock.nowMs() < this.untilMs) {
      let isOver = false;
      const work = step().finally(() => (isOver = true));
      // `progress` may move the deadline during the wait.
      for (let awaitedMs = -Infinity; !isOver && awaitedMs < this.untilMs;) {
        awaitedMs = this.untilMs;
        await succeedsWithin(clock, awaitedMs - clock.nowMs(), work);
      }
      if (isOver) return work;
    }
    throw new FsError('EIO', this.failure?.detail);
  }
}
