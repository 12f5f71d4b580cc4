import { FsError } from '../../../base/errors';
import { lruCache } from '../../../base/lru';
import type { Context } from '../../../cluster/context';
import type { View } from '../../../cluster/membership';
import { toHomeNames } from '../../../net/rpc/messages/home-names';
import type { NodeId, Rpc } from '../../../net/rpc/rpc';
import { reservedPath } from '../../replica/hidden-names';

const MAX_CHECKED_SETS = 1000;

/** Detects two nodes that have the same directory as their store. Each file would pass for its own copy, and be removed. */
export class SharedStoreDetector {
  private readonly nodesByStoreId = new Map<string, NodeId>();
  private readonly checkedSets = lruCache<string, true>(MAX_CHECKED_SETS);

  constructor(
    private readonly context: Context,
    private readonly view: View,
    private readonly ask: Rpc['call'],
  ) {}

  /** @throws EIO if another node has reported the same `storeId`. */
  checkId(home: NodeId, storeId: string): void {
    const owner = this.nodesByStoreId.get(storeId) ?? home;
    this.nodesByStoreId.set(storeId, owner);
    if (owner !== home) throw sameDirectory(...[owner, home].map((node) => this.view.nameOf(node)).sort());
  }

  /**
   * A network file system may have another id on each host. So each of `homes` makes the same hidden file in turn.
   * @throws EIO if one finds it there already.
   */
  async probe(homes: readonly NodeId[], progress: () => void): Promise<void> {
    const [first, ...rest] = homes;
    const key = homes.join();
    if (first === undefined || this.checkedSets.has(key)) return;
    const request = { path: reservedPath(this.context), homes: rest };
    const { sharer } = await this.ask(first, toHomeNames.detectSharedStore, request, progress);
    if (sharer === undefined) return void this.checkedSets.set(key, true);
    const earlier = homes.slice(0, homes.indexOf(sharer)).map((node) => this.view.nameOf(node));
    throw sameDirectory(earlier.join(' or '), this.view.nameOf(sharer));
  }
}

function sameDirectory(...nodes: string[]): FsError {
  return new FsError('EIO', `nodes ${nodes.join(' and ')} have one and the same directory; give each its own`);
}
