import { orElse } from '../../../base/awaitable';
import { lruCache } from '../../../base/lru';
import type { Path } from '../../../base/path';
import type { Context } from '../../../cluster/context';
import type { LocalStat, Store, StoreFile } from '../../../store/store';
import type { Catalog } from '../../replica/catalog';
import type { StoreInodes } from '../inodes';
import type { Checklist } from './round';
import { type SleepingFile, SleepingFiles } from './sleeping-files';
import { type Sleepers, Watched, type Watches } from './watches';

/** Of those that do not sleep; about 16 MiB. Of any more only the number is kept, until its tokens are recalled. */
const MAX_AWAKE = 65_536;
const MAX_WRITTEN_BY_OTHERS = 1024;
/** A program that keeps storing to a mapping moves the file's times more often than this. */
const WRITER_MS = 60_000;

/**
 * Told of files that are no longer watched, and may have changed. Their change times tell, unless `isChanged`: then
 * their data may differ under the same time, as after stores to a mapping.
 */
export type FilesListener = (inos: readonly number[], isChanged: boolean) => void;

/** This node's own use of a file, which would pass for a program's. */
export interface OwnUse {
  /** Whether it has the file open for writing or locking. */
  isHeld(ino: number): boolean;
  /** Whether it has the file open only as `file`, and has no lease on it. */
  isOnly(ino: number, file: StoreFile): boolean;
}

/** `isChanged`, by inode number. */
type Verdicts = Map<number, boolean>;

class WatchedFile extends Watched {
  /** Nothing can tell whether a program has it mapped, so only its times can show a change. */
  isUnwatchable = false;

  constructor(
    private readonly files: WatchedFiles,
    path: Path,
    readonly ino: number,
    readonly stamp: number,
    /** Its times may not show what a writer has done, so each check asks whether it has one. */
    public mayBeMapped: boolean,
  ) {
    super(path);
  }

  get isDirectory(): boolean {
    return false;
  }

  wake(): void {
    this.files.wake(this);
  }

  hear(): void {
    this.files.end(this, true);
  }
}

/** Compares files and symbolic links with what was served of them. */
export class WatchedFiles implements Checklist<WatchedFile>, Sleepers {
  readonly due = new Set<WatchedFile>();
  readonly polled = new Set<WatchedFile>();
  readonly listeners: FilesListener[] = [];
  private readonly files = new Map<number, WatchedFile>();
  readonly sleeping = new SleepingFiles();
  /** To be reported at the next chance, when the next round begins, and when the one after that does. */
  private ended: Verdicts = new Map();
  private expiring: Verdicts = new Map();
  private unwatched: Verdicts = new Map();
  /** While this node has a file open for writing no lease tells of other writers, so it also goes by when it last saw one. */
  private readonly writtenByOthers = lruCache<number, { readonly untilMs: number }>(MAX_WRITTEN_BY_OTHERS);
  private isShort = false;

  constructor(
    private readonly context: Pick<Context, 'clock' | 'counters'>,
    private readonly store: Store,
    private readonly catalog: Pick<Catalog, 'copyOf' | 'renumbered'>,
    private readonly inodes: StoreInodes,
    private readonly watches: Watches,
    private readonly own: OwnUse,
  ) {
    watches.sleepers = this;
  }

  get isEmpty(): boolean {
    return this.files.size + this.sleeping.size + this.ended.size + this.expiring.size + this.unwatched.size === 0;
  }

  add(path: Path, stat: LocalStat, askedAtWallMs: number): void {
    const [ino, stamp] = [this.inodes.inoOf(stat), stampOf(stat)];
    const known = this.files.get(ino)?.stamp ?? this.sleeping.stampOf(ino);
    const isQuiet = this.inodes.wasQuietAt(stat, askedAtWallMs);
    if (known !== undefined) {
      if (known !== stamp || !isQuiet) note(this.ended, ino, false);
      return;
    }
    const { watcher } = this.store;
    const isHeld = this.own.isHeld(ino);
    const mayBeMapped = isHeld ? watcher.mayHideStores(stat) : watcher.isInMemory(stat);
    if (!isQuiet || this.files.size >= MAX_AWAKE) {
      if (isQuiet) this.noteShortage();
      if (!this.ended.get(ino) && !this.expiring.get(ino)) note(this.unwatched, ino, isQuiet && mayBeMapped);
      return;
    }
    const file = new WatchedFile(this, path, ino, stamp, mayBeMapped);
    this.files.set(ino, file);
    // Before the next round a program could map it, store to it and end, and leave no trace.
    if (mayBeMapped && !isHeld) void this.check(file);
    (this.watches.hasRoomFor(file) && !mayBeMapped ? this.due : this.polled).add(file);
  }

  /** Call before data is read, since what is read while a program has the file mapped may change under its version. */
  noteRead(file: StoreFile, stat: LocalStat): void {
    const { watcher } = this.store;
    if (!watcher.mayHideStores(stat) || !this.inodes.wasQuietAt(stat, this.context.clock.wallMs())) return;
    const ino = this.inodes.inoOf(stat);
    const isHeld = this.own.isHeld(ino);
    const hasWriter = isHeld ? this.mayHaveOtherWriter(ino, file, stat) : watcher.hasWriter(file, stat);
    if (hasWriter && !isHeld) this.noteWriter(ino);
    // Asking may have shown what kind of disk it is on.
    if (hasWriter ?? watcher.mayHideStores(stat)) note(this.ended, ino, true);
  }

  remove(ino: number): void {
    const file = this.files.get(ino) ?? this.rouse(this.sleeping.takeFile(ino));
    if (!file) return;
    this.files.delete(ino);
    this.due.delete(file);
    this.polled.delete(file);
    this.watches.release(file);
  }

  end(file: WatchedFile, isChanged: boolean, verdicts = this.ended): void {
    if (!this.has(file)) return;
    note(verdicts, file.ino, isChanged);
    this.remove(file.ino);
  }

  async check(file: WatchedFile): Promise<void> {
    if (!this.has(file)) return;
    const { store, watches } = this;
    const needsOpening = file.mayBeMapped || (!file.isUnwatchable && watches.hasRoomFor(file));
    const found = needsOpening && !this.own.isHeld(file.ino) ? await watches.inspect(file) : undefined;
    const stat = found?.stat ?? (await orElse(store.lstat(file.path), () => undefined));
    if (!stat || !this.isAsServed(file, stat)) {
      if (this.has(file) && this.own.isHeld(file.ino)) this.noteWriter(file.ino);
      this.end(file, false);
    } else if (found && !this.own.isHeld(file.ino)) {
      if (found.hasWriter !== false && file.mayBeMapped && store.watcher.mayHideStores(stat)) this.end(file, true);
      file.mayBeMapped = store.watcher.isInMemory(stat);
      file.isUnwatchable = found.hasWriter === undefined;
    }
    if (this.has(file) && found?.hasWriter === false && found.once !== undefined) {
      this.polled.delete(file);
      watches.adopt(file, found);
      if (found.lasting === undefined && !this.due.has(file)) this.putToSleep(file, found.once);
      return;
    }
    // There a program can map it, store to it and end between two checks, and leave no trace.
    if (found && store.watcher.isInMemory(found.stat)) this.end(file, true);
    watches.release(file);
    watches.discard(found);
    if (this.has(file)) this.polled.add(file);
  }

  skip(file: WatchedFile): void {
    if (!this.has(file)) return;
    this.noteShortage();
    this.end(file, file.mayBeMapped, this.expiring);
  }

  /** Whether a file has gone unwatched since the last call. */
  takeShortage(): boolean {
    const { isShort } = this;
    this.isShort = false;
    return isShort;
  }

  rouse(sleeper: SleepingFile | undefined): WatchedFile | undefined {
    if (!sleeper) return undefined;
    const file = new WatchedFile(this, sleeper.path, sleeper.ino, sleeper.stamp, false);
    this.files.set(file.ino, file);
    this.watches.adopt(file, { once: sleeper.watch, lasting: undefined });
    return file;
  }

  wake(file: WatchedFile): void {
    if (this.files.size > MAX_AWAKE) this.skip(file);
    else if (this.has(file)) this.due.add(file);
  }

  beginRound(): void {
    for (const [ino, isChanged] of this.expiring) note(this.ended, ino, isChanged);
    [this.expiring, this.unwatched] = [this.unwatched, new Map<number, boolean>()];
    this.endRound();
  }

  endRound(): void {
    if (this.ended.size === 0) return;
    const [changed, unknown]: [number[], number[]] = [[], []];
    const { ended } = this;
    this.ended = new Map();
    for (const [ino, isChanged] of ended) {
      const later = this.unwatched.get(ino) ?? false;
      this.unwatched.delete(ino);
      this.remove(ino);
      (isChanged || later ? changed : unknown).push(ino);
    }
    for (const listener of this.listeners) {
      if (changed.length > 0) listener(changed, true);
      if (unknown.length > 0) listener(unknown, false);
    }
  }

  private putToSleep(file: WatchedFile, watch: number): void {
    this.files.delete(file.ino);
    this.sleeping.add({ ino: file.ino, stamp: file.stamp, watch, path: file.path });
    this.watches.forget(watch, file);
  }

  private mayHaveOtherWriter(ino: number, file: StoreFile, stat: LocalStat): boolean {
    if (this.context.clock.nowMs() < (this.writtenByOthers.get(ino)?.untilMs ?? -Infinity)) return true;
    return this.own.isOnly(ino, file) && this.store.watcher.isShared(file, stat);
  }

  private noteWriter(ino: number): void {
    this.writtenByOthers.set(ino, { untilMs: this.context.clock.nowMs() + WRITER_MS });
  }

  private noteShortage(): void {
    this.context.counters.unwatched++;
    this.isShort = true;
  }

  private has(file: WatchedFile): boolean {
    return this.files.get(file.ino) === file;
  }

  private isAsServed(file: WatchedFile, local: LocalStat): boolean {
    const stat = this.catalog.copyOf(local)?.describe(local) ?? this.catalog.renumbered(local);
    return this.inodes.inoOf(stat) === file.ino && stampOf(stat) === file.stamp;
  }
}

function stampOf({ ctimeNs, generation }: LocalStat): number {
  return Number(BigInt.asUintN(52, ctimeNs)) + generation;
}

function note(verdicts: Verdicts, ino: number, isChanged: boolean): void {
  if (isChanged || !verdicts.has(ino)) verdicts.set(ino, isChanged);
}
