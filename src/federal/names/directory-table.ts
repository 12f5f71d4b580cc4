import { LRUCache } from 'lru-cache';
import type { Awaitable } from '../../base/awaitable';
import { asNoAnswer, hasCode, stalePath } from '../../base/errors';
import { join, type Name, nameOf, parentOf, type Path, ROOT } from '../../base/path';
import { type Shrinkable, shrinkWhenIdle } from '../../base/shrinking';
import { allOf, WorkUnderWay } from '../../base/tasks';
import type { Context } from '../../cluster/context';
import { CONTENDED_MS, patienceMsOf, WRITERS_PAUSE_MS } from '../../cluster/timing';
import { isImmutable } from '../../config/policies';
import { toHolder } from '../../net/rpc/messages/holder';
import { toManager } from '../../net/rpc/messages/manager';
import type { NodeId } from '../../net/rpc/rpc';
import type { CallOrigin, Watchers } from '../cache/watchers';
import type { Watcher } from '../file-system';
import { ABSENT, type Claim, DirectoryToken } from './directory-token';
import { OwnRenames } from './own-renames';
import { PresentTimes } from './present-times';
import type { Progress } from './retry';

const MAX_BYTES = 96 << 20;
/** A token without ranges that is not used between this many recalls is given up, so that it costs the manager no more. */
const MAX_IDLE_RECALLS = 8;
/** A writer that has paused, and then looked up more names than this, counts as a reader again. */
const MAX_IDLE_LOOKUPS = 1;
/** More lookups at once come of a listing or a recall, and are better sent together than each with a claim. */
const MAX_LIKELY_CHANGES = 16;
/** The record of a recalled token says how its directory was used, but that may have been removed. */
const MAX_ENDED_TOKENS = 128;

/** This process's directory tokens: it gets them, gives them back, and says what they allow. */
export class DirectoryTable {
  /** The managers that have been asked for tokens, and must be told when this process leaves. */
  readonly managers = new Set<NodeId>();
  readonly ownRenames = new OwnRenames();
  readonly presentTimes: PresentTimes;
  private readonly tokens = new LRUCache<Path, DirectoryToken>({
    maxSize: MAX_BYTES,
    sizeCalculation: (token) => token.bytes,
    dispose: (token, _path, reason) => {
      if (reason !== 'set') token.revoke();
    },
  });
  /** Oldest first. */
  private readonly ended = new Set<DirectoryToken>();
  private readonly ownWork = new WorkUnderWay();
  /** Directories in which a manager is changing a name for this process, which it does not recall from it. */
  private readonly changesUnderWay = new Map<Path, number>();
  /** A change that failed with EIO may still take effect. */
  private uncertainUntilMs = -Infinity;

  constructor(
    private readonly context: Pick<Context, 'config' | 'clock' | 'rpc' | 'membership' | 'leases'>,
    private readonly watchers: Watchers,
  ) {
    const { rpc, membership, leases } = context;
    this.presentTimes = new PresentTimes(context.clock);
    rpc.handle(toHolder.recallDirectory, async ({ directory, tokenId, names, keepsToken }) => {
      const token = this.tokens.peek(directory);
      if (token?.acquiring) (token.recalledTokenIds ??= new Set()).add(tokenId);
      const isWanted = !!token?.tokenId && (token.ranges !== undefined || ++token.idleRecalls <= MAX_IDLE_RECALLS);
      const isHeld = keepsToken && isWanted;
      if (!isHeld) this.end(token);
      else if (names) token.forget(names);
      else token.narrow();
      // A front end may still cache under a token that this table has evicted.
      const told = watchers.tellAll((watcher) =>
        isHeld && names ? watcher.names(directory, names) : watcher.tree(directory),
      );
      const shownNs = this.presentTimes.latestShown(directory);
      await Promise.all([told, keepsToken || token?.hasHadRanges === false ? undefined : this.ownWork.finished()]);
      return { isHeld, shownNs };
    });
    rpc.handle(toHolder.recallName, async ({ directory, name }) => {
      this.tokens.peek(directory)?.takeOut(name);
      // The manager does not know that the name was looked up under the range, and so would not recall it later.
      const tell = (watcher: Watcher) => allOf([watcher.names(directory, [name]), watcher.tree(join(directory, name))]);
      await Promise.all([watchers.tellAll(tell), this.ownWork.finished()]);
    });
    rpc.handle(toHolder.recallRanges, async ({ directory, prefixes, onlyIfIdle }) => {
      const token = this.tokens.peek(directory);
      const busyMs = onlyIfIdle && token ? this.busyMsOf(token) : 0;
      if (busyMs > 0) return { busyMs };
      token?.endRanges(prefixes);
      await Promise.all([watchers.tellAll((watcher) => watcher.tree(directory)), this.ownWork.finished()]);
      return { busyMs };
    });
    membership.onView(() => this.dropAll());
    leases.onVoid((issuer) => {
      const voided = this.managers.has(issuer) ? [...this.tokens.values()].filter((it) => it.manager === issuer) : [];
      for (const { directory } of voided) this.tokens.delete(directory);
      if (voided.length > 0) void watchers.tellAll((watcher) => watcher.tree(ROOT));
    });
    shrinkWhenIdle(this);
  }

  shrinkables(): Iterable<Shrinkable> {
    return this.tokens.values();
  }

  dropAll(): void {
    this.tokens.clear();
    this.uncertainUntilMs = -Infinity;
    void this.watchers.tellAll((watcher) => watcher.tree(ROOT));
  }

  /** The directory's token, if it is valid. */
  held(directory: Path): DirectoryToken | undefined {
    const token = this.tokens.get(directory);
    if (!token || this.context.clock.nowMs() >= token.untilMs) return undefined;
    token.idleRecalls = 0;
    return token;
  }

  /** How long until this process counts as having paused in the directory. */
  busyMsOf(token: DirectoryToken): number {
    return Math.max(0, token.lastChangeMs + WRITERS_PAUSE_MS - this.context.clock.nowMs());
  }

  /** Call for each lookup that goes to the manager. @returns whether a change of that name is likely to follow. */
  expectsChange(token: DirectoryToken): boolean {
    if (token.isWriter && this.busyMsOf(token) === 0 && ++token.idleLookups > MAX_IDLE_LOOKUPS) token.isWriter = false;
    return token.isWriter && token.claimCount < MAX_LIKELY_CHANGES;
  }

  /** Call when this process changes a name in `directory` under a range, or sets out to. */
  noteOwnChange(directory: Path): void {
    const token = this.tokens.peek(directory);
    if (!token) return;
    token.lastChangeMs = this.context.clock.nowMs();
    token.idleLookups = 0;
  }

  /** The token, of `directory` or an ancestor, with a range that makes this node's store the whole truth about `name`. */
  exclusiveTokenFor(directory: Path, name: Name | undefined): DirectoryToken | undefined {
    // An immutable directory is better off with a token of its own, under which names are cached.
    if (isImmutable(this.context.config, directory)) return undefined;
    for (let [at, below] = [directory, name]; ; [at, below] = [parentOf(at), nameOf(at)]) {
      const token = this.held(at);
      if (token) return token.isExclusiveFor(below) ? token : undefined;
      if (at === ROOT) return undefined;
    }
  }

  /** Runs work that relies on `exclusiveTokenFor`, in the same turn. A recall waits for it. */
  usingExclusiveToken<T>(work: () => Promise<T>): Promise<T>;
  usingExclusiveToken<T>(work: () => Awaitable<T>): Awaitable<T>;
  usingExclusiveToken<T>(work: () => Awaitable<T>): Awaitable<T> {
    return this.ownWork.run(work);
  }

  /**
   * Gets the best token to be had for working on `name`, unless it is at hand or was just refused.
   * @throws ESTALEPATH if the directory is not there.
   */
  prepare(directory: Path, name: Name | undefined, toChange: boolean, progress?: Progress): Promise<void> | undefined {
    const held = this.held(directory);
    if (held) {
      return toChange && !held.isWriter ? this.acquire(held, true, progress) : undefined;
    }
    const own = this.tokens.peek(directory);
    if (own?.isAskingAhead) return own.acquiring?.then(() => this.prepare(directory, name, toChange, progress));
    if (own?.tokenId) return this.renewLease(own, directory, name, toChange, progress);
    for (let at = directory; at !== ROOT; at = parentOf(at)) {
      const above = this.tokens.peek(parentOf(at));
      if (!above) continue;
      // Asking for the directory's own token would take the directory out of its ancestor's.
      if (above.isExclusiveFor(nameOf(at))) return this.renewLease(above, directory, name, toChange, progress);
      if (!this.held(above.directory)) continue;
      const known = above.get(nameOf(at));
      if (known !== undefined && (known === ABSENT || known.type !== 'directory')) throw stalePath();
      break;
    }
    return this.acquire(this.recordOf(directory), toChange, progress);
  }

  /**
   * Asks for a token and the listing, which no call needs yet. The manager may refuse, and a failure is ignored.
   * @returns `undefined` if there is nothing to ask for.
   */
  acquireAhead(directory: Path): Promise<void> | undefined {
    const token = this.recordOf(directory);
    if (token.acquiring || token.ranges || token.listedUpTo > 0) return undefined;
    return this.acquire(token, false, undefined, true);
  }

  /** Whether an answer that was asked for at `generation` may be cached under `token`. */
  mayCache(token: DirectoryToken, generation: number): boolean {
    const isCertain = !this.changesUnderWay.has(token.directory) && this.context.clock.nowMs() >= this.uncertainUntilMs;
    return isCertain && token.generation === generation && token.tokenId !== 0;
  }

  /** Call after `token` has grown. */
  account(token: DirectoryToken): void {
    if (this.tokens.peek(token.directory) !== token || token.bytes <= 1.1 * token.accountedBytes) return;
    // The cache measures a value only when it is a new one.
    this.tokens.set(token.directory, new DirectoryToken(token.directory, token.manager, this.context.leases));
    this.tokens.set(token.directory, token);
    token.accountedBytes = token.bytes;
  }

  /** Runs a change that a manager makes for this process to `names` in `directory`, or with none to its attributes. */
  changing<T>(origin: CallOrigin, directory: Path, names: readonly Name[], work: () => Promise<T>): Promise<T> {
    const { changesUnderWay } = this;
    const run = async () => {
      changesUnderWay.set(directory, (changesUnderWay.get(directory) ?? 0) + 1);
      this.tokens.peek(directory)?.forget(names);
      try {
        return await work();
      } catch (error) {
        if (hasCode(error, 'EIO', 'EINPROGRESS'))
          this.uncertainUntilMs = this.context.clock.nowMs() + patienceMsOf(this.context.config);
        throw error;
      } finally {
        const left = (changesUnderWay.get(directory) ?? 1) - 1;
        if (left === 0) changesUnderWay.delete(directory);
        else changesUnderWay.set(directory, left);
        const token = this.tokens.peek(directory);
        token?.forget(names);
        if (token) this.account(token);
      }
    };
    return this.watchers.changing(origin, (watcher) => watcher.names(directory, names), run);
  }

  private end(token: DirectoryToken | undefined): void {
    if (!token) return;
    const { ended, tokens } = this;
    token.revoke();
    ended.delete(token);
    const [oldest] = ended.add(token);
    if (!oldest || ended.size <= MAX_ENDED_TOKENS) return;
    ended.delete(oldest);
    if (oldest.tokenId === 0 && !oldest.acquiring && tokens.peek(oldest.directory) === oldest)
      tokens.delete(oldest.directory);
  }

  private recordOf(directory: Path): DirectoryToken {
    const { membership, leases } = this.context;
    let token = this.tokens.get(directory);
    if (!token)
      this.tokens.set(directory, (token = new DirectoryToken(directory, membership.view.managerOf(directory), leases)));
    return token;
  }

  /** Makes `token` usable again, and asks for one of `directory` only if that does not serve. */
  private async renewLease(
    token: DirectoryToken,
    directory: Path,
    name: Name | undefined,
    toChange: boolean,
    progress: Progress,
  ) {
    if (!this.held(token.directory)) await this.context.leases.renew(token.manager);
    if (this.exclusiveTokenFor(directory, name) ?? this.held(directory)) return;
    await this.acquire(this.recordOf(directory), toChange, progress);
  }

  private acquire(token: DirectoryToken, toChange: boolean, progress?: Progress, isAhead = false) {
    const nowMs = this.context.clock.nowMs();
    if (!token.acquiring && nowMs < token.noAskingUntilMs) return undefined;
    if (progress) (token.waiters ??= new Set()).add(progress);
    if (token.acquiring) return token.acquiring;
    token.isAskingAhead = isAhead;
    const asked = token.claiming((claim) => this.ask(token, toChange, claim));
    const asking = isAhead ? asked.catch(asNoAnswer) : asked;
    return (token.acquiring = asking.finally(() => {
      token.acquiring = token.waiters = token.recalledTokenIds = undefined;
      token.isAskingAhead = false;
    }));
  }

  private async ask(token: DirectoryToken, toChange: boolean, claim: Claim): Promise<void> {
    const { rpc, clock, membership, leases } = this.context;
    const { directory, manager, tokenId: heldTokenId, generation, isAskingAhead: isAhead } = token;
    this.managers.add(manager);
    const { epoch } = membership.view;
    const shownNs = this.presentTimes.latestShown(directory);
    const request = { epoch, directory, incarnation: rpc.incarnation, toChange, heldTokenId, isAhead, shownNs };
    const renewing = clock.nowMs() < leases.untilMs(manager) ? undefined : leases.renew(manager);
    const progress = () => token.waiters?.forEach((tell) => tell());
    const [grant] = await Promise.all([rpc.call(manager, toManager.acquire, request, progress), renewing]);
    token.isJustMerged = grant.merged;
    if (grant.tokenId === 0) {
      if (!isAhead) token.noAskingUntilMs = clock.nowMs() + CONTENDED_MS / 2;
      return;
    }
    if (this.tokens.peek(directory) !== token) return;
    // A token that was held all along has had the recall applied to it. One that has been revoked here is gone.
    if (
      token.tokenId !== grant.tokenId &&
      (grant.tokenId === heldTokenId || token.recalledTokenIds?.has(grant.tokenId))
    )
      return;

    const isCurrent = token.generation === generation && this.presentTimes.latestShown(directory) === shownNs;
    token.install(grant);
    if (grant.range) token.addRange(grant.range, claim);
    token.isWriter ||= toChange;
    if (toChange) this.noteOwnChange(directory);
    if (isCurrent && grant.description && this.mayCache(token, token.generation)) {
      token.description = grant.description;
      token.isQuiet = !grant.description.lacksHolder;
      if (grant.listing) token.setPage(0, { entries: grant.listing, isLast: true });
    }
    this.account(token);
  }
}
