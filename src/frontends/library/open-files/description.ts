import { constants } from 'node:fs';
import { threadId } from 'node:worker_threads';
import { type Awaitable, orElse } from '../../../base/awaitable';
import { FsError, hasCode, ignoring } from '../../../base/errors';
import {
  type AccessMode,
  type AttributeChanges,
  type Attributes,
  isDirectory,
  type NewFile,
  typeOf,
} from '../../../base/files/attributes';
import type { Bytes, Path } from '../../../base/path';
import type { FileLock, OpenFile, ReadUse } from '../../../federal/file-system';
import { atEndOf, directOrWalked, find, PathWalk, type ResolvedFile, type Tree } from '../resolve';

const { O_CREAT, O_DIRECTORY, O_DSYNC, O_EXCL, O_NOFOLLOW, O_RDWR, O_SYNC, O_TRUNC, O_WRONLY } = constants;

function accessOf(flags: number): AccessMode {
  return flags & O_RDWR ? 'read-write' : flags & O_WRONLY ? 'write' : 'read';
}

export type LockType = FileLock['type'];
type Family = FileLock['family'];

let locksMade = 0;

/**
 * A lock on all of a file in both families, since some programs use flock(2) and others fcntl(2). It never waits for
 * one family while it holds the other, so it cannot deadlock with a program that takes both. One change at a time.
 */
class WholeFileLock {
  private readonly owner = `library:${threadId}:${++locksMade}`;
  private held: LockType = 'none';

  constructor(private readonly file: OpenFile) {}

  /** As with flock(2), a shared lock is given up before the wait for an exclusive one. @throws EINTR */
  async change(type: LockType, interruption: AbortSignal): Promise<void> {
    if (type === this.held) return;
    if (this.held !== 'none') {
      const weaker = type === 'shared' ? 'shared' : 'none';
      this.held = 'none';
      // `range` goes first: other users of this class wait for `whole`, and should then find both free.
      await this.set('range', weaker);
      await this.set('whole', weaker);
      this.held = weaker;
    }
    if (type !== this.held) await this.acquire(type, interruption);
  }

  private async acquire(type: LockType, interruption: AbortSignal): Promise<void> {
    let [awaited, tried]: [Family, Family] = ['whole', 'range'];
    for (;;) {
      await this.set(awaited, type, interruption);
      try {
        await this.set(tried, type);
        this.held = type;
        return;
      } catch (error) {
        await this.set(awaited, 'none');
        if (!hasCode(error, 'EAGAIN')) throw error;
      }
      [awaited, tried] = [tried, awaited];
    }
  }

  private set(family: Family, type: LockType, wait?: AbortSignal): Promise<void> {
    return this.file.lock({ family, owner: this.owner, type, start: 0, end: Infinity, pid: process.pid }, wait);
  }
}

/** What open(2) calls an open file description, less its offset, which stays with the program. */
export interface OpenDescription {
  /** As they were on opening. */
  readonly attributes: Attributes;
  read(offset: number, length: number, use?: ReadUse): Promise<Uint8Array>;
  write(data: Uint8Array, offset: number | 'end'): Promise<void>;
  stat(): Promise<Attributes>;
  setAttributes(changes: AttributeChanges): Promise<unknown>;
  sync(dataOnly: boolean): Promise<void>;
  close(): Promise<void>;
}

export class FileDescription implements OpenDescription {
  readonly attributes: Attributes;
  private readonly access: AccessMode;
  private ownLock: WholeFileLock | undefined;

  constructor(
    readonly file: OpenFile,
    readonly path: Path,
    private readonly flags: number,
  ) {
    this.attributes = file.attributes;
    this.access = accessOf(flags);
  }

  get lock(): WholeFileLock {
    return (this.ownLock ??= new WholeFileLock(this.file));
  }

  async read(offset: number, length: number, use?: ReadUse): Promise<Uint8Array> {
    if (this.access === 'write') throw new FsError('EBADF');
    return length === 0 ? new Uint8Array() : await this.file.read(offset, length, use);
  }

  async write(data: Uint8Array, offset: number | 'end'): Promise<void> {
    if (this.access === 'read') throw new FsError('EBADF');
    if (data.length === 0) return;
    await this.file.write(data, offset);
    if (this.flags & O_DSYNC) await this.file.sync((this.flags & O_SYNC) !== O_SYNC);
  }

  async stat(): Promise<Attributes> {
    return (await this.file.stat()).attributes;
  }

  async setAttributes(changes: AttributeChanges): Promise<void> {
    if (changes.size !== undefined && this.access === 'read') throw new FsError('EINVAL');
    await this.file.setAttributes(changes, true);
  }

  sync(dataOnly: boolean): Promise<void> {
    return this.file.sync(dataOnly);
  }

  async close(): Promise<void> {
    return this.file.close();
  }
}

/** Programs open a directory to sync it. The federation keeps nothing open for one, so this follows it by identity. */
class DirectoryDescription implements OpenDescription {
  readonly attributes: Attributes;
  private path: Path;

  constructor(
    private readonly fileSystem: Tree,
    found: ResolvedFile,
  ) {
    this.attributes = found.attributes;
    this.path = found.path;
  }

  read(): Promise<never> {
    return Promise.reject(new FsError('EISDIR'));
  }

  write(): Promise<never> {
    return Promise.reject(new FsError('EBADF'));
  }

  async stat(): Promise<Attributes> {
    return (await this.locate()) ? this.fileSystem.stat(this.path) : { ...this.attributes, nlink: 0 };
  }

  async setAttributes(changes: AttributeChanges): Promise<void> {
    if (changes.size !== undefined) throw new FsError('EINVAL');
    if (await this.locate()) await this.fileSystem.setAttributes(this.path, changes);
  }

  async sync(): Promise<void> {
    if (await this.locate()) await this.fileSystem.syncDirectory(this.path);
  }

  close(): Promise<void> {
    return Promise.resolve();
  }

  /** @returns whether it still exists. */
  private async locate(): Promise<boolean> {
    const path = await this.fileSystem.locate(this.attributes, this.path, true);
    this.path = path ?? this.path;
    return path !== undefined;
  }
}

/** open(2). `create` is given with `O_CREAT`, and only then. */
export async function openDescription(
  fileSystem: Tree,
  bytes: Bytes,
  flags: number,
  create?: NewFile,
): Promise<OpenDescription> {
  const access = accessOf(flags);
  const exclusive = (flags & O_CREAT) !== 0 && (flags & O_EXCL) !== 0;
  const truncate = (flags & O_TRUNC) !== 0;
  const follow = !exclusive && (flags & O_NOFOLLOW) === 0;
  const mayBeDirectory = access === 'read' && !create && !truncate;

  if ((flags & O_DIRECTORY) === 0) {
    const openAt = async (path: Path) =>
      new FileDescription(await fileSystem.open(path, { access, create, exclusive, truncate }), path, flags);
    const resolve = async () => {
      const { path, attributes } = await new PathWalk(fileSystem).toEnd(bytes, follow, create !== undefined);
      if (attributes && exclusive) throw new FsError('EEXIST');
      if (attributes && typeOf(attributes.mode) === 'directory') throw new FsError('EISDIR');
      return path;
    };
    const walked = () => (follow ? atEndOf(resolve, openAt, 'ELOOP') : resolve().then(openAt));
    const opening = directOrWalked(bytes, openAt, walked);
    const file = await (mayBeDirectory ? opening.catch(ignoring('EISDIR')) : opening);
    if (file) return file;
  } else if (create) {
    throw new FsError('EINVAL');
  }

  const found = await find(fileSystem, bytes, follow);
  if (!isDirectory(found.attributes)) {
    if (flags & O_DIRECTORY) throw new FsError('ENOTDIR');
    // A file has taken the name of the directory that was there a moment ago.
    return openDescription(fileSystem, bytes, flags, create);
  }
  if (!mayBeDirectory) throw new FsError('EISDIR');
  return new DirectoryDescription(fileSystem, found);
}

/** Runs `work`, then `close` in any case. The first failure is the one reported. */
export async function closingAfter<T>(work: Promise<T>, close: () => Awaitable<void>): Promise<T> {
  let result: T;
  try {
    result = await work;
  } catch (error) {
    await orElse(close(), () => undefined);
    throw error;
  }
  await close();
  return result;
}
