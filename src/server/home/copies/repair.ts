import { sleep } from '../../../base/clock';
import { FsError, hasCode, ignoring, messageOf } from '../../../base/errors';
import type { PathLocks } from '../../../base/locks';
import { toText } from '../../../base/path';
import { inParallel } from '../../../base/tasks';
import type { Context } from '../../../cluster/context';
import { asksForReplicas } from '../../../config/policies';
import { toManager } from '../../../net/rpc/messages/manager';
import { namesIn, walk } from '../../../store/walk';
import { Copy, type Folder, pathOfLink } from '../../replica/records';
import type { Replicas } from '../../replica/replicas';
import { BackgroundJob } from './background-job';
import type { Copier } from './copier';
import type { LinkFinder } from './link-finder';

const FILES_AT_ONCE = 8;
/** Changes come in runs, and a file that is short of copies is often gone again by then. */
const DELAY_MS = 20;
const FIRST_RETRY_MS = 500;
const WARN_AT_RETRY_MS = 16 * FIRST_RETRY_MS;
const MAX_RETRY_MS = 60_000;
/** While programs use this node, copying rests for as long as it has worked, in slices of this. */
const SLICE_MS = 50;

/** Gives files and directories the copies that they are short of, in the background. */
export class Repair extends BackgroundJob {
  /** Work has come since the last pass began. */
  private isWanted = false;
  /** What could not be copied, and why. */
  private readonly failed = new Map<Copy | Folder, string>();
  private retryMs = 0;
  private retryAtMs = -Infinity;
  private slice = { endMs: 0, servedBytes: 0, resting: undefined as Promise<void> | undefined };

  constructor(
    private readonly context: Context,
    private readonly replicas: Pick<Replicas, 'store' | 'catalog' | 'disk' | 'peers' | 'publisher' | 'replication'>,
    private readonly pathLocks: PathLocks,
    private readonly copier: Copier,
    private readonly links: LinkFinder,
  ) {
    super(context.clock);
    replicas.replication.onWork = () => this.schedule(DELAY_MS);
    replicas.replication.onMarksDue = () => this.scheduleMarks();
    // Until a joining node has looked into its store, its loss would hide every directory, so `status` must wait.
    if (!context.membership.view.isFirst && asksForReplicas(context.config))
      replicas.replication.review(replicas.catalog.root);
  }

  /** Updates a directory's mark, which tells the backup nodes whether it has names that only this node has. */
  async review(folder: Folder): Promise<void> {
    const { store, publisher, replication } = this.replicas;
    replication.toReview.delete(folder);
    await this.pathLocks.tree.reading(async () => {
      if (!folder.isOwn || folder.isRemoved) return;
      const { path } = folder;
      const moment = publisher.momentIn(path);
      const entries = await namesIn(store, path).catch(ignoring('ENOENT', 'ENOTDIR', 'EACCES'));
      if (entries && !publisher.noteListing(path, entries, moment)) replication.review(folder);
    });
  }

  private schedule(delayMs: number): void {
    const { peers, replication } = this.replicas;
    this.isWanted = true;
    if (!peers.isClosed && replication.backlog > 0) this.runIn(delayMs);
  }

  /** The last file that lacked copies may have been removed, which no run follows by itself. */
  private scheduleMarks(): void {
    const { peers, replication } = this.replicas;
    if (replication.areMarksDue && !peers.isClosed && peers.view.up.includes(this.context.rpc.self))
      this.runIn(DELAY_MS);
  }

  protected scheduleNext(): void {
    this.scheduleMarks();
    if (this.isWanted) this.schedule(DELAY_MS);
    else if (this.failed.size > 0) this.schedule(Math.max(DELAY_MS, this.retryAtMs - this.clock.nowMs()));
  }

  protected async run(): Promise<void> {
    this.isWanted = false;
    const { replication, peers, publisher } = this.replicas;
    await peers.recovered();
    if (!peers.view.up.includes(this.context.rpc.self)) return;
    const isRetry = this.clock.nowMs() >= this.retryAtMs;
    if (isRetry) for (const record of this.failed.keys()) if (this.failed.delete(record)) replication.due.add(record);
    for (const folder of [...replication.trees]) await this.attempt(folder, () => this.recordTree(folder));
    const due = [...replication.due];
    replication.due.clear();
    await inParallel(due, FILES_AT_ONCE, (record) => this.attempt(record, () => this.repair(record)));

    // Until the backup nodes have the marks, the loss of this node would still hide names.
    replication.unpublished++;
    if (replication.areMarksDue)
      for (const folder of replication.marked) if (replication.marked.delete(folder)) replication.toReview.add(folder);
    for (const folder of [...replication.toReview]) await this.attempt(folder, () => this.review(folder));
    if (!peers.isClosed) await publisher.published()?.catch(() => undefined);
    replication.unpublished--;
    if (isRetry) this.backOff();
  }

  private async attempt(record: Copy | Folder, work: () => Promise<void>): Promise<void> {
    if (this.replicas.peers.isClosed) return;
    await work().catch((error: unknown) => this.failed.set(record, messageOf(error)));
  }

  private backOff(): void {
    const [first] = this.failed;
    this.retryMs = first ? Math.min(MAX_RETRY_MS, Math.max(FIRST_RETRY_MS, 2 * this.retryMs)) : 0;
    this.retryAtMs = this.clock.nowMs() + this.retryMs;
    if (!first || this.replicas.peers.isClosed) return;
    const [record, reason] = first;
    const path = record instanceof Copy ? record.names.map(pathOfLink)[0] : record.path;
    const example = `${path === undefined ? 'a removed file' : toText(path)}: ${reason}`;
    const level = this.retryMs === WARN_AT_RETRY_MS ? 'warn' : 'debug';
    this.context.log(level, `${this.failed.size} files or directories cannot be copied for now, such as ${example}.`);
  }

  private async repair(record: Copy | Folder): Promise<void> {
    const isCopy = record instanceof Copy;
    const wasFound = isCopy && record.holders.length === 1 && record.holders[0]?.origin === 'found';
    // Another node may have the same file with the same hard links, so it waits until those have all been found.
    if (wasFound && this.links.has(record)) return;
    if (isCopy && (wasFound || record.mayHaveUnrecordedCopy)) await this.unite(record);
    const pace = () => this.pace();
    await this.copier.restore(record, 'made', pace).catch(async (error: unknown) => {
      if (!isCopy || !hasCode(error, 'EEXIST')) throw error;
      await this.unite(record);
      // Uniting makes it due at once, but a file that stands in its way will still be there.
      this.replicas.replication.due.delete(record);
      throw error;
    });
    await pace();
  }

  /** Other nodes may have an equal file already, which no journal records. Adopting that spares a copy. */
  private async unite(copy: Copy): Promise<void> {
    const { rpc, membership } = this.context;
    const { view } = membership;
    for (const { folder, name } of this.replicas.replication.isUnderReplicated(copy) ? copy.names : []) {
      const request = { epoch: view.epoch, directory: folder.path, name, unite: true, onlyUnite: true };
      await rpc.call(view.managerOf(request.directory), toManager.resolveConflicts, request);
    }
    copy.mayHaveUnrecordedCopy = false;
  }

  private async recordTree(top: Folder): Promise<void> {
    const { store, catalog, replication } = this.replicas;
    for await (const batch of walk(store, top.path)) {
      replication.reconsider(catalog.ensureFolder(batch.directory));
      for (const [index, type] of batch.types.entries()) {
        const path = batch.pathOf(index);
        if (path === undefined || type === 'directory' || replication.wantedAt(path) === 1) continue;
        const copy = await this.copier.ensureRecord(path).catch(ignoring('ENOENT', 'ENOTDIR', 'EISDIR'));
        if (copy) replication.reconsider(copy);
        await this.pace();
      }
    }
    replication.trees.delete(top);
  }

  private async pace(): Promise<void> {
    const { clock, counters } = this.context;
    const { slice } = this;
    if (this.replicas.peers.isClosed) throw new FsError('ECANCELED');
    if (!slice.resting && clock.nowMs() >= slice.endMs) {
      const servedBytes = counters.bytesRead + counters.bytesWritten;
      slice.resting = (servedBytes === slice.servedBytes ? clock.yield() : sleep(clock, SLICE_MS)).then(() => {
        this.slice = { endMs: clock.nowMs() + SLICE_MS, servedBytes, resting: undefined };
      });
    }
    await slice.resting;
  }
}
