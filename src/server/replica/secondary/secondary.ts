import { type Attributes, MAX_IO_BYTES, typeOf } from '../../../base/files/attributes';
import { FsError } from '../../../base/errors';
import { allFinished, KeyedMutex } from '../../../base/locks';
import { parentOf, type Path, ROOT } from '../../../base/path';
import { writePieces } from '../../../base/files/pieces';
import { isIntact } from '../../../cluster/epochs';
import { patiently } from '../../../cluster/timing';
import type { Message, ReplyOf, RequestOf } from '../../../net/rpc/message';
import {
  type ReplicaGroup,
  type CopyHolder,
  isUsersFile,
  toSecondary,
  type toSurvivor,
} from '../../../net/rpc/messages/replicas';
import type { IncomingCall } from '../../../net/rpc/rpc';
import { isPlainCopy } from '../../../store/in-use';
import { inDirectoriesAnyway, quietly } from '../../../store/insisting';
import type { LocalStat, StoreFile } from '../../../store/store';
import { statIfThere, statOrFail } from '../../../store/walk';
import { inodeHashOf, reservedPath } from '../catalog';
import { changeXattr, writeXattrs } from '../primary/folder-mirror';
import { type ChangeTarget, takeAttributes } from '../primary/file-mirror';
import type { ReplicaParts } from '../parts';
import { type Copy, isSameTime, type CopyLink, storedPathOf } from '../records';

type Request<Name extends keyof typeof toSecondary> = RequestOf<(typeof toSecondary)[Name]>;
type Change = ReplyOf<typeof toSurvivor.lastChange>;
const SPACE_MAX_AGE_MS = 1000;
const NO_DATA = new Uint8Array();

/** Runs `work` on behalf of a primary, under the disk's lock, unless a view has parted the two. */
export function forPrimary<Request extends { epoch: number }, Reply>(
  { context, peers, disk, publisher, journal }: ReplicaParts,
  message: Message<Request, Reply>,
  lock: 'withReadLock' | 'withWriteLock',
  work: (request: Request, call: IncomingCall) => Reply | Promise<Reply>,
): void {
  context.rpc.handle(message, async (request, call) => {
    if (peers.recovering || request.epoch > peers.view.epoch) await peers.enter(request.epoch);
    const reply = await disk[lock](() => {
      peers.checkFence(call.from, request.epoch);
      return work(request, call);
    });
    await journal.flush();
    await publisher.published();
    return reply;
  });
}

/** Keeps this store's hidden copies as their primaries say. A request that comes twice is carried out once. */
export class Secondary {
  private readonly updating = new KeyedMutex<number>();
  /** Of the hot copies that have another secondary, which may miss it. Its bytes are read back from the file. */
  private readonly lastChanges = new WeakMap<Copy, Change>();
  /** The hot copies that no other program was using at their first change. */
  private readonly checked = new WeakSet<Copy>();
  private room = { untilMs: -Infinity, hasRoom: true };

  /** @param promote Makes a copy the primary. */
  constructor(
    private readonly parts: ReplicaParts,
    promote: (copy: Copy, hasLocks: boolean) => void,
  ) {
    const { context, catalog, disk, peers } = parts;
    const done = () => ({});
    forPrimary(parts, toSecondary.lease, 'withReadLock', async () => ({ hasRoom: await this.hasRoom() }));
    forPrimary(parts, toSecondary.make, 'withWriteLock', (request) => this.make(request));
    forPrimary(parts, toSecondary.adoptFile, 'withWriteLock', (request) => this.adoptFile(request));
    forPrimary(parts, toSecondary.changeNames, 'withWriteLock', (request) => this.changeNames(request).then(done));
    forPrimary(parts, toSecondary.complete, 'withWriteLock', (request) => this.complete(request).then(done));
    forPrimary(parts, toSecondary.markClean, 'withWriteLock', (request) => this.markClean(request).then(done));
    forPrimary(parts, toSecondary.update, 'withReadLock', (request, { progress }) =>
      this.updating.holding(request.group.ino, () =>
        this.update(this.find(request.group.ino), request, progress).then(done),
      ),
    );
    forPrimary(parts, toSecondary.fill, 'withReadLock', async ({ ino, offset, data }) => {
      await (await this.fileOf(this.find(ino))).write(data, offset);
      return {};
    });
    forPrimary(parts, toSecondary.dismiss, 'withWriteLock', async ({ ino, fate, ifIncoming }) => {
      const copy = catalog.copies.get(ino);
      if (copy && (ifIncoming ? copy.role === 'incoming' : !copy.isShown))
        await (fate === 'remove' ? disk.discard(copy) : fate === 'keep' ? disk.release(copy) : disk.setAside(copy));
      return {};
    });
    forPrimary(parts, toSecondary.takeOver, 'withWriteLock', async ({ epoch, group, hasLocks }) => {
      if ((catalog.copies.get(group.ino)?.term ?? -1) >= group.term) return {};
      const copy = await this.dirtied(this.find(group.ino), group, epoch);
      if (copy.names.some((link) => link.parkedAt)) throw new FsError('EEXIST');
      promote(copy, hasLocks);
      return {};
    });
    context.rpc.handle(toSecondary.sync, async ({ epoch, ino, dataOnly }, { from, progress }) => {
      await peers.enter(epoch);
      peers.checkFence(from, epoch);
      await this.withFile(ino, true, (file) =>
        patiently(context, progress, allFinished([file.sync(dataOnly), parts.journal.sync()])),
      );
      return {};
    });
    context.rpc.handle(toSecondary.read, (request) => this.read(request));
    context.rpc.handle(toSecondary.served, ({ ino }) => {
      const copy = this.find(ino);
      const bytes = copy.servedBytes;
      copy.servedBytes = 0;
      return { bytes };
    });
  }

  /** Gives up a copy that another program has changed, and tells its primary. Call with the disk's lock held. */
  async giveUp(copy: Copy): Promise<void> {
    await this.parts.disk.release(copy);
    this.parts.peers.reportMissing(copy.group);
  }

  /** For a survivor that has missed it. */
  async lastChangeOf(copy: Copy): Promise<Change | undefined> {
    const change = this.lastChanges.get(copy);
    if (!change?.file) return change;
    const { pieces } = change.file;
    if (!pieces) return change;
    const file = await this.fileOf(copy);
    const data = Buffer.alloc(pieces.reduce((sum, { length }) => sum + length, 0));
    let start = 0;
    for (const { offset, length } of pieces) await file.read(data.subarray(start, (start += length)), offset);
    return { file: { ...change.file, data } };
  }

  /** Makes a change that another survivor has had, if each copy that it is about `isEligible` and just one behind. */
  async repeat({ names, file }: Change, epoch: number, isEligible: (copy: Copy) => boolean): Promise<void> {
    const { copies } = this.parts.catalog;
    const find = (ino: number) => copies.get(ino) as Copy;
    const groups = [file, names?.moved, names?.removed].flatMap((part) => this.ifHeld(part)?.group ?? []);
    const isNext = ({ ino, sequence }: ReplicaGroup) =>
      copies.has(ino) && isEligible(find(ino)) && find(ino).sequence + 1 === sequence;
    if (groups.length === 0 || !groups.every(isNext)) return;
    // The lists of holders in the change still name the lost primary.
    const current = <Part extends { group: ReplicaGroup }>(part: Part): Part => ({
      ...part,
      group: { ...find(part.group.ino).group, sequence: part.group.sequence },
    });
    if (file) await this.update(find(file.group.ino), { epoch, ...current(file) }, () => undefined);
    if (!names) return;
    const [moved, removed] = [this.ifHeld(names.moved), this.ifHeld(names.removed)];
    const { operation } = names;
    await this.changeNames(
      { epoch, operation, moved: moved && current(moved), removed: removed && current(removed) },
      find,
    );
  }

  private ifHeld<Part extends { group: ReplicaGroup }>(part: Part | undefined): Part | undefined {
    return part?.group.holders.some(({ node }) => node === this.parts.context.rpc.self) ? part : undefined;
  }

  private find(ino: number): Copy {
    const copy = this.parts.catalog.copies.get(ino);
    if (copy?.role !== 'secondary' && copy?.role !== 'incoming') throw new FsError('ENOENT');
    return copy;
  }

  private setGroup(copy: Copy, group: ReplicaGroup, epoch: number): void {
    // Those whom a later view takes out must stay until it is sorted, which notes what they are owed.
    const { view } = this.parts.peers;
    const isStillIn = ({ node }: CopyHolder) => isIntact(view, node, epoch);
    copy.group = view.epoch === epoch ? group : { ...group, holders: group.holders.filter(isStillIn) };
  }

  /** The copy, ready for a change. It keeps its count of changes until that has been made. */
  private async dirtied(copy: Copy, group: ReplicaGroup, epoch: number): Promise<Copy> {
    if (!copy.isDirty) {
      const stat = await this.parts.disk.check(copy);
      if (!stat || !copy.isAsLeft(stat)) {
        await this.giveUp(copy);
        throw new FsError('ENOENT');
      }
      copy.isDirty = true;
    }
    if (group.sequence >= copy.sequence) this.setGroup(copy, { ...group, sequence: copy.sequence }, epoch);
    return copy;
  }

  /**
   * Gives the copy up unless a change may reach it. One that FedFS made is checked once while it is hot, and again before
   * it loses a name; a file that was the user's is checked every time.
   */
  private async admitChange(copy: Copy, isRemoval = false): Promise<void> {
    const { context, disk, peers } = this.parts;
    const isDue = isRemoval || !this.checked.has(copy) || isUsersFile(copy.holderAt(context.rpc.self));
    if (!isDue || copy.role === 'incoming' || copy.names.length === 0) return;
    const before = await disk.check(copy);
    const isInUse = before && (await disk.isInUse(copy, before));
    const stat = await disk.check(copy);
    if (!stat || !copy.isAsLeft(stat)) await this.giveUp(copy);
    else if (isInUse) await disk.setAside(copy).then(() => peers.reportMissing(copy.group));
    else return void this.checked.add(copy);
    throw new FsError('ENOENT');
  }

  private async fileOf(copy: Copy): Promise<StoreFile> {
    if (copy.file) return copy.file;
    const file = await this.parts.disk.open(copy, 'read-write');
    const other = copy.file as StoreFile | undefined;
    if (other) await file.close();
    return (copy.file = other ?? file);
  }

  private async targetOf(copy: Copy): Promise<ChangeTarget> {
    if (copy.type === 'file') return this.fileOf(copy);
    const { store } = this.parts.disk;
    const path = copy.storedPath;
    if (path === undefined) throw new FsError('ENOENT');
    return { stat: () => statOrFail(store, path), setAttributes: (changes) => store.setAttributes(path, changes) };
  }

  private async takeAttributes(copy: Copy, attributes: Attributes): Promise<void> {
    copy.noteOwn(await takeAttributes(await this.targetOf(copy), attributes), attributes.ctimeNs);
  }

  private async make({ epoch, group, operation, globalId, path, names = [], file }: Request<'make'>) {
    const { context, catalog, disk, applied, journal } = this.parts;
    const { store } = disk;
    const earlier = catalog.copies.get(group.ino);
    if (earlier?.isShown) throw new FsError('EEXIST');
    if (earlier) await disk.discard(earlier);
    for (const name of names) if (await statIfThere(store, name)) throw new FsError('EEXIST');
    const copy = catalog.add(globalId, typeOf(file.mode), path === undefined ? 'incoming' : 'secondary');
    let inodeHash = 0;
    const put = async (at: Path) => {
      if (copy.type === 'file') copy.file = await store.create(at, file, 'read-write');
      const stat = await (copy.file?.stat() ?? store.make(at, file));
      catalog.bind(copy, stat);
      inodeHash = inodeHashOf(stat);
    };
    copy.isDirty = true;
    this.setGroup(copy, group, epoch);
    try {
      if (path === undefined) await quietly(store, [ROOT], () => put((copy.incomingAt ??= reservedPath(context))));
      else {
        copy.otherNames = [catalog.linkFor(path)];
        await journal.changing([copy], 'arrival', () =>
          disk.place(copy, path, (at) => inDirectoriesAnyway(store, [parentOf(at)], () => put(at))),
        );
      }
    } catch (error) {
      await disk.forget(copy);
      throw error;
    }
    this.checked.add(copy);
    applied.note(operation, copy.ino);
    return { inodeHash, hasRoom: await this.hasRoom() };
  }

  private async adoptFile({
    epoch,
    group,
    globalId,
    path,
    otherPaths,
    provenCtimeNs,
    attributes,
  }: Request<'adoptFile'>) {
    const { context, catalog, disk, replication, isOpen } = this.parts;
    const stat = await statOrFail(disk.store, path);
    const earlier = catalog.copyOf(stat);
    if (earlier?.ino === group.ino) return { inodeHash: inodeHashOf(stat) };
    const isFree = !earlier || (earlier.holders.length === 1 && !earlier.isDirty && earlier.learner === undefined);
    const isAsProven = (earlier?.describe(stat) ?? stat).ctimeNs === provenCtimeNs;
    if (!isFree || !isAsProven || !hasSameRights(stat, attributes)) throw new FsError('EBUSY');
    if (isOpen(earlier?.ino ?? catalog.globalIdOf(stat).ino)) throw new FsError('EBUSY');
    if (!(await isPlainCopy(disk.store, context.clock, path, stat.ctimeNs, 1 + otherPaths.length)))
      throw new FsError('EBUSY');
    for (const other of otherPaths) {
      const { dev, ino } = await statOrFail(disk.store, other);
      if (dev !== stat.dev || ino !== stat.ino) throw new FsError('EBUSY');
    }
    const incoming = catalog.copies.get(group.ino);
    if (incoming && incoming.role !== 'incoming') throw new FsError('EBUSY');
    if (incoming) await disk.discard(incoming);
    if (earlier) await disk.forget(earlier);
    const copy = catalog.add(globalId, typeOf(stat.mode), 'secondary');
    catalog.bind(copy, stat);
    for (const each of [path, ...otherPaths]) copy.addName(catalog.linkFor(each));
    copy.isDirty = true;
    this.setGroup(copy, group, epoch);
    for (const { folder } of copy.names) {
      disk.reveal(folder);
      replication.review(folder);
    }
    await this.parts.journal.changing([copy], 'contents', () => this.takeAttributes(copy, attributes));
    return { inodeHash: inodeHashOf(stat) };
  }

  private async changeNames(request: Request<'changeNames'>, find = (ino: number) => this.find(ino)): Promise<void> {
    const { epoch, operation } = request;
    const [moved, removed] = [this.ifHeld(request.moved), this.ifHeld(request.removed)];
    const { disk, applied } = this.parts;
    const { store } = disk;
    const source = moved && (await this.dirtied(find(moved.group.ino), moved.group, epoch));
    const target = removed && (await this.dirtied(find(removed.group.ino), removed.group, epoch));
    if (source ? source.sequence >= moved.group.sequence : target && target.sequence >= removed.group.sequence) return;
    if (source) await this.admitChange(source);
    if (target) await this.admitChange(target, true);
    const from = source && moved.from !== undefined ? linkOf(source, moved.from) : undefined;
    const lost = target && linkOf(target, removed.path);
    const sourcePath = source && (from ? storedPathOf(from) : source.storedPath);
    if (source && sourcePath === undefined) throw new FsError('ENOENT');
    if (target?.type === 'file' && removed?.isOpen) await this.fileOf(target);

    const within = moved?.isFound ? quietly : inDirectoriesAnyway;
    const anyway = (paths: Path[], work: () => Promise<void>) => within(store, paths.map(parentOf), work);
    const copies = [source, target].filter((copy) => copy !== undefined);
    if (source) source.otherNames = [...source.otherNames, this.parts.catalog.linkFor(moved.to)];
    await this.parts.journal.changing(copies, 'names', async () => {
      if (source && sourcePath !== undefined) {
        const put = (at: Path, replace = false) =>
          anyway([sourcePath, at], () => (from ? store.rename(sourcePath, at, replace) : store.link(sourcePath, at)));
        if (target && lost && lost.parkedAt === undefined) {
          await put(moved.to, true);
          target.dropName(lost);
          source.addName({ ...lost });
        } else await disk.place(source, moved.to, put);
        if (from) await this.retire(source, from);
        source.sequence = moved.group.sequence;
      }
      if (target && lost) {
        const path = storedPathOf(lost);
        if (target.names.includes(lost)) await anyway([path], () => store.unlink(path));
        await this.retire(target, lost);
        target.sequence = removed.group.sequence;
      }
    });
    for (const copy of copies) this.remember(copy, { names: request });
    applied.note(operation);
  }

  /** The primary may have the name for a moment longer. */
  private retire(copy: Copy, link: CopyLink): Promise<void> {
    copy.otherNames = [...copy.otherNames, link];
    return this.parts.disk.unname(copy, link);
  }

  private async update(copy: Copy, request: Request<'update'>, progress: () => void): Promise<void> {
    const { epoch, group, operation, offset, pieces, data, allocation, xattr, attributes } = request;
    const { context, disk, applied, journal } = this.parts;
    await this.dirtied(copy, group, epoch);
    if (!attributes || copy.sequence >= group.sequence) return;
    await this.admitChange(copy);
    // A copy is hot for as long as the file is open, and another program can write to it then too.
    if (copy.role !== 'incoming' && !copy.isAsLeft(await (await this.targetOf(copy)).stat())) {
      await this.giveUp(copy);
      throw new FsError('ENOENT');
    }
    if (copy.role !== 'incoming') journal.begin(copy, 'contents');
    try {
      await journal.flush();
      if (offset !== undefined) await (await this.fileOf(copy)).write(data, offset);
      if (pieces) await writePieces(await this.fileOf(copy), data, pieces, progress);
      if (allocation) {
        const file = await this.fileOf(copy);
        await patiently(context, progress, file.allocate(allocation.offset, allocation.length, allocation.mode));
      }
      if (xattr && copy.storedPath !== undefined) await changeXattr(disk.store, copy.storedPath, xattr);
      await this.takeAttributes(copy, attributes);
    } catch (error) {
      // What it did get to must not pass for another program's doing.
      copy.noteOwn(await (await this.targetOf(copy)).stat());
      throw error;
    } finally {
      journal.end(copy);
    }
    copy.sequence = group.sequence;
    const written = offset === undefined ? pieces : [{ offset, length: data.length }];
    // The value lies in the message's buffer, which is used again.
    const kept = xattr && { key: xattr.key, value: xattr.value && Buffer.from(xattr.value) };
    const file = { group, operation, pieces: written, data: NO_DATA, allocation, xattr: kept, attributes };
    this.remember(copy, { file });
    applied.note(operation);
  }

  private remember(copy: Copy, change: Change): void {
    if (copy.holders.length > 2) this.lastChanges.set(copy, change);
  }

  private async complete({ epoch, group, attributes, xattrs, paths, hints }: Request<'complete'>): Promise<void> {
    const { catalog, disk, rejoinLog, journal } = this.parts;
    const { store } = disk;
    const copy = this.find(group.ino);
    const at = copy.incomingAt;
    if (at === undefined) return;
    for (const path of paths) if (await store.lstat(path)) throw new FsError('EEXIST');
    await this.takeAttributes(copy, attributes);
    await writeXattrs(store, at, xattrs);
    this.setGroup(copy, group, epoch);
    copy.otherNames = paths.map((path) => catalog.linkFor(path));
    await journal.changing([copy], 'arrival', async () => {
      for (const [index, path] of paths.entries()) {
        const put = () => (index < paths.length - 1 ? store.link(at, path) : store.rename(at, path, false));
        await disk.place(copy, path, () => quietly(store, [ROOT, parentOf(path)], put));
      }
      if (paths.length === 0) await quietly(store, [ROOT], () => store.unlink(at));
      copy.incomingAt = undefined;
      copy.role = 'secondary';
      rejoinLog.importHints(copy, hints);
    });
  }

  private async markClean({ epoch, files }: Request<'markClean'>): Promise<void> {
    const { catalog, journal } = this.parts;
    const copies = files.flatMap(({ group }) => catalog.copies.get(group.ino) ?? []);
    await journal.changing(
      copies.filter(({ role }) => role === 'secondary'),
      'contents',
      () => this.markAllClean(epoch, files),
    );
  }

  private async markAllClean(epoch: number, files: Request<'markClean'>['files']): Promise<void> {
    const { catalog, disk } = this.parts;
    for (const { group, mtimeNs, ctimeNs } of files) {
      const copy = catalog.copies.get(group.ino);
      if (copy?.role !== 'secondary' || copy.term > group.term || copy.sequence > group.sequence) continue;
      this.setGroup(copy, group, epoch);
      let stat = copy.names.length > 0 ? await disk.check(copy) : undefined;
      const path = copy.storedPath;
      if (path === undefined) await disk.forget(copy);
      else if (!stat || !copy.isAsLeft(stat)) await this.giveUp(copy);
      else {
        // Each holder stamped its own copy when the file was made.
        if (!isSameTime(stat.mtimeNs, mtimeNs)) {
          await disk.store.setAttributes(path, { mtimeNs });
          stat = await statOrFail(disk.store, path);
        }
        copy.noteOwn(stat, ctimeNs);
        copy.isDirty = false;
        this.lastChanges.delete(copy);
        this.checked.delete(copy);
        copy.otherNames = [];
        await disk.closeFileOf(copy);
      }
    }
  }

  private async read({ ino, size, mtimeNs, offset, length }: Request<'read'>) {
    return this.withFile(ino, false, async (file, copy) => {
      const stat = await file.stat();
      const isCurrent = stat.size === size && (size === 0 || isSameTime(stat.mtimeNs, mtimeNs));
      if (copy.role !== 'secondary' || !isCurrent) throw new FsError('ENOENT');
      const buffer = Buffer.allocUnsafe(Math.max(0, Math.min(length, MAX_IO_BYTES, size - offset)));
      const count = await file.read(buffer, offset);
      copy.servedBytes += count;
      this.parts.context.counters.bytesRead += count;
      return { data: buffer.subarray(0, count) };
    });
  }

  /** For work that may take long, and so holds no lock. */
  private async withFile<T>(
    ino: number,
    isInsistent: boolean,
    work: (file: StoreFile, copy: Copy) => Promise<T>,
  ): Promise<T> {
    const { disk } = this.parts;
    const copy = this.find(ino);
    if (copy.file && copy.names.length === 0) return work(copy.file, copy);
    return disk.withOpenFile(copy, isInsistent, (file) => work(file, copy));
  }

  private async hasRoom(): Promise<boolean> {
    const { context, disk } = this.parts;
    const nowMs = context.clock.nowMs();
    if (nowMs >= this.room.untilMs) {
      const hasRoom = (await disk.store.space()).bytesAvailable >= context.config.minFreeBytes;
      this.room = { untilMs: nowMs + SPACE_MAX_AGE_MS, hasRoom };
    }
    return this.room.hasRoom;
  }
}

/** A copy takes its primary's mode and owner, which must not give the user's file to other people. */
function hasSameRights(stat: LocalStat, primary: Attributes): boolean {
  // An ordinary user's nodes can run under other ids on other hosts, and cannot change an owner.
  const mayChangeOwner = process.geteuid?.() === 0;
  return stat.mode === primary.mode && (!mayChangeOwner || (stat.uid === primary.uid && stat.gid === primary.gid));
}

function linkOf(copy: Copy, path: Path): CopyLink {
  const link = copy.linkAt(path);
  if (!link) throw new FsError('ENOENT');
  return link;
}
