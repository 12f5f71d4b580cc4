import { andThen, type Awaitable, orElse, runSteps, type Steps, trying, wait } from '../../../base/awaitable';
import { succeedsWithin, systemClock } from '../../../base/clock';
import { FsError, hasCode, ignoring } from '../../../base/errors';
import { typeOf } from '../../../base/files/attributes';
import type { Expected } from '../../../base/files/expected';
import { join, type Name, namesOf, type Path, ROOT } from '../../../base/path';
import type { CacheableAttributes, FileSystem, Lookup } from '../../../federal/file-system';
import type { CachedName, Inode } from './inode';
import type { InodeTable } from './inode-table';
import { type KernelCache, UNCACHEABLE } from './kernel-cache';
import type { StaleRetries } from './stale-retries';

export interface ResolvedInode extends CacheableAttributes {
  readonly path: Path;
}

/** An attempt is repeated only after another rename, so this ends only a call whose file never stays in one place. */
const MAX_MOVES = 1000;
/** A file that is renamed back and forth can be missed at its path once or twice. After this many it is not there. */
const MAX_FAILURES = 4;
/** An invalidation that takes longer is waiting for a lock, which may be the caller's. */
const INVALIDATION_WAIT_MS = 20;

const NOT_THERE = ['ENOENT', 'ENOTDIR', 'EIDRM'] as const;

type Act<Where, T> = (where: Where, expected: readonly Expected[] | undefined) => Awaitable<T>;

const MISS: Lookup = { attributes: undefined, ...UNCACHEABLE };

const ignoreMissing = ignoring('ENOENT', 'ENOTDIR');

function keepsMoving(): FsError {
  return new FsError('EIO', 'the file is renamed faster than it can be followed');
}

/** Turns the kernel's inodes into paths, and follows them when another node has moved them. */
export class InodeResolver {
  /** Counts the renames of directories that have been announced. */
  movesHeard = 0;

  constructor(
    private readonly fileSystem: FileSystem,
    private readonly inodes: InodeTable,
    private readonly cache: KernelCache,
    private readonly retries: StaleRetries,
    private readonly onDirectoryMoved: (directory: Inode) => void,
  ) {}

  /** Acts on a directory's path, wherever it moves meanwhile. A change must pass `expected` on. */
  inDirectory<T>(directory: Inode, act: Act<Path, T>): Awaitable<T> {
    return this.inDirectories([directory], (paths, expected) => act(paths[0] as Path, expected));
  }

  inDirectories<T>(directories: readonly Inode[], act: Act<readonly Path[], T>): Awaitable<T> {
    const paths = directories.map((directory) => this.inodes.pathOf(directory));
    return this.actAt(directories, paths, act, 0, 0);
  }

  private actAt<T>(
    directories: readonly Inode[],
    paths: readonly (Path | undefined)[],
    act: Act<readonly Path[], T>,
    moves: number,
    failures: number,
  ): Awaitable<T> {
    const { movesHeard } = this;
    const acting = trying(() => {
      if (moves === MAX_MOVES) throw keepsMoving();
      if (paths.includes(undefined)) throw new FsError('ENOENT');
      return act(paths as Path[], this.expected(directories, paths as Path[], failures));
    });
    return orElse(acting, async (error) => {
      // A change may take effect even so, and this mount would not be told of it.
      if (hasCode(error, 'EIO')) for (const directory of directories) await this.cache.takeBackMisses(directory);
      if (!hasCode(error, ...NOT_THERE)) throw error;
      const found = await Promise.all(directories.map(async (directory) => (await this.find(directory))?.path));
      if (found.includes(undefined)) throw new FsError('ENOENT');
      const failuresNow = found.every((path, index) => path === paths[index]) ? failures + 1 : 0;
      // It may have moved away and back.
      const mayHaveMoved = hasCode(error, 'EIDRM') || movesHeard !== this.movesHeard;
      if (failuresNow > (mayHaveMoved ? MAX_FAILURES : 0)) throw error;
      return this.actAt(directories, found, act, moves + 1, failuresNow);
    });
  }

  /**
   * For a call on a directory's descriptor, before which the kernel checks nothing: the path may be another directory's
   * by now. So `act` must be harmless there, and is repeated until it has reached the right one.
   */
  async inOpenDirectory<T>(directory: Inode, act: (path: Path) => Promise<T>): Promise<T> {
    for (let attempt = 0; attempt < MAX_MOVES; attempt++) {
      const { path, result } = await this.inDirectory(directory, async (path) => ({ path, result: await act(path) }));
      const found = await this.find(directory);
      if (!found) throw new FsError('ENOENT');
      if (found.path === path) return result;
    }
    throw keepsMoving();
  }

  /** A miss that cannot be cached may only mean that the directory has just moved, so the directory is checked then. */
  lookUp(directory: Inode, name: Name): Awaitable<Lookup> {
    const look = (path: Path) => {
      const { movesHeard } = this;
      return andThen(this.fileSystem.lookup(join(path, name)), (lookup) => {
        if (lookup.attributes || directory === this.inodes.root) return lookup;
        const isInPlace = lookup.hasDirectory === true && movesHeard === this.movesHeard;
        if (isInPlace || lookup.nameUntilMs > systemClock.nowMs()) return lookup;
        throw new FsError('ENOENT');
      });
    };
    return orElse(this.inDirectory(directory, look), (error) => {
      if (!hasCode(error, 'ENOENT')) throw error;
      return MISS;
    });
  }

  /** Whether the path at which the table has `directory` leads to it. Otherwise a miss there says nothing of its names. */
  isInPlace(directory: Inode): Awaitable<boolean> {
    if (directory === this.inodes.root) return true;
    const path = this.inodes.pathOf(directory);
    const looking = path && orElse(this.fileSystem.lookup(path), () => undefined);
    return andThen(looking, (lookup) => directory.is(lookup?.attributes) && path === this.inodes.pathOf(directory));
  }

  /**
   * Acts on a file's own path, wherever it moves meanwhile.
   * @returns `undefined` if it has gone.
   * @throws ESTALE as `find` does.
   */
  async atFile<T>(inode: Inode, threadId: number, act: Act<Path, T>): Promise<{ result: T } | undefined> {
    let tried: Path | undefined;
    for (let moves = 0, failures = 0; moves < MAX_MOVES; moves++) {
      const found = await this.find(inode, threadId);
      if (!found) return undefined;
      try {
        return { result: await act(found.path, this.expected([inode], [found.path], failures)) };
      } catch (error) {
        failures = found.path === tried ? failures + 1 : 0;
        if (!hasCode(error, ...NOT_THERE) || failures > MAX_FAILURES) throw error;
        tried = found.path;
      }
    }
    throw keepsMoving();
  }

  /**
   * Where it is now; `undefined` if it has gone.
   * @param threadId For a request about the file itself.
   * @throws ESTALE if that thread may have reached it by a name that is no longer its own.
   */
  find(inode: Inode, threadId?: number): Awaitable<ResolvedInode | undefined> {
    return runSteps(this.findByLinks(inode, threadId));
  }

  private *findByLinks(inode: Inode, threadId?: number): Steps<ResolvedInode | undefined> {
    if (inode === this.inodes.root) return found(ROOT, yield* wait(this.fileSystem.lookup(ROOT)));
    for (let link = inode.links.at(-1), moves = 0; link; link = inode.links.at(-1)) {
      if (moves++ > MAX_MOVES + inode.attributes.nlink) throw keepsMoving();
      const { changes } = this.cache;
      const path = this.inodes.pathOfLink(link);
      const lookup = path && (yield* wait(orElse(this.fileSystem.lookup(path), ignoreMissing)));
      if (path && lookup && inode.is(lookup.attributes)) {
        this.cache.confirm(link, lookup.nameUntilMs, changes);
        return found(path, lookup);
      }
      // The name may be right, in a directory that has moved.
      const hasParent = link.parent === this.inodes.root || (yield* wait(this.find(link.parent))) !== undefined;
      if (!hasParent || path === this.inodes.pathOfLink(link)) this.inodes.unbind(link);
    }
    if (threadId !== undefined && this.cache.isDoubted(inode)) this.retries.retryForFile(threadId, inode);
    if (inode.attributes.nlink === 0) return undefined;
    return this.follow(inode);
  }

  /** For a request about a file that has gone. @throws ESTALE if the kernel can still look its path up again; else ENOENT. */
  failAsGone(inode: Inode, threadId: number): never {
    this.retries.retryForFile(threadId, inode);
    throw new FsError('ENOENT');
  }

  /** Resolves once each name in `directory` that is being invalidated is either gone from the kernel or still right. */
  checkWithdrawn(directory: Inode): Promise<void> | undefined {
    return this.cache.withdrawnFrom(directory) && this.awaitWithdrawals(directory);
  }

  private async awaitWithdrawals(directory: Inode): Promise<void> {
    const withdrawals = [...(this.cache.withdrawnFrom(directory) ?? [])];
    const brief = withdrawals.filter(([{ inode }]) => !inode || this.cache.isDoubted(inode));
    // There may be thousands, which are invalidated sooner than they are looked up.
    if (brief.length > 0) {
      await succeedsWithin(systemClock, INVALIDATION_WAIT_MS, Promise.all(brief.map(([, gone]) => gone)));
    }
    const check = async ([link, gone]: [CachedName, Promise<unknown>]) => {
      if ((await this.isHarmless(link)) || link.untilMs === 0) return;
      // The caller may hold the lock that the invalidation needs, and so have to wait for the name to expire. To spare
      // later callers that, names here are not cached for a while.
      if (!link.inode || link.inode.type === 'file') this.cache.suspendNameCaching(directory);
      await gone;
    };
    const withdrawn = this.cache.withdrawnFrom(directory);
    if (withdrawn) await Promise.all([...withdrawn].map(check));
  }

  /**
   * The files that a change must find at `paths`. The root cannot move, and is left out. So is everything after several
   * failures: another program has then replaced the file in a store, which lookups show only within `revalidate`.
   */
  private expected(files: readonly Inode[], paths: readonly Path[], failures: number): Expected[] | undefined {
    const expected: Expected[] = [];
    files.forEach(({ attributes: { ino, generation } }, index) => {
      if (paths[index] !== ROOT) expected.push({ path: paths[index] as Path, ino, generation });
    });
    return failures < MAX_FAILURES && expected.length > 0 ? expected : undefined;
  }

  private async isHarmless(link: CachedName): Promise<boolean> {
    const { inode } = link;
    const path = this.inodes.pathOfLink(link);
    const lookup = path && (await orElse(this.fileSystem.lookup(path), () => undefined));
    if (!inode) return lookup !== undefined && !lookup.attributes;
    if (!this.cache.isDoubted(inode)) return inode.is(lookup?.attributes);
    return !lookup?.attributes || typeOf(lookup.attributes.mode) === inode.type;
  }

  /** Asks the file's home where it is. It may move again between that answer and the lookup of the path. */
  private async follow(inode: Inode): Promise<ResolvedInode | undefined> {
    let tried: Path | undefined;
    for (let moves = 0, failures = 0; moves < MAX_MOVES; moves++) {
      const path = await this.fileSystem.locate(inode.identity, tried ?? inode.lastPath, false);
      failures = path === tried ? failures + 1 : 0;
      if (path === undefined || failures === MAX_FAILURES) return undefined;
      const found = await this.adopt(inode, path);
      if (found) return found;
      tried = path;
    }
    throw keepsMoving();
  }

  /** Enters `inode` at its new path, with the directories above it, which the kernel may never have seen. */
  private async adopt(inode: Inode, path: Path): Promise<ResolvedInode | undefined> {
    let above = ROOT;
    const names = namesOf(path);
    const lookups = await Promise.all(
      names.map(async (name) => orElse(this.fileSystem.lookup((above = join(above, name))), ignoreMissing)),
    );
    const last = lookups.at(-1);
    if (!last || !inode.is(last.attributes) || !lookups.every((lookup) => lookup?.attributes)) return undefined;
    // A file whose cached name is in doubt must not get a link again: calls that came by the old name would reach it.
    if (this.inodes.isCurrent(inode) && !this.cache.isDoubted(inode)) {
      let parent = this.inodes.root;
      for (const [depth, name] of names.entries()) {
        const attributes = lookups[depth]?.attributes;
        if (!attributes || parent.is(attributes)) return undefined;
        parent = this.inodes.bind(parent, name, attributes).inode;
      }
      if (inode.dentries) this.onDirectoryMoved(inode);
    }
    return found(path, last);
  }
}

function found(path: Path, { attributes, attributesUntilMs }: Lookup): ResolvedInode | undefined {
  return attributes && { path, attributes, attributesUntilMs };
}
