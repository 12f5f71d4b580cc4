import { type Awaitable, orElse } from '../../base/awaitable';
import type { Clock, Timer } from '../../base/clock';
import { FsError, hasCode, ignoring } from '../../base/errors';
import {
  type AccessMode,
  type AttributeChanges,
  type Attributes,
  isSameFile,
  type ShareReservation,
  type Sharing,
} from '../../base/files/attributes';
import type { ByteMask } from '../../base/files/byte-mask';
import { withLock } from '../../base/files/held-locks';
import type { Path } from '../../base/path';
import type { CacheableAttributes, FileLock, OpenFile, ReadUse, Validity } from '../../federal/file-system';
import type { BranchRouter } from './branch-router';
import type { PartitionSide } from './side/side';
import { SideFile } from './side/side-file';

const MAX_MOVES = 3;

/** A file on a path that branches. It is opened anew on the side when a partition begins, and back when it ends. */
export class BranchingFile implements OpenFile {
  readonly attributes: Attributes;
  readonly created: boolean;
  private locks: FileLock[] = [];
  private reservation: ShareReservation | undefined;
  private moving: Promise<void> | undefined;
  private migrating: Promise<unknown> | undefined;
  /** Counts of writes. Until a flush, the federation may hold one back, and report its loss at any later call. */
  private writes = 0;
  private flushedWrites = 0;
  private failure: { error: unknown } | undefined;
  private isClosed = false;

  /** @param path The file's latest name that this process knows of. */
  constructor(
    private readonly router: BranchRouter,
    private readonly openFiles: BranchingFiles,
    private readonly openAt: (path: Path, access: AccessMode) => Promise<OpenFile>,
    private current: OpenFile,
    public path: Path,
    private readonly access: AccessMode,
  ) {
    ({ attributes: this.attributes, created: this.created } = current);
    openFiles.note(this);
  }

  get isOnSide(): boolean {
    return this.current instanceof SideFile;
  }

  get hasLocks(): boolean {
    return this.locks.length > 0;
  }

  /** Moves the file to or from the leader now, rather than at its next use. */
  migrate(): Promise<unknown> {
    const settled = this.isOnSide ? this.router.settled() : Promise.resolve();
    return (this.migrating ??= settled.then(() => this.stat()).finally(() => (this.migrating = undefined)));
  }

  get validity(): Validity | undefined {
    return this.current.attributes === this.attributes ? this.current.validity : undefined;
  }

  get home(): number {
    return this.current.home;
  }

  get sharing(): Sharing | undefined {
    return this.current.sharing;
  }

  get homeIncarnation(): number {
    return this.current.homeIncarnation;
  }

  /** The new handle is a plain one, since a file without a name cannot be opened again at a leader. */
  reopen(access: AccessMode): Promise<OpenFile | undefined> {
    return this.use(async (file) => file.reopen?.(access));
  }

  read(offset: number, length: number, use?: ReadUse): Promise<Uint8Array> {
    return this.use((file) => file.read(offset, length, use));
  }

  write(data: Uint8Array, offset: number | 'end'): Promise<void> {
    // An append that failed as the partition began may have reached this side's copy, so it is not repeated.
    let isRepeatable = false;
    const write = (file: OpenFile) => {
      isRepeatable = offset !== 'end' && this.writes === this.flushedWrites && !this.failure;
      this.reportFailure();
      this.writes++;
      return file.write(data, offset);
    };
    return this.use(write, () => isRepeatable);
  }

  writeMasked(data: Uint8Array, offset: number, mask: ByteMask): Promise<void> {
    return this.use((file) => file.writeMasked(data, offset, mask));
  }

  async flush(): Promise<void> {
    await this.moving?.catch(() => undefined);
    this.reportFailure();
    const { writes } = this;
    await this.current.flush();
    this.flushedWrites = Math.max(this.flushedWrites, writes);
  }

  async sync(dataOnly: boolean): Promise<void> {
    await this.flush();
    const isRepeatable = () => this.writes === this.flushedWrites;
    await this.use((file) => file.sync(dataOnly), isRepeatable);
    this.reportFailure();
  }

  async stat(): Promise<CacheableAttributes> {
    const { attributes, attributesUntilMs } = await this.use((file) => file.stat());
    const isAsOpened = attributes.ino === this.attributes.ino;
    return { attributes: this.asOpened(attributes), attributesUntilMs: isAsOpened ? attributesUntilMs : -Infinity };
  }

  async setAttributes(changes: AttributeChanges): Promise<Attributes> {
    return this.asOpened(await this.use((file) => file.setAttributes(changes)));
  }

  allocate(offset: number, length: number, mode: number): Promise<void> {
    const isRepeatable = () => false;
    return this.use((file) => file.allocate(offset, length, mode), isRepeatable);
  }

  copyFrom(source: OpenFile, offset: number, length: number): Promise<number> {
    return this.use((file) => file.copyFrom(source instanceof BranchingFile ? source.current : source, offset, length));
  }

  seek(offset: number, target: 'data' | 'hole'): Promise<number> {
    return this.use((file) => file.seek(offset, target));
  }

  async lock(lock: FileLock, wait?: AbortSignal): Promise<void> {
    await this.openFiles.migrateAll();
    await this.use((file) => file.lock(lock, wait));
    this.locks = withLock(this.locks, lock, ({ family, owner }) => family === lock.family && owner === lock.owner);
    if (!this.isClosed) this.openFiles.note(this);
  }

  testLock(lock: FileLock): Promise<FileLock | undefined> {
    return this.use((file) => file.testLock(lock));
  }

  async reserve(use: ShareReservation): Promise<void> {
    await this.use((file) => file.reserve(use));
    this.reservation = use;
  }

  /** The kernel would go on writing to the live file through a partition. */
  passThrough(): Promise<undefined> {
    return Promise.resolve(undefined);
  }

  async close(): Promise<void> {
    if (this.isClosed) return;
    this.isClosed = true;
    this.openFiles.forget(this);
    await this.moving?.catch(() => undefined);
    await this.current.close();
    this.reportFailure();
  }

  /** @param isRepeatable Whether a call that the beginning of a partition has cut short may be made again. */
  private async use<T>(work: (file: OpenFile) => Awaitable<T>, isRepeatable = () => true): Promise<T> {
    for (let moves = 0; ; moves++) {
      if (this.isClosed) throw new FsError('EBADF');
      if (this.moving ?? (this.router.side.isApart && !this.isOnSide)) await this.move(this.current);
      const file = this.current;
      try {
        return await work(file);
      } catch (error) {
        if (moves === MAX_MOVES) throw error;
        if (file instanceof SideFile) {
          if (!hasCode(error, 'ESTALE')) throw error;
        } else if (!hasCode(error, 'EIO') || !isRepeatable() || !(await this.router.turnsOutApart())) throw error;
        await this.move(file);
      }
    }
  }

  private move(from: OpenFile): Promise<void> | undefined {
    if (from !== this.current) return undefined;
    return (this.moving ??= this.leave(from).finally(() => (this.moving = undefined)));
  }

  private async leave(old: OpenFile): Promise<void> {
    await orElse(old.flush(), (error: unknown) => (this.failure ??= { error }));
    const { path, ino } = old instanceof SideFile ? await old.follow() : { path: this.path, ino: undefined };
    const next = path && (await this.openAt(path, this.access).catch(ignoring('ENOENT', 'ENOTDIR', 'EISDIR', 'ELOOP')));
    try {
      if (!next || next.attributes.ino !== (ino ?? old.attributes.ino))
        throw new FsError('EIO', 'a partition has come between this process and the file that it has open');
      for (const lock of this.locks) await next.lock(lock);
      if (this.reservation === 'shared-memory') await next.reserve(this.reservation);
      // Losing the reservation does less harm than failing the reads of a running program.
      else if (this.reservation) await next.reserve(this.reservation).catch(ignoring('ETXTBSY'));
    } catch (error) {
      await next?.close();
      throw hasCode(error, 'EAGAIN', 'EBUSY') ? new FsError('EIO', 'its lock was lost in a partition') : error;
    }
    [this.current, this.path, this.flushedWrites] = [next, path, this.writes];
    if (!this.isClosed) this.openFiles.note(this);
    // Not awaited: the old handle is flushed, and its home may be out of reach.
    void orElse(old.close(), () => undefined);
  }

  private asOpened(attributes: Attributes): Attributes {
    const { ino, generation } = this.attributes;
    return isSameFile(attributes, this.attributes) ? attributes : { ...attributes, ino, generation };
  }

  private reportFailure(): void {
    const { failure } = this;
    this.failure = undefined;
    if (failure) throw failure.error;
  }
}

/**
 * A process's open files on paths that branch. When a partition begins or ends, each migrates to or from the leader at
 * its next use. A timer migrates those that cannot wait, because another process could lock, rename or replace them
 * without knowing that they are open.
 */
export class BranchingFiles {
  readonly all = new Set<BranchingFile>();
  private readonly onSide = new Set<BranchingFile>();
  private readonly lockedInFederation = new Set<BranchingFile>();
  private timer: Timer | undefined;

  constructor(
    private readonly clock: Clock,
    private readonly side: PartitionSide,
  ) {}

  /** Call when a file is opened, migrates, or changes its locks. */
  note(file: BranchingFile): void {
    this.all.add(file);
    this.unwatch(file);
    if (!file.isOnSide && !file.hasLocks) return;
    (file.isOnSide ? this.onSide : this.lockedInFederation).add(file);
    this.timer ??= this.clock.after(this.side.pauseMs / 4, () => this.tick());
  }

  forget(file: BranchingFile): void {
    this.all.delete(file);
    this.unwatch(file);
  }

  /** A file that cannot migrate reports that to its program at its next use. */
  async migrateAll(): Promise<void> {
    const behind = this.side.isApart ? this.lockedInFederation : this.onSide;
    if (behind.size > 0) await Promise.all([...behind].map((file) => file.migrate().catch(() => this.unwatch(file))));
  }

  private tick(): void {
    this.timer = this.clock.after(this.side.pauseMs / 4, () => this.tick());
    void this.migrateAll();
  }

  private unwatch(file: BranchingFile): void {
    this.onSide.delete(file);
    this.lockedInFederation.delete(file);
    if (this.onSide.size + this.lockedInFederation.size > 0) return;
    this.timer?.cancel();
    this.timer = undefined;
  }
}
