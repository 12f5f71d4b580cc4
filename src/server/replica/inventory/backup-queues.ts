import { succeedsWithin } from '../../../base/clock';
import type { Context } from '../../../cluster/context';
import { backupNodesOf } from '../../../cluster/epochs';
import type { View } from '../../../cluster/membership';
import { LAG_RECORDERS, toBackupNode } from '../../../net/rpc/messages/inventory';
import type { NodeId } from '../../../net/rpc/rpc';

/** The share of a lease for which one backup node is waited for once the other has answered. */
const LAG_AFTER = 1 / 4;
/** A backup node that is this many updates behind is waited for. */
const MAX_QUEUED = 1024;

/** @param isFromScratch The backup node may lack earlier updates, and must get everything. */
type Update = (backupNode: NodeId, serial: number, isFromScratch: boolean) => Promise<void>;

interface Queue {
  readonly since: number | undefined;
  /** Settles with the latest update, and fails if any has. */
  last: Promise<void> | undefined;
  length: number;
}

/**
 * Gives each backup node this node's updates in order. One that is silent must not hold up every new name here, so it
 * may fall behind once the nodes beside it have recorded that. It asks them before it answers for this node.
 */
export class BackupQueues {
  private queues = new Map<NodeId, Queue>();
  private serial = 0;
  /** The last in which all backup nodes have had an update, and so know whom to ask. */
  private completeEpoch = 0;

  /** @param onFailure Called when a backup node needs another update, whether or not `send` still waits for it. */
  constructor(
    private readonly context: Pick<Context, 'clock' | 'leases' | 'rpc'>,
    private readonly onFailure: () => void,
  ) {}

  /** Resolves once no backup node can answer for this node without the update. Call for one at a time. */
  async send(view: View, update: Update): Promise<void> {
    const { clock, leases, rpc } = this.context;
    const { epoch } = view;
    const serial = ++this.serial;
    const nodes = view.up.includes(rpc.self) ? backupNodesOf(view, rpc.self) : [];
    const queues = (this.queues = new Map(nodes.map((node) => [node, this.queueOf(view, node)])));
    const sends = [...queues].map(([node, queue]) => this.enqueue(node, queue, serial, update));
    const all = Promise.all(sends);
    if (sends.length < 2 || this.completeEpoch !== epoch) {
      await all;
      this.completeEpoch = epoch;
      return;
    }
    await Promise.race([all, ...sends]);
    const [laggard, { length = 0 } = {}] = [...queues].find(([, queue]) => queue.length > 0) ?? [];
    if (length === 0 || length >= MAX_QUEUED) {
      await all;
      return;
    }
    if (length === 1 && (await succeedsWithin(clock, leases.leaseMs * LAG_AFTER, all))) return;
    const recorders = backupNodesOf(view, rpc.self, LAG_RECORDERS).filter((node) => node !== laggard);
    const notes = recorders.map((node) => rpc.call(node, toBackupNode.noteLag, { epoch, serial }));
    await Promise.race([all, Promise.all(notes)]);
  }

  private queueOf(view: View, node: NodeId): Queue {
    const [queue, since] = [this.queues.get(node), view.memberOf(node)?.since];
    return queue && queue.since === since ? queue : { since, last: undefined, length: 0 };
  }

  private async enqueue(node: NodeId, queue: Queue, serial: number, update: Update): Promise<void> {
    const { last } = queue;
    const run = () => update(node, serial, last === undefined);
    try {
      await (queue.last = queue.length++ > 0 && last ? last.then(run) : run());
    } catch (error) {
      if (this.queues.get(node) === queue) this.queues.delete(node);
      this.onFailure();
      throw error;
    } finally {
      queue.length--;
    }
  }
}
