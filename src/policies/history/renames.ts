import { historyPolicies, retentionAt } from '../../config/policies';
import { type Identity, typeOf } from '../../base/files/attributes';
import { sleep } from '../../base/clock';
import { asNoAnswer, hasCode, ignoring } from '../../base/errors';
import { isWithin, parentOf, type Path } from '../../base/path';
import { announceArrival, completeArrival } from './arrivals';
import { folderOf, type Move, restOf } from './storage/format';
import type { HistoryParts } from './parts';
import type { KeptVersion } from './recorder';
import { filesBeneath, ledgersBeneath, movedPath } from './walks';

/** Sets the time of a directory's move apart from that of each record that this process makes before and after. */
const MOVE_MARGIN_MS = 2;

/**
 * Between two paths with a history, the records go along. What leaves the policies counts as deleted and its records
 * stay; what enters them gets a version.
 * @param rename Renames the live file, or says why not.
 */
export async function renameWithHistory(parts: HistoryParts, move: Move, rename: () => Promise<void>): Promise<void> {
  const { archive, pathLocks } = parts;
  const { from, to } = move;
  const source = await archive.tree.stat(from).catch(ignoring('ENOENT', 'ENOTDIR'));
  if (!source || isWithin(from, to) || isWithin(to, from)) return rename();
  if (typeOf(source.mode) === 'directory') return pathLocks.tree.writing(() => renameDirectory(parts, move, rename));
  // A rename from one link of a file to another does nothing.
  const twin = source.nlink > 1 ? await archive.tree.stat(to).catch(ignoring('ENOENT', 'ENOTDIR')) : undefined;
  return twin?.ino === source.ino
    ? rename()
    : pathLocks.holdingAll([from, to], () => renameFile(parts, move, source, rename));
}

async function renameFile(parts: HistoryParts, move: Move, file: Identity, rename: () => Promise<void>): Promise<void> {
  const { context, archive, recorder, cleaner } = parts;
  const { from, to } = move;
  const [leaves, enters] = [retentionAt(context.config, from), retentionAt(context.config, to)];
  const kept = leaves && (await (enters ? recorder.keepBeforeMove(from) : recorder.keep(from)));
  // While a node is lost a miss gives EIO, and a name can be made all the same.
  const isTaken = enters && (await archive.tree.stat(to).catch(ignoring('ENOENT', 'ENOTDIR', 'EIO')));
  const replaced = isTaken && (await recorder.keep(to));
  // A failure must not stop the rename. It is tried again afterwards, where it is reported.
  const arrival = kept && enters && (await announceArrival(archive, move, file, kept).catch(asNoAnswer));
  await rename().catch(async (error: unknown) => {
    // After EIO the rename may yet have been made.
    if (arrival && !hasCode(error, 'EIO')) await archive.tree.unlink(arrival.pendingAt).catch(asNoAnswer);
    throw error;
  });
  try {
    if (kept && enters) {
      const announced = arrival ?? (await announceArrival(archive, move, file, kept));
      await completeArrival(archive, announced, await archive.ledgerOf(from));
      await cleaner.clean(to);
      return;
    }
    if (kept) await recorder.recordDeletion(from, kept);
    const base = replaced ? replaced.tip.id : undefined;
    const entered = enters && (await recorder.keep(to, { timeMs: context.clock.wallMs(), base }));
    if (replaced && !entered) await recorder.recordDeletion(to, replaced);
  } catch (error) {
    recorder.complain(to, error);
  }
}

async function renameDirectory(parts: HistoryParts, move: Move, rename: () => Promise<void>): Promise<void> {
  const { context, archive, recorder } = parts;
  const staysWithin = retentionAt(context.config, move.from) && retentionAt(context.config, move.to);
  const leaving = new Map<Path, KeptVersion>();
  for await (const path of staysWithin ? [] : versionedFilesBeneath(parts, move.from)) {
    const kept = await recorder.keep(path);
    if (kept) leaving.set(path, kept);
  }
  // A file that takes the place of one with a history needs a version to say where it came from.
  for await (const { path, ledger } of staysWithin ? ledgersBeneath(archive, move.to) : [])
    if (ledger.records.length > 0) await recorder.keep(movedPath(path, move.to, move.from));
  await rename();
  try {
    if (staysWithin) {
      await moveFolders(parts, move);
      return;
    }
    for (const [path, kept] of leaving) await recorder.recordDeletion(path, kept);
    for await (const path of versionedFilesBeneath(parts, move.to))
      await recorder.keep(path, { timeMs: context.clock.wallMs() });
  } catch (error) {
    recorder.complain(move.to, error);
  }
}

/** In one step if the new path has no history, and otherwise file by file. */
async function moveFolders(parts: HistoryParts, move: Move): Promise<void> {
  const { context, archive, cleaner } = parts;
  await sleep(context.clock, MOVE_MARGIN_MS);
  const origin = archive.originAfter([]);
  const whole = await moveWhole(parts, move);
  await archive.addDirectoryMove(origin, { ...move, whole });
  await sleep(context.clock, MOVE_MARGIN_MS);
  if (whole) return;
  for await (const { path: from, ledger } of ledgersBeneath(archive, move.from)) {
    const [tip] = ledger.tips;
    // The history of a file that was gone before the move stays where that file was.
    if (from === move.from || !tip || !ledger.contentsOf(tip)) continue;
    const to = movedPath(from, move.from, move.to);
    const file = (await archive.tree.stat(to).catch(asNoAnswer)) ?? { ino: 0, generation: 0 };
    const arrival = await announceArrival(archive, { from, to }, file, { parents: ledger.nextParents });
    await completeArrival(archive, arrival, ledger);
    await cleaner.clean(to);
  }
}

async function moveWhole({ archive }: HistoryParts, { from, to }: Move): Promise<boolean> {
  // The folder of a shortened path does not hold those of the paths beneath it.
  if (restOf(from) ?? restOf(to)) return false;
  // Records of a file that once had the directory's name must stay.
  if ((await archive.ledgerOf(from)).records.length > 0) return false;
  await archive.makeFolder(parentOf(folderOf(to)));
  try {
    await archive.tree.rename(folderOf(from), folderOf(to), true);
    return true;
  } catch (error) {
    if (!hasCode(error, 'ENOENT', 'ENOTEMPTY', 'EEXIST')) throw error;
    return false;
  }
}

async function* versionedFilesBeneath({ context, archive }: HistoryParts, directory: Path): AsyncGenerator<Path> {
  const { config } = context;
  const beneath = historyPolicies(config).flatMap(({ path }) => (isWithin(path, directory) ? path : []));
  const tops = retentionAt(config, directory)
    ? [directory]
    : beneath.filter((top) => !retentionAt(config, parentOf(top)));
  for (const top of tops)
    for await (const { path, type } of filesBeneath(archive, top)) if (type !== 'directory') yield path;
}
