import assert from 'node:assert';
import { constants } from 'node:fs';
import { andThen, type Awaitable, runSteps, type Steps, wait } from '../base/awaitable';
import { sleep } from '../base/clock';
import { type AccessMode, type AttributeChanges, MAX_IO_BYTES } from '../base/files/attributes';
import { FsError } from '../base/errors';
import type { ByteLock, LockFamily } from '../base/files/held-locks';
import { Descriptor } from './descriptor';
import { type CallScheduler, MAX_INLINE_IO_BYTES } from './call-scheduler';
import { diskKindOf } from './disk-kind';
import { onLeaseBreak } from './lease-breaks';
import { changeMetadata, truncate } from './local-attributes';
import type { LocalStat, LockableFile, StoreFile } from './store';
import { check, checkDone, checkPosition, errno, type System, valueOf, withDescriptor } from './system';

const { O_APPEND, O_NONBLOCK, O_RDONLY, O_RDWR, O_WRONLY } = constants;
export const ACCESS_FLAGS: Record<AccessMode, number> = { read: O_RDONLY, write: O_WRONLY, 'read-write': O_RDWR };
const CANNOT_COPY_RANGES = (['ENOTSUP', 'ENOSYS', 'EXDEV', 'EINVAL'] as const).map(errno);
const MAX_LEASE_PAUSE_MS = 32;

/**
 * Opening waits while there is a lease on the file. It does so by trying again, since waiting calls could fill the
 * thread pool, which this process may need to end a lease of its own.
 */
export function reopen(scheduler: CallScheduler, held: number, access: AccessMode, pauseMs = 1): Awaitable<number> {
  return andThen(scheduler.small.reopen(held, ACCESS_FLAGS[access] | O_NONBLOCK), (fd) => {
    if (fd !== errno('EAGAIN')) return fd;
    const nextPauseMs = Math.min(2 * pauseMs, MAX_LEASE_PAUSE_MS);
    return sleep(scheduler.clock, pauseMs).then(() => reopen(scheduler, held, access, nextPauseMs));
  });
}

export class LocalFile extends Descriptor implements StoreFile {
  private lastEmulatedAppend: Promise<unknown> | undefined;
  /** Shared with its duplicates. A description has one lease, so a second user would end the first one's. */
  private description = { isLeased: false };
  /** Set while the lease is this descriptor's. */
  private stopListening: (() => void) | undefined;

  constructor(
    scheduler: CallScheduler,
    fd: number,
    private readonly access: AccessMode,
    private readonly onClose?: () => unknown,
  ) {
    super(scheduler, fd);
  }

  reopen(access: AccessMode): Promise<StoreFile> {
    return this.use(async (fd) => this.fileOn(await reopen(this.scheduler, fd, access), access));
  }

  stat(): Awaitable<LocalStat> {
    return this.use((fd, system) => andThen(system.fstat(fd), valueOf<LocalStat>));
  }

  read(buffer: Uint8Array, offset: number): Awaitable<number> {
    return this.use(() => runSteps(this.fill(buffer, offset)));
  }

  willRead(length: number): Awaitable<unknown> {
    return this.use((fd, system) => system.willRead(fd, 0, length));
  }

  write(data: Uint8Array, offset: number | 'end'): Awaitable<void> {
    return this.use(() => runSteps(this.writeAll(data, offset)));
  }

  async editIfAlone(offset: number, length: number, edit: (bytes: Uint8Array) => void): Promise<boolean> {
    // The calls under the lease run inline, since opens that wait for it could fill the thread pool. So that they need
    // not wait for the disk, this brings the range into the page cache.
    const bytes = Buffer.allocUnsafe(length);
    await this.read(bytes, offset);
    const system = this.scheduler.inline;
    const stepAt = (at: number) => bytes.subarray(at, at + MAX_INLINE_IO_BYTES);
    return this.use(async (fd) => {
      if (!(await this.takeLease())) return false;
      try {
        let filled = 0;
        for (let count = 1; filled < length && count > 0; filled += count)
          count = check(await system.read(fd, stepAt(filled), offset + filled));
        edit(bytes.fill(0, filled));
        for (let at = 0; at < length;) at += check(await system.write(fd, stepAt(at), offset + at));
        return true;
      } finally {
        await this.endLease();
      }
    });
  }

  setAttributes(changes: AttributeChanges): Promise<void> {
    return this.use(async (fd) => {
      if (changes.size !== undefined) await truncate(this.scheduler, fd, changes.size);
      await changeMetadata(this.scheduler.small, fd, changes);
    });
  }

  sync(dataOnly: boolean): Promise<void> {
    return this.use(async (fd) => void check(await this.scheduler.commits.sync(fd, dataOnly)));
  }

  allocate(offset: number, length: number, mode: number): Promise<void> {
    return this.use(async (fd) => {
      check(await this.scheduler.forIo(length).allocate(fd, mode, checkPosition(offset), checkPosition(length)));
    });
  }

  async copyFrom(source: StoreFile, offset: number, length: number): Promise<number> {
    const copied = await this.use(async (fd) =>
      this.scheduler.forIo(length).copyRange(source.fd ?? -1, fd, checkPosition(offset), checkPosition(length)),
    );
    if (!CANNOT_COPY_RANGES.includes(copied)) return check(copied);
    const buffer = Buffer.allocUnsafe(Math.min(length, MAX_IO_BYTES));
    const count = await source.read(buffer, offset);
    await this.write(buffer.subarray(0, count), offset);
    return count;
  }

  seek(offset: number, target: 'data' | 'hole'): Promise<number> {
    return this.use(async (fd, system) => check(await system.seek(fd, checkPosition(offset), target === 'hole')));
  }

  duplicate(): Promise<LockableFile> {
    return this.use(async (fd) => {
      const { description } = this;
      const twin = this.fileOn(await this.scheduler.inline.duplicate(fd), this.access);
      twin.description = description;
      return twin;
    });
  }

  redirectTo(other: LockableFile): Promise<void> {
    assert(other instanceof LocalFile, 'both are files of a real store');
    return this.use(async (fd) => {
      if (this.description === other.description) return;
      if (this.description.isLeased) throw new FsError('EBUSY');
      this.description = other.description;
      check(await this.scheduler.inline.duplicateOnto(other.fd, fd));
    });
  }

  lease(onWanted: () => void): Promise<boolean> {
    return this.use(async (fd) => {
      if (diskKindOf(fd) === 'other' || !(await this.takeLease())) return false;
      const checkLease = () => this.scheduler.inline.isLeaseIntact(fd) === 1 || onWanted();
      this.stopListening = onLeaseBreak(checkLease);
      checkLease();
      return true;
    });
  }

  reopenToWrite(): Promise<StoreFile> {
    // Without O_NONBLOCK it would wait for another program's lease on the file.
    return this.use(async (fd, system) => this.fileOn(await system.reopen(fd, O_RDWR | O_NONBLOCK), 'read-write'));
  }

  lock(family: LockFamily, lock: ByteLock): Promise<void> {
    return this.use(async (fd, system) => {
      const result = await (family === 'whole' ? system.flock(fd, lock.type) : system.lockRange(fd, lock));
      // POSIX lets a file system give either for a conflict.
      check(result === errno('EACCES') ? errno('EAGAIN') : result);
    });
  }

  findLock(lock: ByteLock): Promise<ByteLock | undefined> {
    return this.use(async (fd) => {
      const found = valueOf(await this.scheduler.small.findLock(fd, lock));
      return found.type === 'none' ? undefined : found;
    });
  }

  /** Whether the file is open by another description too. */
  isShared(): Promise<boolean> {
    return this.use(async (fd) => check(await this.scheduler.small.isShared(fd)) > 0);
  }

  override close(): Awaitable<void> {
    this.onClose?.();
    return super.close();
  }

  protected override release(): Awaitable<void> {
    const { scheduler, fd } = this;
    this.stopListening?.();
    const examining = andThen(this.stopListening && this.endLease(), () => scheduler.small.fstat(fd));
    return andThen(examining, (file) => {
      const isNameless = typeof file !== 'number' && file.nlink === 0;
      return andThen((isNameless ? scheduler.forFreeing(file) : scheduler.small).close(fd), checkDone);
    });
  }

  private *fill(buffer: Uint8Array, offset: number): Steps<number> {
    checkPosition(offset);
    const { scheduler } = this;
    let system = scheduler.forIo(buffer.length);
    let filled = 0;
    // A block that is in the page cache is copied in less time than the trip through the thread pool takes.
    if (system === scheduler.offLoop && buffer.length <= MAX_IO_BYTES && scheduler.small === scheduler.inline)
      filled = Math.max(0, yield* wait(scheduler.inline.readCached(this.fd, buffer, offset)));
    while (filled < buffer.length) {
      const rest = filled === 0 ? buffer : buffer.subarray(filled);
      const count = check(yield* wait(system.read(this.fd, rest, offset + filled)));
      if (count === 0) break;
      filled += count;
      // After a short read the next one nearly always just confirms the end of the file.
      system = scheduler.small;
    }
    return filled;
  }

  private *writeAll(data: Uint8Array, offset: number | 'end'): Steps<void> {
    const system = this.scheduler.forIo(data.length);
    if (offset !== 'end') checkPosition(offset);
    for (let written = 0; written < data.length;) {
      const rest = written === 0 ? data : data.subarray(written);
      const writing = offset === 'end' ? this.append(system, rest) : system.write(this.fd, rest, offset + written);
      written += check(yield* wait(writing));
    }
  }

  private async takeLease(): Promise<boolean> {
    if (this.description.isLeased) return false;
    this.description.isLeased = true;
    return (this.description.isLeased = (await this.scheduler.inline.takeLease(this.fd)) >= 0);
  }

  private async endLease(): Promise<void> {
    await this.scheduler.inline.endLease(this.fd);
    this.description.isLeased = false;
  }

  private fileOn(opened: number, access: AccessMode): LocalFile {
    return new LocalFile(this.scheduler, check(opened), access);
  }

  private append(system: System, data: Uint8Array): Awaitable<number> {
    return andThen(system.append(this.fd, data), (result) => {
      if (result !== errno('ENOTSUP')) return result;
      const emulate = () => this.emulateAppend(system, data);
      return (this.lastEmulatedAppend = Promise.resolve(this.lastEmulatedAppend).then(emulate, emulate));
    });
  }

  /** Through a second descriptor, or, if the file's mode no longer allows one, at the size that it has now. */
  private async emulateAppend(system: System, data: Uint8Array): Promise<number> {
    if (this.access === 'read') throw new FsError('EBADF');
    const appender = await system.reopen(this.fd, O_WRONLY | O_APPEND);
    if (appender !== errno('EACCES')) return withDescriptor(system, appender, (fd) => system.write(fd, data, 0));
    return system.write(this.fd, data, valueOf(await system.fstat(this.fd)).size);
  }
}
