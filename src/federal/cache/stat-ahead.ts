import { LRUCache } from 'lru-cache';
import { Batcher } from '../../base/batcher';
import { typeOf } from '../../base/files/attributes';
import { cookieOf } from '../../base/files/cookie';
import { join, type Name, nameOf, parentOf, type Path } from '../../base/path';
import type { Context } from '../../cluster/context';
import { leaseMsOf } from '../../cluster/timing';
import type { ReplyOf } from '../../net/rpc/message';
import { toHomeBatches } from '../../net/rpc/messages/batches';
import { toHomeFiles } from '../../net/rpc/messages/home-files';
import type { NodeId } from '../../net/rpc/rpc';
import type { DirectoryTable } from '../names/directory-table';
import type { BoundPage } from '../names/directory-token';
import type { Progress } from '../names/retry';
import type { PathCache } from './path-cache';

/** The most names remembered of all listings together; about 16 MiB. */
const MAX_NAMES = 131_072;
const LISTING_OVERHEAD_NAMES = 8;
const STRETCH_NAMES = 512;
/** A `stat` counts as the next in order if it passes over no more names than this, which may be local files. */
const MAX_STEP = 16;
const STEPS_IN_ORDER = 4;

type StatReply = ReplyOf<typeof toHomeFiles.stat>;
type Entries = BoundPage['entries'];

/** Names that follow each other in a listing, and are asked for together. */
interface Stretch {
  readonly entries: Entries;
  readonly lastCookie: number;
  askedMs: number;
  fetching: Promise<unknown> | undefined;
}

interface Listing {
  readonly stretches: Stretch[];
  stats: number;
  lastIndex: number;
  stepsInOrder: number;
}

/**
 * Fetches attributes in batches for a program that lists a directory and then calls `stat` on what it found. After a
 * listing each file is fetched once, and again only for a program that goes through the listing in order.
 */
export class StatAhead {
  private readonly batches: Batcher<NodeId, Path, StatReply>;
  private readonly listings = new LRUCache<Path, Listing>({
    maxSize: MAX_NAMES,
    sizeCalculation: ({ stretches }) =>
      stretches.reduce((sum, { entries }) => sum + entries.length, LISTING_OVERHEAD_NAMES),
  });

  constructor(
    private readonly context: Pick<Context, 'config' | 'clock' | 'rpc' | 'membership'>,
    private readonly table: DirectoryTable,
    private readonly pathCache: PathCache,
  ) {
    const statAll = (home: NodeId, paths: readonly Path[]) => context.rpc.call(home, toHomeBatches.stat, { paths });
    this.batches = new Batcher(context.clock, async (home, paths) => (await statAll(home, paths)).files);
  }

  /** Asks `home`, with one request for all the files that are wanted of it at the same time. */
  stat(home: NodeId, path: Path, progress: Progress): Promise<StatReply> {
    const alone = () => this.context.rpc.call(home, toHomeFiles.stat, { path, wantsToken: true }, progress);
    return this.batches.call(home, path, alone);
  }

  notePage(directory: Path, after: number, entries: Entries): void {
    const earlier = this.listings.get(directory)?.stretches ?? [];
    const goesOn = earlier.at(-1)?.lastCookie === after && earlier.length * STRETCH_NAMES < MAX_NAMES * 0.9;
    const stretches = goesOn ? [...earlier] : [];
    for (let start = 0; start < entries.length; start += STRETCH_NAMES) {
      const part = entries.slice(start, start + STRETCH_NAMES);
      stretches.push({ entries: part, lastCookie: part.at(-1)?.cookie ?? 0, askedMs: -Infinity, fetching: undefined });
    }
    this.listings.set(directory, { stretches, stats: 0, lastIndex: 0, stepsInOrder: 0 });
  }

  /** Call for a remote file that is not cached. @returns a fetch that may bring it. */
  fetchAround(path: Path): Promise<unknown> | undefined {
    const directory = parentOf(path);
    const listing = this.listings.size === 0 ? undefined : this.listings.get(directory);
    if (!listing || !this.table.held(directory) || ++listing.stats === 1) return undefined;
    const cookie = cookieOf(nameOf(path));
    const stretchIndex = firstFrom(listing.stretches, ({ lastCookie }) => lastCookie >= cookie);
    const stretch = listing.stretches[stretchIndex];
    if (!stretch || stretch.fetching) return stretch?.fetching;

    const index = stretchIndex * STRETCH_NAMES + firstFrom(stretch.entries, (entry) => entry.cookie >= cookie);
    const step = index - listing.lastIndex;
    listing.stepsInOrder = step > 0 && step <= MAX_STEP ? listing.stepsInOrder + 1 : 0;
    listing.lastIndex = index;
    const { clock, config } = this.context;
    const isDueAgain = listing.stepsInOrder >= STEPS_IN_ORDER && clock.nowMs() >= stretch.askedMs + leaseMsOf(config);
    if (stretch.askedMs > -Infinity && !isDueAgain) return undefined;
    stretch.askedMs = clock.nowMs();
    // Failures are ignored, since the `stat` that follows reports them.
    const fetched = Promise.allSettled(stretch.entries.map(({ name }) => this.fetch(directory, name)));
    return (stretch.fetching = fetched.finally(() => (stretch.fetching = undefined)));
  }

  private async fetch(directory: Path, name: Name): Promise<void> {
    const { rpc, membership } = this.context;
    const binding = this.table.held(directory)?.get(name);
    if (typeof binding !== 'object' || binding.realName) return;
    const [home] = binding.homes;
    if (home === undefined || home === rpc.self || membership.view.lost.includes(home)) return;
    const path = join(directory, name);
    const entry = this.pathCache.at(path, binding);
    const answer = entry.file ? undefined : await this.batches.inBatch(home, path);
    const attributes = answer?.attributes;
    if (attributes && typeOf(attributes.mode) !== 'directory') entry.admit({ ...answer, attributes }, home);
  }
}

/** The index from which `holds` is true of all `items`. */
function firstFrom<T>(items: readonly T[], holds: (item: T) => boolean): number {
  let [low, high] = [0, items.length];
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (holds(items[middle] as T)) high = middle;
    else low = middle + 1;
  }
  return low;
}
