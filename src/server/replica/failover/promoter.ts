import { newsDelayMsOf } from '../../../cluster/base-membership';
import type { Context } from '../../../cluster/context';
import { DRIFT_ALLOWANCE, leaseMsOf } from '../../../cluster/timing';
import type { Disk } from '../disk';
import type { ReplicaPeers } from '../peers';
import type { FileMirror } from '../primary/file-mirror';
import type { ReplicationQueue } from '../primary/replication-queue';
import type { Copy } from '../records';

/** Makes a copy the primary, with a grace period for what the old primary has handed out. */
export class Promoter {
  /** @param onDemoted Closes the handles that this node has given out for a file. */
  constructor(
    private readonly context: Context,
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
    const { context, disk, replication } = this;
    const nowMs = context.clock.nowMs();
    // Any that are left are from before a hand-over.
    this.onDemoted(copy.ino);
    copy.role = 'primary';
    copy.grace = {
      tokensUntilMs: nowMs + graceMs,
      locksUntilMs: nowMs + lockGraceMs,
      locksFromTerm: copy.term - (this.hasComeStraightBack(copy) ? 2 : 1),
      usedBy: undefined,
    };
    for (const { folder } of copy.names) disk.reveal(folder);
    if (copy.isDirty) this.mirror.markDirty(copy);
    replication.reconsider(copy);
  }

  /** The lease wait: the old primary serves only while this node's last word to it holds. */
  graceMs(): number {
    return leaseMsOf(this.context.config) * DRIFT_ALLOWANCE;
  }

  /** One that is handed locks gives no new ones for two leases, and gives none a lease after this node's last word. */
  private hasComeStraightBack({ handedOver, term }: Copy): boolean {
    const { context, peers } = this;
    if (handedOver?.term !== term - 1) return false;
    return peers.lastAnsweredMs(handedOver.to) < handedOver.atMs + leaseMsOf(context.config);
  }
}
