import { FsError, ignoring } from '../core/errors';
import { parentOf, type Path } from '../core/path';
import { patiently } from '../membership/context';
import type { RequestOf } from '../rpc/message';
import { toSecondary } from '../rpc/messages/replicas';
import type { NodeId } from '../rpc/rpc';
import { inDirectoriesAnyway, makeDirectoryLike } from '../store/insisting';
import { isDirectory } from '../store/walk';
import { changeXattr, writeXattrs } from './folder-mirror';
import type { ReplicaParts } from './parts';
import { Copy, union, without } from './records';
import { forPrimary } from './secondary';

/** Keeps other nodes' directories here. One that is this node's own too gets its changes from its manager. */
export function serveFolders(parts: ReplicaParts): void {
  const { context, catalog, disk, partners, intents, applied } = parts;
  const { store } = disk;

  forPrimary(parts, toSecondary.makeFolder, 'changing', async (request, { from }) => {
    await makeFolder(parts, request, from);
    return {};
  });

  forPrimary(parts, toSecondary.changeFolder, 'looking', async ({ path, changes, xattr }) => {
    if (changes && catalog.folderAt(path)?.isOwn === false) await store.setAttributes(path, changes);
    if (xattr) await changeXattr(store, path, xattr);
    return {};
  });

  forPrimary(parts, toSecondary.removeFolder, 'changing', async ({ operation, path, keep }, { from }) => {
    const folder = catalog.folderAt(path);
    applied.note(operation);
    if (!folder) return {};
    folder.primaries = without(folder.primaries, from);
    if (keep) disk.reveal(folder);
    else await disk.dropIfUnused(folder);
    if (keep) parts.wants.reconsider(folder);
    return {};
  });

  context.rpc.handle(toSecondary.syncFolder, async ({ epoch, path }, { from, progress }) => {
    await partners.enter(epoch);
    partners.checkStanding(from, epoch);
    await patiently(context, progress, store.syncDirectory(path).catch(ignoring('ENOENT', 'ENOTDIR', 'EACCES')));
    return {};
  });

  forPrimary(parts, toSecondary.intend, 'looking', ({ epoch, intent }, { from }) => {
    intents.hold(intent, { node: from, epoch });
    return {};
  });

  forPrimary(parts, toSecondary.conclude, 'changing', async ({ id, isDone }, { from }) => {
    const intent = intents.drop(id, from);
    if (!intent || !isDone) return {};
    applied.note(id);
    if (intent.isDirectory) await moveFolder(parts, intent.from, intent.to);
    return {};
  });
}

async function makeFolder(
  { catalog, disk, marks, wants, ledger, applied }: ReplicaParts,
  { operation, path, lineage, file, like, xattrs, debts }: RequestOf<typeof toSecondary.makeFolder>,
  primary: NodeId,
): Promise<void> {
  const { store } = disk;
  const found = await store.lstat(path);
  if (found && !isDirectory(found)) throw new FsError('EEXIST');
  if (!found) {
    const stale = catalog.folderAt(path);
    if (stale && !stale.isPending) catalog.removeFolder(stale);
    if (file) await inDirectoriesAnyway(store, [parentOf(path)], () => store.make(path, file));
    else if (like) await makeDirectoryLike(store, path, like);
  }
  const folder = catalog.ensureFolder(path);
  if (!found) folder.isOwn = false;
  if (found && !folder.lineage) {
    catalog.setLineage(folder, catalog.lineageOf(catalog.renumbered(found)));
    marks.noteUnexplored(path);
    wants.review(folder);
  }
  if (found) wants.review(folder.parent);
  // The oldest part speaks for a directory. A mirror comes just after its primary, and so next when that is lost.
  const birthtimeNs = lineage.birthtimeNs + 1n;
  if (!folder.lineage || birthtimeNs < folder.lineage.birthtimeNs) {
    catalog.setLineage(folder, { ...lineage, birthtimeNs });
    await writeXattrs(store, path, xattrs);
  }
  folder.primaries = union(folder.primaries, [primary]);
  if (folder.isOwn) wants.reconsider(folder);
  ledger.takeOn(folder, debts);
  applied.note(operation);
}

/** Of several primaries, the first moves it. Copies that cannot move with it go, and their primaries make others. */
async function moveFolder({ catalog, disk, partners }: ReplicaParts, from: Path, to: Path): Promise<void> {
  const folder = catalog.folderAt(from);
  if (!folder || folder.isOwn) return;
  try {
    await inDirectoriesAnyway(disk.store, [parentOf(from), parentOf(to)], () => disk.moveDirectory(from, to, true));
  } catch {
    for (const each of catalog.allFolders(folder)) {
      for (const copy of [...each.entries.values()].filter((entry) => entry instanceof Copy)) {
        await disk.discard(copy);
        partners.reportMissing(copy);
      }
      each.primaries = [];
      await disk.dropIfUnused(each);
    }
  }
}
