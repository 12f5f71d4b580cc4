// The time limits that all protocols share, and ways to wait by them.
import type { Awaitable } from '../base/awaitable';
import type { Config } from '../config/config';
import { type Clock, sleep, succeedsWithin } from '../base/clock';
import type { Context } from './context';

type Timed = Pick<Context, 'clock' | 'config'>;

const MIN_LEASE_MS = 200;
const MAX_LEASE_MS = 2000;
/** A lease's giver waits this much longer than its holder uses it, in case their clocks run at different rates. */
export const DRIFT_ALLOWANCE = 1.05;
/** How long something that two nodes contend for goes without tokens. */
export const CONTENDED_MS = 1000;
/** A node that holds ranges of a directory has paused once it has changed no name there for this long. */
export const WRITERS_PAUSE_MS = 1000;

/**
 * A failover waits this out, so it is short beside `failureTimeout`. Beyond `revalidate` it would let no front end cache
 * for longer. The least leaves a busy host time to renew it.
 */
export function leaseMsOf({ failureTimeoutMs, revalidateMs }: Config): number {
  return Math.max(MIN_LEASE_MS, Math.min(failureTimeoutMs / 5, revalidateMs, MAX_LEASE_MS));
}

/** How long a call may go without progress. */
export function patienceMsOf(config: Config): number {
  return 4 * config.failureTimeoutMs;
}

/** For telling peers something: one that does not answer is waited for only until its kernel's caches have expired. */
export function succeedsWithinLease(context: Timed, call: Promise<unknown>): Promise<boolean> {
  return succeedsWithin(context.clock, leaseMsOf(context.config), call);
}

/** For a system call that may rightly take minutes, such as an `fsync` of gigabytes: a busy disk is not a dead node. */
export async function patiently<T>({ clock, config }: Timed, progress: () => void, work: Awaitable<T>): Promise<T> {
  const tick = () => {
    progress();
    timer = clock.after(config.failureTimeoutMs, tick);
  };
  let timer = clock.after(config.failureTimeoutMs, tick);
  try {
    return await work;
  } finally {
    timer.cancel();
  }
}

export async function sleepUntil(clock: Clock, timeMs: number): Promise<void> {
  while (clock.nowMs() < timeMs) await sleep(clock, Math.ceil(timeMs - clock.nowMs()));
}
