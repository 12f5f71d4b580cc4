import { LRUCache } from 'lru-cache';
import type { FileType } from '../../../base/files/attributes';
import type { Name, Path } from '../../../base/path';
import type { Context } from '../../../cluster/context';
import type { LocalStat, Store, StoreDirectory } from '../../../store/store';
import { type StoreInodes, tickMsOf } from '../inodes';

const MAX_LOGS = 256;
/** Over all journals; about 30 MiB. */
const MAX_CHANGES = 262_144;
/** Reading a directory again only to be sure takes at most this share of a node's time. */
const DUTY = 0.05;
/** Each write to a file in a watched directory wakes the node, so a watch ends once the federation's changes pause. */
const WATCH_MS = 1000;

export type LoggedChanges = Map<Name, FileType | undefined>;

export interface ChangeLog {
  stamp: number;
  readonly ino: number;
  /** What the directory's change time is unless another program has changed it. */
  expectedCtimeNs: bigint | undefined;
  changes: LoggedChanges;
  changesUnderWay: number;
  /** Another program's change could have hidden behind the time of one of the federation's. */
  isUnsure: boolean;
  readonly startedMs: number;
  rereadMs: number;
  /** While the federation changes the directory, the system reports every change to it. */
  stopWatching: (() => void) | undefined;
  watchUntilMs: number;
  readonly tickMs: number;
  /** By name: the changes that the system has reported, less those that the federation has made. */
  readonly unexplained: Map<Name, number>;
}

/**
 * The federation's own changes to the large directories that a manager has read, so that they need not be read again
 * each time their change time moves.
 */
export class ChangeLogs {
  private totalChanges = 0;
  private readonly changeLogs = new LRUCache<Path, ChangeLog>({
    max: MAX_LOGS,
    dispose: (changeLog) => {
      this.drain(changeLog);
      changeLog.expectedCtimeNs = undefined;
      changeLog.stopWatching?.();
    },
  });

  constructor(
    private readonly context: Context,
    private readonly store: Store,
    private readonly inodes: StoreInodes,
  ) {}

  /** Call before the first name is read. A change under way at that moment shows as another program's. */
  begin(directory: Path, stat: LocalStat, reader: StoreDirectory): ChangeLog {
    const { clock } = this.context;
    const changeLog: ChangeLog = {
      stamp: this.inodes.uniqueVersion(),
      ino: this.inodes.inoOf(stat),
      expectedCtimeNs: stat.ctimeNs,
      changes: new Map(),
      changesUnderWay: 0,
      isUnsure: !this.inodes.wasQuietAt(stat, clock.wallMs()),
      startedMs: clock.nowMs(),
      rereadMs: Infinity,
      stopWatching: undefined,
      watchUntilMs: clock.nowMs() + WATCH_MS + tickMsOf(stat),
      tickMs: tickMsOf(stat),
      unexplained: new Map(),
    };
    this.changeLogs.set(directory, changeLog);
    if (changeLog.isUnsure) this.watch(changeLog, reader);
    return changeLog;
  }

  /** Call when the last name has been read. */
  finishReading(changeLog: ChangeLog): void {
    const pauseMs = (this.context.clock.nowMs() - changeLog.startedMs) / DUTY;
    changeLog.rereadMs = Math.min(changeLog.rereadMs, changeLog.startedMs + pauseMs);
  }

  close(): void {
    this.changeLogs.clear();
  }

  /** What has changed since `stamp`, or `undefined` if the directory must be read again. */
  since(directory: Path, stamp: number, stat: LocalStat): { stamp: number; changes: LoggedChanges } | undefined {
    const changeLog = this.changeLogs.get(directory);
    if (changeLog?.stamp !== stamp || changeLog.ino !== this.inodes.inoOf(stat)) return undefined;
    if (changeLog.expectedCtimeNs === undefined) return undefined;
    if (changeLog.changesUnderWay === 0 && changeLog.expectedCtimeNs !== stat.ctimeNs) return undefined;
    if (changeLog.isUnsure && this.context.clock.nowMs() >= changeLog.rereadMs) return undefined;
    for (const count of changeLog.unexplained.values())
      if (count > 0 && changeLog.changesUnderWay === 0) return undefined;
    if (changeLog.changes.size > 0) changeLog.stamp = this.inodes.uniqueVersion();
    return { stamp: changeLog.stamp, changes: this.drain(changeLog) };
  }

  /** Runs `work`, which changes names in `directory` and tells `note` of each. */
  recording<T>(directory: Path, work: (note: NoteChange) => Promise<T>): Promise<T> {
    const changeLog = this.changeLogs.size === 0 ? undefined : this.changeLogs.peek(directory);
    if (changeLog?.expectedCtimeNs !== undefined) return this.record(directory, changeLog, work);
    // A journal begun while this change is under way would lack it.
    return work(() => this.changeLogs.size > 0 && this.changeLogs.delete(directory));
  }

  private async record<T>(directory: Path, changeLog: ChangeLog, work: (note: NoteChange) => Promise<T>): Promise<T> {
    const ctimeNs = () =>
      this.store.lstat(directory).then(
        (stat) => stat?.ctimeNs,
        () => undefined,
      );
    changeLog.isUnsure = true;
    const isFirst = changeLog.changesUnderWay++ === 0;
    try {
      changeLog.watchUntilMs = Infinity;
      if (!changeLog.stopWatching) await this.resumeWatch(directory, changeLog);
      if (isFirst && changeLog.expectedCtimeNs !== (await ctimeNs())) changeLog.expectedCtimeNs = undefined;
      return await work((name, type) => {
        if (this.changeLogs.peek(directory) !== changeLog || this.totalChanges >= MAX_CHANGES) {
          this.changeLogs.delete(directory);
          return;
        }
        if (!changeLog.changes.has(name)) this.totalChanges++;
        changeLog.changes.set(name, type);
        tally(changeLog.unexplained, name, -1);
      });
    } finally {
      const nowNs = await ctimeNs();
      if (changeLog.expectedCtimeNs !== undefined) changeLog.expectedCtimeNs = nowNs;
      if (--changeLog.changesUnderWay === 0)
        changeLog.watchUntilMs = this.context.clock.nowMs() + WATCH_MS + changeLog.tickMs;
    }
  }

  private async resumeWatch(directory: Path, changeLog: ChangeLog): Promise<void> {
    const reader = await this.store.openDirectory(directory).catch(() => undefined);
    if (!changeLog.stopWatching && this.changeLogs.peek(directory) === changeLog) this.watch(changeLog, reader);
    await reader?.close();
  }

  /** Another program's change can share a tick of the disk's clock with one of the federation's, but not a report. */
  private watch(changeLog: ChangeLog, reader: StoreDirectory | undefined): void {
    const { clock, config } = this.context;
    const stop = reader?.watch((name) => {
      tally(changeLog.unexplained, name, 1);
      if (changeLog.unexplained.size > MAX_CHANGES) changeLog.expectedCtimeNs = undefined;
    });
    if (!stop) changeLog.rereadMs = Math.min(changeLog.rereadMs, changeLog.startedMs + config.revalidateMs / 2);
    const endIfDue = () => {
      const leftMs = Math.min(WATCH_MS, changeLog.watchUntilMs - clock.nowMs());
      if (leftMs > 0 && changeLog.expectedCtimeNs !== undefined) timer = clock.after(leftMs, endIfDue);
      else changeLog.stopWatching?.();
    };
    let timer = clock.after(WATCH_MS, endIfDue);
    changeLog.stopWatching = () => {
      stop?.();
      timer.cancel();
      changeLog.stopWatching = undefined;
    };
  }

  private drain(changeLog: ChangeLog): LoggedChanges {
    const { changes } = changeLog;
    changeLog.changes = new Map();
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
export type NoteChange = (name: Name, type?: FileType) => unknown;
