import { FsError, ignoring } from '../../../base/errors';
import { isDirectory, PERMISSION_MASK } from '../../../base/files/attributes';
import { parentOf, type Path } from '../../../base/path';
import type { Context } from '../../../cluster/context';
import { patiently } from '../../../cluster/timing';
import { type SecondaryRequest, toSecondary } from '../../../net/rpc/messages/replicas';
import type { NodeId } from '../../../net/rpc/rpc';
import { withDirectoryRights, makeDirectoryLike } from '../../../store/owner-rights';
import { type LocalStat, statOrFail } from '../../../store/store';
import type { AppliedOperations } from '../applied';
import { joinDirectory, moveDirectory } from '../directory-moves';
import type { Disk } from '../disk';
import type { RejoinLog } from '../failover/rejoin-log';
import type { Intents } from '../intents';
import type { ReplicaPeers } from '../peers';
import type { ReplicationQueue } from '../primary/replication-queue';
import { Copy, type Folder, union, without } from '../records';
import { changeXattr, readXattrs, writeXattrs } from '../xattrs';
import type { PrimaryRequests } from './requests';

/** Keeps mirrors of other nodes' directories. One that is also this node's own gets its changes from its manager. */
export function serveMirrors(
  context: Pick<Context, 'clock' | 'config'>,
  disk: Disk,
  peers: ReplicaPeers,
  applied: AppliedOperations,
  replication: ReplicationQueue,
  rejoinLog: RejoinLog,
  intents: Intents,
  requests: PrimaryRequests,
): void {
  const { catalog, journal, store } = disk;

  requests.handle(toSecondary.makeFolder, 'withWriteLock', (request, { from }) => makeFolder(request, from));

  requests.handle(toSecondary.changeFolder, 'withReadLock', async ({ path, changes, xattr }) => {
    if (changes && catalog.folderAt(path)?.isOwn === false) await store.setAttributes(path, changes);
    if (xattr) await changeXattr(store, path, xattr);
  });

  requests.handle(toSecondary.removeFolder, 'withWriteLock', async ({ operation, path, keep }, { from }) => {
    const folder = catalog.folderAt(path);
    applied.note(operation);
    if (!folder) return;
    folder.primaries = without(folder.primaries, from);
    if (keep) disk.reveal(folder);
    else await disk.dropIfUnused(folder);
    if (keep) replication.reconsider(folder);
  });

  requests.handleSync(toSecondary.syncFolder, async ({ path }, { progress }) => {
    await patiently(context, progress, store.syncDirectory(path).catch(ignoring('ENOENT', 'ENOTDIR', 'EACCES')));
    await patiently(context, progress, journal.sync());
  });

  requests.handle(toSecondary.intend, 'withReadLock', ({ epoch, intent }, { from }) =>
    intents.hold(intent, { node: from, epoch }),
  );

  requests.handle(toSecondary.conclude, 'withWriteLock', async ({ id, isDone }, { from }) => {
    const intent = intents.drop(id, from);
    if (!intent || !isDone) return;
    const hasArrived = applied.find(id) !== undefined;
    applied.note(id);
    if (intent.isDirectory) await moveFolder(intent.from, intent.to, hasArrived);
  });

  async function makeFolder(request: SecondaryRequest<'makeFolder'>, primary: NodeId): Promise<void> {
    const { operation, path, globalId, file, like, xattrs, hints } = request;
    const found = await store.lstat(path);
    if (found && !isDirectory(found)) throw new FsError('EEXIST');
    const earlier = catalog.folderAt(path);
    if (!found && earlier && !earlier.isPending) catalog.removeFolder(earlier);
    const isNew = !catalog.folderAt(path);
    const folder = catalog.ensureFolder(path);
    if (found) noteFound(folder, found);
    else {
      try {
        // Without a journal entry, a crash would leave it looking like a directory of the user's.
        await journal.flush();
        if (file)
          await withDirectoryRights(store, [parentOf(path)], () =>
            disk.changingHidden([path], () => store.make(path, file)),
          );
        else if (like) await disk.changingHidden([path], () => makeDirectoryLike(store, path, like));
      } catch (error) {
        if (isNew) catalog.removeFolder(folder);
        throw error;
      }
      folder.isOwn = false;
    }
    // The oldest part of a directory gives the whole its identity. A mirror ranks just behind the original, and so is
    // next when that is lost.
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
  function noteFound(folder: Folder, stat: LocalStat): void {
    if (!folder.globalId) {
      catalog.setGlobalId(folder, catalog.globalIdOf(catalog.renumbered(stat)));
      replication.explore(folder);
    }
    replication.review(folder.parent);
  }

  /** Merges a mirror into the directory at `to`. The older of the two gives its identity and extended attributes. */
  async function joinFolder(mirror: Folder, to: Path, found: LocalStat): Promise<void> {
    const [target, { globalId }] = [catalog.ensureFolder(to), mirror];
    noteFound(target, found);
    const isOlder = globalId && target.globalId && globalId.birthtimeNs < target.globalId.birthtimeNs;
    if (isOlder) await writeXattrs(store, to, await readXattrs(store, mirror.path));
    await joinDirectory(disk, mirror, target);
    if (isOlder) catalog.setGlobalId(target, globalId);
    if (target.isOwn) replication.reconsider(target);
  }

  /** Gives `replaced` the identity and attributes of a mirror that could not be moved onto it. */
  async function takeOver(replaced: Folder, mirror: Folder): Promise<void> {
    const { globalId } = mirror;
    catalog.setGlobalId(mirror, undefined);
    catalog.setGlobalId(replaced, globalId);
    const { mode, uid, gid } = await statOrFail(store, mirror.path);
    await store.setAttributes(replaced.path, { uid, gid }).catch(ignoring('EPERM'));
    await store.setAttributes(replaced.path, { mode: mode & PERMISSION_MASK });
    await writeXattrs(store, replaced.path, await readXattrs(store, mirror.path));
  }

  /**
   * Renames a mirror, when the first of its primaries says so. Copies that cannot move with it are removed, and their
   * primaries make others.
   * @param hasArrived This node has renamed its own part already, so that is what lies at `to`.
   */
  async function moveFolder(from: Path, to: Path, hasArrived: boolean): Promise<void> {
    const folder = catalog.folderAt(from);
    if (!folder || folder.isOwn) return;
    try {
      const found = hasArrived ? await store.lstat(to) : undefined;
      await withDirectoryRights(store, [parentOf(from), parentOf(to)], () =>
        found && isDirectory(found) ? joinFolder(folder, to, found) : moveDirectory(disk, from, to, true),
      );
    } catch {
      const replaced = hasArrived ? undefined : catalog.folderAt(to);
      if (replaced) await takeOver(replaced, folder).catch(() => undefined);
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
}
