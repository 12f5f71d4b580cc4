import { lastly } from '../../base/awaitable';
import { Batcher } from '../../base/batcher';
import { MAX_IO_BYTES, typeOf } from '../../base/files/attributes';
import type { Path } from '../../base/path';
import type { Context } from '../../cluster/context';
import { type FetchedFile, toHomeBatches } from '../../net/rpc/messages/batches';
import type { NodeId } from '../../net/rpc/rpc';
import type { CacheEntry, FileCache } from '../cache/file-cache';
import type { CachedFile, LeasedAttributes } from '../cache/file-records';

/** What is wanted of a file. Its contents bring its attributes with them. */
export type FilePart = 'attributes' | 'contents';

/** One file of a batch. */
export interface WantedFile {
  /** In its home's store. */
  readonly path: Path;
  readonly entry: CacheEntry;
  readonly part: FilePart;
  /** No call waits for it. */
  readonly isAhead: boolean;
}

interface BatchResult {
  /** Nothing for a file that has to be asked for alone. */
  readonly found: readonly (LeasedAttributes | undefined)[];
  /** The index of the first file whose contents found no room, if any did not. */
  readonly fullAt: number | undefined;
}

/** Fetches many files of one home into the cache with one request. */
export class FileBatches {
  /** For attributes that are wanted at the same time. */
  private readonly concurrent: Batcher<NodeId, WantedFile, LeasedAttributes | undefined>;
  /** The files that are on their way ahead of their use. */
  private readonly coming = new Map<Path, Promise<unknown>>();
  /** Those whose attributes a call is waiting for. */
  private readonly awaited = new Set<Path>();

  constructor(
    private readonly context: Pick<Context, 'clock' | 'rpc'>,
    private readonly cache: FileCache,
  ) {
    const fetch = async (home: NodeId, files: readonly WantedFile[]) =>
      (await this.fetch(home, files, context.rpc.self)).found;
    this.concurrent = new Batcher(context.clock, fetch);
  }

  /** How much the next request may bring ahead. It leaves most of the room to those for other homes and directories. */
  get aheadBytes(): number {
    return Math.min(MAX_IO_BYTES, Math.floor(this.cache.data.arena.roomAheadBytes / 4));
  }

  /** Settles once the file is in the cache, or is not going to be. It fails only if its home is out of reach. */
  arrivalOf(path: Path): Promise<unknown> | undefined {
    return this.coming.size === 0 ? undefined : this.coming.get(path);
  }

  isOnItsWay(path: Path): boolean {
    return this.coming.has(path) || this.awaited.has(path);
  }

  /** The attributes leave at once through `alone`, or with the others that are wanted meanwhile. */
  fetchAwaited(home: NodeId, file: WantedFile, alone: () => Promise<LeasedAttributes | undefined>) {
    this.awaited.add(file.path);
    return lastly(this.concurrent.call(home, file, alone), () => this.awaited.delete(file.path));
  }

  /** @param near The node whose copies the reader has without the network. */
  fetch(home: NodeId, files: readonly WantedFile[], near: NodeId): Promise<BatchResult> {
    const ahead = files.filter(({ isAhead }) => isAhead);
    const fetched = this.ask(home, files, near).finally(() => ahead.forEach(({ path }) => this.coming.delete(path)));
    for (const { path } of ahead) this.coming.set(path, fetched);
    return fetched;
  }

  /** The attributes leave with all others that this turn has for `home`. A failure is left to a later `stat`. */
  fetchSoon(home: NodeId, file: WantedFile): void {
    this.concurrent.inBatch(home, file).catch(() => undefined);
  }

  private async ask(home: NodeId, files: readonly WantedFile[], near: NodeId): Promise<BatchResult> {
    const request = {
      files: files.map(({ path, part, isAhead }) => ({ path, wantsContents: part === 'contents', isAhead })),
      aheadBytes: this.aheadBytes,
      near,
    };
    const { files: answers, data, fullAt } = await this.context.rpc.call(home, toHomeBatches.fetch, request);
    let offset = 0;
    const found = files.map((wanted, index) => {
      const answer = answers[index];
      if (!answer || typeOf(answer.attributes.mode) === 'directory') return undefined;
      const own = answer.contents === 'sent' ? data.subarray(offset, (offset += answer.attributes.size)) : undefined;
      const { untilMs, file } = wanted.entry.admit(answer, home);
      if (file) this.fill(file, wanted, answer, own);
      return { attributes: answer.attributes, untilMs };
    });
    return { found, fullAt };
  }

  private fill(file: CachedFile, { part, isAhead }: WantedFile, answer: FetchedFile, data: Uint8Array | undefined) {
    if (answer.target !== undefined) this.cache.data.addTarget(file, answer.target);
    if (answer.contents !== undefined) file.isReadable = true;
    if (data) this.cache.data.addBlocks(file, 0, data, isAhead);
    if (isAhead) file.awaitedUse = part;
  }
}
