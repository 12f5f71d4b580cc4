import { FsError } from '../../../base/errors';
import { isDirectory } from '../../../base/files/attributes';
import { checkExpected } from '../../../base/files/expected';
import type { PathLocks } from '../../../base/locks';
import type { Path } from '../../../base/path';
import type { Context } from '../../../cluster/context';
import { toHomeFiles } from '../../../net/rpc/messages/home-files';
import { type LocalStat, statOrFail } from '../../../store/store';
import type { Replicas } from '../../replica/replicas';
import type { StoreInodes } from '../inodes';
import type { FileTokens } from './file-tokens';
import type { OpenMounts } from './open-mounts';
import type { ShareReservations } from './share-reservations';

/** Serves the changes to a file's attributes that name it by path. */
export function serveAttributeChanges(
  { rpc }: Context,
  { store, applied }: Pick<Replicas, 'store' | 'applied'>,
  inodes: StoreInodes,
  pathLocks: PathLocks,
  tokens: FileTokens,
  mounts: OpenMounts,
  reservations: ShareReservations,
): void {
  const changeFile = <T>(path: Path, progress: () => void, work: (before: LocalStat) => Promise<T>) =>
    pathLocks.holding(path, async () => {
      const before = await statOrFail(store, path);
      return tokens.changing(inodes.inoOf(before), undefined, () => work(before), progress);
    });

  rpc.handle(toHomeFiles.setAttributes, async (request, { progress }) => {
    const { operation, path, changes, isDirectory: wantsDirectory, expected } = request;
    const resizes = changes.size !== undefined;
    if (resizes) await reservations.awaitExits(inodes.inoOf(await statOrFail(store, path)), progress);
    const reply = await changeFile(path, progress, async (before) => {
      if (resizes) reservations.checkNotRunning(inodes.inoOf(before));
      if (expected) checkExpected(expected, path, inodes.attributesOf(before));
      if (wantsDirectory === !isDirectory(before)) throw new FsError(wantsDirectory ? 'ENOTDIR' : 'EISDIR');
      await store.setAttributes(path, changes, operation);
      if (changes.size !== undefined) mounts.noteTruncation(inodes.inoOf(before), changes.size);
      return { attributes: inodes.attributesOf(await statOrFail(store, path)) };
    });
    if (resizes) await mounts.announceChange(reply.attributes.ino, undefined);
    return reply;
  });

  rpc.handle(toHomeFiles.setXattr, ({ operation, path, key, value, mode }, { progress }) =>
    changeFile(path, progress, async () => {
      if (applied.find(operation)) return;
      await (value ? store.setXattr(path, key, value, mode, operation) : store.removeXattr(path, key, operation));
      applied.note(operation);
    }),
  );

  rpc.handle(toHomeFiles.checkWritable, async ({ path }) => {
    await (await store.open(path, 'write')).close();
  });
}
