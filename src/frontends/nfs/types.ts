import { FsError } from '../../base/errors';
import {
  type AttributeChanges,
  type Attributes,
  type FileType,
  PERMISSION_MASK,
  typeOf,
} from '../../base/files/attributes';
import { asName, type Bytes, type Name } from '../../base/path';
import { NS_PER_SECOND } from '../../base/clock';
import type { NfsCall } from './call';
import { MAX_HANDLE_BYTES } from './handle-codec';
import type { XdrReader, XdrWriter } from './rpc/xdr';

// The data types of RFC 1813, section 2.6.

/** Of a `post_op_attr` that has attributes. */
export const ATTRIBUTES_BYTES = 88;
export const TYPE_NUMBERS: Readonly<Record<FileType, number>> = {
  file: 1,
  directory: 2,
  block: 3,
  character: 4,
  symlink: 5,
  socket: 6,
  fifo: 7,
};

const LAST_NS = 2n ** 32n * NS_PER_SECOND - 1n;
const BLOCK_BYTES = 512;
const NO_ID = 2 ** 32 - 1;
const SERVER_TIME = 1;
const CLIENT_TIME = 2;

export function readHandle(input: XdrReader): Bytes {
  return input.bytes(MAX_HANDLE_BYTES);
}

/** `diropargs3`: a directory's handle, and a name in it. */
export interface DirOpArgs {
  readonly directory: Bytes;
  readonly name: Bytes;
}

export function readDirOpArgs(input: XdrReader): DirOpArgs {
  return { directory: readHandle(input), name: input.bytes() };
}

export function isDots(name: Bytes): boolean {
  return name === '.' || name === '..';
}

/** @throws EACCES for a name that no file can have, as NFS servers do; ENAMETOOLONG. */
export function checkName(name: Bytes): Name {
  if (name === '' || /[/\0]/.test(name)) throw new FsError('EACCES');
  return asName(name);
}

export function readTime(input: XdrReader): bigint {
  return BigInt(input.u32()) * NS_PER_SECOND + BigInt(input.u32());
}

function readNewTime(input: XdrReader): AttributeChanges['mtimeNs'] {
  const how = input.upTo(CLIENT_TIME);
  return how === CLIENT_TIME ? readTime(input) : how === SERVER_TIME ? 'now' : undefined;
}

function readNewId(input: XdrReader): number | undefined {
  const id = input.boolean() ? input.u32() : NO_ID;
  return id === NO_ID ? undefined : id;
}

/** `sattr3`. */
export function readChanges(input: XdrReader): AttributeChanges {
  return {
    mode: input.boolean() ? input.u32() & PERMISSION_MASK : undefined,
    uid: readNewId(input),
    gid: readNewId(input),
    size: input.boolean() ? input.u64() : undefined,
    atimeNs: readNewTime(input),
    mtimeNs: readNewTime(input),
  };
}

/** `specdata3`, into the kernel's 32-bit encoding. @returns `undefined` if it does not fit. */
export function readDevice(input: XdrReader): number | undefined {
  const major = input.u32();
  const minor = input.u32();
  if (major >= 2 ** 12 || minor >= 2 ** 20) return undefined;
  return ((minor & 0xff) | (major << 8) | ((minor & ~0xff) << 12)) >>> 0;
}

function writeDevice(output: XdrWriter, rdev: number): void {
  output.u32((rdev >>> 8) & 0xfff).u32((rdev & 0xff) | ((rdev >>> 12) & 0xfff00));
}

/** NFSv3 has the years 1970 to 2106. */
function writeTime(output: XdrWriter, timeNs: bigint): void {
  const nearestNs = timeNs < 0n ? 0n : timeNs > LAST_NS ? LAST_NS : timeNs;
  output.u32(Number(nearestNs / NS_PER_SECOND)).u32(Number(nearestNs % NS_PER_SECOND));
}

/** `fattr3`. */
export function writeAttributes({ output, fsid }: NfsCall, file: Attributes): void {
  output.u32(TYPE_NUMBERS[typeOf(file.mode)]).u32(file.mode & PERMISSION_MASK);
  output.u32(file.nlink).u32(file.uid).u32(file.gid);
  output.u64(file.size).u64(file.blocks * BLOCK_BYTES);
  writeDevice(output, file.rdev);
  output.u64(fsid).u64(file.ino);
  writeTime(output, file.atimeNs);
  writeTime(output, file.mtimeNs);
  writeTime(output, file.ctimeNs);
}

/** `post_op_attr`. */
export function writeOptionalAttributes(call: NfsCall, file: Attributes | undefined): void {
  call.output.boolean(file !== undefined);
  if (file) writeAttributes(call, file);
}

/**
 * `wcc_data`. Attributes from before would tell the client that nothing else happened in between, and it would keep its
 * cache. Other nodes and other programs can change a file at any moment, so that is never claimed.
 */
export function writeWccData(call: NfsCall, after: Attributes | undefined): void {
  call.output.boolean(false);
  writeOptionalAttributes(call, after);
}
