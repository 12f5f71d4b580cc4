import { closeSync, constants, openSync } from 'node:fs';
import { andThen, type Awaitable, lastly, orElse, runSteps, type Steps, wait } from '../base/awaitable';
import {
  type AccessMode,
  type AttributeChanges,
  type NewFile,
  type Space,
  TYPE_MASK,
  typeOf,
  type XattrMode,
} from '../base/files/attributes';
import type { Clock } from '../base/clock';
import { FsError, hasCode, SetupError } from '../base/errors';
import { asPath, type Bytes, parentOf, type Path, ROOT } from '../base/path';
import { BirthTimes, inodeKeyOf } from './birth-times';
import { Descriptor } from './descriptor';
import { CallScheduler } from './call-scheduler';
import { changeMetadata, finishNewFile, initialMode, truncate } from './local-attributes';
import { LocalDirectory } from './local-directory';
import { ACCESS_FLAGS, LocalFile, reopen } from './local-file';
import { LocalWatcher } from './local-watcher';
import { nativeBackEnd } from './native-system';
import { portableSystem } from './portable-system';
import type { LocalStat, Store, StoreDirectory, StoreFile } from './store';
import { identifyRoot, openStoreRoot } from './store-root';
import {
  type BackEnd,
  check,
  checkDone,
  type Errno,
  errno,
  O_PATH,
  type CallResult,
  type Relative,
  type System,
  valueOf,
  withDescriptor,
} from './system';

const { O_CREAT, O_DIRECTORY, O_EXCL, O_NOATIME, O_RDONLY } = constants;
const ENOENT = errno('ENOENT');
const ALL_BYTES = { start: 0, end: Infinity };

/** @throws ConfigError if `dir` is missing, unreadable or not a directory. */
export function openLocalStore(dir: string, clock: Clock, backEnd = bestBackEnd()): Store {
  const birthTimes = new BirthTimes(clock);
  const scheduler = new CallScheduler((callMode) => birthTimes.guard(backEnd(callMode)), clock);
  const store = new LocalStore(scheduler, openStoreRoot(dir), birthTimes);
  void store.announce();
  return store;
}

/**
 * Any directory as a store, to copy from or to. It need not be readable, its name need not be UTF-8, and its generations
 * may be inexact. @throws as open(2).
 */
export function openLocalTree(dir: Buffer, clock: Clock): Store {
  return new LocalStore(new CallScheduler(bestBackEnd(), clock), identifyRoot(openSync(dir, O_PATH | O_DIRECTORY)));
}

function bestBackEnd(): BackEnd {
  try {
    return nativeBackEnd();
  } catch (error) {
    if (error instanceof SetupError) return portableSystem;
    throw error;
  }
}

/** A call that takes several steps first holds its file with `O_PATH`, so that no other can be swapped in between them. */
class LocalStore extends Descriptor implements Store {
  readonly diskId: string;
  readonly watcher: LocalWatcher;
  private lastSeen: { path: Path; file: LocalStat | Errno } | undefined;
  private readonly openForLocks = new Map<string, LocalFile>();

  constructor(
    scheduler: CallScheduler,
    root: { fd: number; diskId: string },
    private readonly birthTimes?: BirthTimes,
  ) {
    super(scheduler, root.fd);
    this.diskId = root.diskId;
    this.watcher = new LocalWatcher(scheduler, root.fd, (path, use) => this.holding(path, use));
  }

  /** `hasOtherNode` in other federations finds this lock. It blocks nobody, since a directory cannot be locked for writing. */
  announce(): Promise<unknown> {
    return this.use(async (root, system) => system.lockRange(root, { type: 'shared', ...ALL_BYTES }));
  }

  lstat(path: Path): Awaitable<LocalStat | undefined> {
    return this.use((root, system) =>
      andThen(system.lstat(root, relative(path)), (file) => {
        this.lastSeen = { path, file };
        return file === ENOENT ? undefined : valueOf(file);
      }),
    );
  }

  open(path: Path, access: AccessMode, isForLocks = false): Awaitable<StoreFile> {
    return this.holding(path, (held) => runSteps(this.openHeld(held, access, isForLocks)));
  }

  create(path: Path, file: NewFile, access: AccessMode): Awaitable<StoreFile> {
    return this.use((_, system) => runSteps(this.createFile(system, path, file, access)));
  }

  make(path: Path, file: NewFile): Awaitable<LocalStat> {
    if (typeOf(file.mode) === 'file')
      return andThen(this.create(path, file, 'read'), (made) => lastly(made.stat(), () => made.close()));
    return this.use((root, system) =>
      andThen(makeName(system, root, relative(path), file), (result) => {
        check(result);
        return withDescriptor(system, hold(system, root, path), (held) => this.finish(system, path, held, file));
      }),
    );
  }

  readlink(path: Path): Promise<Bytes> {
    return this.use(async (root) => valueOf(await this.scheduler.small.readlink(root, relative(path))));
  }

  link(from: Path, to: Path): Promise<void> {
    return this.use(async (root, system) => void check(await system.link(root, relative(from), relative(to))));
  }

  rename(from: Path, to: Path, replace: boolean): Awaitable<void> {
    return this.use(() => runSteps(this.move(from, to, replace)));
  }

  unlink(path: Path): Awaitable<void> {
    return this.use((root) =>
      andThen(this.systemToRemove(path), (system) => andThen(system.unlink(root, relative(path)), checkDone)),
    );
  }

  rmdir(path: Path): Awaitable<void> {
    return this.use((root, system) => {
      if (path === ROOT) throw new FsError('EBUSY');
      return andThen(system.rmdir(root, relative(path)), checkDone);
    });
  }

  setAttributes(path: Path, changes: AttributeChanges): Promise<void> {
    return this.holding(path, async (held, system) => {
      const { size } = changes;
      const type = typeOf(valueOf(await system.fstat(held)).mode);
      if (size !== undefined) {
        if (type !== 'file') throw new FsError(type === 'directory' ? 'EISDIR' : 'EINVAL');
        await withDescriptor(system, reopen(this.scheduler, held, 'write'), (fd) => truncate(this.scheduler, fd, size));
      }
      if (type === 'symlink' && changes.mode !== undefined) throw new FsError('ENOTSUP');
      await changeMetadata(system, held, changes);
    });
  }

  openDirectory(path: Path): Promise<StoreDirectory> {
    return this.use(async () => {
      // Most listings are FedFS's own, and must not undo an access time that a user has set. Only the owner may ask that.
      const fd = await this.openForListing(path, O_NOATIME);
      const opened = fd === errno('EPERM') ? await this.openForListing(path) : fd;
      return new LocalDirectory(this.scheduler, check(opened), path === ROOT);
    });
  }

  syncDirectory(path: Path): Promise<void> {
    return this.use(() =>
      withDescriptor(this.scheduler.small, this.openForListing(path), async (fd) => {
        check(await this.scheduler.commits.sync(fd, false));
      }),
    );
  }

  getXattr(path: Path, key: Bytes): Promise<Uint8Array> {
    return this.holding(path, async (held, system) => valueOf(await system.getXattr(held, cString(key))));
  }

  listXattrs(path: Path): Promise<Bytes[]> {
    return this.holding(path, async (held, system) => valueOf(await system.listXattrs(held)));
  }

  setXattr(path: Path, key: Bytes, value: Uint8Array, mode: XattrMode): Promise<void> {
    return this.holding(path, async (held, system) => {
      check(await system.setXattr(held, cString(key), value, mode));
    });
  }

  removeXattr(path: Path, key: Bytes): Promise<void> {
    return this.holding(path, async (held, system) => void check(await system.removeXattr(held, cString(key))));
  }

  isInUse(path: Path): Promise<boolean> {
    return this.holding(path, async (held, system) => {
      const own = this.openForLocks.size > 0 && this.openForLocks.get(inodeKeyOf(valueOf(await system.fstat(held))));
      if (own) return own.isShared();
      const opening = reopen(this.scheduler, held, 'read');
      return withDescriptor(system, opening, async (fd) => check(await system.isShared(fd)) > 0);
    });
  }

  hasOtherNode(): Promise<boolean> {
    return this.use(async (root) => {
      const found = await this.scheduler.small.findLock(root, { type: 'exclusive', ...ALL_BYTES });
      return typeof found !== 'number' && found.type !== 'none';
    });
  }

  space(): Promise<Space> {
    return this.use(async (root) => valueOf(await this.scheduler.small.space(root)));
  }

  protected override async release(): Promise<void> {
    await this.birthTimes?.close();
    this.watcher.close();
    closeSync(this.fd);
  }

  private holding<T>(path: Path, use: (held: number, system: System) => Promise<T>): Promise<T>;
  private holding<T>(path: Path, use: (held: number, system: System) => Awaitable<T>): Awaitable<T>;
  private holding<T>(path: Path, use: (held: number, system: System) => Awaitable<T>): Awaitable<T> {
    return this.use((root, system) => withDescriptor(system, hold(system, root, path), (held) => use(held, system)));
  }

  private *openHeld(held: number, access: AccessMode, isForLocks: boolean): Steps<StoreFile> {
    const stat = valueOf(yield* wait(this.scheduler.small.fstat(held)));
    const type = typeOf(stat.mode);
    if (type !== 'file') throw new FsError(type === 'symlink' ? 'ELOOP' : type === 'directory' ? 'EISDIR' : 'ENXIO');
    const fd = check(yield* wait(reopen(this.scheduler, held, access)));
    if (!isForLocks) return new LocalFile(this.scheduler, fd, access);
    const key = inodeKeyOf(stat);
    const forget = () => this.openForLocks.get(key) === file && this.openForLocks.delete(key);
    const file: LocalFile = new LocalFile(this.scheduler, fd, access, forget);
    this.openForLocks.set(key, file);
    return file;
  }

  private *createFile(system: System, path: Path, file: NewFile, access: AccessMode): Steps<StoreFile> {
    const flags = ACCESS_FLAGS[access] | O_CREAT | O_EXCL;
    const fd = check(yield* wait(system.open(this.fd, relative(path), flags, initialMode(file))));
    try {
      yield* wait(this.finish(system, path, fd, { ...file, mode: file.mode & ~TYPE_MASK }));
    } catch (error) {
      yield* wait(system.close(fd));
      throw error;
    }
    return new LocalFile(this.scheduler, fd, access);
  }

  private *move(from: Path, to: Path, replace: boolean): Steps<void> {
    const [source, target] = [relative(from), relative(to)];
    const system = replace ? yield* wait(this.systemToRemove(to)) : this.scheduler.small;
    const result = yield* wait(system.rename(this.fd, source, target, replace));
    const lacksNoReplace = !replace && (['ENOTSUP', 'EINVAL', 'ENOSYS'] as const).map(errno).includes(result);
    check(lacksNoReplace ? yield* wait(emulateNoReplace(system, this.fd, source, target)) : result);
  }

  /** Callers mostly look at a file just before they remove it, and that size will do to choose where the call runs. */
  private systemToRemove(path: Path): Awaitable<System> {
    const { scheduler, lastSeen } = this;
    this.lastSeen = undefined;
    const seen = lastSeen?.path === path ? lastSeen.file : scheduler.small.lstat(this.fd, relative(path));
    return andThen(seen, (file) => scheduler.forFreeing(file));
  }

  private openForListing(path: Path, flags = 0): CallResult {
    return this.scheduler.small.open(this.fd, relative(path), O_RDONLY | O_DIRECTORY | flags, 0);
  }

  /** A file that cannot be given its owner or mode is removed again. */
  private finish(system: System, path: Path, fd: number, file: NewFile): Awaitable<LocalStat> {
    const finishing = finishNewFile(system, fd, file, () => system.lstat(this.fd, relative(parentOf(path))));
    return orElse(finishing, async (error) => {
      const remove = typeOf(file.mode) === 'directory' ? system.rmdir : system.unlink;
      if (!hasCode(error, 'EEXIST')) await remove(this.fd, relative(path));
      throw error;
    });
  }
}

/** @throws EINVAL for text that would change on its way to C. */
function cString(bytes: Bytes): Bytes {
  if (/[\0\u0100-\uffff]/.test(bytes)) throw new FsError('EINVAL');
  return bytes;
}

/** Checks the path once more, because the back ends rely on it to have no `..`. */
function relative(path: Path): Relative {
  return (asPath(cString(path)).slice(1) || '.') as Relative;
}

function hold(system: System, root: number, path: Path): CallResult {
  return system.open(root, relative(path), O_PATH, 0);
}

function makeName(system: System, root: number, path: Relative, file: NewFile): CallResult {
  switch (typeOf(file.mode)) {
    case 'directory':
      return system.mkdir(root, path, initialMode(file));
    case 'symlink':
      return system.symlink(root, path, cString(file.target ?? ('' as Bytes)));
    default:
      return system.mknod(root, path, (file.mode & TYPE_MASK) | initialMode(file), file.rdev ?? 0);
  }
}

/**
 * For NFS and others without `RENAME_NOREPLACE`. A link never replaces. What cannot be linked is mostly a directory,
 * which could at worst replace an empty one that was made after the check.
 */
async function emulateNoReplace(system: System, root: number, from: Relative, to: Relative): Promise<number> {
  if ((await system.link(root, from, to)) === 0) {
    const result = await system.unlink(root, from);
    if (result < 0 && result !== ENOENT) await system.unlink(root, to);
    return result === ENOENT ? 0 : result;
  }
  valueOf(await system.lstat(root, from));
  return typeof (await system.lstat(root, to)) === 'number' ? system.rename(root, from, to, true) : errno('EEXIST');
}
