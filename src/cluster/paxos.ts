// Single-decree Paxos. Each roster has one instance, which decides the next, and its voters are the roster's processes.
import type { Clock } from '../base/clock';
import type { ReplyOf } from '../net/rpc/message';
import { paxosAccept, paxosPrepare } from '../net/rpc/messages/membership';
import type { Ballot, Proposal, Roster, RosterEntry } from '../net/rpc/messages/membership';
import { type NodeId, type Rpc, WITNESS } from '../net/rpc/rpc';
import type { BaseMembership } from './base-membership';
import { ask } from './calls';
import { isMajority, isUp, LOST, membersOf, votersOf } from './roster';
import { areAlike, deltaOf, type RosterDraft, successorOf, withChange } from './next-roster';
import type { PendingChanges } from './pending-changes';

/** How far a view made without a majority steps over epochs that dead processes may have agreed on. */
const EPOCH_GAP = 64;

export function compareBallots(a: Ballot, b: Ballot): number {
  return a.round - b.round || a.proposer - b.proposer;
}

/** One process's part in one instance of Paxos. It lives in memory, which is why a restarted process has no vote. */
export class Acceptor {
  promised: Ballot = { round: 0, proposer: 0 };
  accepted: Proposal | undefined;

  /** @returns whether `ballot` is now the one promised. */
  promise(ballot: Ballot): boolean {
    if (compareBallots(ballot, this.promised) < 0) return false;
    this.promised = ballot;
    return true;
  }

  accept(proposal: Proposal): boolean {
    if (!this.promise(proposal.ballot)) return false;
    this.accepted = proposal;
    return true;
  }
}

export type RoundOutcome =
  | { readonly kind: 'decided'; readonly roster: Roster }
  /** Every node is as the view says. */
  | { readonly kind: 'unchanged' }
  /** There is no majority without `missing`, or this node may not return while it cannot reach them. */
  | { readonly kind: 'blocked'; readonly missing: readonly NodeId[] }
  /** Another ballot or a newer view came between. */
  | { readonly kind: 'interrupted' };

export interface Proposer extends Pick<BaseMembership, 'roster' | 'waits' | 'timing' | 'learn'> {
  /** Nodes that a call has failed to reach since they last answered. */
  readonly suspects: ReadonlySet<NodeId>;
  /** The next view must have an epoch above this. */
  readonly epochToExceed: number;
  readonly isVoter: boolean;
  readonly standing: Answer['standing'];
  readonly pendingChanges: PendingChanges;
  answered(node: NodeId, incarnation: number): void;
  failed(node: NodeId, error: unknown): void;
}

type Answer = ReplyOf<typeof paxosPrepare>;

/** One try at the next roster. Phase 1 goes to every node, lost ones too, and so also finds out who is alive. */
export class PaxosRound {
  /** The highest round that any node has promised. */
  highestRound: number;
  private readonly base: Roster;
  private readonly voters: readonly RosterEntry[];
  private readonly answers = new Map<NodeId, Answer>();
  private readonly unsettled = new Set<NodeId>();
  private isOutbid = false;

  constructor(
    private readonly proposer: Proposer,
    private readonly rpc: Rpc,
    private readonly clock: Clock,
    private readonly ballot: Ballot,
  ) {
    this.base = proposer.roster;
    this.voters = votersOf(this.base);
    this.highestRound = ballot.round;
  }

  async run(): Promise<RoundOutcome> {
    const { waits, timing } = this.proposer;
    const { base, voters, unsettled } = this;
    const isSettled = () => unsettled.size === 0 || this.isOver;
    for (const { id } of base.entries) void this.prepare(id);
    await waits.until(timing.pauseMs, isSettled);
    await waits.until(Infinity, () => isSettled() || isMajority(voters, this.votes) || !this.mayGetMajority);
    const isKeptOut = isMajority(voters, this.votes) && this.proposer.standing === 'outside';
    if (isKeptOut) await waits.until(Infinity, () => isSettled() || !this.unheardMembers().some(this.isAwaited));
    if (this.isOver) return { kind: 'interrupted' };
    if (!isMajority(voters, this.votes)) return this.runWithoutMajority();

    const begun = this.highestAccepted();
    // If this node came back while it cannot reach a member, one of the two would soon be voted out again.
    const missing = isKeptOut && !begun ? this.unheardMembers() : [];
    if (missing.length > 0) return { kind: 'blocked', missing };
    const roster = begun?.roster ?? this.nextRoster();
    if (!roster) return { kind: 'unchanged' };
    return this.propose(roster, voters.map(({ id }) => id).filter(this.votes), false);
  }

  /** Needs the consent of every member, or of a majority of the voters that have not been declared dead. */
  private async runWithoutMajority(): Promise<RoundOutcome> {
    const dead = [...this.proposer.pendingChanges.declaredDead].filter((id) => !this.answers.has(id));
    const isLeft = ({ id }: RosterEntry) => !dead.includes(id);
    const members = membersOf(this.base).filter(isLeft);
    const isForced = dead.length > 0 && isMajority(this.voters.filter(isLeft), this.votes);
    if (isForced || members.every(({ id }) => this.hasPromised(id)))
      return this.propose(this.freshRoster(dead), [...this.answers.keys()].filter(this.hasPromised), true);
    const missing = members.map(({ id }) => id).filter((id) => !this.answers.has(id));
    return missing.length > 0 ? { kind: 'blocked', missing } : { kind: 'interrupted' };
  }

  private get isOver(): boolean {
    return this.isOutbid || this.proposer.roster !== this.base || this.proposer.waits.isClosed;
  }

  private get mayGetMajority(): boolean {
    const { declaredDead } = this.proposer.pendingChanges;
    return isMajority(this.voters, (id) => this.votes(id) || (this.isAwaited(id) && !declaredDead.has(id)));
  }

  private readonly hasPromised = (node: NodeId) => this.answers.get(node)?.promised !== undefined;
  private readonly votes = (node: NodeId) => this.hasPromised(node) && this.answers.get(node)?.standing === 'voter';
  private readonly isAwaited = (node: NodeId) => this.unsettled.has(node) && !this.proposer.suspects.has(node);

  private unheardMembers(): NodeId[] {
    return this.voters.map(({ id }) => id).filter((id) => id !== WITNESS && !this.answers.has(id));
  }

  private async prepare(node: NodeId): Promise<void> {
    const { proposer, ballot } = this;
    this.unsettled.add(node);
    try {
      const answer = await ask(this.rpc, node, paxosPrepare, { epoch: this.base.epoch, ballot });
      proposer.learn(answer.newer);
      this.answers.set(node, answer);
      proposer.answered(node, answer.incarnation);
      if (answer.promised && compareBallots(answer.promised, ballot) > 0) {
        this.isOutbid = true;
        this.highestRound = Math.max(this.highestRound, answer.promised.round);
      }
    } catch (error) {
      proposer.failed(node, error);
    }
    this.unsettled.delete(node);
    proposer.waits.notify();
  }

  private acceptedBy(nodes: Iterable<NodeId>): Proposal[] {
    return [...nodes].flatMap((node) => this.answers.get(node)?.accepted ?? []);
  }

  private highestAccepted(): Proposal | undefined {
    const voters = [...this.answers.keys()].filter(this.votes);
    return this.acceptedBy(voters).sort((a, b) => compareBallots(b.ballot, a.ballot))[0];
  }

  /** @param incarnationOf The process that each entry is to have. A witness whose process has changed is left out. */
  private draft(incarnationOf: (entry: RosterEntry) => number): RosterDraft {
    const entries = this.base.entries.flatMap((entry) => {
      const incarnation = incarnationOf(entry);
      if (incarnation === entry.incarnation) return entry;
      if (entry.id === WITNESS) return [];
      const { address, store } = this.answers.get(entry.id) ?? {};
      // A drain ends with the process that it was for.
      const next = { ...entry, incarnation, isLeaving: false, ...(address && { address, isListed: false }) };
      return incarnation === LOST ? next : { ...next, ...store };
    });
    return { entries, lastId: this.base.lastId };
  }

  /** A restarted node comes in, one that this voter suspects is marked lost, and a slow one stays as it was. */
  private nextRoster(): Roster | undefined {
    const { base, proposer } = this;
    const present = this.draft((entry) => {
      const answer = this.answers.get(entry.id);
      if (!answer?.promised) return proposer.isVoter && proposer.suspects.has(entry.id) ? LOST : entry.incarnation;
      const staysOut = answer.standing === 'outside' && !isUp(entry) && entry.id !== this.rpc.self;
      return staysOut ? LOST : answer.incarnation;
    });
    const draft = proposer.pendingChanges.all.reduce(withChange, present);
    const isNewView = base.viewEpoch <= proposer.epochToExceed;
    if (areAlike(draft.entries, base.entries) && !isNewView) return undefined;
    const epoch = Math.max(base.epoch, proposer.epochToExceed) + 1;
    return successorOf(base, draft, { epoch, isNewView, mayHaveGap: false });
  }

  /**
   * Too few voters are left, so the old majority is dead. Only clients can remember what it agreed on, and an epoch
   * taken from the wall clock is above all of that.
   */
  private freshRoster(dead: readonly NodeId[]): Roster {
    const { base, answers } = this;
    const epochs = this.acceptedBy(answers.keys()).map((proposal) => proposal.roster.epoch);
    const highest = Math.max(base.epoch, this.proposer.epochToExceed, ...epochs);
    const epoch = Math.max(highest + EPOCH_GAP, Math.floor(this.clock.wallMs()));
    const { entries, lastId } = this.draft(({ id }) => (this.hasPromised(id) && answers.get(id)?.incarnation) || LOST);
    const mayHaveGap = isMajority(this.voters, (id) => !this.votes(id) || answers.get(id)?.accepted !== undefined);
    const draft = { entries: entries.filter(({ id }) => !dead.includes(id)), lastId };
    return { ...successorOf(base, draft, { epoch, isNewView: true, mayHaveGap }), isFirst: highest === 0 };
  }

  /** @param lacksMajority Then all of `acceptors` must accept. */
  private async propose(roster: Roster, acceptors: readonly NodeId[], lacksMajority: boolean): Promise<RoundOutcome> {
    const { waits } = this.proposer;
    const isEnough = (counts: (node: NodeId) => boolean) =>
      lacksMajority ? acceptors.every(counts) : isMajority(this.voters, counts);
    const [pending, accepted] = [new Set(acceptors), new Set<NodeId>()];
    const { base, ballot } = this;
    const request = { epoch: base.epoch, ballot, delta: deltaOf(base, roster), lacksMajority };
    const poll = async (node: NodeId) => {
      const incarnation = this.answers.get(node)?.incarnation ?? LOST;
      try {
        if ((await ask(this.rpc, node, paxosAccept, { ...request, incarnation })).isAccepted) accepted.add(node);
      } catch (error) {
        this.proposer.failed(node, error);
      }
      pending.delete(node);
      waits.notify();
    };
    for (const node of acceptors) void poll(node);
    const isDecided = () => isEnough((node) => accepted.has(node));
    const isHopeless = () => !isEnough((node) => accepted.has(node) || pending.has(node));
    await waits.until(Infinity, () => isDecided() || isHopeless() || this.isOver);
    return isDecided() ? { kind: 'decided', roster } : { kind: 'interrupted' };
  }
}
