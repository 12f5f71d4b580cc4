import { FsError } from '../../../base/errors';
import { type Attributes, typeOf } from '../../../base/files/attributes';
import { parentOf, type Path, ROOT } from '../../../base/path';
import type { Context } from '../../../cluster/context';
import { toSecondary } from '../../../net/rpc/messages/replicas';
import { isPlainCopy } from '../../../store/in-use';
import { withDirectoryRights, keepingTimes } from '../../../store/owner-rights';
import { type LocalStat, statIfThere, statOrFail } from '../../../store/store';
import type { AppliedOperations } from '../applied';
import { inodeHashOf } from '../catalog';
import type { Disk } from '../disk';
import type { RejoinLog } from '../failover/rejoin-log';
import { reservedPath } from '../hidden-names';
import type { ReplicationQueue } from '../primary/replication-queue';
import { writeXattrs } from '../xattrs';
import type { SecondaryCopies } from './copies';
import type { PrimaryRequests, SecondaryRequest } from './requests';

const SPACE_MAX_AGE_MS = 1000;

/** Gives this store new secondary copies: of a file that is being created, by copying, or by adopting an equal file. */
export class NewCopies {
  private room = { untilMs: -Infinity, hasRoom: true };

  constructor(
    private readonly context: Pick<Context, 'clock' | 'config' | 'random'>,
    private readonly disk: Disk,
    private readonly applied: AppliedOperations,
    private readonly replication: ReplicationQueue,
    private readonly rejoinLog: RejoinLog,
    private readonly copies: SecondaryCopies,
    requests: PrimaryRequests,
  ) {
    requests.handle(toSecondary.lease, 'withReadLock', async () => ({ hasRoom: await this.hasRoom() }));
    requests.handle(toSecondary.make, 'withWriteLock', (request) => this.make(request));
    requests.handle(toSecondary.fill, 'withReadLock', async ({ ino, offset, data }) => {
      await (await copies.fileOf(copies.find(ino))).write(data, offset);
    });
    requests.handle(toSecondary.complete, 'withWriteLock', (request) => this.complete(request));
    requests.handle(toSecondary.adoptFile, 'withWriteLock', (request) => this.adoptFile(request));
  }

  private async make({ epoch, group, operation, globalId, path, names = [], file }: SecondaryRequest<'make'>) {
    const { context, disk, applied } = this;
    const { catalog, journal } = disk;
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
    this.copies.setGroup(copy, group, epoch);
    try {
      if (path === undefined) await keepingTimes(store, [ROOT], () => put((copy.incomingAt ??= reservedPath(context))));
      else {
        copy.otherNames = [catalog.linkFor(path)];
        await journal.changing([copy], 'arrival', () =>
          disk.place(copy, path, (at) => withDirectoryRights(store, [parentOf(at)], () => put(at))),
        );
      }
    } catch (error) {
      await disk.forget(copy);
      throw error;
    }
    this.copies.checked.add(copy);
    applied.note(operation, copy.ino);
    return { inodeHash, hasRoom: await this.hasRoom() };
  }

  private async complete({
    epoch,
    group,
    attributes,
    xattrs,
    paths,
    hints,
  }: SecondaryRequest<'complete'>): Promise<void> {
    const { disk, rejoinLog } = this;
    const { catalog, journal } = disk;
    const { store } = disk;
    const copy = this.copies.find(group.ino);
    const at = copy.incomingAt;
    if (at === undefined) return;
    for (const path of paths) if (await store.lstat(path)) throw new FsError('EEXIST');
    await this.copies.takeAttributes(copy, attributes);
    await writeXattrs(store, at, xattrs);
    this.copies.setGroup(copy, group, epoch);
    copy.otherNames = paths.map((path) => catalog.linkFor(path));
    await journal.changing([copy], 'arrival', async () => {
      for (const [index, path] of paths.entries()) {
        const put = () => (index < paths.length - 1 ? store.link(at, path) : store.rename(at, path, false));
        await disk.place(copy, path, () => keepingTimes(store, [ROOT, parentOf(path)], put));
      }
      if (paths.length === 0) await keepingTimes(store, [ROOT], () => store.unlink(at));
      copy.incomingAt = undefined;
      copy.role = 'secondary';
      rejoinLog.importHints(copy, hints);
    });
  }

  private async adoptFile({
    epoch,
    group,
    globalId,
    path,
    otherPaths,
    provenCtimeNs,
    attributes,
  }: SecondaryRequest<'adoptFile'>) {
    const { context, disk, replication } = this;
    const { catalog } = disk;
    const stat = await statOrFail(disk.store, path);
    const earlier = catalog.copyOf(stat);
    if (earlier?.ino === group.ino) return { inodeHash: inodeHashOf(stat) };
    const isFree = !earlier || (earlier.holders.length === 1 && !earlier.isDirty && earlier.learner === undefined);
    const isAsProven = (earlier?.describe(stat) ?? stat).ctimeNs === provenCtimeNs;
    if (!isFree || !isAsProven || !hasSameRights(stat, attributes)) throw new FsError('EBUSY');
    if (disk.isOpen(earlier?.ino ?? catalog.globalIdOf(stat).ino)) throw new FsError('EBUSY');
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
    this.copies.setGroup(copy, group, epoch);
    for (const { folder } of copy.names) {
      disk.reveal(folder);
      replication.review(folder);
    }
    await this.disk.journal.changing([copy], 'contents', () => this.copies.takeAttributes(copy, attributes));
    return { inodeHash: inodeHashOf(stat) };
  }

  private async hasRoom(): Promise<boolean> {
    const { context, disk } = this;
    const nowMs = context.clock.nowMs();
    if (nowMs >= this.room.untilMs) {
      const hasRoom = (await disk.store.space()).bytesAvailable >= context.config.minFreeBytes;
      this.room = { untilMs: nowMs + SPACE_MAX_AGE_MS, hasRoom };
    }
    return this.room.hasRoom;
  }
}

/**
 * An adopted file takes its primary's mode and owner. They must be its own already, or it could pass to other people.
 */
function hasSameRights(stat: LocalStat, primary: Attributes): boolean {
  // An ordinary user's nodes can run under other ids on other hosts, and cannot change an owner.
  const mayChangeOwner = process.geteuid?.() === 0;
  return stat.mode === primary.mode && (!mayChangeOwner || (stat.uid === primary.uid && stat.gid === primary.gid));
}
