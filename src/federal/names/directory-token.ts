import { looksLikeConflictName } from '../../base/files/conflict-name';
import { cookieOf } from '../../base/files/cookie';
import { ForeignNames } from '../../base/name-sets/foreign-names';
import { byCookie } from '../../base/name-sets/name-index';
import { NameMap } from '../../base/name-sets/name-map';
import type { Name, Path } from '../../base/path';
import type { Leases } from '../../cluster/leases';
import type { ReplyOf } from '../../net/rpc/message';
import type { Binding } from '../../net/rpc/messages/fields';
import type { DirectoryDescription, toManager } from '../../net/rpc/messages/manager';
import type { NodeId } from '../../net/rpc/rpc';

export type Grant = ReplyOf<typeof toManager.acquire>;
export type BoundPage = ReplyOf<typeof toManager.list>;

/** The most that is cached of one directory's names. */
export const MAX_CACHED_NAMES = 1_250_000;
/** The most that are unpacked at once; about 16 MiB. */
export const MAX_LISTED_NAMES = 262_144;
const MAX_NAME_BYTES = 72 << 20;
const OVERHEAD_BYTES = 1600;
const BYTES_PER_FOREIGN_NAME = 35;

export const ABSENT = Symbol('absent');
const RECALLED = Symbol('recalled');

type Known = Binding | typeof ABSENT | typeof RECALLED;

/** This process's token for one directory, and what it has cached under it. */
export class DirectoryToken {
  kind: Grant['kind'] = 'none';
  tokenId = 0;
  /** Present while the token is exclusive. */
  foreign: ForeignNames | undefined;
  description: DirectoryDescription | undefined;
  nameCount: number | undefined;
  /** The cookie up to which every name has been cached; `Infinity` once all have. */
  listedUpTo = 0;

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

  /** Each name's note is the ticket of its `CachedFile`. */
  private names = new NameMap<Known>();
  /** The listing is one page, and no name has changed since it came. Its entries are made again from `names`. */
  private page: WeakRef<BoundPage> | undefined;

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
    return (
      OVERHEAD_BYTES + this.directory.length + this.names.bytes + (this.foreign?.size ?? 0) * BYTES_PER_FOREIGN_NAME
    );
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

  /** Drops the directory's attributes and these names. */
  forget(names: readonly Name[]): void {
    this.generation++;
    this.isQuiet = false;
    this.description = undefined;
    for (const name of names) {
      this.page = undefined;
      this.names.setNote(name, 0);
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

  private hasRoomFor(count: number): boolean {
    return this.names.size + count <= MAX_CACHED_NAMES && this.names.bytes < MAX_NAME_BYTES;
  }

  private forgetAll(): void {
    this.forget([]);
    this.names = new NameMap();
    this.page = undefined;
    this.listedUpTo = 0;
  }
}
