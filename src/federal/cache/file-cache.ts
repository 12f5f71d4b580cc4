// This folder is what a process caches of other nodes' files: attributes and data, valid under a read token from the
// file's home. This file holds both by inode number, and answers the homes' recalls.
import { FsError } from '../../base/errors';
import { type Attributes, MAX_IO_BYTES } from '../../base/files/attributes';
import { lruCache } from '../../base/lru';
import type { Bytes } from '../../base/path';
import type { Context } from '../../cluster/context';
import { patiently } from '../../cluster/timing';
import { toHolder } from '../../net/rpc/messages/holder';
import { toSecondary } from '../../net/rpc/messages/replicas';
import type { NodeId } from '../../net/rpc/rpc';
import { releaseSlab, takeBuffer } from '../../net/transport/slabs';
import { WriteBehind } from '../data/write-behind';
import { Arena, type CachedRange, compacted } from './arena';
import type { Watchers } from './watchers';

/** The unit in which streams are fetched, and which nodes lend each other from their caches. */
export const BLOCK_BYTES = MAX_IO_BYTES;
/** The unit in which small files and scattered reads are cached. */
export const PAGE_BYTES = 32 << 10;
/** A larger read that did not bring in its blocks is of a file that is too large or too busy to cache. */
const MAX_PAGED_BYTES = 256 << 10;
/** About 30 MiB. */
const MAX_FILES = 50_000;
const SLOTS = 1024;

/** A remote file under a read token, or one whose blocks a new token may bring back into use. */
export interface CachedFile extends LeasedAttributes {
  /** The nodes whose copies are current for as long as the token lasts. */
  readonly secondaries: readonly NodeId[] | undefined;
  /** The prefix of the arena's keys for this version's pages. Made on first use, since many files are never read. */
  key: string | undefined;
  /** The version under which its blocks are cached and lent, in place of `attributes.version`, until `untilMs`. */
  dataVersion: { readonly id: number; readonly untilMs: number } | undefined;
  /** Its home has let this process open it, so it may be read without asking again. */
  isReadable: boolean;
  /** Of a symbolic link. */
  target: Bytes | undefined;
  /** What the prefetcher waits to see: the use of a part that it has fetched ahead, or a `read` after a `stat`. */
  awaitedUse: 'attributes' | 'contents' | 'read' | undefined;
}

/** Attributes, and until when they may be cached. */
export interface LeasedAttributes {
  readonly attributes: Attributes;
  readonly untilMs: number;
}

/** A home's answer, which brings a read token if `validMs` is above 0. */
export interface AttributesAnswer {
  readonly attributes: Attributes;
  readonly validMs: number;
  readonly secondaries?: readonly NodeId[] | undefined;
}

export function blockKey(ino: number, dataVersion: number, index: number): string {
  return `${ino}:${dataVersion}#${index}`;
}

function pageKey(file: CachedFile, index: number): string {
  file.key ??= `${file.attributes.ino}:${file.attributes.version}:`;
  return `${file.key}${index}`;
}

/** Taken before a request, so that its answer is not cached if something happened to the file meanwhile. */
interface CacheStamp {
  readonly events: number;
  readonly askedMs: number;
}

/** What this process holds of other nodes' files. Its own are in the kernel's page cache already. */
export class FileCache {
  /** The homes that have given tokens, and must be told when this process leaves. */
  readonly homes = new Set<NodeId>();
  readonly arena: Arena;
  private readonly files = lruCache<number, CachedFile>(MAX_FILES);
  private readonly open = new Map<number, { writeBehind: WriteBehind; handles: number }>();
  private readonly budget = { bytes: 0 };
  private events = 0;
  /**
   * When a file in each slot was last invalidated. By slot, not by file, since a recall can overtake the answer that
   * would tell this process the file's number.
   */
  private readonly lastEvents = new Float64Array(SLOTS);

  constructor(
    private readonly context: Pick<Context, 'config' | 'clock' | 'rpc' | 'membership'>,
    watchers: Watchers,
  ) {
    this.arena = new Arena(context.config.cacheSizeBytes);
    context.rpc.handle(toHolder.recallFile, async ({ ino }, { progress }) => {
      this.invalidate(ino);
      const told = watchers.tellAll((watcher) => watcher.file(ino));
      const flushed = this.open.get(ino)?.writeBehind.giveUp();
      // The writes may have to queue behind those of others, and each has a deadline of its own.
      await Promise.all([told, flushed && patiently(context, progress, flushed)]);
    });
  }

  get moment(): CacheStamp {
    return { events: this.events, askedMs: this.context.clock.nowMs() };
  }

  /** The file, if its read token is valid. */
  valid(ino: number): CachedFile | undefined {
    const file = this.files.get(ino);
    return file && this.context.clock.nowMs() < file.untilMs ? file : undefined;
  }

  expired(ino: number): CachedFile | undefined {
    return this.files.peek(ino);
  }

  /** Takes in a home's answer. @returns until when it holds, and the file if it is one to cache. */
  admit(reply: AttributesAnswer, since: CacheStamp, home: NodeId): { untilMs: number; file?: CachedFile } {
    const { attributes, validMs, secondaries } = reply;
    const { ino, version } = attributes;
    if (validMs > 0) this.homes.add(home);
    const isDisturbed = !this.isUndisturbed(ino, since) || this.open.get(ino)?.writeBehind.isBusy;
    if (validMs <= 0 || isDisturbed) return { untilMs: -Infinity };
    if (attributes.nlink === 0 && !this.open.has(ino)) return { untilMs: -Infinity };
    const untilMs = since.askedMs + validMs;
    if (home === this.context.rpc.self) return { untilMs };

    const held = this.valid(ino);
    // A file that changed a moment ago has a new version in every answer, though the token says that it is the same.
    const isSame = held?.attributes.ctimeNs === attributes.ctimeNs && held.attributes.size === attributes.size;
    if (isSame && held.attributes.version !== version) return { untilMs: held.untilMs, file: held };
    const last = this.expired(ino);
    const dataVersion = last?.attributes.version === version ? last.dataVersion : undefined;
    const { key, isReadable = false, target, awaitedUse } = isSame ? held : {};
    const file = { attributes, untilMs, secondaries, key, dataVersion, isReadable, target, awaitedUse };
    this.files.set(ino, file);
    return { untilMs, file };
  }

  invalidate(ino: number): void {
    this.lastEvents[ino % SLOTS] = ++this.events;
    this.files.delete(ino);
  }

  blockOf(file: CachedFile, index: number): CachedRange | undefined {
    return this.arena.get(this.blockKeyOf(file, index));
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

  /**
   * Reads a file from the reader's own node, if that has a copy. The primary changes no copy before it has recalled the
   * read token, so one that lasts through the read proves it current.
   * @returns `undefined` if the primary must be asked.
   */
  async readNearCopy(file: CachedFile, near: NodeId, offset: number, length: number): Promise<Uint8Array | undefined> {
    const { clock, rpc, membership } = this.context;
    if (!file.secondaries?.includes(near) || !membership.view.up.includes(near)) return undefined;
    const { ino, size, mtimeNs } = file.attributes;
    const { moment } = this;
    try {
      const { data } = await rpc.call(near, toSecondary.read, { ino, size, mtimeNs, offset, length });
      return this.isUndisturbed(ino, moment) && clock.nowMs() < file.untilMs ? data : undefined;
    } catch (error) {
      if (error instanceof FsError) return undefined;
      throw error;
    }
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
      this.arena.evictEarly(this.blockKeyOf(file, index));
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

  /** One for all of this process's handles of a remote file, so that their writes keep their order. */
  attach(ino: number): WriteBehind {
    let open = this.open.get(ino);
    if (!open) {
      open = { writeBehind: new WriteBehind(this.context.clock, this.budget, () => this.invalidate(ino)), handles: 0 };
      this.open.set(ino, open);
    }
    open.handles++;
    return open.writeBehind;
  }

  isAttached(ino: number): boolean {
    return this.open.has(ino);
  }

  detach(ino: number): void {
    const open = this.open.get(ino);
    if (!open || --open.handles > 0) return;
    this.open.delete(ino);
    // A file without a name ends with its last handle, unrecalled, and the next new file may get its number.
    if (this.files.peek(ino)?.attributes.nlink === 0) this.invalidate(ino);
  }

  dropAll(): void {
    this.files.clear();
    this.arena.clear();
  }

  private isUndisturbed(ino: number, since: CacheStamp): boolean {
    return (this.lastEvents[ino % SLOTS] ?? 0) <= since.events;
  }

  private blockKeyOf({ attributes: { ino, version }, dataVersion }: CachedFile, index: number): string {
    const isCurrent = dataVersion && this.context.clock.nowMs() < dataVersion.untilMs;
    return blockKey(ino, isCurrent ? dataVersion.id : version, index);
  }
}
