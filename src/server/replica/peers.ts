import { sleep } from '../../base/clock';
import { FsError, hasCode, interrupted } from '../../base/errors';
import { allFinished, SingleFlight } from '../../base/tasks';
import type { Context } from '../../cluster/context';
import { isIntact } from '../../cluster/epochs';
import type { View } from '../../cluster/membership';
import { sleepUntil } from '../../cluster/timing';
import type { Message } from '../../net/rpc/message';
import { type ReplicaGroup, toPrimary, toSecondary } from '../../net/rpc/messages/replicas';
import type { NodeId, PeerId } from '../../net/rpc/rpc';
import { Unreachable } from '../../net/rpc/unreachable';
import { ASKED_AT_ONCE, FreeSpaceReports } from './primary/free-space';
import type { Copy } from './records';

/**
 * This node's dealings with the other holders of its files: delivering requests to them, fencing out those that have
 * missed a view, making sure that it is still the primary, and choosing nodes for new copies.
 */
export class ReplicaPeers {
  /** The view that the catalog's lists of holders reflect. It lags behind the membership's during `applyingView`. */
  view: View;
  /** Set from a new view until the catalog reflects it. */
  applyingView: Promise<void> | undefined;
  /** Set from a new view until every file has its primary, and this node has caught up. */
  recovering: Promise<void> | undefined;
  isClosed = false;
  readonly self: NodeId;
  readonly freeSpace: FreeSpaceReports;
  private readonly waiting = new Set<() => void>();
  private readonly answeredAtMs = new Map<PeerId, number>();
  private readonly probes = new SingleFlight<NodeId, void>();

  /** @param saved Resolves once the journal has all that this node knows. */
  constructor(
    private readonly context: Pick<Context, 'clock' | 'config' | 'leases' | 'membership' | 'rpc'>,
    private readonly saved: () => Promise<void> | undefined,
  ) {
    this.view = context.membership.view;
    this.self = context.rpc.self;
    this.freeSpace = new FreeSpaceReports(context);
  }

  /** Waits for the end of `recovering`. @param progress Called whenever the recovery advances. */
  async recovered(progress?: () => void): Promise<void> {
    while (this.recovering) await this.reporting(progress, this.recovering);
  }

  noteProgress(): void {
    for (const progress of this.waiting) progress();
  }

  async viewApplied(progress?: () => void): Promise<void> {
    while (this.applyingView) await this.reporting(progress, this.applyingView);
  }

  /** Awaits `work`, and meanwhile calls `progress` whenever a recovery advances. */
  async reporting<T>(progress: (() => void) | undefined, work: Promise<T>): Promise<T> {
    if (progress) this.waiting.add(progress);
    return work.finally(() => progress && this.waiting.delete(progress));
  }

  /** Waits until this node has the view of `epoch` or a later one, and has recovered in it. */
  async enter(epoch: number): Promise<void> {
    if (epoch > this.context.membership.view.epoch) await this.context.membership.reach(epoch);
    await this.recovered();
  }

  /** The fence that keeps an old primary out. @throws ESTALE if either side has missed a view since `epoch`. */
  checkFence(peer: PeerId, epoch: number): void {
    const { view } = this.context.membership;
    if (!isIntact(view, peer, epoch) || !isIntact(view, this.context.rpc.self, epoch)) {
      throw new FsError('ESTALE', 'the list of nodes has changed');
    }
    this.answeredAtMs.set(peer, this.context.clock.nowMs());
  }

  /** When a request of `peer` last passed the fence. */
  lastAnsweredMs(peer: PeerId): number {
    return this.answeredAtMs.get(peer) ?? -Infinity;
  }

  /**
   * Sends until `node` answers or is voted out. To give up sooner would leave a copy that may differ among the holders.
   * @returns `undefined` if it is out. @throws its refusal; EINPROGRESS if this node is out.
   */
  async deliver<Request extends { epoch: number }, Reply>(
    node: NodeId,
    message: Message<Request, Reply>,
    fields: Omit<Request, 'epoch'>,
    onProgress?: () => void,
  ): Promise<Reply | undefined> {
    const { rpc, membership } = this.context;
    const { epoch } = this.view;
    const request = { epoch, ...fields } as Request;
    const saving = this.saved();
    if (saving) await saving;
    for (;;) {
      const { view } = membership;
      if (this.isClosed || !isIntact(view, rpc.self, epoch)) throw interrupted(`node ${view.nameOf(rpc.self)} is out`);
      if (!isIntact(view, node, epoch)) return this.viewApplied().then(() => undefined);
      try {
        return await rpc.call(node, message, request, onProgress);
      } catch (error) {
        if (hasCode(error, 'ENOSPC', 'EDQUOT')) this.freeSpace.noteRefusal(node);
        if (!(error instanceof Unreachable) && !hasCode(error, 'ESTALE')) throw error;
        await this.pauseForNewView(view.epoch, node);
      }
    }
  }

  /**
   * `deliver`, but only while this node is the file's primary. The fence checks one message at a time, and a change has
   * several. Without this, a node that was voted out and came back in mid-change would send the rest in the new epoch.
   */
  deliverFor<Request extends { epoch: number }, Reply>(
    copy: Copy,
    node: NodeId,
    message: Message<Request, Reply>,
    fields: Omit<Request, 'epoch'>,
    onProgress?: () => void,
  ): Promise<Reply | undefined> {
    return copy.role === 'primary' ? this.deliver(node, message, fields, onProgress) : Promise.reject(deposed());
  }

  /** Tells the file's primary, in the background, that this node no longer has its copy. */
  reportMissing({ ino, holders: [primary] }: ReplicaGroup): void {
    if (primary) this.deliver(primary.node, toPrimary.missing, { inos: [ino] }).catch(() => undefined);
  }

  /** Pauses after a failed call, but no longer than until the next view. */
  async pauseForNewView(epoch: number, suspect?: NodeId): Promise<void> {
    const { membership, clock, leases } = this.context;
    await membership
      .recover(epoch, suspect)
      .catch(() => (this.isClosed ? undefined : sleep(clock, leases.leaseMs / 10)));
  }

  /** Whether no other node can be the file's primary. One takes over only after a view without this one, and its grace. */
  hasLease({ role, holders }: Copy): boolean {
    const { clock, leases } = this.context;
    return !this.recovering && role === 'primary' && (holders.length <= 1 || clock.nowMs() < leases.untilMs(this.self));
  }

  /**
   * Call before a reply that says anything about the file.
   * @throws ESTALE if this node is no longer its primary.
   */
  ensureLease(copy: Copy): Promise<void> | undefined {
    return this.hasLease(copy) ? undefined : this.renew(copy);
  }

  /**
   * Waits until this node may give out locks: their holders have had time to reclaim them, and it is surely the primary.
   * Its secondaries hear from it first, so one that has not can still let them reclaim if this node is lost.
   */
  async awaitRightToLock(copy: Copy): Promise<void> {
    const { grace } = copy;
    if (grace && !grace.isOver) {
      await sleepUntil(this.context.clock, grace.locksUntilMs);
      await this.ensureLease(copy);
      await Promise.all(copy.secondaries.map((node) => this.deliverFor(copy, node, toSecondary.probe, {})));
      grace.isOver = true;
    }
    await this.ensureLease(copy);
  }

  /** The nodes that could take a copy, the best first: those on other hosts, and then the next in the order of ids. */
  candidates(holders: readonly NodeId[]): NodeId[] {
    const { view } = this;
    const hostOf = (node: NodeId) => view.memberOf(node)?.address.host;
    const hosts = holders.map(hostOf);
    const rank = (node: NodeId) => 2 * +hosts.includes(hostOf(node)) + +(node < this.self);
    const free = view.up.filter((node) => !holders.includes(node) && view.memberOf(node)?.isLeaving === false);
    return free.sort((a, b) => rank(a) - rank(b) || a - b);
  }

  /** `count` of `nodes`: those that have `minFree` first, and others only if those are too few. */
  async preferRoomy(nodes: readonly NodeId[], count: number): Promise<NodeId[]> {
    const roomy = await this.withRoom(nodes, count);
    if (roomy.length === count) return roomy;
    return [...roomy, ...nodes.filter((node) => !roomy.includes(node) && this.view.up.includes(node))].slice(0, count);
  }

  /** The first `count` of `nodes` that have `minFree`. Those that have not reported it lately are asked. */
  async withRoom(nodes: readonly NodeId[], count = nodes.length): Promise<NodeId[]> {
    const roomy: NodeId[] = [];
    for (let start = 0; start < nodes.length && roomy.length < count;) {
      const batch = nodes.slice(start, (start += start === 0 ? count : ASKED_AT_ONCE));
      const unknown = batch.filter((node) => !this.freeSpace.isKnownAt(node));
      if (unknown.length > 0) await Promise.all(unknown.map((node) => this.probe(node)));
      roomy.push(...batch.filter((node) => this.freeSpace.isFreeAt(node)));
    }
    return roomy.filter((node) => this.view.up.includes(node)).slice(0, count);
  }

  private async renew(copy: Copy): Promise<void> {
    const { membership, leases } = this.context;
    for (;;) {
      await this.recovered();
      if (copy.role === 'stranded') {
        const lost = copy.holders.filter(({ node }) => !this.view.up.includes(node));
        const names = lost.map(({ node }) => this.view.nameOf(node)).join(', ');
        throw new FsError('EIO', `node ${names} is lost and may hold a newer copy`);
      }
      if (copy.role !== 'primary') throw new FsError('ESTALE', 'the file has another primary');
      if (this.hasLease(copy)) return;
      if (membership.isCutOff) throw new FsError('ESTALE', `node ${this.view.nameOf(this.self)} is cut off`);
      await leases.renewOwn();
    }
  }

  private probe(node: NodeId): Promise<unknown> {
    return this.probes.run(node, () =>
      this.deliver(node, toSecondary.probe, {}).then((reply) => reply && this.freeSpace.note(node, reply.hasRoom)),
    );
  }
}

function deposed(): FsError {
  return interrupted('the file has another primary');
}

/** Call before each step of a change. @throws EINPROGRESS, for its caller to ask the next primary. */
export function checkIsPrimary(copy: Copy): void {
  if (copy.role !== 'primary') throw deposed();
}

export type Refusals = Map<NodeId, FsError>;

/** Sends to all of `nodes` at once, and collects their refusals. @throws only if this node has been voted out. */
export async function sendToEach(
  nodes: readonly NodeId[],
  send: (node: NodeId) => Promise<unknown>,
): Promise<Refusals> {
  const refusals: Refusals = new Map();
  const noting = (node: NodeId) => (error: unknown) => {
    if (!(error instanceof FsError) || error.code === 'EINPROGRESS') throw error;
    refusals.set(node, error);
  };
  const [only] = nodes;
  if (only !== undefined && nodes.length === 1) await send(only).catch(noting(only));
  else await allFinished(nodes.map((node) => send(node).catch(noting(node))));
  return refusals;
}
