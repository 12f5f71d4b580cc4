import { leadsToBranches } from '../../config/policies';
import { asNoAnswer, FsError } from '../../base/errors';
import type { Path } from '../../base/path';
import type { Home } from '../../server/home/home';
import { toCopyHolder, toSteward } from '../../net/rpc/messages/branch';
import type { NodeId } from '../../net/rpc/rpc';
import type { Store } from '../../store/store';
import { BranchingTree, type Joining } from './branching-tree';
import type { Federation } from './healing/federation';
import { Holder } from './side/holder';
import type { Basics } from './parts';
import { Side } from './side/side';
import { Steward } from './side/steward';
import { Switch } from './switch';

/** The part of a process that lets it work through a partition. It exists before the process is in any view. */
export class Branches {
  readonly side: Side;
  /** This node has outwaited `startTimeout`, and has yet to get into a view. */
  isAlone = false;
  private readonly switcher: Switch;
  private readonly holder: Holder | undefined;
  private readonly steward: Steward | undefined;

  /** @param store A node's own, beneath the keeping of replicas. */
  constructor(
    private readonly basics: Basics,
    localNode: string,
    store: Store | undefined,
  ) {
    const side = (this.side = new Side(basics, localNode));
    const steward = (this.steward = store && new Steward(basics, side, store));
    this.holder = store && new Holder(basics, store);
    this.switcher = new Switch(basics, side, steward);
    if (!steward) return;
    basics.rpc.handle(toCopyHolder.standing, async () => ({
      hasChanges: await steward.hasChanges(),
      isApart: side.isApart,
      isAlone: this.isAlone,
      isRoot: process.geteuid?.() === 0,
    }));
  }

  /** Call in the turn in which this process gets its first view. */
  join(federation: Federation, home: Home | undefined): void {
    const { side, steward, holder } = this;
    side.membership = federation.membership;
    this.isAlone = false;
    if (holder) holder.home = home;
    if (steward) steward.federation = federation;
    else if (federation.membership.view.up.some((node) => node === side.local)) this.switcher.heed(side.local);
    const onView = () => {
      side.reset();
      steward?.look();
    };
    federation.membership.onView(onView);
    onView();
  }

  fileSystem(joining: Joining): BranchingTree {
    return new BranchingTree(this.switcher, joining);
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
    return this.switcher.settled();
  }

  /** For a node that is being drained. @throws EBUSY if it has changes that the federation has not taken. */
  async checkHandedOver(name: string): Promise<void> {
    const node = this.side.nodes.find((each) => each.name === name);
    if (node && !(await this.basics.rpc.call(node.id, toSteward.handOver, {})).isDone)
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
      if (handsOver) await basics.rpc.call(node, toSteward.handOver, {});
      return (await basics.rpc.call(node, toSteward.countChanges, { top })).count;
    };
    const counts = await Promise.all(
      side.nodes.map(async ({ id, name }) => [name, (await countAt(id).catch(asNoAnswer)) ?? null] as const),
    );
    return new Map(counts.filter(([, count]) => count !== 0));
  }

  /** @throws the first failure to close a file, at the end. */
  async close(): Promise<void> {
    const closed = await Promise.allSettled([...this.switcher.openFiles.all].map((file) => file.close()));
    await this.steward?.close();
    for (const outcome of closed) if (outcome.status === 'rejected') throw outcome.reason;
  }
}
