import { andThen, orElse, stepwise, wait } from '../../../base/awaitable';
import { FsError, ignoring } from '../../../base/errors';
import { MAX_IO_BYTES, NO_DATA } from '../../../base/files/attributes';
import { type Comparable, ContentsComparer } from '../../../base/files/contents-comparer';
import { readPiece } from '../../../base/files/pieces';
import type { Path } from '../../../base/path';
import { using } from '../../../base/tasks';
import type { Context } from '../../../cluster/context';
import type { RequestOf } from '../../../net/rpc/message';
import { blocks } from '../../../net/rpc/messages/blocks';
import { NO_TOKEN, toHomeFiles } from '../../../net/rpc/messages/home-files';
import type { PeerId } from '../../../net/rpc/rpc';
import { releaseSlab } from '../../../base/files/slabs';
import type { ReplicatedStore } from '../../replica/replicated-store';
import type { AdaptiveMigration } from '../copies/adaptive';
import type { StoreInodes } from '../inodes';
import type { FileReader } from './file-reader';
import type { FileTokens } from './file-tokens';
import type { HomeHandle, HomeHandles } from './handles';

/** Serves reads, through a handle or by path. This is where the bytes of a remote read leave the store. */
export function serveReads(
  { rpc, clock, counters }: Context,
  store: ReplicatedStore,
  inodes: StoreInodes,
  tokens: FileTokens,
  handles: HomeHandles,
  reader: FileReader,
  adaptive: AdaptiveMigration | undefined,
): void {
  const read = (handle: HomeHandle, offset: number, length: number) =>
    andThen(reader.read(handle.file, offset, length), (data) => {
      adaptive?.note(handle.state.ino, handle.near, 'reads', data.length, 0);
      // The reply leaves in this turn, and from then on the transport keeps the buffer alive.
      if (handle.owner !== rpc.self) releaseSlab(data);
      return data;
    });

  const readWithToken = stepwise(function* (handle: HomeHandle, offset: number, length: number, from: PeerId) {
    // Attributes first: if another program writes in between, the data is newer than its version, never older.
    const { attributes, tokenId, secondaries } = yield* wait(reader.describeOpen(handle.file, from, handle.path));
    const data = yield* wait(read(handle, offset, Math.min(length, Math.max(0, attributes.size - offset))));
    return { attributes, tokenId, secondaries, data };
  });

  rpc.handle(toHomeFiles.read, ({ handle: id, offset, length, wantsToken }, { from, progress }) => {
    const handle = handles.getFor(id, from, 'read');
    if (wantsToken) return handles.reading(handle, progress, () => readWithToken(handle, offset, length, from));
    const reading = handles.reading(handle, progress, () => read(handle, offset, length));
    return andThen(reading, (data) => ({ tokenId: NO_TOKEN, data }));
  });

  // If other nodes have the block cached, the reader is sent to them, which spares this node's disk and link.
  const fetchBlock = stepwise(function* (handle: HomeHandle, request: RequestOf<typeof blocks.fetch>, from: PeerId) {
    const { index, missed, mustSend } = request;
    const { attributes, tokenId, secondaries } = yield* wait(reader.describeOpen(handle.file, from, handle.path));
    const { ino, size } = attributes;
    const offset = index * MAX_IO_BYTES;
    const length = Math.min(MAX_IO_BYTES, size - offset);
    const dataVersion = tokenId !== NO_TOKEN ? tokens.blockHolders.dataVersionOf(attributes) : undefined;
    if (!dataVersion || length <= 0)
      return { attributes, tokenId, secondaries, dataVersion, holders: [], data: NO_DATA };
    const holders = tokens.blockHolders.refer(ino, dataVersion.id, index, from, missed);
    if (mustSend || holders.length === 0) {
      const data = yield* wait(read(handle, offset, length));
      return { attributes, tokenId, secondaries, dataVersion, holders: [], data };
    }
    counters.referrals++;
    adaptive?.note(ino, handle.near, 'reads', length, 0);
    return { attributes, tokenId, secondaries, dataVersion, holders, data: NO_DATA };
  });

  rpc.handle(blocks.fetch, (request, { from, progress }) => {
    const handle = handles.getFor(request.handle, from, 'read');
    return handles.reading(handle, progress, () => fetchBlock(handle, request, from));
  });

  rpc.handle(toHomeFiles.fstat, ({ handle: id }, { from, progress }) => {
    const handle = handles.get(id, from);
    return handles.reading(handle, progress, (file) => reader.describeOpen(file, from, handle.path));
  });

  rpc.handle(toHomeFiles.seek, ({ handle, offset, target }, { from, progress }) =>
    handles.reading(handles.get(handle, from), progress, async (file) => ({ offset: await file.seek(offset, target) })),
  );

  rpc.handle(
    toHomeFiles.stat,
    stepwise(function* ({ path, wantsToken }, { from, progress }) {
      const holder = wantsToken ? from : undefined;
      const askedAtWallMs = clock.wallMs();
      const { changeCount } = tokens;
      let stat = yield* wait(store.lstat(path));
      if (stat && tokens.isUnchangedSince(inodes.inoOf(stat), changeCount))
        return reader.describe(stat, askedAtWallMs, holder, path);
      // Once the file's writers have been recalled, the path may lead to another file.
      while (stat) {
        const ino = inodes.inoOf(stat);
        const describe = () =>
          andThen(store.lstat(path), (now) => {
            stat = now;
            return stat && inodes.inoOf(stat) === ino ? reader.describe(stat, askedAtWallMs, holder, path) : undefined;
          });
        const reply = yield* wait(tokens.reading(ino, undefined, describe, progress));
        if (reply) return reply;
      }
      return { tokenId: NO_TOKEN };
    }),
  );

  rpc.handle(toHomeFiles.readSmall, async ({ path, maxBytes, wantsToken, near }, { from, progress }) => {
    const file = await orElse(store.open(path, 'read'), ignoring('EISDIR', 'ELOOP', 'ENXIO'));
    if (!file) return {};
    const readAll = async () => {
      const askedAtWallMs = clock.wallMs();
      const stat = await file.stat();
      if (stat.size > Math.min(maxBytes, MAX_IO_BYTES)) return {};
      const token = reader.describe(stat, askedAtWallMs, wantsToken ? from : undefined, path);
      if (token.tokenId !== NO_TOKEN && token.secondaries?.includes(near))
        return { whole: { data: NO_DATA, ...token } };
      adaptive?.noteOpen(token.attributes.ino, path, stat.size);
      adaptive?.note(token.attributes.ino, near, 'reads', stat.size, stat.size);
      return { whole: { data: await reader.read(file, 0, stat.size), ...token } };
    };
    try {
      return await tokens.reading(inodes.inoOf(await file.stat()), undefined, readAll, progress);
    } finally {
      await file.close();
    }
  });

  rpc.handle(toHomeFiles.getXattr, async ({ path, key }) => ({ value: await store.getXattr(path, key) }));
  rpc.handle(toHomeFiles.listXattrs, async ({ path }) => ({ keys: await store.listXattrs(path) }));
  rpc.handle(toHomeFiles.readlink, async ({ path }) => ({ target: await store.readlink(path) }));

  const comparer = new ContentsComparer();
  const comparing = <T>({ path, ino }: { path: Path; ino: number }, use: (file: Comparable) => Promise<T>) =>
    using(store.open(path, 'read'), async (file) => {
      const metadata = await file.stat();
      if (inodes.inoOf(metadata) !== ino) throw new FsError('ESTALE', 'another file has its name now');
      const read = (offset: number, length: number) => readPiece(file, offset, length);
      return use({ metadata, read, seek: (offset, target) => file.seek(offset, target) });
    });

  // Between two files of this store, so that the bytes need not travel.
  rpc.handle(toHomeFiles.compare, async ({ one, other }, { progress }) => ({
    areEqual: await comparing(one, (first) => comparing(other, (second) => comparer.areEqual(first, second, progress))),
  }));
}
