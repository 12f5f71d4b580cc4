import { hasCode, ignoring, messageOf } from '../../../base/errors';
import type { PathLocks } from '../../../base/locks';
import { join, type Name, type Path, ROOT } from '../../../base/path';
import { allFinished, inParallel } from '../../../base/tasks';
import { visitTree } from '../../../base/walk';
import type { Context } from '../../../cluster/context';
import { asksForReplicas } from '../../../config/policies';
import { toHomeNames } from '../../../net/rpc/messages/home-names';
import { toManager } from '../../../net/rpc/messages/manager';
import { homesOf } from '../../../net/rpc/messages/replicas';
import type { NodeId } from '../../../net/rpc/rpc';
import { Unreachable } from '../../../net/rpc/unreachable';
import { statIfThere } from '../../../store/store';
import { namesIn, walk, type WalkedEntries } from '../../../store/walk';
import { Copy, isSameTime } from '../../replica/records';
import type { Replicas } from '../../replica/replicas';
import type { Copier } from './copier';

const FILES_AT_ONCE = 4;

/**
 * Finds the copies that no journal knows, as in a store from a release that kept none, and has them united. It runs once
 * for a store, in the background, and enters only directories that another node has too. A file counts as a copy if it has
 * the size, mode and modification time of another node's, and a full comparison then proves it.
 */
export class CopySearch {
  /** Absent once the search has ended. */
  running: Promise<void> | undefined;

  constructor(
    private readonly context: Pick<Context, 'config' | 'log' | 'membership' | 'rpc'>,
    private readonly replicas: Pick<Replicas, 'store' | 'catalog' | 'folders' | 'journal' | 'peers' | 'replication'>,
    private readonly pathLocks: PathLocks,
    private readonly copier: Pick<Copier, 'ensureRecord'>,
  ) {
    if (asksForReplicas(context.config)) this.running = this.run().finally(() => (this.running = undefined));
  }

  private async run(): Promise<void> {
    const { peers, journal } = this.replicas;
    await peers.recovered();
    // Without the journal, the equal files may be the copies of another federation that is running.
    if (journal.isSearched || !journal.isKept) return;
    await visitTree(ROOT, async (directory) => {
      while (!peers.isClosed) {
        const { epoch } = this.context.membership.view;
        try {
          return (await this.search(directory)).reverse();
        } catch (error) {
          this.context.log('debug', `Searching for copies failed: ${messageOf(error)}.`);
          if (!(error instanceof Unreachable) && !hasCode(error, 'ESTALE', 'EINPROGRESS')) break;
          await peers.pauseForNewView(epoch);
        }
      }
      return [];
    });
    // A lost node may have the other copies.
    if (!peers.isClosed && peers.view.lost.length === 0) journal.isSearched = true;
  }

  /** @returns the subdirectories to search. */
  private async search(directory: Path): Promise<Path[]> {
    const { rpc, membership } = this.context;
    const { store, peers } = this.replicas;
    const subdirectories: Path[] = [];
    for await (const batch of walk(store, directory, false)) {
      const names = this.unknownIn(batch, subdirectories);
      if (names.length === 0 || peers.isClosed) continue;
      const { view } = membership;
      const { homes } = await rpc.call(view.managerOf(directory), homesOf, { epoch: view.epoch, directory, names });
      await inParallel(names, FILES_AT_ONCE, async (name, index) => {
        const others = (homes[index] ?? []).filter((node) => node !== rpc.self && view.up.includes(node));
        if (others.length === 0 || peers.isClosed) return;
        const isDirectory = batch.types[batch.names.indexOf(name)] === 'directory';
        const path = join(directory, name);
        if (isDirectory) subdirectories.push(path);
        const step = isDirectory ? this.mirrorIfEmpty(path, others) : this.unite(directory, name, others);
        await step.catch(ignoring('ENOENT', 'ENOTDIR', 'EACCES', 'EBUSY', 'EEXIST'));
      });
    }
    return subdirectories;
  }

  /** The names that have no copy, as far as the catalog knows. Directories that have one are added to `subdirectories`. */
  private unknownIn(batch: WalkedEntries, subdirectories: Path[]): Name[] {
    const { catalog, replication } = this.replicas;
    const entries = catalog.folderAt(batch.directory)?.entries;
    return batch.names.filter((name, index) => {
      const [path, entry] = [batch.pathOf(index), entries?.get(name)];
      if (path === undefined || entry instanceof Copy) return false;
      if (batch.types[index] !== 'directory') return replication.wantedAt(path) > 1;
      if (entry?.others) subdirectories.push(path);
      return !entry?.others;
    });
  }

  private async unite(directory: Path, name: Name, others: readonly NodeId[]): Promise<void> {
    const { rpc, membership } = this.context;
    const { store, replication } = this.replicas;
    const own = await statIfThere(store, join(directory, name));
    const request = { directory, names: [name], depth: 'attributes' } as const;
    const isAlike = async (node: NodeId) => {
      const other = (await rpc.call(node, toHomeNames.examine, request)).files[0]?.attributes;
      return own && other?.size === own.size && other.mode === own.mode && isSameTime(other.mtimeNs, own.mtimeNs);
    };
    const areAlike = await allFinished(others.map(isAlike));
    if (!own || !areAlike.includes(true)) return;
    // One with several names is united in the background once they are all known, by the node that it is read from.
    if (own.nlink > 1) {
      const isFirst = others.every((node, index) => node > rpc.self || !areAlike[index]);
      if (isFirst) replication.reconsider(await this.copier.ensureRecord(join(directory, name)));
      return;
    }
    const { view } = membership;
    const settling = { epoch: view.epoch, directory, name, unite: true, onlyUnite: true };
    await rpc.call(view.managerOf(directory), toManager.resolveConflicts, settling);
  }

  /** A directory that is not empty is replicated with the first file that is united in it. */
  private async mirrorIfEmpty(path: Path, [node]: readonly NodeId[]): Promise<void> {
    const { store, folders, replication } = this.replicas;
    if (node === undefined || replication.wantedAt(path) === 1) return;
    const isEmpty = (await namesIn(store, path, 1)).names.length === 0;
    if (isEmpty) await this.pathLocks.tree.reading(() => folders.ensure(path, node));
  }
}
