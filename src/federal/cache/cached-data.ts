import { MAX_IO_BYTES } from '../../base/files/attributes';
import { type Bytes, toBuffer, toBytes } from '../../base/path';
import { releaseSlab, takeBuffer } from '../../base/files/slabs';
import { Arena, type CachedRange, compacted } from './arena';
import type { CachedFile } from './file-records';

/** The unit in which streams are fetched, and which nodes lend each other from their caches. */
export const BLOCK_BYTES = MAX_IO_BYTES;
/** The unit in which small files and scattered reads are cached. */
export const PAGE_BYTES = 32 << 10;
/** A larger read that did not bring in its blocks is of a file that is too large or too busy to cache. */
const MAX_PAGED_BYTES = 256 << 10;
/** Of each kind, so that a change does not take long for a file of which little is cached. */
const MAX_DROPPED_RANGES = 64;

export function blockKey(ino: number, dataVersion: number, index: number): string {
  return `${ino}:${dataVersion}#${index}`;
}

function blockKeyOf(file: CachedFile, index: number): string {
  return blockKey(file.attributes.ino, file.dataVersion, index);
}

function pageKey(file: CachedFile, index: number): string {
  file.key ??= `${file.attributes.ino}:${file.attributes.version}:`;
  return `${file.key}${index}`;
}

/** The contents of remote files. They go by version, and so outlast a token if the next one finds the file unchanged. */
export class CachedData {
  readonly arena: Arena;

  constructor(limitBytes: number) {
    this.arena = new Arena(limitBytes);
  }

  blockOf(file: CachedFile, index: number): CachedRange | undefined {
    return this.arena.get(blockKeyOf(file, index));
  }

  /** It may be only the part that a scattered read asked for. */
  pageOf(file: CachedFile, index: number): CachedRange | undefined {
    return this.arena.get(pageKey(file, index));
  }

  /** The block or page that has this byte. */
  extentAt(file: CachedFile, at: number): CachedRange | undefined {
    const block = this.blockOf(file, Math.floor(at / BLOCK_BYTES));
    const extent = block ?? this.pageOf(file, Math.floor(at / PAGE_BYTES));
    return extent && extent.start <= at && at < extent.start + extent.data.length ? extent : undefined;
  }

  /** `undefined` unless all of the range is cached. The bytes may be in a slab that nobody holds for the caller. */
  assemble(file: CachedFile, offset: number, length: number): Uint8Array | undefined {
    const end = Math.min(offset + length, file.attributes.size);
    const parts: Uint8Array[] = [];
    for (let at = offset; at < end;) {
      const extent = this.extentAt(file, at);
      if (!extent) return undefined;
      const { buffer, byteOffset } = extent.data;
      const start = byteOffset + at - extent.start;
      const count = Math.min(end, extent.start + extent.data.length) - at;
      const last = parts.at(-1);
      // Pages that came in one answer lie side by side, and need no copying.
      const extended = last?.buffer === buffer && last.byteOffset + last.length === start ? parts.pop() : undefined;
      parts.push(Buffer.from(buffer, extended?.byteOffset ?? start, (extended?.length ?? 0) + count));
      at += count;
    }
    if (parts.length === 1) return parts[0];
    const joined = takeBuffer(Math.max(0, end - offset));
    let filled = 0;
    for (const part of parts) {
      joined.set(part, filled);
      filled += part.length;
    }
    releaseSlab(joined);
    return joined;
  }

  /** Copies a page out of the answer that it came in, all of which it would otherwise keep in memory. */
  isolatePage(file: CachedFile, index: number): void {
    const page = this.pageOf(file, index);
    if (page && page.data.buffer.byteLength > 2 * PAGE_BYTES) page.data = new Uint8Array(page.data);
  }

  /** For the blocks that end in this range, which a stream has passed. */
  evictBlocksEarly(file: CachedFile, offset: number, length: number): void {
    const end = Math.floor((offset + length) / BLOCK_BYTES);
    for (let index = Math.floor(offset / BLOCK_BYTES); index < end; index++)
      this.arena.evictEarly(blockKeyOf(file, index));
  }

  /** For a range that has gone into the kernel's page cache. A block is dropped when all of it has, in whatever order. */
  dropPagedBlocks(file: CachedFile, offset: number, length: number): void {
    const end = offset + length;
    for (let index = Math.floor(offset / BLOCK_BYTES); index * BLOCK_BYTES < end; index++) {
      const key = blockKeyOf(file, index);
      const block = this.arena.get(key);
      if (!block) continue;
      const { start, data, pagedBytes = 0 } = block;
      block.pagedBytes = pagedBytes + Math.min(end, start + data.length) - Math.max(offset, start);
      if (block.pagedBytes >= data.length) this.arena.delete(key);
    }
  }

  /** Does not count as a use. */
  hasFirstPage(file: CachedFile): boolean {
    return this.arena.has(pageKey(file, 0));
  }

  addBlocks(file: CachedFile, offset: number, data: Uint8Array, isAhead = false): void {
    if (data.length > MAX_PAGED_BYTES) return;
    const own = compacted(data);
    for (let start = offset; start < offset + own.length;) {
      const index = Math.floor(start / PAGE_BYTES);
      const end = (index + 1) * PAGE_BYTES;
      this.arena.add(pageKey(file, index), { start, data: own.subarray(start - offset, end - offset) }, isAhead);
      start = end;
    }
  }

  /** For a version that no later token can bring back into use. Of a large file, the rest is left to be evicted. */
  drop(file: CachedFile): void {
    const { size } = file.attributes;
    const countOf = (unitBytes: number) => Math.min(MAX_DROPPED_RANGES, Math.ceil(size / unitBytes));
    for (let index = 0; index < countOf(PAGE_BYTES); index++) this.arena.delete(pageKey(file, index));
    for (let index = 0; index < countOf(BLOCK_BYTES); index++) this.arena.delete(blockKeyOf(file, index));
  }

  /** A symbolic link's target is its one page. */
  targetOf(link: CachedFile): Bytes | undefined {
    const page = this.pageOf(link, 0);
    return page && toBytes(page.data);
  }

  addTarget(link: CachedFile, target: Bytes): void {
    this.addBlocks(link, 0, toBuffer(target));
  }
}
