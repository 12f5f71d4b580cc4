import assert from 'node:assert';
import { FsError } from '../../base/errors';
import { SingleFlight } from '../../base/tasks';
import { renewLease } from '../../net/rpc/messages/leases';
import type { NodeId } from '../../net/rpc/rpc';
import { isUpIn } from '../epochs';
import type { Leases } from '../leases';
import type { View } from '../membership';
import { patienceMsOf } from '../timing';
import { BaseLeases, type LeaseContext } from './base-leases';

interface IssuerLease {
  untilMs: number;
  voidings: number;
}

/** A client's leases, one with each node whose tokens it uses. It renews them on use, so an idle client sends nothing. */
export class ClientLeases extends BaseLeases implements Leases {
  private readonly leases = new Map<NodeId, IssuerLease>();
  private readonly renewals = new SingleFlight<NodeId, void>();

  constructor(context: LeaseContext) {
    super(context);
    // In its next session the issuer takes this process for another client.
    context.rpc.onPeerGone((issuer) => {
      this.leases.delete(issuer);
      this.voidTokensOf(issuer);
    });
  }

  override renew(issuer: NodeId): Promise<void> {
    return this.renewals.run(issuer, async () => {
      const { clock, config } = this.context;
      const endMs = clock.nowMs() + patienceMsOf(config);
      while (this.leaseEndMs(issuer) <= clock.nowMs()) {
        if (clock.nowMs() >= endMs) throw new FsError('EIO', 'a node takes longer to answer than its lease lasts');
        await this.ask(issuer);
      }
    });
  }

  mayGrant(): boolean {
    return false;
  }

  recall(): Promise<void> {
    assert.fail('a client gives no tokens');
  }

  protected override leaseEndMs(issuer: NodeId): number {
    return this.leases.get(issuer)?.untilMs ?? -Infinity;
  }

  protected override entered(_before: View, broken: readonly NodeId[]): void {
    for (const issuer of broken) {
      const lease = this.leases.get(issuer);
      if (lease) this.leases.set(issuer, { ...lease, untilMs: -Infinity });
    }
  }

  private async ask(issuer: NodeId): Promise<void> {
    const { clock, membership, rpc } = this.context;
    const { view } = membership;
    if (!isUpIn(view, issuer)) throw new FsError('ESTALE', `node ${view.nameOf(issuer)} is not up`);
    const lease = this.leases.get(issuer) ?? { untilMs: -Infinity, voidings: 0 };
    this.leases.set(issuer, lease);
    const askedMs = clock.nowMs();
    const { leaseMs, voidings } = await rpc.call(issuer, renewLease, { epoch: view.epoch });
    if (voidings !== lease.voidings) this.voidTokensOf(issuer);
    lease.voidings = voidings;
    lease.untilMs = askedMs + leaseMs;
  }
}
