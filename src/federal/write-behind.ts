import { MAX_IO_BYTES } from '../core/attributes';
import type { Clock, Timer } from '../core/clock';
import { FsError } from '../core/errors';
import { contains, rangeOf, type Stripe, WHOLE_FILE } from '../core/stripe';
import type { WriteToken } from '../rpc/messages/home-files';
import { release, takeBuffer } from '../transport/slabs';
import { WritePattern } from './write-pattern';

const DELAY_MS = 20;
const FIRST_BUFFER_BYTES = 16 << 10;
const MAX_BYTES_PER_FILE = 8 << 20;
const MAX_BYTES = 64 << 20;

/** The unacknowledged bytes of all files. Beyond the limit, writes go through. */
export class WriteBudget {
  bytes = 0;
}

/** The handle that a write came through. */
export interface WriteTarget {
  /** @param wish Where a write token would be of use. */
  send(data: Uint8Array, offset: number | 'end', wish: Stripe | undefined): Promise<WriteToken>;
  /** A write that was reported as done has failed. */
  fail(error: unknown): void;
}

interface Run {
  readonly target: WriteTarget;
  readonly offset: number | 'end';
  readonly stripe: Stripe;
  readonly timer: Timer;
  buffer: Buffer;
  length: number;
}

interface Shipment {
  readonly start: number;
  readonly end: number;
  readonly stripe: Stripe;
  readonly done: Promise<void>;
}

/** This process's write token for one remote file, and the data it holds back under it. */
export class WriteBehind {
  private untilMs = -Infinity;
  private stripes: readonly Stripe[] = [];
  private readonly pattern = new WritePattern();
  private tokensGivenUp = 0;
  private run: Run | undefined;
  private readonly shipments = new Set<Shipment>();
  private shippedBytes = 0;
  private changesUnderWay = 0;
  private lastOutage: FsError | undefined;

  /** @param invalidate Drops what is cached of the file. */
  constructor(
    private readonly clock: Clock,
    private readonly budget: WriteBudget,
    private readonly invalidate: () => void,
  ) {}

  get isDirty(): boolean {
    return this.run !== undefined || this.shipments.size > 0;
  }

  /** Where it holds writes back, or has the right to. */
  get claim(): readonly Stripe[] {
    const inUse = [...this.shipments, ...(this.run ? [this.run] : [])].map(({ stripe }) => stripe);
    return [...new Set([...(this.clock.nowMs() < this.untilMs ? this.stripes : []), ...inUse])];
  }

  /** What the home says of the file now may be out of date at once. */
  get isBusy(): boolean {
    return this.isDirty || this.changesUnderWay > 0;
  }

  async write(target: WriteTarget, data: Uint8Array, offset: number | 'end'): Promise<void> {
    for (const { done } of this.shipments) {
      if (this.shippedBytes < MAX_BYTES_PER_FILE) break;
      await done;
    }
    if (offset !== 'end') this.pattern.note(offset, data.length);
    const stripe = this.stripeFor(offset, data.length);
    if (stripe && this.budget.bytes < MAX_BYTES) this.hold(target, data, offset, stripe);
    else await this.changing(() => this.send(target, data, offset));
  }

  /** Runs a change that the home does not recall from this process, after all earlier writes. */
  async changing<T>(work: () => Promise<T>): Promise<T> {
    this.changesUnderWay++;
    this.invalidate();
    try {
      if (this.isDirty) await this.drain();
      return await work();
    } finally {
      this.changesUnderWay--;
      this.invalidate();
    }
  }

  /** Resolves when every earlier write has reached the home or failed. */
  async drain(): Promise<void> {
    this.ship();
    await Promise.all([...this.shipments].map(({ done }) => done));
  }

  giveUp(): Promise<void> {
    this.untilMs = -Infinity;
    this.tokensGivenUp++;
    return this.drain();
  }

  /** An append could land anywhere. */
  private stripeFor(offset: number | 'end', length: number): Stripe | undefined {
    const bytes = offset === 'end' ? WHOLE_FILE : rangeOf(offset, offset + length);
    return this.clock.nowMs() < this.untilMs ? this.stripes.find((stripe) => contains(stripe, bytes)) : undefined;
  }

  private hold(target: WriteTarget, data: Uint8Array, offset: number | 'end', stripe: Stripe): void {
    this.invalidate();
    let { run } = this;
    const follows = run?.target === target && (run.offset === 'end' ? 'end' : run.offset + run.length) === offset;
    if (!run || !follows || !contains(run.stripe, stripe) || run.length + data.length > MAX_IO_BYTES) {
      this.ship();
      // One full run behind another is a stream, which will fill this one too.
      const buffer = takeBuffer(follows ? MAX_IO_BYTES : data.length);
      run = this.run = {
        target,
        offset,
        stripe,
        buffer,
        length: 0,
        timer: this.clock.after(DELAY_MS, () => this.ship()),
      };
    }
    const length = run.length + data.length;
    if (length > run.buffer.length) {
      const grown = takeBuffer(Math.min(MAX_IO_BYTES, Math.max(FIRST_BUFFER_BYTES, 4 * length)));
      run.buffer.copy(grown, 0, 0, run.length);
      run.buffer = grown;
    }
    run.buffer.set(data, run.length);
    run.length = length;
    this.budget.bytes += data.length;
    if (length === MAX_IO_BYTES) this.ship();
  }

  private ship(): void {
    const { run } = this;
    if (!run) return;
    this.run = undefined;
    run.timer.cancel();
    const { target, offset, length } = run;
    const [start, end] = offset === 'end' ? [0, Infinity] : [offset, offset + length];
    // Calls may overtake each other, so one waits for the earlier ones that it overlaps.
    const earlier = [...this.shipments].filter((other) => other.start < end && start < other.end);
    const deliver = async () => {
      try {
        const { lastOutage } = this;
        if (earlier.length > 0) await Promise.all(earlier.map((other) => other.done));
        // Otherwise each in turn would wait out a home that does not answer.
        if (this.lastOutage && this.lastOutage !== lastOutage) throw this.lastOutage;
        await this.send(target, run.buffer.subarray(0, length), offset);
      } catch (error) {
        if (error instanceof FsError && error.code === 'EIO') this.lastOutage = error;
        target.fail(error);
      }
      release(run.buffer);
      this.shipments.delete(shipment);
      this.shippedBytes -= weightOf(length);
      this.budget.bytes -= length;
      this.invalidate();
    };
    const shipment = { start, end, stripe: run.stripe, done: deliver() };
    this.shipments.add(shipment);
    this.shippedBytes += weightOf(length);
  }

  private async send(target: WriteTarget, data: Uint8Array, offset: number | 'end'): Promise<void> {
    const [askedMs, { tokensGivenUp }] = [this.clock.nowMs(), this];
    const { validMs, stripes } = await target.send(data, offset, this.pattern.forecast);
    if (validMs <= 0 || this.tokensGivenUp !== tokensGivenUp || askedMs + validMs < this.untilMs) return;
    [this.stripes, this.untilMs] = [stripes, askedMs + validMs];
  }
}

/** Small shipments count for more than their bytes, which bounds their number too. */
function weightOf(length: number): number {
  return Math.max(length, 128 << 10);
}
