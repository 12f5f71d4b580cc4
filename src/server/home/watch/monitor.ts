// This folder finds the changes that other programs make in this node's store, so that the tokens which cover them can
// be recalled.
import type { Timer } from '../../../base/clock';
import type { Name, Path } from '../../../base/path';
import type { Context } from '../../../cluster/context';
import type { LocalStat, Store } from '../../../store/store';
import type { StoreInodes } from '../inodes';

const MAX_POLLED_FILES = 1024;

/**
 * Told of files that are no longer watched. If `isChanged`, their data must be dropped even if their version is the
 * same, as it can be after stores to a mapping. Otherwise they only may have changed, and their version tells.
 */
export type FilesListener = (inos: readonly number[], isChanged: boolean) => void;

/** @param names Those that may have been made, replaced or removed, if known. Its attributes may have changed too. */
export type DirectoryListener = (names: readonly Name[] | undefined) => void;

export interface DirectoryWatch {
  stop(): void;
}

/** Calls back within half of `revalidate` of another program's change, or of a time at which it could not tell. */
export class StoreMonitor {
  private readonly files = new Map<number, { path: Path; stat: LocalStat; isQuiet: boolean }>();
  private readonly directories = new Set<{ path: Path; ctimeNs: bigint | undefined; listener: DirectoryListener }>();
  private readonly listeners: FilesListener[] = [];
  private timer: Timer | undefined;
  private isClosed = false;

  constructor(
    private readonly context: Pick<Context, 'clock' | 'config'>,
    private readonly store: Store,
    private readonly inodes: StoreInodes,
  ) {}

  onFiles(listener: FilesListener): void {
    this.listeners.push(listener);
  }

  /**
   * Watches anything but a directory, until `unwatchFile` or until the listeners are told of it. Call it for each token,
   * with the `stat` that is served, and before data is read. One that differs from the last counts as a change.
   */
  watchFile(path: Path, stat: LocalStat): void {
    const ino = this.inodes.inoOf(stat);
    if (this.files.has(ino)) return;
    this.files.set(ino, { path, stat, isQuiet: this.inodes.wasQuietAt(stat, this.context.clock.wallMs()) });
    this.schedule();
  }

  /** Call when a file's last token is gone, and before the federation changes it. */
  unwatchFile(ino: number): void {
    this.files.delete(ino);
  }

  /**
   * Reports every change from when it resolves until `stop`, so call it before reading the directory. It goes by the
   * path, at which there may be no directory, or later another. Changes made through `ChangeLogs.recording` need not be
   * reported.
   */
  async watchDirectory(path: Path, listener: DirectoryListener): Promise<DirectoryWatch> {
    const watched = { path, ctimeNs: await this.quietCtimeOf(path), listener };
    this.directories.add(watched);
    this.schedule();
    return { stop: () => void this.directories.delete(watched) };
  }

  close(): void {
    this.isClosed = true;
    this.timer?.cancel();
  }

  private schedule(): void {
    if (this.timer || this.isClosed || this.files.size + this.directories.size === 0) return;
    this.timer = this.context.clock.after(this.context.config.revalidateMs / 4, () => void this.round());
  }

  private async round(): Promise<void> {
    const [changed, unknown]: [number[], number[]] = [[], []];
    const directories = [...this.directories].map(async (watched) => {
      const before = watched.ctimeNs;
      watched.ctimeNs = await this.quietCtimeOf(watched.path);
      const isSame = before !== undefined && before === watched.ctimeNs;
      if (!isSame && this.directories.has(watched) && !this.isClosed) watched.listener(undefined);
    });
    const files = [...this.files].map(async ([ino, file], index) => {
      const now = index < MAX_POLLED_FILES ? await this.store.lstat(file.path).catch(() => undefined) : undefined;
      if (this.files.get(ino) !== file) return;
      if (file.isQuiet && now?.ino === file.stat.ino && now.ctimeNs === file.stat.ctimeNs) return;
      this.files.delete(ino);
      (now ? changed : unknown).push(ino);
    });
    await Promise.all([...directories, ...files]);
    for (const listener of this.isClosed ? [] : this.listeners) {
      if (changed.length > 0) listener(changed, true);
      if (unknown.length > 0) listener(unknown, false);
    }
    this.timer = undefined;
    this.schedule();
  }

  private async quietCtimeOf(path: Path): Promise<bigint | undefined> {
    const askedAtWallMs = this.context.clock.wallMs();
    const stat = await this.store.lstat(path).catch(() => undefined);
    if (!stat) return 0n;
    return this.inodes.wasQuietAt(stat, askedAtWallMs) ? stat.ctimeNs + stat.ino : undefined;
  }
}
