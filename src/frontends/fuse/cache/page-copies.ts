import { succeedsWithin, systemClock } from '../../../base/clock';
import { type ByteMask, markDifferences, maskBytesFor } from '../../../base/files/byte-mask';

/** A multiple of the size of a page on every architecture. */
const BLOCK_BYTES = 64 << 10;
/** One eviction frees this share of the limit. Reads and writes are slowed once the limit is passed by as much again. */
const EVICTED_SHARE = 1 / 16;
const EVICTION_WAIT_MS = 100;

interface Block {
  readonly nodeId: number;
  readonly index: number;
  /** Only the parts that the kernel has pages for mean anything. */
  readonly bytes: Buffer;
}

interface PageRange {
  readonly nodeId: number;
  readonly offset: number;
  length: number;
}

/**
 * Copies of the kernel's pages, as they were before any mapping changed them. The kernel writes a dirty page back whole,
 * with stale bytes wherever another node has written since it was read. Comparing it with its copy gives the bytes that
 * programs on this mount have changed.
 *
 * The kernel does not report mmap(2), so copies are kept of every file that is open for both reading and writing.
 */
export class PageCopies {
  private readonly files = new Map<number, Map<number, Block>>();
  /** Oldest first. */
  private readonly kept = new Set<Block>();
  private readonly leaving = new Set<Block>();
  private readonly spare: Buffer[] = [];
  private readonly maxBlocks: number;
  private readonly batchBlocks: number;
  private evicting: Promise<void> | undefined;

  /** @param dropPages Resolves when the kernel has dropped these pages, and the dirty ones have been written back. */
  constructor(
    maxBytes: number,
    private readonly dropPages: (ranges: readonly PageRange[]) => Promise<void>,
  ) {
    this.maxBlocks = Math.ceil(maxBytes / BLOCK_BYTES);
    this.batchBlocks = Math.ceil(this.maxBlocks * EVICTED_SHARE);
  }

  /** @returns false if it has begun already. Otherwise the caller must drop the pages that the kernel has. */
  begin(nodeId: number): boolean {
    if (this.files.has(nodeId)) return false;
    this.files.set(nodeId, new Map());
    return true;
  }

  end(nodeId: number): void {
    for (const block of this.files.get(nodeId)?.values() ?? []) this.free(block);
    this.files.delete(nodeId);
  }

  /** The wait has a limit, since the caller may hold a page locked that the eviction needs. */
  awaitRoom(nodeId: number): Promise<unknown> | undefined {
    const isBehind = this.kept.size > this.maxBlocks + this.batchBlocks && this.files.has(nodeId);
    return isBehind && this.evicting ? succeedsWithin(systemClock, EVICTION_WAIT_MS, this.evicting) : undefined;
  }

  /** Call when the kernel puts `data` into its pages, and zeros after it up to `length`. */
  record(nodeId: number, offset: number, data: Uint8Array, length = data.length): void {
    const blocks = this.files.get(nodeId);
    if (!blocks) return;
    forEachBlock(offset, length, (index, start, from, to) => {
      const block = blocks.get(index) ?? { nodeId, index, bytes: this.spare.pop() ?? Buffer.alloc(BLOCK_BYTES) };
      const part = data.subarray(from, to);
      block.bytes.set(part, start);
      block.bytes.fill(0, start + part.length, start + to - from);
      blocks.set(index, block);
      this.leaving.delete(block);
      this.kept.delete(block);
      this.kept.add(block);
    });
    this.evictIfFull();
  }

  /** Call when pages that the kernel has written back are in the file. */
  update(nodeId: number, offset: number, data: Uint8Array): void {
    const blocks = this.files.get(nodeId);
    forEachBlock(offset, data.length, (index, start, from, to) => {
      blocks?.get(index)?.bytes.set(data.subarray(from, to), start);
    });
  }

  /** For a hole that was punched. The kernel drops the pages within it, and clears its part of those at the ends. */
  clear(nodeId: number, offset: number, length: number): void {
    for (const { index, bytes } of this.files.get(nodeId)?.values() ?? []) {
      const within = (at: number) => Math.min(Math.max(at - index * BLOCK_BYTES, 0), BLOCK_BYTES);
      bytes.fill(0, within(offset), within(offset + length));
    }
  }

  /** @param offset The start of a page. */
  changesIn(nodeId: number, offset: number, data: Uint8Array): ByteMask {
    const blocks = this.files.get(nodeId);
    const mask = new Uint8Array(maskBytesFor(data.length));
    forEachBlock(offset, data.length, (index, start, from, to) => {
      const part = mask.subarray(from / 8, maskBytesFor(to));
      const copy = blocks?.get(index)?.bytes.subarray(start);
      // A write(2) that fills a page makes it visible before its request gets here. All of such a page is new.
      if (copy) markDifferences(part, data.subarray(from, to), copy);
      else part.fill(0xff);
    });
    return mask;
  }

  private evictIfFull(): void {
    if (this.kept.size <= this.maxBlocks || this.evicting) return;
    const ranges: PageRange[] = [];
    for (const block of this.kept) {
      if (this.kept.size <= this.maxBlocks - this.batchBlocks) break;
      this.kept.delete(block);
      this.leaving.add(block);
      const [last, offset] = [ranges.at(-1), block.index * BLOCK_BYTES];
      if (last?.nodeId === block.nodeId && last.offset + last.length === offset) last.length += BLOCK_BYTES;
      else ranges.push({ nodeId: block.nodeId, offset, length: BLOCK_BYTES });
    }
    this.evicting = this.dropPages(ranges).then(() => {
      for (const block of this.leaving) this.free(block);
      this.evicting = undefined;
      this.evictIfFull();
    });
  }

  private free(block: Block): void {
    this.files.get(block.nodeId)?.delete(block.index);
    this.kept.delete(block);
    this.leaving.delete(block);
    if (this.spare.length < 2 * this.batchBlocks) this.spare.push(block.bytes);
  }
}

/** `start` is within the block; `from` and `to` count from `offset`. */
function forEachBlock(
  offset: number,
  length: number,
  visit: (index: number, start: number, from: number, to: number) => void,
): void {
  for (let from = 0; from < length;) {
    const start = (offset + from) % BLOCK_BYTES;
    const to = Math.min(length, from + BLOCK_BYTES - start);
    visit(Math.floor((offset + from) / BLOCK_BYTES), start, from, to);
    from = to;
  }
}
