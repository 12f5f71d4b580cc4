import { LRUCache } from 'lru-cache';
import { cookieOf } from '../../base/files/cookie';
import type { Name, Path } from '../../base/path';
import { type BoundPage, type DirectoryToken, MAX_LISTED_NAMES } from '../names/directory-token';

/** Of all directories together, and enough for the largest that a token lists; about 16 MiB. */
const MAX_NAMES = MAX_LISTED_NAMES + 4096;
const OVERHEAD_NAMES = 8;
/** A listing counts as just made until this many more have been. */
const RECENT_LISTINGS = 16;
/** A use counts as the next in order if it passes over no more names than this, which may be local files. */
const MAX_STRIDE = 16;
const STRIDES_IN_ORDER = 3;

/** A directory's names in a fixed order, and where a program is among them. */
export class Listing {
  /** The cookie of the last name, if the names are those of the program's own listing. */
  lastCookie: number | undefined;
  /** Which listing of this process showed all of the directory in one page, if any did. */
  wholeAt = -Infinity;
  /** Of the name that was used last. */
  index = -1;
  private stridesInOrder = 0;

  constructor(
    readonly tokenId: number,
    readonly names: Name[],
  ) {}

  /** Whether the program is going through its listing. */
  get isInOrder(): boolean {
    return this.stridesInOrder >= STRIDES_IN_ORDER;
  }

  moveTo(name: Name): void {
    if (this.lastCookie === undefined) return;
    const index = this.indexOf(name);
    const stride = index - this.index;
    if (stride !== 0) this.stridesInOrder = stride > 0 && stride <= MAX_STRIDE ? this.stridesInOrder + 1 : 0;
    this.index = index;
  }

  private indexOf(name: Name): number {
    const cookie = cookieOf(name);
    let [low, high] = [0, this.names.length];
    while (low < high) {
      const middle = (low + high) >>> 1;
      if (cookieOf(this.names[middle] as Name) >= cookie) high = middle;
      else low = middle + 1;
    }
    return low;
  }
}

/** The names among which a file's neighbours are found: those that a program has listed, or else those of the token. */
export class Listings {
  private readonly byDirectory = new LRUCache<Path, Listing>({ maxSize: MAX_NAMES });
  private wholeListings = 0;

  /** Takes in a page, which may overlap the last. @returns the names that are new. */
  notePage(token: DirectoryToken, after: number, { entries, isLast }: BoundPage): Name[] {
    const known = this.known(token);
    const listing = after > 0 && known && after <= (known.lastCookie ?? 0) ? known : new Listing(token.tokenId, []);
    const lastCookie = listing.lastCookie ?? 0;
    const names = entries.filter(({ cookie }) => cookie > lastCookie).map(({ name }) => name);
    for (const name of names) listing.names.push(name);
    listing.lastCookie = Math.max(lastCookie, entries.at(-1)?.cookie ?? 0);
    if (after === 0 && isLast) listing.wholeAt = ++this.wholeListings;
    this.remember(token.directory, listing);
    return names;
  }

  known(token: DirectoryToken): Listing | undefined {
    const listing = this.byDirectory.get(token.directory);
    return listing?.tokenId === token.tokenId ? listing : undefined;
  }

  /** `undefined` if the program has not listed the directory, and the token does not have all of its names. */
  of(token: DirectoryToken): Listing | undefined {
    let listing = this.known(token);
    const names = listing ? undefined : token.allNames();
    if (names) this.remember(token.directory, (listing = new Listing(token.tokenId, [...names])));
    return listing;
  }

  /** Whether the program has listed it a moment ago, in one page. */
  isRecent(listing: Listing | undefined): boolean {
    return listing !== undefined && this.wholeListings - listing.wholeAt < RECENT_LISTINGS;
  }

  /** Keeps those that a program may be in the middle of. The others' names can be had from their tokens. */
  shrink(): void {
    while (this.byDirectory.size > RECENT_LISTINGS) this.byDirectory.pop();
  }

  private remember(directory: Path, listing: Listing): void {
    // The cache measures a value only when it is a new one.
    this.byDirectory.delete(directory);
    this.byDirectory.set(directory, listing, { size: listing.names.length + OVERHEAD_NAMES });
  }
}
