import { stalePath } from '../../base/errors';
import type { Attributes } from '../../base/files/attributes';
import { checkExpected, type Expected } from '../../base/files/expected';
import { KeyedMutex, ReadWriteLock } from '../../base/locks';
import { join, type Name, nameOf, parentOf, type Path, ROOT } from '../../base/path';
import { allFinished } from '../../base/tasks';
import type { DirectoryStat } from '../../net/rpc/messages/fields';
import { toHolder } from '../../net/rpc/messages/holder';
import { toHomeNames } from '../../net/rpc/messages/home-names';
import { type DirectoryDescription, toManager } from '../../net/rpc/messages/manager';
import type { NodeId, PeerId } from '../../net/rpc/rpc';
import { byRank, DirectoryParts } from './directory-parts';
import { DirectoryTimes } from './directory-times';
import { DirectoryTokens } from './directory-tokens';
import type { EpochScope } from './epoch-scope';
import { Collisions } from './merge/collisions';
import { MergedNames } from './merge/merged-names';

const OVERHEAD_BYTES = 3000;
const BYTES_PER_HOME = 400;
/** Every grant describes its directory, and would otherwise grow with the federation. */
const MAX_HOMES_IN_REPLY = 16;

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
  readonly tokens: DirectoryTokens;
  /** The `progress` callbacks of the requests that work or wait here. Calling one keeps its request from timing out. */
  readonly visitors = new Set<() => void>();
  /** Those of the renames into here. As visitors, two in opposite directions would keep each other alive for ever. */
  readonly incomingRenames = new Set<() => void>();
  readonly tellVisitors = (): void => this.visitors.forEach((tell) => tell());
  /** Reports the progress of a slow change at a home to all the requests that it holds up. */
  readonly progress = (): void => [...this.visitors, ...this.incomingRenames].forEach((tell) => tell());
  /** The subdirectories that their managers have cached, each with the `id` of its attachment. */
  readonly attached = new Map<Name, number>();

  /** The lost nodes whose names are all in `names`, as they were last known. */
  readonly listedLostNodes = new Set<NodeId>();

  /** Its lease counts from this time, at which the root's manager began the check that the lease rests on. */
  checkedAtMs = -Infinity;
  /** Every change that another program made in its homes before this time is known. */
  readAtMs = -Infinity;
  /** Tokens of earlier epochs may be in use until this time, so nothing may change before it. */
  graceEndMs = Infinity;
  lastUsedMs = 0;
  /** A request has needed its names, so from now on large parts are read too. */
  wantsNames = false;
  isRetired = false;

  constructor(
    readonly scope: EpochScope,
    readonly path: Path,
  ) {
    this.id = scope.nextId();
    this.names = new MergedNames(scope.view.lost, (name) => this.collisions.forget(name));
    this.collisions = new Collisions(scope, path, this.names);
    this.tokens = new DirectoryTokens(scope, path);
  }

  get bytes(): number {
    return OVERHEAD_BYTES + this.path.length + this.parts.size * BYTES_PER_HOME + this.names.bytes;
  }

  /** How a request to its parent's manager names it. */
  get inParent() {
    return { epoch: this.scope.epoch, directory: parentOf(this.path), name: nameOf(this.path), attachment: this.id };
  }

  /** How long a token that is given now may last. */
  get validMs(): number {
    return Math.max(-this.scope.leaseMs, this.checkedAtMs + this.scope.leaseMs - this.scope.nowMs());
  }

  /**
   * Whether the homes must be asked again, to show others' changes within `revalidate`. The root asks them for every
   * lease, since their answers also prove the epoch.
   */
  get isReadDue(): boolean {
    const { scope } = this;
    return this.path === ROOT || scope.nowMs() + scope.leaseMs >= this.readAtMs + scope.context.config.revalidateMs;
  }

  homesThatAre(state: 'large' | 'unreadable'): NodeId[] {
    return this.parts.thatAre(state).map(([home]) => home);
  }

  /** Whether every part that can be read has been. */
  get isMerged(): boolean {
    return this.homesThatAre('large').length === 0;
  }

  /** Absent unless all names are known and none collides. */
  get nameCount(): number | undefined {
    return this.parts.areAllListed && this.names.colliding.size === 0 ? this.names.index.size : undefined;
  }

  /** Whether `names` has every name that `home` has here. */
  knowsAllOf(home: NodeId): boolean {
    const isListed = (this.parts.get(home)?.state ?? 'listed') === 'listed';
    return isListed && !this.isRetired && this.graceEndMs < Infinity && this.tokens.exclusive?.home !== home;
  }

  /** Makes the next request ask the homes again. */
  invalidate(): void {
    this.checkedAtMs = this.readAtMs = -Infinity;
  }

  /** Takes in a part's attributes from the reply to a change. Such replies may overtake each other. */
  update(home: NodeId, local: DirectoryStat | undefined): void {
    const part = this.parts.get(home);
    if (part && local && local.diskCtimeNs >= part.local.diskCtimeNs) part.local = local;
  }

  /**
   * One part gives the identity, mode and owner; the times are merged from all.
   * @param asker If given, a long list of homes is cut down to the first and the asker.
   * @param isHolderCurrent The holder of the exclusive token has just reported its own part.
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
    const subdirectoriesElsewhere = this.names.subdirectoriesBeyond(this.tokens.exclusive?.home);
    const lacksHolder = this.tokens.exclusive !== undefined;
    const times = this.times.merge(this.parts, this.tokens.exclusive?.home, isHolderCurrent);
    const attachment = this.id;
    if (all.length === 1)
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

  /** Call with `lock` held, which keeps this directory at its path. @throws EIDRM if the caller means another. */
  checkIsExpected(expected: readonly Expected[] | undefined): void {
    if (expected) checkExpected(expected, this.path, this.describe().attributes);
  }

  /** Makes what is known of a name exact, taking it out of an exclusive token if need be. Call with its lock held. */
  async revalidate(name: Name): Promise<void> {
    const { exclusive } = this.tokens;
    if (exclusive && !exclusive.foreign.has(name)) {
      this.scope.context.counters.recalls++;
      const request = { directory: this.path, tokenId: exclusive.tokenId, name };
      await this.scope.ask(exclusive.home, toHolder.recallName, request);
      await this.probe(name, [exclusive.home]);
      exclusive.foreign.add(name);
    }
    const unreadable = this.homesThatAre('unreadable');
    if (unreadable.length > 0) await this.probe(name, unreadable);
  }

  /** Asks `homes` whether they have the name. @returns whether any answer differed from what was known. */
  async probe(name: Name, homes: readonly NodeId[]): Promise<boolean> {
    const request = { epoch: this.scope.epoch, path: join(this.path, name) };
    const ask = async (home: NodeId) => {
      const { type } = await this.scope.ask(home, toHomeNames.probe, request);
      return this.names.set(name, home, type);
    };
    return (await allFinished(homes.map(ask))).includes(true);
  }

  /** Ends all caching of a name and of everything beneath it, except in process `by`. Call with its lock held. */
  async recall(name: Name, by?: number): Promise<void> {
    const holders = this.tokens.recallNames([name], by);
    await (this.attached.has(name) ? allFinished([holders, this.retireSubdirectory(name)]) : holders);
  }

  async retireSubdirectory(name: Name): Promise<void> {
    const { scope } = this;
    const directory = join(this.path, name);
    await scope.ask(scope.view.managerOf(directory), toManager.retire, { epoch: scope.epoch, directory });
    this.attached.delete(name);
  }
}
