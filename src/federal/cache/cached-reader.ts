import { andThen, type Awaitable } from '../../base/awaitable';
import { type Attributes, MAX_IO_BYTES } from '../../base/files/attributes';
import type { ReplyOf } from '../../net/rpc/message';
import type { toHomeFiles } from '../../net/rpc/messages/home-files';
import { releaseSlab } from '../../base/files/slabs';
import type { BlockExchange, BlockSource } from './block-exchange';
import { BLOCK_BYTES, PAGE_BYTES } from './cached-data';
import type { FileCache } from './file-cache';
import type { CachedFile } from './file-records';

const STREAK_BYTES = 128 << 10;
const MAX_WINDOW_BYTES = 8 << 20;
/** The window is refilled by several blocks at once, so that the home is woken once for all of them. */
const MIN_REFILL_BYTES = 3 << 20;
/** Scattered reads bring in their whole block once they have asked for this share of it. */
const SHARE_FOR_BLOCK = 1 / 32;
/** What a request costs, in bytes that could have been moved instead. */
const MIN_READ_BYTES = 4096;
/** After a file has changed, this many reads must find it unchanged before whole blocks seem worth having. */
const STEADY_READS = 8;
/**
 * Of a larger file, the blocks that the kernel has are kept here only for other nodes. Fresh memory for them would cost
 * more than all else in a first read.
 */
const MAX_TWICE_CACHED_BYTES = 16 << 20;

interface Read {
  readonly offset: number;
  readonly length: number;
  readonly isStreaming: boolean;
  readonly isPaged: boolean;
}

interface ReadSource extends BlockSource {
  read(offset: number, length: number, wantsToken: boolean): Awaitable<ReplyOf<typeof toHomeFiles.read>>;
  /** Asks for a new read token. */
  renew(): Awaitable<object>;
}

/**
 * Reads one handle of a remote file through the cache. It fetches as little as was asked for, the pages around that, or
 * whole blocks, which peers can supply; and it reads ahead of a reader who goes straight on.
 */
export class CachedReader {
  private nextOffset = 0;
  private streakBytes = 0;
  private aheadUpTo = 0;
  /** The file as it was under the last token. */
  private last: CachedFile | undefined;
  private steadyReads = STEADY_READS;
  /** The bytes that reads have missed in each block. Only for a file that fits into the cache, which bounds its size. */
  private readonly missedBytes = new Map<number, number>();
  /** The last answer brought no token, so fetching more than was asked for would be wasted. */
  private isUncacheable = false;
  private readonly cacheBytes: number;

  /** @param seen The file's attributes, as last seen. */
  constructor(
    private readonly cache: FileCache,
    private readonly exchange: BlockExchange,
    private seen: Attributes,
    private readonly source: ReadSource,
  ) {
    this.cacheBytes = cache.data.arena.limitBytes;
  }

  /**
   * The bytes may be in a slab that nobody holds for the caller.
   * @param isPaged They go into the kernel's page cache.
   */
  read(offset: number, length: number, isPaged: boolean): Awaitable<Uint8Array> {
    const read = { offset, length, isPaged, isStreaming: this.track(offset, length) };
    return andThen(this.cache.valid(this.seen.ino) ?? this.renewIfUseful(offset), (file) => {
      if (file) this.see((this.last = file).attributes);
      this.steadyReads++;
      if (file && read.isStreaming) this.readAhead(file, offset, offset + length);
      return (file && this.readCached(file, read)) ?? this.readMissing(file, read);
    });
  }

  private readCached(file: CachedFile, { offset, length, isStreaming, isPaged }: Read): Uint8Array | undefined {
    const { data: cached } = this.cache;
    const data = cached.assemble(file, offset, length);
    if (!data) return undefined;
    const { ino, size } = file.attributes;
    if (isPaged && size > MAX_TWICE_CACHED_BYTES && !this.exchange.isShared(ino))
      cached.dropPagedBlocks(file, offset, data.length);
    // A file that cannot stay in the cache would only push out those that can.
    if (isStreaming && size > this.cacheBytes / 2) cached.evictBlocksEarly(file, offset, length);
    if (!isStreaming && length <= PAGE_BYTES) cached.isolatePage(file, Math.floor(offset / PAGE_BYTES));
    return data;
  }

  private async readMissing(known: CachedFile | undefined, read: Read): Promise<Uint8Array> {
    const { cache } = this;
    const { offset, length, isStreaming } = read;
    const fetched = await this.fetchBlocks(known, offset, length, isStreaming);
    // Any state of the file during this call will do, as long as all of the bytes are of one.
    const file = fetched ?? cache.valid(this.seen.ino) ?? known;
    const data = file && this.readCached(file, read);
    if (data) return data;
    // A scattered read fetches its neighbourhood only when it comes there a second time.
    const isLone = this.streakBytes === 0 && !(file && cache.data.pageOf(file, Math.floor(offset / PAGE_BYTES)));
    return isLone ? this.fetch(offset, length) : this.fetchAround(offset, length);
  }

  /** The kernel sends its own read-ahead in parallel, so "straight on" allows for some disorder. */
  private track(offset: number, length: number): boolean {
    if (Math.abs(offset - this.nextOffset) <= 2 * length) {
      this.streakBytes += length;
      this.nextOffset = Math.max(this.nextOffset, offset + length);
    } else {
      [this.streakBytes, this.aheadUpTo, this.nextOffset] = [0, 0, offset + length];
    }
    return this.streakBytes >= STREAK_BYTES;
  }

  private see(attributes: Attributes): void {
    if (attributes.ctimeNs !== this.seen.ctimeNs || attributes.size !== this.seen.size) {
      this.steadyReads = this.aheadUpTo = 0;
      this.missedBytes.clear();
    }
    this.seen = attributes;
  }

  /** Renews the token if the data is cached or on its way, since only the token is missing then. */
  private async renewIfUseful(offset: number): Promise<CachedFile | undefined> {
    const { cache, seen, last } = this;
    const isAtHand = last && cache.data.extentAt(last, offset);
    if (!isAtHand && !this.exchange.underWay(seen.ino, Math.floor(offset / BLOCK_BYTES))) return undefined;
    await this.source.renew();
    return cache.valid(seen.ino);
  }

  /** The window doubles with each block that the reader takes. */
  private readAhead(file: CachedFile, offset: number, end: number): void {
    if (this.cacheBytes < 8 * BLOCK_BYTES || this.steadyReads < STEADY_READS) return;
    const { ino, size } = file.attributes;
    const limit = Math.min(size, end + Math.min(2 * this.streakBytes, MAX_WINDOW_BYTES, this.cacheBytes / 8));
    const hasLead = this.aheadUpTo - end > BLOCK_BYTES;
    if (hasLead && limit < size && limit - this.aheadUpTo < MIN_REFILL_BYTES) return;
    for (let at = Math.max(this.aheadUpTo, offset - (offset % BLOCK_BYTES)); at < limit; at += BLOCK_BYTES) {
      const index = at / BLOCK_BYTES;
      this.aheadUpTo = at + BLOCK_BYTES;
      if (this.exchange.underWay(ino, index) ?? this.cache.data.blockOf(file, index)) continue;
      // A failure shows when the reader gets there and asks for itself.
      this.exchange.fetch(ino, index, this.source).catch(() => undefined);
    }
  }

  /** Waits for the range's blocks, if they are coming or worth having. @returns the file, if it asked the home itself. */
  private async fetchBlocks(file: CachedFile | undefined, offset: number, length: number, isStreaming: boolean) {
    const { cache, exchange } = this;
    const { ino, size } = this.seen;
    const end = Math.min(offset + length, size);
    const missing: number[] = [];
    for (let index = Math.floor(offset / BLOCK_BYTES); Math.max(offset, index * BLOCK_BYTES) < end; index++) {
      if (file && cache.data.blockOf(file, index)) continue;
      if (!exchange.underWay(ino, index) && !this.isWorthBlock(index, offset, end, isStreaming)) return undefined;
      missing.push(index);
    }
    let fetched: CachedFile | undefined;
    const fetch = async (index: number) => {
      fetched = await exchange.fetch(ino, index, this.source);
      this.isUncacheable = !fetched;
      if (fetched) this.see((this.last = fetched).attributes);
    };
    await Promise.all(missing.map((index) => exchange.underWay(ino, index) ?? fetch(index)));
    return fetched ?? cache.valid(ino) ?? file ?? (missing.length > 0 ? this.renewIfUseful(offset) : undefined);
  }

  private isWorthBlock(index: number, offset: number, end: number, isStreaming: boolean): boolean {
    const { size } = this.seen;
    const start = index * BLOCK_BYTES;
    const blockBytes = Math.min(BLOCK_BYTES, size - start);
    const askedBytes = Math.min(end, start + blockBytes) - Math.max(offset, start);
    if (this.isUncacheable || blockBytes > this.cacheBytes / 4) return false;
    if (askedBytes === blockBytes) return true;
    if (this.steadyReads < STEADY_READS) return false;
    if (isStreaming) return true;
    if (size > this.cacheBytes) return false;
    const missedBytes = (this.missedBytes.get(index) ?? 0) + Math.max(end - offset, MIN_READ_BYTES);
    const isWorthIt = missedBytes >= blockBytes * SHARE_FOR_BLOCK;
    this.missedBytes.set(index, isWorthIt ? 0 : missedBytes);
    return isWorthIt;
  }

  private async fetchAround(offset: number, length: number): Promise<Uint8Array> {
    const start = offset - (offset % PAGE_BYTES);
    const span = Math.ceil((offset + length - start) / PAGE_BYTES) * PAGE_BYTES;
    if (this.isUncacheable || span > MAX_IO_BYTES || this.cacheBytes < span) return this.fetch(offset, length);
    return (await this.fetch(start, span)).subarray(offset - start, offset - start + length);
  }

  private async fetch(offset: number, length: number): Promise<Uint8Array> {
    const { cache, source } = this;
    const { moment } = cache;
    const held = cache.valid(this.seen.ino);
    // A token that is in hand spares the home a look at the file's attributes.
    const wantsToken = !held;
    const { attributes, tokenId, secondaries, data } = await source.read(offset, length, wantsToken);
    let file = attributes && cache.admit({ attributes, tokenId, secondaries }, moment, source.home()).file;
    if (held?.isHeld) file = held;
    this.isUncacheable = wantsToken && !file;
    if (attributes) this.see(attributes);
    this.last = file ?? this.last;
    if (file) cache.data.addBlocks(file, offset, data);
    releaseSlab(data);
    return data;
  }
}
