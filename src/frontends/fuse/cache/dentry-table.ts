import type { InodeTable } from './inode-table';
import { type Dentry, type EntryName, type Inode, keyOfEntry } from './inode';

/** How long after a move the kernel may still act on an answer about the old name. */
const LATE_ANSWER_MS = 1000;

/**
 * Where the kernel has each directory, which lags behind the federation when another node has renamed it.
 *
 * The kernel keeps one dentry for a directory's node id. When a lookup gives that id under another parent, it moves the
 * dentry if it can get the locks without waiting, and otherwise fails with ESTALE (`__d_unalias` in fs/dcache.c). A rename
 * holds one of those locks itself, and mkdir(2) does not try again. So only `DirectoryMover` is given the id there. Whoever
 * comes before it gets an *alias*, which is a further id for the same directory.
 */
export class DentryTable {
  private readonly byPlace = new Map<string, Dentry>();
  private readonly byFormerPlace = new Map<string, Dentry>();

  constructor(private readonly inodes: InodeTable) {}

  at(place: EntryName): Dentry | undefined {
    return this.byPlace.get(keyOfEntry(place));
  }

  /** The dentry that a lookup of `place` may be checking. The kernel detaches it unless the answer is its node id. */
  checkedAt(place: EntryName): Dentry | undefined {
    const key = keyOfEntry(place);
    return this.byPlace.get(key) ?? this.byFormerPlace.get(key);
  }

  /** Whether the kernel holds `directory`, but only under other parents. */
  isElsewhere({ dentries }: Inode, { parentId }: EntryName): boolean {
    return dentries?.every(({ place }) => place.parentId !== parentId) === true;
  }

  /** Counts a lookup that gives `directory` at `place`, where the kernel needs no lock to put it. */
  enter(directory: Inode, place: EntryName): Dentry {
    const beside = directory.dentries?.filter((dentry) => dentry.place.parentId === place.parentId);
    let dentry = beside?.find((dentry) => dentry.place.name === place.name) ?? beside?.[0];
    if (!dentry) {
      const nodeId = directory.dentries ? this.inodes.addAlias(directory) : directory.id;
      (directory.dentries ??= []).push((dentry = { inode: directory, nodeId, place, lookups: 0 }));
    }
    dentry.lookups++;
    this.move(dentry, place);
    return dentry;
  }

  /** Records that a lookup has moved it. */
  move(dentry: Dentry, place: EntryName): void {
    const from = keyOfEntry(dentry.place);
    if (from !== keyOfEntry(place)) {
      this.byFormerPlace.set(from, dentry);
      const expire = () => this.byFormerPlace.get(from) === dentry && this.byFormerPlace.delete(from);
      setTimeout(expire, LATE_ANSWER_MS).unref();
    }
    this.rename(dentry, place);
  }

  /** Records a rename through this mount. */
  rename(dentry: Dentry, place: EntryName): void {
    this.vacate(dentry);
    dentry.place = place;
    if (dentry.lookups > 0) this.byPlace.set(keyOfEntry(place), dentry);
  }

  /** For a dentry that the kernel has detached for good. */
  vacate(dentry: Dentry): void {
    if (this.at(dentry.place) === dentry) this.byPlace.delete(keyOfEntry(dentry.place));
  }

  /** Takes a FORGET, of any type of file. */
  forget(nodeId: number, lookups: number): void {
    const dentry = this.inodes.withId(nodeId)?.dentries?.find((dentry) => dentry.nodeId === nodeId);
    this.inodes.forget(nodeId, lookups);
    if (!dentry || (dentry.lookups -= lookups) > 0) return;
    this.vacate(dentry);
    const { inode } = dentry;
    const others = inode.dentries?.filter((other) => other !== dentry) ?? [];
    inode.dentries = others[0] && others;
    if (others[0]) this.inodes.removeAlias(inode, nodeId, others[0].nodeId);
  }
}
