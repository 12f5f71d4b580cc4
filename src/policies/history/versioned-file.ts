import type { Awaitable } from '../../base/awaitable';
import { FsError } from '../../base/errors';
import {
  type AccessMode,
  type AttributeChanges,
  type Attributes,
  isSameFile,
  type ShareReservation,
  type Sharing,
  type SyncMode,
} from '../../base/files/attributes';
import type { ByteMask } from '../../base/files/byte-mask';
import type { Path } from '../../base/path';
import type { Context } from '../../cluster/context';
import { retentionAt } from '../../config/policies';
import {
  type CacheableAttributes,
  type FileLock,
  type OpenFile,
  type ReadUse,
  type Validity,
  writeThrough,
} from '../../federal/file-system';
import type { FinishedWrite, KeptVersion, Recorder } from './recorder';
import type { Archive } from './storage/archive';
import { DIGESTED_BYTES, type VersionId } from './storage/format';

/** A file that is renamed more often than this while its version is being made gets one before its next change instead. */
const MAX_RENAMES = 4;

/** The files that this process has open for writing. */
export type WritersByIno = Map<number, Set<VersionedFile>>;

/** An open file under a history policy. What it held is kept ahead of its first change, and what it holds on closing. */
export class VersionedFile implements OpenFile {
  attributes: Attributes;
  readonly created: boolean;
  readonly validity: Validity | undefined;
  readonly sharing: Sharing | undefined;
  /** When it was last changed through this handle. */
  changedMs: number | undefined;
  /** Whether it has been written to since the program last closed a descriptor of it. */
  private isInMidChange = false;
  private hasWritten = false;
  private isSynced = false;
  private base: VersionId | undefined;
  private preparing: Promise<void> | undefined;
  private closed: Promise<void> | undefined;

  /** @param file Open for reading too, whatever `access` the caller has. */
  constructor(
    private readonly context: Pick<Context, 'config' | 'clock'>,
    private readonly archive: Archive,
    private readonly recorder: Recorder,
    private readonly writers: WritersByIno,
    private path: Path,
    private readonly file: OpenFile,
    private readonly access: AccessMode,
  ) {
    const { ino } = (this.attributes = file.attributes);
    if (access !== 'read') writers.set(ino, (writers.get(ino) ?? new Set()).add(this));
    this.created = file.created;
    this.validity = file.validity;
    this.sharing = file.sharing;
    if (!file.created) return;
    this.preparing = Promise.resolve();
    this.changedMs = context.clock.wallMs();
  }

  get home(): number {
    return this.file.home;
  }

  get homeIncarnation(): number {
    return this.file.homeIncarnation;
  }

  /** A file without a name has no versions. */
  async reopen(access: AccessMode): Promise<OpenFile | undefined> {
    return this.file.reopen?.(access);
  }

  read(offset: number, length: number, use?: ReadUse): Awaitable<Uint8Array> {
    return this.access === 'write' ? Promise.reject(new FsError('EBADF')) : this.file.read(offset, length, use);
  }

  write(data: Uint8Array, offset: number | 'end'): Awaitable<void> {
    return this.writing(() => this.file.write(data, offset));
  }

  writeThrough(data: Uint8Array, offset: number, sync: SyncMode): Awaitable<Attributes> {
    this.isSynced ||= sync !== 'none';
    return this.writing(() => writeThrough(this.file, data, offset, sync));
  }

  async writeMasked(data: Uint8Array, offset: number, mask: ByteMask): Promise<void> {
    return this.writing(() => this.file.writeMasked(data, offset, mask));
  }

  async allocate(offset: number, length: number, mode: number): Promise<void> {
    return this.writing(() => this.file.allocate(offset, length, mode));
  }

  async copyFrom(source: OpenFile, offset: number, length: number): Promise<number> {
    return this.writing(() => this.file.copyFrom(source, offset, length));
  }

  setAttributes(changes: AttributeChanges, mayHold?: boolean): Promise<Attributes> {
    const change = () => this.file.setAttributes(changes, mayHold);
    if (changes.size !== undefined) return this.resizing(changes.size, change);
    return changes.mtimeNs === undefined ? change() : this.retime(change);
  }

  /**
   * Runs `work`, which truncates the file. Emptying it first makes a version of what was written so far, though nobody
   * has closed it: NFS never closes a file, and a mount does so late.
   */
  async resizing<T>(size: number, work: () => Promise<T>): Promise<T> {
    if (this.access === 'read') return work();
    const written = size === 0 ? [...this.siblings()].filter(({ hasWritten }) => hasWritten) : [];
    for (const sibling of written) await sibling.finishChange();
    // A sibling that is closing may still be copying what this would cut off.
    if (this.siblings().size > 1) await this.recorder.pathLocks.holding(this.path, () => Promise.resolve());
    return this.changing(work);
  }

  flush(): Awaitable<void> {
    this.isInMidChange = false;
    return this.file.flush();
  }

  sync(dataOnly: boolean): Promise<void> {
    this.isSynced = true;
    return this.file.sync(dataOnly);
  }

  stat(): Awaitable<CacheableAttributes> {
    return this.file.stat();
  }

  seek(offset: number, target: 'data' | 'hole'): Promise<number> {
    return this.file.seek(offset, target);
  }

  lock(lock: FileLock, wait?: AbortSignal): Promise<void> {
    return this.file.lock(lock, wait);
  }

  testLock(lock: FileLock): Promise<FileLock | undefined> {
    return this.file.testLock(lock);
  }

  reserve(use: ShareReservation): Promise<void> {
    return this.file.reserve(use);
  }

  /** Not even a reader gets the descriptor, since the kernel would then pass a writer's changes through too, unseen. */
  passThrough(): Promise<undefined> {
    return Promise.resolve(undefined);
  }

  close(): Promise<void> {
    return (this.closed ??= this.closeOnce());
  }

  private async closeOnce(): Promise<void> {
    this.isInMidChange = false;
    await this.finishChange().catch((error: unknown) => this.recorder.logGap(this.path, error));
    const siblings = this.siblings();
    if (siblings.delete(this) && siblings.size === 0) this.writers.delete(this.attributes.ino);
    await this.file.close();
  }

  /** Takes the path's lock, since a change of time makes another handle give up the version that it is making. */
  private async retime(change: () => Promise<Attributes>): Promise<Attributes> {
    const { recorder, path } = this;
    // If this handle has changed the file, its own version is still to come.
    if (this.changedMs !== undefined || (await this.file.stat()).attributes.size <= DIGESTED_BYTES) return change();
    const retime = async () => ((await this.isAt(path)) ? recorder.retime(path, change) : change());
    return recorder.pathLocks.holding(path, retime);
  }

  private async isAt(path: Path): Promise<boolean> {
    return isSameFile(await this.archive.statIfThere(path), this.attributes);
  }

  private siblings(): Set<VersionedFile> {
    return this.writers.get(this.attributes.ino) ?? new Set();
  }

  private writing<T>(work: () => Awaitable<T>): Awaitable<T> {
    if (this.access === 'read') return work();
    return this.changing(() => {
      this.hasWritten = this.isInMidChange = true;
      return work();
    });
  }

  private async changing<T>(work: () => Awaitable<T>): Promise<T> {
    if (this.closed) throw new FsError('EBADF');
    await (this.preparing ??= this.keepAhead());
    const { clock } = this.context;
    this.changedMs = clock.wallMs();
    const result = await work();
    // A version may have been made meanwhile.
    this.changedMs = clock.wallMs();
    return result;
  }

  private async keepAhead(): Promise<void> {
    // Half of another writer's work is no version, and that writer has kept what came before.
    if ([...this.siblings()].some(({ isInMidChange }) => isInMidChange)) return;
    try {
      this.base = (await this.keep())?.parents[0];
    } catch (error) {
      this.preparing = undefined;
      throw error;
    }
  }

  private async finishChange(): Promise<void> {
    const { changedMs: timeMs, base, created: isNewFile, isSynced: isDurable } = this;
    if (timeMs === undefined) return;
    this.changedMs = undefined;
    this.hasWritten = false;
    try {
      this.base = (await this.keep({ timeMs, base, isNewFile, isDurable }))?.parents[0];
    } catch (error) {
      this.changedMs ??= timeMs;
      this.hasWritten = true;
      throw error;
    }
  }

  /** Makes a version under the name that the file has now, if it has one with a history. */
  private async keep(change?: FinishedWrite): Promise<KeptVersion | undefined> {
    for (let renames = 0; renames < MAX_RENAMES; renames++) {
      const { path } = this;
      const outcome = await this.recorder.pathLocks.holding(path, async () =>
        (await this.isAt(path)) ? { kept: await this.recorder.keepOpen(path, this.file, change) } : undefined,
      );
      if (outcome) return outcome.kept;
      const now = await this.archive.tree.locate(this.attributes, path, false);
      if (now === undefined || !retentionAt(this.context.config, now)) break;
      this.path = now;
    }
    return undefined;
  }
}
