import type { Address } from '../base/host/address';
import { FsError, messageOf } from '../base/errors';
import type { LogLevel } from '../base/log';
import type { ReplyOf, RequestOf } from '../net/rpc/message';
import { announce, confirm, dismiss, heartbeat, propose, raiseEpoch } from '../net/rpc/messages/membership';
import { type Ballot, paxosAccept, paxosPrepare, type Roster, type RosterDelta } from '../net/rpc/messages/membership';
import { CLIENT, type NodeId, type PeerId, WITNESS } from '../net/rpc/rpc';
import { Unreachable } from '../net/rpc/unreachable';
import { Acceptor, compareBallots } from './paxos';
import { applyDelta, deltaOf } from './next-roster';
import { BaseMembership, type MembershipOptions } from './base-membership';
import { ask } from './calls';
import { type ProposingNode, ProposalScheduler } from './proposal-scheduler';
import { idsOf, incarnationIn, isMajority, LOST, nameNodes, indexAmong, entryOf, votersOf } from './roster';
import { PendingChanges } from './pending-changes';
import { ViewLease } from './leasing/view-lease';

/** A node watches this many of the nodes that are up on each side of it, in the order of ids. */
const WATCHED_EACH_SIDE = 2;

const RIVAL_ERROR =
  'This node stops, since its federation was still running on nodes that had joined; add one of them to the configuration, and start it again.';

export interface NodeMembershipOptions extends MembershipOptions {
  readonly own: { readonly name: string; readonly address: Address; readonly dir?: string | undefined };
  readonly leaseMs: number;
  /** The id in its store's replica journal, if that has one. */
  readonly storeId?: number | undefined;
  /** Its address is in no configuration, so the others learn it from this process. */
  readonly isUnlisted?: boolean | undefined;
}

/** The membership of a node or the witness: it watches its neighbours and votes. A node also proposes new rosters. */
export class NodeMembership extends BaseMembership<NodeMembershipOptions> implements ProposingNode {
  readonly dismissed: Promise<void>;
  readonly suspects = new Set<NodeId>();
  readonly pendingChanges: PendingChanges;
  readonly lease: ViewLease;
  epochToExceed = -1;
  news = 0;
  /** Why each node last failed to answer, until it does. */
  readonly failures = new Map<NodeId, unknown>();
  /** Nodes that have been in touch since they last failed. */
  readonly present = new Set<NodeId>();

  private dismiss: () => void = () => undefined;
  private readonly scheduler: ProposalScheduler;
  private acceptor = new Acceptor();
  /** Voters have accepted a successor to the roster, and the leases have run out while nobody decided it. */
  private isUndecided = false;
  /**
   * The epochs before and after the last roster that it accepted without a majority. The absent voters may turn out to
   * have agreed on one in between. This process has no vote in such a roster, or two histories could go on.
   */
  private minorityVote = { baseEpoch: 0, epoch: 0 };
  /** The difference between its roster and the one before, for nodes that are just one behind. */
  private lastStep: { baseEpoch: number; delta: RosterDelta } | undefined;
  /** Nodes whose process is not the one in the view. */
  private readonly changed = new Set<NodeId>();
  /** Nodes to which a heartbeat is on its way. */
  private readonly asked = new Set<NodeId>();
  private readonly watched = new Map<NodeId, () => void>();
  private readonly clients = new Set<PeerId>();

  constructor(options: NodeMembershipOptions) {
    super(options);
    const { rpc } = options;
    this.dismissed = new Promise((resolve) => (this.dismiss = resolve));
    this.pendingChanges = new PendingChanges(this, options.failureTimeoutMs);
    this.scheduler = new ProposalScheduler(this, options);
    this.lease = new ViewLease(this, rpc, options.clock, options.leaseMs);
    this.heardFrom(rpc.self);
    rpc.handle(heartbeat, (request, { from }) => this.onStatus(request, from));
    rpc.handle(paxosPrepare, (request, { from }) => this.onPrepare(request, from));
    rpc.handle(paxosAccept, (request) => ({ isAccepted: this.onAccept(request) }));
    rpc.handle(confirm, (request) => ({ isKnown: this.onConfirm(request) }));
    rpc.handle(propose, async ({ change }) => {
      if (!this.isVoter) throw new FsError('ESTALE', 'this node has no vote');
      await this.pendingChanges.submit(change);
      return { roster: this.roster };
    });
    rpc.handle(raiseEpoch, ({ epoch }) => {
      this.epochToExceed = Math.max(this.epochToExceed, epoch);
      this.waits.notify();
    });
    rpc.handle(dismiss, ({ isRival }) => {
      if (isRival) options.log('error', RIVAL_ERROR);
      this.dismiss();
    });
    rpc.onPeerGone((peer) => {
      this.clients.delete(peer);
      if (this.hasView && !this.suspects.has(peer) && incarnationIn(this.roster, peer) !== LOST) this.check(peer);
    });
    this.keepRunning(this.beat());
    if (rpc.self === WITNESS) return;
    this.keepRunning(this.scheduler.run());
    this.keepRunning(this.lease.run());
  }

  /** Whether the roster has an entry for this node, even as lost. */
  get isOnRoster(): boolean {
    return entryOf(this.roster, this.options.rpc.self)?.name === this.options.own.name;
  }

  get isVoter(): boolean {
    const { self, incarnation } = this.options.rpc;
    return incarnationIn(this.roster, self) === incarnation && !this.isBelowMinorityVote;
  }

  get hasAccepted(): boolean {
    return this.acceptor.accepted !== undefined;
  }

  private get isBelowMinorityVote(): boolean {
    return this.roster.epoch > this.minorityVote.baseEpoch && this.roster.epoch < this.minorityVote.epoch;
  }

  get standing(): ReplyOf<typeof paxosPrepare>['standing'] {
    return this.isVoter ? 'voter' : this.hasView ? 'outside' : 'starting';
  }

  /** It has just promised another's ballot, and will be told the outcome without asking. */
  get isAwaitingDecision(): boolean {
    return this.scheduler.quietMs > 0;
  }

  override get isCutOff(): boolean {
    return super.isCutOff || (!this.isVoter && this.isOnRoster);
  }

  get wantsNewView(): boolean {
    const { epoch, viewEpoch, entries } = this.roster;
    // The first view is for the first node to propose, once it has heard from all.
    if (epoch === 0) return this.options.rpc.self === entries[0]?.id && entries.every(({ id }) => this.present.has(id));
    const hasDoubts = this.suspects.size + this.changed.size + this.missing.length > 0 || this.isUndecided;
    const hasCause =
      hasDoubts || viewEpoch <= this.epochToExceed || !this.isVoter || this.pendingChanges.all.length > 0;
    return hasCause && this.isOnRoster;
  }

  /**
   * If the listed nodes all restart, they cannot know of nodes that joined later, and found a rival federation.
   * @throws EIO for a rival's roster, while this federation may still have a majority.
   */
  override learn(roster: Roster | undefined, from?: NodeId): void {
    const { rpc } = this.options;
    const isRival = roster?.founded !== this.roster.founded && rpc.self !== WITNESS && this.hasView && !this.isCutOff;
    if (roster && isRival && incarnationIn(roster, rpc.self) !== rpc.incarnation) {
      // Only a view without that node shows that this federation can do without it.
      if (from !== undefined && entryOf(this.roster, from)?.incarnation === LOST)
        ask(rpc, from, dismiss, { isRival }).catch(() => undefined);
      throw new FsError('EIO', 'a node that was restarted has founded a federation of its own');
    }
    const base = this.roster;
    super.learn(roster);
    if (this.roster === base) return;
    this.lastStep = base.epoch === 0 ? undefined : { baseEpoch: base.epoch, delta: deltaOf(base, this.roster) };
  }

  override close(): void {
    super.close();
    this.watch([]);
  }

  /** Sends `node` a heartbeat, unless one is on its way, and notes the outcome. */
  check(node: NodeId): void {
    if (node === this.options.rpc.self || this.asked.has(node) || this.waits.isClosed) return;
    this.asked.add(node);
    this.askStatus(node)
      .finally(() => this.asked.delete(node))
      .then(({ newer, incarnation }) => {
        this.learn(newer, node);
        this.answered(node, incarnation);
      })
      .catch((error: unknown) => this.failed(node, error));
  }

  decided(roster: Roster, ballot: Ballot): void {
    // Those that it leaves out may be alive.
    const concerned = new Set(idsOf([...votersOf(roster), ...votersOf(this.roster)]));
    this.learn(roster);
    void this.confirm(roster, concerned, ballot);
  }

  finishDecision(): void {
    this.isUndecided = true;
    this.waits.notify();
  }

  undecided(missing: readonly NodeId[]): void {
    this.isUndecided = false;
    if (missing.length === 0) this.changed.clear();
    const isNews = missing.length > 0 && this.missing.length === 0 && this.hasView;
    this.missing = missing;
    if (isNews)
      this.options.log(this.levelFor(missing), `This node has stopped serving: ${this.cutOffError().detail}.`);
    this.waits.notify();
  }

  answered(node: NodeId, incarnation: number): void {
    this.suspects.delete(node);
    this.pendingChanges.declaredDead.delete(node);
    this.failures.delete(node);
    const recorded = incarnationIn(this.roster, node);
    if (recorded !== LOST && recorded !== incarnation) this.changed.add(node);
    // The next round may be long in coming, if another node's is under way.
    if (recorded === incarnation && this.isVoter && this.missing.includes(node) && this.hasMajorityInTouch)
      this.missing = [];
    this.heardFrom(node);
  }

  failed(node: NodeId, error: unknown): void {
    if (this.waits.isClosed) return;
    if (!this.suspects.has(node) && incarnationIn(this.roster, node) !== LOST) {
      this.suspects.add(node);
      this.options.log('debug', `A check failed: ${messageOf(error)}.`);
    }
    this.failures.set(node, error);
    this.present.delete(node);
    this.waits.notify();
  }

  /** This node's neighbours on the ring of `nodes`, which are in the order of their ids. */
  neighbours(nodes: readonly { readonly id: NodeId }[]): NodeId[] {
    const { self } = this.options.rpc;
    const place = indexAmong(nodes, self);
    const isAmong = nodes[place]?.id === self;
    const others = nodes.length - Number(isAmong);
    const at = (step: number) => nodes[(place + Number(isAmong) + step) % nodes.length]?.id ?? [];
    const near = Array.from({ length: Math.min(WATCHED_EACH_SIDE, others) }, (_, step) => step);
    return [...new Set([...near, ...near.map((step) => others - near.length + step)].flatMap(at))];
  }

  /** Also asks one node at random, in case the neighbours are dead or cut off together. */
  override pollNodes(suspect?: NodeId): void {
    const { entries } = this.roster;
    if (suspect !== undefined && entryOf(this.roster, suspect)) this.check(suspect);
    for (const node of this.watched.keys()) this.check(node);
    const anyone = entries[Math.floor(this.options.random.fraction() * entries.length)];
    if (anyone) this.check(anyone.id);
  }

  protected override ownId(): NodeId {
    if (this.hasView || this.options.rpc.self === WITNESS) return this.options.rpc.self;
    return this.roster.entries.find((entry) => entry.name === this.options.own.name)?.id ?? CLIENT;
  }

  protected override isInTouchWith(node: NodeId): boolean {
    return this.present.has(node);
  }

  protected override cutOffError(): FsError {
    if (this.isVoter) return super.cutOffError();
    return new FsError('EIO', `it is voted out, and cannot reach ${nameNodes(this.roster, this.missing)}`);
  }

  protected override adopted(isRefounded: boolean): void {
    const { roster } = this;
    const { self } = this.options.rpc;
    this.acceptor = new Acceptor();
    this.isUndecided = false;
    this.changed.clear();
    this.pendingChanges.declaredDead.clear();
    // A suspicion may be of a process that this view has replaced.
    const suspects = [...this.suspects];
    this.suspects.clear();
    if (isRefounded) {
      this.failures.clear();
      this.present.clear();
    }
    this.present.add(self);
    if (this.isBelowMinorityVote) this.epochToExceed = Math.max(this.epochToExceed, this.minorityVote.epoch);
    if (this.isBelowMinorityVote || (!this.isVoter && !this.hasView)) return;

    this.watch(this.neighbours(votersOf(roster)));
    const entries = roster.entries.map((entry) =>
      entry.id === self && !this.isVoter ? { ...entry, incarnation: LOST } : entry,
    );
    if (this.publish({ ...roster, entries })) this.logView();
    for (const node of suspects) if (incarnationIn(roster, node) !== LOST) this.check(node);
    void this.announce(roster, this.clients);
    if (this.isOnRoster || self === WITNESS) return;
    // This node has been removed. It tells the others before it stops: those that have not heard may need it for a
    // majority.
    void this.confirm(roster, idsOf(votersOf(roster))).then(this.dismiss);
  }

  private logView(): void {
    const { log } = this.options;
    const { epoch, lost, isFirst } = this.view;
    if (!this.isOnRoster) log('info', `Epoch ${epoch} begins without this node, which has been removed.`);
    else if (lost.length === 0) log(isFirst ? 'debug' : 'info', `Epoch ${epoch} begins with every node up.`);
    else log(this.levelFor(lost), `Epoch ${epoch} begins without ${nameNodes(this.roster, lost)}.`);
  }

  private async askStatus(node: NodeId): Promise<{ newer: Roster | undefined; incarnation: number }> {
    const base = this.roster;
    const { newer, step, incarnation } = await ask(this.options.rpc, node, heartbeat, { epoch: base.epoch });
    return { newer: step && step.changed.epoch > this.roster.epoch ? applyDelta(base, step) : newer, incarnation };
  }

  private onStatus({ epoch, suspect }: RequestOf<typeof heartbeat>, from: PeerId): ReplyOf<typeof heartbeat> {
    this.checkOpen();
    const { roster, lastStep } = this;
    const isFromNode = entryOf(roster, from) !== undefined;
    if (isFromNode) {
      if (epoch > roster.epoch || this.suspects.has(from)) this.check(from);
      this.heardFrom(from);
    } else {
      this.clients.add(from);
      if (epoch > roster.epoch || suspect !== undefined) this.pollNodes(suspect);
    }
    const step = isFromNode && epoch === lastStep?.baseEpoch ? lastStep.delta : undefined;
    return {
      incarnation: this.options.rpc.incarnation,
      servingEpoch: this.isVoter ? roster.viewEpoch : 0,
      newer: roster.epoch > epoch && !step ? roster : undefined,
      step,
      missing: this.missing,
    };
  }

  private async onPrepare({ epoch, ballot }: RequestOf<typeof paxosPrepare>, from: PeerId) {
    const { rpc, own, isUnlisted } = this.options;
    if (epoch > this.roster.epoch) this.learn((await this.askStatus(from)).newer);
    this.checkOpen();
    const { roster, acceptor, standing } = this;
    const address = isUnlisted ? own.address : undefined;
    const about = { incarnation: rpc.incarnation, standing, address, store: storeOf(this.options) };
    if (epoch !== roster.epoch) return { ...about, newer: epoch < roster.epoch ? roster : undefined };
    this.scheduler.noteBallot(ballot.round, acceptor.promise(ballot) && from !== rpc.self);
    return { ...about, promised: acceptor.promised, accepted: acceptor.accepted };
  }

  private onAccept({ epoch, incarnation, ballot, delta, lacksMajority }: RequestOf<typeof paxosAccept>): boolean {
    this.checkOpen();
    const isAddressed = epoch === this.roster.epoch && incarnation === this.options.rpc.incarnation;
    if (!isAddressed || !this.acceptor.accept({ ballot, roster: applyDelta(this.roster, delta) })) return false;
    if (lacksMajority) {
      const baseEpoch = this.isBelowMinorityVote ? this.minorityVote.baseEpoch : epoch;
      this.minorityVote = { baseEpoch, epoch: Math.max(this.minorityVote.epoch, delta.changed.epoch) };
    }
    return true;
  }

  private get hasMajorityInTouch(): boolean {
    const isInTouch = (id: NodeId) => !this.suspects.has(id) && !this.changed.has(id);
    return isMajority(votersOf(this.roster), isInTouch);
  }

  private onConfirm({ epoch, ballot }: RequestOf<typeof confirm>): boolean {
    const { accepted } = this.acceptor;
    if (ballot && accepted && compareBallots(accepted.ballot, ballot) === 0) this.learn(accepted.roster);
    return this.roster.epoch >= epoch;
  }

  private heardFrom(node: NodeId): void {
    if (!this.present.has(node)) this.news++;
    this.present.add(node);
    this.waits.notify();
  }

  private watch(nodes: readonly NodeId[]): void {
    const releases = [...this.watched.values()];
    this.watched.clear();
    for (const node of nodes) this.watched.set(node, this.options.rpc.retain(node));
    for (const release of releases) release();
  }

  /** Whoever misses it learns of the roster by its next heartbeat. */
  private async announce(roster: Roster, peers: Iterable<PeerId>): Promise<void> {
    await Promise.allSettled([...peers].map((peer) => ask(this.options.rpc, peer, announce, { roster })));
  }

  /** As `announce`, but cheaper: most voters have accepted the roster, and need only hear that it is agreed. */
  private async confirm(roster: Roster, nodes: Iterable<NodeId>, ballot?: Ballot): Promise<void> {
    const tell = async (node: NodeId) => {
      const { isKnown } = await ask(this.options.rpc, node, confirm, { epoch: roster.epoch, ballot });
      if (!isKnown) await this.announce(roster, [node]);
    };
    await Promise.allSettled([...nodes].map(tell));
  }

  private async beat(): Promise<void> {
    while (!this.waits.isClosed) {
      for (const node of this.watched.keys()) this.check(node);
      // A lost node that has restarted may know of none that is up.
      const [next] = this.neighbours(this.roster.entries);
      if (this.isVoter && next !== undefined && incarnationIn(this.roster, next) === LOST) this.check(next);
      await this.waits.until(this.timing.heartbeatMs);
    }
  }

  /** Nodes that stop on purpose, as all do at the end of a job, are no cause for a warning. */
  private levelFor(absent: readonly NodeId[]): LogLevel {
    const errors = absent.map((node) => this.failures.get(node)).filter((error) => error instanceof Unreachable);
    const isMishap = errors.some(({ reason }) => reason !== 'stopped' && reason !== 'interrupted');
    return isMishap || absent.includes(this.options.rpc.self) ? 'warn' : 'info';
  }

  private keepRunning(loop: Promise<void>): void {
    loop.catch((error: unknown) => this.options.log('error', `Membership has stopped: ${messageOf(error)}`));
  }
}

/** A store without a journal is named after the process, and keeps that id if it gets a journal. */
export function storeOf({ rpc, storeId }: NodeMembershipOptions): { storeId: number; hasJournal: boolean } {
  return { storeId: storeId ?? rpc.incarnation, hasJournal: storeId !== undefined };
}
