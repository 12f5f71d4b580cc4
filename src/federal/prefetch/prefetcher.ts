// This folder fetches what a program is about to ask for. It only fills the caches, under ordinary tokens, so a wrong
// guess costs some work and never a wrong answer. This file decides which files come with one that is missed, from
// their directory's record (neighbours.ts) and from how earlier guesses have paid.
import { LRUCache } from 'lru-cache';
import { MAX_BATCH } from '../../base/batcher';
import { typeOf } from '../../base/files/attributes';
import { stalePath } from '../../base/errors';
import { join, type Name, nameOf, parentOf, type Path } from '../../base/path';
import type { Context } from '../../cluster/context';
import { INLINE_BYTES } from '../../net/rpc/messages/batches';
import { toHomeFiles } from '../../net/rpc/messages/home-files';
import type { NodeId } from '../../net/rpc/rpc';
import { PAGE_BYTES } from '../cache/cached-data';
import type { CacheEntry, FileCache } from '../cache/file-cache';
import type { CachedFile, LeasedAttributes } from '../cache/file-records';
import type { DirectoryTable } from '../names/directory-table';
import type { BoundPage, DirectoryToken } from '../names/directory-token';
import { type FileLocation, primaryOf } from '../names/router';
import { FileBatches, type WantedFile } from './file-batches';
import { type FilePart, Neighbours } from './neighbours';

/** Of all directories together; about 16 MiB beyond the directory table, which shares the names. */
const MAX_NAMES = 2 << 20;
const OVERHEAD_NAMES = 160;
/** A listing counts as just made until this many more have been. */
const RECENT_LISTINGS = 16;
/**
 * Each file that was fetched ahead and then used pays for two more, in any directory, so guessing goes on while half of
 * the guesses are right. The limits bound the waste when a program changes its ways.
 */
const CREDIT = { earned: 2, attributes: 4096, contents: 512 };
/** A read after a `stat` earns two, and a `stat` costs one. */
const READ_CREDIT = { earned: 2, needed: 3, most: 32 };

/** Gets the remote files that the cache lacks, together with those that are likely to be wanted next. */
export class Prefetcher {
  private readonly batches: FileBatches;
  private readonly directories = new LRUCache<Path, Neighbours>({ maxSize: MAX_NAMES });
  private readonly credit = { attributes: 0, contents: 0 };
  /** The kernel and NFS clients `stat` a file before they read it. While reads keep following, it brings the contents. */
  private readCredit = 0;
  private listings = 0;

  constructor(
    private readonly context: Pick<Context, 'clock' | 'rpc' | 'membership'>,
    private readonly table: DirectoryTable,
    private readonly cache: FileCache,
  ) {
    this.batches = new FileBatches(context, cache);
  }

  /** Call for each page that a program lists. */
  noteListing(directory: Path, after: number, { entries, isLast }: BoundPage): void {
    if (!this.table.held(directory)) return;
    const known = this.directories.get(directory);
    const neighbours = after > 0 && known && after <= (known.lastCookie ?? 0) ? known : new Neighbours();
    neighbours.extend(entries);
    if (after === 0 && isLast) neighbours.listedWholeAt = ++this.listings;
    this.remember(directory, neighbours);
  }

  /** Whether the directory that has just been listed is known to be that small. */
  isOfOnePage(directory: Path): boolean {
    return (this.directories.peek(directory)?.listedWholeAt ?? -Infinity) > -Infinity;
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
    const neighbours = this.neighboursOf(path);
    const isListed = neighbours !== undefined && (neighbours.isInOrder || this.isJustListed(neighbours));
    const mayBeRead = location.type === 'file' && !location.binding?.collides && entry.isBound();
    const part = mayBeRead && !isListed && this.readCredit >= READ_CREDIT.needed ? 'contents' : 'attributes';
    if (!isListed) this.readCredit = Math.max(0, this.readCredit - 1);
    // Contents count as used only when they are read.
    if (part === 'attributes') neighbours?.noteUse(nameOf(path), part, this.isJustListed(neighbours));

    const wanted: WantedFile = { path: location.path, entry, part, isAhead: false };
    const home = primaryOf(location);
    const alone = () => this.statAlone(location, entry);
    const batch = this.fetchWithNeighbours(wanted, home, neighbours, near);
    const isPlain = !batch && part === 'attributes' && location.type !== 'symlink';
    const found = isPlain
      ? await this.batches.concurrent.call(home, wanted, alone)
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
    const neighbours = this.neighboursOf(path);
    neighbours?.noteUse(nameOf(path), 'contents', false);
    const wanted: WantedFile = { path, entry: entryNow(), part: 'contents', isAhead: false };
    return this.fetchWithNeighbours(wanted, primaryOf(location), neighbours, near);
  }

  private noteHit(path: Path, file: CachedFile, part: FilePart): void {
    if (file.awaitedUse === part) this.credit[part] = Math.min(CREDIT[part], this.credit[part] + CREDIT.earned);
    file.awaitedUse = undefined;
    const neighbours = this.neighboursOf(path);
    neighbours?.noteUse(nameOf(path), part, this.isJustListed(neighbours));
  }

  /** `undefined` if no neighbour is worth fetching. */
  private fetchWithNeighbours(wanted: WantedFile, home: NodeId, neighbours: Neighbours | undefined, near: NodeId) {
    const { part } = wanted;
    const token = this.table.held(parentOf(wanted.path));
    const count = Math.min(MAX_BATCH - 1, (neighbours?.allowanceOf(part) ?? 0) + this.credit[part]);
    if (
      !token ||
      !neighbours ||
      count === 0 ||
      (part === 'contents' && this.cache.data.arena.roomAheadBytes < PAGE_BYTES)
    )
      return undefined;
    const files = [wanted];
    const own = nameOf(wanted.path);
    const take = (name: Name) => {
      const file = name !== own && this.homeOf(token, name) === home && this.wantedAhead(token, name, part, near);
      return file ? files.push(file) > 0 : false;
    };
    const names = neighbours.next(part, home, count, take);
    if (names.length === 0) return undefined;
    this.credit[part] -= names.length - neighbours.spend(part, names.length);
    return this.batches.fetch(home, files, near).then((result) => {
      const left = result.fullAt === undefined ? [] : names.slice(result.fullAt - 1);
      if (left[0] !== undefined) neighbours.putBack(part, home, left[0], left.length);
      return result;
    });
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
    if (this.batches.arrivalOf(path)) return undefined;
    const entry = this.cache.at(path, binding);
    return !entry.file || this.lacks(entry.file, part, near) ? { path, entry, part, isAhead: true } : undefined;
  }

  /** Whether a batch could add anything to a cached file. */
  private lacks(file: CachedFile, part: FilePart, near: NodeId): boolean {
    const { size } = file.attributes;
    if (part === 'attributes' || size > INLINE_BYTES) return false;
    return !file.isReadable || !(size === 0 || file.secondaries?.includes(near) || this.cache.data.hasFirstPage(file));
  }

  /** The record of the file's directory, moved on to that file. There is none until all of the names are known. */
  private neighboursOf(path: Path): Neighbours | undefined {
    const directory = parentOf(path);
    let neighbours = this.directories.get(directory);
    const names = neighbours ? undefined : this.table.held(directory)?.allNames();
    if (names) this.remember(directory, (neighbours = new Neighbours(Array.from({ [Symbol.iterator]: () => names }))));
    neighbours?.moveTo(nameOf(path));
    return neighbours;
  }

  private remember(directory: Path, neighbours: Neighbours): void {
    // The cache measures a value only when it is a new one.
    this.directories.delete(directory);
    this.directories.set(directory, neighbours, { size: neighbours.names.length + OVERHEAD_NAMES });
  }

  private isJustListed({ listedWholeAt }: Neighbours): boolean {
    return this.listings - listedWholeAt < RECENT_LISTINGS;
  }
}
