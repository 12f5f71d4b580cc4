import { Batcher } from '../../base/batcher';
import { FsError, hasCode, ignoring, stalePath } from '../../base/errors';
import { KeyedMutex } from '../../base/locks';
import { type Name, type Path, ROOT } from '../../base/path';
import { type Shrinkable, shrinkWhenIdle } from '../../base/shrinking';
import { allFinished, SingleFlight } from '../../base/tasks';
import { hasPast } from '../../cluster/epochs';
import type { ReplyOf, RequestOf } from '../../net/rpc/message';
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
const IN_USE_MS = 1000;
/** After this many readings that nobody has needed, a directory's tokens are recalled, so that it is left alone. */
const MAX_IDLE_READINGS = 8;

type Attaching = RequestOf<typeof toManager.attach> & { readonly progress: () => void };

/**
 * The virtual directories that one manager has cached in one epoch. Each is attached to the manager of its parent, and
 * so on up to the root, whose manager asks every node. So a change to a directory's name reaches everything cached
 * beneath it, and no name is served before all nodes have finished the changes of older epochs.
 */
export class Directories {
  /** Keeps a directory's mode from changing while it is being made on one more node. */
  readonly modeLocks = new KeyedMutex<Path>();
  readonly summaries: Summaries;
  private readonly cached = new Map<Path, VirtualDirectory>();
  private readonly refreshing = new SingleFlight<VirtualDirectory, void>();
  private readonly catchingUp = new Set<VirtualDirectory>();
  private readonly retiring = new SingleFlight<VirtualDirectory, void>();
  /** By parent, so that siblings which are first used together share a message. */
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
    shrinkWhenIdle(this);
  }

  *shrinkables(): Iterable<Shrinkable> {
    for (const { names } of this.cached.values()) yield* names.index.shrinkables();
  }

  all(): Iterable<VirtualDirectory> {
    return this.cached.values();
  }

  /** The directory if it is cached, even if it is not current. */
  peek(path: Path): VirtualDirectory | undefined {
    const directory = this.cached.get(path);
    return directory?.isRetired === false ? directory : undefined;
  }

  /** The directory, if it can answer at once: it is current, all its names are known, and no range covers `name`. */
  ifIdle(path: Path, name: Name): VirtualDirectory | undefined {
    const directory = this.peek(path);
    if (!directory?.isCurrent || !this.scope.hasLease) return undefined;
    if (directory.lock.hasWriter || directory.tokens.ranges.covering(name) || !directory.parts.areAllListed)
      return undefined;
    directory.lastUsedMs = this.scope.nowMs();
    directory.idleReadings = 0;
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
      await allFinished([tokens.recallAll(), ...beneath]);
      // Only now may the path get a new virtual directory, which would know nothing of these tokens.
      if (this.cached.get(directory.path) !== directory) return;
      this.cached.delete(directory.path);
      const released = { directory: directory.path, attachment: directory.id };
      for (const home of directory.askedHomes) this.scope.partReleases.sendSoon(home, released);
    };
    const keepTrying = (error: unknown) => {
      directory.abandon();
      throw error;
    };
    return this.retiring.run(directory, () => directory.lock.writing(recallAll).catch(keepTrying));
  }

  private add(path: Path): VirtualDirectory {
    this.evictIfDue();
    const directory = new VirtualDirectory(this.scope, path, this.keepCurrent);
    directory.wantsNames = this.lostNames.has(path);
    this.cached.set(path, directory);
    return directory;
  }

  /** Makes the directory current, or joins the attempt that is under way. @throws ESTALEPATH if no store has it. */
  refresh(directory: VirtualDirectory, onProgress?: () => void): Promise<void> {
    const refresh = (progress: () => void) => {
      directory.visitors.add(progress);
      return this.read(directory, progress).finally(() => directory.visitors.delete(progress));
    };
    return this.refreshing.run(directory, refresh, onProgress);
  }

  isSettled(directory: VirtualDirectory): boolean {
    return directory.isCurrent && !this.refreshing.has(directory);
  }

  /** Refreshes a directory in the background, if it is held. Any other is left to the next request. */
  readonly keepCurrent = (directory: VirtualDirectory): void => {
    if (this.isBehind(directory) && !this.catchingUp.has(directory)) void this.catchUp(directory);
  };

  private isBehind(directory: VirtualDirectory): boolean {
    return !directory.isCurrent && directory.isHeld && this.cached.get(directory.path) === directory;
  }

  /** Its holders do not ask, so it never gives up: what cannot be read is retired. */
  private async catchUp(directory: VirtualDirectory): Promise<void> {
    const { scope } = this;
    this.catchingUp.add(directory);
    while (!scope.isOver && this.isBehind(directory)) {
      try {
        if (directory.isRetired) await this.evict(directory);
        else if (++directory.idleReadings <= MAX_IDLE_READINGS) await this.refresh(directory);
        else await this.relieve(directory);
      } catch (error) {
        if (!hasCode(error, 'ESTALE')) directory.abandon();
        if (this.isBehind(directory)) await scope.pauseBeforeRetry();
      }
    }
    this.catchingUp.delete(directory);
  }

  /** Recalls the tokens of a directory that keeps being read for nothing. */
  private async relieve(directory: VirtualDirectory): Promise<void> {
    if (directory.attached.size === 0) return this.evict(directory);
    directory.owedRecalls.addAll();
    return this.refresh(directory);
  }

  private async read(directory: VirtualDirectory, progress: () => void): Promise<void> {
    const { parts, staleHomes, tokens } = directory;
    const candidates = directory.isLoaded ? [] : await this.attach(directory, progress);
    await directory.lock.writing(async () => {
      if (directory.isRetired) return;
      const nodes = [...new Set([...candidates, ...staleHomes])];
      if (parts.size === 0 && nodes.length > 0) this.countDirmerge(nodes.length);
      const isLeftAlone = nodes.every((home) => directory.isLeftTo(home));
      await dirmerge(directory, nodes, directory.wantsNames && !isLeftAlone, progress);
      directory.isLoaded = true;
      if (parts.size > 0 && !tokens.hasHolders) this.lostNames.restore(directory);
    });
    if (directory.isRetired || parts.size > 0) return;
    await this.evict(directory);
    throw directory.path === ROOT ? new FsError('EIO', "no node's directory can be read") : stalePath();
  }

  /** @returns the nodes that may have the directory. */
  private async attach(directory: VirtualDirectory, progress: () => void): Promise<readonly NodeId[]> {
    const { view } = this.scope;
    if (directory.path === ROOT) {
      if (!this.areRenamesRecovered) await recoverRenames(this.scope, progress);
      this.areRenamesRecovered = true;
      return view.up;
    }
    const request = directory.inParent;
    const alone = () => this.scope.ask(view.managerOf(request.directory), toManager.attach, request, progress);
    // Only a request that is sent alone takes the name out of an exclusive token.
    const item = { progress, ...request };
    const attached = directory.isNeeded
      ? this.attachments.call(request.directory, item, alone)
      : this.attachments
          .inBatch(request.directory, item)
          .then((answer) => answer ?? (directory.isNeeded ? alone() : undefined));
    const { candidates = [] } = (await attached.catch(ignoring('ESTALEPATH'))) ?? {};
    progress();
    if (candidates.length > 0) return candidates;
    // The parent has not recorded it, so whatever is known from an earlier attempt would not be kept current.
    await this.retire(directory);
    throw stalePath();
  }

  private async evict(directory: VirtualDirectory): Promise<void> {
    await this.retire(directory);
    this.detach(directory);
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
      if (bytes <= EVICT_TO_BYTES || directory.lastUsedMs > nowMs - IN_USE_MS) break;
      if (directory.attached.size > 0 || !directory.lock.isIdle || this.refreshing.has(directory)) continue;
      bytes -= directory.bytes;
      this.evict(directory).catch(() => undefined);
    }
  }
}
