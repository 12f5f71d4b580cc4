import { orElse } from '../../base/awaitable';
import { msOf, Pacer, type Timer } from '../../base/clock';
import { ignoring, messageOf } from '../../base/errors';
import { HISTORY_FILES, HISTORY_MOVES } from '../../base/files/history-paths';
import { join, type Path, ROOT } from '../../base/path';
import type { Context } from '../../cluster/context';
import { historyPolicies, retentionAt } from '../../config/policies';
import { AncestryFinder } from './ancestry';
import { aliasOf } from './conflicts';
import { PENDING_MOVES, settleArrivals, settleDirectoryMoves } from './moves';
import type { Recorder } from './recorder';
import type { Archive } from './storage/archive';
import { type Cleaner, expiredIn } from './storage/cleaner';
import { mayBeShortened, recordName, REST_NAME } from './storage/format';
import type { VersionLedger } from './storage/ledger';
import { ledgersBeneath, type PathLedger } from './walks';

const MIN_PERIOD_MS = 1000;
const MAX_PERIOD_MS = 300_000;
/** The largest share of a node's time that sweeps may take. */
const DUTY = 0.02;
/** A temporary file or mark that is this old was left by a process that has ended. */
const ABANDONED_MS = 3_600_000;

/** On one node, cleans the history of paths that nobody changes, and what crashes and renames have left behind. */
export class HistorySweeper {
  private readonly agesMs: number[];
  private timer: Timer | undefined;
  private sweeping: Promise<void> | undefined;
  private isClosed = false;

  constructor(
    private readonly context: Pick<Context, 'config' | 'clock' | 'log' | 'membership' | 'rpc'>,
    private readonly archive: Archive,
    private readonly recorder: Recorder,
    private readonly cleaner: Cleaner,
  ) {
    const { config } = context;
    this.agesMs = historyPolicies(config).map(({ path }) => retentionAt(config, path)?.ageMs ?? Infinity);
    this.schedule(0);
  }

  async close(): Promise<void> {
    this.isClosed = true;
    this.timer?.cancel();
    await this.sweeping;
  }

  private schedule(lastSweepMs: number): void {
    const periodMs = Math.max(MIN_PERIOD_MS, Math.min(MAX_PERIOD_MS, Math.min(...this.agesMs) / 2));
    const start = () => void (this.sweeping = this.takeTurn());
    this.timer = this.context.clock.after(Math.max(periodMs, lastSweepMs / DUTY), start);
  }

  private async takeTurn(): Promise<void> {
    const { clock, log, membership, rpc } = this.context;
    const startMs = clock.nowMs();
    try {
      // A lost node may have the records that say which others are still needed.
      const { view } = membership;
      const isDue = view.managerOf(HISTORY_FILES) === rpc.self && view.lost.length === 0;
      if (isDue && (await this.recorder.isUsable())) await this.sweep();
    } catch (error) {
      log('warn', `The history could not be swept: ${messageOf(error)}.`);
    }
    if (!this.isClosed) this.schedule(clock.nowMs() - startMs);
  }

  private async sweep(): Promise<void> {
    const { context, archive, recorder } = this;
    const pacer = new Pacer(context.clock);
    const finder = new AncestryFinder(archive);
    await settleDirectoryMoves(archive);
    await this.removeAbandoned(PENDING_MOVES, await archive.ledgerIn(PENDING_MOVES)).catch(ignoring('ENOENT'));
    for await (const each of ledgersBeneath(archive, ROOT)) {
      if (this.isClosed) return;
      if (pacer.isDue()) await pacer.rest();
      await recorder.pathLocks
        .holding(each.path, () => this.sweepFolder(each, finder))
        .catch(ignoring('ENOENT', 'EIO'));
    }
    const oldestMs = context.clock.wallMs() - Math.max(...this.agesMs);
    for (const move of (await archive.ledgerIn(HISTORY_MOVES)).records)
      if (move.timeMs < oldestMs) await archive.remove(join(HISTORY_MOVES, recordName(move)));
  }

  private async sweepFolder({ path, folder, ledger }: PathLedger, finder: AncestryFinder): Promise<void> {
    const { context, archive, cleaner } = this;
    const retention = retentionAt(context.config, path);
    if (!retention || ledger.strangers.length > 0) return;
    if ((await settleArrivals(archive, path, ledger)) !== ledger) return;
    await this.removeAbandoned(folder, ledger);
    for (const id of ledger.unresolved)
      if (!(await aliasOf(archive, path, id)) && (await this.isAbandoned(folder))) await archive.markResolved(path, id);
    if (expiredIn(ledger, retention, context.clock.wallMs()).length > 0) return cleaner.clean(path, folder);

    const [only, second] = ledger.records;
    const leadsNowhere = only?.kind === 'left' && !second && !(await finder.follow(folder, only));
    if (leadsNowhere) return archive.remove(join(folder, recordName(only)));
    if (only ?? ledger.children[0] ?? ledger.partials[0]) return;
    if (mayBeShortened(folder)) await archive.remove(join(folder, REST_NAME));
    await orElse(archive.tree.rmdir(folder), ignoring('ENOTEMPTY', 'EEXIST'));
  }

  private async removeAbandoned(folder: Path, { partials }: VersionLedger): Promise<void> {
    for (const name of partials)
      if (await this.isAbandoned(join(folder, name))) await this.archive.remove(join(folder, name));
  }

  private async isAbandoned(path: Path): Promise<boolean> {
    return msOf((await this.archive.tree.stat(path)).ctimeNs) < this.context.clock.wallMs() - ABANDONED_MS;
  }
}
