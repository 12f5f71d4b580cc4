import { sleep } from '../../base/clock';
import { hasCode } from '../../base/errors';
import type { Context } from '../../cluster/context';
import { toPartitionLeader } from '../../net/rpc/messages/branch';
import type { NodeId } from '../../net/rpc/rpc';
import { Unreachable } from '../../net/rpc/unreachable';
import { DirectoryIdentities } from './directory-identities';
import type { PartitionLeader } from './side/partition-leader';
import type { PartitionSide } from './side/side';

const MAX_TURNS = 4;

/** Sends this process's calls on paths that branch to the federation, or to its side's leader. */
export class BranchRouter {
  readonly identities = new DirectoryIdentities();
  /** A leader that may still hold changes which this process has seen. The federation is not used until it has them. */
  lastLeader: NodeId | undefined;
  private settling: Promise<void> | undefined;

  /** @param own This node's own leader role. Absent for a client. */
  constructor(
    private readonly context: Pick<Context, 'config' | 'clock' | 'rpc'>,
    readonly side: PartitionSide,
    private readonly own: PartitionLeader | undefined,
  ) {}

  /** @param isRepeatable Whether it may be sent to another leader, though the first may have carried it out. */
  async route<T>(
    inFederation: () => Promise<T>,
    onSide: (leader: NodeId) => Promise<T>,
    isRepeatable = false,
  ): Promise<T> {
    for (let turn = 1; ; turn++) {
      const leader = this.isSettled ? undefined : await this.destination();
      try {
        return await (leader === undefined ? inFederation() : onSide(leader));
      } catch (error) {
        if (turn === MAX_TURNS || !(await this.mayTryElsewhere(error, leader, isRepeatable))) throw error;
      }
    }
  }

  /** After the federation has failed a call: checks whether that was because a partition has begun. */
  async turnsOutApart(): Promise<boolean> {
    const { membership } = this.side;
    if (membership && !membership.isCutOff) await membership.recover(membership.view.epoch).catch(() => undefined);
    return this.side.isApart;
  }

  /** Resolves once the federation has this side's changes, or this process turns out to be apart. */
  settled(): Promise<void> {
    return (this.settling ??= this.settle().finally(() => (this.settling = undefined)));
  }

  private get isSettled(): boolean {
    return !this.side.isApart && this.lastLeader === undefined && !this.own?.mustHandOver;
  }

  private async destination(): Promise<NodeId | undefined> {
    while (!this.isSettled) {
      const leader = await this.side.leader();
      if (leader !== undefined) return (this.lastLeader = leader);
      await this.settled();
    }
    return undefined;
  }

  private async settle(): Promise<void> {
    const { side } = this;
    const { clock, config, rpc } = this.context;
    await this.own?.handOver();
    const endMs = clock.nowMs() + config.failureTimeoutMs;
    // The nodes of a side come back one by one. One that stays away is a side of its own.
    while (this.lastLeader !== undefined && !side.isApart) {
      const reply = await rpc.call(this.lastLeader, toPartitionLeader.handOver, {}).catch(() => undefined);
      if (reply?.isApart && clock.nowMs() < endMs) await sleep(clock, side.pauseMs / 10);
      else this.lastLeader = undefined;
    }
    if (!side.isApart) side.reset();
  }

  private async mayTryElsewhere(error: unknown, leader: NodeId | undefined, isRepeatable: boolean): Promise<boolean> {
    if (leader === undefined) return hasCode(error, 'EIO') && this.turnsOutApart();
    if (error instanceof Unreachable) {
      this.side.forget(leader);
      return isRepeatable;
    }
    if (!hasCode(error, 'ESTALE')) return false;
    await this.side.ask(leader);
    return true;
  }
}
