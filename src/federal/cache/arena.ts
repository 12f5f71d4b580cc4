import { LRUCache } from 'lru-cache';
import { releaseSlab, slabOf } from '../../base/files/slabs';

const OVERHEAD_BYTES = 300;
/** In a full cache, what was fetched ahead and has not been read gets no more than this share. */
const UNREAD_SHARE = 1 / 16;

/** A stretch of a remote file. */
export interface CachedRange {
  /** In the file. */
  readonly start: number;
  data: Uint8Array;
  /** It came from another node's cache, so the federation has it twice. */
  readonly isBorrowed?: boolean;
  /** How much of it has gone into the kernel's page cache. */
  pagedBytes?: number;
}

/**
 * All the bytes that this process keeps of other nodes' files, within one limit. A whole block stays in the slab that it
 * arrived in, from where peers read it, and its eviction frees that slab for the next.
 */
export class Arena {
  private readonly extents: LRUCache<string, CachedRange>;
  /** The keys that are evicted before the least recently used: first the borrowed, then the others, each oldest first. */
  private readonly evictedFirst = [new Set<string>(), new Set<string>()] as const;
  /** The keys of what was fetched ahead and has not been read, oldest first. */
  private readonly unread = new Set<string>();
  private unreadBytes = 0;

  constructor(readonly limitBytes: number) {
    this.extents = new LRUCache({
      maxSize: Math.max(1, limitBytes),
      sizeCalculation: sizeOf,
      dispose: (extent, key) => {
        const { data } = extent;
        if (this.unread.delete(key)) this.unreadBytes -= sizeOf(extent);
        for (const keys of this.evictedFirst) keys.delete(key);
        const slab = slabOf(data);
        if (slab) slab.isCached = false;
        releaseSlab(data);
      },
    });
  }

  /** How much may be fetched ahead. */
  get roomAheadBytes(): number {
    const freeBytes = this.limitBytes - this.extents.calculatedSize;
    return Math.floor(Math.max(freeBytes, this.limitBytes * UNREAD_SHARE - this.unreadBytes));
  }

  get(key: string): CachedRange | undefined {
    const extent = this.extents.get(key);
    if (extent && this.unreadBytes > 0 && this.unread.delete(key)) this.unreadBytes -= sizeOf(extent);
    return extent;
  }

  /** Does not count as a use. */
  has(key: string): boolean {
    return this.extents.has(key);
  }

  /** Takes over a hold on the extent's slab, if it has one. */
  add(key: string, extent: CachedRange, isAhead = false): void {
    const bytes = sizeOf(extent);
    const fits = () => this.extents.calculatedSize + bytes <= this.limitBytes;
    for (const keys of this.evictedFirst) {
      for (const old of keys) {
        if (fits()) break;
        this.extents.delete(old);
      }
    }
    for (const old of this.unread) {
      if (fits() || this.unreadBytes + (isAhead ? bytes : 0) <= this.limitBytes * UNREAD_SHARE) break;
      this.extents.delete(old);
    }
    this.extents.set(key, extent);
    if (isAhead && this.extents.has(key)) {
      this.unread.add(key);
      this.unreadBytes += bytes;
    }
    const slab = slabOf(extent.data);
    if (slab) slab.isCached = this.extents.has(key);
  }

  /** For a range that this process is done with. It stays for peers to borrow, but only until its room is needed. */
  evictEarly(key: string): void {
    const extent = this.extents.peek(key);
    if (extent) this.evictedFirst[extent.isBorrowed ? 0 : 1].add(key);
  }

  delete(key: string): void {
    this.extents.delete(key);
  }

  clear(): void {
    this.extents.clear();
  }
}

/** Copies a small piece out of a larger buffer, which it would keep alive while counting only for its own size. */
export function compacted(data: Uint8Array): Uint8Array {
  return data.length * 2 < data.buffer.byteLength ? new Uint8Array(data) : data;
}

function sizeOf({ data }: CachedRange): number {
  return data.length + OVERHEAD_BYTES;
}
