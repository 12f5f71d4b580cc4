import { constants } from 'node:os';
import { andThen, type Awaitable, lastly, trying } from '../base/awaitable';
import { ERRNO, type ErrorCode, FsError } from '../base/errors';
import type { AttributeChanges, FileType, Space, XattrMode } from '../base/files/attributes';
import type { ByteLock } from '../base/files/held-locks';
import type { Bytes, Name } from '../base/path';
import type { LocalStat } from './store';

/** Below zero: minus an errno. A failure is a value here, because a throw costs more than the call. */
export type Errno = number;
/** A value on the event loop, a promise off it. */
export type CallResult<T = number> = T | Errno | Promise<T | Errno>;
/** A path without its leading `/`, or `.` for the root. */
export type Relative = Bytes & { readonly relative: unique symbol };

export interface SystemStat extends LocalStat {
  /** Whether its generation comes from a kernel file handle, rather than from its birth time. */
  readonly hasHandle: boolean;
}

export interface DirectoryBatch {
  /** Without `.` and `..`. */
  readonly names: Name[];
  /** `undefined` where the file system does not say. */
  readonly types: (FileType | undefined)[];
  readonly isLast: boolean;
}

/**
 * System calls, each as its namesake. Those with a path stay beneath the descriptor `root` and follow no symbolic link;
 * one in place of a parent gives ENOTDIR. Descriptors are close-on-exec. What a back end cannot do gives ENOTSUP.
 */
export interface System {
  readonly open: (root: number, path: Relative, flags: number, mode: number) => CallResult;
  readonly lstat: (root: number, path: Relative) => CallResult<SystemStat>;
  readonly mkdir: (root: number, path: Relative, mode: number) => CallResult;
  readonly mknod: (root: number, path: Relative, mode: number, rdev: number) => CallResult;
  readonly symlink: (root: number, path: Relative, target: Bytes) => CallResult;
  readonly readlink: (root: number, path: Relative) => CallResult<Bytes>;
  readonly link: (root: number, from: Relative, to: Relative) => CallResult;
  readonly rename: (root: number, from: Relative, to: Relative, replace: boolean) => CallResult;
  readonly unlink: (root: number, path: Relative) => CallResult;
  readonly rmdir: (root: number, path: Relative) => CallResult;

  // These also take an `O_PATH` descriptor.
  readonly reopen: (fd: number, flags: number) => CallResult;
  readonly close: (fd: number) => CallResult;
  readonly fstat: (fd: number) => CallResult<SystemStat>;
  /** -1 leaves an id as it is. */
  readonly chown: (fd: number, uid: number, gid: number) => CallResult;
  readonly chmod: (fd: number, mode: number) => CallResult;
  readonly utimes: (fd: number, atimeNs: NewTime, mtimeNs: NewTime) => CallResult;
  readonly getXattr: (fd: number, key: Bytes) => CallResult<Uint8Array>;
  readonly listXattrs: (fd: number) => CallResult<Bytes[]>;
  readonly setXattr: (fd: number, key: Bytes, value: Uint8Array, mode: XattrMode) => CallResult;
  readonly removeXattr: (fd: number, key: Bytes) => CallResult;
  readonly space: (fd: number) => CallResult<Space>;

  readonly read: (fd: number, buffer: Uint8Array, offset: number) => CallResult;
  /** Reads as far as the page cache has the bytes. EAGAIN if it has none. */
  readonly readCached: (fd: number, buffer: Uint8Array, offset: number) => CallResult;
  readonly write: (fd: number, data: Uint8Array, offset: number) => CallResult;
  /** POSIX_FADV_WILLNEED. */
  readonly willRead: (fd: number, offset: number, length: number) => CallResult;
  readonly append: (fd: number, data: Uint8Array) => CallResult;
  readonly truncate: (fd: number, size: number) => CallResult;
  readonly sync: (fd: number, dataOnly: boolean) => CallResult;
  readonly allocate: (fd: number, mode: number, offset: number, length: number) => CallResult;
  /** copy_file_range(2), to the same offset. */
  readonly copyRange: (from: number, to: number, offset: number, length: number) => CallResult;
  readonly seek: (fd: number, offset: number, toHole: boolean) => CallResult;
  /** 1 if the file has another open descriptor, in any process. */
  readonly isShared: (fd: number) => CallResult;
  /** 1 if any process has the file open for writing, or mapped so. `fd` must be open only for reading. */
  readonly hasWriter: (fd: number) => CallResult;
  /** F_SETLEASE for writing: whoever opens the file waits until `endLease`. EAGAIN if it is open already. */
  readonly takeLease: (fd: number) => CallResult;
  readonly endLease: (fd: number) => CallResult;
  /** 1 until someone tries to open the file. */
  readonly isLeaseIntact: (fd: number) => CallResult;
  readonly duplicate: (fd: number) => CallResult;
  /** dup3(2). */
  readonly duplicateOnto: (from: number, to: number) => CallResult;
  /** Never waits. */
  readonly flock: (fd: number, type: ByteLock['type']) => CallResult;
  /** F_OFD_SETLK. */
  readonly lockRange: (fd: number, lock: ByteLock) => CallResult;
  /** F_OFD_GETLK. The answer's type is `none` if nothing is in the way. */
  readonly findLock: (fd: number, lock: ByteLock) => CallResult<ByteLock>;
  readonly readDirectory: (fd: number) => CallResult<DirectoryBatch>;

  /** Its reads never wait. */
  readonly openInotify: () => CallResult;
  /** `fd` may be an `O_PATH` descriptor. */
  readonly addWatch: (inotify: number, fd: number, mask: number) => CallResult;
  readonly removeWatch: (inotify: number, watch: number) => CallResult;
  readonly readEvents: (inotify: number, events: Uint8Array) => CallResult;
  /** 1 if poll(2) gives POLLPRI now, as the mount table does once after it has changed. */
  readonly hasPriorityEvent: (fd: number) => CallResult;
}

export type NewTime = AttributeChanges['mtimeNs'];

/** Where a `System` makes its calls. */
export interface CallMode {
  readonly isOffLoop: boolean;
  /** Its calls wait for the disk, and should not wait for each other too. */
  readonly isBlocking?: boolean;
  /** Wraps a function that makes system calls and nothing else, so that they are timed. */
  readonly timed: <Args extends unknown[], T>(call: (...args: Args) => T) => (...args: Args) => T;
}

export type BackEnd = (callMode: CallMode) => System;

/** Holds a file without opening it. Node does not export it. */
export const O_PATH = 0o10000000;

export function generationByBirth(birthtimeNs: bigint): number {
  return Number(BigInt.asUintN(32, birthtimeNs));
}

export function errno(code: ErrorCode): Errno {
  return -ERRNO[code];
}

// Of two names for one number, the first in the alphabet: EAGAIN, ENOTSUP.
const CODES = new Map(
  (Object.keys(constants.errno) as ErrorCode[])
    .sort()
    .reverse()
    .map((code) => [errno(code), code]),
);

/** The result of a call that gives a count, a descriptor or nothing. @throws FsError */
export function check(result: number): number {
  if (result < 0) throw errorOf(result);
  return result;
}

/** For a call that gives nothing. @throws FsError */
export function checkDone(result: number): void {
  check(result);
}

/** The result of any other call. @throws FsError */
export function valueOf<T extends object | string>(result: T | Errno): T {
  if (typeof result === 'number') throw errorOf(result);
  return result;
}

function errorOf(result: Errno): FsError {
  const code = CODES.get(result);
  return code ? new FsError(code) : new FsError('EIO', `the store's file system gave error ${-result}`);
}

/** @throws EINVAL for an offset or size that the conversion to C would turn into another. */
export function checkPosition(bytes: number): number {
  if (!Number.isSafeInteger(bytes) || bytes < 0) throw new FsError('EINVAL');
  return bytes;
}

/** Lends `use` the descriptor that `opening` gives, and closes it afterwards. */
export function withDescriptor<T>(system: System, opening: CallResult, use: (fd: number) => Promise<T>): Promise<T>;
export function withDescriptor<T>(system: System, opening: CallResult, use: (fd: number) => Awaitable<T>): Awaitable<T>;
export function withDescriptor<T>(
  system: System,
  opening: CallResult,
  use: (fd: number) => Awaitable<T>,
): Awaitable<T> {
  return andThen(opening, (fd) => {
    check(fd);
    return lastly(
      trying(() => use(fd)),
      () => system.close(fd),
    );
  });
}
