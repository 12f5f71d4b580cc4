import type { Awaitable } from '../../base/awaitable';
import { FsError, ignoring } from '../../base/errors';
import {
  type AttributeChanges,
  type Attributes,
  type Identity,
  type NewFile,
  type Space,
  typeOf,
  type XattrMode,
} from '../../base/files/attributes';
import { checkExpected, type Expectations, type Expected } from '../../base/files/expected';
import { type Bytes, isWithin, type Path } from '../../base/path';
import type { Config } from '../../config/config';
import { isImmutable } from '../../config/policies';
import type {
  FileSystem,
  ListOptions,
  Lookup,
  OpenFile,
  OpenFileListener,
  OpenOptions,
  Page,
  ReadResult,
  SingleRead,
  SingleWrite,
  Watcher,
  WriteResult,
} from '../../federal/file-system';
import type { Message } from '../../net/rpc/message';
import { toPartitionLeader } from '../../net/rpc/messages/branch';
import type { NodeId, Rpc } from '../../net/rpc/rpc';
import type { BranchRouter } from './branch-router';
import { BranchingFile, type BranchingFiles } from './branching-file';
import { isOnTheWay, isServed, isServedWhole } from './paths';
import { SideFile } from './side/side-file';

const UNCACHEABLE = { nameUntilMs: -Infinity, attributesUntilMs: -Infinity };

type InFederation<T> = (tree: FileSystem) => Awaitable<T>;
type OnSide<T> = (leader: NodeId) => Promise<T>;

/** A front end's `FileSystem` in the federation. A process that starts without a majority gets it only on joining. */
export interface PendingFileSystem {
  /** @throws EIO until the process has joined. */
  tree(): FileSystem;
  /** Calls `listener` when the process joins, or at once if it has. */
  whenJoined(listener: () => void): void;
}

/** The federation's tree, except that without a majority the paths that branch are those of this process's side. */
export class BranchingTree implements FileSystem {
  constructor(
    private readonly config: Config,
    private readonly rpc: Rpc,
    private readonly router: BranchRouter,
    private readonly openFiles: BranchingFiles,
    private readonly pending: PendingFileSystem,
  ) {}

  stat(path: Path): Promise<Attributes> {
    if (!isOnTheWay(this.config, path)) return this.joined((tree) => tree.stat(path));
    const onSide = (leader: NodeId) => this.rpc.call(leader, toPartitionLeader.stat, { path });
    return this.describing(path, (tree) => tree.stat(path), onSide, true);
  }

  lookup(path: Path): Promise<Lookup> {
    if (!isOnTheWay(this.config, path)) return this.joined((tree) => tree.lookup(path));
    const { identities } = this.router;
    const inFederation = async (tree: FileSystem) => {
      const found = await tree.lookup(path);
      const attributes = found.attributes && identities.fromFederation(path, found.attributes);
      return attributes === found.attributes ? found : { ...found, attributes };
    };
    const onSide = async (leader: NodeId) => {
      const found = await this.rpc.call(leader, toPartitionLeader.stat, { path }).catch(ignoring('ENOENT'));
      return { attributes: found && identities.fromSide(path, found.attributes), ...UNCACHEABLE };
    };
    return this.either(true, inFederation, onSide, true);
  }

  list(path: Path, after: number, options?: ListOptions): Promise<Page> {
    const onSide = async (leader: NodeId): Promise<Page> => {
      const { entries, isLast } = await this.rpc.call(leader, toPartitionLeader.list, { path, after });
      return { entries, isLast, missing: this.router.side.missing };
    };
    return this.either(isServed(this.config, path), (tree) => tree.list(path, after, options), onSide, true);
  }

  readlink(path: Path): Promise<Bytes> {
    const onSide = async (leader: NodeId) => (await this.rpc.call(leader, toPartitionLeader.readlink, { path })).target;
    return this.either(isOnTheWay(this.config, path), (tree) => tree.readlink(path), onSide, true);
  }

  open(path: Path, options: OpenOptions): Promise<OpenFile> {
    if (!isServed(this.config, path)) return this.joined(this.opening(path, options));
    const reopen = (at: Path, access: OpenOptions['access']) => this.openEither(at, { access });
    return this.openEither(path, options).then(
      (file) => new BranchingFile(this.router, this.openFiles, reopen, file, path, options.access),
    );
  }

  readSmall(path: Path): Promise<Uint8Array | undefined> {
    const onSide = () => Promise.resolve(undefined);
    return this.either(isServed(this.config, path), (tree) => tree.readSmall(path), onSide);
  }

  /** Only an open file can follow a path that branches to its side. */
  readAt(path: Path, file: Identity, read: SingleRead): Awaitable<ReadResult | undefined> {
    return isServed(this.config, path) ? undefined : this.joined((tree) => tree.readAt(path, file, read));
  }

  writeAt(path: Path, file: Identity, write: SingleWrite): Awaitable<WriteResult | undefined> {
    return isServed(this.config, path) ? undefined : this.joined((tree) => tree.writeAt(path, file, write));
  }

  make(path: Path, file: NewFile, expected?: Expectations): Promise<Attributes> {
    const isMadeOnSide = typeOf(file.mode) === 'directory' ? isOnTheWay : isServed;
    const inFederation = this.expecting(expected, (tree, there) => tree.make(path, file, there));
    if (!isMadeOnSide(this.config, path)) return this.joined(inFederation);
    const onSide = this.changeOnSide(toPartitionLeader.make, expected, () => ({ path: this.mutable(path), file }));
    return this.describing(path, inFederation, onSide);
  }

  link(from: Path, to: Path, expected?: Expectations): Promise<Attributes> {
    const areServed = isServed(this.config, from) && isServed(this.config, to);
    const inFederation = this.expecting(expected, (tree, there) => tree.link(from, to, there));
    return this.either(areServed, inFederation, refusing('EPERM', 'hard links'));
  }

  async rename(from: Path, to: Path, replace: boolean, expected?: Expectations): Promise<void> {
    const fields = () => ({ from: this.mutable(from, true), to: this.mutable(to, true), replace });
    const inFederation = this.expecting(expected, (tree, there) => tree.rename(from, to, replace, there));
    const areServed = isServedWhole(this.config, from) && isServedWhole(this.config, to);
    await this.openFiles.migrateAll();
    await this.either<unknown>(areServed, inFederation, this.changeOnSide(toPartitionLeader.rename, expected, fields));
    for (const file of this.openFiles.all)
      if (isWithin(file.path, from)) file.path = (to + file.path.slice(from.length)) as Path;
  }

  unlink(path: Path, expected?: Expectations): Promise<void> {
    const inFederation = this.expecting(expected, (tree, there) => tree.unlink(path, there));
    return this.either(isServed(this.config, path), inFederation, this.removing(path, false, expected));
  }

  rmdir(path: Path, expected?: Expectations): Promise<void> {
    const inFederation = this.expecting(expected, (tree, there) => tree.rmdir(path, there));
    return this.either(isServedWhole(this.config, path), inFederation, this.removing(path, true, expected));
  }

  setAttributes(path: Path, changes: AttributeChanges, expected?: Expectations): Promise<Attributes> {
    const inFederation = this.expecting(expected, (tree, there) => tree.setAttributes(path, changes, there));
    if (!isServed(this.config, path)) {
      const changing = this.joined(inFederation);
      if (!isOnTheWay(this.config, path)) return changing;
      return changing.then((now) => this.router.identities.fromFederation(path, now));
    }
    const fields = () => ({ path: this.mutable(path), changes });
    const onSide = this.changeOnSide(toPartitionLeader.setAttributes, expected, fields);
    return this.describing(path, inFederation, onSide);
  }

  syncDirectory(path: Path): Promise<void> {
    const onSide = async (leader: NodeId) => {
      await this.rpc.call(leader, toPartitionLeader.sync, {});
    };
    return this.either(isOnTheWay(this.config, path), (tree) => tree.syncDirectory(path), onSide);
  }

  getXattr(path: Path, key: Bytes): Promise<Uint8Array> {
    return this.onXattrs(path, (tree) => tree.getXattr(path, key));
  }

  listXattrs(path: Path, scope?: 'all'): Promise<Bytes[]> {
    return this.onXattrs(path, (tree) => tree.listXattrs(path, scope));
  }

  setXattr(path: Path, key: Bytes, value: Uint8Array, mode: XattrMode): Promise<void> {
    return this.onXattrs(path, (tree) => tree.setXattr(path, key, value, mode));
  }

  removeXattr(path: Path, key: Bytes): Promise<void> {
    return this.onXattrs(path, (tree) => tree.removeXattr(path, key));
  }

  space(): Promise<Space> {
    const onSide = (leader: NodeId) => this.rpc.call(leader, toPartitionLeader.space, {});
    return this.either(true, (tree) => tree.space(), onSide, true);
  }

  locate(file: Identity, lastPath: Path | undefined, scan: boolean): Promise<Path | undefined> {
    const onSide = async (leader: NodeId) => {
      const { path } = await this.rpc.call(leader, toPartitionLeader.locate, { ino: file.ino });
      if (path !== undefined || lastPath === undefined) return path;
      const found = await this.lookup(lastPath).catch(ignoring('ENOTDIR'));
      return found?.attributes?.ino === file.ino ? lastPath : undefined;
    };
    const mayBeOnSide = lastPath !== undefined && isOnTheWay(this.config, lastPath);
    return this.either(mayBeOnSide, (tree) => tree.locate(file, lastPath, scan), onSide, true);
  }

  /** Only the federation's answers may be cached, so a watcher has nothing to hear from a leader. */
  watch(watcher: Watcher): () => void {
    return this.subscribe((tree) => tree.watch(watcher));
  }

  listen(listener: OpenFileListener): () => void {
    return this.subscribe((tree) => tree.listen(listener));
  }

  private subscribe(begin: (tree: FileSystem) => () => void): () => void {
    let isWanted = true;
    let end: (() => void) | undefined;
    this.pending.whenJoined(() => (end = isWanted ? begin(this.pending.tree()) : undefined));
    return () => {
      isWanted = false;
      end?.();
    };
  }

  private openEither(path: Path, options: OpenOptions): Promise<OpenFile> {
    const { access, create, exclusive = false, truncate = false } = options;
    const isLooking = access === 'read' && !create && !truncate;
    const onSide = async (leader: NodeId): Promise<OpenFile> => {
      const expected = await this.onSide(leader, options.expected);
      const request = { path: isLooking ? path : this.mutable(path), access, create, exclusive, truncate, expected };
      return new SideFile(this.rpc, leader, await this.rpc.call(leader, toPartitionLeader.open, request));
    };
    return this.either(isServed(this.config, path), this.opening(path, options), onSide, isLooking);
  }

  private opening(path: Path, options: OpenOptions): InFederation<OpenFile> {
    return this.expecting(options.expected, (tree, expected) => tree.open(path, { ...options, expected }));
  }

  /** Gives `change` the expected files, with the inode numbers that the federation has for them. */
  private expecting<T>(
    expected: Expectations,
    change: (tree: FileSystem, expected: Expectations) => Awaitable<T>,
  ): InFederation<T> {
    if (!expected) return (tree) => change(tree, undefined);
    return async (tree) => change(tree, await this.renumbered(expected, (path) => tree.stat(path), 'fromFederation'));
  }

  /** @param fields Called only if the change does go to a leader, since it may refuse the path. */
  private changeOnSide<Request, Reply>(
    message: Message<Request, Reply>,
    expected: Expectations,
    fields: () => Omit<Request, 'expected'>,
  ): OnSide<Reply> {
    return async (leader) =>
      this.rpc.call(leader, message, { ...fields(), expected: await this.onSide(leader, expected) } as Request);
  }

  /** The expected files, with the inode numbers that the leader has for them. */
  private async onSide(leader: NodeId, expected: Expectations): Promise<Expectations> {
    const stat = async (path: Path) => (await this.rpc.call(leader, toPartitionLeader.stat, { path })).attributes;
    return expected && this.renumbered(expected, stat, 'fromSide');
  }

  /** This process may show a directory under a number that it had before a partition began or ended. */
  private renumbered(
    expected: readonly Expected[],
    stat: (path: Path) => Awaitable<Attributes>,
    shown: 'fromFederation' | 'fromSide',
  ): Promise<Expected[]> {
    const renumber = async (file: Expected) => {
      const { path } = file;
      if (!isOnTheWay(this.config, path)) return file;
      const found = await stat(path);
      checkExpected(expected, path, this.router.identities[shown](path, found));
      return { path, ino: found.ino, generation: found.generation };
    };
    return Promise.all(expected.map(renumber));
  }

  private async joined<T>(work: InFederation<T>): Promise<T> {
    return work(this.pending.tree());
  }

  private either<T>(branches: boolean, inFederation: InFederation<T>, onSide: OnSide<T>, isRepeatable = false) {
    if (!branches) return this.joined(inFederation);
    return this.router.route(() => this.joined(inFederation), onSide, isRepeatable);
  }

  private describing(
    path: Path,
    inFederation: InFederation<Attributes>,
    onSide: OnSide<{ readonly attributes: Attributes }>,
    isRepeatable = false,
  ): Promise<Attributes> {
    const { identities } = this.router;
    return this.router.route(
      async () => identities.fromFederation(path, await inFederation(this.pending.tree())),
      async (leader) => identities.fromSide(path, (await onSide(leader)).attributes),
      isRepeatable,
    );
  }

  private removing(path: Path, isDirectory: boolean, expected: Expectations): OnSide<void> {
    const fields = () => ({ path: this.mutable(path), isDirectory });
    return async (leader) => {
      await this.changeOnSide(toPartitionLeader.remove, expected, fields)(leader);
    };
  }

  private onXattrs<T>(path: Path, work: InFederation<T>): Promise<T> {
    return this.either(isOnTheWay(this.config, path), work, refusing('ENOTSUP', 'extended attributes'));
  }

  /** @throws EROFS if `path` is immutable, or with `isWhole` anything beneath it. */
  private mutable(path: Path, isWhole = false): Path {
    const { policies } = this.config;
    const isAbove = isWhole && policies.some((policy) => policy.immutable === true && isWithin(policy.path, path));
    if (isAbove || isImmutable(this.config, path)) throw new FsError('EROFS');
    return path;
  }
}

function refusing(code: 'EPERM' | 'ENOTSUP', what: string): () => Promise<never> {
  return () => Promise.reject(new FsError(code, `${what} wait for the end of the partition`));
}
