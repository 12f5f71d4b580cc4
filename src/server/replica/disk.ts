import { andThen, type Awaitable, lastly, orElse } from '../../base/awaitable';
import { FsError, ignoring } from '../../base/errors';
import { conflictName } from '../../base/files/conflict-name';
import { ReadWriteLock } from '../../base/locks';
import { join, type Name, nameOf, parentOf, type Path, ROOT } from '../../base/path';
import { WorkUnderWay } from '../../base/tasks';
import { isDirectory } from '../../base/files/attributes';
import { nsOf } from '../../base/clock';
import type { Context } from '../../cluster/context';
import { patienceMsOf, succeedsWithinLease } from '../../cluster/timing';
import { isUsersFile } from '../../net/rpc/messages/replicas';
import type { NodeId } from '../../net/rpc/rpc';
import { isPlainCopy, useOf } from '../../store/in-use';
import { withDirectoryRights, openWithRights, keepingTimes } from '../../store/owner-rights';
import { type LocalStat, statIfThere, type Store, type StoreFile } from '../../store/store';
import type { Catalog } from './catalog';
import { isReserved, reservedPath } from './hidden-names';
import type { ReplicaJournal } from './journal/journal';
import { Copy, type CopyLink, Folder, pathOfLink, storedPathOf } from './records';

/** What the federation sees at a path. Without `stat` the name is free, or belongs to something hidden. */
export interface PathState {
  readonly stat?: LocalStat;
  readonly copy?: Copy;
  /** The secondary copy that another program has linked or moved to this name. */
  readonly stray?: Copy;
}

/** It watches the disk for changes to the names that the federation sees, and is told where the two differ. */
export interface NameObserver {
  /** Names in it may have been shown or hidden, with no change on the disk. */
  noteRevealed(directory: Path): void;
  /** The name has been hidden by a change that will be noted as its removal. */
  noteHidden(path: Path): void;
  /** The names that `work` passes to `note` have changed on the disk, but need not be reported. */
  changing<T>(directory: Path, work: (note: (name: Name) => void) => Awaitable<T>): Awaitable<T>;
}

/** What the home knows of the files that are open at this node. */
export interface HandleHooks {
  /** Whether any process has the file open through this node. */
  readonly isOpen: (ino: number) => boolean;
  readonly isOpeningOrClosing: (ino: number) => boolean;
  /** Closes a file's handles, when this node is no longer sure to be its primary. */
  readonly closeAll: (ino: number) => void;
  /** Closes all of the home's descriptors of the file, also those that calls are still using, which then fail. */
  readonly revokeAll: (ino: number) => Promise<unknown>;
}

/**
 * A store together with its catalog and journal, and the operations that keep the three in step.
 *
 * Call those that change anything within `withWriteLock`, and those that only look within `withReadLock`. Never wait
 * for another node with the lock held: that node may be waiting for this one to serve it as a secondary.
 *
 * A hidden copy whose name is taken by another file is parked: it lies under a reserved name until its own is free.
 */
export class Disk {
  observer: NameObserver | undefined;
  private readonly lock = new ReadWriteLock();
  /** `held` keeps the file open, so that another node that starts on this store does not remove it as a leftover. */
  private readonly parked = new Map<CopyLink, { readonly copy: Copy; readonly held: StoreFile | undefined }>();
  /** The secondary copies that were given up lately, the oldest first. Their primaries may not have heard of it yet. */
  private readonly released = new Set<{ primary: NodeId | undefined; paths: Path[]; untilMs: number }>();
  private readonly reads = new WeakMap<Copy, WorkUnderWay>();

  constructor(
    private readonly context: Pick<Context, 'clock' | 'config' | 'membership' | 'random' | 'rpc'>,
    readonly store: Store,
    readonly catalog: Catalog,
    private readonly handles: HandleHooks,
    readonly journal: ReplicaJournal,
  ) {}

  isOpen(ino: number): boolean {
    return this.handles.isOpen(ino);
  }

  withReadLock<T>(work: () => Promise<T>): Promise<T>;
  withReadLock<T>(work: () => Awaitable<T>): Awaitable<T>;
  withReadLock<T>(work: () => Awaitable<T>): Awaitable<T> {
    return this.lock.reading(work);
  }

  withWriteLock<T>(work: () => Promise<T>): Promise<T>;
  withWriteLock<T>(work: () => Awaitable<T>): Awaitable<T>;
  withWriteLock<T>(work: () => Awaitable<T>): Awaitable<T> {
    return lastly(this.lock.writing(work), () => this.journal.flush());
  }

  /** Runs `work`, which makes or removes each of `paths` once, as the name of a hidden copy or a mirror. */
  async changingHidden<T>([path, ...others]: readonly Path[], work: () => Awaitable<T>): Promise<T> {
    if (path === undefined || !this.observer) return work();
    return this.observer.changing(parentOf(path), async (note) => {
      const result = await this.changingHidden(others, work);
      note(nameOf(path));
      return result;
    });
  }

  /** What the federation sees at `path`. */
  look(path: Path): Awaitable<PathState> {
    return isReserved(path) ? {} : andThen(this.store.lstat(path), (stat) => (stat ? this.stateOf(path, stat) : {}));
  }

  private stateOf(path: Path, stat: LocalStat): PathState {
    const { catalog } = this;
    const entry = catalog.entryAt(path);
    if (entry instanceof Folder && isDirectory(stat)) return entry.isOwn ? { stat: this.describe(entry, stat) } : {};
    const copy = catalog.copyOf(stat);
    if (copy?.isShown) return { stat: copy.describe(stat), copy };
    if (copy?.role === 'secondary' && !copy.linkAt(path)) return { stat: catalog.renumbered(stat), stray: copy };
    return copy && copy === entry ? {} : { stat: catalog.renumbered(stat) };
  }

  /** The attributes of the copy's file, or nothing if one of its names no longer leads to it. */
  async check(copy: Copy): Promise<LocalStat | undefined> {
    const paths = copy.incomingAt ? [copy.incomingAt] : copy.names.map(storedPathOf);
    let stat = paths.length === 0 ? await copy.file?.stat() : undefined;
    for (const path of paths) {
      stat = await statIfThere(this.store, path);
      if (!stat || this.catalog.copyOf(stat) !== copy) return undefined;
    }
    return stat;
  }

  /** @param isInsistent Opens it even if its mode forbids that. */
  async open(copy: Copy, access: 'read' | 'read-write', isInsistent = true): Promise<StoreFile> {
    const path = copy.storedPath;
    if (path === undefined) throw new FsError('ENOENT');
    const file = await (isInsistent ? openWithRights(this.store, path, access) : this.store.open(path, access));
    if (this.catalog.copyOf(await file.stat()) === copy) return file;
    await file.close();
    throw new FsError('ENOENT');
  }

  /** Runs `work` on the copy without the lock, for work that may take long. Call with no lock held. */
  async withOpenFile<T>(copy: Copy, isInsistent: boolean, work: (file: StoreFile) => Promise<T>): Promise<T> {
    const { done } = await this.withReadLock(async () => {
      const file = await this.open(copy, 'read', isInsistent);
      const reads = this.reads.get(copy) ?? new WorkUnderWay();
      this.reads.set(copy, reads);
      return { done: reads.run(() => work(file).finally(() => file.close())) };
    });
    return done;
  }

  /**
   * Whether another program has a hidden copy open or has linked it, in which case no change may reach it. Where the
   * system cannot tell, a file that was the user's counts as open, and one that FedFS made does not.
   *
   * @param isRevoked The home's descriptors of it have been closed.
   */
  async isInUse(copy: Copy, stat: LocalStat, isRevoked = false): Promise<boolean> {
    const path = copy.storedPath;
    if (path === undefined || copy.incomingAt) return false;
    if (stat.nlink > copy.names.length) return true;
    if (copy.type !== 'file') return false;
    // A primary that has just handed over still has its handles, and one that was voted out may be in mid-change, or
    // still be waiting for a node to which it was sending a copy.
    if (!isRevoked && (this.isOpen(copy.ino) || this.handles.isOpeningOrClosing(copy.ino) || copy.underWay))
      return false;
    await this.closeDescriptorsOf(copy);
    const parked = copy.names.filter((link) => this.parked.has(link));
    for (const link of parked) await this.endPark(link);
    const use = await useOf(this.store, this.context.clock, path, stat);
    for (const link of parked) await this.notePark(copy, link);
    return use === 'unknown' ? isUsersFile(copy.holderAt(this.context.rpc.self)) : use === 'open';
  }

  /** Gives a hidden copy one more name, which `put` makes. If another file has that name, the copy is parked. */
  async place(copy: Copy, path: Path, put: (at: Path) => Promise<void>): Promise<void> {
    if (!(await this.store.lstat(path))) return put(path).then(() => copy.addName(this.catalog.linkFor(path)));
    const link = this.catalog.linkFor(path);
    copy.otherNames = [...copy.otherNames.filter((other) => pathOfLink(other) !== path), link];
    await this.park(copy, link, (at) => keepingTimes(this.store, [ROOT], () => put(at)));
    copy.addName(link);
  }

  /** Records a name of the copy. With `parkedAt` the file lies there until the name is free. */
  addName(copy: Copy, path: Path, parkedAt: Path | undefined): Promise<void> | undefined {
    const link = { folder: this.catalog.ensureFolder(parentOf(path)), name: nameOf(path), parkedAt };
    copy.addName(link);
    return parkedAt && this.notePark(copy, link);
  }

  /** Call once the name has been removed from the disk. */
  async unname(copy: Copy, link: CopyLink): Promise<void> {
    copy.dropName(link);
    this.catalog.removals++;
    if (!(await this.endPark(link))) await this.refill(pathOfLink(link));
  }

  /**
   * Parks the hidden copy at `path`, if there is one, for a file that is about to get that name.
   * @param wasHidden It was so when the change began, though a failover may have made it the primary since.
   */
  async vacate(path: Path, wasHidden = false): Promise<void> {
    const copy = this.catalog.entryAt(path);
    const link = copy instanceof Copy && (wasHidden || !copy.isShown) ? copy.linkAt(path) : undefined;
    if (!link || !(copy instanceof Copy) || !(await this.check(copy))) return;
    await this.park(copy, link, (at) => this.moveQuietly(path, at, !copy.isShown));
    link.folder.entries.delete(link.name);
    this.catalog.removals++;
  }

  /** Gives the name, if it is free, to a copy that is parked for it. */
  async refill(path: Path): Promise<void> {
    for (const [link, { copy }] of this.parked) {
      if (pathOfLink(link) === path && !(await this.store.lstat(path))) await this.unpark(copy, link, link.name);
    }
  }

  /** Unparks the copies that this node now shows, under conflict names where their own are taken. */
  async unparkShown(): Promise<void> {
    for (const [link, { copy }] of this.parked) if (copy.isShown) await this.unparkAnyway(copy, link);
  }

  /** @returns where it is now. */
  async unparkAnyway(copy: Copy, link: CopyLink): Promise<Path> {
    const own = pathOfLink(link);
    const path = (await this.store.lstat(own)) ? await this.conflictPathFor(own) : own;
    await this.unpark(copy, link, nameOf(path));
    this.reveal(link.folder);
    return path;
  }

  /** The first of this node's conflict names for `path` that is free in its store. */
  async conflictPathFor(path: Path): Promise<Path> {
    const node = this.context.membership.view.nameOf(this.context.rpc.self);
    for (let attempt = 1; ; attempt++) {
      const candidate = join(parentOf(path), conflictName(nameOf(path), node, attempt));
      if (!(await this.store.lstat(candidate))) return candidate;
    }
  }

  /** Removes a copy that is no longer needed. One that another program has changed or is using is released instead. */
  async discard(copy: Copy): Promise<void> {
    const stat = await this.statIfUnchanged(copy);
    if (stat && copy.type === 'file' && copy.names.length > 0) {
      const closing = this.handles.revokeAll(copy.ino);
      if (!(await succeedsWithinLease(this.context, closing))) return this.discardAfter(closing, copy);
    }
    // A program may write to it, and close it, during these waits.
    const isCopy = stat && !(await this.isInUse(copy, stat, true)) && (await this.statIfUnchanged(copy));
    if (!isCopy && copy.names.length > 0 && copy.role !== 'incoming') return this.release(copy);
    this.catalog.noteLent(copy.ino);
    if (copy.incomingAt) await this.unlinkQuietly(copy.incomingAt).catch(ignoring('ENOENT'));
    // The names leave the record only after the last unlink. If the journal had the copy with fewer names, that would
    // look like a change which the other holders have missed.
    const { names } = copy;
    for (const link of names) await this.unlinkQuietly(storedPathOf(link));
    await this.forget(copy);
    for (const link of names) if (link.parkedAt === undefined) await this.refill(pathOfLink(link));
  }

  /** Drops the copy's record and keeps its file, which becomes an ordinary file of this store. */
  async release(copy: Copy): Promise<void> {
    if (copy.role === 'secondary') this.noteRelease(copy);
    // The other holders go on under the file's number, which may be that of this very inode.
    if (copy.role !== 'primary') this.catalog.noteLent(copy.ino);
    for (const link of copy.names) if (link.parkedAt) await this.unparkAnyway(copy, link).catch(ignoring('ENOENT'));
    for (const { folder } of copy.names) this.reveal(folder);
    copy.voidHints();
    const forgotten = this.forget(copy);
    copy.role = 'released';
    await forgotten;
  }

  /** The paths of `node`'s files whose copies here were released so recently that it may not have heard of it. */
  lastReleasedFrom(node: NodeId): Path[] {
    const nowMs = this.context.clock.nowMs();
    return [...this.released].flatMap(({ primary, paths, untilMs }) =>
      primary === node && nowMs < untilMs ? paths : [],
    );
  }

  /**
   * Releases a copy that a change must not reach. It gets a conflict name, since the changed file keeps the name.
   * @returns its paths.
   */
  async setAside(copy: Copy): Promise<Path[]> {
    if (await this.check(copy).catch(() => undefined)) {
      for (const link of copy.names) {
        const name = nameOf(await this.conflictPathFor(pathOfLink(link)));
        await this.unpark(copy, link, name);
        await this.refill(pathOfLink(link));
      }
    }
    const paths = copy.names.map(pathOfLink);
    await this.release(copy);
    return paths;
  }

  async forget(copy: Copy): Promise<void> {
    const ending = copy.names.map((link) => this.endPark(link));
    this.catalog.forget(copy);
    await Promise.all([this.closeFileOf(copy), ...ending]);
  }

  async closeFileOf(copy: Copy): Promise<void> {
    const { file } = copy;
    copy.file = undefined;
    await orElse(file?.close(), () => undefined);
  }

  /** Shows the directory and those above as this node's own, and moves its change time so its manager rereads it. */
  reveal(folder: Folder): void {
    this.stamp(folder);
    this.observer?.noteRevealed(folder.path);
    if (folder.isOwn || !folder.parent) return;
    folder.isOwn = true;
    this.reveal(folder.parent);
  }

  /** For a directory that the federation removes. If it is a mirror too, it stays on the disk. */
  hide(folder: Folder): void {
    Object.assign(folder, { isOwn: false, isPending: true });
    if (folder.parent) this.stamp(folder.parent);
    if (folder.primaries.length > 0) this.observer?.noteHidden(folder.path);
  }

  /** Runs `make`, unless the directory is here already as another node's mirror. Then it only comes into view. */
  async makeDirectory(path: Path, make: () => Promise<unknown>): Promise<void> {
    const folder = this.catalog.folderAt(path);
    const isMirror = folder && (folder.isPending || !folder.isOwn) && isDirectory(await this.store.lstat(path));
    if (!isMirror) await make();
    if (folder && !folder.isOwn) this.reveal(folder);
  }

  /** Removes a mirror that no node needs any more. One that is not empty becomes this node's own. */
  async dropIfUnused(folder: Folder): Promise<void> {
    if (folder.isOwn || folder.primaries.length > 0) return;
    const { path } = folder;
    try {
      const remove = () => this.changingHidden([path], () => this.store.rmdir(path));
      await withDirectoryRights(this.store, [parentOf(path)], remove).catch(ignoring('ENOENT'));
      this.catalog.removeFolder(folder);
    } catch {
      this.reveal(folder);
    }
  }

  async close(): Promise<void> {
    for (const link of this.parked.keys()) await this.endPark(link);
  }

  /**
   * Closing waits for the calls on the disk, and an `fsync` can take minutes. Until then nothing tells whether a program
   * has the copy open too, so it is set aside, and removed later if it has stayed as it was.
   */
  private async discardAfter(closing: Promise<unknown>, copy: Copy): Promise<void> {
    const { store, catalog, context } = this;
    const paths = await this.setAside(copy);
    const isUnused = async (path: Path) => {
      const stat = await statIfThere(store, path);
      if (!stat || stat.ino !== copy.localIno || stat.generation !== copy.localGeneration) return false;
      if (catalog.copyOf(stat) || !copy.isAsLeft(stat)) return false;
      return isPlainCopy(store, context.clock, path, stat.ctimeNs, paths.length);
    };
    const remove = async () => {
      await this.closeDescriptorsOf(copy);
      for (const path of paths) if (!(await isUnused(path))) return;
      for (const path of paths) await this.unlinkQuietly(path);
    };
    closing.then(() => this.withWriteLock(remove)).catch(() => undefined);
  }

  private async statIfUnchanged(copy: Copy): Promise<LocalStat | undefined> {
    const stat = await this.check(copy).catch(() => undefined);
    // A primary that was voted out may be in the middle of a change of its own.
    return stat && (copy.isAsLeft(stat) || copy.underWay !== undefined) ? stat : undefined;
  }

  private async closeDescriptorsOf(copy: Copy): Promise<void> {
    await orElse(copy.sendingFrom?.close(), () => undefined);
    await this.reads.get(copy)?.finished();
    await this.closeFileOf(copy);
  }

  private unlinkQuietly(path: Path): Promise<void> {
    return keepingTimes(this.store, [parentOf(path)], () => this.store.unlink(path));
  }

  private stamp(folder: Folder): void {
    const nowNs = nsOf(this.context.clock.wallMs()) + 1n;
    folder.changedAtNs = nowNs > folder.changedAtNs ? nowNs : folder.changedAtNs + 1n;
  }

  private noteRelease({ holders, names }: Copy): void {
    for (const old of this.released) if (old.untilMs > this.context.clock.nowMs() || !this.released.delete(old)) break;
    const untilMs = this.context.clock.nowMs() + patienceMsOf(this.context.config);
    this.released.add({ primary: holders[0]?.node, paths: names.map(pathOfLink), untilMs });
  }

  /**
   * Has `move` put the copy under a reserved name, which stands for `link`: one of its `names` or `otherNames`. The
   * journal knows first. Otherwise, after a crash, the copy would count as removed, and its file as a leftover.
   */
  private async park(copy: Copy, link: CopyLink, move: (at: Path) => Promise<void>): Promise<void> {
    const at = (link.parkedAt = reservedPath(this.context));
    this.catalog.onChange(copy);
    try {
      await this.journal.flush();
      await move(at);
    } catch (error) {
      link.parkedAt = undefined;
      throw error;
    }
    await this.notePark(copy, link);
  }

  private async notePark(copy: Copy, link: CopyLink): Promise<void> {
    const held = await orElse(this.store.open(storedPathOf(link), 'read'), () => undefined);
    this.parked.set(link, { copy, held });
  }

  /** @returns whether it was parked. */
  private async endPark(link: CopyLink): Promise<boolean> {
    const parked = this.parked.get(link);
    this.parked.delete(link);
    await orElse(parked?.held?.close(), () => undefined);
    return parked !== undefined;
  }

  private describe(folder: Folder, stat: LocalStat): LocalStat {
    const { globalId, changedAtNs, hiddenSubdirectories } = folder;
    return {
      ...(globalId ? { globalId, ...stat, birthtimeNs: globalId.birthtimeNs } : this.catalog.renumbered(stat)),
      nlink: stat.nlink < 2 ? stat.nlink : Math.max(2, stat.nlink - hiddenSubdirectories),
      ctimeNs: changedAtNs > stat.ctimeNs ? changedAtNs : stat.ctimeNs,
    };
  }

  private async unpark(copy: Copy, link: CopyLink, name: Name): Promise<void> {
    await this.moveQuietly(storedPathOf(link), join(link.folder.path, name), !copy.isShown);
    copy.dropName(link);
    copy.addName({ folder: link.folder, name, parkedAt: undefined });
    await this.endPark(link);
  }

  private moveQuietly(from: Path, to: Path, isHidden: boolean): Promise<void> {
    const move = () => this.changingHidden(isHidden ? [from, to] : [], () => this.store.rename(from, to, false));
    return keepingTimes(this.store, [parentOf(from), parentOf(to)], move);
  }
}
