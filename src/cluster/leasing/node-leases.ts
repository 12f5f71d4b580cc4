import { FsError } from '../../base/errors';
import { farewell } from '../../net/rpc/messages/holder';
import { renewLease } from '../../net/rpc/messages/leases';
import { type NodeId, type PeerId, WITNESS } from '../../net/rpc/rpc';
import { Unreachable } from '../../net/rpc/unreachable';
import { checkEpoch, enterEpoch, isUpIn } from '../epochs';
import type { Leases } from '../leases';
import type { View } from '../membership';
import type { NodeMembership } from '../node-membership';
import { patienceMsOf } from '../timing';
import { asStale, BaseLeases, type LeaseContext } from './base-leases';
import { ClientHolders } from './client-holders';

interface SentRecall {
  readonly holder: NodeId;
  readonly end: (isAnswered: boolean) => void;
}

/** A node's leases: its own, under which it uses and gives all tokens, and those of the holders that it recalls. */
export class NodeLeases extends BaseLeases implements Leases {
  private readonly clients: ClientHolders;
  /** Nodes that have gone or missed a view, and until when they may use the tokens that they had before. */
  private readonly formerHolders = new Map<NodeId, number>();
  private readonly sent = new Set<SentRecall>();
  private renewal: Promise<void> | undefined;

  constructor(
    context: LeaseContext,
    private readonly voter: Pick<NodeMembership, 'isOnRoster' | 'lease' | 'timing' | 'waits'>,
  ) {
    super(context);
    const { clock, membership, rpc } = context;
    this.clients = new ClientHolders(clock, voter.waits, (client) => this.forget(client));
    rpc.handle(renewLease, async ({ epoch }, { from }) => {
      await enterEpoch(membership, epoch);
      await this.renewOwn();
      checkEpoch(membership, epoch);
      return this.clients.renew(from, this.leaseEndMs(rpc.self) - clock.nowMs());
    });
    rpc.handle(farewell, (_request, { from }) => {
      this.clients.noteFarewell(from);
      for (const { holder, end } of this.sent) if (holder === from) end(true);
      this.forget(from);
    });
    rpc.onPeerGone((peer) => {
      if (peer > WITNESS) this.clients.noteLeft(peer).catch(() => undefined);
    });
    void this.forgetFormerHolders();
  }

  override async renew(issuer: NodeId): Promise<void> {
    const { membership, rpc } = this.context;
    const isRemoved = () => !this.voter.isOnRoster;
    if (!this.hasLease && !isRemoved()) {
      this.renewal ??= this.waitFor(() => this.hasLease || isRemoved()).finally(() => (this.renewal = undefined));
      await this.renewal;
    }
    if (!this.isUp(issuer)) throw new FsError('ESTALE', `node ${membership.view.nameOf(issuer)} is not up`);
    // A node that has been removed still flushes its writes, and asks for all that it needs.
    if (!this.isUp(rpc.self)) this.voidTokensOf(issuer);
  }

  /** A node that is not up in this view may be in a later one, where it could use a token that is forgotten here. */
  mayGrant(holder: PeerId): boolean {
    return this.isUp(this.context.rpc.self) && (holder > WITNESS || this.isUp(holder));
  }

  async recall(holder: PeerId, send: () => Promise<unknown>): Promise<void> {
    if (holder > WITNESS) return this.clients.recall(holder, send);
    const { clock, config, membership, rpc } = this.context;
    if (holder === rpc.self) {
      await send();
      return;
    }
    const endMs = clock.nowMs() + patienceMsOf(config);
    for (let isAnswered = false; ;) {
      const isToBeCalled = () => !isAnswered && this.isUp(holder);
      if (!isToBeCalled()) {
        if (!this.formerHolders.has(holder)) return;
        await this.waitFor(() => !this.formerHolders.has(holder) || isToBeCalled()).catch(asStale);
        continue;
      }
      const { epoch } = membership.view;
      try {
        isAnswered = await this.sendTo(holder, send);
      } catch (error) {
        if (!(error instanceof Unreachable) || clock.nowMs() >= endMs) throw error;
        await membership.recover(epoch, holder).catch(asStale);
      }
    }
  }

  protected override leaseEndMs(issuer: NodeId): number {
    return this.isUp(issuer) && this.isUp(this.context.rpc.self) ? this.voter.lease.untilMs : -Infinity;
  }

  protected override entered(before: View, broken: readonly NodeId[]): void {
    for (const node of broken) if (isUpIn(before, node)) this.formerHolders.set(node, this.graceEndMs);
    for (const { holder, end } of this.sent) if (broken.includes(holder)) end(false);
  }

  private get hasLease(): boolean {
    return this.leaseEndMs(this.context.rpc.self) > this.context.clock.nowMs();
  }

  private isUp(node: NodeId): boolean {
    return isUpIn(this.context.membership.view, node);
  }

  /** @returns whether it was answered before a view took the holder out. */
  private sendTo(holder: NodeId, send: () => Promise<unknown>): Promise<boolean> {
    return new Promise((resolve, reject) => {
      const recall = { holder, end: resolve };
      const answer = send();
      this.sent.add(recall);
      void answer.then(() => resolve(true), reject).finally(() => this.sent.delete(recall));
    });
  }

  /**
   * After the grace, a lease shows that this view was still the last when the grants to such a node had ended. So if it
   * ever returns, it voids them all. One that is back already has new tokens among the old, and keeps its records.
   */
  private async forgetFormerHolders(): Promise<void> {
    const { formerHolders, voter } = this;
    const { clock } = this.context;
    const { waits } = voter;
    const firstEndMs = () => Math.min(...formerHolders.values());
    while (!waits.isClosed) {
      await waits.until(Infinity, () => formerHolders.size > 0);
      await waits.until(Math.max(0, Math.ceil(firstEndMs() - clock.nowMs())));
      await waits.until(Infinity, () => this.hasLease);
      if (!this.hasLease) continue;
      for (const [node, untilMs] of formerHolders) {
        if (untilMs > clock.nowMs()) continue;
        formerHolders.delete(node);
        if (!this.isUp(node)) this.forget(node);
      }
      waits.notify();
    }
  }

  private forget(holder: PeerId): void {
    for (const listener of this.goneListeners) listener(holder);
  }

  /** For what comes with a lease. @throws EIO once it is plain that there is no majority to give one. */
  private async waitFor(isMet: () => boolean): Promise<void> {
    const { clock, config, membership } = this.context;
    const { waits, timing } = this.voter;
    const endMs = clock.nowMs() + patienceMsOf(config);
    while (!isMet()) {
      if (clock.nowMs() >= endMs) throw new FsError('EIO', 'no majority of the nodes answers in time');
      if (waits.isClosed) throw new FsError('EIO', 'this process has left the federation');
      await waits.until(timing.pauseMs, isMet);
      if (!isMet() && membership.isCutOff) await membership.recover(membership.view.epoch);
    }
  }
}
