import { newsDelayMsOf } from '../../../cluster/base-membership';
import type { Context } from '../../../cluster/context';
import { DRIFT_ALLOWANCE } from '../../../cluster/timing';
import type { Disk } from '../disk';
import type { ReplicaPeers } from '../peers';
import type { FileMirror } from '../primary/file-mirror';
import type { ReplicationQueue } from '../primary/replication-queue';
import type { Copy } from '../records';

/** Makes a copy the primary, with a grace period for what the old primary has handed out. */
export class Promoter {
  /** @param onDemoted Closes the handles that this node has given out for a file. */
  constructor(
    private readonly context: Pick<Context, 'clock' | 'config' | 'leases'>,
    private readonly disk: Disk,
    private readonly peers: ReplicaPeers,
    private readonly replication: ReplicationQueue,
    private readonly mirror: FileMirror,
    readonly onDemoted: (ino: number) => void,
  ) {}

  /**
   * @param graceMs For how long the old primary's tokens may still be in use.
   * @param lockGraceMs For how long its locks may be reclaimed. They do not run out, so their holders must hear of it first.
   */
  promote(
    copy: Copy,
    graceMs = this.graceMs(),
    lockGraceMs = graceMs + newsDelayMsOf(this.context.config.failureTimeoutMs),
  ): void {
    const nowMs = this.context.clock.nowMs();
    // Handles that this node still has for the file are from before it handed it over.
    this.onDemoted(copy.ino);
    copy.role = 'primary';
    copy.grace = {
      tokensUntilMs: nowMs + graceMs,
      locksUntilMs: nowMs + lockGraceMs,
      locksFromTerm: copy.term - (this.hasComeStraightBack(copy) ? 2 : 1),
      isOver: false,
      usedBy: undefined,
    };
    for (const { folder } of copy.names) this.disk.reveal(folder);
    if (copy.isDirty) this.mirror.markDirty(copy);
    this.replication.reconsider(copy);
  }

  /** The old primary may serve until its lease has ended, and writers need as long to reclaim their tokens. */
  graceMs(): number {
    return this.context.leases.leaseMs * DRIFT_ALLOWANCE;
  }

  /** However short the lease, the holders of locks need time to hear of a hand-over and to reach this node. */
  handedLocksGraceMs(): number {
    return Math.max(2 * this.graceMs(), newsDelayMsOf(this.context.config.failureTimeoutMs));
  }

  /**
   * Whether this node handed the file over in the last term, and that primary cannot have given out a lock. It gives no
   * new ones for two leases after a hand-over, and none until this node has heard from it after those.
   */
  private hasComeStraightBack({ handedOver, term }: Copy): boolean {
    if (handedOver?.term !== term - 1) return false;
    return this.peers.lastAnsweredMs(handedOver.to) < handedOver.atMs + 2 * this.context.leases.leaseMs;
  }
}
