// Renaming a directory in the store and in the catalog together. Call these with the disk's write lock held.
import { join, nameOf, parentOf, type Path } from '../../base/path';
import { isDirectory } from '../../base/files/attributes';
import { withDirectoryRights } from '../../store/owner-rights';
import { namesIn } from '../../store/walk';
import type { Disk } from './disk';
import { Copy, Folder, union } from './records';

/** Renames a directory. Hidden copies that lie beneath `to` are merged into it. */
export function moveDirectory(disk: Disk, from: Path, to: Path, replace: boolean): Promise<void> {
  return moving(disk, disk.catalog.folderAt(from), to, () => moveAnnounced(disk, from, to, replace));
}

/** Merges a hidden mirror into `target`, another part of the same directory that has been renamed already. */
export function joinDirectory(disk: Disk, mirror: Folder, target: Folder): Promise<void> {
  return moving(disk, mirror, target.path, async () => {
    await moveContents(disk, mirror.path, target.path);
    absorb(disk, target, mirror);
  });
}

/** Tells the journal first, so that what lies in the directory is found wherever a crash leaves it. */
async function moving(disk: Disk, folder: Folder | undefined, to: Path, work: () => Promise<void>): Promise<void> {
  if (!folder) return work();
  folder.movingTo = to;
  disk.catalog.onChange(folder);
  try {
    await disk.journal.flush();
    await work();
  } finally {
    folder.movingTo = undefined;
    disk.catalog.onChange(folder);
  }
}

async function moveAnnounced(disk: Disk, from: Path, to: Path, replace: boolean): Promise<void> {
  const { store, catalog } = disk;
  const [source, target] = [catalog.folderAt(from), catalog.folderAt(to)];
  if (target && target.entries.size > 0) {
    await moveContents(disk, to, from);
    await store.rename(from, to, false);
  } else await store.rename(from, to, replace || target?.isOwn === false);
  if (!source && !target) return;
  const moved = source ?? catalog.ensureFolder(from);
  moved.detach();
  if (target) absorb(disk, moved, target);
  moved.parent = catalog.ensureFolder(parentOf(to));
  moved.name = nameOf(to);
  moved.attach();
  catalog.removals++;
  if (moved.isOwn) disk.reveal(moved.parent);
}

async function moveContents(disk: Disk, source: Path, target: Path): Promise<void> {
  const { store, catalog } = disk;
  for (const name of (await namesIn(store, source)).names) {
    const [one, other] = [join(source, name), join(target, name)];
    if (isDirectory(await store.lstat(other))) {
      // Without a record, it would take that of the hidden one, and go out of sight.
      catalog.ensureFolder(other);
      await moveContents(disk, one, other);
    } else await withDirectoryRights(store, [source, target], () => store.rename(one, other, false));
  }
  await store.rmdir(source);
}

/** Merges the record `other` into `folder`, once their directories are one on the disk. */
function absorb(disk: Disk, folder: Folder, other: Folder): void {
  folder.isOwn ||= other.isOwn;
  folder.mirrors = union(folder.mirrors, other.mirrors);
  folder.primaries = union(folder.primaries, other.primaries);
  for (const [name, entry] of [...other.entries]) {
    const rival = folder.entries.get(name);
    if (entry instanceof Copy) {
      const link = entry.names.find((each) => each.folder === other && each.name === name);
      if (link) entry.dropName(link);
      entry.addName({ folder, name, parkedAt: undefined });
    } else if (rival instanceof Folder) absorb(disk, rival, entry);
    else {
      entry.parent = folder;
      entry.attach();
    }
  }
  other.entries.clear();
  disk.catalog.removeFolder(other);
}
