import { type Clock, succeedsWithin } from '../../base/clock';
import type { Message, ReplyOf, RequestOf } from '../../net/rpc/message';
import { countVouchers } from '../../net/rpc/messages/leases';
import type { Roster, RosterEntry } from '../../net/rpc/messages/membership';
import type { NodeId, Rpc } from '../../net/rpc/rpc';
import { ask } from '../calls';
import { indexAmong, votersOf, weightOf } from '../roster';
import type { Waits } from '../waits';
import { subtreesOf, type Subtree } from './tree';

/** How many nodes are tried for one purpose. If all of them fail, a new view will soon replace them. */
export const MAX_TRIES = 3;
/** Each level of the tree waits this share of the time of the one above, so that what it has counted arrives in time. */
const WAIT_SHARE = 3 / 4;

export interface Voter {
  readonly roster: Roster;
  readonly waits: Waits;
  readonly isVoter: boolean;
  /** It has accepted a successor to `roster`, which may have been decided. */
  readonly hasAccepted: boolean;
  /** Has the successor that some voters have accepted put to the vote again. */
  finishDecision(): void;
}

type Count = ReplyOf<typeof countVouchers>;

/** Counts the voters that vouch for a roster. The question goes down a tree, so that nobody has to ask everyone. */
export class Vouchers {
  private ranked: { readonly roster: Roster; readonly voters: readonly RosterEntry[] } | undefined;
  /** Since when each node has owed an answer. */
  private readonly askedAtMs = new Map<NodeId, number>();

  /** @param overdueMs A node that has not answered in this time is passed over until it does. */
  constructor(
    private readonly voter: Voter,
    private readonly rpc: Rpc,
    private readonly clock: Clock,
    private readonly overdueMs: number,
  ) {
    rpc.handle(countVouchers, (request) => this.countBranch(request));
  }

  /** In the order of their ranks. */
  get voters(): readonly RosterEntry[] {
    const { roster } = this.voter;
    if (this.ranked?.roster !== roster) this.ranked = { roster, voters: votersOf(roster) };
    return this.ranked.voters;
  }

  /** Asks all voters from now on, and calls back each time that the count has grown. */
  count(onCount: (isMajority: boolean, isUndecided: boolean) => void): void {
    const { voters } = this;
    const total = voters.reduce((sum, voter) => sum + weightOf(voter), 0);
    void this.gather(subtreesOf({ first: 0, count: voters.length }, true), this.overdueMs, (count) =>
      onCount(2 * count.weight > total, count.isUndecided),
    );
  }

  /** @returns nothing if `node` is overdue or fails. */
  async ask<Request, Reply>(node: NodeId, message: Message<Request, Reply>, request: Request) {
    const nowMs = this.clock.nowMs();
    const sinceMs = this.askedAtMs.get(node) ?? nowMs;
    if (nowMs - sinceMs > this.overdueMs) return undefined;
    this.askedAtMs.set(node, sinceMs);
    const reply = await ask(this.rpc, node, message, request).catch(() => undefined);
    this.askedAtMs.delete(node);
    return reply;
  }

  private async countBranch({ epoch, count, waitMs }: RequestOf<typeof countVouchers>): Promise<Count> {
    const { voter, clock } = this;
    const limitMs = Math.min(waitMs, this.overdueMs);
    // The news of a roster is usually just behind.
    if (voter.roster.epoch < epoch) await voter.waits.until(limitMs, () => voter.roster.epoch >= epoch);
    let counted = { weight: 0, isUndecided: false };
    if (voter.roster.epoch !== epoch || !voter.isVoter) return counted;
    const branches = subtreesOf({ first: 0, count: Math.min(count, this.voters.length) }, false);
    const gathered = this.gather(branches, limitMs * WAIT_SHARE, (sum) => (counted = sum));
    if (branches.length > 0) await succeedsWithin(clock, limitMs, gathered);
    return counted;
  }

  /** Counts this voter, at once, and `branches`, whose ranks count from its own. They do not overlap, so none counts twice. */
  private gather(branches: readonly Subtree[], waitMs: number, onCount: (sum: Count) => void): Promise<unknown> {
    const { voters, voter, rpc } = this;
    const { epoch } = voter.roster;
    const rank = indexAmong(voters, rpc.self);
    let sum = { weight: voter.hasAccepted ? 0 : weightOf({ id: rpc.self }), isUndecided: voter.hasAccepted };
    onCount(sum);
    const askBranch = async ({ first, count }: Subtree) => {
      for (let skipped = 0; skipped < Math.min(count, MAX_TRIES); skipped++) {
        const node = voters[(rank + first + skipped) % voters.length]?.id ?? rpc.self;
        const reply = await this.ask(node, countVouchers, { epoch, count: count - skipped, waitMs });
        if (!reply) continue;
        sum = { weight: sum.weight + reply.weight, isUndecided: sum.isUndecided || reply.isUndecided };
        onCount(sum);
        return;
      }
    };
    return Promise.all(branches.map(askBranch));
  }
}
