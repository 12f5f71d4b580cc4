import type { AttributeChanges, Attributes, NewFile } from '../../../base/files/attributes';
import { FsError, ignoring } from '../../../base/errors';
import { KeyedMutex } from '../../../base/locks';
import { isWithin, parentOf, type Path } from '../../../base/path';
import type { Intent } from '../../../net/rpc/messages/fields';
import { type GlobalId, toSecondary, type XattrChange, type Xattrs } from '../../../net/rpc/messages/replicas';
import type { NodeId } from '../../../net/rpc/rpc';
import { onFileAnyway } from '../../../store/insisting';
import type { LocalStat, Store } from '../../../store/store';
import { isDirectory, statOrFail } from '../../../store/walk';
import type { FileMirror } from './file-mirror';
import type { ReplicaParts } from '../parts';
import { type Folder, union, without } from '../records';

/** How a new directory comes about: a user makes it, or it stands in for one that another node has. */
export type DirectorySource = { readonly file: NewFile } | { readonly like: Attributes };

/**
 * Keeps this node's directories on the nodes that have copies of what is in them. Directories merge, so a mirror needs no
 * primary: when the node that it is kept for is lost, it simply comes into view.
 */
export class FolderMirror {
  private readonly extending = new KeyedMutex<NodeId>();

  constructor(
    private readonly parts: ReplicaParts,
    private readonly mirror: FileMirror,
  ) {}

  /** Makes sure that `node` mirrors the directory. @throws its refusal, or ENOENT if there is no such directory here. */
  ensure(path: Path, node: NodeId): Promise<void> | undefined {
    const folder = this.parts.catalog.folderAt(path);
    const isThere = folder && (!folder.parent || folder.mirrors.includes(node)) && !this.extending.isHeld(node);
    return isThere ? undefined : this.extending.holding(node, () => this.extend(path, node));
  }

  async make(
    path: Path,
    globalId: GlobalId,
    making: DirectorySource,
    operation: number,
    makeHere: () => Promise<unknown>,
  ) {
    const { context, catalog, disk, peers, replication, publisher, applied } = this.parts;
    const chosen = await peers.preferRoomy(peers.candidates([context.rpc.self]), replication.wantedAt(path) - 1);
    await checkIsDirectory(disk.store, parentOf(path));
    const folder = await disk.withWriteLock(async () => {
      const stale = catalog.folderAt(path);
      if (stale && !(await disk.store.lstat(path))) catalog.removeFolder(stale);
      return Object.assign(catalog.ensureFolder(path), { isPending: true });
    });
    if (!folder.globalId) catalog.setGlobalId(folder, globalId);
    const request = { operation, path, globalId, ...making, xattrs: [], hints: [] };
    try {
      await this.mirror.toEach(chosen, async (node) => {
        await this.ensure(parentOf(path), node);
        applied.checkNotOvertaken(operation);
        await this.add(folder, node, () => peers.deliver(node, toSecondary.makeFolder, request));
      });
      if (folder.others === 0) publisher.noteSole(parentOf(path));
      publisher.notePartners(folder, union(folder.mirrors, folder.primaries));
      await publisher.published();
      applied.checkNotOvertaken(operation);
      await disk.withWriteLock(() => disk.makeDirectory(path, makeHere));
    } catch (error) {
      folder.isOwn = false;
      await this.withdraw(folder, 0, false).catch(() => undefined);
      if (folder.primaries.length === 0) catalog.removeFolder(folder);
      throw error;
    } finally {
      folder.isPending = false;
    }
    replication.reconsider(folder);
  }

  /** Call once the directory is no longer this node's own. With `keep` it becomes the mirrors' own. */
  async withdraw(folder: Folder, operation: number, keep: boolean): Promise<void> {
    const request = { operation, path: folder.path, keep };
    const remove = (node: NodeId) => this.parts.peers.deliver(node, toSecondary.removeFolder, request);
    await this.mirror.toEach(folder.mirrors, remove);
    folder.mirrors = [];
  }

  async change(folder: Folder, change: { changes?: AttributeChanges; xattr?: XattrChange }): Promise<void> {
    const request = { path: folder.path, ...change };
    const send = (node: NodeId) => this.parts.peers.deliver(node, toSecondary.changeFolder, request);
    await this.mirror.toEach(folder.mirrors, send);
  }

  async sync(folder: Folder): Promise<void> {
    const request = { path: folder.path };
    const sync = (node: NodeId) => this.parts.peers.deliver(node, toSecondary.syncFolder, request);
    for (const error of (await this.mirror.toEach(folder.mirrors, sync)).values()) throw error;
  }

  async move(from: Path, to: Path, replace: boolean, operation: number): Promise<void> {
    const { catalog, disk, publisher, applied } = this.parts;
    // While this node was out, its mirrors have come into view under the old name.
    applied.checkNotOvertaken(operation);
    const [source, target] = [catalog.folderAt(from), catalog.folderAt(to)];
    const nodes = union(source?.mirrors ?? [], target?.mirrors ?? []);
    const moveHere = () =>
      disk.withWriteLock(() => disk.moveDirectory(from, to, replace).then(() => applied.note(operation)));
    if (nodes.length === 0 || isWithin(to, from)) return moveHere();
    await checkIsDirectory(disk.store, parentOf(to));
    await this.mirror.toEach(nodes, async (node) => {
      await this.ensure(from, node);
      await this.ensure(parentOf(to), node);
    });
    publisher.noteMove(from, to);
    await publisher.published();
    await this.withIntent(nodes, { id: operation, from, to, isDirectory: true, sources: [], targets: [] }, moveHere);
    publisher.noteMoved(from);
  }

  /** Runs `work` while `nodes` hold the intent, which they finish if this node is lost. */
  async withIntent(
    nodes: readonly NodeId[],
    plan: Omit<Intent, 'homes' | 'isOwed'>,
    work: () => Promise<void>,
  ): Promise<void> {
    const { context, peers, intents, applied } = this.parts;
    applied.checkNotOvertaken(plan.id);
    const { self } = context.rpc;
    const id = plan.id || 1 + Math.floor(context.random.fraction() * 2 ** 52);
    const intent = { ...plan, id, homes: [self], isOwed: false };
    const conclude = (isDone: boolean) =>
      this.mirror.toEach(nodes, (node) => peers.deliver(node, toSecondary.conclude, { id, isDone }));
    intents.hold(intent, { node: self, epoch: peers.view.epoch });
    try {
      await this.mirror.toEach(nodes, (node) => peers.deliver(node, toSecondary.intend, { intent }));
      await work().catch(async (error: unknown) => {
        await conclude(false);
        throw error;
      });
      await conclude(true);
    } finally {
      intents.drop(id, self);
      await this.parts.journal.flush();
    }
  }

  private async extend(path: Path, node: NodeId): Promise<void> {
    const { catalog, disk, peers, publisher, replication, rejoinLog } = this.parts;
    const known = catalog.folderAt(path);
    if (known && (!known.parent || known.mirrors.includes(node))) return;
    await this.extend(parentOf(path), node);
    const { stat } = await disk.withReadLock(() => disk.look(path));
    if (!stat || !isDirectory(stat)) throw new FsError(stat ? 'ENOTDIR' : 'ENOENT');
    const folder = catalog.ensureFolder(path);
    const globalId = catalog.globalIdOf(stat);
    if (!folder.globalId) {
      catalog.setGlobalId(folder, globalId);
      publisher.noteUnexplored(path);
      replication.review(folder);
    }
    replication.review(folder.parent);
    const xattrs = await readXattrs(disk.store, path);
    const like = { ...stat, ...globalId, version: 0 };
    const request = { operation: 0, path, globalId, like, xattrs, hints: rejoinLog.exportHints(folder) };
    await this.add(folder, node, () => peers.deliver(node, toSecondary.makeFolder, request));
    replication.reconsider(folder);
  }

  /** It counts as a mirror from before it is asked, so that it is owed a word should it be lost meanwhile. */
  private async add(folder: Folder, node: NodeId, make: () => Promise<unknown>): Promise<void> {
    const { view } = this.parts.peers;
    if (!view.up.includes(node)) throw new FsError('EIO', `node ${view.nameOf(node)} is lost`);
    folder.mirrors = union(folder.mirrors, [node]);
    await make().catch((error: unknown) => {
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

export function readXattrs(store: Store, path: Path): Promise<Xattrs> {
  return onFileAnyway(store, path, async () => {
    const xattrs = [];
    for (const key of (await store.listXattrs(path).catch(ignoring('ENOTSUP'))) ?? []) {
      const value = await store.getXattr(path, key).catch(ignoring('ENODATA'));
      if (value) xattrs.push({ key, value });
    }
    return xattrs;
  });
}

/** The users' own must arrive. Those of the system are as far as this node's user may set them. */
export async function writeXattrs(store: Store, path: Path, xattrs: Xattrs): Promise<void> {
  for (const { key, value } of xattrs) {
    const set = onFileAnyway(store, path, () => store.setXattr(path, key, value, 'any'));
    await (key.startsWith('user.') ? set : set.catch(ignoring('EPERM', 'EACCES', 'ENOTSUP', 'EINVAL')));
  }
}

export async function changeXattr(store: Store, path: Path, { key, value }: XattrChange): Promise<void> {
  if (value) return writeXattrs(store, path, [{ key, value }]);
  await onFileAnyway(store, path, () => store.removeXattr(path, key)).catch(ignoring('ENODATA'));
}
