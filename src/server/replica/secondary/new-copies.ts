import { FsError } from '../../../base/errors';
import { type Attributes, typeOf } from '../../../base/files/attributes';
import { parentOf, type Path, ROOT } from '../../../base/path';
import type { Context } from '../../../cluster/context';
import { type SecondaryRequest, toSecondary } from '../../../net/rpc/messages/replicas';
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
import type { PrimaryRequests } from './requests';

const SPACE_MAX_AGE_MS = 1000;

/** Gives this store new secondary copies: of a file that is being created, by copying, or by adopting an equal file. */
export function serveNewCopies(
  context: Pick<Context, 'clock' | 'config' | 'random'>,
  disk: Disk,
  applied: AppliedOperations,
  replication: ReplicationQueue,
  rejoinLog: RejoinLog,
  copies: SecondaryCopies,
  requests: PrimaryRequests,
): void {
  const { catalog, journal, store } = disk;
  let room = { untilMs: -Infinity, hasRoom: true };

  requests.handle(toSecondary.probe, 'withReadLock', async () => ({ hasRoom: await hasRoom() }));
  requests.handle(toSecondary.make, 'withWriteLock', make);
  requests.handle(toSecondary.fill, 'withReadLock', async ({ ino, offset, data }) => {
    await (await copies.fileOf(copies.find(ino))).write(data, offset);
  });
  requests.handle(toSecondary.complete, 'withWriteLock', complete);
  requests.handle(toSecondary.adoptFile, 'withWriteLock', adoptFile);

  async function make({ epoch, group, operation, globalId, path, names = [], file }: SecondaryRequest<'make'>) {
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
    copies.setGroup(copy, group, epoch);
    try {
      if (path === undefined) await keepingTimes(store, [ROOT], () => put((copy.incomingAt ??= reservedPath(context))));
      else {
        copy.otherNames = [catalog.linkFor(path)];
        await journal.changing([copy], 'arrival', () =>
          disk.place(copy, path, (at) =>
            withDirectoryRights(store, [parentOf(at)], () => disk.changingHidden([at], () => put(at))),
          ),
        );
      }
    } catch (error) {
      await disk.forget(copy);
      throw error;
    }
    copies.checked.add(copy);
    applied.note(operation, copy.ino);
    return { inodeHash, hasRoom: await hasRoom() };
  }

  async function complete({ epoch, group, attributes, xattrs, paths, hints }: SecondaryRequest<'complete'>) {
    const copy = copies.find(group.ino);
    const at = copy.incomingAt;
    if (at === undefined) return;
    for (const path of paths) if (await store.lstat(path)) throw new FsError('EEXIST');
    await copies.takeAttributes(copy, attributes);
    await writeXattrs(store, at, xattrs);
    copies.setGroup(copy, group, epoch);
    copy.otherNames = paths.map((path) => catalog.linkFor(path));
    await journal.changing([copy], 'arrival', async () => {
      for (const [index, path] of paths.entries()) {
        const put = () => (index < paths.length - 1 ? store.link(at, path) : store.rename(at, path, false));
        await disk.place(copy, path, () =>
          keepingTimes(store, [ROOT, parentOf(path)], () => disk.changingHidden([path], put)),
        );
      }
      if (paths.length === 0) await keepingTimes(store, [ROOT], () => store.unlink(at));
      copy.incomingAt = undefined;
      copy.role = 'secondary';
      rejoinLog.importHints(copy, hints);
    });
  }

  async function adoptFile(request: SecondaryRequest<'adoptFile'>) {
    const { epoch, group, globalId, path, otherPaths, provenCtimeNs, attributes } = request;
    const stat = await statOrFail(store, path);
    const earlier = catalog.copyOf(stat);
    if (earlier?.ino === group.ino) return { inodeHash: inodeHashOf(stat) };
    const isFree = !earlier || (earlier.holders.length === 1 && !earlier.isDirty && earlier.learner === undefined);
    const isAsProven = (earlier?.describe(stat) ?? stat).ctimeNs === provenCtimeNs;
    if (!isFree || !isAsProven || !hasSameRights(stat, attributes)) throw new FsError('EBUSY');
    if (disk.isOpen(earlier?.ino ?? catalog.globalIdOf(stat).ino)) throw new FsError('EBUSY');
    if (!(await isPlainCopy(store, context.clock, path, stat.ctimeNs, 1 + otherPaths.length)))
      throw new FsError('EBUSY');
    for (const other of otherPaths) {
      const { dev, ino } = await statOrFail(store, other);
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
    copies.setGroup(copy, group, epoch);
    for (const { folder } of copy.names) {
      disk.reveal(folder);
      replication.review(folder);
    }
    await journal.changing([copy], 'contents', () => copies.takeAttributes(copy, attributes));
    return { inodeHash: inodeHashOf(stat) };
  }

  async function hasRoom(): Promise<boolean> {
    const nowMs = context.clock.nowMs();
    if (nowMs >= room.untilMs) {
      const { bytesAvailable } = await store.space();
      room = { untilMs: nowMs + SPACE_MAX_AGE_MS, hasRoom: bytesAvailable >= context.config.minFreeBytes };
    }
    return room.hasRoom;
  }
}

/** An adopted file must have its primary's mode and owner already. Taking them could pass it to other people. */
function hasSameRights(stat: LocalStat, primary: Attributes): boolean {
  // An ordinary user's nodes can run under other ids on other hosts, and cannot change an owner.
  const mayChangeOwner = process.geteuid?.() === 0;
  return stat.mode === primary.mode && (!mayChangeOwner || (stat.uid === primary.uid && stat.gid === primary.gid));
}
