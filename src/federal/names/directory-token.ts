import { type Awaitable, lastly, trying } from '../../base/awaitable';
import { looksLikeConflictName } from '../../base/files/conflict-name';
import { cookieOf } from '../../base/files/cookie';
import { LazySet } from '../../base/lazy-collections';
import { byCookie } from '../../base/name-sets/name-index';
import { NameMap } from '../../base/name-sets/name-map';
import { ALL_NAMES, NameRange, NameRanges } from '../../base/name-sets/name-ranges';
import type { Name, Path } from '../../base/path';
import type { Leases } from '../../cluster/leases';
import type { ReplyOf } from '../../net/rpc/message';
import type { Binding } from '../../net/rpc/messages/fields';
import type { DirectoryDescription, toManager, WireRange } from '../../net/rpc/messages/manager';
import type { NodeId } from '../../net/rpc/rpc';

export type Grant = ReplyOf<typeof toManager.acquire>;
export type BoundPage = ReplyOf<typeof toManager.list>;

/** The most that is cached of one directory's names. */
export const MAX_CACHED_NAMES = 1_250_000;
/** The most that are unpacked at once; about 16 MiB. */
export const MAX_LISTED_NAMES = 262_144;
const MAX_NAME_BYTES = 72 << 20;
const OVERHEAD_BYTES = 1600;
const BYTES_PER_RANGE = 150;
const BYTES_PER_FOREIGN_NAME = 35;

/**
 * A holder of ranges caches no listing. That adds about three requests to the removal of another node's file, and saves
 * one for a file of its own.
 */
const RANGE_COST = { ofOthers: 3, ofOwn: -1, most: 24 };

export const ABSENT = Symbol('absent');
const RECALLED = Symbol('recalled');

type Known = Binding | typeof ABSENT | typeof RECALLED;

/** A description, with what `present` means by this process's clocks. */
export type HeldDescription = DirectoryDescription & { readonly lagNs?: bigint; readonly presentUntilMs?: number };

/** A request that may bring a range. Recalls of that range can overtake it. */
export interface Claim {
  readonly takenOut: Name[];
  isVoid: boolean;
}

/** This process's token for one directory, and what it has cached under it. */
export class DirectoryToken {
  /** 0 while it is not held. */
  tokenId = 0;
  /** Absent while it has none. */
  ranges: NameRanges | undefined;
  hasHadRanges = false;
  hasGivenUpRanges = false;
  /** Changes whenever a name leaves the ranges, after which other nodes may rename it. */
  rangesVersion = 0;
  /** It has asked to change names, so its lookups ask for ranges too. */
  isWriter = false;
  /** When this process last changed a name here, or set out to. */
  lastChangeMs = -Infinity;
  /** Lookups since it paused. */
  idleLookups = 0;
  /** How many lookups in a row have brought a range for just one file that this node has already. */
  ownNamesInARow = 0;
  description: HeldDescription | undefined;
  nameCount: number | undefined;
  /** The cookie up to which every name has been cached; `Infinity` once all have. */
  listedUpTo = 0;

  /** Counts the events that may have made an answer wrong while it was on its way. */
  generation = 0;
  /** No name has changed since the manager let it cache all, so all holders agree on the directory. */
  isQuiet = false;
  misses = 0;

  acquiring: Promise<void> | undefined;
  /** While `acquiring`: no call needed the token when it was asked for. */
  isAskingAhead = false;
  /** While `acquiring`: a recall can overtake the grant that it is about. */
  recalledTokenIds: Set<number> | undefined;
  /** While `acquiring`: those to tell of its progress. */
  waiters: Set<() => void> | undefined;
  /** Recalls since it was last used. */
  idleRecalls = 0;
  noAskingUntilMs = -Infinity;
  /** How many requests for a range in a row were for other nodes' names, and until when none is sent for that. */
  refusals = 0;
  noClaimingUntilMs = -Infinity;
  accountedBytes = OVERHEAD_BYTES;
  /** The dirmerge that the last grant took has not been counted as a lookup's yet. */
  isJustMerged = false;

  /** What ranges would have cost its latest removals, in requests. */
  private rangeCost = 0;
  private readonly claims = new LazySet<Claim>();
  /** Each name's note is the ticket of its `CachedFile`. */
  private names = new NameMap<Known>();
  /** The listing is one page, and no name has changed since it came. Its entries are made again from `names`. */
  private page: WeakRef<BoundPage> | undefined;

  constructor(
    readonly directory: Path,
    readonly manager: NodeId,
    private readonly leases: Pick<Leases, 'untilMs'>,
  ) {}

  /** It may be used until then. The time moves on with the lease. */
  get untilMs(): number {
    return this.tokenId === 0 ? -Infinity : this.leases.untilMs(this.manager);
  }

  get bytes(): number {
    const { size = 0, foreignCount = 0 } = this.ranges ?? {};
    const ranges = size * BYTES_PER_RANGE + foreignCount * BYTES_PER_FOREIGN_NAME;
    return OVERHEAD_BYTES + this.directory.length + this.names.bytes + ranges;
  }

  /** The whole listing, if it is one page. */
  get listing(): BoundPage | undefined {
    const kept = this.page?.deref();
    if (kept ?? !this.page) return kept;
    const entries: BoundPage['entries'][number][] = [];
    for (const name of this.names.keys()) {
      const binding = this.names.get(name);
      if (typeof binding === 'object') entries.push({ name, cookie: cookieOf(name), binding });
    }
    const page = { entries: entries.sort(byCookie), isLast: true };
    this.page = new WeakRef(page);
    return page;
  }

  get claimCount(): number {
    return this.claims.size;
  }

  /** Whether this process has lately removed so many of other nodes' files here that it should ask for no range. */
  get isRemovingOthers(): boolean {
    return this.rangeCost > 0;
  }

  /** Whether it should even give up those that it has. It tries that once, since its creates would only bring them back. */
  get areRangesInTheWay(): boolean {
    return this.ranges !== undefined && this.rangeCost === RANGE_COST.most && !this.hasGivenUpRanges;
  }

  noteRemoval(isElsewhere: boolean): void {
    const cost = this.rangeCost + (isElsewhere ? RANGE_COST.ofOthers : RANGE_COST.ofOwn);
    this.rangeCost = Math.max(0, Math.min(RANGE_COST.most, cost));
  }

  /** Whether the name, or without one the whole directory, is this node's alone for as long as the token is valid. */
  isExclusiveFor(name: Name | undefined): boolean {
    return name === undefined ? this.ranges?.get(ALL_NAMES)?.isEverything === true : !!this.ranges?.covering(name);
  }

  /** `undefined` if it is not known, or the store has the answer. */
  get(name: Name): Binding | typeof ABSENT | undefined {
    const known = this.names.get(name);
    if (known === RECALLED || this.ranges?.covering(name)) return undefined;
    const found = known ?? (this.listedUpTo === Infinity ? ABSENT : undefined);
    // A conflict name comes into being when colliding files begin to differ, and nobody recalls it for that.
    return found === ABSENT && looksLikeConflictName(name) ? undefined : found;
  }

  /** `undefined` until all have been cached, and beyond `MAX_LISTED_NAMES`. Some may be absent. */
  allNames(): Iterable<Name> | undefined {
    return this.listedUpTo === Infinity && this.names.size <= MAX_LISTED_NAMES ? this.names.keys() : undefined;
  }

  /** Of the `CachedFile` that the name led to. It finds nothing once that file's token has ended. */
  ticketOf(name: Name): number {
    return this.names.noteOf(name);
  }

  setTicket(name: Name, ticket: number): void {
    this.names.setNote(name, ticket);
  }

  set(name: Name, binding: Known): void {
    if (!this.hasRoomFor(1)) this.forgetAll();
    this.names.set(name, binding);
  }

  setPage(after: number, page: BoundPage): void {
    if (!this.hasRoomFor(page.entries.length)) return;
    if (this.names.size === 0) this.names.reserve(page.entries);
    for (const { name, binding } of page.entries) this.names.set(name, binding);
    if (after === this.listedUpTo) this.listedUpTo = page.isLast ? Infinity : (page.entries.at(-1)?.cookie ?? after);
    if (after === 0 && page.isLast) this.page = new WeakRef(page);
  }

  /** Drops these names and the directory's exact times, or with no names all its attributes. */
  forget(names: readonly Name[]): void {
    this.generation++;
    this.isQuiet = false;
    if (names.length === 0 || !this.description?.present) this.description = undefined;
    for (const name of names) {
      this.page = undefined;
      this.names.setNote(name, 0);
      if (this.listedUpTo === 0) this.names.delete(name);
      else this.set(name, RECALLED);
    }
  }

  /** Runs a request that may bring a range, and notes the recalls that come meanwhile. */
  claiming<T>(request: (claim: Claim) => Promise<T>): Promise<T>;
  claiming<T>(request: (claim: Claim) => Awaitable<T>): Awaitable<T>;
  claiming<T>(request: (claim: Claim) => Awaitable<T>): Awaitable<T> {
    const claim = { takenOut: [], isVoid: false };
    this.claims.add(claim);
    return lastly(
      trying(() => request(claim)),
      () => this.claims.delete(claim),
    );
  }

  takeOut(name: Name): void {
    for (const claim of this.claims) claim.takenOut.push(name);
    this.ranges?.takeOut(name);
    this.rangesVersion++;
    this.forget([name]);
  }

  /** Without `prefixes`, all. */
  endRanges(prefixes?: readonly string[]): void {
    for (const claim of this.claims) claim.isVoid = true;
    for (const prefix of prefixes ?? []) this.ranges?.delete(prefix);
    if (!prefixes || this.ranges?.size === 0) this.ranges = undefined;
    if (!prefixes) this.isWriter = false;
    this.ownNamesInARow = 0;
    this.rangesVersion++;
    this.narrow();
  }

  /** From now on it caches only the names that it looks up, until the manager says that a listing is worth fetching. */
  narrow(): void {
    this.misses = 0;
    this.nameCount = undefined;
    this.forgetAll();
  }

  install(grant: Grant): void {
    if (grant.tokenId !== this.tokenId && this.tokenId !== 0) this.revoke();
    this.tokenId = grant.tokenId;
    this.nameCount = grant.nameCount;
  }

  revoke(): void {
    this.tokenId = this.idleRecalls = 0;
    this.description = undefined;
    this.endRanges();
  }

  shrink(): void {
    this.names.shrink();
  }

  /** Drops all names and the exact times. */
  private forgetAll(): void {
    this.generation++;
    this.isQuiet = false;
    if (!this.description?.present) this.description = undefined;
    this.names = new NameMap();
    this.page = undefined;
    this.listedUpTo = 0;
  }

  addRange({ prefix, foreign }: WireRange, { takenOut, isVoid }: Claim): void {
    if (isVoid || this.tokenId === 0) return;
    // The listing and the times would not show this node's own changes.
    if (!this.ranges || this.listedUpTo > 0) this.forgetAll();
    this.hasHadRanges = true;
    const ranges = (this.ranges ??= new NameRanges());
    if (!ranges.get(prefix)) ranges.add(new NameRange(prefix, foreign));
    for (const name of takenOut) ranges.takeOut(name);
  }

  private hasRoomFor(count: number): boolean {
    return this.names.size + count <= MAX_CACHED_NAMES && this.names.bytes < MAX_NAME_BYTES;
  }
}
