import { orElse } from '../../../base/awaitable';
import { FsError } from '../../../base/errors';
import { type Attributes, isDirectory, type NewFile } from '../../../base/files/attributes';
import { KeyedMutex } from '../../../base/locks';
import { isWithin, parentOf, type Path } from '../../../base/path';
import type { Context } from '../../../cluster/context';
import type { Intent } from '../../../net/rpc/messages/fields';
import { type SecondaryRequest, toSecondary } from '../../../net/rpc/messages/replicas';
import type { NodeId } from '../../../net/rpc/rpc';
import { type LocalStat, statIfThere, statOrFail, type Store } from '../../../store/store';
import type { AppliedOperations } from '../applied';
import { moveDirectory } from '../directory-moves';
import type { Disk } from '../disk';
import type { RejoinLog } from '../failover/rejoin-log';
import type { Intents } from '../intents';
import type { InventoryPublisher } from '../inventory/publisher';
import { type ReplicaPeers, sendToEach } from '../peers';
import { type Folder, standInIdOf, union, without } from '../records';
import { readXattrs } from '../xattrs';
import type { ReplicationQueue } from './replication-queue';

/** How a new directory comes about: a user makes it, or it stands in for one that another node has. */
export type DirectorySource = { readonly file: NewFile } | { readonly like: Attributes };
export type MetadataChange = Pick<SecondaryRequest<'changeFolder'>, 'changes' | 'xattr'>;

/**
 * Keeps hidden copies of this node's directories, their mirrors, on the nodes that have copies of the files in them.
 * Directories of one name merge anyway, so there is no election: when this node is lost, its mirrors simply come into
 * view.
 */
export class FolderMirror {
  private readonly extending = new KeyedMutex<NodeId>();

  constructor(
    private readonly context: Pick<Context, 'random'>,
    private readonly disk: Disk,
    private readonly peers: ReplicaPeers,
    private readonly applied: AppliedOperations,
    private readonly publisher: InventoryPublisher,
    private readonly replication: ReplicationQueue,
    private readonly rejoinLog: RejoinLog,
    private readonly intents: Intents,
  ) {}

  /** Makes sure that `node` mirrors the directory. @throws its refusal, or ENOENT if there is no such directory here. */
  ensure(path: Path, node: NodeId): Promise<void> | undefined {
    const folder = this.disk.catalog.folderAt(path);
    const isThere = folder && (!folder.parent || folder.mirrors.includes(node)) && !this.extending.isHeld(node);
    return isThere ? undefined : this.extending.holding(node, () => this.extend(path, node));
  }

  async make(path: Path, making: DirectorySource, operation: number, makeHere: () => Promise<unknown>) {
    const { disk, peers, replication, publisher, applied } = this;
    const { catalog } = disk;
    const globalId = 'like' in making ? standInIdOf(making.like) : catalog.issueGlobalId();
    const chosen = await peers.preferRoomy(peers.candidates([peers.self]), replication.wantedAt(path) - 1);
    await checkIsDirectory(disk.store, parentOf(path));
    const folder = await disk.withWriteLock(async () => {
      const stale = catalog.folderAt(path);
      if (stale && !(await disk.store.lstat(path))) catalog.removeFolder(stale);
      return Object.assign(catalog.ensureFolder(path), { isPending: true });
    });
    if (!folder.globalId) catalog.setGlobalId(folder, globalId);
    const request = { operation, path, globalId, ...making, xattrs: [], hints: [] };
    try {
      await sendToEach(chosen, async (node) => {
        await this.ensure(parentOf(path), node);
        applied.checkNotOvertaken(operation);
        await this.add(folder, node, request);
      });
      if (folder.others === 0) publisher.noteSole(parentOf(path));
      publisher.notePartners(folder, folder.partners);
      await publisher.published();
      applied.checkNotOvertaken(operation);
      await disk.withWriteLock(() => disk.makeDirectory(path, makeHere));
    } catch (error) {
      // A mirror that is here already keeps its record, without which the copies in it would pass for the user's files.
      const isMirror = isDirectory(await orElse(statIfThere(disk.store, path), () => undefined));
      folder.isOwn &&= isMirror;
      if (!folder.isOwn) await this.withdraw(folder, 0, false).catch(() => undefined);
      if (isMirror) await disk.withWriteLock(() => disk.dropIfUnused(folder));
      else if (folder.primaries.length === 0) catalog.removeFolder(folder);
      throw error;
    } finally {
      folder.isPending = false;
    }
    replication.reconsider(folder);
  }

  /** Removes the mirrors of a directory that this node no longer has. With `keep` they come into view instead. */
  async withdraw(folder: Folder, operation: number, keep: boolean): Promise<void> {
    const { mirrors, path } = folder;
    const tell = (nodes: readonly NodeId[], operation: number) =>
      sendToEach(nodes, (node) => this.peers.deliver(node, toSecondary.removeFolder, { operation, path, keep }));
    // Only the last records the operation, so that a removal which is cut short counts as not done.
    if (mirrors.length > 1) await tell(mirrors.slice(0, -1), 0);
    await tell(mirrors.slice(-1), operation);
    folder.mirrors = [];
  }

  async change(folder: Folder, change: MetadataChange): Promise<void> {
    const request = { path: folder.path, ...change };
    await sendToEach(folder.mirrors, (node) => this.peers.deliver(node, toSecondary.changeFolder, request));
  }

  async sync(folder: Folder): Promise<void> {
    const request = { path: folder.path };
    const sync = (node: NodeId) => this.peers.deliver(node, toSecondary.syncFolder, request);
    for (const error of (await sendToEach(folder.mirrors, sync)).values()) throw error;
  }

  async move(from: Path, to: Path, replace: boolean, operation: number): Promise<void> {
    const { disk, publisher, applied } = this;
    // If this node was voted out meanwhile, its mirrors have come into view under the old name.
    applied.checkNotOvertaken(operation);
    const [source, target] = [disk.catalog.folderAt(from), disk.catalog.folderAt(to)];
    const nodes = union(source?.mirrors ?? [], target?.mirrors ?? []);
    const moveHere = () =>
      disk.withWriteLock(() => moveDirectory(disk, from, to, replace).then(() => applied.note(operation)));
    if (nodes.length === 0 || isWithin(to, from)) return moveHere();
    await checkIsDirectory(disk.store, parentOf(to));
    await sendToEach(nodes, async (node) => {
      await this.ensure(from, node);
      await this.ensure(parentOf(to), node);
    });
    publisher.noteMove(from, to);
    await publisher.published();
    await this.withIntent(nodes, { id: operation, from, to, isDirectory: true, sources: [], targets: [] }, moveHere);
    publisher.noteMoved(from);
  }

  /** Runs `work`, a rename, while `nodes` hold its intent, so that they can finish it if this node is lost. */
  async withIntent(
    nodes: readonly NodeId[],
    plan: Omit<Intent, 'homes' | 'isOwed'>,
    work: () => Promise<void>,
  ): Promise<void> {
    const { context, peers, intents, applied } = this;
    applied.checkNotOvertaken(plan.id);
    const { self } = peers;
    const id = plan.id || 1 + Math.floor(context.random.fraction() * 2 ** 52);
    const intent = { ...plan, id, homes: [self], isOwed: false };
    const conclude = (isDone: boolean) =>
      sendToEach(nodes, (node) => peers.deliver(node, toSecondary.conclude, { id, isDone }));
    intents.hold(intent, { node: self, epoch: peers.view.epoch });
    try {
      await sendToEach(nodes, (node) => peers.deliver(node, toSecondary.intend, { intent }));
      await work().catch(async (error: unknown) => {
        await conclude(false);
        throw error;
      });
      await conclude(true);
    } finally {
      intents.drop(id, self);
      await this.disk.journal.flush();
    }
  }

  /** Makes mirrors of the directory and of those above it on `node`. */
  private async extend(path: Path, node: NodeId): Promise<void> {
    const { disk, replication, rejoinLog } = this;
    const { catalog } = disk;
    const known = catalog.folderAt(path);
    if (known && (!known.parent || known.mirrors.includes(node))) return;
    await this.extend(parentOf(path), node);
    const { stat } = await disk.withReadLock(() => disk.look(path));
    if (!stat || !isDirectory(stat)) throw new FsError(stat ? 'ENOTDIR' : 'ENOENT');
    const folder = catalog.ensureFolder(path);
    const globalId = catalog.globalIdOf(stat);
    if (!folder.globalId) {
      catalog.setGlobalId(folder, globalId);
      replication.explore(folder);
    }
    replication.review(folder.parent);
    const xattrs = await readXattrs(disk.store, path);
    const like = { ...stat, ...globalId, version: 0 };
    const request = { operation: 0, path, globalId, like, xattrs, hints: rejoinLog.exportHints(folder) };
    await this.add(folder, node, request);
    replication.reconsider(folder);
  }

  /** The node counts as a mirror before it is asked, so that it gets a rejoin hint if it is lost before it answers. */
  private async add(folder: Folder, node: NodeId, request: Omit<SecondaryRequest<'makeFolder'>, 'epoch'>) {
    const { view } = this.peers;
    if (!view.up.includes(node)) throw new FsError('EIO', `node ${view.nameOf(node)} is lost`);
    folder.mirrors = union(folder.mirrors, [node]);
    await this.peers.deliver(node, toSecondary.makeFolder, request).catch((error: unknown) => {
      folder.mirrors = without(folder.mirrors, node);
      throw error;
    });
  }
}

export async function checkIsDirectory(store: Store, path: Path): Promise<LocalStat> {
  const stat = await statOrFail(store, path);
  if (!isDirectory(stat)) throw new FsError('ENOTDIR');
  return stat;
}
