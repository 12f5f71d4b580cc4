import type { FileType } from '../../base/files/attributes';
import { isInHistory } from '../../base/files/history-paths';
import { keyOf } from '../../base/name-sets/inventory';
import { join, type Name, type Path } from '../../base/path';
import { backupNodesOf, isIntact } from '../../cluster/epochs';
import type { View } from '../../cluster/membership';
import { isImmutable, settingAt, toleratesLossAt } from '../../config/policies';
import { BACKUP_NODES_ASKED, toBackupNode } from '../../net/rpc/messages/inventory';
import type { NodeId } from '../../net/rpc/rpc';
import type { EpochScope } from './epoch-scope';
import type { VirtualDirectory } from './virtual-directory';

const MAX_DIRECTORIES = 1000;
/** About 100 MiB. */
const MAX_NAMES = 1_000_000;

/** The names that one lost node had in one directory. */
interface LostListing {
  readonly node: NodeId;
  /** The epoch of the first view without the node. */
  readonly since: number;
  readonly names: Map<Name, FileType>;
  /** The names whose replicas took over are in `takenOver` now. That can be told only before any name changes. */
  isReconciled: boolean;
  readonly takenOver: Name[];
  /** Whether the node's inventory has no other names, once that has been checked. */
  isComplete?: Promise<boolean> | undefined;
}

/**
 * The names that a manager knew a node to have when it was lost, so that they give EIO instead of looking absent. This
 * is all that a manager keeps from one view to the next.
 */
export class LostNodeNames {
  private readonly directories = new Map<Path, LostListing[]>();

  /** Call with each new view. @returns the directories to visit at once, to be reconciled before any change. */
  carryOver(old: EpochScope, cached: Iterable<VirtualDirectory>, view: View): Promise<Path | undefined>[] {
    const { rpc, config, membership } = old.context;
    const isUnbroken = isIntact(view, rpc.self, old.epoch);
    const holds = ({ node, since, isReconciled }: LostListing) =>
      isReconciled && view.lost.includes(node) && view.memberOf(node)?.since === since;
    for (const [path, listings] of this.directories) {
      const kept = isUnbroken && view.managerOf(path) === rpc.self ? listings.filter(holds) : [];
      if (kept.length > 0) this.directories.set(path, kept);
      else this.directories.delete(path);
    }
    const lost = isUnbroken ? view.lost.filter((node) => old.view.up.includes(node)) : [];
    const latest = lost.length === 0 ? [] : [...cached].sort((a, b) => b.lastUsedMs - a.lastUsedMs);
    let room = MAX_NAMES;
    const isWorthIt = ({ path, names }: VirtualDirectory) =>
      settingAt(config, path, 'replicas') === 1 && (room -= names.index.size) >= 0;
    const remember = (directory: VirtualDirectory) => {
      const { path, names } = directory;
      const nodes = membership.view === view ? lost.filter((node) => directory.knowsAllOf(node)) : [];
      for (const node of nodes) {
        const since = view.memberOf(node)?.since ?? 0;
        const listing = { node, since, names: names.allAt(node), isReconciled: false, takenOver: [] };
        this.directories.set(path, [...(this.directories.get(path) ?? []), listing]);
      }
      return nodes.length > 0 ? path : undefined;
    };
    // Under the lock, since a change that is under way may yet succeed.
    const worthy = latest.slice(0, MAX_DIRECTORIES).filter(isWorthIt);
    return worthy.map(async (directory) => directory.lock.writing(() => remember(directory)));
  }

  /** Adds the lost nodes' names to a directory whose other parts have all been read. */
  restore(directory: VirtualDirectory): void {
    const { names, listedLostNodes, scope } = directory;
    if (scope.isOver || !directory.parts.areAllListed) return;
    for (const listing of this.directories.get(directory.path) ?? []) {
      if (listedLostNodes.has(listing.node) || (!listing.isReconciled && scope.nowMs() >= scope.graceEndMs)) continue;
      let isWhole = true;
      for (const [name, type] of listing.names) {
        if (names.homesOf(name).some((home) => directory.parts.has(home))) {
          listing.names.delete(name);
          listing.takenOver.push(name);
        }
        // Without inventories nothing could be made in a lost node's directory, so its name is left free for a new one.
        else if (type === 'directory' && scope.context.config.degraded === 'partial') isWhole = false;
        else if (!names.index.get(name) && !toleratesLossAt(scope.context.config, join(directory.path, name)))
          names.set(name, listing.node, type);
      }
      listing.isReconciled = true;
      if (isWhole) listedLostNodes.add(listing.node);
    }
  }

  /** Whether the remembered names are all that the node had. Another program may have added some since the reading. */
  async isComplete({ scope, path }: VirtualDirectory, node: NodeId): Promise<boolean> {
    const { config } = scope.context;
    const listing = this.directories.get(path)?.find((each) => each.node === node);
    if (!listing || config.degraded === 'partial' || isImmutable(config, path) || isInHistory(path)) return true;
    listing.isComplete ??= coversInventory(scope, path, listing);
    return listing.isComplete.catch((error: unknown) => {
      listing.isComplete = undefined;
      throw error;
    });
  }

  has(path: Path): boolean {
    return this.directories.has(path);
  }
}

/** Whether the node's inventory, as other nodes keep it, has no name in `directory` that is not remembered here. */
async function coversInventory(scope: EpochScope, directory: Path, { node, names, takenOver }: LostListing) {
  const { epoch } = scope;
  const known = new Set<number>();
  for (const name of [...names.keys(), ...takenOver]) known.add(keyOf(name));
  for (const name of takenOver) known.add(keyOf(name, true));
  for (const backupNode of backupNodesOf(scope.view, node, BACKUP_NODES_ASKED)) {
    for (let index = 0; ; index++) {
      const { part } = await scope.ask(backupNode, toBackupNode.listing, { epoch, node, directory, index });
      if (!part) break;
      if (!part.keys.every((key) => known.has(key))) return false;
      if (part.isLast) return true;
    }
  }
  return false;
}
