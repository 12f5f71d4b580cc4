import { looksLikeConflictName } from '../../base/files/conflict-name';
import { ForeignNames } from '../../base/name-sets/foreign-names';
import type { Name, Path } from '../../base/path';
import type { Leases } from '../../cluster/leases';
import type { ReplyOf } from '../../net/rpc/message';
import type { Binding } from '../../net/rpc/messages/fields';
import type { DirectoryDescription, toManager } from '../../net/rpc/messages/manager';
import type { NodeId } from '../../net/rpc/rpc';

export type Grant = ReplyOf<typeof toManager.acquire>;
export type BoundPage = ReplyOf<typeof toManager.list>;

/** The most names cached for one directory; about 35 MiB. */
export const MAX_CACHED_NAMES = 262_144;
const OVERHEAD_BYTES = 1000;
const BYTES_PER_NAME = 140;

export const ABSENT = Symbol('absent');
const RECALLED = Symbol('recalled');

/** This process's token for one directory, and what it has cached under it. */
export class DirectoryToken {
  kind: Grant['kind'] = 'none';
  tokenId = 0;
  /** Present while the token is exclusive. */
  foreign: ForeignNames | undefined;
  description: DirectoryDescription | undefined;
  nameCount: number | undefined;
  /** The whole listing, if it is one page. */
  listing: BoundPage | undefined;
  /** The cookie up to which every name has been cached; `Infinity` once all have. */
  listedUpTo = 0;
  /** The ticket of each name's `CachedFile`, which leads nowhere once that file's token has ended. */
  readonly inos = new Map<Name, number>();

  /** Counts the events that may have made an answer wrong while it was on its way. */
  generation = 0;
  /** No name has changed since the manager last described the directory, so all holders agree on the directory. */
  isQuiet = false;
  misses = 0;

  acquiring: Promise<void> | undefined;
  /** While `acquiring`: no call needed the token when it was asked for. */
  isAskingAhead = false;
  /** While `acquiring`: a recall can overtake the grant that it is about. */
  readonly recalledTokenIds = new Set<number>();
  /** While `acquiring`: those to tell of its progress. */
  waiters: Set<() => void> | undefined;
  /** Recalls since it was last used. */
  idleRecalls = 0;
  /** The manager last said that it gives no tokens, for the changes that are going on. */
  wasContended = false;
  noAskingUntilMs = -Infinity;
  noUpgradeUntilMs = -Infinity;
  wasNoHome = false;
  accountedBytes = OVERHEAD_BYTES;
  /** The dirmerge that the last grant took has not been counted as a lookup's yet. */
  isJustMerged = false;

  private readonly names = new Map<Name, Binding | typeof ABSENT | typeof RECALLED>();

  constructor(
    readonly directory: Path,
    readonly manager: NodeId,
    private readonly leases: Pick<Leases, 'untilMs'>,
  ) {}

  readonly progress = (): void => this.waiters?.forEach((tell) => tell());

  /** It may be used until then. The time moves on with the lease. */
  get untilMs(): number {
    return this.kind === 'none' ? -Infinity : this.leases.untilMs(this.manager);
  }

  get bytes(): number {
    const names =
      this.names.size + this.inos.size + (this.listing?.entries.length ?? 0) + (this.foreign?.size ?? 0) / 4;
    return OVERHEAD_BYTES + this.directory.length + Math.ceil(names * BYTES_PER_NAME);
  }

  /** Whether the name, or without one the whole directory, is this node's alone for as long as the token is valid. */
  isExclusiveFor(name: Name | undefined): boolean {
    return this.foreign !== undefined && (name === undefined ? this.foreign.size === 0 : !this.foreign.has(name));
  }

  /** `undefined` if it is not known. */
  get(name: Name): Binding | typeof ABSENT | undefined {
    const known = this.names.get(name);
    if (known === RECALLED) return undefined;
    const found = known ?? (this.listedUpTo === Infinity ? ABSENT : undefined);
    // A conflict name comes into being when colliding files begin to differ, and nobody recalls it for that.
    return found === ABSENT && looksLikeConflictName(name) ? undefined : found;
  }

  /** `undefined` until all have been cached. Some may be absent. */
  allNames(): Iterable<Name> | undefined {
    return this.listedUpTo === Infinity ? this.names.keys() : undefined;
  }

  set(name: Name, binding: Binding | typeof ABSENT | typeof RECALLED): void {
    if (this.names.size >= MAX_CACHED_NAMES) this.forgetAll();
    this.names.set(name, binding);
  }

  setPage(after: number, page: BoundPage): void {
    if (this.names.size + page.entries.length >= MAX_CACHED_NAMES) return;
    for (const { name, binding } of page.entries) this.names.set(name, binding);
    if (after === this.listedUpTo) this.listedUpTo = page.isLast ? Infinity : (page.entries.at(-1)?.cookie ?? after);
    if (after === 0 && page.isLast) this.listing = page;
  }

  /** Drops the directory's attributes and these names. */
  forget(names: readonly Name[]): void {
    this.generation++;
    this.isQuiet = false;
    this.description = undefined;
    for (const name of names) {
      this.listing = undefined;
      this.inos.delete(name);
      if (this.listedUpTo === 0) this.names.delete(name);
      else this.set(name, RECALLED);
    }
  }

  install(grant: Grant): void {
    if (grant.tokenId !== this.tokenId) this.revoke();
    this.kind = grant.kind;
    this.tokenId = grant.tokenId;
    if (grant.foreign) this.foreign = new ForeignNames(grant.foreign);
    this.nameCount = grant.nameCount;
  }

  revoke(): void {
    this.kind = 'none';
    this.tokenId = this.misses = this.idleRecalls = 0;
    this.foreign = undefined;
    this.forgetAll();
  }

  private forgetAll(): void {
    this.forget([]);
    this.names.clear();
    this.inos.clear();
    this.listing = undefined;
    this.listedUpTo = 0;
  }
}
