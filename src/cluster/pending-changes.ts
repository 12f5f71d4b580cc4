import { FsError } from '../base/errors';
import type { MemberChange } from '../net/rpc/messages/membership';
import type { NodeId } from '../net/rpc/rpc';
import type { BaseMembership } from './base-membership';
import { noMajority } from './roster';
import { isInEffect, objectionTo } from './next-roster';

/** Enough for a round that waits out a silent node and one more, and less than the caller waits. */
const TIMEOUTS_TO_DECIDE = 3;

/** The changes that a node has been asked to propose. */
export class PendingChanges {
  /**
   * Nodes that a user has declared dead since the last roster, and that have not answered since. It may take several
   * before the rest are a majority.
   */
  readonly declaredDead = new Set<NodeId>();
  /** Each change, with the nodes that were missing in a round that failed to make it. */
  private readonly pending = new Map<MemberChange, readonly NodeId[]>();

  constructor(
    private readonly membership: Pick<BaseMembership, 'roster' | 'waits'>,
    private readonly failureTimeoutMs: number,
  ) {}

  get all(): MemberChange[] {
    return [...this.pending.keys()].filter((change) => !this.isSettled(change));
  }

  /** Resolves once the change is in effect. */
  async submit(change: MemberChange): Promise<void> {
    const { membership, pending } = this;
    pending.set(change, []);
    if (change.kind === 'force' && !this.isSettled(change)) this.declaredDead.add(change.node);
    membership.waits.notify();
    await membership.waits.until(TIMEOUTS_TO_DECIDE * this.failureTimeoutMs, () => this.isSettled(change));
    const missing = pending.get(change) ?? [];
    pending.delete(change);
    if (isInEffect(membership.roster, change)) return;
    if (missing.length > 0)
      throw new FsError(change.kind === 'force' ? 'EAGAIN' : 'EIO', noMajority(membership.roster, missing).detail);
    throw objectionTo(membership.roster, change) ?? new FsError('ESTALE', 'the nodes did not agree in time');
  }

  /** A round that was to make these changes found no majority. */
  fail(changes: readonly MemberChange[], missing: readonly NodeId[]): void {
    for (const change of changes) if (this.pending.has(change)) this.pending.set(change, missing);
  }

  private isSettled(change: MemberChange): boolean {
    const { roster } = this.membership;
    return (
      isInEffect(roster, change) || objectionTo(roster, change) !== undefined || this.pending.get(change)?.length !== 0
    );
  }
}
