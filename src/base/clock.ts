import { randomBytes } from 'node:crypto';
import type { Awaitable } from './awaitable';

export interface Timer {
  cancel(): void;
}

/** Time as protocol code sees it: real in production, seeded in the simulation. */
export interface Clock {
  /** Monotonic, from an origin of its own. */
  nowMs(): number;
  /** Since 1970, on the clock that stamps this node's files. */
  wallMs(): number;
  /** Keeps the process alive until it fires or is cancelled. */
  after(delayMs: number, callback: () => void): Timer;
  /** Lets waiting I/O and timers run. */
  yield(): Promise<void>;
}

export interface Random {
  /** In [0, 1). Not for secrets. */
  fraction(): number;
  /** Fit for challenges and keys. */
  bytes(count: number): Uint8Array;
}

export const systemClock: Clock = {
  nowMs: () => performance.now(),
  wallMs: () => Date.now(),
  after(delayMs, callback) {
    const timeout = setTimeout(callback, delayMs);
    return { cancel: () => clearTimeout(timeout) };
  },
  yield: () => new Promise((resolve) => setImmediate(resolve)),
};

export const systemRandom: Random = { fraction: () => Math.random(), bytes: (count) => randomBytes(count) };

export const NS_PER_MS = 1_000_000n;
export const NS_PER_SECOND = 1_000_000_000n;

/** A file's time as the clock gives times. It drops the fraction of a millisecond. */
export function msOf(timeNs: bigint): number {
  return Number(timeNs / NS_PER_MS);
}

export function nsOf(timeMs: number): bigint {
  return BigInt(Math.floor(timeMs)) * NS_PER_MS;
}

export function sleep(clock: Clock, delayMs: number): Promise<void> {
  return new Promise((resolve) => clock.after(delayMs, resolve));
}

/** Waits for `work`, but no longer than `limitMs`. @returns whether it succeeded in that time. */
export function succeedsWithin(clock: Clock, limitMs: number, work: Awaitable<unknown>): Promise<boolean> {
  return new Promise((resolve) => {
    const timer = clock.after(limitMs, () => resolve(false));
    const finish = (succeeded: boolean) => () => {
      timer.cancel();
      resolve(succeeded);
    };
    Promise.resolve(work).then(finish(true), finish(false));
  });
}

const SLICE_MS = 10;

/** Keeps a long run of inline work from starving the event loop: `if (pacer.isDue()) await pacer.rest()`. */
export class Pacer {
  private sliceEndMs: number;

  constructor(private readonly clock: Clock) {
    this.sliceEndMs = clock.nowMs() + SLICE_MS;
  }

  isDue(): boolean {
    return this.clock.nowMs() >= this.sliceEndMs;
  }

  async rest(): Promise<void> {
    await this.clock.yield();
    this.sliceEndMs = this.clock.nowMs() + SLICE_MS;
  }
}
