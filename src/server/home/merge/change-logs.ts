import { LRUCache } from 'lru-cache';
import type { FileType } from '../../../base/files/attributes';
import type { Name, Path } from '../../../base/path';
import type { Context } from '../../../cluster/context';
import type { LocalStat, Store, StoreDirectory } from '../../../store/store';
import { type StoreInodes, tickMsOf } from '../inodes';

const MAX_LOGS = 256;
/** Over all logs; about 30 MiB. */
const MAX_CHANGES = 262_144;
/** Reading a directory again only to be sure takes at most this share of a node's time. */
const DUTY = 0.05;
/** Each write to a file in a watched directory wakes the node, so a watch ends once the federation's changes pause. */
const WATCH_MS = 1000;

type LoggedChanges = Map<Name, FileType | undefined>;

class ChangeLog {
  /** What the directory's change time is unless another program has changed it. */
  expectedCtimeNs: bigint | undefined;
  changes: LoggedChanges = new Map();
  changesUnderWay = 0;
  /** Another program's change could have got the same change time as one of the federation's. */
  isUnsure = false;
  /** When the directory must be read again, if it is unsure. */
  rereadMs = Infinity;
  /** While the federation changes the directory, the system reports every change to it. */
  stopWatching: (() => void) | undefined;
  watchUntilMs = 0;
  /** By name: the changes that the system has reported, less those that the federation has made. */
  readonly unexplained = new Map<Name, number>();

  constructor(
    public stamp: number,
    readonly ino: number,
    readonly startedMs: number,
    readonly tickMs: number,
  ) {}
}

/**
 * The federation's own changes to the large directories that a manager has read, so that they need not be read again
 * each time their change time moves.
 */
export class ChangeLogs {
  private totalChanges = 0;
  private readonly logs = new LRUCache<Path, ChangeLog>({
    max: MAX_LOGS,
    dispose: (log) => {
      this.drain(log);
      log.expectedCtimeNs = undefined;
      log.stopWatching?.();
    },
  });

  constructor(
    private readonly context: Pick<Context, 'clock' | 'config'>,
    private readonly store: Store,
    private readonly inodes: StoreInodes,
  ) {}

  /** Call before the first name is read. A change under way at that moment shows as another program's. */
  begin(directory: Path, stat: LocalStat, reader: StoreDirectory): ChangeLog {
    const { clock } = this.context;
    const log = new ChangeLog(this.inodes.uniqueVersion(), this.inodes.inoOf(stat), clock.nowMs(), tickMsOf(stat));
    log.expectedCtimeNs = stat.ctimeNs;
    log.isUnsure = !this.inodes.wasQuietAt(stat, clock.wallMs());
    log.watchUntilMs = log.startedMs + WATCH_MS + log.tickMs;
    this.logs.set(directory, log);
    if (log.isUnsure) this.watch(log, reader);
    return log;
  }

  /** Call when the last name has been read. */
  finishReading(log: ChangeLog): void {
    const pauseMs = (this.context.clock.nowMs() - log.startedMs) / DUTY;
    log.rereadMs = Math.min(log.rereadMs, log.startedMs + pauseMs);
  }

  close(): void {
    this.logs.clear();
  }

  /** What has changed since `stamp`, or `undefined` if the directory must be read again. */
  since(directory: Path, stamp: number, stat: LocalStat): { stamp: number; changes: LoggedChanges } | undefined {
    const log = this.logs.get(directory);
    if (log?.stamp !== stamp || log.ino !== this.inodes.inoOf(stat)) return undefined;
    if (log.expectedCtimeNs === undefined) return undefined;
    if (log.changesUnderWay === 0 && log.expectedCtimeNs !== stat.ctimeNs) return undefined;
    if (log.isUnsure && this.context.clock.nowMs() >= log.rereadMs) return undefined;
    for (const count of log.unexplained.values()) if (count > 0 && log.changesUnderWay === 0) return undefined;
    if (log.changes.size > 0) log.stamp = this.inodes.uniqueVersion();
    return { stamp: log.stamp, changes: this.drain(log) };
  }

  /** Runs `work`, which changes names in `directory` and tells `note` of each. */
  recording<T>(directory: Path, work: (note: NoteChange) => Promise<T>): Promise<T> {
    const log = this.logs.size === 0 ? undefined : this.logs.peek(directory);
    if (log?.expectedCtimeNs !== undefined) return this.record(directory, log, work);
    // A log that is begun while this change is under way would lack it.
    return work(() => this.logs.size > 0 && this.logs.delete(directory));
  }

  private async record<T>(directory: Path, log: ChangeLog, work: (note: NoteChange) => Promise<T>): Promise<T> {
    const ctimeNs = () =>
      this.store.lstat(directory).then(
        (stat) => stat?.ctimeNs,
        () => undefined,
      );
    log.isUnsure = true;
    const isFirst = log.changesUnderWay++ === 0;
    try {
      log.watchUntilMs = Infinity;
      if (!log.stopWatching) await this.resumeWatch(directory, log);
      if (isFirst && log.expectedCtimeNs !== (await ctimeNs())) log.expectedCtimeNs = undefined;
      return await work((name, type) => {
        if (this.logs.peek(directory) !== log || this.totalChanges >= MAX_CHANGES) {
          this.logs.delete(directory);
          return;
        }
        if (!log.changes.has(name)) this.totalChanges++;
        log.changes.set(name, type);
        tally(log.unexplained, name, -1);
      });
    } finally {
      const nowNs = await ctimeNs();
      if (log.expectedCtimeNs !== undefined) log.expectedCtimeNs = nowNs;
      if (--log.changesUnderWay === 0) log.watchUntilMs = this.context.clock.nowMs() + WATCH_MS + log.tickMs;
    }
  }

  private async resumeWatch(directory: Path, log: ChangeLog): Promise<void> {
    const reader = await this.store.openDirectory(directory).catch(() => undefined);
    if (!log.stopWatching && this.logs.peek(directory) === log) this.watch(log, reader);
    await reader?.close();
  }

  /** Has the system report each change. Another program's may share a tick with the federation's, but not a report. */
  private watch(log: ChangeLog, reader: StoreDirectory | undefined): void {
    const { clock, config } = this.context;
    const stop = reader?.watch((name) => {
      tally(log.unexplained, name, 1);
      if (log.unexplained.size > MAX_CHANGES) log.expectedCtimeNs = undefined;
    });
    if (!stop) log.rereadMs = Math.min(log.rereadMs, log.startedMs + config.revalidateMs / 2);
    const endIfDue = () => {
      const leftMs = Math.min(WATCH_MS, log.watchUntilMs - clock.nowMs());
      if (leftMs > 0 && log.expectedCtimeNs !== undefined) timer = clock.after(leftMs, endIfDue);
      else log.stopWatching?.();
    };
    let timer = clock.after(WATCH_MS, endIfDue);
    log.stopWatching = () => {
      stop?.();
      timer.cancel();
      log.stopWatching = undefined;
    };
  }

  private drain(log: ChangeLog): LoggedChanges {
    const { changes } = log;
    log.changes = new Map();
    this.totalChanges -= changes.size;
    return changes;
  }
}

function tally(counts: Map<Name, number>, name: Name, step: 1 | -1): void {
  const count = (counts.get(name) ?? 0) + step;
  if (count === 0) counts.delete(name);
  else counts.set(name, count);
}

/** `type` is absent for a name that is now gone. */
type NoteChange = (name: Name, type?: FileType) => unknown;
