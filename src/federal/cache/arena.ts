import { LRUCache } from 'lru-cache';
import { releaseSlab, slabOf } from '../../net/transport/slabs';

const OVERHEAD_BYTES = 300;

/** A stretch of a remote file. */
export interface CachedRange {
  /** In the file. */
  readonly start: number;
  data: Uint8Array;
  /** It came from another node's cache, so the federation has it twice. */
  readonly isBorrowed?: boolean;
}

/**
 * All the bytes that this process keeps of other nodes' files, within one limit. A whole block stays in the slab that it
 * arrived in, from where peers read it, and its eviction frees that slab for the next.
 */
export class Arena {
  private readonly extents: LRUCache<string, CachedRange>;
  /** The keys that are evicted before the least recently used: first the borrowed, then the others, each oldest first. */
  private readonly evictedFirst = [new Set<string>(), new Set<string>()] as const;

  constructor(readonly limitBytes: number) {
    this.extents = new LRUCache({
      maxSize: Math.max(1, limitBytes),
      sizeCalculation: sizeOf,
      dispose: ({ data }, key) => {
        for (const keys of this.evictedFirst) keys.delete(key);
        const slab = slabOf(data);
        if (slab) slab.isCached = false;
        releaseSlab(data);
      },
    });
  }

  get(key: string): CachedRange | undefined {
    return this.extents.get(key);
  }

  /** Takes over a hold on the extent's slab, if it has one. */
  add(key: string, extent: CachedRange): void {
    for (const keys of this.evictedFirst) {
      for (const old of keys) {
        if (this.extents.calculatedSize + sizeOf(extent) <= this.limitBytes) break;
        this.extents.delete(old);
      }
    }
    this.extents.set(key, extent);
    const slab = slabOf(extent.data);
    if (slab) slab.isCached = this.extents.has(key);
  }

  /** For a range that this process is done with. It stays for peers to borrow, but only until its room is needed. */
  evictEarly(key: string): void {
    const extent = this.extents.peek(key);
    if (extent) this.evictedFirst[extent.isBorrowed ? 0 : 1].add(key);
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
