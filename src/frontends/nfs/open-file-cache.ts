import { andThen, type Awaitable, orElse, runSteps, type Steps, wait } from '../../base/awaitable';
import { FsError, hasCode } from '../../base/errors';
import { type Identity, isSameFile, PERMISSION_MASK } from '../../base/files/attributes';
import { lruCache } from '../../base/lru';
import {
  type FileSystem,
  type OpenFile,
  type ReadResult,
  type SingleRead,
  type SingleWrite,
  writeThrough,
} from '../../federal/file-system';
import { actualOf, expecting, type LocatedFile, movedError } from './call';
import type { HandleHint } from './handle-cache';
import { WriteVerifier, type Written } from './write-verifier';

const MAX_IDLE_FILES = 256;
/** Files that are closed together share a request to each home. */
const CLOSED_AT_ONCE = 64;
/** A second use counts as such only within this many to other files. */
const MAX_USED_ONCE = 32;
/** An open file holds its disk space, and cannot be run from its store while it is open for writing. */
const SWEEP_MS = 1000;
const OWNER_READ_WRITE = 0o600;

type Access = 'read' | 'read-write';

interface Slot extends Identity {
  readonly access: Access;
  /** A promise only until it is open. */
  file: Awaitable<OpenFile>;
  users: number;
  /** It has been used since the last sweep. */
  isFresh: boolean;
  onIdle: (() => void) | undefined;
}

function checked(file: OpenFile, wanted: Identity): Awaitable<OpenFile> {
  return isSameFile(file.attributes, wanted) ? file : andThen(file.close(), () => Promise.reject(movedError()));
}

/** NFS has no open and no close, so a file stays open for a second or two after each use. */
export class OpenFileCache {
  /** Writes and syncs of these files must go through it. */
  readonly verifier = new WriteVerifier();
  private readonly slots = new Map<number, Slot>();
  private readonly closing = new Map<number, Promise<unknown>>();
  /** The files that were last read or written without being opened. */
  private readonly usedOnce = lruCache<number, true>(MAX_USED_ONCE);
  private sweeper: NodeJS.Timeout | undefined;
  private trimmer: NodeJS.Immediate | undefined;
  private readonly stopListening: () => void;

  constructor(private readonly fileSystem: FileSystem) {
    this.stopListening = fileSystem.listen({ finishCloses: (ino) => this.closeFile(ino) });
  }

  /** Runs `work` on the very file that `target` names, never on another that took its path. Do not nest calls. */
  use<Result>(target: LocatedFile, access: Access, work: (file: OpenFile) => Awaitable<Result>): Awaitable<Result> {
    return runSteps(this.using(target, access, work));
  }

  private *using<Result>(
    target: LocatedFile,
    access: Access,
    work: (file: OpenFile) => Awaitable<Result>,
  ): Steps<Result> {
    const identity = target.actual ?? target.attributes;
    let slot = this.slots.get(identity.ino);
    if (!slot || !isSameFile(slot, identity) || (slot.access === 'read' && access !== 'read')) {
      this.forget(identity);
      slot = this.add(identity, access, runSteps(this.open(target, access)));
    }
    slot.isFresh = true;
    slot.users++;
    try {
      const file = (slot.file = yield* wait(slot.file));
      const result = yield* wait(work(file));
      // A cached file opens again at no cost, while one that is open would have to take a handle at its next change.
      if (file.contents && this.slots.get(slot.ino) === slot) this.retire(slot);
      return result;
    } catch (error) {
      // The next try starts afresh, as it must if the home has restarted.
      if (this.slots.get(slot.ino) === slot) this.retire(slot);
      throw error;
    } finally {
      if (--slot.users === 0) slot.onIdle?.();
    }
  }

  /** @returns `undefined` if the file is to be found and read through `use`. */
  readOnce(file: HandleHint, read: SingleRead): Awaitable<ReadResult | undefined> {
    const isOpen = this.slots.has(file.ino);
    return !isOpen && this.isFirstUse(file) ? this.fileSystem.readAt(file.path, file, read) : undefined;
  }

  /** @returns `undefined` if the file is to be found and given to `write`. */
  writeOnce(file: HandleHint, write: SingleWrite): Awaitable<Written | undefined> {
    if (this.slots.get(file.ino)?.access === 'read-write' || !this.isFirstUse(file)) return undefined;
    return this.verifier.write(file.ino, write.sync, () => this.fileSystem.writeAt(file.path, file, write));
  }

  write(target: LocatedFile, { data, offset, sync }: SingleWrite): Awaitable<Written> {
    return this.use(target, 'read-write', (file) =>
      this.verifier.write(actualOf(target).ino, sync, () => {
        const { homeIncarnation } = file;
        return andThen(writeThrough(file, data, offset, sync), (attributes) => ({ attributes, homeIncarnation }));
      }),
    );
  }

  /** Takes over a file that was just made. */
  adopt(file: OpenFile): void {
    this.forget(file.attributes);
    this.add(file.attributes, 'read-write', file);
  }

  forget({ ino }: Pick<Identity, 'ino'>): void {
    const slot = this.slots.get(ino);
    if (slot) this.retire(slot);
  }

  async close(): Promise<void> {
    this.stopListening();
    clearTimeout(this.sweeper);
    for (const slot of this.slots.values()) this.retire(slot);
    await Promise.all(this.closing.values());
  }

  /** A file is opened only for its second use, since most get just one. */
  private isFirstUse({ ino }: Identity): boolean {
    if (this.usedOnce.has(ino)) return false;
    this.usedOnce.set(ino, true);
    return true;
  }

  private async closeFile(ino: number): Promise<void> {
    this.forget({ ino });
    await this.closing.get(ino);
  }

  private add({ ino, generation }: Identity, access: Access, file: Awaitable<OpenFile>): Slot {
    const slot = { ino, generation, access, file, users: 0, isFresh: true, onIdle: undefined };
    this.slots.set(ino, slot);
    // After the reply, which need not wait for another file's close.
    if (this.slots.size >= MAX_IDLE_FILES) this.trimmer ??= setImmediate(() => this.trim());
    this.sweeper ??= setTimeout(() => this.sweep(), SWEEP_MS);
    return slot;
  }

  private *open(target: LocatedFile, access: Access): Steps<OpenFile> {
    // Otherwise a COMMIT could overtake the flush of earlier writes.
    yield* wait(this.closing.get(actualOf(target).ino));

    let file;
    try {
      file = yield* wait(this.fileSystem.open(target.path, { access }));
    } catch (error) {
      if (hasCode(error, 'ENOENT', 'ENOTDIR', 'EISDIR', 'ELOOP', 'ENXIO')) throw movedError();
      if (!hasCode(error, 'EACCES')) throw error;
      file = yield* wait(this.openAsOwner(target, access));
    }
    return checked(file, actualOf(target));
  }

  /**
   * A program may write to a file that it made read-only, as git does, and NFS cannot tell that from a later open.
   * A node that is not root gets in only by giving itself permission for a moment.
   */
  private async openAsOwner(target: LocatedFile, access: Access): Promise<OpenFile> {
    const { path } = target;
    const setMode = (mode: number) =>
      this.fileSystem.setAttributes(path, { mode }, expecting(target)).catch((error: unknown) => {
        throw hasCode(error, 'EIDRM') ? movedError() : hasCode(error, 'EPERM') ? new FsError('EACCES') : error;
      });
    const now = await this.fileSystem.stat(path);
    if (!isSameFile(now, actualOf(target))) throw movedError();
    const mode = now.mode & PERMISSION_MASK;
    await setMode(mode | OWNER_READ_WRITE);
    const file = await orElse(this.fileSystem.open(path, { access }), async (error: unknown) => {
      await setMode(mode);
      throw error;
    });
    await checked(file, now);
    await file.setAttributes({ mode }).catch(async (error: unknown) => {
      await file.close();
      throw error;
    });
    return file;
  }

  private retire(slot: Slot): void {
    this.slots.delete(slot.ino);
    const earlier = this.closing.get(slot.ino);
    const closed = this.closeWhenIdle(slot, earlier).then(() => {
      if (this.closing.get(slot.ino) === closed) this.closing.delete(slot.ino);
    });
    this.closing.set(slot.ino, closed);
  }

  private async closeWhenIdle(slot: Slot, earlier: Promise<unknown> | undefined): Promise<void> {
    if (slot.users > 0) await new Promise<void>((resolve) => (slot.onIdle = resolve));
    const file = await orElse(slot.file, () => undefined);
    if (file) await orElse(file.close(), () => this.verifier.noteFailure(file.attributes.ino));
    await earlier;
  }

  private trim(): void {
    this.trimmer = undefined;
    for (const oldest of this.slots.values()) {
      if (this.slots.size <= MAX_IDLE_FILES - CLOSED_AT_ONCE) break;
      this.retire(oldest);
    }
  }

  private sweep(): void {
    for (const slot of this.slots.values()) {
      if (!slot.isFresh && slot.users === 0) this.retire(slot);
      slot.isFresh = false;
    }
    this.sweeper = this.slots.size > 0 ? setTimeout(() => this.sweep(), SWEEP_MS) : undefined;
  }
}
