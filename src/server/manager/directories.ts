import { Batcher } from '../../base/batcher';
import { FsError, hasCode, stalePath } from '../../base/errors';
import { KeyedMutex } from '../../base/locks';
import { type Name, nameOf, parentOf, type Path, ROOT } from '../../base/path';
import { allFinished, SingleFlight } from '../../base/tasks';
import { hasPast } from '../../cluster/epochs';
import { DRIFT_ALLOWANCE } from '../../cluster/timing';
import type { ReplyOf } from '../../net/rpc/message';
import { toManagerBatches } from '../../net/rpc/messages/batches';
import { toManager } from '../../net/rpc/messages/manager';
import type { NodeId } from '../../net/rpc/rpc';
import { recoverRenames } from './changes/intents';
import type { EpochScope } from './epoch-scope';
import type { LostNodeNames } from './lost-node-names';
import { dirmerge } from './merge/dirmerge';
import { Summaries } from './merge/summaries';
import { VirtualDirectory } from './virtual-directory';

const MAX_BYTES = 128 << 20;
const EVICT_TO_BYTES = MAX_BYTES * 0.75;
const EVICTION_INTERVAL_MS = 250;

/** What a request needs to know of a directory: only which nodes have it, or also the names in it. */
type Need = 'homes' | 'names';

/** One request's use of a directory. */
export interface Visit {
  readonly directory: Path;
  readonly need: Need;
  readonly progress: () => void;
  /**
   * Set once the lease has been checked. A request checks only once, since a check can go all the way up to the root.
   */
  isFresh?: boolean;
}

interface Attachment {
  readonly name: Name;
  readonly attachment: number;
  readonly progress: () => void;
}

/** Returned by work that found the directory changed while it waited, to be run again. */
export const AGAIN = Symbol('again');
type Work<T> = (directory: VirtualDirectory) => T | typeof AGAIN | Promise<T | typeof AGAIN>;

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
  private readonly attachments: Batcher<Path, Attachment, ReplyOf<typeof toManager.attach>>;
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

  /**
   * The directory, if it can answer without waiting: its lease is fresh, all its names are known, and nobody has it
   * alone.
   */
  ifIdle(path: Path): VirtualDirectory | undefined {
    const directory = this.peek(path);
    const nowMs = this.scope.nowMs();
    if (!directory || directory.checkedAtMs < nowMs - this.scope.leaseMs / 2) return undefined;
    if (directory.lock.hasWriter || directory.tokens.exclusive || !directory.isFullyListed) return undefined;
    directory.lastUsedMs = nowMs;
    return directory;
  }

  /** Runs `work` with the name's lock held, once what is known of the name is exact. */
  withName<T>(visit: Visit, name: Name, work: Work<T>): Promise<T> {
    return this.visit(visit, (directory) =>
      directory.lock.reading(() =>
        directory.nameLocks.holding(name, async () => {
          if (!canServe(directory, visit.need)) return AGAIN;
          await directory.revalidate(name);
          return work(directory);
        }),
      ),
    );
  }

  /** Runs `work` while nothing else happens in the directory. */
  withWhole<T>(visit: Visit, work: Work<T>): Promise<T> {
    return this.visit(visit, (directory) =>
      directory.lock.writing(() => (canServe(directory, visit.need) ? work(directory) : AGAIN)),
    );
  }

  /**
   * Runs `work`, with no lock held, after renewing the lease if need be. @throws ESTALEPATH if no store has the directory.
   */
  async visit<T>(visit: Visit, work: Work<T>): Promise<T> {
    const { directory: path, need, progress } = visit;
    const arrivedMs = this.scope.nowMs();
    for (;;) {
      const directory = this.cached.get(path) ?? this.add(path);
      directory.lastUsedMs = this.scope.nowMs();
      if (directory.isRetired) {
        await this.retire(directory);
        continue;
      }
      // The lease is renewed at half time, so that the tokens given under it last long enough to be of use.
      const isDue = visit.isFresh
        ? directory.checkedAtMs === -Infinity
        : directory.checkedAtMs < arrivedMs - this.scope.leaseMs / 2;
      if (isDue) {
        const { startedMs } = await this.refresh(directory, progress);
        visit.isFresh = startedMs >= arrivedMs;
        continue;
      }
      visit.isFresh = true;
      if (need === 'names' && !(directory.wantsNames && directory.isMerged)) await this.mergeNames(directory, progress);
      directory.visitors.add(progress);
      try {
        const result = directory.isRetired ? AGAIN : await work(directory);
        if (result !== AGAIN) return result;
      } finally {
        directory.visitors.delete(progress);
      }
    }
  }

  /** Has the directory made on `home`, as a stand-in, unless it is there. Call with no lock held. */
  addHome(visit: Visit, home: NodeId): Promise<void> {
    const { scope } = this;
    const { directory: path, progress } = visit;
    const extendTo = async (directory: VirtualDirectory) => {
      if (directory.isRetired) return AGAIN;
      if (directory.parts.has(home)) return undefined;
      if (path === ROOT || !scope.view.up.includes(home)) {
        throw new FsError('EIO', `the directory of node ${scope.view.nameOf(home)} is out of reach`);
      }
      const like = directory.describe().attributes;
      const request = { attachment: directory.id, home, like, ...this.aboutParent(path) };
      await scope.ask(scope.view.managerOf(request.directory), toManager.addSubdirectoryHome, request, progress);
      await directory.lock.writing(() =>
        directory.isRetired ? undefined : dirmerge(directory, [home], true, progress),
      );
      return directory.parts.has(home) && !directory.isRetired ? undefined : AGAIN;
    };
    return this.visit(visit, (directory) =>
      directory.parts.has(home) ? undefined : this.modeLocks.holding(path, () => extendTo(directory)),
    );
  }

  /** Lets what is under way end, recalls every token at and beneath `path`, and forgets it. */
  async retirePath(path: Path): Promise<void> {
    const directory = this.cached.get(path);
    if (directory) await this.retire(directory);
  }

  private retire(directory: VirtualDirectory): Promise<void> {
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
  private refresh(directory: VirtualDirectory, onProgress: () => void) {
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

  private async attach({ path, id }: VirtualDirectory, progress: () => void) {
    const { view, leaseMs } = this.scope;
    // The root has no parent. Once every node has answered it in this epoch, no lease of an older one can begin.
    if (path === ROOT) {
      if (!this.areRenamesRecovered) await recoverRenames(this.scope, progress);
      this.areRenamesRecovered = true;
      return { candidates: view.up, validMs: leaseMs, graceMs: view.isFirst ? 0 : leaseMs * DRIFT_ALLOWANCE };
    }
    const request = { attachment: id, ...this.aboutParent(path) };
    try {
      const { directory: parent, name } = request;
      const alone = () => this.scope.ask(view.managerOf(parent), toManager.attach, request, progress);
      return await this.attachments.call(parent, { name, attachment: id, progress }, alone);
    } catch (error) {
      if (!hasCode(error, 'ESTALEPATH')) throw error;
      return { candidates: [], validMs: 0, graceMs: Infinity };
    }
  }

  private detach({ path, id }: VirtualDirectory): void {
    if (path === ROOT) return;
    const request = { attachment: id, ...this.aboutParent(path) };
    // An attachment left behind costs one needless message later.
    this.scope.ask(this.scope.view.managerOf(request.directory), toManager.detach, request).catch(() => undefined);
  }

  private aboutParent(path: Path) {
    return { epoch: this.scope.epoch, directory: parentOf(path), name: nameOf(path) };
  }

  private async mergeNames(directory: VirtualDirectory, progress: () => void): Promise<void> {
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

function canServe(directory: VirtualDirectory, need: Need): boolean {
  return !directory.isRetired && (need === 'homes' || directory.isMerged);
}
