import { PERMISSION_MASK } from '../../../base/files/attributes';
import { FsError, ignoring } from '../../../base/errors';
import { parentOf, type Path } from '../../../base/path';
import { patiently } from '../../../cluster/timing';
import type { RequestOf } from '../../../net/rpc/message';
import { toSecondary } from '../../../net/rpc/messages/replicas';
import type { NodeId } from '../../../net/rpc/rpc';
import { inDirectoriesAnyway, makeDirectoryLike } from '../../../store/insisting';
import type { LocalStat } from '../../../store/store';
import { isDirectory, statOrFail } from '../../../store/walk';
import { changeXattr, readXattrs, writeXattrs } from '../primary/folder-mirror';
import type { ReplicaParts } from '../parts';
import { Copy, type Folder, union, without } from '../records';
import { forPrimary } from './secondary';

/** Keeps other nodes' directories here. One that is this node's own too gets its changes from its manager. */
export function serveFolders(parts: ReplicaParts): void {
  const { context, catalog, disk, peers, intents, applied } = parts;
  const { store } = disk;

  forPrimary(parts, toSecondary.makeFolder, 'withWriteLock', async (request, { from }) => {
    await makeFolder(parts, request, from);
    return {};
  });

  forPrimary(parts, toSecondary.changeFolder, 'withReadLock', async ({ path, changes, xattr }) => {
    if (changes && catalog.folderAt(path)?.isOwn === false) await store.setAttributes(path, changes);
    if (xattr) await changeXattr(store, path, xattr);
    return {};
  });

  forPrimary(parts, toSecondary.removeFolder, 'withWriteLock', async ({ operation, path, keep }, { from }) => {
    const folder = catalog.folderAt(path);
    applied.note(operation);
    if (!folder) return {};
    folder.primaries = without(folder.primaries, from);
    if (keep) disk.reveal(folder);
    else await disk.dropIfUnused(folder);
    if (keep) parts.replication.reconsider(folder);
    return {};
  });

  context.rpc.handle(toSecondary.syncFolder, async ({ epoch, path }, { from, progress }) => {
    await peers.enter(epoch);
    peers.checkFence(from, epoch);
    await patiently(context, progress, store.syncDirectory(path).catch(ignoring('ENOENT', 'ENOTDIR', 'EACCES')));
    await patiently(context, progress, parts.journal.sync());
    return {};
  });

  forPrimary(parts, toSecondary.intend, 'withReadLock', ({ epoch, intent }, { from }) => {
    intents.hold(intent, { node: from, epoch });
    return {};
  });

  forPrimary(parts, toSecondary.conclude, 'withWriteLock', async ({ id, isDone }, { from }) => {
    const intent = intents.drop(id, from);
    if (!intent || !isDone) return {};
    const hasArrived = applied.find(id) !== undefined;
    applied.note(id);
    if (intent.isDirectory) await moveFolder(parts, intent.from, intent.to, hasArrived);
    return {};
  });
}

async function makeFolder(
  parts: ReplicaParts,
  { operation, path, globalId, file, like, xattrs, hints }: RequestOf<typeof toSecondary.makeFolder>,
  primary: NodeId,
): Promise<void> {
  const { catalog, disk, replication, rejoinLog, applied, journal } = parts;
  const { store } = disk;
  const found = await store.lstat(path);
  if (found && !isDirectory(found)) throw new FsError('EEXIST');
  if (!found) {
    const stale = catalog.folderAt(path);
    if (stale && !stale.isPending) catalog.removeFolder(stale);
  }
  const isNew = !catalog.folderAt(path);
  const folder = catalog.ensureFolder(path);
  if (found) noteFound(parts, folder, found);
  else {
    try {
      // Without an entry, a crash would leave it as a directory of the user's that has no copy.
      await journal.flush();
      if (file) await inDirectoriesAnyway(store, [parentOf(path)], () => store.make(path, file));
      else if (like) await makeDirectoryLike(store, path, like);
    } catch (error) {
      if (isNew) catalog.removeFolder(folder);
      throw error;
    }
    folder.isOwn = false;
  }
  // The oldest part speaks for a directory. A mirror comes just after its primary, and so next when that is lost.
  const birthtimeNs = globalId.birthtimeNs + 1n;
  if (!folder.globalId || birthtimeNs < folder.globalId.birthtimeNs) {
    catalog.setGlobalId(folder, { ...globalId, birthtimeNs });
    await writeXattrs(store, path, xattrs);
  }
  folder.primaries = union(folder.primaries, [primary]);
  if (folder.isOwn) replication.reconsider(folder);
  rejoinLog.importHints(folder, hints);
  applied.note(operation);
}

/** For a directory that was here before it became a mirror. */
function noteFound({ catalog, publisher, replication }: ReplicaParts, folder: Folder, stat: LocalStat): void {
  if (!folder.globalId) {
    catalog.setGlobalId(folder, catalog.globalIdOf(catalog.renumbered(stat)));
    publisher.noteUnexplored(folder.path);
    replication.review(folder);
  }
  replication.review(folder.parent);
}

/** As for any mirror, the older of the two speaks for both. */
async function joinFolder(parts: ReplicaParts, mirror: Folder, to: Path, found: LocalStat): Promise<void> {
  const { catalog, disk, replication } = parts;
  const [target, { globalId }] = [catalog.ensureFolder(to), mirror];
  noteFound(parts, target, found);
  const isOlder = globalId && target.globalId && globalId.birthtimeNs < target.globalId.birthtimeNs;
  if (isOlder) await writeXattrs(disk.store, to, await readXattrs(disk.store, mirror.path));
  await disk.joinDirectory(mirror, target);
  if (isOlder) catalog.setGlobalId(target, globalId);
  if (target.isOwn) replication.reconsider(target);
}

/** Makes the mirror of a directory that has been replaced stand for its replacement, whose own mirror could not be moved. */
async function takeOver({ catalog, disk: { store } }: ReplicaParts, replaced: Folder, mirror: Folder): Promise<void> {
  const { globalId } = mirror;
  catalog.setGlobalId(mirror, undefined);
  catalog.setGlobalId(replaced, globalId);
  const { mode, uid, gid } = await statOrFail(store, mirror.path);
  await store.setAttributes(replaced.path, { uid, gid }).catch(ignoring('EPERM'));
  await store.setAttributes(replaced.path, { mode: mode & PERMISSION_MASK });
  await writeXattrs(store, replaced.path, await readXattrs(store, mirror.path));
}

/**
 * Of several primaries, the first moves it. Copies that cannot move with it go, and their primaries make others.
 * @param hasArrived This node has made the rename already, so what is at `to` is not the directory that it replaces.
 */
async function moveFolder(parts: ReplicaParts, from: Path, to: Path, hasArrived: boolean): Promise<void> {
  const { catalog, disk, peers } = parts;
  const folder = catalog.folderAt(from);
  if (!folder || folder.isOwn) return;
  try {
    const found = hasArrived ? await disk.store.lstat(to) : undefined;
    await inDirectoriesAnyway(disk.store, [parentOf(from), parentOf(to)], () =>
      found && isDirectory(found) ? joinFolder(parts, folder, to, found) : disk.moveDirectory(from, to, true),
    );
  } catch {
    const replaced = hasArrived ? undefined : catalog.folderAt(to);
    if (replaced) await takeOver(parts, replaced, folder).catch(() => undefined);
    for (const each of catalog.allFolders(folder)) {
      for (const copy of [...each.entries.values()].filter((entry) => entry instanceof Copy)) {
        await disk.discard(copy);
        peers.reportMissing(copy);
      }
      each.primaries = [];
      await disk.dropIfUnused(each);
    }
  }
}
