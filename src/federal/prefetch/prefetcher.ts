// This folder fetches what a program is about to ask for. It only fills the caches, under ordinary tokens, so a wrong
// guess costs some work and never a wrong answer. This file decides which files come with one that is missed, from
// the use of their directory (pass.ts) and from how earlier guesses have paid. tree-walk.ts fetches directories.
import { MAX_BATCH } from '../../base/batcher';
import { typeOf } from '../../base/files/attributes';
import { stalePath } from '../../base/errors';
import { lruCache } from '../../base/lru';
import { join, type Name, nameOf, parentOf, type Path } from '../../base/path';
import { type Shrinkable, shrinkWhenIdle } from '../../base/shrinking';
import type { Context } from '../../cluster/context';
import { isImmutable } from '../../config/policies';
import { INLINE_BYTES } from '../../net/rpc/messages/batches';
import { toHomeFiles } from '../../net/rpc/messages/home-files';
import type { NodeId } from '../../net/rpc/rpc';
import type { CacheEntry, FileCache } from '../cache/file-cache';
import type { CachedFile, LeasedAttributes } from '../cache/file-records';
import type { DirectoryTable } from '../names/directory-table';
import { type BoundPage, type DirectoryToken, MAX_LISTED_NAMES } from '../names/directory-token';
import { type FileLocation, primaryOf } from '../names/router';
import type { Subscriptions } from '../names/subscriptions';
import { FileBatches, type FilePart, type WantedFile } from './file-batches';
import { type Listing, Listings } from './listings';
import { Pass, type Step } from './pass';
import { TreeWalk } from './tree-walk';

/** Whose use is remembered; about 16 MiB. */
const MAX_DIRECTORIES = 32_768;
/**
 * A program that has used one in this many of a directory's files may well use all. A sample or a rank seldom does. An
 * immutable tree is there to be read, and a wrong guess in it costs its home no watch and no recall.
 */
const ONE_IN = { ordinary: 20, immutable: 50 };
const LEAST_FILES = 4;
const STEP_IN_ORDER: Step = { files: 1, gain: 8, most: 1024 };
/** Straight after a listing, or in its order, two `stat`s are a sign that all will follow. */
const STEP_OF_LISTED_ATTRIBUTES: Step = { files: 2, gain: 128, most: 1024 };
/**
 * Each file that was fetched ahead and then used pays for two more, in any directory, so guessing goes on while half of
 * the guesses are right. The limits bound the waste when a program changes its ways.
 */
const CREDIT = { earned: 2, attributes: 4096, contents: 256 };
const MIN_AHEAD_BYTES = 4096;
/** A read after a `stat` earns two, and a `stat` costs one. */
const READ_CREDIT = { earned: 2, needed: 3, most: 32 };

/** A name, and what is known of the use of its directory. */
interface Place {
  readonly name: Name;
  readonly token: DirectoryToken;
  readonly listing: Listing | undefined;
  readonly passes: Record<FilePart, Pass>;
}

/** Gets the remote files that the cache lacks, together with those that are likely to be wanted next. */
export class Prefetcher {
  private readonly batches: FileBatches;
  private readonly listings = new Listings();
  private readonly passes = lruCache<Path, Record<FilePart, Pass>>(MAX_DIRECTORIES);
  private readonly walk: TreeWalk;
  private readonly credit = { attributes: 0, contents: 0 };
  /** The kernel and NFS clients `stat` a file before they read it. While reads keep following, it brings the contents. */
  private readCredit = 0;

  constructor(
    private readonly context: Pick<Context, 'clock' | 'config' | 'rpc' | 'membership'>,
    private readonly table: DirectoryTable,
    private readonly cache: FileCache,
    subscriptions: Subscriptions,
  ) {
    this.walk = new TreeWalk(context.clock, table, subscriptions, (token) => this.fetchAttributesIn(token));
    this.batches = new FileBatches(context, cache);
    shrinkWhenIdle(this);
  }

  shrinkables(): Shrinkable[] {
    return [this.listings, { shrink: () => this.forgetFinishedPasses() }];
  }

  /** Call for each page that a program lists. */
  noteListing(directory: Path, after: number, page: BoundPage): void {
    const token = this.table.held(directory);
    if (token) this.walk.noteListing(token, this.listings.notePage(token, after, page), after === 0);
  }

  /** Whether the directory that has just been listed is known to be that small. */
  isOfOnePage(directory: Path): boolean {
    const token = this.table.held(directory);
    return token !== undefined && (this.listings.known(token)?.wholeAt ?? -Infinity) > -Infinity;
  }

  /** Call when a remote file's attributes are served from the cache. */
  noteLook(path: Path, file: CachedFile): void {
    if (file.awaitedUse === 'attributes') this.noteHit(path, file, 'attributes');
  }

  /** The attributes of a remote file whose `entry` has none. @returns `undefined` if its home does not have it. */
  async attributes(path: Path, location: FileLocation, near: NodeId): Promise<LeasedAttributes | undefined> {
    const arrival = this.batches.arrivalOf(path);
    if (arrival) await arrival;
    const entry = this.cache.at(path, location.binding);
    if (entry.file) {
      this.noteLook(path, entry.file);
      return entry.file;
    }
    const place = this.placeOf(path);
    const isListed = this.isListed(place?.listing);
    const mayBeRead = location.type === 'file' && !location.binding?.collides && entry.isBound();
    const part = mayBeRead && !isListed && this.readCredit >= READ_CREDIT.needed ? 'contents' : 'attributes';
    if (!isListed) this.readCredit = Math.max(0, this.readCredit - 1);
    // Contents count as used only when they are read.
    if (part === 'attributes') this.noteUse(place, part);

    const wanted: WantedFile = { path: location.path, entry, part, isAhead: false };
    const home = primaryOf(location);
    const alone = () => this.statAlone(location, entry);
    const batch = this.fetchWithNeighbours(wanted, home, place, near);
    const isPlain = !batch && part === 'attributes' && location.type !== 'symlink';
    const found = isPlain
      ? await this.batches.fetchAwaited(home, wanted, alone)
      : ((await (batch ?? this.batches.fetch(home, [wanted], near))).found[0] ?? (await alone()));
    const { file } = this.cache.at(path, location.binding);
    if (file) file.awaitedUse ??= 'read';
    return found;
  }

  /**
   * Call before each reading of a remote file, with what the cache has of it.
   * @returns a fetch that may bring it. If the cache still lacks it afterwards, ask for it alone.
   */
  contents(
    path: Path,
    location: FileLocation,
    file: CachedFile | undefined,
    near: NodeId,
  ): Promise<unknown> | undefined {
    const awaited = file?.awaitedUse;
    if (awaited === 'read') this.readCredit = Math.min(READ_CREDIT.most, this.readCredit + READ_CREDIT.earned);
    if (file && !this.lacks(file, 'contents', near)) {
      if (awaited === 'contents' || awaited === 'read') this.noteHit(path, file, 'contents');
      return undefined;
    }
    if (file) file.awaitedUse = undefined;
    if (location.type !== 'file' || location.binding?.collides) return undefined;
    const entryNow = () => this.cache.at(path, location.binding);
    const arrival = this.batches.arrivalOf(path);
    if (arrival) return arrival.then(() => this.contents(path, location, entryNow().file, near));
    const place = this.placeOf(path);
    this.noteUse(place, 'contents');
    const wanted: WantedFile = { path, entry: entryNow(), part: 'contents', isAhead: false };
    return this.fetchWithNeighbours(wanted, primaryOf(location), place, near);
  }

  private forgetFinishedPasses(): void {
    for (const [directory, { contents }] of [...this.passes.entries()])
      if (contents.isFinished) this.passes.delete(directory);
  }

  private noteHit(path: Path, file: CachedFile, part: FilePart): void {
    if (file.awaitedUse === part) this.credit[part] = Math.min(CREDIT[part], this.credit[part] + CREDIT.earned);
    file.awaitedUse = undefined;
    this.noteUse(this.placeOf(path), part);
  }

  private noteUse(place: Place | undefined, part: FilePart): void {
    if (!place) return;
    if (part === 'attributes') this.walk.noteLook();
    const { name, token, listing, passes } = place;
    const count = listing?.names.length ?? token.nameCount ?? Infinity;
    // A directory that is too large to be cached has no neighbours to offer.
    if (count > MAX_LISTED_NAMES) return;
    const isEager = part === 'attributes' && this.isListed(listing);
    const oneIn = isImmutable(this.context.config, token.directory) ? ONE_IN.immutable : ONE_IN.ordinary;
    passes[part].noteUse(
      name,
      isEager ? STEP_OF_LISTED_ATTRIBUTES : listing?.isInOrder ? STEP_IN_ORDER : stepAmong(count, oneIn),
    );
  }

  /** `undefined` if no neighbour is worth fetching. */
  private fetchWithNeighbours(wanted: WantedFile, home: NodeId, place: Place | undefined, near: NodeId) {
    const { part } = wanted;
    if (!place || (part === 'contents' && this.batches.aheadBytes < MIN_AHEAD_BYTES)) return undefined;
    const { token } = place;
    const pass = place.passes[part];
    const count = Math.min(MAX_BATCH - 1, pass.allowance + this.credit[part]);
    const listing = count > 0 ? this.listings.of(token) : undefined;
    if (!listing) return undefined;
    const files = [wanted];
    const take = (name: Name) => {
      const file =
        name !== place.name && this.homeOf(token, name) === home && this.wantedAhead(token, name, part, near);
      return file ? files.push(file) > 0 : false;
    };
    const names = pass.next(listing, home, count, take);
    if (names.length === 0) return undefined;
    this.credit[part] -= Math.max(0, names.length - pass.allowance);
    pass.allowance = Math.max(0, pass.allowance - names.length);
    return this.batches.fetch(home, files, near).then((result) => {
      if (result.fullAt !== undefined) pass.putBack(listing, home, names.slice(result.fullAt - 1));
      return result;
    });
  }

  private fetchAttributesIn(token: DirectoryToken): void {
    for (const name of token.allNames() ?? []) {
      const home = this.homeOf(token, name);
      const file = home !== undefined && this.wantedAhead(token, name, 'attributes', home);
      if (file) this.batches.fetchSoon(home, file);
    }
  }

  /** Unlike a batch, this waits for the file's writers, and reports what goes wrong. */
  private async statAlone(location: FileLocation, entry: CacheEntry): Promise<LeasedAttributes | undefined> {
    const home = primaryOf(location);
    const request = { path: location.path, wantsToken: true };
    const answer = await this.context.rpc.call(home, toHomeFiles.stat, request, location.progress);
    const { attributes } = answer;
    if (!attributes) return undefined;
    if (typeOf(attributes.mode) === 'directory') throw stalePath();
    return { attributes, untilMs: entry.admit({ ...answer, attributes }, home).untilMs };
  }

  /** `undefined` unless the name is that of a file which another node serves. */
  private homeOf(token: DirectoryToken, name: Name): NodeId | undefined {
    const { rpc, membership } = this.context;
    const binding = token.get(name);
    const home = typeof binding !== 'object' || binding.type === 'directory' ? undefined : binding.homes[0];
    return home === undefined || home === rpc.self || membership.view.lost.includes(home) ? undefined : home;
  }

  private wantedAhead(token: DirectoryToken, name: Name, part: FilePart, near: NodeId): WantedFile | undefined {
    const binding = token.get(name);
    if (typeof binding !== 'object' || binding.realName !== undefined) return undefined;
    if (part === 'contents' && (binding.type !== 'file' || binding.collides)) return undefined;
    const path = join(token.directory, name);
    if (this.batches.isOnItsWay(path)) return undefined;
    const entry = this.cache.at(path, binding);
    return !entry.file || this.lacks(entry.file, part, near) ? { path, entry, part, isAhead: true } : undefined;
  }

  /** Whether a batch could add anything to a cached file. */
  private lacks(file: CachedFile, part: FilePart, near: NodeId): boolean {
    const { size } = file.attributes;
    if (part === 'attributes' || size > INLINE_BYTES) return false;
    return !file.isReadable || !(size === 0 || file.secondaries?.includes(near) || this.cache.data.hasFirstPage(file));
  }

  /** Moves on to a file that was missed, or that is used for the first time since it was fetched ahead. */
  private placeOf(path: Path): Place | undefined {
    const [directory, name] = [parentOf(path), nameOf(path)];
    const token = this.table.held(directory);
    if (!token) return undefined;
    const listing = this.listings.known(token);
    listing?.moveTo(name);
    let passes = this.passes.get(directory);
    if (!passes) {
      this.passes.set(directory, (passes = { attributes: new Pass(), contents: new Pass() }));
      if (listing?.lastCookie === undefined) this.walk.noteUnlisted(token, this.listings.of(token)?.names ?? []);
    }
    return { name, token, listing, passes };
  }

  private isListed(listing: Listing | undefined): boolean {
    return listing?.isInOrder === true || this.listings.isRecent(listing);
  }
}

/** For a program that goes in no known order. */
function stepAmong(count: number, oneIn: number): Step {
  return { files: Math.max(2, Math.min(LEAST_FILES, count / 2), count / oneIn), gain: oneIn / 2, most: count };
}
