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
  /** What goes before the least recently used: first the borrowed, then the others, each oldest first. */
  private readonly spent = [new Set<string>(), new Set<string>()] as const;

  constructor(readonly limitBytes: number) {
    this.extents = new LRUCache({
      maxSize: Math.max(1, limitBytes),
      sizeCalculation: sizeOf,
      dispose: ({ data }, key) => {
        for (const keys of this.spent) keys.delete(key);
        const slab = slabOf(data);
        if (slab) slab.isCached = false;
        releaseSlab(data);
      },
    });
  }

  get bytes(): number {
    return this.extents.calculatedSize;
  }

  get(key: string): CachedRange | undefined {
    return this.extents.get(key);
  }

  /** Takes over a hold on the extent's slab, if it has one. */
  add(key: string, extent: CachedRange): void {
    for (const keys of this.spent) {
      for (const old of keys) {
        if (this.bytes + sizeOf(extent) <= this.limitBytes) break;
        this.extents.delete(old);
      }
    }
    this.extents.set(key, extent);
    const slab = slabOf(extent.data);
    if (slab) slab.isCached = this.extents.has(key);
  }

  /** For what this process is done with. It stays for the peers, but pushes nothing else out. */
  spend(key: string): void {
    const extent = this.extents.peek(key);
    if (extent) this.spent[extent.isBorrowed ? 0 : 1].add(key);
  }

  clear(): void {
    this.extents.clear();
  }
}

/** A small piece of a larger buffer would keep all of that alive, and count only for itself. */
export function compacted(data: Uint8Array): Uint8Array {
  return data.length * 2 < data.buffer.byteLength ? new Uint8Array(data) : data;
}

function sizeOf({ data }: CachedRange): number {
  return data.length + OVERHEAD_BYTES;
}
