import { FsError } from '../base/errors';
import type { MemberChange } from '../net/rpc/messages/membership';
import type { NodeId } from '../net/rpc/rpc';
import type { BaseMembership } from './base-membership';
import { noMajority } from './roster';
import { isInEffect, objectionTo } from './next-roster';

/** Room for a round that waits out a silent node, and another; and less than a caller's patience. */
const TIMEOUTS_TO_DECIDE = 3;

/** The changes that a node has been asked to propose. */
export class PendingChanges {
  /** Nodes that a user has declared dead since the last roster, and that have not answered since. It may take several to make up for a majority. */
  readonly declaredDead = new Set<NodeId>();
  /** Each with the nodes that a round which carried it has missed. */
  private readonly pending = new Map<MemberChange, readonly NodeId[]>();

  constructor(
    private readonly follower: Pick<BaseMembership, 'roster' | 'waits'>,
    private readonly failureTimeoutMs: number,
  ) {}

  get all(): MemberChange[] {
    return [...this.pending.keys()].filter((change) => !this.isSettled(change));
  }

  /** Resolves once the roster is as wished. */
  async submit(change: MemberChange): Promise<void> {
    const { follower, pending } = this;
    pending.set(change, []);
    if (change.kind === 'force' && !this.isSettled(change)) this.declaredDead.add(change.node);
    follower.waits.notify();
    await follower.waits.until(TIMEOUTS_TO_DECIDE * this.failureTimeoutMs, () => this.isSettled(change));
    const missing = pending.get(change) ?? [];
    pending.delete(change);
    if (isInEffect(follower.roster, change)) return;
    if (missing.length > 0)
      throw new FsError(change.kind === 'force' ? 'EAGAIN' : 'EIO', noMajority(follower.roster, missing).detail);
    throw objectionTo(follower.roster, change) ?? new FsError('ESTALE', 'the nodes did not agree in time');
  }

  /** A round that carried `wishes` found no majority. */
  fail(pendingChanges: readonly MemberChange[], missing: readonly NodeId[]): void {
    for (const change of pendingChanges) if (this.pending.has(change)) this.pending.set(change, missing);
  }

  private isSettled(change: MemberChange): boolean {
    const { roster } = this.follower;
    return (
      isInEffect(roster, change) || objectionTo(roster, change) !== undefined || this.pending.get(change)?.length !== 0
    );
  }
}
