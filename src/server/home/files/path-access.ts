import type { Attributes } from '../../../base/files/attributes';
import { FsError } from '../../../base/errors';
import { checkExpected } from '../../../base/files/expected';
import type { Path } from '../../../base/path';
import { toHomeFiles } from '../../../net/rpc/messages/home-files';
import type { NodeId, PeerId } from '../../../net/rpc/rpc';
import type { LocalStat } from '../../../store/store';
import type { HomeParts } from '../parts';
import { isDirectory, statOrFail } from '../../../store/walk';

/** Attributes for a peer, with a read token if `reader` is given. The file must not be changing. */
export function describeFile(
  { inodes, tokens, handles, replicas }: HomeParts,
  stat: LocalStat,
  askedAtWallMs: number,
  reader: PeerId | undefined,
): { attributes: Attributes; validMs: number; secondaries: readonly NodeId[] | undefined } {
  let attributes = inodes.attributesOf(stat, askedAtWallMs);
  // A shared mapping changes the contents without moving the change time.
  if (tokens.isLentToWrite(attributes.ino)) attributes = { ...attributes, version: inodes.uniqueVersion() };
  if (reader !== undefined) handles.mounts.noteRead(attributes.ino, reader, attributes.size);
  const validMs = reader === undefined || isDirectory(stat) ? 0 : tokens.grantRead(attributes.ino, reader);
  return {
    attributes,
    validMs,
    secondaries: stat.globalId && replicas.catalog.copies.get(attributes.ino)?.secondaries,
  };
}

/** Serves the calls that name a file by its path and leave its name alone. */
export function servePathAccess(home: HomeParts): void {
  const { context, store, inodes, tokens, handles, reservations } = home;
  const { rpc, clock } = context;
  const { applied } = home.replicas;

  rpc.handle(toHomeFiles.stat, async ({ path, wantsToken }, { from, progress }) => {
    const reader = wantsToken ? from : undefined;
    const askedAtWallMs = clock.wallMs();
    const { moment } = tokens;
    let stat = await store.lstat(path);
    if (stat && tokens.isUnchangedSince(inodes.inoOf(stat), moment))
      return describeFile(home, stat, askedAtWallMs, reader);
    while (stat) {
      const ino = inodes.inoOf(stat);
      const reply = await tokens.reading(
        ino,
        undefined,
        async () => {
          stat = await store.lstat(path);
          return stat && inodes.inoOf(stat) === ino ? describeFile(home, stat, askedAtWallMs, reader) : undefined;
        },
        progress,
      );
      if (reply) return reply;
    }
    return { validMs: 0 };
  });

  const changeFile = <T>(path: Path, progress: () => void, work: (before: LocalStat) => Promise<T>) =>
    home.pathLocks.holding(path, async () => {
      const before = await statOrFail(store, path);
      return tokens.changing(inodes.inoOf(before), undefined, () => work(before), progress);
    });

  rpc.handle(
    toHomeFiles.setAttributes,
    async ({ operation, path, changes, isDirectory: wantsDirectory, expected }, { progress }) => {
      const resizes = changes.size !== undefined;
      if (resizes) await reservations.awaitExits(inodes.inoOf(await statOrFail(store, path)), progress);
      const reply = await changeFile(path, progress, async (before) => {
        if (resizes) reservations.checkNotRunning(inodes.inoOf(before));
        if (expected) checkExpected(expected, path, inodes.attributesOf(before));
        if (wantsDirectory === !isDirectory(before)) throw new FsError(wantsDirectory ? 'ENOTDIR' : 'EISDIR');
        await store.setAttributes(path, changes, operation);
        return { attributes: inodes.attributesOf(await statOrFail(store, path)) };
      });
      if (resizes) await handles.mounts.announceChange(reply.attributes.ino, undefined);
      return reply;
    },
  );

  rpc.handle(toHomeFiles.setXattr, ({ operation, path, key, value, mode }, { progress }) =>
    changeFile(path, progress, async () => {
      if (applied.find(operation)) return {};
      await (value ? store.setXattr(path, key, value, mode, operation) : store.removeXattr(path, key, operation));
      applied.note(operation);
      return {};
    }),
  );

  rpc.handle(toHomeFiles.checkWritable, async ({ path }) => {
    await (await store.open(path, 'write')).close();
    return {};
  });

  rpc.handle(toHomeFiles.getXattr, async ({ path, key }) => ({ value: await store.getXattr(path, key) }));
  rpc.handle(toHomeFiles.listXattrs, async ({ path }) => ({ keys: await store.listXattrs(path) }));
  rpc.handle(toHomeFiles.readlink, async ({ path }) => ({ target: await store.readlink(path) }));
}
