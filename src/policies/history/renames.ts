import { orElse } from '../../base/awaitable';
import { sleep } from '../../base/clock';
import { asNoAnswer, hasCode, ignoring } from '../../base/errors';
import { type Identity, typeOf } from '../../base/files/attributes';
import { isWithin, parentOf, type Path } from '../../base/path';
import type { Context } from '../../cluster/context';
import { historyPolicies, retentionAt } from '../../config/policies';
import {
  announceArrival,
  announceDirectoryMove,
  completeArrival,
  completeDirectoryMove,
  type PendingRecord,
  settleDirectoryMoves,
} from './moves';
import type { KeptVersion, Recorder } from './recorder';
import type { Archive } from './storage/archive';
import type { Cleaner } from './storage/cleaner';
import type { Move } from './storage/format';
import { filesBeneath, ledgersBeneath, movedPath } from './walks';

/** A pause before and after a directory's move, so that its time differs from that of each other record of this process. */
const MOVE_MARGIN_MS = 2;

/** Moves the history of files as they are renamed. */
export class Renamer {
  constructor(
    private readonly context: Pick<Context, 'config' | 'clock'>,
    private readonly archive: Archive,
    private readonly recorder: Recorder,
    private readonly cleaner: Cleaner,
  ) {}

  /**
   * Between two paths with a history, the records go along. What leaves the policies counts as deleted and its records
   * stay; what enters them gets a version.
   * @param rename Renames the live file, or says why not.
   */
  async rename(move: Move, rename: () => Promise<void>): Promise<void> {
    const { pathLocks } = this.recorder;
    const { from, to } = move;
    const source = await this.archive.statIfThere(from);
    if (!source || isWithin(from, to) || isWithin(to, from)) return rename();
    if (typeOf(source.mode) === 'directory')
      return pathLocks.tree.writing(() => this.renameDirectory(move, source, rename));
    // A rename from one link of a file to another does nothing.
    if (source.nlink > 1 && (await this.archive.statIfThere(to))?.ino === source.ino) return rename();
    return pathLocks.holdingAll([from, to], () => this.renameFile(move, source, rename));
  }

  private async renameFile(move: Move, file: Identity, rename: () => Promise<void>): Promise<void> {
    const { context, archive, recorder, cleaner } = this;
    const { from, to } = move;
    const [leaves, enters] = [retentionAt(context.config, from), retentionAt(context.config, to)];
    // A file that takes its history along is compared in full under its new name, before it is changed.
    const kept = leaves && (await recorder.keep(from, undefined, enters ? 'sampled' : 'full'));
    // While a node is lost a miss gives EIO, and a name can be made all the same.
    const isTaken = enters && (await orElse(archive.tree.stat(to), ignoring('ENOENT', 'ENOTDIR', 'EIO')));
    const replaced = isTaken && (await recorder.keep(to));
    // A failure must not stop the rename. It is tried again afterwards, where it is reported.
    const arrival = kept && enters && (await announceArrival(archive, move, file, kept).catch(asNoAnswer));
    await this.renameOrWithdraw(rename, arrival);
    try {
      if (kept && enters) {
        const announced = arrival ?? (await announceArrival(archive, move, file, kept));
        await completeArrival(archive, announced, await archive.ledgerOf(from));
        await cleaner.clean(to);
        return;
      }
      if (kept) await recorder.recordDeletion(from, kept);
      const base = replaced ? replaced.parents[0] : undefined;
      const entered = enters && (await recorder.keep(to, { timeMs: context.clock.wallMs(), base }));
      if (replaced && !entered) await recorder.recordDeletion(to, replaced);
    } catch (error) {
      recorder.logGap(to, error);
    }
  }

  private async renameDirectory(move: Move, directory: Identity, rename: () => Promise<void>): Promise<void> {
    const { context, archive, recorder, cleaner } = this;
    await settleDirectoryMoves(archive).catch(asNoAnswer);
    const staysWithin = retentionAt(context.config, move.from) && retentionAt(context.config, move.to);
    const leaving = new Map<Path, KeptVersion>();
    for await (const path of staysWithin ? [] : this.versionedFilesBeneath(move.from)) {
      const kept = await recorder.keep(path);
      if (kept) leaving.set(path, kept);
    }
    // A file that takes the place of one with a history needs a version to say where it came from.
    for await (const { path, ledger } of staysWithin ? ledgersBeneath(archive, move.to) : [])
      if (ledger.records.length > 0) await recorder.keep(movedPath(path, move.to, move.from));
    const pending = staysWithin && (await this.announce(move, directory).catch(asNoAnswer));
    await this.renameOrWithdraw(rename, pending);
    try {
      if (staysWithin) {
        const joined = await completeDirectoryMove(archive, pending ?? (await this.announce(move, directory)));
        for (const path of joined) await cleaner.clean(path);
        return;
      }
      for (const [path, kept] of leaving) await recorder.recordDeletion(path, kept);
      for await (const path of this.versionedFilesBeneath(move.to))
        await recorder.keep(path, { timeMs: context.clock.wallMs() });
    } catch (error) {
      recorder.logGap(move.to, error);
    }
  }

  private async announce(move: Move, directory: Identity): Promise<PendingRecord> {
    await sleep(this.context.clock, MOVE_MARGIN_MS);
    const pending = await announceDirectoryMove(this.archive, move, directory);
    await sleep(this.context.clock, MOVE_MARGIN_MS);
    return pending;
  }

  private async renameOrWithdraw(rename: () => Promise<void>, pending: PendingRecord | undefined): Promise<void> {
    await rename().catch(async (error: unknown) => {
      // After EIO the rename may yet have been made.
      if (pending && !hasCode(error, 'EIO')) await orElse(this.archive.tree.unlink(pending.pendingAt), asNoAnswer);
      throw error;
    });
  }

  private async *versionedFilesBeneath(directory: Path): AsyncGenerator<Path> {
    const { config } = this.context;
    const beneath = historyPolicies(config).flatMap(({ path }) => (isWithin(path, directory) ? path : []));
    const tops = retentionAt(config, directory)
      ? [directory]
      : beneath.filter((top) => !retentionAt(config, parentOf(top)));
    for (const top of tops)
      for await (const { path, type } of filesBeneath(this.archive, top)) if (type !== 'directory') yield path;
  }
}
