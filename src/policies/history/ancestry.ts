import { hasCode, ignoring } from '../../base/errors';
import { HISTORY_MOVES } from '../../base/files/history-paths';
import { isWithin, join, nameOf, type Path } from '../../base/path';
import type { Archive } from './storage/archive';
import { folderOf, hasContents, type HistoryRecord, type Move, recordName, type VersionId } from './storage/format';
import { ancestryIn, inOrder, type VersionLedger } from './storage/ledger';
import { movedPath } from './walks';

/** How many paths are searched for the records that one rename took away. */
const MAX_SEARCHED_PATHS = 256;

/** A record, and the path in whose folder it lies now. */
export interface PlacedRecord {
  readonly record: HistoryRecord;
  readonly path: Path;
}

/** A version, with the nearest versions that it descends from as its `parents`, passing over deletions and renames. */
interface PlacedVersion extends PlacedRecord {
  readonly parents: readonly VersionId[];
}

interface Ancestry {
  readonly ledger: VersionLedger;
  /** Oldest first. */
  readonly versions: readonly PlacedVersion[];
  /** Files in the path's folder that are no records. */
  readonly strangers: readonly Path[];
  /** Records of renames, damaged or on a lost node, behind which there may be more versions. */
  readonly unreadable: readonly Path[];
}

export interface DirectoryMove extends Move {
  readonly timeMs: number;
}

type MoveReader = (folder: Path, record: HistoryRecord) => Promise<Move | undefined>;

/** Finds the versions of a path, wherever renames have taken them. It remembers what it reads, so use it for one task. */
export class AncestryFinder {
  private moveRecords: Promise<VersionLedger> | undefined;
  private readonly moves = new Map<VersionId, Move>();
  private readonly strictly: MoveReader = (folder, record) => this.archive.moveOf(folder, record);

  constructor(private readonly archive: Archive) {}

  /** Those from `sinceMs` on, oldest first. */
  async directoryMoves(sinceMs: number, read = this.strictly): Promise<DirectoryMove[]> {
    const found = [];
    for (const record of (await (this.moveRecords ??= this.archive.ledgerIn(HISTORY_MOVES))).records) {
      const { id, timeMs } = record;
      if (timeMs < sinceMs) continue;
      const move = this.moves.get(id) ?? (await read(HISTORY_MOVES, record).catch(ignoring('ENOENT')));
      if (!move) continue;
      this.moves.set(id, move);
      found.push({ ...move, timeMs });
    }
    return found;
  }

  /** A rename's record that cannot be read hides only the versions that lie behind it. */
  async of(path: Path): Promise<Ancestry> {
    const ledger = await this.archive.ledgerOf(path);
    const found = new Map(ledger.records.map((record) => [record.id, { record, path }]));
    const unreadable = new Set<Path>();
    for (const { record, path: at } of found.values()) {
      if (record.kind !== 'left' || record.parents.some((id) => found.has(id))) continue;
      const failed: Path[] = [];
      const read: MoveReader = (folder, each) =>
        this.strictly(folder, each).catch((error: unknown) => {
          if (hasCode(error, 'EIO')) failed.push(join(folder, recordName(each)));
          else if (!hasCode(error, 'ENOENT')) throw error;
          return undefined;
        });
      const move = await read(folderOf(at), record);
      const heir = move && isOwnPast(path, move) ? await this.follow(folderOf(at), record, read) : undefined;
      for (const each of heir ? [] : failed) unreadable.add(each);
      for (const id of record.parents.flatMap((parent) => [...(heir?.ledger.ancestryOf(parent) ?? [])])) {
        const ancestor = heir?.ledger.get(id);
        if (heir && ancestor && !found.has(id)) found.set(id, { record: ancestor, path: heir.path });
      }
    }
    const strangers = ledger.strangers.map((name) => join(folderOf(path), name));
    return { ledger, versions: versionsAmong(found), strangers, unreadable: [...unreadable] };
  }

  /** Where the records lie that went away with the file that `left`, if they are still kept. */
  async follow(folder: Path, left: HistoryRecord, read = this.strictly) {
    const paths = new Set(await this.destinationsOf(folder, left, read));
    for (const path of paths) {
      const ledger = await this.archive.ledgerOf(path);
      if (ledger.get(left.parents[0])) return { path, ledger };
      for (const onward of ledger.records.filter(({ kind }) => kind === 'left'))
        for (const next of await this.destinationsOf(folderOf(path), onward, read))
          if (paths.size < MAX_SEARCHED_PATHS) paths.add(next);
    }
    return undefined;
  }

  /** The file's new path, and what later moves of directories have made of that. */
  private async destinationsOf(folder: Path, left: HistoryRecord, read: MoveReader): Promise<Path[]> {
    let path = (await read(folder, left))?.to;
    if (!path) return [];
    const paths = [path];
    for (const { from, to, whole } of await this.directoryMoves(left.timeMs, read))
      if (whole && isWithin(path, from)) paths.push((path = movedPath(path, from, to)));
    return paths;
  }
}

/**
 * A file that was renamed away belongs to the past of the next one of its name, and so does a backup such as `a~` to
 * that of `a`, wherever `a` goes. But files that were all written as `tmp` first have no past in common.
 */
function isOwnPast(path: Path, { from, to }: Move): boolean {
  return nameOf(from) === nameOf(path) || nameOf(to).includes(nameOf(from));
}

/** Leaves out deletions and renames. A version that was renamed over another descends from that. */
function versionsAmong(found: ReadonlyMap<VersionId, PlacedRecord>): PlacedVersion[] {
  const versions = new Map<VersionId, HistoryRecord>();
  const standsFor = new Map<VersionId, VersionId[]>();
  const versionsOf = (ids: readonly VersionId[]) => [...new Set(ids.flatMap((id) => standsFor.get(id) ?? []))];
  const descendsFrom = (id: VersionId, ancestor: VersionId) => ancestryIn(versions, id).has(ancestor);
  for (const record of inOrder(new Map([...found].map(([id, placed]) => [id, placed.record])))) {
    const parents = versionsOf(record.parents);
    const newcomer =
      record.kind === 'arrived' ? versions.get(versionsOf(record.parents.slice(0, 1))[0] ?? '') : undefined;
    if (hasContents(record)) versions.set(record.id, { ...record, parents });
    if (newcomer) {
      const replaced = parents.filter((id) => !descendsFrom(id, newcomer.id) && !descendsFrom(newcomer.id, id));
      versions.set(newcomer.id, { ...newcomer, parents: [...newcomer.parents, ...replaced] });
    }
    standsFor.set(record.id, hasContents(record) ? [record.id] : newcomer ? [newcomer.id] : parents);
  }
  return inOrder(versions).flatMap((version) => {
    const placed = found.get(version.id);
    return placed ? { ...placed, parents: version.parents } : [];
  });
}
