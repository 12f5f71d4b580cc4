import { NS_PER_SECOND } from '../../base/clock';
import {
  type Attributes,
  type FileType,
  MAX_IO_BYTES,
  type Space,
  TYPE_BITS,
  typeOf,
} from '../../base/files/attributes';
import { MAX_NAME_BYTES } from '../../base/path';
import type { FileLock } from '../../federal/file-system';
import { LOCK_TYPES, MAJOR_VERSION, MINOR_VERSION } from './protocol';

/** What follows the header of a reply. */
export type ReplyBody = Uint8Array | undefined;

/** A file as the kernel is told of it, and for how long it may believe that. */
export interface AttributesReply {
  readonly attributes: Attributes;
  readonly attributesMs: number;
}

export interface EntryReply extends AttributesReply {
  readonly nodeId: number;
  readonly nameMs: number;
}

export interface OpenReply {
  readonly handle: number;
  readonly flags: number;
  readonly backingId: number;
}

export interface ListingEntry {
  readonly name: string;
  readonly type: FileType;
  readonly cookie: number;
  readonly ino: number;
  /** For READDIRPLUS. */
  readonly named?: EntryReply | undefined;
}

const TWO_TO_32 = 2 ** 32;
const ENTRY_BYTES = 128;
const DIRENT_BYTES = 24;
const BLOCK_BYTES = 4096;
/** Programs size their buffers by `st_blksize`, and each buffer costs a request. */
const PREFERRED_IO_BYTES = 65536;
const MAX_BACKGROUND_REQUESTS = 64;

class Struct {
  readonly bytes: Buffer;

  constructor(size: number) {
    this.bytes = Buffer.allocUnsafe(size).fill(0);
  }

  u16(at: number, value: number): this {
    this.bytes.writeUInt16LE(value, at);
    return this;
  }

  u32(at: number, value: number): this {
    this.bytes.writeInt32LE(value | 0, at);
    return this;
  }

  /** Or a signed one. */
  u64(at: number, value: number): this {
    return this.u32(at, value).u32(at + 4, Math.floor(value / TWO_TO_32));
  }

  text(at: number, value: string): this {
    this.bytes.write(value, at, 'latin1');
    return this;
  }

  time(secondsAt: number, nanosecondsAt: number, timeNs: bigint): this {
    const seconds = Number(timeNs / NS_PER_SECOND);
    const rest = Number(timeNs % NS_PER_SECOND);
    return this.u64(secondsAt, rest < 0 ? seconds - 1 : seconds).u32(nanosecondsAt, rest < 0 ? rest + 1e9 : rest);
  }

  duration(secondsAt: number, nanosecondsAt: number, durationMs: number): this {
    return this.u32(secondsAt, durationMs / 1000).u32(nanosecondsAt, (durationMs % 1000) * 1e6);
  }

  attributes(at: number, file: Attributes): this {
    return this.u64(at, file.ino)
      .u64(at + 8, file.size)
      .u64(at + 16, file.blocks)
      .time(at + 24, at + 48, file.atimeNs)
      .time(at + 32, at + 52, file.mtimeNs)
      .time(at + 40, at + 56, file.ctimeNs)
      .u32(at + 60, file.mode)
      .u32(at + 64, file.nlink)
      .u32(at + 68, file.uid)
      .u32(at + 72, file.gid)
      .u32(at + 76, file.rdev)
      .u32(at + 80, typeOf(file.mode) === 'file' ? PREFERRED_IO_BYTES : BLOCK_BYTES);
  }

  /** Node ids are never reused, so the generation stays 0. */
  entry(at: number, entry: EntryReply): this {
    return this.u64(at, entry.nodeId)
      .duration(at + 16, at + 32, entry.nameMs)
      .duration(at + 24, at + 36, entry.attributesMs)
      .attributes(at + 40, entry.attributes);
  }

  opened(at: number, { handle, flags, backingId }: OpenReply): this {
    return this.u64(at, handle)
      .u32(at + 8, flags)
      .u32(at + 12, backingId);
  }
}

export function encodeInit(features: bigint, readaheadBytes: number): ReplyBody {
  return new Struct(64)
    .u32(0, MAJOR_VERSION)
    .u32(4, MINOR_VERSION)
    .u32(8, readaheadBytes)
    .u32(12, Number(BigInt.asUintN(32, features)))
    .u16(16, MAX_BACKGROUND_REQUESTS)
    .u16(18, (MAX_BACKGROUND_REQUESTS * 3) / 4)
    .u32(20, MAX_IO_BYTES)
    .u32(24, 1) // Times are exact to a nanosecond.
    .u16(28, MAX_IO_BYTES / BLOCK_BYTES)
    .u32(32, Number(features >> 32n))
    .u32(36, 1).bytes; // Passthrough to unstacked file systems only, which leaves room for an overlay on the mount.
}

export function encodeEntry(entry: EntryReply): ReplyBody {
  return new Struct(ENTRY_BYTES).entry(0, entry).bytes;
}

/** An entry without a node id, which the kernel caches as it does no ENOENT. */
export function encodeMiss(missMs: number): ReplyBody {
  return new Struct(ENTRY_BYTES).duration(16, 32, missMs).bytes;
}

export function encodeAttributes({ attributes, attributesMs }: AttributesReply): ReplyBody {
  return new Struct(104).duration(0, 8, attributesMs).attributes(16, attributes).bytes;
}

export function encodeOpened(opened: OpenReply): ReplyBody {
  return new Struct(16).opened(0, opened).bytes;
}

export function encodeCreated(entry: EntryReply, opened: OpenReply): ReplyBody {
  return new Struct(ENTRY_BYTES + 16).entry(0, entry).opened(ENTRY_BYTES, opened).bytes;
}

/** A size or an offset. */
export function encodeNumber(value: number): ReplyBody {
  return new Struct(8).u64(0, value).bytes;
}

export function encodeSpace(space: Space): ReplyBody {
  return new Struct(80)
    .u64(0, Math.floor(space.bytesTotal / BLOCK_BYTES))
    .u64(8, Math.floor(space.bytesFree / BLOCK_BYTES))
    .u64(16, Math.floor(space.bytesAvailable / BLOCK_BYTES))
    .u64(24, space.filesTotal)
    .u64(32, space.filesFree)
    .u32(40, BLOCK_BYTES)
    .u32(44, MAX_NAME_BYTES)
    .u32(48, BLOCK_BYTES).bytes;
}

export function encodeLock(lock: FileLock | undefined): ReplyBody {
  const struct = new Struct(24).u32(16, LOCK_TYPES.indexOf(lock?.type ?? 'none'));
  if (!lock) return struct.bytes;
  if (lock.end === Infinity) struct.u32(8, -1).u32(12, 0x7fffffff);
  else struct.u64(8, lock.end - 1);
  return struct.u64(0, lock.start).u32(20, lock.pid).bytes;
}

export function listedBytes(name: string, isPlus: boolean): number {
  return (isPlus ? ENTRY_BYTES : 0) + DIRENT_BYTES + ((name.length + 7) & ~7);
}

export function encodeListing(entries: readonly ListingEntry[], isPlus: boolean): ReplyBody {
  const struct = new Struct(entries.reduce((sum, { name }) => sum + listedBytes(name, isPlus), 0));
  let start = 0;
  for (const { name, type, cookie, ino, named } of entries) {
    if (named) struct.entry(start, named);
    const at = isPlus ? start + ENTRY_BYTES : start;
    struct
      .u64(at, ino)
      .u64(at + 8, cookie)
      .u32(at + 16, name.length)
      .u32(at + 20, TYPE_BITS[type] >> 12)
      .text(at + DIRENT_BYTES, name);
    start += listedBytes(name, isPlus);
  }
  return struct.bytes;
}

/** Of the attributes, and of the pages from `offset` on unless that is negative. A `length` of 0 means all of them. */
export function encodeInodeInvalidation(nodeId: number, offset: number, length = 0): Buffer {
  return new Struct(24).u64(0, nodeId).u64(8, offset).u64(16, length).bytes;
}

export function encodeStore(nodeId: number, contents: Uint8Array): Buffer {
  return Buffer.concat([new Struct(24).u64(0, nodeId).u32(16, contents.length).bytes, contents]);
}

/** A store of a file's last byte, without that byte. Only for the `Notifier`, whose thread completes it. */
export function encodeGrowth(nodeId: number, size: number): Buffer {
  return new Struct(24)
    .u64(0, nodeId)
    .u64(8, size - 1)
    .u32(16, 1).bytes;
}

export function encodeEntryInvalidation(parentId: number, name: string, expireOnly: boolean): Buffer {
  return new Struct(16 + name.length + 1)
    .u64(0, parentId)
    .u32(8, name.length)
    .u32(12, Number(expireOnly))
    .text(16, name).bytes;
}

export function encodePrune(nodeIds: readonly number[]): Buffer {
  const struct = new Struct(16 + 8 * nodeIds.length).u32(0, nodeIds.length);
  nodeIds.forEach((nodeId, index) => struct.u64(16 + 8 * index, nodeId));
  return struct.bytes;
}

export function encodeNotification(code: number, body: Buffer): Buffer {
  return Buffer.concat([new Struct(16).u32(0, 16 + body.length).u32(4, code).bytes, body]);
}
