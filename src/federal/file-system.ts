import { type Awaitable, orElse } from '../base/awaitable';
import { FsError } from '../base/errors';
import {
  type AccessMode,
  type AttributeChanges,
  type Attributes,
  type FileType,
  type Identity,
  MAX_IO_BYTES,
  type NewFile,
  type ShareReservation,
  type Sharing,
  type Space,
  type SyncMode,
  type XattrMode,
} from '../base/files/attributes';
import type { ByteMask } from '../base/files/byte-mask';
import type { Expectations } from '../base/files/expected';
import type { Caller } from '../base/files/permissions';
import type { Bytes, Name, Path } from '../base/path';

/**
 * The federation's tree, as every front end sees it. Once a call has returned, every later call on any node sees it.
 *
 * No call follows a symbolic link: a link in place of a parent gives ENOTDIR, and the front end resolves it. No call
 * checks permissions beyond what the store's own system does for the node's user; a front end that serves other users
 * checks them first. Calls fail with `FsError`, with the codes of the system calls they are named for, and with EIO if
 * a node is lost that has the only copy of what they need, in which case a change may still take effect. None hangs.
 *
 * A front end that holds files by identity gives a change what it `expected`: the parent of each name, the source of a
 * link, or the file that it changes, replaces or removes. If one of those paths leads to another file by then, it gets
 * EIDRM and nothing changes.
 */
export interface FileSystem {
  /** lstat(2). */
  stat(path: Path): Awaitable<Attributes>;
  /** `stat` for a front end with a cache of its own, which its `Watcher` keeps right. A miss is not an error. */
  lookup(path: Path): Awaitable<Lookup>;
  /** Entries whose cookie is above `after` (0 at first), in cookie order. One that stays in place is listed once. */
  list(path: Path, after: number, options?: ListOptions): Promise<Page>;
  readlink(path: Path): Promise<Bytes>;

  /** @throws ELOOP for a symbolic link, EISDIR for a directory, ENXIO for any other file that is not regular. */
  open(path: Path, options: OpenOptions): Awaitable<OpenFile>;
  /**
   * All of a small regular file, in one request or from the cache. The caller must not change the bytes.
   * @returns `undefined` for anything else, which has to be opened.
   */
  readSmall(path: Path): Awaitable<Uint8Array | undefined>;
  /**
   * Opens `file` at `path`, reads and closes it, in one request and with no token.
   * @returns `undefined` if the file has to be looked for and opened: it is not there, the call needs more than the mode
   * gives its `caller`, or the cache would serve it better.
   */
  readAt(path: Path, file: Identity, read: SingleRead): Awaitable<ReadResult | undefined>;
  /** The same for a write that is not held back. It also declines a file that has set-ID bits to clear. */
  writeAt(path: Path, file: Identity, write: SingleWrite): Awaitable<WriteResult | undefined>;
  /** mkdir(2), symlink(2) or mknod(2), by the type in `file.mode`. */
  make(path: Path, file: NewFile, expected?: Expectations): Awaitable<Attributes>;
  /** @returns the file's attributes with the new link. */
  link(from: Path, to: Path, expected?: Expectations): Promise<Attributes>;
  /**
   * Moves a name, never data. No node sees `to` missing while it is replaced, and open files stay usable.
   * @throws as rename(2), but EXDEV only across a mount point within a store; EEXIST if `to` exists and
   * `replace` is false.
   */
  rename(from: Path, to: Path, replace: boolean, expected?: Expectations): Awaitable<void>;
  unlink(path: Path, expected?: Expectations): Awaitable<void>;
  rmdir(path: Path, expected?: Expectations): Awaitable<void>;
  setAttributes(path: Path, changes: AttributeChanges, expected?: Expectations): Promise<Attributes>;
  /**
   * Puts a directory's names on disk, on each of its homes.
   * @param home Of a file that has just been made there, if only its name matters.
   */
  syncDirectory(path: Path, home?: number): Promise<void>;

  /** Keys start with `user.`; any other gives ENOTSUP. @throws ENODATA */
  getXattr(path: Path, key: Bytes): Promise<Uint8Array>;
  /** With `all` it names the file's other attributes too, such as ACLs, though they cannot be read. */
  listXattrs(path: Path, scope?: 'all'): Promise<Bytes[]>;
  setXattr(path: Path, key: Bytes, value: Uint8Array, mode: XattrMode): Promise<void>;
  removeXattr(path: Path, key: Bytes): Promise<void>;

  /** Of the nodes that are up, each disk counted once. */
  space(): Promise<Space>;

  /**
   * Where a file is now, or `undefined` if it is gone. Its home follows recent renames from `lastPath`, and failing that,
   * with `scan`, searches its store.
   */
  locate(file: Identity, lastPath: Path | undefined, scan: boolean): Promise<Path | undefined>;

  /** @returns a function that ends the watch. */
  watch(watcher: Watcher): () => void;
  /** @returns a function that ends the listening. */
  listen(listener: OpenFileListener): () => void;
}

/** Times are on the monotonic clock, `Clock.nowMs()`, and are at most a lease ahead. One in the past means "do not cache". */
export interface Validity {
  /** Until when the name, or its absence, may be cached. */
  readonly nameUntilMs: number;
  readonly attributesUntilMs: number;
  /** The name is immutable, so it will not have to be taken back. */
  readonly isFixed?: boolean;
}

export interface Lookup extends Validity {
  /** `undefined` if the directory has no such name. */
  readonly attributes: Attributes | undefined;
  /** For a miss: the directory is known to be there. */
  readonly hasDirectory?: boolean;
}

export interface CacheableAttributes {
  readonly attributes: Attributes;
  readonly attributesUntilMs: number;
}

/**
 * Told before something that `lookup` let it cache changes. The change waits for its promise, so that must settle by
 * the time the cached answer would have expired. A `lookup` under way at that moment comes back uncacheable.
 *
 * It hears of every change but those made through the `FileSystem` it watches: a front end knows its own changes, and
 * waiting for its caller there would deadlock. (It may hear `file` and `tree` in the course of its own calls.) So each
 * front end of a process has a `FileSystem` object of its own.
 */
export interface Watcher {
  /** These names in `directory`, and the directory's own attributes. */
  names(directory: Path, names: readonly Name[]): Promise<void> | undefined;
  /** The attributes of `directory`, and every name and directory's attributes at any depth beneath it. */
  tree(directory: Path): Promise<void> | undefined;
  /** The attributes and contents of a file that is not a directory. Reads of it may wait until this settles. */
  file(ino: number): Promise<void> | undefined;

  /**
   * Told after a directory that `lookup` has given is renamed, however long ago that was and through whichever front end.
   * The rename waits for its promise, but for at most a lease. It is told once, unless it looks the directory up again.
   * @param to `undefined` if the directory only may have moved.
   */
  directoryMoved?(ino: number, to: Path | undefined): Promise<void> | undefined;
  /** The same for a removal. */
  directoryRemoved?(ino: number): Promise<void> | undefined;
  /** Told in the same way after another front end has set the owner, group or set-ID bits of something that it may hold. */
  rightsChanged?(ino: number): Promise<void> | undefined;
}

/** A front end that keeps files open on behalf of others, and is told what happens to those. */
export interface OpenFileListener {
  /** Another process needs the file closed. Resolves once the handles that no program uses any more have been closed. */
  finishCloses(ino: number): Promise<void>;
  /**
   * For a mount: another front end has changed the file's data, and waits for this. Later changes may go untold until this
   * process reads or examines the file again.
   * @param size `undefined` for a change made in this process.
   * @returns true to be told whenever the file grows, even so.
   */
  changed?(ino: number, size: number | undefined): Promise<boolean> | undefined;
  /** For a mount: another process has opened a file that this one has open for writing. */
  shared?(ino: number): void;
}

export interface ListOptions {
  /** Give what there is while a node is lost, whatever `degraded` says. */
  readonly partial?: boolean | undefined;
  /** First compare same-named files in full, not by samples, so that every conflict is listed. */
  readonly verify?: boolean | undefined;
  /** The caller needs nothing but the inode numbers of this many entries, from the first. */
  readonly numbered?: number | undefined;
  /** The caller is looking for one name, so the listing is no sign that the other files will be used. */
  readonly isSearch?: boolean | undefined;
}

export interface Entry {
  readonly name: Name;
  readonly type: FileType;
  /** Above 2 and below 2^53. It derives from the name alone, so it outlives changes and is equal on every node. */
  readonly cookie: number;
  /** Of a `numbered` entry, where that is cheaper than looking it up. */
  readonly ino?: number | undefined;
}

export interface Page {
  /** Without `.` and `..`. Empty only on the last page. */
  readonly entries: readonly Entry[];
  readonly isLast: boolean;
  /** Lost nodes whose names may be missing. */
  readonly missing: readonly string[];
}

export interface OpenOptions {
  readonly access: AccessMode;
  /** `O_CREAT`. */
  readonly create?: NewFile | undefined;
  /** `O_EXCL`. */
  readonly exclusive?: boolean | undefined;
  readonly truncate?: boolean | undefined;
  /** Places a new file as if it had this path, to which it will be renamed. */
  readonly placeAs?: Path | undefined;
  /** The parent, should the file have to be made. */
  readonly expected?: Expectations;
}

export interface SingleRead {
  readonly caller: Caller;
  readonly offset: number;
  /** Up to `MAX_IO_BYTES`. */
  readonly length: number;
}

export interface ReadResult {
  /** Before the read, which ends at their size. */
  readonly attributes: Attributes;
  readonly data: Uint8Array;
}

export interface SingleWrite {
  readonly caller: Caller;
  readonly data: Uint8Array;
  readonly offset: number;
  readonly sync: SyncMode;
}

export interface WriteResult {
  /** After the write. */
  readonly attributes: Attributes;
  /** As an `OpenFile` has it. */
  readonly homeIncarnation: number;
}

export interface FileLock {
  /** `range` is fcntl(2), by process or by open file; `whole` is flock(2). The two never meet. */
  readonly family: 'range' | 'whole';
  /** Who holds it, unique within this process. An owner's new lock replaces what it had on those bytes. */
  readonly owner: string;
  readonly type: 'shared' | 'exclusive' | 'none';
  readonly start: number;
  /** The first byte beyond it; `Infinity` for all that follow. */
  readonly end: number;
  readonly pid: number;
  /**
   * While it is held, programs in the store can set no `range` lock anywhere on the file. If one has such a lock already,
   * setting or testing this one fails with ENOLCK.
   */
  readonly excludesStore?: boolean | undefined;
}

/**
 * With either, the caller is done with a read's result within this turn of the event loop, so its memory can be reused.
 * `paged` bytes go into the kernel's page cache, which answers the next read of them.
 */
export type ReadUse = 'brief' | 'paged';

/** A regular file. It outlives its name, and keeps the access it was opened with. */
export interface OpenFile {
  /** As they were on opening. */
  readonly attributes: Attributes;
  /** All of a small remote file as it was on opening, if that came at no cost. Do not change it. */
  readonly contents?: Uint8Array | undefined;
  /** Whether this call made the file. */
  readonly created: boolean;
  /** For some files that this call made: how long the name and `attributes` may be cached, as after `lookup`. */
  readonly validity?: Validity | undefined;
  /** Changes when the file's home restarts or is another, and so may have lost what was not synced. */
  readonly homeIncarnation: number;
  /** The id of its primary. */
  readonly home: number;
  /** Whether other processes had it open when it was opened. */
  readonly sharing?: Sharing | undefined;

  /**
   * Up to `MAX_IO_BYTES`, short only at the end of the file. The result may be shared with a cache: do not change it.
   * @param use Without one the caller may keep the result.
   */
  read(offset: number, length: number, use?: ReadUse): Awaitable<Uint8Array>;
  /**
   * Writes all of `data`, up to `MAX_IO_BYTES`, which the caller may reuse once this settles; a slab, only by releasing it.
   * `'end'` appends atomically. It may be written behind: then a failure reaches the next `write`, `flush`, `sync` or `close`.
   */
  write(data: Uint8Array, offset: number | 'end'): Awaitable<void>;
  /** What the function `writeThrough` does, in one request. */
  writeThrough?(data: Uint8Array, offset: number, sync: SyncMode): Awaitable<Attributes>;
  /** Writes the bytes of `data` that `mask` selects, which must include the last. The file must be open for reading too. */
  writeMasked(data: Uint8Array, offset: number, mask: ByteMask): Promise<void>;
  /** Resolves when all earlier writes are in the home's file system. */
  flush(): Awaitable<void>;
  /** Resolves when they are on its disk. */
  sync(dataOnly: boolean): Promise<void>;
  stat(): Awaitable<CacheableAttributes>;
  /** @param mayHold A `flush` or `close` will follow, so the change of a new file may be held back as a write is. */
  setAttributes(changes: AttributeChanges, mayHold?: boolean): Promise<Attributes>;
  /** fallocate(2), with its `mode`. */
  allocate(offset: number, length: number, mode: number): Promise<void>;
  /**
   * Has the home copy some of `length` bytes of `source` to the same offset here. Flush both files first.
   * @returns their count, which is 0 only at the end of `source`. @throws EXDEV unless the two have one home.
   */
  copyFrom(source: OpenFile, offset: number, length: number): Promise<number>;
  seek(offset: number, target: 'data' | 'hole'): Promise<number>;

  /**
   * Sets or clears a lock. Without `wait` a conflict gives EAGAIN; with it the call waits until `wait` aborts (EINTR).
   * Closing this file, or this process's death, frees the locks that were set through it.
   */
  lock(lock: FileLock, wait?: AbortSignal): Promise<void>;
  /** A lock that would conflict with `lock`. */
  testLock(lock: FileLock): Promise<FileLock | undefined>;
  /**
   * Until this file is closed, `execute` makes opening it for writing and truncating it fail with ETXTBSY, and
   * `shared-memory` makes other processes' range locks fail with ENOLCK.
   * @throws ETXTBSY to `execute` a file that is open for writing; EBUSY if it is another process's `shared-memory`.
   */
  reserve(use: ShareReservation): Promise<void>;

  /**
   * The file's descriptor, valid until `close`, if it is in this process's own store. The federation cannot see I/O on
   * it, so from now on no other node caches what that I/O could change or miss.
   */
  passThrough(): Awaitable<number | undefined>;

  /**
   * Opens a file that has lost its last name once more, as /proc/self/fd does.
   * @returns `undefined` if it has a name, by which it must be opened.
   */
  reopen?(access: AccessMode): Promise<OpenFile | undefined>;

  /** Flushes. The file is closed even if that fails. */
  close(): Awaitable<void>;
}

const OPERATIONS = [
  'stat',
  'lookup',
  'list',
  'readlink',
  'open',
  'readSmall',
  'readAt',
  'writeAt',
  'make',
  'link',
  'rename',
  'unlink',
  'rmdir',
  'setAttributes',
  'syncDirectory',
  'getXattr',
  'listXattrs',
  'setXattr',
  'removeXattr',
  'space',
  'locate',
  'watch',
  'listen',
] as const;

/** `below`, with the operations that `layer` has in place of its own. The others are bound once, and pass through nothing. */
export function layerOver(below: FileSystem, layer: Partial<FileSystem>): FileSystem {
  const bound = OPERATIONS.map((name) => [name, layer[name]?.bind(layer) ?? below[name].bind(below)]);
  return Object.fromEntries(bound) as Pick<FileSystem, (typeof OPERATIONS)[number]>;
}

/** Does what `O_TRUNC` asks for a file that has just been opened, and closes it if that fails. */
export async function emptyOnOpen(
  fileSystem: Pick<FileSystem, 'setAttributes'>,
  path: Path,
  file: OpenFile & { attributes: Attributes },
  access: AccessMode,
): Promise<OpenFile> {
  try {
    // A handle that can only read cannot truncate.
    file.attributes = await (access === 'read'
      ? fileSystem.setAttributes(path, { size: 0 })
      : file.setAttributes({ size: 0 }));
    return file;
  } catch (error) {
    await orElse(file.close(), () => undefined);
    throw error;
  }
}

/** A write that is not held back. @returns the file's attributes after it. */
export function writeThrough(file: OpenFile, data: Uint8Array, offset: number, sync: SyncMode): Awaitable<Attributes> {
  return file.writeThrough ? file.writeThrough(data, offset, sync) : writeAndFlush(file, data, offset, sync);
}

async function writeAndFlush(file: OpenFile, data: Uint8Array, offset: number, sync: SyncMode): Promise<Attributes> {
  await file.write(data, offset);
  await (sync === 'none' ? file.flush() : file.sync(sync === 'data'));
  return (await file.stat()).attributes;
}

/** @throws what `open` does for a file that is not regular. */
export function checkOpenable(type: FileType): void {
  if (type !== 'file') throw new FsError(type === 'directory' ? 'EISDIR' : type === 'symlink' ? 'ELOOP' : 'ENXIO');
}

/** @throws what `OpenFile.write` does for too many bytes, or too large an offset. */
export function checkWriteRange({ length }: Uint8Array, offset: number | 'end'): void {
  if (length > MAX_IO_BYTES) throw new FsError('EINVAL', `one write has at most ${MAX_IO_BYTES} bytes`);
  if (offset !== 'end' && offset + length > Number.MAX_SAFE_INTEGER) throw new FsError('EFBIG');
}
