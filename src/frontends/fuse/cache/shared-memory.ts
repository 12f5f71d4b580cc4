import { readFile } from 'node:fs/promises';
import { orElse } from '../../../base/awaitable';
import { asNoAnswer, FsError, hasCode } from '../../../base/errors';
import type { Log } from '../../../base/log';
import { type Path, toText } from '../../../base/path';
import type { FileLock, FileSystem, OpenFile } from '../../../federal/file-system';
import type { InodeTable } from './inode-table';
import type { FuseHandle, Inode } from './inode';

const SQLITE_SUFFIX = '-shm';
/** Each of SQLite's processes locks this byte of the shared memory when it begins to use it. */
const SQLITE_LIVENESS_BYTE = 128;
const LMDB_LOCK_NAME = 'lock.mdb';
const LMDB_LOCK_SUFFIX = '-lock';
const LMDB_MAGIC = { offset: 16, bytes: Buffer.from('dec0efbe', 'hex') };
/** A lock that does nothing but keep out the programs in the store. SQLite locks no such byte. */
export const STORE_EXCLUSION = {
  family: 'range',
  type: 'shared',
  start: 0,
  end: 1,
  pid: 0,
  excludesStore: true,
} as const;
/** Reading a process's mappings is slow, and a program maps its shared memory within its first few locks. */
const MAX_CHECKS_PER_HANDLE = 8;

/** A lock on one byte, by which a process may be telling others that it uses the file. */
interface LivenessLock {
  readonly start: number;
  type: FileLock['type'];
  /** The locks on other bytes that have been set under it. */
  laterLocks: number;
}

/**
 * Some programs use a mapped file as shared memory: they expect each store to be seen at once, with no msync(2). That
 * holds only within one kernel, so the first mount to use such a file reserves it, and the others are refused.
 *
 * The kernel does not report mmap(2), but these programs show in their locks. Each process holds a shared lock on one
 * byte for as long as it has the file mapped, and the first holds that byte exclusively while it sets the memory up.
 * SQLite and LMDB are also known by their files' names. LMDB is refused when it opens its lock file, since on EROFS a
 * program that only reads does without one. SQLite is refused at its first lock: on a failed open it would go on with a
 * read-only descriptor, with which its last checkpoint fails unnoticed and the log is deleted.
 */
export class SharedMemoryGuard {
  private readonly reserved = new WeakSet<FuseHandle>();
  private readonly presences = new WeakMap<FuseHandle, LivenessLock>();
  private readonly checks = new WeakMap<FuseHandle, number>();
  private readonly logged = new WeakSet<Inode>();

  constructor(
    private readonly fileSystem: FileSystem,
    private readonly inodes: InodeTable,
    private readonly log: Log,
  ) {}

  /** For a handle that can read and write. An ordinary file costs no promise. @throws EROFS */
  noteOpen(handle: FuseHandle): Promise<void> | undefined {
    const { inode } = handle;
    const name = nameOf(inode);
    if (name === LMDB_LOCK_NAME) return this.reserve(handle, 'EROFS');
    if (this.isReserved(inode)) return this.reserve(handle, 'ENOLCK');
    return name.endsWith(LMDB_LOCK_SUFFIX) ? this.reserveIfLmdb(handle) : undefined;
  }

  /** SQLite begins with a test, and takes a refusal of that as final. @throws ENOLCK */
  noteTest(handle: FuseHandle, lock: FileLock): Promise<void> | undefined {
    return nameOf(handle.inode).endsWith(SQLITE_SUFFIX) ? this.noteLock(handle, lock) : undefined;
  }

  /** Before `lock` is set. @throws ENOLCK */
  async noteLock(handle: FuseHandle, lock: FileLock): Promise<void> {
    const { inode, shared } = handle;
    if (lock.family !== 'range' || shared.access !== 'read-write' || this.reserved.has(handle)) return;
    const isSqlite = lock.type !== 'none' && nameOf(inode).endsWith(SQLITE_SUFFIX);
    if (!isSqlite && !(await this.isUsedAsMemory(handle, lock))) return;
    const writers = [...(inode.handles ?? [])].filter((other) => other.shared.access === 'read-write');
    await Promise.all(writers.map((writer) => this.reserve(writer, 'ENOLCK')));
  }

  /**
   * Whether the handle's locks must keep out programs in the store, which share its memory only with passthrough. LMDB's
   * must not, since its readers there would wait for ever.
   */
  excludesStore(handle: FuseHandle): boolean {
    const name = nameOf(handle.inode);
    const isLmdb = name === LMDB_LOCK_NAME || name.endsWith(LMDB_LOCK_SUFFIX);
    return this.reserved.has(handle) && handle.backingId === 0 && !isLmdb;
  }

  /** The database, if `lock` is that by which SQLite begins to use its shared memory. */
  databaseFor({ inode }: FuseHandle, { type, start }: FileLock): Inode | undefined {
    if (type === 'none' || start !== SQLITE_LIVENESS_BYTE || !nameOf(inode).endsWith(SQLITE_SUFFIX)) return undefined;
    const path = this.inodes.pathOf(inode)?.slice(0, -SQLITE_SUFFIX.length) as Path | undefined;
    return path && this.inodes.at(path);
  }

  /** For `catch`. The program sees only a code, so the cause and the remedy go to the log. */
  explainRefusal(inode: Inode, error: unknown): never {
    if (error instanceof FsError && error.detail.endsWith('shared memory') && !this.logged.has(inode)) {
      this.logged.add(inode);
      this.log(
        'warn',
        `${toText(this.inodes.pathOf(inode) ?? ('a removed file' as Path))} is refused here: ${error.detail}, which ` +
          'works within one node. Run them all on one node, or one node at a time. SQLite works on many with ' +
          '"PRAGMA journal_mode=DELETE". LMDB can be read on many, without its lock file, while nobody writes it.',
      );
    }
    throw error;
  }

  private isReserved({ handles }: Inode): boolean {
    for (const handle of handles ?? []) if (this.reserved.has(handle)) return true;
    return false;
  }

  private async isUsedAsMemory(handle: FuseHandle, lock: FileLock): Promise<boolean> {
    const checks = this.checks.get(handle) ?? 0;
    if (checks >= MAX_CHECKS_PER_HANDLE || !this.showsPresence(handle, lock)) return false;
    this.checks.set(handle, checks + 1);
    return isMappedToWrite(lock.pid, handle.inode.attributes.ino);
  }

  /** The byte goes from exclusive to shared, or stays shared across several other locks. */
  private showsPresence(handle: FuseHandle, { type, start, end }: FileLock): boolean {
    const presence = this.presences.get(handle);
    if (!presence) {
      if (type !== 'none' && end === start + 1) this.presences.set(handle, { start, type, laterLocks: 0 });
      return false;
    }
    if (start > presence.start || end <= presence.start) {
      return presence.type === 'shared' && type !== 'none' && ++presence.laterLocks > 1;
    }
    const isDowngrade = presence.type === 'exclusive' && type === 'shared';
    if (type === 'none') this.presences.delete(handle);
    else presence.type = type;
    return isDowngrade;
  }

  private async reserve(handle: FuseHandle, refusal: 'EROFS' | 'ENOLCK'): Promise<void> {
    try {
      await handle.shared.borrow(async (file) => {
        if (handle.backingId === 0) await file.testLock({ owner: '', ...STORE_EXCLUSION });
        await file.reserve('shared-memory');
      });
      this.reserved.add(handle);
    } catch (error) {
      if (!(error instanceof FsError) || !hasCode(error, 'EBUSY', 'ENOLCK')) throw error;
      this.explainRefusal(handle.inode, new FsError(refusal, error.detail));
    }
  }

  /** A database that is one file, NAME, has its locks in NAME-lock. */
  private async reserveIfLmdb(handle: FuseHandle): Promise<void> {
    const path = this.inodes.pathOf(handle.inode)?.slice(0, -LMDB_LOCK_SUFFIX.length) as Path | undefined;
    if (path === undefined || path.endsWith('/')) return;
    const database = await orElse(this.fileSystem.open(path, { access: 'read' }), asNoAnswer);
    if (database && (await isLmdb(database).finally(() => database.close()))) await this.reserve(handle, 'EROFS');
  }
}

function nameOf({ links }: Inode): string {
  return links.at(-1)?.name ?? '';
}

async function isLmdb(file: OpenFile): Promise<boolean> {
  const { offset, bytes } = LMDB_MAGIC;
  return bytes.equals(await file.read(offset, bytes.length));
}

/** Off the event loop: reading the list takes a lock that the process may hold while it waits for this mount. */
async function isMappedToWrite(pid: number, ino: number): Promise<boolean> {
  const mappings = await readFile(`/proc/${pid}/maps`, 'latin1').catch(() => '');
  return new RegExp(`^\\S+ .w.s \\S+ \\S+ ${ino} `, 'm').test(mappings);
}
