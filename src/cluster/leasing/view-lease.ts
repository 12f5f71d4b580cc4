import type { Clock } from '../../base/clock';
import { shareLease } from '../../net/rpc/messages/leases';
import type { NodeId, Rpc } from '../../net/rpc/rpc';
import { indexAmong } from '../roster';
import { DRIFT_ALLOWANCE } from '../timing';
import { parentRankOf } from './tree';
import { MAX_TRIES, type Voter, Vouchers } from './vouchers';

// In shares of a lease.
/** A node renews when this much is left, which is time enough to go round a silent node. */
const RENEW_AT = 1 / 2;
/** What a renewal aims for. */
const FRESH = 3 / 4;
/** After this the next node is asked too. */
const TRY_NEXT_AFTER = 1 / 8;
/** Between failed renewals, and before a node counts as overdue. */
const PAUSE = 1 / 4;

/**
 * A node's lease on its place in the view. The first voter counts those who vouch for the roster, and every other node
 * takes its lease from one of lower rank, so that they form a tree. Who is asked matters only for speed: each lease
 * goes back to a count that began no more than `leaseMs` before it ends.
 */
export class ViewLease {
  /** It may be from an earlier view, whose grace it cannot outlast. */
  untilMs = -Infinity;
  /** What the nodes that are waiting for this one's lease would like. */
  private wantedUntilMs = -Infinity;
  private readonly vouchers: Vouchers;

  constructor(
    private readonly voter: Voter,
    private readonly rpc: Rpc,
    private readonly clock: Clock,
    private readonly leaseMs: number,
  ) {
    this.vouchers = new Vouchers(voter, rpc, clock, leaseMs * PAUSE);
    rpc.handle(shareLease, async ({ epoch }) => ({ leaseMs: await this.share(epoch) }));
  }

  /** Keeps the lease, until the membership closes. */
  async run(): Promise<void> {
    const { voter, clock, leaseMs } = this;
    const { waits } = voter;
    const dueInMs = () => this.untilMs - leaseMs * RENEW_AT - clock.nowMs();
    const isWanted = () => this.wantedUntilMs > this.untilMs;
    while (!waits.isClosed) {
      if (dueInMs() > 0) await waits.until(Math.ceil(dueInMs()), isWanted);
      await waits.until(Infinity, () => voter.isVoter);
      if (voter.isVoter) await this.renew();
    }
  }

  private async renew(): Promise<void> {
    const { voter, clock, leaseMs } = this;
    const { roster, waits } = voter;
    const { voters } = this.vouchers;
    const goalMs = clock.nowMs() + leaseMs * FRESH;
    const isOver = () => this.untilMs >= goalMs || voter.roster !== roster || waits.isClosed;
    const rank = indexAmong(voters, this.rpc.self);
    const parent = parentRankOf(rank, voters.length);
    // The parent first, and then those just before it, which are not beneath it. All have lower ranks, so none waits for this.
    const start = Math.max(0, parent + 1 - MAX_TRIES);
    const lower = voters.slice(start, Math.min(rank, start + MAX_TRIES));
    for (const { id } of new Set([...voters.slice(parent, Math.min(rank, parent + 1)), ...lower])) {
      if (isOver()) return;
      let isAnswered = false;
      void this.takeFrom(id, roster.epoch).then(() => {
        isAnswered = true;
        waits.notify();
      });
      await waits.until(leaseMs * TRY_NEXT_AFTER, () => isAnswered || isOver());
    }
    if (rank <= MAX_TRIES && !isOver()) this.count();
    await waits.until(leaseMs * PAUSE, isOver);
  }

  private count(): void {
    const { voter, clock } = this;
    const { roster } = voter;
    const startMs = clock.nowMs();
    this.vouchers.count((isMajority, isUndecided) => {
      if (isMajority) this.extend(startMs + this.leaseMs);
      // A proposer that died between its phases would leave the voters unable to vouch for good.
      else if (isUndecided && this.untilMs <= clock.nowMs() && voter.roster === roster) voter.finishDecision();
    });
  }

  private async takeFrom(node: NodeId, epoch: number): Promise<void> {
    const askedMs = this.clock.nowMs();
    const reply = await this.vouchers.ask(node, shareLease, { epoch });
    if (reply && reply.leaseMs > 0) this.extend(askedMs + reply.leaseMs);
  }

  /** @returns how long the lease lasts from when the request came. A node in another roster gets none. */
  private async share(epoch: number): Promise<number> {
    const { voter, clock, leaseMs } = this;
    const arrivedMs = clock.nowMs();
    const goalMs = arrivedMs + leaseMs * FRESH;
    const isSettled = () => voter.roster.epoch > epoch || (voter.roster.epoch === epoch && this.untilMs >= goalMs);
    if (!isSettled()) {
      this.wantedUntilMs = goalMs;
      voter.waits.notify();
      await voter.waits.until(leaseMs * RENEW_AT, isSettled);
    }
    const nowMs = clock.nowMs();
    if (voter.roster.epoch !== epoch || this.untilMs <= nowMs) return 0;
    return (nowMs - arrivedMs) / DRIFT_ALLOWANCE + this.untilMs - nowMs;
  }

  private extend(untilMs: number): void {
    if (untilMs <= this.untilMs) return;
    this.untilMs = untilMs;
    this.voter.waits.notify();
  }
}
