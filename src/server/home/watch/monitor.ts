// This folder finds the changes that other programs make in this node's store, so that the tokens which cover them can
// be recalled. In each round it compares files (watched-files.ts) and directories (watched-directories.ts) with what
// they were. One that has a watch (watches.ts) is left out until that tells of something. The others are polled within
// a budget (round.ts), and beyond it are reported as if they had changed.
import type { Awaitable } from '../../../base/awaitable';
import type { Timer } from '../../../base/clock';
import type { Name, Path } from '../../../base/path';
import type { Context } from '../../../cluster/context';
import type { LocalStat, StoreFile } from '../../../store/store';
import type { Replicas } from '../../replica/replicas';
import type { StoreInodes } from '../inodes';
import { type Checklist, Round } from './round';
import { type DirectoryListener, type DirectoryWatch, WatchedDirectories } from './watched-directories';
import { type FilesListener, type OwnUse, WatchedFiles } from './watched-files';
import { Watches } from './watches';

export type { Checklist, DirectoryListener, DirectoryWatch, FilesListener };

/** A change just after its check is found by the end of the next round. */
const ROUNDS_PER_REVALIDATE = 4;

/** Calls back within half of `revalidate` of another program's change, or of a time at which it could not tell. */
export class StoreMonitor {
  private readonly watches: Watches;
  private readonly files: WatchedFiles;
  private readonly directories: WatchedDirectories;
  /** In the order of their claims on the budget. */
  private readonly lists: Checklist<unknown>[];
  private readonly periodMs: number;
  private timer: Timer | undefined;
  private round: Round | undefined;
  private isClosed = false;

  constructor(
    private readonly context: Pick<Context, 'clock' | 'config' | 'counters' | 'membership' | 'rpc'>,
    { disk, catalog }: Pick<Replicas, 'disk' | 'catalog'>,
    inodes: StoreInodes,
    own: OwnUse,
  ) {
    this.periodMs = context.config.revalidateMs / ROUNDS_PER_REVALIDATE;
    this.watches = new Watches(context, disk.store.watcher);
    this.files = new WatchedFiles(context, disk.store, catalog, inodes, this.watches, own);
    this.directories = new WatchedDirectories(context, inodes, this.watches);
    this.lists = [this.directories, this.files];
    disk.observer = this.directories;
  }

  onFiles(listener: FilesListener): void {
    this.files.listeners.push(listener);
  }

  /**
   * Watches anything but a directory, until `unwatchFile` or until the listeners are told of it. Call it for each token,
   * with the `stat` that is served. One that differs from the last counts as a change.
   * @param path Any of its names. Moving a directory above it is no change of the file.
   * @param askedAtWallMs When the store was asked for `stat`. A change just after that may have got the same change time.
   */
  watchFile(path: Path, stat: LocalStat, askedAtWallMs: number): void {
    this.files.add(path, stat, askedAtWallMs);
    this.schedule(this.periodMs);
  }

  /** Call before reading a file's data for anyone who may cache it, with the `stat` that gives its version. */
  noteRead(file: StoreFile, stat: LocalStat): void {
    this.files.noteRead(file, stat);
    this.schedule(this.periodMs);
  }

  /** Call when a file's last token is gone, and before the federation changes it. */
  unwatchFile(ino: number): void {
    this.files.remove(ino);
  }

  /**
   * Reports every change from when it resolves until `stop`, so call it before reading the directory. It goes by the
   * path, at which there may be no directory, or later another.
   */
  watchDirectory(path: Path, listener: DirectoryListener): Promise<DirectoryWatch> {
    const watch = this.directories.add(path, listener);
    this.schedule(this.periodMs);
    return watch;
  }

  /** Runs `work`, which changes names in `directory` and tells `note` of each. Those changes need not be reported. */
  changing<T>(directory: Path, work: (note: (name: Name) => void) => Awaitable<T>): Awaitable<T> {
    return this.directories.changing(directory, work);
  }

  /** Call with a directory's `stat` that its manager gets. A `touch` after it would pass for the change of names before. */
  noteServed(directory: Path, stat: LocalStat): void {
    this.directories.noteServed(directory, stat);
  }

  /** Has each round go through `list` too. @returns what to call when that ceases to be empty. */
  include(list: Checklist<unknown>): () => void {
    this.lists.splice(-1, 0, list);
    return () => this.schedule(this.periodMs);
  }

  close(): void {
    this.isClosed = true;
    this.timer?.cancel();
    this.round?.stop();
  }

  private schedule(delayMs: number): void {
    if (this.timer || this.isClosed || this.lists.every(({ isEmpty }) => isEmpty)) return;
    this.timer = this.context.clock.after(delayMs, () => void this.runRound());
  }

  private async runRound(): Promise<void> {
    const { clock, counters } = this.context;
    const { watches, directories, files, lists } = this;
    const startMs = clock.nowMs();
    watches.deliver();
    watches.shed(files.takeShortage());
    for (const list of lists) list.beginRound();
    await (this.round = new Round(clock, this.periodMs)).run(lists);
    if (this.isClosed) return;
    for (const list of lists) list.endRound?.();
    counters.watches = watches.count;
    counters.polled = directories.polled.size + files.polled.size;
    this.timer = undefined;
    this.schedule(Math.max(0, startMs + this.periodMs - clock.nowMs()));
  }
}
