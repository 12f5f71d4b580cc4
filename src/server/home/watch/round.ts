import { type Clock, Pacer, succeedsWithin } from '../../../base/clock';
import { batchesOf } from '../../replica/pages';

/** Polling takes at most this share of the node's time. */
const POLLING_DUTY = 0.05;
/** So many of each list are polled in a round whatever that takes, so that a moment's delay does not cost a small job its tokens. */
const MIN_POLLS = 256;
const CHECKS_AT_ONCE = 32;

/** Things of one kind to look at. */
export interface Checklist<T> {
  /** There is nothing that a round could find. */
  readonly isEmpty: boolean;
  /** They are new, or their watches have told of something. That work grows only with what is done in the store. */
  readonly due: Set<T>;
  /** They could get no watch. Those that came first have the first claim on the budget. */
  readonly polled: Set<T>;
  /** Called when the watches' events have been delivered. */
  beginRound(): void;
  check(item: T): Promise<void>;
  /** There was no time for it in this round. */
  skip?(item: T): void;
  endRound?(): void;
}

/** Checks what it can within one period, in the order of the lists, and skips the rest. */
export class Round {
  private readonly pacer: Pacer;
  private pollingLeftMs: number;
  private isOver = false;

  constructor(
    private readonly clock: Clock,
    private readonly periodMs: number,
  ) {
    this.pacer = new Pacer(clock);
    this.pollingLeftMs = POLLING_DUTY * periodMs;
  }

  /** It ends in time even if the disk hangs. */
  async run(lists: readonly Checklist<unknown>[]): Promise<void> {
    const plans = lists.map((list) => {
      const [due, polled] = [[...list.due], [...list.polled].filter((item) => !list.due.has(item))];
      list.due.clear();
      return { list, due, polled, left: new Set([...due, ...polled]) };
    });
    const checkAll = async () => {
      for (const { list, due, polled, left } of plans) {
        const check = (item: unknown) => list.check(item).then(() => left.delete(item));
        for (const batch of batchesOf(due, CHECKS_AT_ONCE)) if (!this.isOver) await this.step(batch, check);
        let polls = 0;
        for (const batch of batchesOf(polled, CHECKS_AT_ONCE)) {
          if (this.isOver || (polls >= MIN_POLLS && this.pollingLeftMs <= 0)) break;
          this.pollingLeftMs -= await this.step(batch, check);
          polls += batch.length;
        }
      }
    };
    if (plans.some(({ left }) => left.size > 0)) await succeedsWithin(this.clock, this.periodMs, checkAll());
    this.isOver = true;
    for (const { list, left } of plans) for (const item of left) list.skip?.(item);
  }

  stop(): void {
    this.isOver = true;
  }

  /** @returns how long it took. */
  private async step(batch: readonly unknown[], check: (item: unknown) => Promise<unknown>): Promise<number> {
    const startMs = this.clock.nowMs();
    await Promise.all(batch.map(check));
    const tookMs = this.clock.nowMs() - startMs;
    if (this.pacer.isDue()) await this.pacer.rest();
    return tookMs;
  }
}
