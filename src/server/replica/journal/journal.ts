// This folder saves what a node knows of its copies in its store, so that the next process or job can go on from there.
// This file decides what is written when. `entries.ts` and `file.ts` define the format, and `restore.ts` loads it.
import { andThen, type Awaitable, lastly, runSteps, type Steps, wait } from '../../../base/awaitable';
import { msOf, type Timer } from '../../../base/clock';
import { messageOf } from '../../../base/errors';
import type { Context } from '../../../cluster/context';
import type { View } from '../../../cluster/membership';
import { asksForReplicas } from '../../../config/policies';
import type { GlobalId } from '../../../net/rpc/messages/replicas';
import type { LocalStat } from '../../../store/store';
import type { Catalog } from '../catalog';
import type { RejoinLog } from '../failover/rejoin-log';
import type { Intents } from '../intents';
import { type ChangeUnderWay, Copy, Folder } from '../records';
import { type Journaled, JournalEncoder } from './encoder';
import { JOB_KEY, type JobEntry } from './entries';
import type { JournalFile } from './file';

const LINES_AT_ONCE = 1024;
/** How soon changes are written that no call waits for, such as a file becoming clean. */
const DELAY_MS = 20;
const RETRY_MS = 1000;

/**
 * Notes every change to the catalog, the rejoin log and the intents, and `flush` appends what has changed. Call that
 * before another node or a program can depend on a change.
 */
export class ReplicaJournal {
  readonly encoder: JournalEncoder;
  /** The files in the journal that were found changed by another program at the start. */
  /** The copies that are not as the journal has them, with the modification time that it has. */
  private readonly touched = new Map<string, bigint>();
  private isWanted: boolean;
  private isSearchDone = false;
  private isJobSaved = false;
  /** Hints are written first. After a crash, a file must not have lost a holder without a hint for that holder. */
  private readonly unsaved = { hints: new Set<Journaled>(), catalog: new Set<Journaled>() };
  private writing: Promise<void> | undefined;
  private timer: Timer | undefined;
  private isFailing = false;
  private isClosed = false;

  /** @param viewOf The view that the catalog's node ids belong to. */
  constructor(
    private readonly context: Pick<Context, 'clock' | 'config' | 'log'>,
    readonly file: JournalFile,
    private readonly state: { readonly catalog: Catalog; readonly rejoinLog: RejoinLog; readonly intents: Intents },
    private readonly viewOf: () => View,
  ) {
    const { catalog, rejoinLog, intents } = state;
    this.encoder = new JournalEncoder(context.clock, viewOf);
    this.isWanted = file.storeId !== undefined || asksForReplicas(context.config);
    catalog.onChange = rejoinLog.onChange = intents.onChange = (item: Journaled) => this.note(item);
    rejoinLog.isLasting = () => this.isKept;
  }

  /** Whether there is a journal. Copies that only `migrate` or a drain has made do not need one. */
  get isKept(): boolean {
    return this.isWanted && !this.file.isAbandoned;
  }

  /** Whether the store has been searched for copies that no journal knows. */
  get isSearched(): boolean {
    return this.isSearchDone;
  }

  set isSearched(isSearched: boolean) {
    this.isSearchDone = isSearched;
    this.isJobSaved = false;
    this.note(this.state.catalog.root);
  }

  /** Says that the copy is about to change, so that a crash in the middle is not taken for another program's doing. */
  begin(copy: Copy, what: ChangeUnderWay['what'], sequence = copy.sequence): void {
    if (!this.isKept) return;
    copy.underWay = { what, sequence, atWallMs: Math.ceil(this.context.clock.wallMs()) };
    this.note(copy);
  }

  end(copy: Copy): void {
    if (!copy.underWay) return;
    copy.underWay = undefined;
    this.note(copy);
  }

  /** Runs `work` between `begin` and `end`. */
  changing<T>(copies: readonly Copy[], what: ChangeUnderWay['what'], work: () => Awaitable<T>): Awaitable<T> {
    for (const copy of copies) this.begin(copy, what);
    return lastly(andThen(this.flush(), work), () => {
      for (const copy of copies) this.end(copy);
    });
  }

  /** For what has just been read from the journal, and so need not be written. */
  markSaved(item: Journaled): void {
    this.unsaved.hints.delete(item);
    this.unsaved.catalog.delete(item);
  }

  noteTouched(globalId: GlobalId, recordedMtimeNs: bigint): void {
    this.touched.set(keyOf(globalId), recordedMtimeNs);
  }

  /** Whether another program is known to have changed the copy. */
  isTouched(globalId: GlobalId, stat: LocalStat): boolean {
    return this.isSinceBoot(stat) && this.touched.has(keyOf(globalId));
  }

  /** Whether the copy has been written since its last record. */
  lacksWriteTo(globalId: GlobalId, stat: LocalStat): boolean {
    return (this.touched.get(keyOf(globalId)) ?? stat.mtimeNs) !== stat.mtimeNs;
  }

  /** Whether this node would have a record of the file, if that were still a copy that `store` holds. */
  wouldKnowOf(store: number, stat: LocalStat): boolean {
    return store === this.state.rejoinLog.ownStore && !this.file.isAbandoned && this.isSinceBoot(stat);
  }

  drop(journalKey: number): void {
    this.note({ journalKey, isClosed: true });
  }

  /** Resolves once all that has been noted is in the store's file system. A failure is logged, and fails no call. */
  flush(): Promise<void> | undefined {
    if (this.unsaved.hints.size + this.unsaved.catalog.size === 0) return this.writing;
    const writing = andThen(this.writing, () => runSteps(this.write()));
    if (!(writing instanceof Promise)) return undefined;
    const written: Promise<void> = writing.then(() => {
      if (this.writing === written) this.writing = undefined;
    });
    return (this.writing = written);
  }

  /** Holds off all writing while `work` reads the journal into the catalog. */
  loading(work: () => Promise<void>): Promise<void> {
    const loaded = work();
    this.writing = loaded.catch(() => undefined);
    return loaded;
  }

  /** For a program's `fsync`. */
  async sync(): Promise<void> {
    await this.flush();
    await this.file.sync().catch((error: unknown) => this.noteFailure(error));
  }

  async close(): Promise<void> {
    this.isClosed = true;
    this.timer?.cancel();
    await this.flush();
    this.isWanted = false;
    await this.file.close();
  }

  /** Begins a journal when `replicate` asks for copies, though the settings do not. */
  private start(): void {
    if (this.isClosed) return;
    const { catalog, rejoinLog } = this.state;
    this.isWanted = true;
    for (const absentStore of rejoinLog.absentStores.values())
      for (const item of [absentStore, ...absentStore.hints]) this.note(item);
    for (const record of [...catalog.allFolders(), ...catalog.copies.values()]) this.note(record);
  }

  /** A change from before the host's last boot may be FedFS's own, since a crash can lose the journal's last lines. */
  private isSinceBoot({ ctimeNs }: LocalStat): boolean {
    return msOf(ctimeNs) >= this.file.bootedAtWallMs;
  }

  private note(item: Journaled): void {
    const isRecord = item instanceof Copy || item instanceof Folder;
    if (!this.isWanted && isRecord && item.wanted > 1) this.start();
    if (!this.isKept) return;
    (isRecord ? this.unsaved.catalog : this.unsaved.hints).add(item);
    if (this.timer || this.isClosed) return;
    this.timer = this.context.clock.after(this.isFailing ? RETRY_MS : DELAY_MS, () => {
      this.timer = undefined;
      void this.flush();
    });
  }

  private *write(): Steps<void> {
    const { hints, catalog } = this.unsaved;
    for (let left = hints.size + catalog.size; left > 0; left = Math.min(left, hints.size + catalog.size)) {
      const items = take(hints, LINES_AT_ONCE);
      items.push(...take(catalog, LINES_AT_ONCE - items.length));
      left -= items.length;
      try {
        yield* wait(this.append(items));
        this.isFailing = false;
      } catch (error) {
        this.noteFailure(error);
        for (const item of items) this.note(item);
        this.isJobSaved = false;
        return;
      }
    }
  }

  private append(items: readonly Journaled[]): Awaitable<void> {
    const lines = items.flatMap((item) => this.encoder.lineOf(item) ?? []);
    if (lines.length === 0 || !this.isKept) return;
    if (!this.isJobSaved) {
      const job: JobEntry = { kind: 'job', origin: this.viewOf().origin, isSearched: this.isSearchDone };
      lines.push({ key: JOB_KEY, value: JSON.stringify(job) });
      this.isJobSaved = true;
    }
    return this.file.append(this.state.rejoinLog.ownStore, lines);
  }

  private noteFailure(error: unknown): void {
    const outcome = 'until it can, a restart finds the latest changes as if another program had made them';
    if (!this.isFailing)
      this.context.log('warn', `The replica journal cannot be written (${messageOf(error)}); ${outcome}.`);
    this.isFailing = true;
  }
}

function keyOf({ generation, birthtimeNs }: GlobalId): string {
  return `${generation} ${birthtimeNs}`;
}

function take<T>(items: Set<T>, count: number): T[] {
  const taken: T[] = [];
  for (const item of items) {
    if (taken.length === count) break;
    taken.push(item);
    items.delete(item);
  }
  return taken;
}
