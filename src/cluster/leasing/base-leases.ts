// This folder implements `Leases`. A node's lease (`view-lease.ts`) lasts from a moment at which a majority of the
// voters had accepted no later roster (`vouchers.ts`). So once a view is decided, no lease of an earlier one can begin,
// and whoever learns of it need only wait for one lease: the grace. A client's lease is a part of its issuer's.
import { FsError } from '../../base/errors';
import type { NodeId, PeerId } from '../../net/rpc/rpc';
import type { Context } from '../context';
import { isIntact } from '../epochs';
import type { View } from '../membership';
import { DRIFT_ALLOWANCE, leaseMsOf } from '../timing';

export type LeaseContext = Pick<Context, 'clock' | 'config' | 'membership' | 'rpc'>;

/** What nodes and clients have in common: a new view begins a grace, and voids the tokens of those that missed it. */
export abstract class BaseLeases {
  readonly leaseMs: number;
  graceEndMs = -Infinity;
  private readonly voidListeners: ((issuer: NodeId) => void)[] = [];
  protected readonly goneListeners: ((holder: PeerId) => void)[] = [];

  constructor(protected readonly context: LeaseContext) {
    const { clock, config, membership } = context;
    this.leaseMs = leaseMsOf(config);
    const beginGrace = () => (this.graceEndMs = clock.nowMs() + this.leaseMs * DRIFT_ALLOWANCE);
    let { view } = membership;
    if (!view.isFirst) beginGrace();
    membership.onView((next) => {
      const before = view;
      view = next;
      beginGrace();
      const nodes = [...new Set([...before.up, ...next.up])];
      const broken = nodes.filter((node) => !isIntact(next, node, before.epoch));
      this.entered(before, broken);
      for (const issuer of broken.includes(context.rpc.self) ? nodes : broken) this.voidTokensOf(issuer);
    });
  }

  untilMs(issuer: NodeId): number {
    const { clock, config } = this.context;
    const endMs = this.leaseEndMs(issuer);
    return config.revalidateMs >= this.leaseMs ? endMs : Math.min(endMs, clock.nowMs() + config.revalidateMs);
  }

  abstract renew(issuer: NodeId): Promise<void>;

  renewOwn(): Promise<void> {
    return this.renew(this.context.rpc.self).catch(asStale);
  }

  onVoid(listener: (issuer: NodeId) => void): void {
    this.voidListeners.push(listener);
  }

  onHolderGone(listener: (holder: PeerId) => void): void {
    this.goneListeners.push(listener);
  }

  protected abstract leaseEndMs(issuer: NodeId): number;

  /** @param broken The nodes that have gone, come, restarted or missed a view since `before`. */
  protected abstract entered(before: View, broken: readonly NodeId[]): void;

  protected voidTokensOf(issuer: NodeId): void {
    for (const listener of this.voidListeners) listener(issuer);
  }
}

/** For an issuer that lacks a majority. Whoever asked may have one, and should then go on in the next view. */
export function asStale(error: unknown): never {
  throw error instanceof FsError && error.code === 'EIO' ? new FsError('ESTALE', error.detail) : error;
}
