import { Pacer } from '../../../base/clock';
import { asNoAnswer } from '../../../base/errors';
import { join, type Path } from '../../../base/path';
import { INLINE_BYTES, toHomeBatches } from '../../../net/rpc/messages/batches';
import type { NodeId } from '../../../net/rpc/rpc';
import { closeHandles, readOpen } from './opening';
import type { HomeParts } from '../parts';
import { describeFile } from './path-access';

const READS_AT_ONCE = 4;
/** One more round of reads must still fit a message. */
const MAX_READ_BYTES = 4 * INLINE_BYTES;

/** Serves the calls that are about many files. */
export function serveBatches(home: HomeParts): void {
  const { context, store, inodes, tokens } = home;
  const { rpc, clock } = context;

  rpc.handle(toHomeBatches.stat, async ({ paths }, { from }) => {
    const describe = async (path: Path) => {
      const askedAtWallMs = clock.wallMs();
      const { moment } = tokens;
      const stat = await store.lstat(path).catch(asNoAnswer);
      const isSettled = stat && tokens.isUnchangedSince(inodes.inoOf(stat), moment);
      return isSettled ? describeFile(home, stat, askedAtWallMs, from) : undefined;
    };
    return { files: await Promise.all(paths.map(describe)) };
  });

  rpc.handle(toHomeBatches.close, async ({ handles }, { from }) => {
    await closeHandles(home, handles, from);
    return {};
  });

  const readWhole = async (path: Path, near: NodeId) => {
    const file = await store.open(path, 'read');
    try {
      const askedAtWallMs = clock.wallMs();
      const stat = await file.stat();
      const described = describeFile(home, stat, askedAtWallMs, undefined);
      const isWanted = stat.size <= INLINE_BYTES && !described.secondaries?.includes(near);
      const data = isWanted ? await readOpen(home, file, 0, stat.size) : undefined;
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
