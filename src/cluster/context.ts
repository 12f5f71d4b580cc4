import type { Config } from '../config/config';
import { type Clock, type Random, sleep, succeedsWithin } from '../base/clock';
import type { Counters } from '../base/counters';
import { FsError } from '../base/errors';
import type { Log } from '../base/log';
import type { NodeId, Rpc } from '../net/rpc/rpc';
import type { Membership, View } from './membership';

/** What the manager, the home and the federal code of one process share. */
export interface Context {
  readonly config: Config;
  readonly clock: Clock;
  readonly random: Random;
  readonly log: Log;
  readonly rpc: Rpc;
  readonly membership: Membership;
  readonly counters: Counters;
}

const MAX_LEASE_MS = 2000;
/** A lease's giver waits this much longer than its holder uses it, in case their clocks run at different rates. */
export const DRIFT_ALLOWANCE = 1.05;
/** How long something that two nodes contend for goes without tokens. */
export const CONTENDED_MS = 1000;

/** Every token ends within this, which is also how changes made directly in a store come to show. */
export function leaseMsOf(config: Config): number {
  return Math.min(MAX_LEASE_MS, config.revalidateMs);
}

/** How long a call may go without progress. */
export function patienceMsOf(config: Config): number {
  return 4 * config.failureTimeoutMs;
}

/** Resolves when the holder has answered `recall`, or else when its lease has ended. */
export async function recalledOrExpired(clock: Clock, recall: Promise<unknown>, untilMs: number): Promise<void> {
  if (await succeedsWithin(clock, untilMs - clock.nowMs(), recall)) return;
  await sleepUntil(clock, untilMs);
}

/** For a system call that may rightly take minutes, such as an `fsync` of gigabytes: a busy disk is not a dead node. */
export async function patiently<T>(
  { clock, config }: Pick<Context, 'clock' | 'config'>,
  progress: () => void,
  work: Promise<T>,
): Promise<T> {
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

/** Whether `node` has been up in every view from `epoch` to this one. */
export function isIntact(view: View, node: number, epoch: number): boolean {
  const member = view.memberOf(node);
  return member?.state === 'up' && member.since <= epoch;
}

/** Whether any node can know of changes from before this view. */
export function hasPast(view: View): boolean {
  return !view.isFirst || view.members.some(({ hasJournal }) => hasJournal);
}

/** The nodes that keep a node's holdings: the next that are up, in the order of ids. */
export function keepersOf({ up }: View, node: NodeId, count = 2): NodeId[] {
  const next = up.findIndex((id) => id > node);
  const after = next < 0 ? [] : up.slice(next, next + count);
  return [...after, ...up.slice(0, count).filter((id) => id < node)].slice(0, count);
}

/** The epoch fence: catches up with a newer `epoch`. @throws ESTALE for an older one. */
export async function enterEpoch(membership: Membership, epoch: number): Promise<void> {
  if (membership.view.epoch < epoch) await membership.reach(epoch);
  checkEpoch(membership, epoch);
}

export function checkEpoch(membership: Membership, epoch: number): void {
  if (membership.view.epoch !== epoch) throw new FsError('ESTALE', 'the list of nodes has changed');
}
