import { FsError, hasCode, ignoring, messageOf } from '../../../base/errors';
import { type Path, ROOT, toText } from '../../../base/path';
import { inParallel } from '../../../base/tasks';
import type { Context } from '../../../cluster/context';
import { toHomeCopies } from '../../../net/rpc/messages/home-copies';
import { namesIn, walk } from '../../../store/walk';
import { Copy, type Folder } from '../../replica/records';
import type { Replicas } from '../../replica/replicas';
import type { FileTokens } from '../files/file-tokens';
import type { HomeHandles } from '../files/handles';
import type { Copier } from './copier';

const FILES_AT_ONCE = 8;
/** Programs go on renaming while a node drains, which can carry a file past the walk. */
const MAX_DRAIN_PASSES = 5;

/** Before this node leaves, gives every file and directory that only it has a copy on another node. */
export function serveDrain(
  context: Pick<Context, 'membership' | 'rpc'>,
  replicas: Pick<Replicas, 'store' | 'catalog' | 'replication' | 'folders' | 'peers' | 'publisher'>,
  tokens: FileTokens,
  handles: HomeHandles,
  copier: Copier,
): void {
  const { store, catalog, replication, folders } = replicas;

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
    for await (const batch of walk(store, ROOT)) {
      const before = outcome.copied;
      await inParallel(batch.types, FILES_AT_ONCE, async (type, index) => {
        const path = batch.pathOf(index);
        progress();
        if (path === undefined) outcome.failures.push(`a path in ${toText(batch.directory)} is too long to be copied`);
        else if (type !== 'directory') await secureFile(path).catch(noting(path));
        // The walk passes over a directory that it cannot read.
        else
          await namesIn(store, path, 1)
            .then(() => secure(catalog.ensureFolder(path)))
            .catch(noting(path));
      });
      const folder = catalog.folderAt(batch.directory);
      if (folder && outcome.copied > before) await folders.sync(folder).catch(ignoring('ENOENT'));
    }
    for (const handle of handles.onePerFile()) {
      const ensureRecord = async () => (handle.isClosed ? undefined : handle.file.recordIfUnlinked(handle.access));
      await tokens
        .reading(handle.state.ino, undefined, ensureRecord)
        .then((copy) => copy && secure(copy))
        .catch((error: unknown) => {
          if (!handle.isClosed)
            outcome.failures.push(`an open file without a name cannot be copied (${messageOf(error)})`);
        });
      progress();
    }
    return outcome;
  };

  const drain = async (progress: () => void): Promise<void> => {
    for (let pass = 1; ; pass++) {
      if (!context.membership.view.memberOf(context.rpc.self)?.isLeaving)
        throw new FsError('EINVAL', 'it is no longer leaving');
      const { copied, failures } = await drainOnce(progress);
      if (copied === 0 && failures.length === 0) return replicas.publisher.published();
      if (pass < MAX_DRAIN_PASSES && (copied > 0 || pass === 1)) continue;
      const [first = 'files keep appearing in its directory'] = failures;
      throw new FsError('EBUSY', failures.length > 1 ? `${first}; ${failures.length - 1} more are only there` : first);
    }
  };

  context.rpc.handle(toHomeCopies.drain, async ({ epoch }, { progress }) => {
    await replicas.peers.enter(epoch);
    await drain(progress);
  });
}
