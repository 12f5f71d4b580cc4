import { andThen, type Awaitable } from '../../base/awaitable';
import { FsError } from '../../base/errors';
import type { AccessMode, AttributeChanges, Attributes, NewFile, Space, XattrMode } from '../../base/files/attributes';
import { isDirectory, typeOf } from '../../base/files/attributes';
import { type Bytes, isWithin, parentOf, type Path } from '../../base/path';
import { allFinished } from '../../base/tasks';
import type { Config } from '../../config/config';
import { asksForReplicas } from '../../config/policies';
import { makeDirectoryLike, openWithRights } from '../../store/owner-rights';
import {
  type LocalStat,
  statOrFail,
  type Store,
  type StoreDirectory,
  type StoreFile,
  type StoreWatcher,
} from '../../store/store';
import type { AppliedOperations } from './applied';
import type { Disk, PathState } from './disk';
import { isReserved } from './hidden-names';
import type { InventoryPublisher } from './inventory/publisher';
import type { ReplicaPeers } from './peers';
import type { FileMirror } from './primary/file-mirror';
import type { DirectorySource, FolderMirror, MetadataChange } from './primary/folder-mirror';
import type { NameMirror } from './primary/name-mirror';
import type { ReplicationQueue } from './primary/replication-queue';
import type { Copy, Folder } from './records';
import { ReplicatedFile } from './replicated-file';
import { ShownNames } from './shown-names';

type Found = PathState & { readonly stat: LocalStat };

/**
 * A store as the federation sees it. A file that has copies shows only on its primary, so managers and tokens work as
 * if it had one home. When a change returns, it has reached all other holders.
 *
 * The caller runs one change of a file at a time. `operation` is a change's random id, which the holders remember so
 * that a retry is not carried out twice.
 */
export class ReplicatedStore implements Store {
  readonly diskId: string;
  readonly watcher: StoreWatcher;
  private readonly store: Store;
  private readonly isConfigured: boolean;

  constructor(
    private readonly config: Config,
    private readonly disk: Disk,
    private readonly peers: ReplicaPeers,
    private readonly applied: AppliedOperations,
    private readonly publisher: InventoryPublisher,
    private readonly replication: ReplicationQueue,
    private readonly mirror: FileMirror,
    private readonly names: NameMirror,
    private readonly folders: FolderMirror,
  ) {
    this.store = disk.store;
    this.diskId = this.store.diskId;
    this.watcher = this.store.watcher;
    this.isConfigured = asksForReplicas(config);
  }

  lstat(path: Path): Awaitable<LocalStat | undefined> {
    return this.isPlain(path) ? this.store.lstat(path) : andThen(this.look(path), ({ stat }) => stat);
  }

  open(path: Path, access: AccessMode): Awaitable<ReplicatedFile> {
    const opening = this.reading(path, () => this.store.open(path, access));
    return andThen(opening, (file) => this.wrap(file));
  }

  /** For a process that had the file open at its last primary, which checked its rights. So the mode is ignored. */
  async reopen(copy: Copy, access: AccessMode): Promise<ReplicatedFile> {
    return this.disk.withReadLock(async () => {
      const path = copy.storedPath;
      if (path !== undefined) return this.wrap(await openWithRights(this.store, path, access));
      if (!copy.file) throw new FsError('ENOENT');
      return this.wrap(copy.file, true);
    });
  }

  create(path: Path, file: NewFile, access: AccessMode, operation = 0): Awaitable<ReplicatedFile> {
    if (!this.isPlain(path)) return this.createShown(path, file, access, operation);
    return andThen(this.store.create(path, file, access), (made) => this.wrap(made));
  }

  private async createShown(path: Path, file: NewFile, access: AccessMode, operation: number): Promise<ReplicatedFile> {
    let made: StoreFile | undefined;
    let stat: LocalStat | undefined;
    await this.makeFile(path, file, operation, async () => {
      made = await this.store.create(path, file, access);
      return (stat = await made.stat());
    });
    return this.wrap(made as StoreFile, false, stat);
  }

  make(path: Path, file: NewFile, operation = 0): Awaitable<LocalStat> {
    return this.isPlain(path) ? this.store.make(path, file) : this.makeShown(path, file, operation);
  }

  private async makeShown(path: Path, file: NewFile, operation: number): Promise<LocalStat> {
    const makeHere = async () => this.store.make(path, file);
    if (typeOf(file.mode) !== 'directory') await this.makeFile(path, file, operation, makeHere);
    else await this.makeDirectory(path, { file }, operation, makeHere);
    return (await this.find(path)).stat;
  }

  /**
   * Makes a directory that another node has, so that a file can be placed in it.
   * @returns whether it has got no global id, and so could be taken for the original.
   */
  async makeStandIn(path: Path, like: Attributes): Promise<boolean> {
    await this.makeDirectory(path, { like }, 0, () => makeDirectoryLike(this.store, path, like));
    return !this.disk.catalog.folderAt(path)?.globalId;
  }

  async link(from: Path, to: Path, operation = 0): Promise<void> {
    if (this.isPlain(from, to)) return this.store.link(from, to);
    const { copy, stat } = await this.find(from);
    await this.checkFree(to);
    if (copy) await this.mirror.dropIfOverwritten(copy, stat, 'set-aside');
    const linkHere = () => this.disk.vacate(to).then(() => this.store.link(from, to));
    if (copy) return this.names.rename({ moved: { copy, to } }, operation, linkHere);
    await this.adding(to, linkHere);
    await this.replicateIfWanted(to, from);
  }

  rename(from: Path, to: Path, replace: boolean, operation = 0): Awaitable<void> {
    return this.isPlain(from, to)
      ? this.store.rename(from, to, replace)
      : this.renameShown(from, to, replace, operation);
  }

  private async renameShown(from: Path, to: Path, replace: boolean, operation: number): Promise<void> {
    const { disk, publisher } = this;
    const [source, target] = [await this.find(from), await this.look(to)];
    if (isReserved(to)) throw reservedName();
    if (target.stat && !replace) throw new FsError('EEXIST');
    if (isDirectory(source.stat)) return this.moveDirectory(from, to, target.stat, operation);
    if (isDirectory(target.stat)) throw new FsError('EISDIR');

    for (const { copy, stat } of [source, target]) {
      if (copy && stat) await this.mirror.dropIfOverwritten(copy, stat, 'set-aside');
    }
    const renameHere = () => disk.vacate(to, !target.stat).then(() => this.store.rename(from, to, replace));
    const [link, replaced] = [source.copy?.linkAt(from), target.copy?.linkAt(to)];
    const moved = source.copy && link && { copy: source.copy, from: link, to };
    const removed = target.copy && replaced && { copy: target.copy, link: replaced, isReplaced: true };
    const plainly = () => renameHere().then(() => disk.refill(from));
    if (moved) return this.names.rename({ moved, removed }, operation, renameHere);
    await publisher.adding(parentOf(to), () =>
      removed ? this.names.rename({ removed }, operation, plainly) : disk.withWriteLock(plainly),
    );
    await this.replicateIfWanted(to);
  }

  unlink(path: Path, operation = 0): Awaitable<void> {
    return this.isPlain(path) ? this.store.unlink(path) : this.unlinkShown(path, operation);
  }

  private async unlinkShown(path: Path, operation: number): Promise<void> {
    const { copy, stat } = await this.find(path);
    if (copy) await this.mirror.dropIfOverwritten(copy, stat, 'set-aside');
    const link = copy?.linkAt(path);
    const unlinkHere = async () => this.store.unlink(path);
    if (copy && link) return this.names.rename({ removed: { copy, link, isReplaced: false } }, operation, unlinkHere);
    await this.disk.withWriteLock(() => unlinkHere().then(() => this.disk.refill(path)));
  }

  rmdir(path: Path, operation = 0): Awaitable<void> {
    const removing = this.isPlain(path) ? this.store.rmdir(path) : this.rmdirShown(path, operation);
    return andThen(removing, () => this.publisher.noteRemoved(path));
  }

  /** A directory that is also a mirror for other nodes is only hidden, until they remove theirs. */
  private async rmdirShown(path: Path, operation: number): Promise<void> {
    const { disk } = this;
    await this.find(path);
    const folder = disk.catalog.folderAt(path);
    if (folder?.primaries.length && !(await this.isEmpty(path))) throw new FsError('ENOTEMPTY');
    await disk.withWriteLock(async () => {
      if (!folder?.primaries.length) await this.store.rmdir(path);
      if (folder) disk.hide(folder);
    });
    if (!folder) return;
    await this.folders.withdraw(folder, operation, false).finally(() => (folder.isPending = false));
    await disk.withWriteLock(() => disk.dropIfUnused(folder));
  }

  setAttributes(path: Path, changes: AttributeChanges, operation = 0): Promise<void> {
    const work = () => this.store.setAttributes(path, changes);
    return this.isPlain(path) ? work() : this.change(path, operation, work, { changes });
  }

  setXattr(path: Path, key: Bytes, value: Uint8Array, mode: XattrMode, operation = 0): Promise<void> {
    const work = () => this.store.setXattr(path, key, value, mode);
    return this.isPlain(path) ? work() : this.change(path, operation, work, { xattr: { key, value } });
  }

  removeXattr(path: Path, key: Bytes, operation = 0): Promise<void> {
    const work = () => this.store.removeXattr(path, key);
    return this.isPlain(path) ? work() : this.change(path, operation, work, { xattr: { key } });
  }

  readlink(path: Path): Promise<Bytes> {
    return this.reading(path, () => this.store.readlink(path));
  }

  getXattr(path: Path, key: Bytes): Promise<Uint8Array> {
    return this.reading(path, () => this.store.getXattr(path, key));
  }

  listXattrs(path: Path): Promise<Bytes[]> {
    return this.reading(path, () => this.store.listXattrs(path));
  }

  isInUse(path: Path): Promise<boolean> {
    return this.store.isInUse(path);
  }

  hasOtherNode(): Promise<boolean> {
    return this.store.hasOtherNode();
  }

  openDirectory(path: Path): Promise<StoreDirectory> {
    return this.reading(path, async () => new ShownNames(this.disk, path, await this.store.openDirectory(path)));
  }

  async syncDirectory(path: Path): Promise<void> {
    await this.store.syncDirectory(path);
    const folder = this.disk.catalog.folderAt(path);
    if (folder) await allFinished([this.folders.sync(folder), this.disk.journal.sync()]);
  }

  space(): Promise<Space> {
    return this.store.space();
  }

  close(): Awaitable<void> {
    return this.store.close();
  }

  async recordAt(path: Path): Promise<Copy | Folder | undefined> {
    const { stat, copy } = await this.find(path);
    return isDirectory(stat) ? this.disk.catalog.folderAt(path) : copy;
  }

  /** The record of the file at `path`. One that had none gets one, with this node as its only holder. */
  async ensureRecord(path: Path): Promise<Copy> {
    const { disk, peers, replication } = this;
    const { catalog } = disk;
    await peers.recovered();
    return disk.withWriteLock(async () => {
      const { stat, copy: known } = await disk.look(path);
      if (!stat || isDirectory(stat)) throw new FsError(stat ? 'EISDIR' : 'ENOENT');
      // A copy that is being made may have been given its names already, so a new one has to be sent to it too.
      if (known && (known.holders.length > 1 || known.learner !== undefined || known.linkAt(path))) return known;
      const copy = known ?? catalog.addFound(catalog.globalIdOf(stat), stat);
      if (!known && stat.nlink > 1) replication.onLinked(copy, stat.nlink);
      copy.addName(catalog.linkFor(path));
      return copy;
    });
  }

  /** Queues the file that has the names `paths` for copying, if it should have copies. */
  async replicateIfWanted(...paths: Path[]): Promise<void> {
    if (paths.every((path) => this.replication.wantedAt(path) === 1)) return;
    for (const path of paths) this.replication.reconsider(await this.ensureRecord(path));
  }

  /** Whether the call can go straight to the store, because nothing here has or wants copies. */
  private isPlain(path: Path, other = path): boolean {
    if (this.isConfigured || this.peers.recovering || !this.disk.catalog.isEmpty) return false;
    return this.replication.wantedAt(path) === 1 && !isReserved(path) && !isReserved(other);
  }

  private wrap(file: StoreFile, isBorrowed = false, stat?: LocalStat): ReplicatedFile {
    return new ReplicatedFile(this.disk, this.peers, this.mirror, file, isBorrowed, stat);
  }

  private look(path: Path): Awaitable<PathState> {
    const { disk, peers } = this;
    if (peers.recovering) return peers.recovered().then(() => this.look(path));
    return andThen(
      disk.withReadLock(() => disk.look(path)),
      (sight) => {
        if (sight.stray) return this.releaseStray(path).then(() => this.look(path));
        return andThen(sight.copy && peers.ensureLease(sight.copy), () => sight);
      },
    );
  }

  /** Under a name that another program has given it, a secondary copy is a file like any other. */
  private releaseStray(path: Path): Promise<void> {
    const { disk, peers } = this;
    return disk.withWriteLock(async () => {
      const { stray } = await disk.look(path);
      if (!stray) return;
      await disk.release(stray);
      peers.reportMissing(stray.group);
    });
  }

  private find(path: Path): Awaitable<Found> {
    return andThen(this.look(path), (sight) => {
      if (!sight.stat) throw new FsError('ENOENT');
      return sight as Found;
    });
  }

  /** Runs `work` on what is shown at `path`. */
  private reading<T>(path: Path, work: () => Promise<T>): Promise<T>;
  private reading<T>(path: Path, work: () => Awaitable<T>): Awaitable<T>;
  private reading<T>(path: Path, work: () => Awaitable<T>): Awaitable<T> {
    return this.isPlain(path) ? work() : this.readingShown(path, work);
  }

  private async readingShown<T>(path: Path, work: () => Awaitable<T>): Promise<T> {
    const { disk, peers } = this;
    for (;;) {
      await peers.recovered();
      const outcome = await disk.withReadLock(async () => {
        const { stat, copy, stray } = await disk.look(path);
        if (!stat) throw new FsError('ENOENT');
        if (stray) return undefined;
        return copy && !peers.hasLease(copy) ? { copy } : { result: await work() };
      });
      if (!outcome) await this.releaseStray(path);
      else if (outcome.copy) await peers.ensureLease(outcome.copy);
      else return outcome.result;
    }
  }

  private async checkFree(path: Path): Promise<void> {
    if (isReserved(path)) throw reservedName();
    if ((await this.look(path)).stat) throw new FsError('EEXIST');
  }

  private adding<T>(path: Path, work: () => Promise<T>): Promise<T> {
    const { publisher, disk } = this;
    return publisher.adding(parentOf(path), () => disk.withWriteLock(() => disk.vacate(path).then(work)));
  }

  private async makeFile(path: Path, file: NewFile, operation: number, makeHere: () => Promise<LocalStat>) {
    await this.checkFree(path);
    this.applied.checkNotOvertaken(operation);
    if (this.replication.wantedAt(path) > 1) await this.names.make(path, file, operation, makeHere);
    else await this.adding(path, async () => this.disk.catalog.noteMade(await makeHere()));
  }

  private async makeDirectory(
    path: Path,
    making: DirectorySource,
    operation: number,
    makeHere: () => Promise<unknown>,
  ) {
    await this.checkFree(path);
    this.applied.checkNotOvertaken(operation);
    if (this.replication.wantedAt(path) > 1) return this.folders.make(path, making, operation, makeHere);
    await this.adding(path, () => this.disk.makeDirectory(path, makeHere));
    const folder = this.disk.catalog.folderAt(path);
    if (folder) this.replication.reconsider(folder);
  }

  private async moveDirectory(from: Path, to: Path, target: LocalStat | undefined, operation: number): Promise<void> {
    const { config, replication, publisher } = this;
    const { catalog } = this.disk;
    if (target && !isDirectory(target)) throw new FsError('ENOTDIR');
    const hasRecord = target && catalog.folderAt(to);
    if (hasRecord && !(await this.isEmpty(to))) throw new FsError('ENOTEMPTY');
    const move = () => this.folders.move(from, to, target !== undefined, operation);
    await (catalog.folderAt(from)?.others ? move() : publisher.adding(parentOf(to), move));
    const isBeneath = (path: Path) => isWithin(path, from) || isWithin(path, to);
    const hasPolicyBeneath = config.policies.some(({ path, replicas }) => replicas !== undefined && isBeneath(path));
    if (hasPolicyBeneath || replication.wantedAt(to) > replication.wantedAt(from))
      replication.addTree(catalog.ensureFolder(to));
  }

  private async isEmpty(path: Path): Promise<boolean> {
    const reader = await this.openDirectory(path);
    return (await reader.read(1).finally(() => reader.close())).names.length === 0;
  }

  private async change(
    path: Path,
    operation: number,
    work: () => Promise<void>,
    change: MetadataChange,
  ): Promise<void> {
    const { stat, copy } = await this.find(path);
    const target = { stat: () => statOrFail(this.store, path) };
    if (copy) return this.mirror.change(copy, operation, target, () => work().then(() => ({ xattr: change.xattr })));
    await work();
    const folder = this.disk.catalog.folderAt(path);
    if (!isDirectory(stat)) await this.replicateIfWanted(path);
    else if (folder?.mirrors.length && !changesNothing(change, stat)) await this.folders.change(folder, change);
  }
}

/** As when tar gives a directory the owner that it has. */
function changesNothing({ changes }: MetadataChange, before: LocalStat): boolean {
  if (!changes) return false;
  const { uid = before.uid, gid = before.gid, mode, atimeNs, mtimeNs } = changes;
  return uid === before.uid && gid === before.gid && (mode ?? atimeNs ?? mtimeNs) === undefined;
}

function reservedName(): FsError {
  return new FsError(
    'EINVAL',
    'in the top directory, ".fedfs-branch", ".fedfs-replicas" and ".fedfs-copy-" with 20 hexadecimal digits are reserved',
  );
}
