import { Pacer } from '../../../base/clock';
import { asNoAnswer, ignoring } from '../../../base/errors';
import { MAX_IO_BYTES } from '../../../base/files/attributes';
import { join, type Path } from '../../../base/path';
import type { Context } from '../../../cluster/context';
import { INLINE_BYTES, toHomeBatches } from '../../../net/rpc/messages/batches';
import { toHomeFiles } from '../../../net/rpc/messages/home-files';
import type { NodeId } from '../../../net/rpc/rpc';
import type { Store } from '../../../store/store';
import type { AdaptiveMigration } from '../copies/adaptive';
import type { StoreInodes } from '../inodes';
import type { FileReader } from './file-reader';
import type { FileTokens } from './file-tokens';

const NO_DATA = new Uint8Array();
const READS_AT_ONCE = 4;
/** One more round of reads must still fit a message. */
const MAX_READ_BYTES = 4 * INLINE_BYTES;

/** Serves the reads that name files by path, one at a time or in batches, and need no handle. */
export function servePathReads(
  { rpc, clock }: Context,
  store: Store,
  inodes: StoreInodes,
  tokens: FileTokens,
  reader: FileReader,
  adaptive: AdaptiveMigration | undefined,
): void {
  rpc.handle(toHomeFiles.stat, async ({ path, wantsToken }, { from, progress }) => {
    const holder = wantsToken ? from : undefined;
    const askedAtWallMs = clock.wallMs();
    const { changeCount } = tokens;
    let stat = await store.lstat(path);
    if (stat && tokens.isUnchangedSince(inodes.inoOf(stat), changeCount))
      return reader.describe(stat, askedAtWallMs, holder);
    // Once the file's writers have been recalled, the path may lead to another file.
    while (stat) {
      const ino = inodes.inoOf(stat);
      const reply = await tokens.reading(
        ino,
        undefined,
        async () => {
          stat = await store.lstat(path);
          return stat && inodes.inoOf(stat) === ino ? reader.describe(stat, askedAtWallMs, holder) : undefined;
        },
        progress,
      );
      if (reply) return reply;
    }
    return { validMs: 0 };
  });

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
          const token = reader.describe(stat, askedAtWallMs, wantsToken ? from : undefined);
          if (token.validMs > 0 && token.secondaries?.includes(near)) return { whole: { data: NO_DATA, ...token } };
          adaptive?.noteOpen(token.attributes.ino, path, stat.size);
          adaptive?.note(token.attributes.ino, near, 'reads', stat.size, stat.size);
          return { whole: { data: await reader.read(file, 0, stat.size), ...token } };
        },
        progress,
      );
    } finally {
      await file.close();
    }
  });

  rpc.handle(toHomeFiles.getXattr, async ({ path, key }) => ({ value: await store.getXattr(path, key) }));
  rpc.handle(toHomeFiles.listXattrs, async ({ path }) => ({ keys: await store.listXattrs(path) }));
  rpc.handle(toHomeFiles.readlink, async ({ path }) => ({ target: await store.readlink(path) }));

  rpc.handle(toHomeBatches.stat, async ({ paths }, { from }) => {
    const describe = async (path: Path) => {
      const askedAtWallMs = clock.wallMs();
      const { changeCount } = tokens;
      const stat = await store.lstat(path).catch(asNoAnswer);
      const isSettled = stat && tokens.isUnchangedSince(inodes.inoOf(stat), changeCount);
      return isSettled ? reader.describe(stat, askedAtWallMs, from) : undefined;
    };
    return { files: await Promise.all(paths.map(describe)) };
  });

  const readWhole = async (path: Path, near: NodeId) => {
    const file = await store.open(path, 'read');
    try {
      const askedAtWallMs = clock.wallMs();
      const stat = await file.stat();
      const described = reader.describe(stat, askedAtWallMs, undefined);
      const isWanted = stat.size <= INLINE_BYTES && !described.secondaries?.includes(near);
      const data = isWanted ? await reader.read(file, 0, stat.size) : undefined;
      const isSent = data?.length === stat.size;
      return { data: isSent ? data : undefined, isSent, ...described };
    } finally {
      await file.close();
    }
  };

  rpc.handle(toHomeBatches.read, async ({ directory, names, maxBytes, near }, { progress }) => {
    const pacer = new Pacer(clock);
    const files = [];
    const parts = [];
    for (let leftBytes = Math.min(maxBytes, MAX_READ_BYTES); leftBytes > 0 && files.length < names.length;) {
      const round = names.slice(files.length, files.length + READS_AT_ONCE);
      const read = await Promise.all(round.map((name) => readWhole(join(directory, name), near).catch(asNoAnswer)));
      for (const file of read) {
        files.push(file);
        if (file?.data) parts.push(file.data);
        leftBytes -= file?.data?.length ?? 0;
      }
      progress();
      if (pacer.isDue()) await pacer.rest();
    }
    return { files, data: Buffer.concat(parts) };
  });
}
