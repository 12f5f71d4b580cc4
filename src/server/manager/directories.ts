import { Batcher } from '../../base/batcher';
import { FsError, hasCode, stalePath } from '../../base/errors';
import { KeyedMutex } from '../../base/locks';
import { type Path, ROOT } from '../../base/path';
import { allFinished, SingleFlight } from '../../base/tasks';
import { hasPast } from '../../cluster/epochs';
import { DRIFT_ALLOWANCE } from '../../cluster/timing';
import type { ReplyOf, RequestOf } from '../../net/rpc/message';
import { toManagerBatches } from '../../net/rpc/messages/batches';
import { toManager } from '../../net/rpc/messages/manager';
import { recoverRenames } from './changes/intents';
import type { EpochScope } from './epoch-scope';
import type { LostNodeNames } from './lost-node-names';
import { dirmerge } from './merge/dirmerge';
import { Summaries } from './merge/summaries';
import { VirtualDirectory } from './virtual-directory';

const MAX_BYTES = 128 << 20;
const EVICT_TO_BYTES = MAX_BYTES * 0.75;
const EVICTION_INTERVAL_MS = 250;

type Attaching = RequestOf<typeof toManager.attach> & { readonly progress: () => void };

/**
 * The virtual directories that one manager has cached in one epoch. Each is attached to the manager of its parent, and
 * so on up to the root, whose manager asks every node. So a lease anywhere in the tree proves that all nodes were in
 * this epoch when it began, and a change to a directory's name reaches everything cached beneath it.
 */
export class Directories {
  /** Keeps a directory's mode from changing while it is being made on one more node. */
  readonly modeLocks = new KeyedMutex<Path>();
  readonly summaries: Summaries;
  private readonly cached = new Map<Path, VirtualDirectory>();
  private readonly refreshing = new SingleFlight<VirtualDirectory, { startedMs: number }>();
  private readonly retiring = new SingleFlight<VirtualDirectory, void>();
  /** By parent, so that siblings whose leases fall due together share a message. */
  private readonly attachments: Batcher<Path, Attaching, ReplyOf<typeof toManager.attach>>;
  private nextEvictionMs = 0;
  private areRenamesRecovered: boolean;

  constructor(
    readonly scope: EpochScope,
    readonly lostNames: LostNodeNames,
  ) {
    this.summaries = new Summaries(scope);
    this.attachments = new Batcher(scope.context.clock, async (directory, subdirectories) => {
      const request = { epoch: scope.epoch, directory, subdirectories };
      const progress = () => subdirectories.forEach((each) => each.progress());
      return (await scope.ask(scope.view.managerOf(directory), toManagerBatches.attach, request, progress)).answers;
    });
    this.areRenamesRecovered = !hasPast(scope.view);
  }

  all(): Iterable<VirtualDirectory> {
    return this.cached.values();
  }

  /** The directory if it is cached, however old its lease. */
  peek(path: Path): VirtualDirectory | undefined {
    const directory = this.cached.get(path);
    return directory?.isRetired === false ? directory : undefined;
  }

  /** The directory, if it can answer at once: its lease is fresh, all its names are known, and nobody has it alone. */
  ifIdle(path: Path): VirtualDirectory | undefined {
    const directory = this.peek(path);
    const nowMs = this.scope.nowMs();
    if (!directory || directory.checkedAtMs < nowMs - this.scope.leaseMs / 2) return undefined;
    if (directory.lock.hasWriter || directory.tokens.exclusive || !directory.parts.areAllListed) return undefined;
    directory.lastUsedMs = nowMs;
    return directory;
  }

  /** The cached directory, even a retired one, or else a new one that knows nothing yet. */
  ensure(path: Path): VirtualDirectory {
    return this.cached.get(path) ?? this.add(path);
  }

  /** Lets what is under way end, recalls every token at and beneath `path`, and forgets it. */
  async retirePath(path: Path): Promise<void> {
    const directory = this.cached.get(path);
    if (directory) await this.retire(directory);
  }

  retire(directory: VirtualDirectory): Promise<void> {
    directory.isRetired = true;
    const { tokens, attached } = directory;
    const recallAll = async () => {
      const beneath = [...attached.keys()].map((name) => directory.retireSubdirectory(name));
      await allFinished([tokens.stopExclusive(), tokens.recallAllShared(), ...beneath]);
      // Only now may the path get a new virtual directory, which would know nothing of these tokens.
      this.cached.delete(directory.path);
    };
    return this.retiring.run(directory, () => directory.lock.writing(recallAll));
  }

  private add(path: Path): VirtualDirectory {
    this.evictIfDue();
    const directory = new VirtualDirectory(this.scope, path);
    directory.wantsNames = this.lostNames.has(path);
    this.cached.set(path, directory);
    return directory;
  }

  /** Renews the directory's lease, or joins the renewal that is under way. */
  refresh(directory: VirtualDirectory, onProgress: () => void) {
    const renew = async (progress: () => void) => {
      const startedMs = this.scope.nowMs();
      directory.visitors.add(progress);
      await this.renew(directory, progress).finally(() => directory.visitors.delete(progress));
      return { startedMs };
    };
    return this.refreshing.run(directory, renew, onProgress);
  }

  /** Renews the lease with the parent's manager, and asks the homes what has changed. */
  private async renew(directory: VirtualDirectory, progress: () => void): Promise<void> {
    const { scope } = this;
    const askedMs = scope.nowMs();
    const { candidates, validMs, graceMs } = await this.attach(directory, progress);
    await directory.lock.writing(async () => {
      if (directory.isRetired) return;
      const nodes = [...new Set([...candidates, ...directory.parts.keys()])];
      if (directory.parts.size === 0 && nodes.length > 0) this.countDirmerge(nodes.length);
      if (nodes.length > directory.parts.size || directory.isReadDue) {
        const startedMs = scope.nowMs();
        await dirmerge(directory, nodes, directory.wantsNames && !directory.tokens.exclusive, progress);
        directory.readAtMs = startedMs;
      }
      if (directory.parts.size === 0) return;
      directory.checkedAtMs = askedMs + validMs - scope.leaseMs;
      directory.graceEndMs = Math.min(directory.graceEndMs, scope.nowMs() + graceMs);
      if (!directory.tokens.hasHolders) this.lostNames.restore(directory);
    });
    if (directory.isRetired || directory.parts.size > 0) return;
    await this.retire(directory);
    if (candidates.length > 0) this.detach(directory);
    throw directory.path === ROOT ? new FsError('EIO', "no node's directory can be read") : stalePath();
  }

  private async attach(directory: VirtualDirectory, progress: () => void) {
    const { view, leaseMs } = this.scope;
    // The root has no parent. Once every node has answered it in this epoch, no lease of an older one can begin.
    if (directory.path === ROOT) {
      if (!this.areRenamesRecovered) await recoverRenames(this.scope, progress);
      this.areRenamesRecovered = true;
      return { candidates: view.up, validMs: leaseMs, graceMs: view.isFirst ? 0 : leaseMs * DRIFT_ALLOWANCE };
    }
    const request = directory.inParent;
    const alone = () => this.scope.ask(view.managerOf(request.directory), toManager.attach, request, progress);
    try {
      return await this.attachments.call(request.directory, { progress, ...request }, alone);
    } catch (error) {
      if (!hasCode(error, 'ESTALEPATH')) throw error;
      return { candidates: [], validMs: 0, graceMs: Infinity };
    }
  }

  private detach({ scope, path, inParent }: VirtualDirectory): void {
    // An attachment left behind costs one needless message later.
    if (path !== ROOT)
      scope.ask(scope.view.managerOf(inParent.directory), toManager.detach, inParent).catch(() => undefined);
  }

  async mergeNames(directory: VirtualDirectory, progress: () => void): Promise<void> {
    directory.wantsNames = true;
    if (directory.isMerged) return;
    await directory.lock.writing(async () => {
      const large = directory.homesThatAre('large');
      if (directory.isRetired || large.length === 0) return;
      this.countDirmerge(large.length);
      await dirmerge(directory, large, true, progress);
    });
    this.evictIfDue();
  }

  private countDirmerge(asks: number): void {
    const { counters } = this.scope.context;
    counters.dirmerges++;
    counters.dirmergeAsks += asks;
  }

  /** Evicts idle directories from the leaves up, the least recently used first. */
  private evictIfDue(): void {
    const nowMs = this.scope.nowMs();
    if (nowMs < this.nextEvictionMs) return;
    this.nextEvictionMs = nowMs + EVICTION_INTERVAL_MS;
    let bytes = 0;
    for (const directory of this.cached.values()) bytes += directory.bytes;
    if (bytes <= MAX_BYTES) return;
    for (const directory of [...this.cached.values()].sort((a, b) => a.lastUsedMs - b.lastUsedMs)) {
      if (bytes <= EVICT_TO_BYTES || directory.lastUsedMs > nowMs - this.scope.leaseMs) break;
      if (directory.attached.size > 0 || !directory.lock.isIdle || this.refreshing.has(directory)) continue;
      bytes -= directory.bytes;
      this.retire(directory).then(
        () => this.detach(directory),
        () => undefined,
      );
    }
  }
}
