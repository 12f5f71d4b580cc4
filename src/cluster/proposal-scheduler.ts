import type { Ballot, Roster } from '../net/rpc/messages/membership';
import type { NodeId } from '../net/rpc/rpc';
import type { MembershipOptions } from './base-membership';
import { type Proposer, PaxosRound } from './paxos';
import { votersOf } from './roster';

/** Proposers wait their turn, each a tenth of a pause after the one before, so that most changes take one ballot. */
const TURNS_PER_PAUSE = 10;
const NODES_ASKED_PER_HEARTBEAT = 16;

export interface ProposingNode extends Proposer {
  readonly wantsNewView: boolean;
  /** Counts the signs that a round which failed might now succeed. */
  readonly news: number;
  decided(roster: Roster, ballot: Ballot): void;
  /** A round changed nothing: for want of `missing`, or because all is as the roster says. */
  undecided(missing: readonly NodeId[]): void;
}

/** Decides when a node starts a round of Paxos, so that proposers seldom outbid each other. */
export class ProposalScheduler {
  private highestRound = 0;
  /** While another's ballot for the roster after `epoch` is under way, this node starts none. */
  private quiet = { epoch: 0, untilMs: -Infinity };

  constructor(
    private readonly node: ProposingNode,
    private readonly options: MembershipOptions,
  ) {}

  noteBallot(round: number, yieldsToIt: boolean): void {
    const { roster, timing } = this.node;
    this.highestRound = Math.max(this.highestRound, round);
    if (yieldsToIt) this.quiet = { epoch: roster.epoch, untilMs: this.options.clock.nowMs() + 1.5 * timing.pauseMs };
  }

  get quietMs(): number {
    return this.quiet.epoch === this.node.roster.epoch ? this.quiet.untilMs - this.options.clock.nowMs() : 0;
  }

  async run(): Promise<void> {
    const { node } = this;
    const { waits, timing, pendingChanges } = node;
    const { rpc, clock, random } = this.options;
    for (let setbacks = 0; !waits.isClosed;) {
      await waits.until(Infinity, () => node.wantsNewView);
      const { roster } = node;
      const isMoot = () => node.roster !== roster || !node.wantsNewView;
      const turnMs = (Math.min(this.turn, 2 * TURNS_PER_PAUSE) * timing.pauseMs) / TURNS_PER_PAUSE;
      if (turnMs > 0) await waits.until(turnMs, isMoot);
      // Once only: a proposer that keeps failing must not keep the others from trying.
      const { quietMs } = this;
      if (quietMs > 0) await waits.until(quietMs, isMoot);
      if (isMoot() || waits.isClosed) continue;

      const { news } = node;
      const carried = pendingChanges.all;
      const ballot = { round: ++this.highestRound, proposer: rpc.incarnation };
      const round = new PaxosRound(node, rpc, clock, ballot);
      const outcome = await round.run();
      this.highestRound = Math.max(this.highestRound, round.highestRound);
      setbacks = outcome.kind === 'interrupted' && node.roster === roster ? setbacks + 1 : 0;
      if (outcome.kind === 'decided') {
        node.decided(outcome.roster, ballot);
      } else if (outcome.kind === 'interrupted') {
        await waits.until(random.fraction() * Math.min(2 ** setbacks, 8 * timing.pauseMs), isMoot);
      } else if (outcome.kind === 'unchanged') {
        node.undecided([]);
      } else {
        pendingChanges.fail(carried, outcome.missing);
        node.undecided(outcome.missing);
        // A round asks every node, so a large federation tries less often, unless someone turns up.
        const heartbeats = Math.ceil(roster.entries.length / NODES_ASKED_PER_HEARTBEAT) * (0.5 + random.fraction());
        const hasNewCause = () => node.news !== news || pendingChanges.all.length > 0;
        await waits.until(heartbeats * timing.heartbeatMs, () => isMoot() || hasNewCause());
      }
    }
  }

  /** A node that wants to come in or has a change goes first, and the others by their distance after the suspect. */
  private get turn(): number {
    const { suspects, roster, isVoter, pendingChanges } = this.node;
    const [doubted] = suspects;
    if (!isVoter || pendingChanges.all.length > 0) return 0;
    if (doubted === undefined) return 1 + this.options.random.fraction() * TURNS_PER_PAUSE;
    const ids = votersOf(roster).flatMap(({ id }) => (suspects.has(id) ? [] : id));
    return [...ids.filter((id) => id > doubted), ...ids.filter((id) => id < doubted)].indexOf(this.options.rpc.self);
  }
}
