import { orElse } from '../../base/awaitable';
import { ignoring } from '../../base/errors';
import { type FileType, typeOf } from '../../base/files/attributes';
import { isWithin, parentOf, type Path, ROOT } from '../../base/path';
import { msOf } from '../../base/clock';
import type { Context } from '../../cluster/context';
import { historyPolicies, retentionAt } from '../../config/policies';
import { AncestryFinder, type DirectoryMove, type PlacedRecord } from './ancestry';
import { settleArrivals, settleDirectoryMoves } from './moves';
import type { Archive } from './storage/archive';
import type { HistoryRecord } from './storage/format';
import { filesBeneath, ledgersBeneath, movedPath, type PathLedger } from './walks';

/** What a path held: a version, or what is live at `livePath` now. A directory that is gone has neither. */
export interface PastFile {
  readonly type: FileType;
  readonly version?: PlacedRecord | undefined;
  readonly livePath?: Path | undefined;
}

export interface PastTree {
  /** By the paths of that time, with the directories that lead to them. */
  readonly files: ReadonlyMap<Path, PastFile>;
  /** Files that were there, have changed since, and have no version of that time. */
  readonly unknown: readonly Path[];
  /** Files whose versions have been cleaned away up to a later time, so that nothing says if they were there. */
  readonly doubtful: readonly Path[];
  /** Trees that may lack files which have been deleted since, because their records have expired or were never made. */
  readonly unrecorded: readonly Path[];
}

/** Works out what lay at `top` and beneath it at one time, by walking back from each head and undoing renames. */
export class PastTreeBuilder {
  private readonly files = new Map<Path, PastFile>();
  private readonly unknown = new Set<Path>();
  /** When each path got what `files` says of it, or was last emptied. */
  private readonly timesMs = new Map<Path, number>();
  /** By present path, the time of its latest record. */
  private readonly recordedMs = new Map<Path, number>();
  /** The paths whose records break off later than that time. */
  private readonly cutOff = new Set<Path>();
  /** When each path got a version that has been cleaned away since, while the record of its arrival has not. */
  private readonly cleanedMs = new Map<Path, number>();
  /** The moves of directories since that time, the latest first. */
  private moves: DirectoryMove[] = [];

  constructor(
    private readonly context: Pick<Context, 'config' | 'clock'>,
    private readonly archive: Archive,
    private readonly top: Path,
    private readonly timeMs: number,
  ) {}

  async read(): Promise<PastTree> {
    const { archive, context, top, timeMs, files } = this;
    await settleDirectoryMoves(archive);
    this.moves = (await new AncestryFinder(archive).directoryMoves(Math.floor(timeMs) + 1)).reverse();
    let ledgers = await this.ledgersAt(top);
    // What has been renamed since may be anywhere.
    const hasLeft = ({ kind, timeMs: leftMs }: HistoryRecord) => kind === 'left' && leftMs > timeMs;
    if (top !== ROOT && (this.moves.length > 0 || ledgers.some(({ ledger }) => ledger.records.some(hasLeft))))
      ledgers = await this.ledgersAt(ROOT);
    for (const each of ledgers) await this.walkBack(each);

    const tops = [top, ...(this.moves.length > 0 ? historyPolicies(context.config).map(({ path }) => path) : [])];
    for (const start of new Set(tops.filter((path) => !tops.some((other) => other !== path && isWithin(path, other)))))
      for await (const { path } of filesBeneath(archive, start)) await this.considerLive(path);

    for (const path of files.keys()) {
      const parent = parentOf(path);
      if (path !== top && files.get(parent)?.type !== 'directory') files.set(parent, { type: 'directory' });
    }
    for (const [path, sinceMs] of this.cleanedMs) if (this.timesMs.get(path) === sinceMs) this.unknown.add(path);
    const doubtful = [...this.cutOff].filter((path) => this.isOpenQuestion(path));
    const unknown = [...this.unknown].filter((path) => !files.has(path));
    return { files, unknown, doubtful, unrecorded: this.unrecorded() };
  }

  private unrecorded(): Path[] {
    const { config, clock } = this.context;
    if (this.files.get(this.top)?.type !== 'directory') return [];
    const beneath = historyPolicies(config).flatMap(({ path }) => (isWithin(path, this.top) ? path : []));
    return [...new Set([this.top, ...beneath])].filter((path) => {
      const retention = retentionAt(config, path);
      return !retention || this.timeMs < clock.wallMs() - (retention.ageMs ?? Infinity);
    });
  }

  private async ledgersAt(top: Path): Promise<PathLedger[]> {
    const ledgers = [];
    let hasSettled = false;
    for await (const each of ledgersBeneath(this.archive, top)) {
      ledgers.push(each);
      if ((await settleArrivals(this.archive, each.path, each.ledger)) !== each.ledger) hasSettled = true;
    }
    return hasSettled ? this.ledgersAt(top) : ledgers;
  }

  private async walkBack({ path: home, folder, ledger }: PathLedger): Promise<void> {
    const pending = ledger.tips.map((record) => ({ record, path: home, untilMs: Infinity }));
    const seen = new Set<string>();
    const [latest] = ledger.tips;
    if (latest) this.recordedMs.set(home, latest.timeMs);
    for (let next = pending.pop(); next; next = pending.pop()) {
      const { record, untilMs } = next;
      const version = ledger.contentsOf(record);
      // Unless the whole folder went along, the records of a file that was gone have stayed where they were.
      const applies = (move: DirectoryMove) =>
        (move.whole === true || version !== undefined) && move.timeMs > record.timeMs && move.timeMs < untilMs;
      const path = this.before(next.path, applies);
      if (seen.has(record.id + path)) continue;
      seen.add(record.id + path);
      if (record.timeMs <= this.timeMs) {
        const type = version?.kind === 'symlink' ? 'symlink' : 'file';
        this.offer(path, record.timeMs, version && { type, version: { record: version, path: home } });
        if (record.kind === 'arrived' && !version) this.cleanedMs.set(path, record.timeMs);
        continue;
      }
      const from = record.kind === 'arrived' ? (await this.archive.moveOf(folder, record)).from : path;
      for (const [index, id] of record.parents.entries()) {
        const [parent, at] = [ledger.get(id), index === 0 ? from : path];
        if (parent) pending.push({ record: parent, path: at, untilMs: record.timeMs });
        // The parents of `left` have moved on, and are walked where they are now.
        else if (record.kind !== 'left') this.cutOff.add(this.before(at, (move) => move.timeMs < record.timeMs));
      }
    }
  }

  /** A live file counts if it has not changed since, and its history, if it has one, says nothing later. */
  private async considerLive(livePath: Path): Promise<void> {
    const found = await orElse(this.archive.tree.stat(livePath), ignoring('ENOENT', 'EACCES'));
    if (!found) return;
    const [type, changedMs, path] = [typeOf(found.mode), msOf(found.mtimeNs), this.before(livePath, () => true)];
    const wasBorn = found.birthtimeNs > 0n && msOf(found.birthtimeNs) <= this.timeMs;
    if (!isWithin(path, this.top)) return;
    if (type === 'directory') {
      const known = this.files.get(path);
      const isFile = known !== undefined && known.type !== 'directory';
      if (!isFile && (wasBorn || changedMs <= this.timeMs || path === ROOT)) this.files.set(path, { type, livePath });
      return;
    }
    if (wasBorn && this.cutOff.has(path) && this.isOpenQuestion(path)) this.unknown.add(path);
    const recordedMs = this.recordedMs.get(livePath);
    if (recordedMs !== undefined && changedMs <= recordedMs) return;
    if (changedMs <= this.timeMs) this.offer(path, changedMs, { type, livePath });
    else if (wasBorn && recordedMs === undefined) this.unknown.add(path);
  }

  private isOpenQuestion(path: Path): boolean {
    return isWithin(path, this.top) && !this.timesMs.has(path) && !this.unknown.has(path);
  }

  /** What `path` was before the moves that `applies` picks. */
  private before(path: Path, applies: (move: DirectoryMove) => boolean): Path {
    let at = path;
    for (const move of this.moves) if (applies(move) && isWithin(at, move.to)) at = movedPath(at, move.to, move.from);
    return at;
  }

  /** Notes what `path` held from `timeMs` on. The latest record counts; of two at one time, a file beats a deletion. */
  private offer(path: Path, timeMs: number, file: PastFile | undefined): void {
    const knownMs = this.timesMs.get(path) ?? -Infinity;
    if (!isWithin(path, this.top) || timeMs < knownMs || (timeMs === knownMs && !file)) return;
    this.timesMs.set(path, timeMs);
    if (file) this.files.set(path, file);
    else this.files.delete(path);
  }
}
