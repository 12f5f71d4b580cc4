import { Pacer } from '../../../base/clock';
import { asNoAnswer } from '../../../base/errors';
import { isDirectory, MAX_IO_BYTES, typeOf } from '../../../base/files/attributes';
import { join, type Name, type Path } from '../../../base/path';
import { using } from '../../../base/tasks';
import type { Context } from '../../../cluster/context';
import type { RequestOf } from '../../../net/rpc/message';
import { type FetchedFile, INLINE_BYTES, toHomeBatches } from '../../../net/rpc/messages/batches';
import type { NodeId, PeerId } from '../../../net/rpc/rpc';
import type { LocalStat } from '../../../store/store';
import type { ReplicatedStore } from '../../replica/replicated-store';
import type { AdaptiveMigration } from '../copies/adaptive';
import type { StoreInodes } from '../inodes';
import type { FileReader } from './file-reader';
import type { FileTokens } from './file-tokens';

/** As many as Node's thread pool has threads, for a store that is slow. */
const FILES_AT_ONCE = 4;

type Wanted = RequestOf<typeof toHomeBatches.fetch>['files'][number];
type Served = FetchedFile & { readonly data?: Uint8Array };

/** One request's reader, and the room that is left in its reply. */
interface Fetch {
  readonly from: PeerId;
  readonly near: NodeId;
  leftBytes: number;
  /** The index of the first file that found no room. */
  fullAt: number | undefined;
}

/** Serves the requests for many files at once. They wait for no writer and recall no token, and leave out a busy file. */
export function serveBatchReads(
  { rpc, clock }: Pick<Context, 'rpc' | 'clock'>,
  store: ReplicatedStore,
  inodes: StoreInodes,
  tokens: FileTokens,
  reader: FileReader,
  adaptive: AdaptiveMigration | undefined,
): void {
  /** A token that nobody needs yet would only get in the way of a writer. */
  const isFree = (stat: LocalStat, changeCount: number, { isAhead }: Wanted) => {
    const ino = inodes.inoOf(stat);
    return tokens.isUnchangedSince(ino, changeCount) && !(isAhead && tokens.isOpenToWrite(ino));
  };

  async function describe(wanted: Wanted, { from }: Fetch): Promise<FetchedFile | undefined> {
    const askedAtWallMs = clock.wallMs();
    const { changeCount } = tokens;
    const stat = await store.lstat(wanted.path);
    if (!stat || isDirectory(stat)) return undefined;
    const target = typeOf(stat.mode) === 'symlink' ? await store.readlink(wanted.path) : undefined;
    if (!isFree(stat, changeCount, wanted)) return undefined;
    return { target, ...reader.describe(stat, askedAtWallMs, from, wanted.path) };
  }

  async function read(wanted: Wanted, index: number, fetch: Fetch) {
    if (wanted.isAhead && fetch.fullAt !== undefined) return undefined;
    const askedAtWallMs = clock.wallMs();
    const { changeCount } = tokens;
    return using(store.open(wanted.path, 'read'), async (file): Promise<Served | undefined> => {
      const stat = await file.stat();
      if (!isFree(stat, changeCount, wanted)) return undefined;
      const bytes = stat.size <= INLINE_BYTES ? stat.size : 0;
      if (bytes > fetch.leftBytes + (index === 0 && !wanted.isAhead ? INLINE_BYTES : 0)) {
        fetch.fullAt = Math.min(index, fetch.fullAt ?? index);
        return undefined;
      }
      const described = reader.describe(stat, askedAtWallMs, fetch.from, wanted.path);
      if (bytes === 0 || described.secondaries?.includes(fetch.near)) return { contents: 'readable', ...described };
      if (wanted.isAhead || index > 0) fetch.leftBytes -= bytes;
      if (!wanted.isAhead) noteRead(described.attributes.ino, wanted.path, bytes, fetch.near);
      const data = await reader.read(file, 0, bytes);
      return data.length === bytes ? { contents: 'sent', data, ...described } : { contents: 'readable', ...described };
    });
  }

  function noteRead(ino: number, path: Path, bytes: number, near: NodeId): void {
    adaptive?.noteOpen(ino, path, bytes);
    adaptive?.note(ino, near, 'reads', bytes, bytes);
  }

  async function inRounds<Item, Result>(
    items: readonly Item[],
    progress: () => void,
    serve: (item: Item, index: number) => Promise<Result>,
  ): Promise<(Result | undefined)[]> {
    const pacer = new Pacer(clock);
    const results: (Result | undefined)[] = [];
    while (results.length < items.length) {
      const start = results.length;
      const round = items.slice(start, start + FILES_AT_ONCE);
      results.push(...(await Promise.all(round.map((item, at) => serve(item, start + at).catch(asNoAnswer)))));
      progress();
      if (pacer.isDue()) await pacer.rest();
    }
    return results;
  }

  rpc.handle(toHomeBatches.fetch, async (request, { from, progress }) => {
    const leftBytes = Math.min(request.aheadBytes, MAX_IO_BYTES - INLINE_BYTES);
    const fetch: Fetch = { from, near: request.near, leftBytes, fullAt: undefined };
    const serve = (wanted: Wanted, index: number): Promise<Served | undefined> =>
      wanted.wantsContents ? read(wanted, index, fetch) : describe(wanted, fetch);
    const files = await inRounds(request.files, progress, serve);
    return { files, fullAt: fetch.fullAt, data: Buffer.concat(files.flatMap((file) => file?.data ?? [])) };
  });

  rpc.handle(toHomeBatches.inodeNumbers, async ({ directory, names }, { progress }) => {
    const numberOf = async (name: Name) => {
      const stat = await store.lstat(join(directory, name));
      return stat && !isDirectory(stat) ? inodes.inoOf(stat) : undefined;
    };
    return { inos: await inRounds(names, progress, numberOf) };
  });
}
