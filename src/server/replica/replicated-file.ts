import { andThen, type Awaitable, orElse, trying } from '../../base/awaitable';
import { FsError, ignoring } from '../../base/errors';
import { type AccessMode, type AttributeChanges, MAX_IO_BYTES, type Rights } from '../../base/files/attributes';
import type { ByteLock, LockFamily } from '../../base/files/held-locks';
import { type Piece, writePieces } from '../../base/files/pieces';
import { allFinished, WorkUnderWay } from '../../base/tasks';
import type { LocalStat, LockableFile, StoreFile } from '../../store/store';
import type { Disk } from './disk';
import type { ReplicaPeers } from './peers';
import type { ChangeTarget, ChangeWork, FileMirror } from './primary/file-mirror';
import type { Copy } from './records';

/** An open file of this store, whose changes reach its other copies. It may get its first copy while it is open. */
export class ReplicatedFile implements StoreFile {
  /** As its opener knows them: by default, as the first `stat` found them. */
  rightsAtOpen: Rights | undefined;
  /** The result of the last `stat`, for a reader to take. */
  unreadStat: LocalStat | undefined;
  private known: Copy | undefined;
  private isClosed = false;
  private changes: WorkUnderWay | undefined;

  /**
   * @param isBorrowed The descriptor belongs to the file's record, so `close` leaves it open.
   * @param local The file's attributes in this store, if they are known.
   */
  constructor(
    private readonly disk: Disk,
    private readonly peers: ReplicaPeers,
    private readonly mirror: FileMirror,
    private readonly file: StoreFile,
    private isBorrowed = false,
    private local?: LocalStat,
  ) {}

  get fd(): number | undefined {
    return this.file.fd;
  }

  /** Known once the file's attributes are. */
  get copy(): Copy | undefined {
    if (this.known?.role === 'released') this.known = undefined;
    return (this.known ??= this.local && this.disk.catalog.copyOf(this.local));
  }

  /** @throws ESTALE if it was closed while a call was opening it, because this store's copy is going. */
  checkOpen(): void {
    if (this.isClosed) throw new FsError('ESTALE', 'the file has another primary');
  }

  stat(): Awaitable<LocalStat> {
    const examining = trying(() => {
      this.checkOpen();
      return this.file.stat();
    });
    return andThen(examining, (stat) => {
      this.local = stat;
      this.rightsAtOpen ??= stat;
      const { copy } = this;
      if (!copy) return (this.unreadStat = this.disk.catalog.renumbered(stat));
      return andThen(this.peers.ensureLease(copy), () => (this.unreadStat = copy.describe(stat)));
    });
  }

  /** Unlike `stat`, it never waits for the other holders. */
  rights(): Awaitable<Rights> {
    return this.file.stat();
  }

  async reopen(access: AccessMode): Promise<ReplicatedFile> {
    return new ReplicatedFile(this.disk, this.peers, this.mirror, await this.file.reopen(access));
  }

  /**
   * If the file has no name left, gives it a record, which takes over this descriptor unless it has one. The caller
   * holds the file's lock.
   */
  async recordIfUnlinked(access: AccessMode): Promise<Copy | undefined> {
    const { catalog } = this.disk;
    const stat = (this.local = await this.file.stat());
    if (stat.nlink > 0 || this.isClosed) return undefined;
    // Its contents are to be read, which a descriptor for writing alone does not allow.
    const readable = this.copy?.file ?? (access === 'write' ? await this.file.reopenToWrite() : this.file);
    const copy = this.copy ?? catalog.addFound(catalog.globalIdOf(catalog.renumbered(stat)), stat);
    this.isBorrowed ||= readable === this.file;
    copy.file = readable;
    this.mirror.markDirty(copy);
    return copy;
  }

  willRead(length: number): Awaitable<unknown> {
    return this.file.willRead?.(length);
  }

  read(buffer: Uint8Array, offset: number): Awaitable<number> {
    return this.confirmed(this.file.read(buffer, offset));
  }

  seek(offset: number, target: 'data' | 'hole'): Awaitable<number> {
    return this.confirmed(this.file.seek(offset, target));
  }

  /** @param changes Are made with the write, as one change. */
  write(data: Uint8Array, at: number | 'end', operation = 0, changes?: AttributeChanges): Awaitable<void> {
    const { copy, file } = this;
    if (!copy) return changes ? this.writeWith(changes, () => file.write(data, at)) : file.write(data, at);
    return this.change(copy, operation, ({ size }) => {
      const offset = at === 'end' ? size : at;
      const writing = this.writeWith(changes, () => file.write(data, at));
      return andThen(
        orElse(writing, (error) => this.undoWrite(copy, offset, size, error)),
        () => (data.length > 0 ? { offset, data } : {}),
      );
    });
  }

  /** The pieces and `changes` are one change, and take one round trip to each secondary. */
  writePieces(
    data: Uint8Array,
    pieces: readonly Piece[],
    operation: number,
    progress: () => void,
    changes?: AttributeChanges,
  ): Awaitable<void> {
    const { copy, file } = this;
    if (!copy) return this.writeWith(changes, () => writePieces(this, data, pieces, progress));
    const work = async ({ size }: LocalStat) => {
      const start = pieces.reduce((least, { offset }) => Math.min(least, offset), Infinity);
      const writing = this.writeWith(changes, () => writePieces(file, data, pieces, progress));
      await orElse(writing, (error) => this.undoWrite(copy, start, size, error));
      return { pieces, data };
    };
    return this.change(copy, operation, work, progress);
  }

  /** Lets `write` change some bytes of a range in this store's file. The secondaries get the range as one write. */
  writeWithin({ offset, length }: Piece, operation: number, write: (file: StoreFile) => Promise<void>): Promise<void> {
    const { copy, file } = this;
    if (!copy) return write(file);
    return this.change(copy, operation, async ({ size }) => {
      await write(file).catch((error: unknown) => this.undoWrite(copy, offset, size, error));
      const buffer = Buffer.allocUnsafe(length);
      return { offset, data: buffer.subarray(0, await file.read(buffer, offset)) };
    });
  }

  setAttributes(changes: AttributeChanges, operation = 0): Promise<void> {
    const { copy, file } = this;
    if (!copy) return file.setAttributes(changes);
    return this.change(copy, operation, () => file.setAttributes(changes).then(() => ({})));
  }

  allocate(offset: number, length: number, mode: number, operation = 0): Promise<void> {
    const { copy, file } = this;
    if (!copy) return file.allocate(offset, length, mode);
    const allocation = { offset, length, mode };
    return this.change(copy, operation, () => file.allocate(offset, length, mode).then(() => ({ allocation })));
  }

  /** The secondaries get the bytes as a write. */
  async copyFrom(source: StoreFile, offset: number, length: number, operation = 0): Promise<number> {
    const { copy, file } = this;
    if (!copy) return file.copyFrom(source, offset, length);
    const buffer = Buffer.allocUnsafe(Math.min(length, MAX_IO_BYTES));
    const data = buffer.subarray(0, await source.read(buffer, offset));
    await this.change(copy, operation, async () => {
      const count = await file.copyFrom(source, offset, data.length);
      if (count < data.length) await file.write(data.subarray(count), offset + count);
      return { offset, data };
    });
    return data.length;
  }

  async sync(dataOnly: boolean): Promise<void> {
    const { copy, file } = this;
    if (copy) await this.peers.ensureLease(copy);
    await (copy
      ? allFinished([file.sync(dataOnly), this.mirror.sync(copy, dataOnly), this.disk.journal.sync()])
      : file.sync(dataOnly));
  }

  duplicate(): Promise<LockableFile> {
    return this.file.duplicate();
  }

  reopenToWrite(): Promise<StoreFile> {
    return this.file.reopenToWrite();
  }

  lock(family: LockFamily, lock: ByteLock): Promise<void> {
    return this.file.lock(family, lock);
  }

  findLock(lock: ByteLock): Promise<ByteLock | undefined> {
    return this.file.findLock(lock);
  }

  lease(onWanted: () => void): Promise<boolean> {
    return this.file.lease(onWanted);
  }

  redirectTo(other: LockableFile): Promise<void> {
    return this.file.redirectTo(other);
  }

  close(): Awaitable<void> {
    this.isClosed = true;
    if (this.isBorrowed) return;
    return this.changes ? this.changes.finished().then(() => this.file.close()) : this.file.close();
  }

  private change(copy: Copy, operation: number, work: ChangeWork, progress?: () => void): Promise<void> {
    const target: ChangeTarget = {
      stat: () => this.file.stat(),
      keepingOpen: (work) =>
        this.isClosed ? Promise.reject(new FsError('EBADF')) : (this.changes ??= new WorkUnderWay()).run(work),
    };
    return this.mirror.change(copy, operation, target, work, progress);
  }

  /** The rights come first, since they may be meant to protect the bytes. The times come last, since a write moves them. */
  private writeWith(changes: AttributeChanges | undefined, write: () => Awaitable<void>): Awaitable<void> {
    if (!changes) return write();
    const { file } = this;
    const { uid, gid, mode, atimeNs, mtimeNs } = changes;
    return andThen(andThen(file.setAttributes({ uid, gid, mode }), write), () =>
      file.setAttributes({ atimeNs, mtimeNs }),
    );
  }

  /**
   * A write that fails part way, as on a full disk, must not leave the holders different. An append is cut off again;
   * after an overwrite the secondaries are dropped, to be copied anew.
   * @throws `error`
   */
  private async undoWrite(copy: Copy, offset: number, sizeBefore: number, error: unknown): Promise<never> {
    if (offset >= sizeBefore) await this.file.setAttributes({ size: sizeBefore }).catch(ignoring('EINVAL', 'EIO'));
    else await this.mirror.drop(copy, copy.secondaries);
    throw error;
  }

  private confirmed<T>(work: Awaitable<T>): Awaitable<T> {
    const { copy } = this;
    return copy ? andThen(work, (result) => andThen(this.peers.ensureLease(copy), () => result)) : work;
  }
}
