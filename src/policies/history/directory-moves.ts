// Moves the records beneath a directory after its rename. As in arrivals.ts, the `moved` record is written first, under
// a name that says which directory it is for. So whoever finds one can finish for a process that was killed in between.
import { asNoAnswer, hasCode, ignoring } from '../../base/errors';
import type { Identity } from '../../base/files/attributes';
import { HISTORY_MOVES } from '../../base/files/history-paths';
import { join, type Name, parentOf, type Path } from '../../base/path';
import {
  announceArrival,
  completeArrival,
  type PendingRecord,
  pendingIn,
  settleArrivals,
  writePending,
} from './arrivals';
import type { Archive } from './storage/archive';
import { folderOf, type Move, recordName, restOf } from './storage/format';
import { ledgersBeneath, movedPath } from './walks';

/** Apart from the finished ones, since it is listed often and they may be many. */
export const PENDING_MOVES = join(HISTORY_MOVES, 'pending' as Name);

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
  const liveAt = (path: Path) => tree.stat(path).catch(asNoAnswer);
  // The old name may have been given to another directory since, whose records stay.
  const isReused = (await liveAt(move.from)) !== undefined;
  if (move.whole && !isReused && (await moveFolder(archive, move))) {
    await tree.rename(pendingAt, join(HISTORY_MOVES, recordName(record)), true).catch(ignoring('ENOENT'));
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
  await tree.unlink(pendingAt).catch(ignoring('ENOENT'));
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
  try {
    await archive.tree.rename(folderOf(from), folderOf(to), true).catch(ignoring('ENOENT'));
    return true;
  } catch (error) {
    if (!hasCode(error, 'ENOTEMPTY', 'EEXIST')) throw error;
    return false;
  }
}
