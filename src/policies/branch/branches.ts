import { leadsToBranches } from '../../config/policies';
import { asNoAnswer, FsError } from '../../base/errors';
import type { Path } from '../../base/path';
import type { Home } from '../../server/home/home';
import { toCopyHolder, toPartitionLeader } from '../../net/rpc/messages/branch';
import type { NodeId } from '../../net/rpc/rpc';
import type { Store } from '../../store/store';
import { BranchingTree, type PendingFileSystem } from './branching-tree';
import type { ReplayTarget } from './healing/live-inspector';
import { CopyServer } from './side/copy-server';
import type { Basics } from './parts';
import { PartitionSide } from './side/side';
import { PartitionLeader } from './side/partition-leader';
import { BranchRouter } from './branch-router';

/** The part of a process that lets it work through a partition. It exists before the process is in any view. */
export class Branches {
  readonly side: PartitionSide;
  /** This node has outwaited `startTimeout`, and has yet to get into a view. */
  isAlone = false;
  private readonly router: BranchRouter;
  private readonly holder: CopyServer | undefined;
  private readonly leader: PartitionLeader | undefined;

  /** @param store A node's own, beneath the keeping of replicas. */
  constructor(
    private readonly basics: Basics,
    localNode: string,
    store: Store | undefined,
  ) {
    const side = (this.side = new PartitionSide(basics, localNode));
    const leader = (this.leader = store && new PartitionLeader(basics, side, store));
    this.holder = store && new CopyServer(basics, store);
    this.router = new BranchRouter(basics, side, leader);
    if (!leader) return;
    basics.rpc.handle(toCopyHolder.standing, async () => ({
      hasChanges: await leader.hasChanges(),
      isApart: side.isApart,
      isAlone: this.isAlone,
      isRoot: process.geteuid?.() === 0,
    }));
  }

  /** Call in the turn in which this process gets its first view. */
  join(federation: ReplayTarget, home: Home | undefined): void {
    const { side, leader, holder } = this;
    side.membership = federation.membership;
    this.isAlone = false;
    if (holder) holder.home = home;
    if (leader) leader.federation = federation;
    else if (federation.membership.view.up.some((node) => node === side.local)) this.router.heed(side.local);
    const onView = () => {
      side.reset();
      leader?.look();
    };
    federation.membership.onView(onView);
    onView();
  }

  fileSystem(joining: PendingFileSystem): BranchingTree {
    return new BranchingTree(this.router, joining);
  }

  /** For a client that has no view: whether its local node serves without one. */
  async isLocalNodeAlone(): Promise<boolean> {
    const { local } = this.side;
    if (local === undefined) return false;
    return (await this.basics.rpc.call(local, toCopyHolder.standing, {}).catch(() => undefined))?.isAlone ?? false;
  }

  /** Whether the local node runs as root. `undefined` if the federation can be asked. */
  actsAsRoot(): Promise<boolean> | undefined {
    const { isApart, local } = this.side;
    if (!isApart || local === undefined) return undefined;
    return this.basics.rpc.call(local, toCopyHolder.standing, {}).then(({ isRoot }) => isRoot);
  }

  /** Resolves once the federation has the changes of this process's side, or the process turns out to be apart. */
  settled(): Promise<void> {
    return this.router.settled();
  }

  /** For a node that is being drained. @throws EBUSY if it has changes that the federation has not taken. */
  async checkHandedOver(name: string): Promise<void> {
    const node = this.side.nodes.find((each) => each.name === name);
    if (node && !(await this.basics.rpc.call(node.id, toPartitionLeader.handOver, {})).isDone)
      throw new FsError('EBUSY', `node ${name} still has changes from a partition, and its log says why`);
  }

  /**
   * By node, the changes at or beneath `top` that the federation lacks; `null` for a node that cannot tell.
   * @param handsOver Whether to wait for those that are being handed over.
   */
  async waitingChanges(top: Path, handsOver: boolean): Promise<Map<string, number | null>> {
    const { side, basics } = this;
    if (!leadsToBranches(basics.config, top)) return new Map();
    const inReach = side.isApart ? await side.reachable() : (side.membership?.view.up ?? []);
    const countAt = async (node: NodeId) => {
      if (!inReach.includes(node)) return undefined;
      if (handsOver) await basics.rpc.call(node, toPartitionLeader.handOver, {});
      return (await basics.rpc.call(node, toPartitionLeader.countChanges, { top })).count;
    };
    const counts = await Promise.all(
      side.nodes.map(async ({ id, name }) => [name, (await countAt(id).catch(asNoAnswer)) ?? null] as const),
    );
    return new Map(counts.filter(([, count]) => count !== 0));
  }

  /** @throws the first failure to close a file, at the end. */
  async close(): Promise<void> {
    const closed = await Promise.allSettled([...this.router.openFiles.all].map((file) => file.close()));
    await this.leader?.close();
    for (const outcome of closed) if (outcome.status === 'rejected') throw outcome.reason;
  }
}
