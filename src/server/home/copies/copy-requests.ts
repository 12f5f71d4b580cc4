import { andThen, orElse } from '../../../base/awaitable';
import { FsError, hasCode, ignoring, messageOf } from '../../../base/errors';
import { isDirectory } from '../../../base/files/attributes';
import { type Path, ROOT, toText } from '../../../base/path';
import { inParallel } from '../../../base/tasks';
import type { Context } from '../../../cluster/context';
import { toHomeCopies } from '../../../net/rpc/messages/home-copies';
import { isUsersFile } from '../../../net/rpc/messages/replicas';
import { statOrFail } from '../../../store/store';
import { namesIn, walk } from '../../../store/walk';
import { Copy, type Folder } from '../../replica/records';
import type { Replicas } from '../../replica/replicas';
import type { FileTokens } from '../files/file-tokens';
import type { HomeHandles } from '../files/handles';
import type { Copier } from './copier';
import type { Repair } from './repair';

const FILES_AT_ONCE = 8;
/** Programs go on renaming while a node drains, which can carry a file past the walk. */
const MAX_DRAIN_PASSES = 5;

/** Serves the requests for copies: a number of them for one path, or one of everything before this node leaves. */
export function serveCopyRequests(
  { rpc, membership }: Context,
  replicas: Pick<Replicas, 'store' | 'catalog' | 'mirror' | 'replication' | 'folders' | 'peers' | 'publisher'>,
  tokens: FileTokens,
  handles: HomeHandles,
  copier: Copier,
  repair: Repair,
): void {
  const { store, catalog, mirror, replication, folders, peers, publisher } = replicas;

  rpc.handle(toHomeCopies.setCount, async ({ path, count }, { progress }) => {
    const record = isDirectory(await statOrFail(store, path))
      ? catalog.ensureFolder(path)
      : await copier.ensureRecord(path);
    record.wanted = count;
    replication.reconsider(record);
    await copier.restore(record, 'placed', progress);
    if (replication.isUnderReplicated(record)) {
      const { view } = peers;
      throw new FsError('EIO', `too few nodes are up without ${view.lost.map((node) => view.nameOf(node)).join(', ')}`);
    }
    if (record instanceof Copy) {
      const trim = async () => {
        const usersFirst = record.holders.slice(1).sort((a, b) => Number(isUsersFile(b)) - Number(isUsersFile(a)));
        const spare = usersFirst.slice(count - 1).map(({ node }) => node);
        await mirror.drop(record, spare);
        await mirror.sendGroup(record);
      };
      await tokens.changing(record.ino, undefined, () => mirror.whileDirty(record, trim));
    } else await repair.review(record);
    await publisher.published();
  });

  rpc.handle(toHomeCopies.prepareToWrite, async ({ path }, { progress }) => {
    if (replication.wantedAt(path) > 1) await copier.prepareToWrite(path, progress);
  });

  rpc.handle(toHomeCopies.secondaries, async ({ path }) => {
    const record = await store.recordAt(path);
    return { nodes: (record instanceof Copy ? record.secondaries : record?.mirrors) ?? [] };
  });

  /** Gives every file and directory that only this node has a copy on another. */
  const drainOnce = async (progress: () => void): Promise<{ copied: number; failures: string[] }> => {
    const outcome = { copied: 0, failures: [] as string[] };
    const noting = (path: Path) => (error: unknown) => {
      if (!hasCode(error, 'ENOENT', 'ENOTDIR', 'EISDIR'))
        outcome.failures.push(`${toText(path)} cannot be copied (${messageOf(error)})`);
    };
    const secure = async (record: Copy | Folder) => {
      const isSole = () =>
        record instanceof Copy
          ? record.role === 'primary' && record.holders.length === 1 && (record.names.length > 0 || !!record.file)
          : record.others === 0 && !record.isRemoved;
      const wasSole = isSole();
      replication.reconsider(record);
      await copier
        .restore(record, 'made', progress)
        .catch((error: unknown) => (isSole() ? Promise.reject(error as FsError) : undefined));
      if (isSole()) throw new FsError('EIO', 'no other node is up');
      if (wasSole) outcome.copied++;
    };
    const secureFile = async (path: Path) => {
      const known = catalog.entryAt(path);
      const copy = await copier.ensureRecord(path);
      if (known !== copy && copy.holders.length > 1) outcome.copied++;
      // A migration to this node may be in the middle of dropping the old copy.
      if (copy.holders.some(({ origin }) => origin === 'left')) await tokens.reading(copy.ino, undefined, () => null);
      await secure(copy);
    };
    // The walk passes over a directory that it cannot read, so that is tried here.
    const secureDirectory = (path: Path) => namesIn(store, path, 1).then(() => secure(catalog.ensureFolder(path)));
    for await (const batch of walk(store, ROOT)) {
      const before = outcome.copied;
      await inParallel(batch.types, FILES_AT_ONCE, async (type, index) => {
        const path = batch.pathOf(index);
        progress();
        if (path === undefined) outcome.failures.push(`a path in ${toText(batch.directory)} is too long to be copied`);
        else await (type === 'directory' ? secureDirectory(path) : secureFile(path)).catch(noting(path));
      });
      const folder = catalog.folderAt(batch.directory);
      if (folder && outcome.copied > before) await folders.sync(folder).catch(ignoring('ENOENT'));
    }
    for (const handle of handles.onePerFile()) {
      const ensureRecord = async () => (handle.isClosed ? undefined : handle.file.recordIfUnlinked(handle.access));
      const recording = tokens.reading(handle.state.ino, undefined, ensureRecord);
      const securing = andThen(recording, (copy) => copy && secure(copy));
      await orElse(securing, (error) => {
        if (!handle.isClosed)
          outcome.failures.push(`an open file without a name cannot be copied (${messageOf(error)})`);
      });
      progress();
    }
    return outcome;
  };

  rpc.handle(toHomeCopies.drain, async ({ epoch }, { progress }) => {
    await peers.enter(epoch);
    for (let pass = 1; ; pass++) {
      if (!membership.view.memberOf(rpc.self)?.isLeaving) throw new FsError('EINVAL', 'it is no longer leaving');
      const { copied, failures } = await drainOnce(progress);
      if (copied === 0 && failures.length === 0) return publisher.published();
      if (pass < MAX_DRAIN_PASSES && (copied > 0 || pass === 1)) continue;
      const [first = 'files keep appearing in its directory'] = failures;
      throw new FsError('EBUSY', failures.length > 1 ? `${first}; ${failures.length - 1} more are only there` : first);
    }
  });
}
