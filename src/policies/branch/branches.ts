// This folder implements `partition: branch`. While a process cannot reach a majority (it is "apart"), its calls on
// such paths go to one node of its side of the partition, the leader, which keeps them in an overlay (`side/`). When
// the partition heals, the leader replays them into the federation (`healing/`). This file wires the parts together.
import { asNoAnswer, FsError } from '../../base/errors';
import type { Path } from '../../base/path';
import { allFinished } from '../../base/tasks';
import type { Context } from '../../cluster/context';
import { leadsToBranches } from '../../config/policies';
import { toCopyHolder, toPartitionLeader } from '../../net/rpc/messages/branch';
import type { NodeId } from '../../net/rpc/rpc';
import type { Home } from '../../server/home/home';
import type { Store } from '../../store/store';
import { BranchRouter } from './branch-router';
import { BranchingFiles } from './branching-file';
import { BranchingTree, type PendingFileSystem } from './branching-tree';
import type { ReplayTarget } from './healing/live-inspector';
import { serveCopies } from './side/copy-server';
import { PartitionLeader } from './side/partition-leader';
import { PartitionSide } from './side/side';

/** The part of a process that lets it work through a partition. It exists before the process is in any view. */
export class Branches {
  readonly side: PartitionSide;
  /** This node has waited longer than `startTimeout` for a majority, and has not been in a view yet. */
  isAlone = false;
  private readonly router: BranchRouter;
  private readonly openFiles: BranchingFiles;
  private home: Home | undefined;
  private readonly leader: PartitionLeader | undefined;

  /** @param store The node's plain store, without replication. Absent for a client. */
  constructor(
    private readonly context: Pick<Context, 'config' | 'clock' | 'random' | 'log' | 'rpc'>,
    localNode: string,
    store: Store | undefined,
  ) {
    const side = (this.side = new PartitionSide(context, localNode));
    const leader = (this.leader = store && new PartitionLeader(context, side, store));
    if (store) serveCopies(context.rpc, store, () => this.home);
    this.router = new BranchRouter(context, side, leader);
    this.openFiles = new BranchingFiles(context.clock, side);
    if (!leader) return;
    context.rpc.handle(toCopyHolder.standing, async () => ({
      hasChanges: await leader.hasChanges(),
      isApart: side.isApart,
      isAlone: this.isAlone,
      isRoot: process.geteuid?.() === 0,
    }));
  }

  /** Call in the turn in which this process gets its first view. */
  join(federation: ReplayTarget, home: Home | undefined): void {
    const { side, leader } = this;
    side.membership = federation.membership;
    this.isAlone = false;
    this.home = home;
    if (leader) leader.federation = federation;
    // A client must see all that its local node does, so its calls wait until that has handed over its changes.
    else if (federation.membership.view.up.some((node) => node === side.local)) this.router.lastLeader = side.local;
    const onView = () => {
      side.reset();
      leader?.look();
    };
    federation.membership.onView(onView);
    onView();
  }

  fileSystem(pending: PendingFileSystem): BranchingTree {
    return new BranchingTree(this.context.config, this.context.rpc, this.router, this.openFiles, pending);
  }

  /** For a client that has no view: whether its local node serves without one. */
  async isLocalNodeAlone(): Promise<boolean> {
    const { local } = this.side;
    if (local === undefined) return false;
    return (await this.context.rpc.call(local, toCopyHolder.standing, {}).catch(() => undefined))?.isAlone ?? false;
  }

  /** Whether the local node runs as root. `undefined` if the federation can be asked. */
  actsAsRoot(): Promise<boolean> | undefined {
    const { isApart, local } = this.side;
    if (!isApart || local === undefined) return undefined;
    return this.context.rpc.call(local, toCopyHolder.standing, {}).then(({ isRoot }) => isRoot);
  }

  /** Resolves once the federation has the changes of this process's side, or the process turns out to be apart. */
  settled(): Promise<void> {
    return this.router.settled();
  }

  /** For a node that is being drained. @throws EBUSY if it has changes that the federation has not taken. */
  async checkHandedOver(name: string): Promise<void> {
    const node = this.side.nodes.find((each) => each.name === name);
    if (node && !(await this.context.rpc.call(node.id, toPartitionLeader.handOver, {})).isDone)
      throw new FsError('EBUSY', `node ${name} still has changes from a partition, and its log says why`);
  }

  /**
   * By node, the changes at or beneath `top` that the federation lacks; `null` for a node that cannot tell.
   * @param handsOver Whether to wait for those that are being handed over.
   */
  async waitingChanges(top: Path, handsOver: boolean): Promise<Map<string, number | null>> {
    const { side, context } = this;
    if (!leadsToBranches(context.config, top)) return new Map();
    const inReach = side.isApart ? await side.reachable() : (side.membership?.view.up ?? []);
    const countAt = async (node: NodeId) => {
      if (!inReach.includes(node)) return undefined;
      if (handsOver) await context.rpc.call(node, toPartitionLeader.handOver, {});
      return (await context.rpc.call(node, toPartitionLeader.countChanges, { top })).count;
    };
    const counts = await Promise.all(
      side.nodes.map(async ({ id, name }) => [name, (await countAt(id).catch(asNoAnswer)) ?? null] as const),
    );
    return new Map(counts.filter(([, count]) => count !== 0));
  }

  /** @throws the first failure to close a file, at the end. */
  async close(): Promise<void> {
    await allFinished([...this.openFiles.all].map((file) => file.close())).finally(() => this.leader?.close());
  }
}
