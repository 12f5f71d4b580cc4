import { LRUCache } from 'lru-cache';
import { FsError, hasCode, ignoring } from '../../base/errors';
import type { Context } from '../../cluster/context';
import { leaseMsOf } from '../../cluster/timing';
import type { View } from '../../cluster/membership';
import { reservedPath } from '../replica/catalog';
import type { Message } from '../../net/rpc/message';
import { toHomeNames } from '../../net/rpc/messages/home-names';
import type { NodeId, PeerId } from '../../net/rpc/rpc';
import { Unreachable } from '../../net/rpc/unreachable';
import { attachmentsOf, rechecksOf } from './batchers';

const MAX_SETS_TOLD_APART = 1000;

function sameDirectory(...nodes: string[]): FsError {
  return new FsError('EIO', `nodes ${nodes.join(' and ')} have one and the same directory; give each its own`);
}

/** A manager's time in office: one epoch. Everything it knows ends with it, and all it sends carries that epoch. */
export class EpochScope {
  readonly epoch: number;
  readonly leaseMs: number;
  /** For the checks of many directories that fall due together. */
  readonly attachments: ReturnType<typeof attachmentsOf>;
  readonly rechecks: ReturnType<typeof rechecksOf>;
  private isClosed = false;
  private readonly sleepers = new Set<() => void>();
  private lastId: number;
  private readonly storeOwners = new Map<string, NodeId>();
  private readonly apart = new LRUCache<string, true>({ maxSize: MAX_SETS_TOLD_APART, sizeCalculation: () => 1 });

  constructor(
    readonly context: Context,
    readonly view: View,
  ) {
    this.epoch = view.epoch;
    this.leaseMs = leaseMsOf(context.config);
    [this.attachments, this.rechecks] = [attachmentsOf(this), rechecksOf(this)];
    this.lastId = Math.floor(context.random.fraction() * 2 ** 52);
  }

  nowMs(): number {
    return this.context.clock.nowMs();
  }

  /** Grows, and differs from those of other terms. */
  nextId(): number {
    return ++this.lastId;
  }

  /** @throws EIO if another node has this store too. Each file would pass for its own copy, and be removed as one. */
  checkStoreIsOwn(home: NodeId, storeId: string): void {
    const owner = this.storeOwners.get(storeId) ?? home;
    this.storeOwners.set(storeId, owner);
    if (owner === home) return;
    throw sameDirectory(...[owner, home].map((node) => this.view.nameOf(node)).sort());
  }

  /**
   * Where hosts share a file system that names itself differently on each, only a file made on one and met on the other
   * shows that two nodes have the same directory. @throws EIO if two of `homes` have.
   */
  async checkStoresAreApart(homes: readonly NodeId[], progress: () => void): Promise<void> {
    const [first, ...rest] = homes;
    const key = homes.join();
    if (first === undefined || this.apart.has(key)) return;
    const request = { path: reservedPath(this.context), homes: rest };
    const { sharer } = await this.ask(first, toHomeNames.detectSharedStore, request, progress);
    if (sharer === undefined) return void this.apart.set(key, true);
    const earlier = homes.slice(0, homes.indexOf(sharer)).map((node) => this.view.nameOf(node));
    throw sameDirectory(earlier.join(' or '), this.view.nameOf(sharer));
  }

  get isOver(): boolean {
    return this.isClosed || this.context.membership.view.epoch !== this.epoch;
  }

  /** For the next term, or for the process to stop. */
  close(): void {
    this.isClosed = true;
    for (const wake of this.sleepers) wake();
  }

  /** @throws ESTALE if the term ends first. */
  async sleepUntil(timeMs: number): Promise<void> {
    while (this.nowMs() < timeMs) {
      if (this.isClosed) throw new FsError('ESTALE', 'the list of nodes has changed');
      await new Promise<void>((resolve) => {
        const wake = () => {
          timer.cancel();
          this.sleepers.delete(wake);
          resolve();
        };
        const timer = this.context.clock.after(Math.ceil(timeMs - this.nowMs()), wake);
        this.sleepers.add(wake);
      });
    }
  }

  /** @throws EIO if `node` is lost. */
  checkIsUp(node: PeerId): void {
    if (this.view.lost.includes(node)) throw new FsError('EIO', `node ${this.view.nameOf(node)} is lost`);
  }

  /** Pauses after a failure, but no longer than until the next view. */
  async awaitNews(): Promise<void> {
    const pause = () => this.sleepUntil(this.nowMs() + this.leaseMs / 10);
    await this.context.membership.recover(this.epoch).catch(pause).catch(ignoring('ESTALE'));
  }

  /** For a request that changes nothing that users see. @throws ESTALE if the peer is out of reach. */
  ask<Request, Reply>(peer: PeerId, message: Message<Request, Reply>, request: Request, onProgress?: () => void) {
    return this.send('ESTALE', peer, message, request, onProgress);
  }

  /** For a change. @throws EINPROGRESS if the peer is out of reach, since it may have been made. */
  command<Request, Reply>(peer: PeerId, message: Message<Request, Reply>, request: Request, onProgress?: () => void) {
    return this.send('EINPROGRESS', peer, message, request, onProgress);
  }

  private async send<Request, Reply>(
    failure: 'ESTALE' | 'EINPROGRESS',
    peer: PeerId,
    message: Message<Request, Reply>,
    request: Request,
    onProgress?: () => void,
  ): Promise<Reply> {
    const { rpc, membership } = this.context;
    this.checkIsUp(peer);
    try {
      return await rpc.call(peer, message, request, onProgress);
    } catch (error) {
      if (error instanceof Unreachable) membership.recover(this.epoch, peer).catch(() => undefined);
      else if (!hasCode(error, 'EINPROGRESS')) throw error;
      throw new FsError(failure, (error as FsError).detail);
    }
  }
}
