// Moves the records of a file, or those beneath a directory, after its rename. The `arrived` or `moved` record is written
// first, under a partial name that says which file it is for, and gets its real name last. So whoever finds one can
// finish for a process that was killed in between.
import { orElse } from '../../base/awaitable';
import { asNoAnswer, ignoring } from '../../base/errors';
import type { Identity } from '../../base/files/attributes';
import { HISTORY_MOVES } from '../../base/files/history-paths';
import { tagInPart } from '../../base/files/part-name';
import { join, type Name, nameOf, parentOf, type Path } from '../../base/path';
import { contentsOfBytes } from './contents';
import type { Archive } from './storage/archive';
import {
  decodeMove,
  digestOfBytes,
  encodeMove,
  folderOf,
  type HistoryRecord,
  type Move,
  parseRecordName,
  PARTIAL_PREFIX,
  recordName,
  restOf,
  UNRESOLVED_SUFFIX,
  type VersionId,
} from './storage/format';
import type { VersionLedger } from './storage/ledger';
import { ledgersBeneath, movedPath } from './walks';

export interface PendingRecord {
  readonly move: Move;
  readonly record: HistoryRecord;
  /** Where the record lies until the move is finished. */
  readonly pendingAt: Path;
}

interface PendingArrival extends PendingRecord {
  /** The source's heads. */
  readonly parents: readonly VersionId[];
  readonly home?: number | undefined;
}

/** For directories. Apart from the finished moves, since it is listed often and they may be many. */
export const PENDING_MOVES = join(HISTORY_MOVES, 'pending' as Name);
const PENDING_NAME = /^\.partial-(\d+,\d+),(.+)$/;

function keyOf({ ino, generation }: Identity): string {
  return `${ino},${generation}`;
}

/** Writes the record of a move that is about to be made, under a name that says which file it is for. */
async function writePending(
  archive: Archive,
  folder: Path,
  move: Move,
  file: Identity,
  origin: Omit<HistoryRecord, 'size' | 'digest'>,
  home?: number,
): Promise<PendingRecord> {
  const bytes = encodeMove(move);
  const record = { ...origin, size: bytes.length, digest: digestOfBytes(bytes) };
  const pendingAt = join(folder, `${PARTIAL_PREFIX}${keyOf(file)},${recordName(record)}` as Name);
  await archive.writeNote(pendingAt, bytes, { home });
  return { move, record, pendingAt };
}

/** The pending records of a folder whose moves have been made in the live tree. */
async function* pendingIn(archive: Archive, folder: Path, ledger: VersionLedger): AsyncGenerator<PendingRecord> {
  const keyAt = async (at: Path) => {
    const found = await orElse(archive.tree.stat(at), ignoring('ENOENT', 'ENOTDIR', 'EACCES', 'EIO'));
    return found && keyOf(found);
  };
  for (const name of ledger.partials) {
    const [, key, rest] = PENDING_NAME.exec(name) ?? [];
    const record = rest === undefined ? undefined : parseRecordName(rest as Name);
    const pendingAt = join(folder, name);
    const bytes = record && (await orElse(archive.tree.readSmall(pendingAt), ignoring('ENOENT', 'EIO')));
    const move = bytes && decodeMove(bytes);
    if (move && (await keyAt(move.to)) === key && (await keyAt(move.from)) !== key) yield { move, record, pendingAt };
  }
}

export async function announceArrival(
  archive: Archive,
  move: Move,
  file: Identity,
  { parents, home, timeMs }: Pick<PendingArrival, 'parents' | 'home'> & { readonly timeMs?: number },
): Promise<PendingArrival> {
  const folder = folderOf(move.to);
  const replaced = (await archive.makeFolder(folder, home)) ? [] : (await archive.ledgerOf(move.to)).nextParents;
  await archive.noteRestOf(move.to);
  const origin = archive.originAfter([...new Set([...parents, ...replaced])]);
  const arrived = { ...origin, kind: 'arrived', timeMs: timeMs ?? origin.timeMs } as const;
  return { ...(await writePending(archive, folder, move, file, arrived, home)), parents, home };
}

/** Each step can be repeated, and leaves every record in one of the two folders. */
export async function completeArrival(
  archive: Archive,
  { move, record, pendingAt, parents, home }: PendingArrival,
  source: VersionLedger,
  records = source.records,
): Promise<void> {
  const { tree } = archive;
  const [fromFolder, toFolder] = [folderOf(move.from), folderOf(move.to)];
  const left = { ...record, id: digestOfBytes(Buffer.from(record.id)), parents };
  const marks = [...source.unresolved].map((id) => (id + UNRESOLVED_SUFFIX) as Name);
  for (const name of [...records.filter(({ id }) => id !== left.id).map(recordName), ...marks])
    await orElse(tree.rename(join(fromFolder, name), join(toFolder, name), true), ignoring('ENOENT'));
  // Nobody asks for the history of a copy's temporary name, and a large copy would leave a folder for each.
  if (tagInPart(nameOf(move.from))) await orElse(tree.rmdir(fromFolder), ignoring('ENOENT', 'ENOTEMPTY'));
  else if (!source.get(left.id))
    await archive.add(move.from, left, 'left', contentsOfBytes(encodeMove(move)), { home });
  await orElse(tree.rename(pendingAt, join(toFolder, recordName(record)), true), ignoring('ENOENT'));
}

/** Finishes the rename that brought the live file to `path`, if that was cut short. @returns the ledger as it is then. */
export async function settleArrivals(archive: Archive, path: Path, ledger: VersionLedger): Promise<VersionLedger> {
  for await (const { move, record, pendingAt } of pendingIn(archive, folderOf(path), ledger)) {
    if (move.to !== path) continue;
    // The old name may have had another file since, whose records stay.
    const source = await archive.ledgerOf(move.from);
    const own = new Set([...record.parents, ...source.unresolved].flatMap((id) => [...source.ancestryOf(id)]));
    const records = source.records.filter(({ id }) => own.has(id));
    await completeArrival(archive, { move, record, pendingAt, parents: record.parents.slice(0, 1) }, source, records);
    return archive.ledgerOf(path);
  }
  return ledger;
}

export async function announceDirectoryMove(archive: Archive, move: Move, directory: Identity): Promise<PendingRecord> {
  const [source, target] = await Promise.all([archive.ledgerOf(move.from), archive.entriesOf(folderOf(move.to))]);
  // The folder of a shortened path does not hold those of the paths beneath it.
  const isShortened = (restOf(move.from) ?? restOf(move.to)) !== undefined;
  // Records of a file that once had the directory's name must stay.
  const whole = !isShortened && source.records.length === 0 && source.children.length > 0 && target.length === 0;
  const origin = { ...archive.originAfter([]), kind: 'moved' } as const;
  return writePending(archive, PENDING_MOVES, { ...move, whole }, directory, origin);
}

/**
 * In one rename if the new path has no history, and otherwise file by file. Each step can be repeated.
 * @returns the paths whose records may have joined others.
 */
export async function completeDirectoryMove(archive: Archive, pending: PendingRecord): Promise<Path[]> {
  const { move, record, pendingAt } = pending;
  const { tree } = archive;
  const liveAt = (path: Path) => orElse(tree.stat(path), asNoAnswer);
  // The old name may have been given to another directory since, whose records stay.
  const isReused = (await liveAt(move.from)) !== undefined;
  if (move.whole && !isReused && (await moveFolder(archive, move))) {
    await orElse(tree.rename(pendingAt, join(HISTORY_MOVES, recordName(record)), true), ignoring('ENOENT'));
    return [];
  }
  await archive.addDirectoryMove(record, { ...move, whole: false });
  const joined = [];
  for await (const { path: from, ledger } of ledgersBeneath(archive, move.from)) {
    const [tip] = ledger.tips;
    // The history of a file that was gone before the move stays where that file was.
    if (from === move.from || !tip || !ledger.contentsOf(tip) || (isReused && tip.timeMs > record.timeMs)) continue;
    const to = movedPath(from, move.from, move.to);
    const target = await archive.ledgerOf(to);
    // This very file's move may be the one that was cut short.
    if ((await settleArrivals(archive, to, target)) !== target) continue;
    const file = (await liveAt(to)) ?? { ino: 0, generation: 0 };
    const origin = { parents: ledger.nextParents, timeMs: record.timeMs + 1 };
    await completeArrival(archive, await announceArrival(archive, { from, to }, file, origin), ledger);
    joined.push(to);
  }
  await archive.remove(pendingAt);
  return joined;
}

/** Finishes the renames of directories that were cut short. @returns whether there were any. */
export async function settleDirectoryMoves(archive: Archive): Promise<boolean> {
  let hasSettled = false;
  for await (const pending of pendingIn(archive, PENDING_MOVES, await archive.ledgerIn(PENDING_MOVES))) {
    await completeDirectoryMove(archive, pending);
    hasSettled = true;
  }
  return hasSettled;
}

/** @returns whether the folder has moved, now or before. */
async function moveFolder(archive: Archive, { from, to }: Move): Promise<boolean> {
  await archive.makeFolder(parentOf(folderOf(to)));
  const moving = Promise.resolve(archive.tree.rename(folderOf(from), folderOf(to), true)).catch(ignoring('ENOENT'));
  return (await moving.then(() => true, ignoring('ENOTEMPTY', 'EEXIST'))) ?? false;
}
