import { isImmutable, makesDoAt, settingAt } from '../../config/policies';
import type { FileType } from '../../base/files/attributes';
import { isInHistory } from '../../base/files/history-paths';
import { keyOf } from '../../base/name-sets/inventory';
import { join, type Name, type Path } from '../../base/path';
import { isIntact, backupNodesOf } from '../../cluster/epochs';
import type { View } from '../../cluster/membership';
import { BACKUP_NODES_ASKED, toBackupNode } from '../../net/rpc/messages/inventory';
import type { NodeId } from '../../net/rpc/rpc';
import type { EpochScope } from './epoch-scope';
import type { VirtualDirectory } from './virtual-directory';

const MAX_DIRECTORIES = 1000;
/** About 100 MiB. */
const MAX_NAMES = 1_000_000;

interface LostListing {
  readonly node: NodeId;
  /** The first view without it. */
  readonly since: number;
  readonly names: Map<Name, FileType>;
  /** Names whose copies took over have been struck out. That is possible only before anything has changed. */
  isReconciled: boolean;
  readonly takenOver: Name[];
  /** Whether the node's inventory has no other names, once that has been checked. */
  isComplete?: Promise<boolean> | undefined;
}

/** The one thing that a manager keeps from view to view: the names that it knew a lost node to have. */
export class LostNodeNames {
  private readonly directories = new Map<Path, LostListing[]>();

  /** @returns the directories to visit at once, so that what is remembered of them can be sifted. */
  carryOver(old: EpochScope, cached: Iterable<VirtualDirectory>, view: View): Promise<Path | undefined>[] {
    const { rpc, config, membership } = old.context;
    const isUnbroken = isIntact(view, rpc.self, old.epoch);
    const holds = ({ node, since, isReconciled }: LostListing) =>
      isReconciled && view.lost.includes(node) && view.memberOf(node)?.since === since;
    for (const [path, memories] of this.directories) {
      const kept = isUnbroken && view.managerOf(path) === rpc.self ? memories.filter(holds) : [];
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
        const memory = {
          node,
          since: view.memberOf(node)?.since ?? 0,
          names: names.allAt(node),
          isReconciled: false,
          takenOver: [],
        };
        this.directories.set(path, [...(this.directories.get(path) ?? []), memory]);
      }
      return nodes.length > 0 ? path : undefined;
    };
    // A change that is under way may yet be acknowledged.
    const worthy = latest.slice(0, MAX_DIRECTORIES).filter(isWorthIt);
    return worthy.map((directory) => directory.lock.writing(() => remember(directory)));
  }

  /** Lists the lost nodes' names in a directory that has just been merged whole. */
  restore(directory: VirtualDirectory): void {
    const { names, listedLostNodes, scope } = directory;
    if (scope.isOver || !directory.isFullyListed) return;
    for (const memory of this.directories.get(directory.path) ?? []) {
      if (listedLostNodes.has(memory.node) || (!memory.isReconciled && scope.nowMs() >= directory.graceEndMs)) continue;
      let isWhole = true;
      for (const [name, type] of memory.names) {
        if (names.homesOf(name).some((home) => directory.parts.has(home))) {
          memory.names.delete(name);
          memory.takenOver.push(name);
        }
        // Without inventories nothing could be made in it, so its name is left free.
        else if (type === 'directory' && scope.context.config.degraded === 'partial') isWhole = false;
        else if (!names.index.get(name) && !makesDoAt(scope.context.config, join(directory.path, name)))
          names.set(name, memory.node, type);
      }
      memory.isReconciled = true;
      if (isWhole) listedLostNodes.add(memory.node);
    }
  }

  /** A directory that nobody used was not surveyed, so another program's names may have come since. */
  async isComplete({ scope, path }: VirtualDirectory, node: NodeId): Promise<boolean> {
    const { config } = scope.context;
    const memory = this.directories.get(path)?.find((each) => each.node === node);
    if (!memory || config.degraded === 'partial' || isImmutable(config, path) || isInHistory(path)) return true;
    memory.isComplete ??= isWithinMemory(scope, path, memory);
    return memory.isComplete.catch((error: unknown) => {
      memory.isComplete = undefined;
      throw error;
    });
  }

  has(path: Path): boolean {
    return this.directories.has(path);
  }
}

async function isWithinMemory(
  scope: EpochScope,
  directory: Path,
  { node, names, takenOver }: LostListing,
): Promise<boolean> {
  const known = new Set<number>();
  for (const name of [...names.keys(), ...takenOver]) known.add(keyOf(name));
  for (const name of takenOver) known.add(keyOf(name, true));
  for (const backupNode of backupNodesOf(scope.view, node, BACKUP_NODES_ASKED)) {
    for (let index = 0; ; index++) {
      const { part } = await scope.ask(backupNode, toBackupNode.listing, {
        epoch: scope.epoch,
        node,
        directory,
        index,
      });
      if (!part) break;
      if (!part.keys.every((key) => known.has(key))) return false;
      if (part.isLast) return true;
    }
  }
  return false;
}
