import { loadAddon } from '../base/host/addon';
import { type FileType, typeOf, type XattrMode } from '../base/files/attributes';
import type { ByteLock } from '../base/files/held-locks';
import { type Bytes, MAX_PATH_BYTES, type Name } from '../base/path';
import { NS_PER_SECOND } from '../base/clock';
import { generationIn, lastingDirectoryNumber } from './file-handle';
import { OwnThreads, type SystemCall, type ThreadCall } from './own-threads';
import { portableSystem } from './portable-system';
import {
  type BackEnd,
  type DirectoryBatch,
  generationByBirth,
  type CallMode,
  type NewTime,
  type CallResult,
  type Relative,
  type System,
  type SystemStat,
} from './system';

type Unchanged = 'open' | 'mkdir' | 'mknod' | 'symlink' | 'link' | 'rename' | 'unlink' | 'rmdir';
type UnchangedOnDescriptor = 'willRead' | 'reopen' | 'duplicate' | 'close' | 'chown' | 'chmod' | 'removeXattr';
type UnchangedOnFile =
  'read' | 'readCached' | 'write' | 'sync' | 'append' | 'allocate' | 'copyRange' | 'seek' | 'duplicateOnto';
type UnchangedOnLease = 'isShared' | 'hasWriter' | 'takeLease' | 'endLease' | 'isLeaseIntact';
type UnchangedOnInotify = 'openInotify' | 'addWatch' | 'removeWatch' | 'readEvents' | 'hasPriorityEvent';

/** native/sys/calls.h. Each gives a number; one that has more to say fills a buffer and gives the count of bytes. */
interface Calls extends Pick<
  System,
  Unchanged | UnchangedOnDescriptor | UnchangedOnFile | UnchangedOnLease | UnchangedOnInotify
> {
  lstat(root: number, path: Relative, fields: Uint8Array): CallResult;
  fstat(fd: number, fields: Uint8Array): CallResult;
  readlink(root: number, path: Relative, target: Buffer): CallResult;
  utimes(fd: number, atimeS: number, atimeNs: number, mtimeS: number, mtimeNs: number): CallResult;
  getXattr(fd: number, key: Bytes, value: Buffer): CallResult;
  listXattrs(fd: number, keys: Buffer): CallResult;
  setXattr(fd: number, key: Bytes, value: Uint8Array, flags: number): CallResult;
  flock(fd: number, operation: number): CallResult;
  lockRange(fd: number, type: number, start: number, length: number): CallResult;
  findLock(fd: number, type: number, start: number, length: number, fields: Uint8Array): CallResult;
  getdents(fd: number, records: Buffer): CallResult;
}

interface Addon {
  readonly hasOpenat2: boolean;
  calls(isOffLoop: boolean, walks: boolean): Calls;
  callsOnOwnThreads(walks: boolean): Record<string, ThreadCall>;
}

const MAX_HANDLE_BYTES = 128;
const MAX_XATTR_BYTES = 65536;
const DIRECTORY_BATCH_BYTES = 32768;
const XATTR_FLAGS: Record<XattrMode, number> = { any: 0, create: 1, replace: 2 };
const FLOCK_OPERATIONS: Record<ByteLock['type'], number> = { shared: 1, exclusive: 2, none: 8 };
/** F_RDLCK, F_WRLCK and F_UNLCK are their indexes. */
const RANGE_LOCK_TYPES = ['shared', 'exclusive', 'none'] as const;

/**
 * The back end on native/sys.
 * @param walks Whether to find paths a part at a time, as it must where the kernel lacks openat2.
 * @throws SetupError if the addon is not built.
 */
export function nativeBackEnd(walks = false): BackEnd {
  const addon = loadAddon('sys') as Addon;
  return (callMode) => {
    const isWalked = walks || !addon.hasOpenat2;
    const [threads, own] = [new OwnThreads(), callMode.isBlocking ? addon.callsOnOwnThreads(isWalked) : undefined];
    const offLoop = (name: string, call: SystemCall) =>
      own ? threads.beyondPool(name, call, own[name] as ThreadCall) : inThisRealm(call);
    const untimed = Object.entries(addon.calls(callMode.isOffLoop, isWalked));
    const timed = untimed.map(([name, call]: [string, SystemCall]) => [
      name,
      callMode.timed(callMode.isOffLoop ? offLoop(name, call) : call),
    ]);
    return nativeSystem(Object.fromEntries(timed) as Calls, callMode);
  };
}

function nativeSystem(calls: Calls, callMode: CallMode): System {
  const withStatFields = filler(callMode, () => new StatFields());
  const withTarget = filler(callMode, () => Buffer.allocUnsafeSlow(MAX_PATH_BYTES));
  const withXattr = filler(callMode, () => Buffer.allocUnsafeSlow(MAX_XATTR_BYTES));
  const withRecords = filler(callMode, () => Buffer.allocUnsafeSlow(DIRECTORY_BATCH_BYTES));
  const withLockFields = filler(callMode, () => new Float64Array(3));
  const { space, truncate } = portableSystem(callMode);
  return {
    ...calls,
    space,
    truncate,
    lstat: (root, path) => withStatFields((fields) => calls.lstat(root, path, fields.bytes), decodeStat),
    fstat: (fd) => withStatFields((fields) => calls.fstat(fd, fields.bytes), decodeStat),
    readlink: (root, path) => withTarget((target) => calls.readlink(root, path, target), decodeBytes),
    utimes: (fd, atimeNs, mtimeNs) => calls.utimes(fd, ...toTimespec(atimeNs), ...toTimespec(mtimeNs)),
    getXattr: (fd, key) =>
      withXattr(
        (value) => calls.getXattr(fd, key, value),
        (value, length) => Buffer.from(value.subarray(0, length)),
      ),
    listXattrs: (fd) =>
      withXattr(
        (keys) => calls.listXattrs(fd, keys),
        (keys, length) => decodeBytes(keys, length).split('\0').slice(0, -1) as Bytes[],
      ),
    setXattr: (fd, key, value, mode) => calls.setXattr(fd, key, value, XATTR_FLAGS[mode]),
    flock: (fd, type) => calls.flock(fd, FLOCK_OPERATIONS[type]),
    lockRange: (fd, lock) => calls.lockRange(fd, ...encodeLock(lock)),
    findLock: (fd, lock) =>
      withLockFields((fields) => calls.findLock(fd, ...encodeLock(lock), new Uint8Array(fields.buffer)), decodeLock),
    readDirectory: (fd) => withRecords((records) => calls.getdents(fd, records), decodeDirents),
  };
}

/** Runs calls that fill a buffer. Inline, one buffer serves them all, because it is decoded before the next call. */
function filler<B>(callMode: CallMode, allocate: () => B) {
  let shared: B | undefined;
  return <T>(fill: (buffer: B) => CallResult, decode: (buffer: B, length: number) => T): CallResult<T> => {
    const buffer = callMode.isOffLoop ? allocate() : (shared ??= allocate());
    const outcome = fill(buffer);
    if (typeof outcome === 'number') return outcome < 0 ? outcome : decode(buffer, outcome);
    return outcome.then((length) => (length < 0 ? length : decode(buffer, length)));
  };
}

type Elements<T, Index extends number> = Readonly<Record<Index, T>>;

/** `StatFields` of native/sys/calls.cc. */
class StatFields {
  readonly bytes = new Uint8Array(new ArrayBuffer(14 * 8 + MAX_HANDLE_BYTES));
  readonly numbers = new Float64Array(this.bytes.buffer) as unknown as Elements<number, 0 | 1 | 2 | 3 | 4 | 5 | 6>;
  readonly ids = new BigUint64Array(this.bytes.buffer, 7 * 8) as unknown as Elements<bigint, 0 | 1>;
  readonly times = new BigInt64Array(this.bytes.buffer, 9 * 8) as unknown as Elements<bigint, 0 | 1 | 2 | 3>;
  readonly handleHeader = new Uint32Array(this.bytes.buffer, 13 * 8) as unknown as Elements<number, 0 | 1>;
  readonly handleWords = new Uint32Array(this.bytes.buffer, 14 * 8);
}

function decodeStat({ numbers, ids, times, handleHeader, handleWords }: StatFields): SystemStat {
  const handle = { length: Math.ceil(handleHeader[0] / 4), type: handleHeader[1], words: handleWords };
  const generation = generationIn(handle, ids[0]);
  return {
    mode: numbers[0],
    nlink: numbers[1],
    uid: numbers[2],
    gid: numbers[3],
    rdev: numbers[4],
    size: numbers[5],
    blocks: numbers[6],
    dev: ids[0],
    ino: typeOf(numbers[0]) === 'directory' ? lastingDirectoryNumber(handle, ids[1]) : ids[1],
    generation: generation ?? generationByBirth(times[3]),
    hasHandle: generation !== undefined,
    atimeNs: times[0],
    mtimeNs: times[1],
    ctimeNs: times[2],
    birthtimeNs: times[3],
  };
}

function decodeBytes(buffer: Buffer, length: number): Bytes {
  return buffer.toString('latin1', 0, length) as Bytes;
}

/** A length of 0 reaches to the end of any file. Offsets that a number cannot hold exactly count as one byte. */
function encodeLock({ type, start, end }: ByteLock): [type: number, start: number, length: number] {
  const first = Math.min(start, Number.MAX_SAFE_INTEGER);
  return [RANGE_LOCK_TYPES.indexOf(type), first, end > Number.MAX_SAFE_INTEGER ? 0 : end - first];
}

function decodeLock([type = 0, start = 0, length = 0]: Float64Array): ByteLock {
  return { type: RANGE_LOCK_TYPES[type] ?? 'none', start, end: length === 0 ? Infinity : start + length };
}

// Offsets in a `linux_dirent64`.
const RECORD_LENGTH_AT = 16;
const TYPE_AT = 18;
const NAME_AT = 19;
const DT_UNKNOWN = 0;

function decodeDirents(records: Buffer, length: number): DirectoryBatch {
  const names: Name[] = [];
  const types: (FileType | undefined)[] = [];
  const nativeOrder = new Uint16Array(records.buffer, records.byteOffset, length / 2);
  for (let start = 0; start < length; start += nativeOrder[(start + RECORD_LENGTH_AT) / 2] ?? length) {
    const name = records.toString('latin1', start + NAME_AT, records.indexOf(0, start + NAME_AT));
    if (name === '.' || name === '..') continue;
    const type = records.readUInt8(start + TYPE_AT);
    names.push(name as Name);
    types.push(type === DT_UNKNOWN ? undefined : typeOf(type << 12));
  }
  return { names, types, isLast: length === 0 };
}

const UTIME_NOW = 2 ** 30 - 1;
const UTIME_OMIT = 2 ** 30 - 2;

function toTimespec(timeNs: NewTime): [seconds: number, nanoseconds: number] {
  if (typeof timeNs !== 'bigint') return [0, timeNs === 'now' ? UTIME_NOW : UTIME_OMIT];
  const fractionNs = ((timeNs % NS_PER_SECOND) + NS_PER_SECOND) % NS_PER_SECOND;
  return [Number((timeNs - fractionNs) / NS_PER_SECOND), Number(fractionNs)];
}

/** In a `vm` context, as under Jest, the addon's promises are the outer context's, and fail `instanceof Promise`. */
function inThisRealm(call: SystemCall): SystemCall {
  return (...args) => Promise.resolve(call(...args));
}
