import { LRUCache } from 'lru-cache';
import type { Awaitable } from '../../../base/awaitable';
import { Pacer, type Timer } from '../../../base/clock';
import { type FileType, typeOf } from '../../../base/files/attributes';
import { join, type Name, type Path } from '../../../base/path';
import type { Context } from '../../../cluster/context';
import type { DirectoryStat } from '../../../net/rpc/messages/fields';
import type { LocalEntries, LocalStat, Store } from '../../../store/store';
import type { StoreInodes } from '../inodes';
import type { DirectoryWatch, StoreMonitor } from '../watch/monitor';

const MAX_LOGS = 256;
/** Over all logs; about 30 MiB. */
const MAX_CHANGES = 262_144;
/** A log that has gone unread for this long ends, unless its directory is being watched anyway. */
const IDLE_MS = 10_000;

type LoggedChanges = Map<Name, FileType | undefined>;

class ChangeLog {
  changes: LoggedChanges = new Map();
  /** Names that other programs have changed, whose types are yet to be found. */
  readonly unexamined = new Set<Name>();
  /** The one of those that is being examined, unless it has changed again. */
  examining: Name | undefined;
  isBeingRead = false;
  wasUsed = true;
  watch: DirectoryWatch | undefined;
  timer: Timer | undefined;

  constructor(
    public stamp: number,
    readonly ino: number,
  ) {}
}

interface ChangesSince {
  readonly stamp: number;
  readonly changes: LoggedChanges;
  /** Those of them that other programs have made. */
  readonly found: LocalEntries;
}

/**
 * The changes to the large directories that a manager has read, so that they need not be read again each time their
 * change time moves. The federation notes its own, and the monitor reports other programs'.
 */
export class ChangeLogs {
  private totalChanges = 0;
  private readonly logs = new LRUCache<Path, ChangeLog>({
    max: MAX_LOGS,
    dispose: (log) => {
      this.drain(log);
      this.totalChanges -= log.unexamined.size;
      log.unexamined.clear();
      log.watch?.stop();
      log.timer?.cancel();
    },
  });
  private isClosed = false;

  constructor(
    private readonly context: Pick<Context, 'clock'>,
    private readonly store: Store,
    private readonly inodes: StoreInodes,
    private readonly monitor: Pick<StoreMonitor, 'changing' | 'noteServed' | 'watchDirectory'>,
  ) {}

  /** Call before the directory is opened. @returns the stamp of what is then read. */
  async begin(directory: Path, stat: LocalStat): Promise<number> {
    const log = new ChangeLog(this.inodes.uniqueVersion(), this.inodes.inoOf(stat));
    log.watch = await this.monitor.watchDirectory(directory, (names) => this.noteOthers(directory, log, names));
    this.logs.set(directory, log);
    this.endIfIdle(directory, log);
    if (this.isClosed) this.logs.clear();
    return log.stamp;
  }

  close(): void {
    this.isClosed = true;
    this.logs.clear();
  }

  /** What has changed since `stamp`, or `undefined` if the directory must be read again. */
  async since(directory: Path, stamp: number, stat: LocalStat): Promise<ChangesSince | undefined> {
    const log = this.logs.get(directory);
    if (log?.stamp !== stamp || log.ino !== this.inodes.inoOf(stat) || log.isBeingRead) return undefined;
    log.wasUsed = log.isBeingRead = true;
    await log.watch?.catchUp();
    const found = await this.examine(directory, log).catch(() => undefined);
    if (!found) this.end(directory, log);
    log.isBeingRead = false;
    if (!found || this.logs.peek(directory) !== log) return undefined;
    if (log.changes.size > 0) log.stamp = this.inodes.uniqueVersion();
    return { stamp: log.stamp, changes: this.drain(log), found };
  }

  /** Describes a directory for its manager, who is then told of any later time that no recorded change explains. */
  describe(directory: Path, stat: LocalStat): DirectoryStat {
    this.monitor.noteServed(directory, stat);
    return this.inodes.directoryOf(stat);
  }

  /** Runs `work`, which changes names in `directory` and tells `note` of each. */
  recording<T>(directory: Path, work: (note: NoteChange) => Awaitable<T>): Awaitable<T> {
    return this.monitor.changing(directory, (explain) =>
      work((name, type) => {
        explain(name);
        const log = this.logs.size === 0 ? undefined : this.logs.peek(directory);
        if (!log) return;
        // What is being found out about the name may be older than this change.
        if (log.examining === name) this.noteOthers(directory, log, [name]);
        this.record(directory, log, name, type);
      }),
    );
  }

  private record(directory: Path, log: ChangeLog, name: Name, type: FileType | undefined): void {
    if (!log.changes.has(name)) this.totalChanges++;
    log.changes.set(name, type);
    if (this.totalChanges > MAX_CHANGES) this.end(directory, log);
  }

  private noteOthers(directory: Path, log: ChangeLog, names: readonly Name[] | undefined): void {
    if (this.logs.peek(directory) !== log) return;
    const before = log.unexamined.size;
    for (const name of names ?? []) log.unexamined.add(name);
    this.totalChanges += log.unexamined.size - before;
    if (!names || this.totalChanges > MAX_CHANGES) this.end(directory, log);
  }

  /** Enters other programs' changes in the log. @returns the names that they have made. */
  private async examine(directory: Path, log: ChangeLog): Promise<LocalEntries> {
    const found: LocalEntries = { names: [], types: [] };
    const pacer = new Pacer(this.context.clock);
    for (const name of [...log.unexamined]) {
      if (!log.unexamined.delete(name)) break;
      this.totalChanges--;
      log.examining = name;
      const stat = await this.store.lstat(join(directory, name));
      log.examining = undefined;
      if (this.logs.peek(directory) !== log) break;
      const type = stat && typeOf(stat.mode);
      if (!log.unexamined.has(name)) this.record(directory, log, name, type);
      if (type) found.names.push(name);
      if (type) found.types.push(type);
      if (pacer.isDue()) await pacer.rest();
    }
    return found;
  }

  private endIfIdle(directory: Path, log: ChangeLog): void {
    if (!log.wasUsed && !log.watch?.isShared) this.end(directory, log);
    else log.timer = this.context.clock.after(IDLE_MS, () => this.endIfIdle(directory, log));
    log.wasUsed = false;
  }

  private end(directory: Path, log: ChangeLog): void {
    if (this.logs.peek(directory) === log) this.logs.delete(directory);
  }

  private drain(log: ChangeLog): LoggedChanges {
    const { changes } = log;
    log.changes = new Map();
    this.totalChanges -= changes.size;
    return changes;
  }
}

/** `type` is absent for a name that is now gone. */
type NoteChange = (name: Name, type?: FileType) => unknown;
