import { type Awaitable, lastly, trying } from '../../../base/awaitable';
import { msOf } from '../../../base/clock';
import { haveSameRights, isDirectory } from '../../../base/files/attributes';
import { type Name, nameOf, parentOf, type Path, ROOT } from '../../../base/path';
import type { Context } from '../../../cluster/context';
import type { LocalStat } from '../../../store/store';
import type { NameObserver } from '../../replica/disk';
import { isReservedName } from '../../replica/hidden-names';
import type { StoreInodes } from '../inodes';
import type { Checklist } from './round';
import { Watched, type Watches } from './watches';

/** For one directory between two rounds. Beyond it, reading the directory again is no more work. */
const MAX_NAMES = 65_536;
const NO_NAMES: readonly Name[] = [];

/** @param names Those that may have been made, replaced or removed, if known. Its attributes may have changed too. */
export type DirectoryListener = (names: readonly Name[] | undefined) => void;

export interface DirectoryWatch {
  /** Whether anyone else listens to the directory. */
  readonly isShared: boolean;
  /** Reports at once what can be known by now. */
  catchUp(): Promise<void>;
  stop(): void;
}

class WatchedDirectory extends Watched {
  readonly listeners = new Set<DirectoryListener>();
  readonly children = new Set<WatchedDirectory>();
  /** Its first check. */
  started: Promise<unknown> | undefined;
  /** As last checked; `undefined` if there was no directory. */
  last: LocalStat | undefined;
  /** Any change since must have given it another change time than `last` has. */
  wasQuiet = false;
  /** Names have changed since `last`, which explains new times. */
  hasNewNames = false;
  /** The first change time to have been served since names last changed. They cannot explain a later one. */
  servedCtimeNs: bigint | undefined;
  /** When the federation last changed names, which is such a bound too. After a hidden copy's change nothing is served. */
  changedAtWallMs = Infinity;
  /** By name: the changes that the system has reported, less those that the federation has made. */
  unexplained: Map<Name, number> | undefined;
  /** Those of `unexplained` that a change under way in the last round might yet have explained. */
  awaited: ReadonlySet<Name> | undefined;
  changesUnderWay = 0;
  /** How often it has been reported that anything may have changed. */
  doubts = 0;
  /** The last round that began with a report that anything may have changed. */
  expiredRound = -1;

  constructor(
    private readonly directories: WatchedDirectories,
    path: Path,
    readonly parent: WatchedDirectory | undefined,
  ) {
    super(path);
  }

  get isDirectory(): boolean {
    return true;
  }

  wake(): void {
    this.directories.due.add(this);
  }

  hear(name: Name | undefined): void {
    if (name === undefined) this.directories.doubtTree(this);
    else this.tally(name, 1);
  }

  tally(name: Name, step: 1 | -1): void {
    const counts = (this.unexplained ??= new Map<Name, number>());
    const count = (counts.get(name) ?? 0) + step;
    if (count === 0) counts.delete(name);
    else if (counts.size < MAX_NAMES) counts.set(name, count);
    else this.directories.doubted.add(this);
    this.hasNewNames = true;
    this.wake();
  }
}

/**
 * Finds the changes to directories, and tells other programs' from the federation's by counting: they may share a
 * change time, but not an event. A directory's ancestors are watched with it, since moving one changes its path.
 */
export class WatchedDirectories implements Checklist<WatchedDirectory>, NameObserver {
  readonly due = new Set<WatchedDirectory>();
  readonly polled = new Set<WatchedDirectory>();
  /** Anything may have changed in these. */
  readonly doubted = new Set<WatchedDirectory>();
  private readonly skipped = new Set<WatchedDirectory>();
  private readonly directories = new Map<Path, WatchedDirectory>();
  private rounds = 0;

  constructor(
    private readonly context: Pick<Context, 'clock' | 'counters'>,
    private readonly inodes: StoreInodes,
    private readonly watches: Watches,
  ) {}

  get isEmpty(): boolean {
    return this.directories.size === 0;
  }

  async add(path: Path, listener: DirectoryListener): Promise<DirectoryWatch> {
    const directory = this.entryFor(path);
    let isStarted = false;
    const own: DirectoryListener = (names) => isStarted && listener(names);
    directory.listeners.add(own);
    await directory.started;
    isStarted = true;
    return {
      get isShared() {
        return directory.listeners.size > 1;
      },
      catchUp: () => this.catchUp(directory),
      stop: () => directory.listeners.delete(own) && this.dropIfUnused(directory),
    };
  }

  /** Runs `work`, which changes names in `path` and tells `note` of each as soon as it has. */
  changing<T>(path: Path, work: (note: (name: Name) => void) => Awaitable<T>): Awaitable<T> {
    const directory = this.directories.get(path);
    if (!directory) return trying(() => work(ignore));
    const [{ lasting, doubts }, { rounds }] = [directory, this];
    directory.changesUnderWay++;
    directory.hasNewNames = true;
    const note = (name: Name) => {
      directory.hasNewNames = true;
      directory.servedCtimeNs = undefined;
      directory.changedAtWallMs = this.context.clock.wallMs();
      if (lasting === undefined || lasting !== directory.lasting) return;
      // Otherwise its event may have been reported already, and the count would cancel another program's.
      if (this.rounds - rounds < 2 && directory.doubts === doubts) directory.tally(name, -1);
      this.watches.noteOwnEvent();
    };
    const working = trying(() => work(note));
    return lastly(working, () => {
      directory.changesUnderWay--;
      // A change that has failed gives no event, and must not explain the times that a program sets much later.
      directory.wake();
    });
  }

  noteServed(path: Path, { ctimeNs }: LocalStat): void {
    const directory = this.directories.get(path);
    if (directory) directory.servedCtimeNs ??= ctimeNs;
  }

  noteRevealed(path: Path): void {
    const directory = this.directories.get(path);
    if (directory) this.doubted.add(directory);
  }

  noteHidden(path: Path): void {
    const parent = this.directories.get(parentOf(path));
    if (parent?.lasting !== undefined) parent.hear(nameOf(path));
  }

  /** The paths at and beneath it may lead to other directories now. */
  doubtTree(top: WatchedDirectory): void {
    const tree = [top];
    for (const directory of tree) {
      this.doubted.add(directory);
      this.due.add(directory);
      for (const child of directory.children) tree.push(child);
    }
  }

  async check(directory: WatchedDirectory): Promise<void> {
    if (!this.has(directory)) return;
    await this.compare(directory);
    if (directory.awaited) directory.wake();
  }

  skip(directory: WatchedDirectory): void {
    if (!this.has(directory)) return;
    if (!this.polled.has(directory)) this.due.add(directory);
    if (directory.expiredRound !== this.rounds) this.skipped.add(directory);
  }

  beginRound(): void {
    this.rounds++;
    for (const directory of this.skipped) {
      directory.expiredRound = this.rounds;
      this.doubted.add(directory);
      this.context.counters.unwatched++;
    }
    this.skipped.clear();
    for (const directory of [...this.due]) {
      if (!this.has(directory)) this.due.delete(directory);
      else if (!this.doubted.has(directory)) this.reportNames(directory);
    }
    this.endRound();
  }

  endRound(): void {
    for (const directory of this.doubted) this.reportDoubt(directory);
  }

  private async catchUp(directory: WatchedDirectory): Promise<void> {
    this.watches.deliver();
    const isIdle = directory.changesUnderWay === 0;
    if (directory.lasting === undefined && isIdle && !directory.hasNewNames && directory.wasQuiet)
      await this.compare(directory);
    if (this.doubted.has(directory)) this.reportDoubt(directory);
    else if (isIdle && directory.changesUnderWay === 0) this.reportNames(directory);
  }

  private async compare(directory: WatchedDirectory, isFirst = false): Promise<void> {
    const { watches } = this;
    const askedAtWallMs = this.context.clock.wallMs();
    const hadNewNames = directory.hasNewNames || directory.changesUnderWay > 0;
    directory.hasNewNames = false;
    const found = await watches.inspect(directory);
    const stat = found && isDirectory(found.stat) ? found.stat : undefined;
    const { last, lasting, wasQuiet } = directory;
    if (found && stat && this.has(directory)) watches.adopt(directory, found);
    else {
      watches.release(directory);
      watches.discard(found);
    }
    if (!this.has(directory)) return;
    if (directory.lasting === undefined) this.polled.add(directory);
    else this.polled.delete(directory);
    directory.last = stat;
    directory.wasQuiet = !stat || this.inodes.wasQuietAt(stat, askedAtWallMs);
    if (isFirst || (!stat && !last)) return;

    if (!stat || !last || stat.dev !== last.dev || stat.ino !== last.ino || stat.generation !== last.generation)
      this.doubtTree(directory);
    else if (lasting !== undefined && lasting === directory.lasting) {
      const isLater = directory.changesUnderWay === 0 && isLaterThanNames(directory, stat);
      if (isLater || hasNewAttributes(last, stat, hadNewNames || directory.hasNewNames)) tell(directory, NO_NAMES);
    } else if (directory.lasting === undefined && hadNewNames) {
      // Without a watch the federation's changes hide other programs', so polling tells nothing.
      directory.wasQuiet = false;
      this.skip(directory);
    } else if (!wasQuiet || stat.ctimeNs !== last.ctimeNs) this.doubted.add(directory);
  }

  /** Call when the events have been delivered. */
  private reportNames(directory: WatchedDirectory): void {
    const { unexplained, awaited, changesUnderWay } = directory;
    if (!unexplained) return;
    const names: Name[] = [];
    for (const [name, count] of unexplained) {
      if (count > 0 && changesUnderWay > 0 && !awaited?.has(name)) continue;
      if (count > 0 && !(directory.path === ROOT && isReservedName(name))) names.push(name);
      unexplained.delete(name);
    }
    directory.awaited = unexplained.size > 0 ? new Set(unexplained.keys()) : undefined;
    if (unexplained.size === 0) directory.unexplained = undefined;
    if (names.length > 0) tell(directory, names);
  }

  private reportDoubt(directory: WatchedDirectory): void {
    this.doubted.delete(directory);
    directory.doubts++;
    // A count that is left over could cancel another program's change.
    directory.unexplained = directory.awaited = undefined;
    tell(directory, undefined);
  }

  private entryFor(path: Path): WatchedDirectory {
    let directory = this.directories.get(path);
    if (directory) return directory;
    const parent = path === ROOT ? undefined : this.entryFor(parentOf(path));
    this.directories.set(path, (directory = new WatchedDirectory(this, path, parent)));
    parent?.children.add(directory);
    // After its parent's watch, or the parent could be moved unseen in between.
    const start = () => this.compare(directory, true);
    directory.started = parent?.started?.then(start) ?? start();
    return directory;
  }

  private dropIfUnused(start: WatchedDirectory): void {
    let directory: WatchedDirectory | undefined = start;
    for (; directory && directory.listeners.size + directory.children.size === 0; directory = directory.parent) {
      this.directories.delete(directory.path);
      directory.parent?.children.delete(directory);
      this.watches.release(directory);
      for (const set of [this.due, this.polled, this.doubted, this.skipped]) set.delete(directory);
    }
  }

  private has(directory: WatchedDirectory): boolean {
    return this.directories.get(directory.path) === directory;
  }
}

/** A change of names gives both times one value. Setting anything else moves only the change time. */
function hasNewAttributes(last: LocalStat, now: LocalStat, hasNewNames: boolean): boolean {
  if (last.mode !== now.mode || !haveSameRights(last, now)) return true;
  if (last.ctimeNs === now.ctimeNs && last.mtimeNs === now.mtimeNs) return false;
  return !hasNewNames || now.mtimeNs !== now.ctimeNs;
}

function isLaterThanNames({ servedCtimeNs, changedAtWallMs }: WatchedDirectory, { ctimeNs }: LocalStat): boolean {
  // The clock may give only whole milliseconds.
  return ctimeNs > (servedCtimeNs ?? ctimeNs) || msOf(ctimeNs) > changedAtWallMs + 1;
}

function tell(directory: WatchedDirectory, names: readonly Name[] | undefined): void {
  directory.servedCtimeNs = undefined;
  directory.changedAtWallMs = Infinity;
  for (const listener of directory.listeners) listener(names);
}

function ignore(): void {
  // Nobody watches the directory.
}
