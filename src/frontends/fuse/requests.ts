import { constants } from 'node:fs';
import { NS_PER_SECOND } from '../../base/clock';
import { FsError } from '../../base/errors';
import { ACCESS_MODES, type AttributeChanges, PERMISSION_MASK, XATTR_MODES } from '../../base/files/attributes';
import { asName, type Bytes, type Name } from '../../base/path';
import type { FileLock } from '../../federal/file-system';
import { FEATURE, LOCK_TYPES } from './protocol';

export const HEADER_BYTES = 40;

const TWO_TO_32 = 2 ** 32;
/** The kernel's own flag on an open by execve(2). */
const OPEN_TO_EXECUTE = 0x20;
const SET = { mode: 1, uid: 2, gid: 4, size: 8, atime: 16, mtime: 32, atimeNow: 128, mtimeNow: 256 };
const SET_KILLS_PRIVILEGES = 1 << 11;
const WRITE_FROM_CACHE = 1;
/** On a read or write that bypasses the kernel's pages: only those name a lock owner. */
const DIRECT_IO = 2;
const WRITE_KILLS_PRIVILEGES = 4;
const RENAME_NOREPLACE = 1;
const SEEK_TARGETS: Partial<Record<number, 'data' | 'hole'>> = { 3: 'data', 4: 'hole' };

function valid<T>(value: T | undefined): T {
  if (value === undefined) throw new FsError('EINVAL');
  return value;
}

/** Reads a request's fields, by their offsets from the end of the header. */
class Body {
  constructor(
    private readonly buffer: Buffer,
    private readonly end: number,
  ) {}

  u32(at: number): number {
    return this.buffer.readUInt32LE(this.place(at, 4));
  }

  /** Rounded above 2^53. */
  u64(at: number): number {
    return this.u32(at) + this.u32(at + 4) * TWO_TO_32;
  }

  /** A place in a file. */
  offset(at: number): number {
    const offset = this.u64(at);
    if (offset > Number.MAX_SAFE_INTEGER) throw new FsError('EFBIG');
    return offset;
  }

  timeNs(secondsAt: number, nanosecondsAt: number): bigint {
    return this.buffer.readBigInt64LE(this.place(secondsAt, 8)) * NS_PER_SECOND + BigInt(this.u32(nanosecondsAt));
  }

  lockOwner(at: number): string {
    const start = this.place(at, 8);
    return this.buffer.toString('hex', start, start + 8);
  }

  /** Up to a NUL. */
  text(at: number): Bytes {
    const start = this.place(at, 1);
    const end = this.buffer.indexOf(0, start);
    if (end < 0 || end >= this.end) throw new FsError('EINVAL');
    return this.buffer.toString('latin1', start, end) as Bytes;
  }

  name(at: number): Name {
    return asName(this.text(at));
  }

  /** Not a copy. */
  bytes(at: number, length: number): Buffer {
    const start = this.place(at, length);
    return this.buffer.subarray(start, start + length);
  }

  private place(at: number, length: number): number {
    if (HEADER_BYTES + at + length > this.end) throw new FsError('EINVAL');
    return HEADER_BYTES + at;
  }
}

function openFlags(flags: number) {
  return {
    access: ACCESS_MODES[flags & 3] ?? 'read-write',
    appends: (flags & constants.O_APPEND) !== 0,
    exclusive: (flags & constants.O_EXCL) !== 0,
    truncates: (flags & constants.O_TRUNC) !== 0,
    executes: (flags & OPEN_TO_EXECUTE) !== 0,
  };
}
export type OpenFlags = ReturnType<typeof openFlags>;

function init(body: Body) {
  const low = BigInt(body.u32(12));
  const high = low & FEATURE.extendedInit ? BigInt(body.u32(16)) : 0n;
  return { major: body.u32(0), minor: body.u32(4), readaheadBytes: body.u32(8), features: (high << 32n) | low };
}

function setattr(body: Body) {
  const given = body.u32(0);
  const changes: AttributeChanges = {
    size: given & SET.size ? body.offset(16) : undefined,
    mode: given & SET.mode ? body.u32(68) & PERMISSION_MASK : undefined,
    uid: given & SET.uid ? body.u32(76) : undefined,
    gid: given & SET.gid ? body.u32(80) : undefined,
    atimeNs: given & SET.atimeNow ? 'now' : given & SET.atime ? body.timeNs(32, 56) : undefined,
    mtimeNs: given & SET.mtimeNow ? 'now' : given & SET.mtime ? body.timeNs(40, 60) : undefined,
  };
  return { changes, killsPrivileges: (given & SET_KILLS_PRIVILEGES) !== 0 };
}

function symlink(body: Body) {
  const name = body.name(0);
  return { name, target: body.text(name.length + 1) };
}

function rename(body: Body, namesAt: number, flags: number) {
  if (flags & ~RENAME_NOREPLACE) throw new FsError('EINVAL');
  const name = body.name(namesAt);
  return { name, newParent: body.u64(0), newName: body.name(namesAt + name.length + 1), replace: flags === 0 };
}

/** `O_SYNC` includes the bit of `O_DSYNC`. */
function syncOf(flags: number): 'data' | 'all' | undefined {
  if ((flags & constants.O_DSYNC) === 0) return undefined;
  return (flags & constants.O_SYNC) === constants.O_SYNC ? 'all' : 'data';
}

function write(body: Body) {
  const flags = body.u32(20);
  return {
    handle: body.u64(0),
    offset: body.offset(8),
    data: body.bytes(40, body.u32(16)),
    isDirect: (flags & DIRECT_IO) !== 0,
    /** The kernel is writing back pages that were changed through a mapping. */
    isWriteBack: (flags & WRITE_FROM_CACHE) !== 0,
    mayBeAsynchronous: (body.u32(32) & constants.O_DIRECT) !== 0,
    appends: (flags & WRITE_FROM_CACHE) === 0 && (body.u32(32) & constants.O_APPEND) !== 0,
    sync: flags & WRITE_FROM_CACHE ? undefined : syncOf(body.u32(32)),
    killsPrivileges: (flags & WRITE_KILLS_PRIVILEGES) !== 0,
  };
}

function read(body: Body) {
  const isDirect = (body.u32(20) & DIRECT_IO) !== 0;
  return { handle: body.u64(0), offset: body.offset(8), length: body.u32(16), isDirect };
}

function setxattr(body: Body) {
  const key = body.text(8);
  const value = Buffer.from(body.bytes(8 + key.length + 1, body.u32(0)));
  return { key, value, mode: valid(XATTR_MODES[body.u32(4)]) };
}

/** Bytes from 2^53 on count as one. */
function lock(body: Body) {
  const last = body.u64(24);
  const lock: FileLock = {
    family: body.u32(40) & 1 ? 'whole' : 'range',
    owner: body.lockOwner(8),
    type: valid(LOCK_TYPES[body.u32(32)]),
    start: Math.min(body.u64(16), Number.MAX_SAFE_INTEGER),
    end: last >= Number.MAX_SAFE_INTEGER ? Infinity : last + 1,
    pid: body.u32(36),
  };
  if (lock.end <= lock.start) throw new FsError('EINVAL');
  return { handle: body.u64(0), lock };
}

function batchForget(body: Body) {
  const forgotten = [];
  for (let at = 8, left = body.u32(0); left > 0; at += 16, left--) {
    forgotten.push({ nodeId: body.u64(at), lookups: body.u64(at + 8) });
  }
  return forgotten;
}

function copyRange(body: Body) {
  const [from, to] = [body.u64(0), body.u64(24)];
  return { from, fromOffset: body.offset(8), to, toOffset: body.offset(32), length: body.u64(40) };
}

const nothing = () => undefined;
const name = (body: Body) => body.name(0);
const handle = (body: Body) => body.u64(0);
const extent = (body: Body) => ({ handle: body.u64(0), offset: body.offset(8), length: body.u32(16) });

/** The operations that FedFS serves: each one's opcode, and how to read its arguments. */
export const OPERATIONS = {
  lookup: [1, name],
  forget: [2, (body) => body.u64(0)],
  getattr: [3, (body) => (body.u32(0) & 1 ? body.u64(8) : undefined)],
  setattr: [4, setattr],
  readlink: [5, nothing],
  symlink: [6, symlink],
  mknod: [8, (body) => ({ mode: body.u32(0), rdev: body.u32(4), name: body.name(16) })],
  mkdir: [9, (body) => ({ mode: body.u32(0) & PERMISSION_MASK, name: body.name(8) })],
  unlink: [10, name],
  rmdir: [11, name],
  rename: [12, (body) => rename(body, 8, 0)],
  link: [13, (body) => ({ source: body.u64(0), name: body.name(8) })],
  open: [14, (body) => openFlags(body.u32(0))],
  read: [15, read],
  write: [16, write],
  statfs: [17, nothing],
  release: [18, handle],
  fsync: [20, (body) => ({ handle: body.u64(0), dataOnly: (body.u32(8) & 1) !== 0 })],
  setxattr: [21, setxattr],
  getxattr: [22, (body) => ({ roomBytes: body.u32(0), key: body.text(8) })],
  listxattr: [23, (body) => body.u32(0)],
  removexattr: [24, (body) => body.text(0)],
  flush: [25, (body) => ({ handle: body.u64(0), owner: body.lockOwner(16) })],
  init: [26, init],
  opendir: [27, nothing],
  readdir: [28, extent],
  releasedir: [29, handle],
  fsyncdir: [30, nothing],
  getlk: [31, lock],
  setlk: [32, lock],
  setlkw: [33, lock],
  create: [35, (body) => ({ flags: openFlags(body.u32(0)), mode: body.u32(4), name: body.name(16) })],
  interrupt: [36, (body) => body.u64(0)],
  batchForget: [42, batchForget],
  fallocate: [
    43,
    (body) => ({ handle: body.u64(0), offset: body.offset(8), length: body.offset(16), mode: body.u32(24) }),
  ],
  readdirplus: [44, extent],
  rename2: [45, (body) => rename(body, 16, body.u32(8))],
  lseek: [46, (body) => ({ handle: body.u64(0), offset: body.u64(8), target: valid(SEEK_TARGETS[body.u32(16)]) })],
  copyRange: [47, copyRange],
} as const satisfies Record<string, readonly [number, (body: Body) => unknown]>;

export type Operation = keyof typeof OPERATIONS;
export type Arguments<Name extends Operation> = ReturnType<(typeof OPERATIONS)[Name][1]>;

const OPERATION_BY_OPCODE = new Map<number, Operation>(
  Object.entries(OPERATIONS).map(([operation, [opcode]]) => [opcode, operation as Operation]),
);

export interface RequestHeader {
  /** `undefined` for one that FedFS does not serve. */
  readonly operation: Operation | undefined;
  readonly unique: number;
  readonly nodeId: number;
  readonly uid: number;
  readonly gid: number;
  /** The caller's; 0 if it is outside this process's PID namespace. */
  readonly threadId: number;
}

/** @returns `undefined` unless the first `length` bytes of `buffer` are one whole request. */
export function decodeHeader(buffer: Buffer, length: number): RequestHeader | undefined {
  if (length < HEADER_BYTES || buffer.readUInt32LE(0) !== length) return undefined;
  return {
    operation: OPERATION_BY_OPCODE.get(buffer.readUInt32LE(4)),
    unique: buffer.readUInt32LE(8) + buffer.readUInt32LE(12) * TWO_TO_32,
    nodeId: buffer.readUInt32LE(16) + buffer.readUInt32LE(20) * TWO_TO_32,
    uid: buffer.readUInt32LE(24),
    gid: buffer.readUInt32LE(28),
    threadId: buffer.readUInt32LE(32),
  };
}

/**
 * Only a write's `data` still refers to `buffer` afterwards.
 * @throws EINVAL, ENAMETOOLONG or EFBIG
 */
export function decodeArguments<Name extends Operation>(operation: Name, buffer: Buffer, length: number) {
  return OPERATIONS[operation][1](new Body(buffer, length)) as Arguments<Name>;
}
