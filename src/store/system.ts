import { constants } from 'node:os';
import type { AttributeChanges, FileType, Space, XattrMode } from '../base/files/attributes';
import { type ErrorCode, FsError } from '../base/errors';
import type { ByteLock } from '../base/files/held-locks';
import type { Bytes, Name } from '../base/path';
import type { LocalStat } from './store';

/** Below zero: minus an errno. A failure is a value here, because a throw costs more than the call. */
export type Errno = number;
/** A value on the event loop, a promise off it. */
export type Outcome<T = number> = T | Errno | Promise<T | Errno>;
/** A path without its leading `/`, or `.` for the root. */
export type Relative = Bytes & { readonly relative: unique symbol };

export interface SystemStat extends LocalStat {
  /** Otherwise its generation is made of its birth time. */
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
  readonly open: (root: number, path: Relative, flags: number, mode: number) => Outcome;
  readonly lstat: (root: number, path: Relative) => Outcome<SystemStat>;
  readonly mkdir: (root: number, path: Relative, mode: number) => Outcome;
  readonly mknod: (root: number, path: Relative, mode: number, rdev: number) => Outcome;
  readonly symlink: (root: number, path: Relative, target: Bytes) => Outcome;
  readonly readlink: (root: number, path: Relative) => Outcome<Bytes>;
  readonly link: (root: number, from: Relative, to: Relative) => Outcome;
  readonly rename: (root: number, from: Relative, to: Relative, replace: boolean) => Outcome;
  readonly unlink: (root: number, path: Relative) => Outcome;
  readonly rmdir: (root: number, path: Relative) => Outcome;

  // These also take an `O_PATH` descriptor.
  readonly reopen: (fd: number, flags: number) => Outcome;
  readonly close: (fd: number) => Outcome;
  readonly fstat: (fd: number) => Outcome<SystemStat>;
  /** -1 leaves an id as it is. */
  readonly chown: (fd: number, uid: number, gid: number) => Outcome;
  readonly chmod: (fd: number, mode: number) => Outcome;
  readonly utimes: (fd: number, atimeNs: NewTime, mtimeNs: NewTime) => Outcome;
  readonly getXattr: (fd: number, key: Bytes) => Outcome<Uint8Array>;
  readonly listXattrs: (fd: number) => Outcome<Bytes[]>;
  readonly setXattr: (fd: number, key: Bytes, value: Uint8Array, mode: XattrMode) => Outcome;
  readonly removeXattr: (fd: number, key: Bytes) => Outcome;
  readonly space: (fd: number) => Outcome<Space>;

  readonly read: (fd: number, buffer: Uint8Array, offset: number) => Outcome;
  readonly write: (fd: number, data: Uint8Array, offset: number) => Outcome;
  readonly append: (fd: number, data: Uint8Array) => Outcome;
  readonly truncate: (fd: number, size: number) => Outcome;
  readonly sync: (fd: number, dataOnly: boolean) => Outcome;
  readonly allocate: (fd: number, mode: number, offset: number, length: number) => Outcome;
  /** copy_file_range(2), to the same offset. */
  readonly copyRange: (from: number, to: number, offset: number, length: number) => Outcome;
  readonly seek: (fd: number, offset: number, toHole: boolean) => Outcome;
  /** 1 if the file has another open descriptor, in any process. */
  readonly isShared: (fd: number) => Outcome;
  /** F_SETLEASE for writing: whoever opens the file waits until `endLease`. EAGAIN if it is open already. */
  readonly takeLease: (fd: number) => Outcome;
  readonly endLease: (fd: number) => Outcome;
  readonly duplicate: (fd: number) => Outcome;
  /** Never waits. */
  readonly flock: (fd: number, type: ByteLock['type']) => Outcome;
  /** F_OFD_SETLK. */
  readonly lockRange: (fd: number, lock: ByteLock) => Outcome;
  /** F_OFD_GETLK. The answer's type is `none` if nothing is in the way. */
  readonly findLock: (fd: number, lock: ByteLock) => Outcome<ByteLock>;
  readonly readDirectory: (fd: number) => Outcome<DirectoryBatch>;
}

export type NewTime = AttributeChanges['mtimeNs'];

/** Where a `System` makes its calls. */
export interface Lane {
  readonly isOffLoop: boolean;
  /** Wraps a function that makes system calls and nothing else, so that they are timed. */
  readonly timed: <Args extends unknown[], T>(call: (...args: Args) => T) => (...args: Args) => T;
}

export type BackEnd = (lane: Lane) => System;

/** Holds a file without opening it. Node does not export it. */
export const O_PATH = 0o10000000;

export function generationByBirth(birthtimeNs: bigint): number {
  return Number(BigInt.asUintN(32, birthtimeNs));
}

export function errno(code: ErrorCode): Errno {
  return -constants.errno[code];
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
export async function withDescriptor<T>(
  system: System,
  opening: Outcome,
  use: (fd: number) => T | Promise<T>,
): Promise<T> {
  const fd = check(await opening);
  try {
    return await use(fd);
  } finally {
    await system.close(fd);
  }
}
