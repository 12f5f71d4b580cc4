import { andThen, type Awaitable } from '../../base/awaitable';
import { ignoring, stalePath } from '../../base/errors';
import { type Attributes, type FileType, isSameFile } from '../../base/files/attributes';
import { checkExpected, type Expected } from '../../base/files/expected';
import { LazyMap, LazySet } from '../../base/lazy-collections';
import { KeyedMutex, ReadWriteLock } from '../../base/locks';
import { join, type Name, nameOf, parentOf, type Path } from '../../base/path';
import { allFinished } from '../../base/tasks';
import { patienceMsOf } from '../../cluster/timing';
import type { DirectoryStat } from '../../net/rpc/messages/fields';
import { toHomeNames } from '../../net/rpc/messages/home-names';
import { type DirectoryDescription, toManager } from '../../net/rpc/messages/manager';
import type { NodeId, PeerId } from '../../net/rpc/rpc';
import { byRank, DirectoryParts } from './directory-parts';
import { DirectoryTimes } from './directory-times';
import { DirectoryTokens } from './directory-tokens';
import type { EpochScope } from './epoch-scope';
import { Collisions } from './merge/collisions';
import { MergedNames } from './merge/merged-names';
import { OwedRecalls } from './merge/owed-recalls';
import { VerdictExpiry } from './merge/verdict-expiry';
import { RangeChooser } from './range-chooser';

const OVERHEAD_BYTES = 3000;
const BYTES_PER_HOME = 400;
const BYTES_PER_HOLDER = 100;
/** Every grant describes its directory, and would otherwise grow with the federation. */
const MAX_HOMES_IN_REPLY = 16;
/** A range lists the names that it leaves out, so none is granted with more. All of a directory's may leave out twice that. */
export const MAX_FOREIGN_NAMES = 262_144;

/**
 * The union of the same-named directories of all stores, as its manager holds it.
 *
 * Work on one name holds `lock` for reading and then that name's lock; work on the whole holds `lock` for writing. With
 * either held, a manager calls homes, holders and the managers of subdirectories, but never waits on any other manager.
 */
export class VirtualDirectory {
  /** Identifies its attachment to its parent. */
  readonly id: number;
  readonly lock = new ReadWriteLock();
  readonly nameLocks = new KeyedMutex<Name>();
  readonly parts = new DirectoryParts();
  readonly times = new DirectoryTimes();
  readonly names: MergedNames;
  readonly collisions: Collisions;
  readonly verdictExpiry: VerdictExpiry;
  readonly tokens: DirectoryTokens;
  readonly chooser: RangeChooser;
  /** The last node to get a range, and how many it has got since another did. */
  readonly grantsInARow = { home: NaN, count: 0 };
  /** How many writers have lost their ranges to readers lately, and when a reader last met a writer. */
  readonly interruptions = { count: 0, lastMs: -Infinity };
  /** Of the names that lookups have lately taken out of ranges: how many, and how many times the usual are put up with. */
  readonly takenNames = { count: 0, factor: 1, lastMs: -Infinity };
  /** Of the reports of its only writer: how many of the last have shown the same time. */
  readonly reports = { sameCount: 0, ctimeNs: 0n };
  /** Lookups since the writers were last asked whether they have paused. */
  lookupsBesideWriters = 0;
  /** The attributes that were last given out to go with the present time. */
  rightsGiven: Attributes | undefined;
  readonly owedRecalls = new OwedRecalls();
  /** The `progress` callbacks of the requests that work or wait here. Calling one keeps its request from timing out. */
  readonly visitors = new LazySet<() => void>();
  /** Those of the renames into here. As visitors, two in opposite directions would keep each other alive for ever. */
  readonly incomingRenames = new LazySet<() => void>();
  readonly tellVisitors = (): void => {
    for (const tell of this.visitors) tell();
  };
  /** Reports the progress of a slow change at a home to all the requests that it holds up. */
  readonly progress = (): void => [...this.visitors, ...this.incomingRenames].forEach((tell) => tell());
  /** The subdirectories that their managers have cached, each with the `id` of its attachment. */
  readonly attached = new LazyMap<Name, number>();

  /** The lost nodes whose names are all in `names`, as they were last known. */
  readonly listedLostNodes = new LazySet<NodeId>();

  /** The nodes that have been asked for it. Each tells of other programs' changes, even if it has no part yet. */
  readonly askedHomes = new Set<NodeId>();
  /** The nodes that must be asked again. */
  readonly staleHomes = new LazySet<NodeId>();
  /** It is attached to its parent, and all the nodes that may have it have answered. */
  isLoaded = false;
  /** How often it has been read in the background since its last use, with nothing to recall. */
  idleReadings = 0;
  summariesAskedMs = -Infinity;
  lastUsedMs = 0;
  /** A request has needed its names, so from now on large parts are read too. */
  wantsNames = false;
  /** It has had a request that was not merely fetching ahead. */
  isNeeded = false;
  /** A node has a removal token, so `names` may have files that are gone. */
  hasRemover = false;
  isRetired = false;
  private distrustedUntilMs: number | undefined;

  /** @param onStale Is called when it stops being current. */
  constructor(
    readonly scope: EpochScope,
    readonly path: Path,
    private readonly onStale: (directory: VirtualDirectory) => void,
  ) {
    this.id = scope.nextId();
    this.names = new MergedNames(scope.view.lost, (name) => this.collisions.forget(name));
    this.collisions = new Collisions(scope, path, this.names);
    this.verdictExpiry = new VerdictExpiry(scope, path, (names) => {
      if (names === 'all') this.owedRecalls.addAll();
      else for (const name of names) this.owedRecalls.addName(name);
      onStale(this);
    });
    this.tokens = new DirectoryTokens(scope, path, (shownNs) => this.raiseTimes(shownNs));
    this.chooser = new RangeChooser(scope.context.clock, this.tokens.ranges);
  }

  get bytes(): number {
    const records = this.parts.size * BYTES_PER_HOME + (this.askedHomes.size + this.tokens.size) * BYTES_PER_HOLDER;
    return OVERHEAD_BYTES + this.path.length + records + this.names.bytes + this.tokens.bytes;
  }

  /** How a request to its parent's manager names it. */
  get inParent() {
    return { epoch: this.scope.epoch, directory: parentOf(this.path), name: nameOf(this.path), attachment: this.id };
  }

  get isUsable(): boolean {
    return this.isLoaded && this.parts.size > 0;
  }

  /** Whether it and its holders have taken in every change that the homes have told of. */
  get isCurrent(): boolean {
    return this.isUsable && this.staleHomes.size === 0 && this.owedRecalls.isEmpty;
  }

  /** Whether a change has lately been cut short here. */
  get isDistrusted(): boolean {
    return this.distrustedUntilMs !== undefined;
  }

  /** Whether any process relies on it without asking. */
  get isHeld(): boolean {
    return this.tokens.hasHolders || this.attached.size > 0;
  }

  homesThatAre(state: 'large' | 'unreadable'): NodeId[] {
    return this.parts.thatAre(state).map(([home]) => home);
  }

  /** Whether every part that can be read has been. */
  get isMerged(): boolean {
    return this.homesThatAre('large').length === 0;
  }

  /** Absent unless all names are known, none collides, and a listing could be cached. */
  get nameCount(): number | undefined {
    const { parts, names, tokens } = this;
    const isCalm = tokens.ranges.writerCount === 0 && !tokens.isContended;
    return isCalm && parts.areAllListed && names.colliding.size === 0 ? names.index.size : undefined;
  }

  /** Whether the processes that show the present time have another identity, mode or owner than it has. */
  get areRightsOutdated(): boolean {
    const given = this.rightsGiven;
    return given !== undefined && this.parts.size > 0 && !isSameButForTimes(given, this.describe().attributes);
  }

  /** Whether `home` is a writer, and no other process can have cached a name of its part. */
  isLeftTo(home: NodeId): boolean {
    const { tokens } = this;
    return tokens.ranges.whole?.home === home && !(this.wantsNames && tokens.isHeldBeyond(home));
  }

  /** Whether `names` has every name that `home` has here. */
  knowsAllOf(home: NodeId): boolean {
    const isListed = (this.parts.get(home)?.state ?? 'listed') === 'listed';
    return isListed && !this.isRetired && this.isLoaded && !this.hasRemover && !this.tokens.ranges.isWriter(home);
  }

  markStale(homes: Iterable<NodeId>): void {
    for (const home of homes) this.staleHomes.add(home);
    this.onStale(this);
  }

  /** Has all its homes asked again. */
  invalidate(): void {
    this.markStale(this.parts.keys());
  }

  /** Has it retired in the background, until that succeeds. It takes in no more reports, so no holder may be left. */
  abandon(): void {
    this.isRetired = true;
    this.owedRecalls.addAll();
    this.onStale(this);
  }

  /** Call when a change has been cut short. A home may make it yet, and does not tell of the federation's own changes. */
  distrust(): void {
    const { scope } = this;
    const { config } = scope.context;
    this.invalidate();
    const isRunning = this.distrustedUntilMs !== undefined;
    this.distrustedUntilMs = scope.nowMs() + patienceMsOf(config);
    const repeat = async () => {
      while (!this.isRetired && scope.nowMs() < (this.distrustedUntilMs ?? 0)) {
        await scope.sleepUntil(scope.nowMs() + Math.min(config.revalidateMs, config.failureTimeoutMs) / 2);
        // Evicting it would end the distrust.
        this.idleReadings = 0;
        this.invalidate();
      }
      this.distrustedUntilMs = undefined;
    };
    if (!isRunning) repeat().catch(ignoring('ESTALE'));
  }

  /** Has the manager of an attached subdirectory ask `home`, which may have got a part of it. */
  tellSubdirectory(name: Name, home: NodeId): void {
    const directory = join(this.path, name);
    this.scope.partRecalls.send(this.scope.view.managerOf(directory), { directory, home });
  }

  /** Records what a home has said of a name. @returns whether that is news. */
  learn(name: Name, home: NodeId, type: FileType | undefined): boolean {
    const isNews = this.names.set(name, home, type);
    if (isNews && type === 'directory' && this.attached.has(name)) this.tellSubdirectory(name, home);
    return isNews;
  }

  /**
   * Takes in a part's attributes from the reply to a change. Such replies may overtake each other.
   * @param keepsTimes The change leaves the times alone, and has not recalled them.
   */
  update(home: NodeId, local: DirectoryStat | undefined, keepsTimes = false): void {
    const part = this.parts.get(home);
    if (!part || !local || local.diskCtimeNs < part.local.diskCtimeNs) return;
    const [before, after] = [part.local.attributes, local.attributes];
    // The reading that follows another program's change will find nothing new.
    if (!isSameButForTimes(before, after) || (keepsTimes && before.mtimeNs !== after.mtimeNs))
      this.owedRecalls.addAttributes();
    part.local = local;
  }

  /**
   * One part gives the identity, mode and owner; the times are merged from all.
   * @param asker If given, a long list of homes is cut down to the first and the asker.
   * @param isHolderCurrent The only writer has just reported its part.
   */
  describe(asker?: PeerId, isHolderCurrent = false): DirectoryDescription {
    const parts = [...this.parts];
    if (parts.length === 0) throw stalePath();
    const order = byRank(this.parts);
    const [representative, { local }] = parts.reduce((one, other) => (order(one, other) < 0 ? one : other));
    const first = local.attributes;
    const all = parts.map(([, part]) => part.local.attributes);
    const hasMoreHomes = asker !== undefined && parts.length > MAX_HOMES_IN_REPLY;
    const homes = hasMoreHomes
      ? [...new Set([representative, asker])].filter((home) => this.parts.has(home))
      : parts.sort(order).map(([home]) => home);
    const holder = this.tokens.ranges.soleWriter;
    const subdirectoriesElsewhere = this.names.subdirectoriesBeyond(holder);
    const lacksHolder = holder !== undefined && holder === asker;
    const times = this.times.merge(this.parts, holder, isHolderCurrent);
    const attachment = this.id;
    if (all.length === 1 && !this.times.isAhead)
      return { attributes: first, attachment, homes, hasMoreHomes, lacksHolder, subdirectoriesElsewhere: 0 };
    const attributes: Attributes = {
      ...first,
      // 1 is how file systems say that they do not count subdirectories.
      nlink: this.parts.areAllListed ? 2 + this.names.subdirectoriesBeyond(undefined) : 1,
      version: all.reduce((sum, { version }) => (sum + (version % 2 ** 52)) % 2 ** 52, 0),
      atimeNs: all.reduce((one, other) => (other.atimeNs > one.atimeNs ? other : one)).atimeNs,
      mtimeNs: times.mtimeNs,
      ctimeNs: times.ctimeNs,
    };
    const holderTimes = this.times.ofHolder(this.parts);
    return { attributes, attachment, homes, hasMoreHomes, lacksHolder, holderTimes, subdirectoriesElsewhere };
  }

  /** Keeps the times beyond one that a process has shown. @returns whether they have moved. */
  raiseTimes(shownNs: bigint): boolean {
    if (this.parts.size === 0) return false;
    this.times.merge(this.parts, this.tokens.ranges.soleWriter, false);
    return this.times.raise(shownNs);
  }

  /** Call with `lock` held, which keeps this directory at its path. @throws EIDRM if the caller means another. */
  checkIsExpected(expected: readonly Expected[] | undefined): void {
    if (expected) checkExpected(expected, this.path, this.describe().attributes);
  }

  /**
   * Makes what is known of a name exact, taking it out of a range if need be. Call with its lock held.
   * @param keeper A node whose range is left as it is, so that the answer holds only for a moment.
   */
  revalidate(name: Name, keeper?: NodeId): Awaitable<unknown> {
    const home = this.tokens.ranges.covering(name)?.home;
    return andThen(home === undefined ? undefined : this.askWriter(name, home, home === keeper), () => {
      const unreadable = this.homesThatAre('unreadable');
      return unreadable.length > 0 ? this.probe(name, unreadable) : undefined;
    });
  }

  /** Asks `homes` whether they have the name. @returns whether any answer differed from what was known. */
  async probe(name: Name, homes: readonly NodeId[]): Promise<boolean> {
    const request = { epoch: this.scope.epoch, path: join(this.path, name) };
    const ask = async (home: NodeId) => {
      const { type } = await this.scope.ask(home, toHomeNames.probe, request);
      return this.learn(name, home, type);
    };
    return (await allFinished(homes.map(ask))).includes(true);
  }

  /** Ends all caching of a name and of everything beneath it, except in process `by`. Call with its lock held. */
  recall(name: Name, by?: number): Promise<unknown> | undefined {
    const holders = this.tokens.recallNames([name], by);
    return this.attached.has(name) ? allFinished([holders, this.retireSubdirectory(name)]) : holders;
  }

  async retireSubdirectory(name: Name): Promise<void> {
    const { scope } = this;
    const directory = join(this.path, name);
    await scope.ask(scope.view.managerOf(directory), toManager.retire, { epoch: scope.epoch, directory });
    this.attached.delete(name);
  }

  private async askWriter(name: Name, home: NodeId, keepsName: boolean): Promise<void> {
    const { tokens } = this;
    if (!keepsName) await tokens.recallFromRanges(home, name);
    await this.probe(name, [home]);
    if (!keepsName) tokens.ranges.takeOut(name);
    if (tokens.ranges.foreignCount > 2 * MAX_FOREIGN_NAMES) this.owedRecalls.addAll();
  }
}

/** Whether the identity, mode and owner are the same, which no change of a name touches. */
function isSameButForTimes(one: Attributes, other: Attributes): boolean {
  return isSameFile(one, other) && one.mode === other.mode && one.uid === other.uid && one.gid === other.gid;
}
