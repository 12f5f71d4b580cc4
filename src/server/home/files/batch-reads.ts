import { andThen, type Awaitable, lastly, orElse, type Steps, stepwise, trying, wait } from '../../../base/awaitable';
import { Pacer } from '../../../base/clock';
import { asNoAnswer } from '../../../base/errors';
import { isDirectory, MAX_IO_BYTES, typeOf } from '../../../base/files/attributes';
import { join, type Name, type Path } from '../../../base/path';
import { allFinished } from '../../../base/tasks';
import type { Context } from '../../../cluster/context';
import type { RequestOf } from '../../../net/rpc/message';
import { type FetchedFile, INLINE_BYTES, toHomeBatches } from '../../../net/rpc/messages/batches';
import type { NodeId, PeerId } from '../../../net/rpc/rpc';
import type { LocalStat } from '../../../store/store';
import type { ReplicatedFile } from '../../replica/replicated-file';
import type { ReplicatedStore } from '../../replica/replicated-store';
import type { AdaptiveMigration } from '../copies/adaptive';
import type { StoreInodes } from '../inodes';
import type { FileReader } from './file-reader';
import type { FileTokens } from './file-tokens';

/** So many are opened before the first of them is read, so that the disk fetches them side by side. */
const FILES_AT_ONCE = 16;

type Wanted = RequestOf<typeof toHomeBatches.fetch>['files'][number];
type Served = FetchedFile & { readonly data?: Uint8Array };
/** The second step for a file, which must be taken, since it closes the file. */
type Finish<Result> = () => Awaitable<Result | undefined>;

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

  const describe = stepwise(function* (wanted: Wanted, { from }: Fetch): Steps<Finish<Served> | undefined> {
    const askedAtWallMs = clock.wallMs();
    const { changeCount } = tokens;
    const stat = yield* wait(store.lstat(wanted.path));
    if (!stat || isDirectory(stat)) return undefined;
    const target = typeOf(stat.mode) === 'symlink' ? yield* wait(store.readlink(wanted.path)) : undefined;
    if (!isFree(stat, changeCount, wanted)) return undefined;
    const served = { target, ...reader.describe(stat, askedAtWallMs, from, wanted.path) };
    return () => served;
  });

  const open = stepwise(function* (wanted: Wanted, index: number, fetch: Fetch): Steps<Finish<Served> | undefined> {
    if (wanted.isAhead && fetch.fullAt !== undefined) return undefined;
    const askedAtWallMs = clock.wallMs();
    const { changeCount } = tokens;
    const file = yield* wait(store.open(wanted.path, 'read'));
    let isKept = false;
    try {
      const stat = yield* wait(file.stat());
      if (!isFree(stat, changeCount, wanted)) return undefined;
      const bytes = stat.size <= INLINE_BYTES ? stat.size : 0;
      if (bytes > fetch.leftBytes + (index === 0 && !wanted.isAhead ? INLINE_BYTES : 0)) {
        fetch.fullAt = Math.min(index, fetch.fullAt ?? index);
        return undefined;
      }
      const described = reader.describe(stat, askedAtWallMs, fetch.from, wanted.path);
      if (bytes === 0 || described.secondaries?.includes(fetch.near))
        return () => ({ contents: 'readable', ...described });
      if (wanted.isAhead || index > 0) fetch.leftBytes -= bytes;
      if (!wanted.isAhead) noteRead(described.attributes.ino, wanted.path, bytes, fetch.near);
      if (wanted.isAhead) yield* wait(file.willRead(bytes));
      isKept = true;
      return () => lastly(read(file, bytes, described), () => file.close());
    } finally {
      if (!isKept) yield* wait(file.close());
    }
  });

  const read = (file: ReplicatedFile, bytes: number, described: FetchedFile): Awaitable<Served> =>
    andThen(
      trying(() => reader.read(file, 0, bytes)),
      (data) =>
        data.length === bytes ? { contents: 'sent', data, ...described } : { contents: 'readable', ...described },
    );

  function noteRead(ino: number, path: Path, bytes: number, near: NodeId): void {
    adaptive?.noteOpen(ino, path, bytes);
    adaptive?.note(ino, near, 'reads', bytes, bytes);
  }

  async function inRounds<Item, Result>(
    items: readonly Item[],
    progress: () => void,
    begin: (item: Item, index: number) => Awaitable<Finish<Result> | undefined>,
  ): Promise<(Result | undefined)[]> {
    const pacer = new Pacer(clock);
    const results: (Result | undefined)[] = [];
    while (results.length < items.length) {
      const start = results.length;
      const round = items.slice(start, start + FILES_AT_ONCE);
      const begun = await answersOf(round, progress, (item, at) => begin(item, start + at));
      results.push(...(await answersOf(begun, progress, (finish) => finish?.())));
      if (pacer.isDue()) await pacer.rest();
    }
    return results;
  }

  rpc.handle(toHomeBatches.fetch, async (request, { from, progress }) => {
    const leftBytes = Math.min(request.aheadBytes, MAX_IO_BYTES - INLINE_BYTES);
    const fetch: Fetch = { from, near: request.near, leftBytes, fullAt: undefined };
    const begin = (wanted: Wanted, index: number) =>
      wanted.wantsContents ? open(wanted, index, fetch) : describe(wanted, fetch);
    const files = await inRounds(request.files, progress, begin);
    return { files, fullAt: fetch.fullAt, data: Buffer.concat(files.flatMap((file) => file?.data ?? [])) };
  });

  rpc.handle(toHomeBatches.inodeNumbers, async ({ directory, names }, { progress }) => {
    const numberOf = (name: Name) =>
      andThen(
        store.lstat(join(directory, name)),
        (stat) => () => (stat && !isDirectory(stat) ? inodes.inoOf(stat) : undefined),
      );
    return { inos: await inRounds(names, progress, numberOf) };
  });
}

/** Serves the items side by side. @returns `undefined` for each that fails. */
function answersOf<Item, T>(
  items: readonly Item[],
  progress: () => void,
  serve: (item: Item, index: number) => Awaitable<T>,
): Awaitable<(T | undefined)[]> {
  const answers = items.map((item, index) =>
    lastly(
      orElse(
        trying(() => serve(item, index)),
        asNoAnswer,
      ),
      progress,
    ),
  );
  return answers.some((answer) => answer instanceof Promise) ? allFinished(answers) : (answers as (T | undefined)[]);
}
