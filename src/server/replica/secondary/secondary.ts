// This folder is the secondary's side of replication: it keeps hidden copies as their primaries say. This file applies
// changes to existing copies, `new-copies.ts` makes new ones, and `secondary-folders.ts` keeps their directories.
import type { Awaitable } from '../../../base/awaitable';
import { FsError } from '../../../base/errors';
import { MAX_IO_BYTES, NO_DATA } from '../../../base/files/attributes';
import { writePieces } from '../../../base/files/pieces';
import { KeyedMutex } from '../../../base/locks';
import { parentOf, type Path } from '../../../base/path';
import { allFinished } from '../../../base/tasks';
import type { Context } from '../../../cluster/context';
import { patiently } from '../../../cluster/timing';
import type { ReplyOf } from '../../../net/rpc/message';
import type { ReplicaGroup, SecondaryRequest, toSurvivor } from '../../../net/rpc/messages/replicas';
import { toSecondary } from '../../../net/rpc/messages/replicas';
import { withDirectoryRights, keepingTimes } from '../../../store/owner-rights';
import { statOrFail, type StoreFile } from '../../../store/store';
import type { AppliedOperations } from '../applied';
import type { Disk } from '../disk';
import type { Promoter } from '../failover/promoter';
import { type Copy, type CopyLink, isSameTime, storedPathOf } from '../records';
import { changeXattr } from '../xattrs';
import type { SecondaryCopies } from './copies';
import type { PrimaryRequests } from './requests';

const GROUP_AND_OTHERS = 0o077;

type Change = ReplyOf<typeof toSurvivor.lastChange>;

/** Repeats the primaries' changes on this store's hidden copies. A request that comes twice is carried out once. */
export class Secondary {
  private readonly updating = new KeyedMutex<number>();
  /** The last change to each dirty copy that has another secondary, which may have missed it. Data is read back. */
  private readonly lastChanges = new WeakMap<Copy, Change>();

  constructor(
    private readonly context: Pick<Context, 'clock' | 'config' | 'counters' | 'rpc'>,
    private readonly disk: Disk,
    private readonly applied: AppliedOperations,
    private readonly copies: SecondaryCopies,
    requests: PrimaryRequests,
    promoter: Promoter,
  ) {
    const { catalog, journal } = disk;
    requests.handle(toSecondary.changeNames, 'withWriteLock', (request) => this.changeNames(request));
    requests.handle(toSecondary.markClean, 'withWriteLock', (request) => this.markClean(request));
    requests.handle(toSecondary.update, 'withReadLock', (request, { progress }) =>
      this.updating.holding(request.group.ino, () => this.update(copies.find(request.group.ino), request, progress)),
    );
    requests.handle(toSecondary.dismiss, 'withWriteLock', async ({ ino, fate, ifIncoming }) => {
      const copy = catalog.copies.get(ino);
      if (copy && (ifIncoming ? copy.role === 'incoming' : !copy.isShown))
        await (fate === 'remove' ? disk.discard(copy) : fate === 'keep' ? disk.release(copy) : disk.setAside(copy));
    });
    requests.handle(toSecondary.takeOver, 'withWriteLock', async ({ epoch, group, hasLocks }) => {
      if ((catalog.copies.get(group.ino)?.term ?? -1) >= group.term) return;
      const copy = await copies.dirtied(copies.find(group.ino), group, epoch);
      if (copy.names.some((link) => link.parkedAt)) throw new FsError('EEXIST');
      // A primary that hands over has recalled its tokens, so only locks remain to be reclaimed.
      promoter.promote(copy, 0, hasLocks ? promoter.handedLocksGraceMs() : 0);
    });
    requests.handleSync(toSecondary.sync, ({ ino, dataOnly }, { progress }) =>
      this.withFile(copies.find(ino), true, (file) =>
        patiently(context, progress, allFinished([file.sync(dataOnly), journal.sync()])),
      ),
    );
    context.rpc.handle(toSecondary.read, (request) => this.read(request));
    context.rpc.handle(toSecondary.served, ({ ino }) => {
      const copy = copies.find(ino);
      const bytes = copy.servedBytes;
      copy.servedBytes = 0;
      return { bytes };
    });
  }

  /** For another secondary, which has missed this change because the primary was lost. */
  async lastChangeOf(copy: Copy): Promise<Change | undefined> {
    const change = this.lastChanges.get(copy);
    if (!change?.file?.pieces) return change;
    const { pieces } = change.file;
    const file = await this.copies.fileOf(copy);
    const data = Buffer.alloc(pieces.reduce((sum, { length }) => sum + length, 0));
    let start = 0;
    for (const { offset, length } of pieces) await file.read(data.subarray(start, (start += length)), offset);
    return { file: { ...change.file, data } };
  }

  /** Makes a change that another secondary has had, if each copy concerned `isEligible` and is just one behind. */
  async repeat({ names, file }: Change, epoch: number, isEligible: (copy: Copy) => boolean): Promise<void> {
    const { copies } = this.disk.catalog;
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
    const request = { epoch, operation, moved: moved && current(moved), removed: removed && current(removed) };
    await this.changeNames(request, find);
  }

  /** A rename concerns two files, of which this node may hold only one. */
  private ifHeld<Part extends { group: ReplicaGroup }>(part: Part | undefined): Part | undefined {
    return part?.group.holders.some(({ node }) => node === this.context.rpc.self) ? part : undefined;
  }

  private async changeNames(
    request: SecondaryRequest<'changeNames'>,
    find = (ino: number) => this.copies.find(ino),
  ): Promise<void> {
    const { epoch, operation } = request;
    const [moved, removed] = [this.ifHeld(request.moved), this.ifHeld(request.removed)];
    const { store } = this.disk;
    const source = moved && (await this.copies.dirtied(find(moved.group.ino), moved.group, epoch));
    const target = removed && (await this.copies.dirtied(find(removed.group.ino), removed.group, epoch));
    if (source ? source.sequence >= moved.group.sequence : target && target.sequence >= removed.group.sequence) return;
    if (source) await this.copies.admitChange(source);
    if (target) await this.copies.admitChange(target, true);
    const from = source && moved.from !== undefined ? linkOf(source, moved.from) : undefined;
    const lost = target && linkOf(target, removed.path);
    const sourcePath = source && (from ? storedPathOf(from) : source.storedPath);
    if (source && sourcePath === undefined) throw new FsError('ENOENT');
    if (target?.type === 'file' && removed?.isOpen) await this.copies.fileOf(target);

    const within = moved?.isFound ? keepingTimes : withDirectoryRights;
    const anyway = (paths: Path[], work: () => Awaitable<void>, changed = paths) =>
      within(store, paths.map(parentOf), () => this.disk.changingHidden(changed, work));
    const copies = [source, target].filter((copy) => copy !== undefined);
    if (source) source.otherNames = [...source.otherNames, this.disk.catalog.linkFor(moved.to)];
    await this.disk.journal.changing(copies, 'names', async () => {
      if (source && sourcePath !== undefined) {
        const put = (at: Path, replace = false) =>
          from
            ? anyway([sourcePath, at], () => store.rename(sourcePath, at, replace))
            : anyway([sourcePath, at], () => store.link(sourcePath, at), [at]);
        if (target && lost && lost.parkedAt === undefined) {
          await put(moved.to, true);
          target.dropName(lost);
          source.addName({ ...lost });
        } else await this.disk.place(source, moved.to, put);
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
    this.applied.note(operation);
  }

  /** Drops a name from the record. The primary, which acts last, may still have it. */
  private retire(copy: Copy, link: CopyLink): Promise<void> {
    copy.otherNames = [...copy.otherNames, link];
    return this.disk.unname(copy, link);
  }

  private async update(copy: Copy, request: SecondaryRequest<'update'>, progress: () => void): Promise<void> {
    const { epoch, group, operation, offset, pieces, data, allocation, xattr, attributes } = request;
    const { journal } = this.disk;
    await this.copies.dirtied(copy, group, epoch);
    if (!attributes || copy.sequence >= group.sequence) return;
    await this.copies.admitChange(copy);
    // A copy is dirty for as long as the file is open, and another program can write to it then too.
    if (copy.role !== 'incoming' && !copy.isAsLeft(await (await this.copies.targetOf(copy)).stat())) {
      await this.copies.giveUp(copy);
      throw new FsError('ENOENT');
    }
    if (copy.role !== 'incoming') journal.begin(copy, 'contents');
    try {
      await journal.flush();
      // A mode that comes with bytes may be meant to protect them.
      const barred = data.length > 0 ? copy.mode & ~attributes.mode & GROUP_AND_OTHERS : 0;
      if (barred !== 0) await (await this.copies.fileOf(copy)).setAttributes({ mode: copy.mode & ~barred });
      if (offset !== undefined) await (await this.copies.fileOf(copy)).write(data, offset);
      if (pieces) await writePieces(await this.copies.fileOf(copy), data, pieces, progress);
      if (allocation) {
        const file = await this.copies.fileOf(copy);
        await patiently(this.context, progress, file.allocate(allocation.offset, allocation.length, allocation.mode));
      }
      if (xattr && copy.storedPath !== undefined) await changeXattr(this.disk.store, copy.storedPath, xattr);
      await this.copies.takeAttributes(copy, attributes);
    } catch (error) {
      // What it did get to must not pass for another program's doing.
      copy.noteOwn(await (await this.copies.targetOf(copy)).stat());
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
    this.applied.note(operation);
  }

  private remember(copy: Copy, change: Change): void {
    if (copy.holders.length > 2) this.lastChanges.set(copy, change);
  }

  private async markClean({ epoch, files }: SecondaryRequest<'markClean'>): Promise<void> {
    const { disk } = this;
    const held = files.flatMap((file) => {
      const copy = disk.catalog.copies.get(file.group.ino);
      const isCurrent =
        copy?.role === 'secondary' && copy.term <= file.group.term && copy.sequence <= file.group.sequence;
      return isCurrent ? { copy, ...file } : [];
    });
    // Each holder stamped its own copy when the file was made, and only a change since has given them one time.
    const retimed = held.flatMap(({ copy, mtimeNs }) => (isSameTime(copy.mtimeNs, mtimeNs) ? [] : copy));
    await disk.journal.changing(retimed, 'contents', async () => {
      for (const { copy, group, mtimeNs, ctimeNs } of held) {
        this.copies.setGroup(copy, group, epoch);
        let stat = copy.names.length > 0 ? await disk.check(copy) : undefined;
        const path = copy.storedPath;
        if (path === undefined) await disk.forget(copy);
        else if (!stat || !copy.isAsLeft(stat)) await this.copies.giveUp(copy);
        else {
          if (!isSameTime(stat.mtimeNs, mtimeNs)) {
            await disk.store.setAttributes(path, { mtimeNs });
            stat = await statOrFail(disk.store, path);
          }
          copy.noteOwn(stat, ctimeNs);
          copy.isDirty = false;
          this.lastChanges.delete(copy);
          this.copies.checked.delete(copy);
          copy.otherNames = [];
          await disk.closeFileOf(copy);
        }
      }
    });
  }

  private async read({ ino, size, mtimeNs, offset, length }: SecondaryRequest<'read'>) {
    const copy = this.copies.find(ino);
    return this.withFile(copy, false, async (file) => {
      const stat = await file.stat();
      const isCurrent = stat.size === size && (size === 0 || isSameTime(stat.mtimeNs, mtimeNs));
      if (copy.role !== 'secondary' || !isCurrent) throw new FsError('ENOENT');
      const buffer = Buffer.allocUnsafe(Math.max(0, Math.min(length, MAX_IO_BYTES, size - offset)));
      const count = await file.read(buffer, offset);
      copy.servedBytes += count;
      this.context.counters.bytesRead += count;
      return { data: buffer.subarray(0, count) };
    });
  }

  /** For work that may take long, and so holds no lock. */
  private async withFile<T>(copy: Copy, isInsistent: boolean, work: (file: StoreFile) => Promise<T>): Promise<T> {
    if (copy.file && copy.names.length === 0) return work(copy.file);
    return this.disk.withOpenFile(copy, isInsistent, work);
  }
}

function linkOf(copy: Copy, path: Path): CopyLink {
  const link = copy.linkAt(path);
  if (!link) throw new FsError('ENOENT');
  return link;
}
