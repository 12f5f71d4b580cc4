// Single-decree Paxos. Each roster has one instance, which decides the next, and its voters are the roster's processes.
import type { Clock } from '../base/clock';
import type { ReplyOf } from '../net/rpc/message';
import { accept, type Ballot, prepare, type Proposal, type Roster, type Seat } from '../net/rpc/messages/membership';
import { type NodeId, type Rpc, WITNESS } from '../net/rpc/rpc';
import { compare } from './acceptor';
import { amendmentOf } from './amendment';
import { ask, type Follower } from './follower';
import { isMajority, isUp, LOST, membersOf, votersOf } from './roster';
import { areAlike, type Seating, successorOf, withWish } from './succession';
import type { Wishes } from './wishes';

/** How far a view made without a majority steps over epochs that dead processes may have agreed on. */
const EPOCH_GAP = 64;

export type Outcome =
  | { readonly kind: 'decided'; readonly roster: Roster }
  /** Every node is as the view says. */
  | { readonly kind: 'unchanged' }
  /** There is no majority without `missing`, or this node may not return while it cannot reach them. */
  | { readonly kind: 'blocked'; readonly missing: readonly NodeId[] }
  /** Another ballot or a newer view came between. */
  | { readonly kind: 'interrupted' };

export interface Proposer extends Pick<Follower, 'roster' | 'waits' | 'pace' | 'learn'> {
  /** Nodes that a call has failed to reach since they last answered. */
  readonly suspects: ReadonlySet<NodeId>;
  /** The next view must have an epoch above this. */
  readonly epochToOutgrow: number;
  readonly isSeated: boolean;
  readonly standing: Answer['standing'];
  readonly wishes: Wishes;
  answered(node: NodeId, incarnation: number): void;
  failed(node: NodeId, error: unknown): void;
}

type Answer = ReplyOf<typeof prepare>;

/** One try at the next view. Phase 1 goes to every seat, and so also finds out who is alive. */
export class Round {
  /** The highest round that any node has promised. */
  highestRound: number;
  private readonly base: Roster;
  private readonly voters: readonly Seat[];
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

  async run(): Promise<Outcome> {
    const { waits, pace } = this.proposer;
    const { base, voters, unsettled } = this;
    const isSettled = () => unsettled.size === 0 || this.isOver;
    for (const { id } of base.seats) void this.prepare(id);
    await waits.until(pace.pauseMs, isSettled);
    await waits.until(Infinity, () => isSettled() || isMajority(voters, this.votes) || !this.mayGetMajority);
    const isKeptOut = isMajority(voters, this.votes) && this.proposer.standing === 'outside';
    if (isKeptOut) await waits.until(Infinity, () => isSettled() || !this.unheardMembers().some(this.isAwaited));
    if (this.isOver) return { kind: 'interrupted' };
    if (!isMajority(voters, this.votes)) return this.runWithoutMajority();

    const begun = this.highestAccepted();
    // Were it to return while it cannot reach a member, one of the two would soon be voted out again.
    const missing = isKeptOut && !begun ? this.unheardMembers() : [];
    if (missing.length > 0) return { kind: 'blocked', missing };
    const roster = begun?.roster ?? this.nextRoster();
    if (!roster) return { kind: 'unchanged' };
    return this.propose(roster, voters.map(({ id }) => id).filter(this.votes), false);
  }

  /** Takes the consent of every member, or of a majority of the voters once those declared dead are left out. */
  private async runWithoutMajority(): Promise<Outcome> {
    const dead = [...this.proposer.wishes.declaredDead].filter((id) => !this.answers.has(id));
    const isLeft = ({ id }: Seat) => !dead.includes(id);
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
    const { declaredDead } = this.proposer.wishes;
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
      const answer = await ask(this.rpc, node, prepare, { epoch: this.base.epoch, ballot });
      proposer.learn(answer.newer);
      this.answers.set(node, answer);
      proposer.answered(node, answer.incarnation);
      if (answer.promised && compare(answer.promised, ballot) > 0) {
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
    return this.acceptedBy(voters).sort((a, b) => compare(b.ballot, a.ballot))[0];
  }

  /** @param incarnationOf The process that a seat is to have. A witness without its own has no seat. */
  private seating(incarnationOf: (seat: Seat) => number): Seating {
    const seats = this.base.seats.flatMap((seat) => {
      const incarnation = incarnationOf(seat);
      if (incarnation === seat.incarnation) return seat;
      if (seat.id === WITNESS) return [];
      const { address, store } = this.answers.get(seat.id) ?? {};
      // A drain ends with the process that it was for.
      const next = { ...seat, incarnation, isLeaving: false, ...(address && { address, isListed: false }) };
      return incarnation === LOST ? next : { ...next, ...store };
    });
    return { seats, lastId: this.base.lastId };
  }

  /** A new process is in, and a voter's suspect is out; a node that is merely slow stays as it was. */
  private nextRoster(): Roster | undefined {
    const { base, proposer } = this;
    const present = this.seating((seat) => {
      const answer = this.answers.get(seat.id);
      if (!answer?.promised) return proposer.isSeated && proposer.suspects.has(seat.id) ? LOST : seat.incarnation;
      const staysOut = answer.standing === 'outside' && !isUp(seat) && seat.id !== this.rpc.self;
      return staysOut ? LOST : answer.incarnation;
    });
    const seating = proposer.wishes.all.reduce(withWish, present);
    const isNewView = base.viewEpoch <= proposer.epochToOutgrow;
    if (areAlike(seating.seats, base.seats) && !isNewView) return undefined;
    const epoch = Math.max(base.epoch, proposer.epochToOutgrow) + 1;
    return successorOf(base, seating, { epoch, isNewView, mayHaveGap: false });
  }

  /**
   * Too few voters are left, so the old majority is dead. What it may have agreed on died with it, except in clients; an
   * epoch taken from the wall clock is above all of that.
   */
  private freshRoster(dead: readonly NodeId[]): Roster {
    const { base, answers } = this;
    const epochs = this.acceptedBy(answers.keys()).map((proposal) => proposal.roster.epoch);
    const highest = Math.max(base.epoch, this.proposer.epochToOutgrow, ...epochs);
    const epoch = Math.max(highest + EPOCH_GAP, Math.floor(this.clock.wallMs()));
    const { seats, lastId } = this.seating(({ id }) => (this.hasPromised(id) && answers.get(id)?.incarnation) || LOST);
    const mayHaveGap = isMajority(this.voters, (id) => !this.votes(id) || answers.get(id)?.accepted !== undefined);
    const seating = { seats: seats.filter(({ id }) => !dead.includes(id)), lastId };
    return { ...successorOf(base, seating, { epoch, isNewView: true, mayHaveGap }), isFirst: highest === 0 };
  }

  /** @param lacksMajority Then all of `acceptors` must accept. */
  private async propose(roster: Roster, acceptors: readonly NodeId[], lacksMajority: boolean): Promise<Outcome> {
    const { waits } = this.proposer;
    const isEnough = (counts: (node: NodeId) => boolean) =>
      lacksMajority ? acceptors.every(counts) : isMajority(this.voters, counts);
    const [pending, accepted] = [new Set(acceptors), new Set<NodeId>()];
    const request = {
      epoch: this.base.epoch,
      ballot: this.ballot,
      amendment: amendmentOf(this.base, roster),
      lacksMajority,
    };
    const poll = async (node: NodeId) => {
      const incarnation = this.answers.get(node)?.incarnation ?? LOST;
      try {
        if ((await ask(this.rpc, node, accept, { ...request, incarnation })).isAccepted) accepted.add(node);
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
