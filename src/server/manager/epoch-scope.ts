import { FsError, hasCode, ignoring } from '../../base/errors';
import type { Path } from '../../base/path';
import type { Context } from '../../cluster/context';
import { checkEpoch } from '../../cluster/epochs';
import type { View } from '../../cluster/membership';
import { Notices } from '../../cluster/notices';
import type { Message } from '../../net/rpc/message';
import { partTokens } from '../../net/rpc/messages/parts';
import type { NodeId, PeerId } from '../../net/rpc/rpc';
import { Unreachable } from '../../net/rpc/unreachable';
import { SharedStoreDetector } from './merge/shared-stores';

const RETRY_MS = 100;

/** A manager's link to the cluster for one epoch: the view, and calls to other nodes. The next view gets a new one. */
export class EpochScope {
  readonly epoch: number;
  /** Tokens of earlier epochs may be in use until this time, so nothing may change before it. */
  readonly graceEndMs: number;
  /** To the managers of subdirectories. */
  readonly partRecalls: Notices<{ directory: Path; home: NodeId }>;
  /** To homes. */
  readonly partReleases: Notices<{ directory: Path; attachment: number }>;
  readonly sharedStores: SharedStoreDetector;
  private isClosed = false;
  private readonly sleepers = new Set<() => void>();
  private lastId: number;

  constructor(
    readonly context: Context,
    readonly view: View,
  ) {
    this.epoch = view.epoch;
    this.graceEndMs = context.leases.graceEndMs;
    this.partRecalls = new Notices(context, view.epoch, partTokens.recall);
    this.partReleases = new Notices(context, view.epoch, partTokens.release);
    this.sharedStores = new SharedStoreDetector(context, view, this.ask.bind(this));
    this.lastId = Math.floor(context.random.fraction() * 2 ** 52);
  }

  nowMs(): number {
    return this.context.clock.nowMs();
  }

  /** For tokens and attachments. Ids grow from a random start, so they differ from those of other epochs. */
  nextId(): number {
    return ++this.lastId;
  }

  get isOver(): boolean {
    return this.isClosed || this.context.membership.view.epoch !== this.epoch;
  }

  /** Whether this node may answer as a manager. Without a lease, the others may have gone on to a view without it. */
  get hasLease(): boolean {
    return this.nowMs() < this.context.leases.untilMs(this.context.rpc.self);
  }

  /** @throws ESTALE if the epoch ends first, or no majority is left. */
  async renewLease(): Promise<void> {
    await this.context.leases.renewOwn();
    checkEpoch(this.context.membership, this.epoch);
  }

  /** Call when a new view has come, or the process stops. */
  close(): void {
    this.isClosed = true;
    this.partRecalls.close();
    this.partReleases.close();
    for (const wake of this.sleepers) wake();
  }

  /** @throws ESTALE if the epoch ends first. */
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

  /** Waits for the next view, or for a moment if none is coming. */
  async pauseBeforeRetry(): Promise<void> {
    const pause = () => this.sleepUntil(this.nowMs() + RETRY_MS);
    await this.context.membership.recover(this.epoch).catch(pause).catch(ignoring('ESTALE'));
  }

  /** Sends a request that is safe to repeat. @throws ESTALE, which invites a retry, if the peer is out of reach. */
  ask<Request, Reply>(peer: PeerId, message: Message<Request, Reply>, request: Request, onProgress?: () => void) {
    return this.send('ESTALE', peer, message, request, onProgress);
  }

  /** Sends a change. @throws EINPROGRESS if the peer is out of reach and may have made it, and ESTALE if it was not sent. */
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
    // Work of an epoch that is over may still be queued, and each piece in turn would wait out a node that was voted out.
    if (this.isOver && membership.view.lost.includes(peer))
      throw new FsError(failure, `node ${this.view.nameOf(peer)} has been voted out`);
    try {
      return await rpc.call(peer, message, request, onProgress);
    } catch (error) {
      if (error instanceof Unreachable) membership.recover(this.epoch, peer).catch(() => undefined);
      else if (!hasCode(error, 'EINPROGRESS')) throw error;
      throw new FsError((error as Partial<Unreachable>).isUnsent ? 'ESTALE' : failure, (error as FsError).detail);
    }
  }
}
