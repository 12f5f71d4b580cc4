import { MAX_IO_BYTES } from '../../../base/files/attributes';
import { ignoring } from '../../../base/errors';
import type { Path } from '../../../base/path';
import type { ReplicatedFile } from '../../replica/replicated-file';
import { toHomeFiles } from '../../../net/rpc/messages/home-files';
import type { PeerId } from '../../../net/rpc/rpc';
import type { StoreFile } from '../../../store/store';
import { takeBuffer } from '../../../net/transport/slabs';
import type { AdaptiveMigration } from '../copies/adaptive';
import type { CopyCounts } from '../copies/copy-counts';
import type { HomeParts } from '../parts';
import { describeFile } from './path-access';

const NO_DATA = new Uint8Array();

export async function describeOpen(home: HomeParts, file: StoreFile, reader: PeerId | undefined) {
  const askedAtWallMs = home.context.clock.wallMs();
  return describeFile(home, await file.stat(), askedAtWallMs, reader);
}

export async function readOpen({ context }: HomeParts, file: StoreFile, offset: number, length: number) {
  const buffer = takeBuffer(Math.min(length, MAX_IO_BYTES));
  const count = await file.read(buffer, offset);
  context.counters.bytesRead += count;
  return count === buffer.length ? buffer : buffer.subarray(0, count);
}

/** For handles that could only read, whose closing has nothing to report. */
export function closeHandles({ handles }: HomeParts, ids: readonly number[], owner: PeerId): Promise<unknown> {
  const found = [...new Set(ids)].flatMap((id) => handles.find(id, owner) ?? []);
  return Promise.allSettled(found.map((handle) => handles.close(handle)));
}

/** Opens and closes files for the federation. */
export function serveOpening(home: HomeParts, counts: CopyCounts, adaptive: AdaptiveMigration | undefined): void {
  const { context, store, inodes, tokens, handles, reservations } = home;
  const { mounts } = handles;
  const { rpc, clock } = context;
  const { replication } = home.replicas;

  /** For a file from before the federation. What is about to be cut off is not worth copying. */
  const giveCopies = async (path: Path, file: ReplicatedFile, isToBeEmptied: boolean, progress: () => void) => {
    const ino = inodes.inoOf(await file.stat());
    if (file.copy?.linkAt(path) && file.copy.holders.length > 1) return;
    await reservations.awaitExits(ino, progress);
    reservations.checkNotRunning(ino);
    if (isToBeEmptied) await tokens.changing(ino, undefined, () => file.setAttributes({ size: 0 }), progress);
    await counts.prepareToWrite(path, progress);
  };

  rpc.handle(
    toHomeFiles.open,
    async ({ path, access, inlineBytes, near, isToBeEmptied, collision, isMounted, closes }, { from, progress }) => {
      if (closes.length > 0) void closeHandles(home, closes, from);
      const file = await store.open(path, access);
      try {
        const wantsCopies = replication.wantedAt(path) > 1;
        // Where other nodes have the name too, nothing happens to any of the files before the first change.
        if (wantsCopies && access !== 'read' && !collision) await giveCopies(path, file, isToBeEmptied, progress);
        const askedAtWallMs = clock.wallMs();
        const { moment } = tokens;
        const stat = await file.stat();
        const ino = inodes.inoOf(stat);
        adaptive?.noteOpen(ino, path, stat.size);
        const mayWrite = access !== 'read';
        const exits = mayWrite && reservations.awaitExits(ino, progress);
        if (exits) await exits;
        const described =
          inlineBytes === 0 && tokens.isUnchangedSince(ino, moment)
            ? { data: NO_DATA, ...describeFile(home, stat, askedAtWallMs, undefined) }
            : await tokens.reading(
                ino,
                undefined,
                async () => {
                  const token = await describeOpen(home, file, inlineBytes > 0 ? from : undefined);
                  const { size } = token.attributes;
                  const isInline =
                    token.validMs > 0 && size > 0 && size <= inlineBytes && !token.secondaries?.includes(near);
                  if (isInline) adaptive?.note(ino, near, 'reads', size, size);
                  return { data: isInline ? await readOpen(home, file, 0, size) : NO_DATA, ...token };
                },
                progress,
              );
        const use = { owner: from, near, mayBeLent: !wantsCopies && !collision, isAmongEquals: collision === 'name' };
        if (mayWrite) reservations.checkNotRunning(ino);
        const opened = handles.add(file, ino, access, use);
        if (isMounted) mounts.add(ino, from, described.attributes.size);
        if (opened.sharing === 'unseen') void mounts.poll(handles.get(opened.handle, from).state);
        if (opened.sharing) await mounts.announceOpen(ino, from, mayWrite);
        return { opened, ...described };
      } catch (error) {
        await file.close();
        throw error;
      }
    },
  );

  rpc.handle(toHomeFiles.readSmall, async ({ path, maxBytes, wantsToken, near }, { from, progress }) => {
    const file = await store.open(path, 'read').catch(ignoring('EISDIR', 'ELOOP', 'ENXIO'));
    if (!file) return {};
    try {
      return await tokens.reading(
        inodes.inoOf(await file.stat()),
        undefined,
        async () => {
          const askedAtWallMs = clock.wallMs();
          const stat = await file.stat();
          if (stat.size > Math.min(maxBytes, MAX_IO_BYTES)) return {};
          const token = describeFile(home, stat, askedAtWallMs, wantsToken ? from : undefined);
          if (token.validMs > 0 && token.secondaries?.includes(near)) return { whole: { data: NO_DATA, ...token } };
          adaptive?.noteOpen(token.attributes.ino, path, stat.size);
          adaptive?.note(token.attributes.ino, near, 'reads', stat.size, stat.size);
          return { whole: { data: await readOpen(home, file, 0, stat.size), ...token } };
        },
        progress,
      );
    } finally {
      await file.close();
    }
  });

  rpc.handle(toHomeFiles.openNameless, async ({ handle: id, access }, { from }) => {
    const { file: held, near } = handles.get(id, from);
    const file = await held.reopen(access);
    try {
      const stat = await file.stat();
      const attributes = inodes.attributesOf(stat);
      const use = { owner: from, near, mayBeLent: false };
      if (stat.nlink === 0) return { file: { opened: handles.add(file, attributes.ino, access, use), attributes } };
    } catch (error) {
      await file.close();
      throw error;
    }
    await file.close();
    return {};
  });

  rpc.handle(toHomeFiles.claim, ({ handle: id, near, isMounted }, { from }) => {
    const handle = handles.find(id, from);
    if (handle) handle.near = near;
    if (handle && isMounted) mounts.addLate(handle.state.ino, from);
    return {};
  });

  rpc.handle(toHomeFiles.close, async ({ handle: id }, { from }) => {
    const handle = handles.find(id, from);
    if (handle) await handles.close(handle);
    return {};
  });
}
