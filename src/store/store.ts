// This folder reads and writes one node's directory, its store, and never anything outside it. This file is the
// contract. local-store.ts fulfils it with system calls, which come from the `sys` addon (native-system.ts) or else
// from `node:fs` (portable-system.ts), and run inline or on the thread pool as call-scheduler.ts decides.
import { andThen, type Awaitable, orElse } from '../base/awaitable';
import type {
  AccessMode,
  AttributeChanges,
  FileType,
  Identity,
  Metadata,
  NewFile,
  Space,
  XattrMode,
} from '../base/files/attributes';
import { FsError, ignoring } from '../base/errors';
import type { ByteLock, LockFamily } from '../base/files/held-locks';
import type { Bytes, Name, Path } from '../base/path';

export interface LocalStat extends Metadata {
  readonly dev: bigint;
  /** It can have more than 64 bits. */
  readonly ino: bigint;
  /** 32 bits that tell apart the files that get `ino` in turn, also across restarts. 0 if the disk cannot say. */
  readonly generation: number;
  /** For a file that has, or had, copies elsewhere: what the federation knows it by. */
  readonly globalId?: (Identity & { readonly birthtimeNs: bigint }) | undefined;
}

export interface LocalEntries {
  readonly names: Name[];
  /** One for each name. */
  readonly types: FileType[];
}

/** From listing a store whose own directory has been removed. That is not an empty store, but a lost one. */
export class RemovedStoreError extends FsError {
  constructor() {
    super('EIO', "a store's directory has been removed");
  }
}

/**
 * One node's directory. `/a/b` is `DIR/a/b`, and no call follows a symbolic link in any part of a path: a link in
 * place of a parent gives ENOTDIR. Calls fail with `FsError`, with the codes of the system calls they are named for.
 * Calls that overlap take effect in any order.
 */
export interface Store {
  /** Equal for two stores on one file system: of one host, or one that their hosts share. */
  readonly diskId: string;
  readonly watcher: StoreWatcher;

  /** `undefined` in place of ENOENT. */
  lstat(path: Path): Awaitable<LocalStat | undefined>;
  /**
   * @param isForLocks `isInUse` overlooks this description, if it is the file's only such one.
   * @throws ELOOP for a link, EISDIR for a directory, ENXIO for any other file that is not regular, unopened.
   */
  open(path: Path, access: AccessMode, isForLocks?: boolean): Awaitable<StoreFile>;
  /** Makes and opens a regular file, with exactly `file.mode` whatever the umask. @throws EEXIST */
  create(path: Path, file: NewFile, access: AccessMode): Awaitable<StoreFile>;
  /** Makes a file of any type, as `create` does, and describes it. */
  make(path: Path, file: NewFile): Awaitable<LocalStat>;
  readlink(path: Path): Promise<Bytes>;
  link(from: Path, to: Path): Promise<void>;
  rename(from: Path, to: Path, replace: boolean): Awaitable<void>;
  unlink(path: Path): Awaitable<void>;
  rmdir(path: Path): Awaitable<void>;
  setAttributes(path: Path, changes: AttributeChanges): Promise<void>;
  openDirectory(path: Path): Promise<StoreDirectory>;
  syncDirectory(path: Path): Promise<void>;

  /** @throws ENODATA */
  getXattr(path: Path, key: Bytes): Promise<Uint8Array>;
  listXattrs(path: Path): Promise<Bytes[]>;
  setXattr(path: Path, key: Bytes, value: Uint8Array, mode: XattrMode): Promise<void>;
  removeXattr(path: Path, key: Bytes): Promise<void>;

  /** Whether any descriptor of the regular file is open, in any process. @throws if there is no telling. */
  isInUse(path: Path): Promise<boolean>;

  /** Whether a node of another federation on this host has the same directory as its store. */
  hasOtherNode(): Promise<boolean>;

  space(): Promise<Space>;
  /** Waits for the calls under way. Close files and directories first. */
  close(): Awaitable<void>;
}

/** What is at a path, as it was just after its watches were set. Watches are numbered from 0. */
export interface Inspection {
  readonly stat: LocalStat;
  /**
   * A watch on the inode, which ends with its first event, so that busy files cost nothing more. For a directory that
   * is any change of its attributes. For anything else it is any change under any of its names, and for a regular file
   * also any open. Events may also be false alarms. Absent where not all such changes would be reported.
   */
  readonly once: number | undefined;
  /**
   * On a directory, it tells of each name that is made or removed there. An event without a name means that anything
   * may have happened: the directory has moved or gone, or a file that has such a watch has been open for writing.
   */
  readonly lasting: number | undefined;
  /** The system has no watches left. */
  readonly isRefused: boolean;
  /** Whether any process can write to the file through a descriptor or a mapping. `undefined` if there is no telling. */
  readonly hasWriter: boolean | undefined;
}

/** In place of a watch: events of that kind of watch have been lost. */
export const OVERFLOW = { once: -1, lasting: -2 } as const;

export type WatchListener = (watch: number, name: Name | undefined) => void;

/** Tells of the changes that any process on this host makes, this one too. */
export interface StoreWatcher {
  /** How many watches all of this user's processes may have together. */
  limit(): number;
  /** An inode that has a watch gives the same one again. It opens a regular file for a moment. @throws as `open`. */
  inspect(path: Path, wantsWatches: boolean): Promise<Inspection>;
  /** Whether it may be a regular file on a disk where no store to a mapping need move its times. */
  isInMemory(stat: LocalStat): boolean;
  /** Whether a program that has the file mapped could now store to it without moving its times. */
  mayHideStores(stat: LocalStat): boolean;
  /** As in an `Inspection`. It ends any lease on `file`, which must be open only for reading. */
  hasWriter(file: StoreFile, stat: LocalStat): boolean | undefined;
  /** Whether the file is known to be open by another description than `file`. It ends any lease on that. */
  isShared(file: StoreFile, stat: LocalStat): boolean;
  /** It gives a last event. */
  unwatch(watch: number): void;
  /** Passes on the events of all changes that have ended since the last call. */
  takeEvents(listener: WatchListener): void;
}

export interface StoreDirectory {
  /** Up to `count` more entries, without `.` and `..`. Fewer only at the end. One call at a time. */
  read(count: number): Promise<LocalEntries>;
  close(): Awaitable<void>;
}

/** An open file description, which is what owns a lock. Without the addon, all but `lease` and `close` give ENOTSUP. */
export interface LockableFile {
  /** Another descriptor for this description. Its locks last until both are closed. */
  duplicate(): Promise<LockableFile>;
  /** A new description of the same file, for reading and writing. @throws as open(2). */
  reopenToWrite(): Promise<StoreFile>;
  /**
   * F_OFD_SETLK for `range`, flock(2) for `whole`. It never waits.
   * @throws EAGAIN on a conflict, EBADF if the description's access does not allow that type of lock.
   */
  lock(family: LockFamily, lock: ByteLock): Promise<void>;
  /** F_OFD_GETLK: a byte-range lock of another owner that excludes `lock`. */
  findLock(lock: ByteLock): Promise<ByteLock | undefined>;
  /**
   * Takes a write lease (F_SETLEASE), until this descriptor is closed: whoever opens or truncates the file
   * waits for that, this process too. `onWanted` is told when someone does.
   * @returns false if the file is open by another description, if other hosts might open it, or without the addon.
   */
  lease(onWanted: () => void): Promise<boolean>;
  close(): Awaitable<void>;
}

export interface StoreFile extends LockableFile {
  /** For the kernel's passthrough; `undefined` on a store that is not a real directory. */
  readonly fd: number | undefined;

  stat(): Awaitable<LocalStat>;
  /** Opens the same file again, even if it has no name. */
  reopen(access: AccessMode): Promise<StoreFile>;
  /** Gives up its description for that of `other`, which is of the same file and allows at least as much. */
  redirectTo(other: LockableFile): Promise<void>;
  /** Fills `buffer`, short only at the end of the file. @returns the count of bytes. */
  read(buffer: Uint8Array, offset: number): Awaitable<number>;
  /** Has the disk begin to fetch the file's first bytes, where it can, and does not wait for them. */
  willRead?(length: number): Awaitable<unknown>;
  /** Writes all of `data` or fails. `'end'` appends as `O_APPEND` does. */
  write(data: Uint8Array, offset: number | 'end'): Awaitable<void>;
  /**
   * Reads a range, with zeros beyond the end, and writes back what `edit` makes of it, while nobody else can write.
   * @returns false, with nothing done, if the file is open by another description or there is no telling.
   */
  editIfAlone?(offset: number, length: number, edit: (bytes: Uint8Array) => void): Promise<boolean>;
  setAttributes(changes: AttributeChanges): Promise<void>;
  sync(dataOnly: boolean): Promise<void>;
  /** fallocate(2), with its `mode`. */
  allocate(offset: number, length: number, mode: number): Promise<void>;
  /**
   * Copies some of `length` bytes of another file of this store to the same offset here, as a reflink where the disk has them.
   * Keep `source` open meanwhile. @returns their count, which is 0 only at the end of `source`.
   */
  copyFrom(source: StoreFile, offset: number, length: number): Promise<number>;
  /** @throws ENXIO as lseek(2). */
  seek(offset: number, target: 'data' | 'hole'): Awaitable<number>;
  /** Waits for the calls under way. */
  close(): Awaitable<void>;
}

/** `undefined` where the path leads nowhere, for whichever reason. */
export function statIfThere(store: Store, path: Path): Awaitable<LocalStat | undefined> {
  return orElse(store.lstat(path), ignoring('ENOTDIR'));
}

export function statOrFail(store: Store, path: Path): Awaitable<LocalStat> {
  return andThen(store.lstat(path), (stat) => {
    if (!stat) throw new FsError('ENOENT');
    return stat;
  });
}
