import { LRUCache } from 'lru-cache';
import type { FileType } from '../../../base/files/attributes';
import type { Name, Path } from '../../../base/path';
import type { Context } from '../../../cluster/context';
import type { LocalStat, Store, StoreDirectory } from '../../../store/store';
import { type Inodes, tickMsOf } from '../inodes';

const MAX_JOURNALS = 256;
/** Over all journals; about 30 MiB. */
const MAX_CHANGES = 262_144;
/** Reading a directory again only to be sure takes at most this share of a node's time. */
const DUTY = 0.05;
/** Each write to a file in a watched directory wakes the node, so a watch ends once the federation's changes pause. */
const WATCH_MS = 1000;

export type Changes = Map<Name, FileType | undefined>;

export interface Journal {
  stamp: number;
  readonly ino: number;
  /** What the directory's change time is unless another program has changed it. */
  expectedCtimeNs: bigint | undefined;
  changes: Changes;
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
export class Journals {
  private totalChanges = 0;
  private readonly journals = new LRUCache<Path, Journal>({
    max: MAX_JOURNALS,
    dispose: (journal) => {
      this.drain(journal);
      journal.expectedCtimeNs = undefined;
      journal.stopWatching?.();
    },
  });

  constructor(
    private readonly context: Context,
    private readonly store: Store,
    private readonly inodes: Inodes,
  ) {}

  /** Call before the first name is read. A change under way at that moment shows as another program's. */
  begin(directory: Path, stat: LocalStat, reader: StoreDirectory): Journal {
    const { clock } = this.context;
    const journal: Journal = {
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
    this.journals.set(directory, journal);
    if (journal.isUnsure) this.watch(journal, reader);
    return journal;
  }

  /** Call when the last name has been read. */
  finishReading(journal: Journal): void {
    const pauseMs = (this.context.clock.nowMs() - journal.startedMs) / DUTY;
    journal.rereadMs = Math.min(journal.rereadMs, journal.startedMs + pauseMs);
  }

  close(): void {
    this.journals.clear();
  }

  /** What has changed since `stamp`, or `undefined` if the directory must be read again. */
  since(directory: Path, stamp: number, stat: LocalStat): { stamp: number; changes: Changes } | undefined {
    const journal = this.journals.get(directory);
    if (journal?.stamp !== stamp || journal.ino !== this.inodes.inoOf(stat)) return undefined;
    if (journal.expectedCtimeNs === undefined) return undefined;
    if (journal.changesUnderWay === 0 && journal.expectedCtimeNs !== stat.ctimeNs) return undefined;
    if (journal.isUnsure && this.context.clock.nowMs() >= journal.rereadMs) return undefined;
    for (const count of journal.unexplained.values()) if (count > 0 && journal.changesUnderWay === 0) return undefined;
    if (journal.changes.size > 0) journal.stamp = this.inodes.uniqueVersion();
    return { stamp: journal.stamp, changes: this.drain(journal) };
  }

  /** Runs `work`, which changes names in `directory` and tells `note` of each. */
  recording<T>(directory: Path, work: (note: Note) => Promise<T>): Promise<T> {
    const journal = this.journals.size === 0 ? undefined : this.journals.peek(directory);
    if (journal?.expectedCtimeNs !== undefined) return this.record(directory, journal, work);
    // A journal begun while this change is under way would lack it.
    return work(() => this.journals.size > 0 && this.journals.delete(directory));
  }

  private async record<T>(directory: Path, journal: Journal, work: (note: Note) => Promise<T>): Promise<T> {
    const ctimeNs = () =>
      this.store.lstat(directory).then(
        (stat) => stat?.ctimeNs,
        () => undefined,
      );
    journal.isUnsure = true;
    const isFirst = journal.changesUnderWay++ === 0;
    try {
      journal.watchUntilMs = Infinity;
      if (!journal.stopWatching) await this.resumeWatch(directory, journal);
      if (isFirst && journal.expectedCtimeNs !== (await ctimeNs())) journal.expectedCtimeNs = undefined;
      return await work((name, type) => {
        if (this.journals.peek(directory) !== journal || this.totalChanges >= MAX_CHANGES) {
          this.journals.delete(directory);
          return;
        }
        if (!journal.changes.has(name)) this.totalChanges++;
        journal.changes.set(name, type);
        tally(journal.unexplained, name, -1);
      });
    } finally {
      const nowNs = await ctimeNs();
      if (journal.expectedCtimeNs !== undefined) journal.expectedCtimeNs = nowNs;
      if (--journal.changesUnderWay === 0)
        journal.watchUntilMs = this.context.clock.nowMs() + WATCH_MS + journal.tickMs;
    }
  }

  private async resumeWatch(directory: Path, journal: Journal): Promise<void> {
    const reader = await this.store.openDirectory(directory).catch(() => undefined);
    if (!journal.stopWatching && this.journals.peek(directory) === journal) this.watch(journal, reader);
    await reader?.close();
  }

  /** Another program's change can share a tick of the disk's clock with one of the federation's, but not a report. */
  private watch(journal: Journal, reader: StoreDirectory | undefined): void {
    const { clock, config } = this.context;
    const stop = reader?.watch((name) => {
      tally(journal.unexplained, name, 1);
      if (journal.unexplained.size > MAX_CHANGES) journal.expectedCtimeNs = undefined;
    });
    if (!stop) journal.rereadMs = Math.min(journal.rereadMs, journal.startedMs + config.revalidateMs / 2);
    const endIfDue = () => {
      const leftMs = Math.min(WATCH_MS, journal.watchUntilMs - clock.nowMs());
      if (leftMs > 0 && journal.expectedCtimeNs !== undefined) timer = clock.after(leftMs, endIfDue);
      else journal.stopWatching?.();
    };
    let timer = clock.after(WATCH_MS, endIfDue);
    journal.stopWatching = () => {
      stop?.();
      timer.cancel();
      journal.stopWatching = undefined;
    };
  }

  private drain(journal: Journal): Changes {
    const { changes } = journal;
    journal.changes = new Map();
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
export type Note = (name: Name, type?: FileType) => unknown;
