// Questions that the protocols ask of a view, and the fence that keeps out requests from an older one.
import { FsError } from '../base/errors';
import type { NodeId } from '../net/rpc/rpc';
import type { Membership, View } from './membership';

export function isUpIn(view: View, node: number): boolean {
  return view.memberOf(node)?.state === 'up';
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

/** The nodes that keep a backup of `node`'s inventory: the next that are up, in the order of ids. */
export function backupNodesOf({ up }: View, node: NodeId, count = 2): NodeId[] {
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
