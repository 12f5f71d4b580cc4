// This folder describes files in the terms that the stores, the messages and the front ends share: attributes (this
// file), permissions, inode numbers, byte ranges and locks, and the names that FedFS gives to files of its own.
import type { Bytes } from '../path';
import { msOf } from '../clock';

export const FILE_TYPES = ['file', 'directory', 'symlink', 'fifo', 'socket', 'block', 'character'] as const;
export type FileType = (typeof FILE_TYPES)[number];

export const TYPE_MASK = 0o170000;
export const PERMISSION_MASK = 0o7777;
export const SET_UID = 0o4000;
export const SET_GID = 0o2000;
export const STICKY = 0o1000;
export const OWNER_ALL = 0o700;

export const TYPE_BITS: Readonly<Record<FileType, number>> = {
  file: 0o100000,
  directory: 0o040000,
  symlink: 0o120000,
  fifo: 0o010000,
  socket: 0o140000,
  block: 0o060000,
  character: 0o020000,
};

const TYPE_OF_BITS = new Map(FILE_TYPES.map((type) => [TYPE_BITS[type], type]));

export function typeOf(mode: number): FileType {
  return TYPE_OF_BITS.get(mode & TYPE_MASK) ?? 'file';
}

export function isDirectory(file: Pick<Metadata, 'mode'> | undefined): boolean {
  return file !== undefined && typeOf(file.mode) === 'directory';
}

/** What stat(2) says of a file, apart from which file it is. */
export interface Metadata {
  /** Type and permissions. */
  readonly mode: number;
  readonly nlink: number;
  readonly uid: number;
  readonly gid: number;
  /** In the kernel's 32-bit encoding. */
  readonly rdev: number;
  readonly size: number;
  /** Of 512 bytes. */
  readonly blocks: number;
  readonly atimeNs: bigint;
  readonly mtimeNs: bigint;
  readonly ctimeNs: bigint;
  /** 0 where the disk does not record it. */
  readonly birthtimeNs: bigint;
}

/** Names one file on every node, through renames and restarts. */
export interface Identity {
  /** Above 1 and below 2^53. A later file may get the number again, with another `generation`. */
  readonly ino: number;
  /** 32 bits. */
  readonly generation: number;
}

export function isSameFile(one: Identity | undefined, other: Identity): boolean {
  return one?.ino === other.ino && one.generation === other.generation;
}

export interface Attributes extends Metadata, Identity {
  /** Equal in two answers only if the contents did not change between them. */
  readonly version: number;
  /**
   * Of a directory that was looked up by path. Equal in two answers only if no rename through the federation took it from
   * that path between them, even for a moment.
   */
  readonly pathVersion?: string;
}

export const FIRST_UNIQUE_VERSION = 2 ** 52;

/** Whether the version was made up for one answer, because the file had changed too recently for its time to serve. */
export function isUniqueVersion(version: number): boolean {
  return version >= FIRST_UNIQUE_VERSION;
}

/** Applied in this order: size, owner, mode, times. */
export interface AttributeChanges {
  readonly size?: number | undefined;
  readonly uid?: number | undefined;
  readonly gid?: number | undefined;
  readonly mode?: number | undefined;
  readonly atimeNs?: bigint | 'now' | undefined;
  readonly mtimeNs?: bigint | 'now' | undefined;
}

/** The attributes that `changes` other than a size would leave, if they were made at `nowNs`. */
export function withChanges(file: Attributes, changes: AttributeChanges, nowNs: bigint): Attributes {
  const { mode, uid = file.uid, gid = file.gid, atimeNs = file.atimeNs, mtimeNs = file.mtimeNs } = changes;
  return {
    ...file,
    uid,
    gid,
    mode: mode === undefined ? file.mode : (file.mode & TYPE_MASK) | (mode & PERMISSION_MASK),
    atimeNs: atimeNs === 'now' ? nowNs : atimeNs,
    mtimeNs: mtimeNs === 'now' ? nowNs : mtimeNs,
    ctimeNs: nowNs,
  };
}

/** A name to be made. */
export interface NewFile {
  /** Type and permissions. The umask has been applied, and none is applied again. */
  readonly mode: number;
  /** Its owner where the node runs as root. The group of a set-group-ID parent wins over `gid`. */
  readonly uid: number;
  readonly gid: number;
  /** For a device. */
  readonly rdev?: number | undefined;
  /** For a symbolic link. */
  readonly target?: Bytes | undefined;
  /** Its name was drawn at random, so it may be made where it is not known which names a lost node has. */
  readonly hasRandomName?: boolean | undefined;
}

export interface Space {
  readonly bytesTotal: number;
  readonly bytesFree: number;
  /** To a user other than root. */
  readonly bytesAvailable: number;
  readonly filesTotal: number;
  readonly filesFree: number;
}

export const ACCESS_MODES = ['read', 'write', 'read-write'] as const;
export type AccessMode = (typeof ACCESS_MODES)[number];

/** How much of a write is on disk when it returns: as without a flag, with `O_DSYNC`, and with `O_SYNC`. */
export const SYNC_MODES = ['none', 'data', 'all'] as const;
export type SyncMode = (typeof SYNC_MODES)[number];

/** The uses of an open file that exclude others: see `OpenFile.reserve`. */
export const RESERVATIONS = ['execute', 'shared-memory'] as const;
export type ShareReservation = (typeof RESERVATIONS)[number];

/** Another process has the file open; with `unseen`, for the kernel to write it in the store, unknown to its home. */
export const SHARINGS = ['seen', 'unseen'] as const;
export type Sharing = (typeof SHARINGS)[number];

export const XATTR_MODES = ['any', 'create', 'replace'] as const;
export type XattrMode = (typeof XATTR_MODES)[number];

/** The most bytes that one read or write moves. */
export const MAX_IO_BYTES = 1 << 20;
export const NO_DATA = new Uint8Array();

export function isoTimeOf(timeNs: bigint): string {
  return new Date(msOf(timeNs)).toISOString();
}

/** What a mount's kernel goes by without renewing it: the owner, the group and the set-ID bits. */
export type Rights = Pick<Metadata, 'uid' | 'gid' | 'mode'>;

export function haveSameRights(one: Rights, other: Rights): boolean {
  return one.uid === other.uid && one.gid === other.gid && ((one.mode ^ other.mode) & (SET_UID | SET_GID)) === 0;
}

/** The smallest step that shows in a program that holds times as floating-point seconds. */
export const TIME_STEP_NS = 1000n;
