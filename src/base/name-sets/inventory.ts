// This folder has the sets of names that nodes keep of each other's stores, each built to answer one question without
// asking the store. The inventory (this file) and the directory marks tell which names a lost node may have had; the
// Bloom filter, which nodes lack a directory; the others serve a manager's listings and tokens.
import type { Attributes } from '../files/attributes';
import { hash53 } from '../hash';
import { isWithin, type Name, nameOf, parentOf, type Path, ROOT } from '../path';

/**
 * What an inventory says of a path.
 * - `absent`: the node has no sole copy there, nor beneath.
 * - `copied`: it has a directory there that other nodes have too.
 * - `unknown`: it may have anything there.
 * - `held`: it has the name, or had announced it.
 */
export const NAME_STATUSES = ['absent', 'copied', 'unknown', 'held'] as const;
export type NameStatus = (typeof NAME_STATUSES)[number];

export const MIDDLES = ['none', 'digits', 'any'] as const;

/** Names of one directory that a node may make without telling anyone: `prefix`, then `middle`, then `suffix`. */
export interface NameReservation {
  readonly directory: Path;
  readonly prefix: string;
  readonly middle: (typeof MIDDLES)[number];
  readonly suffix: string;
  /** It goes for all that lies beneath those names too, and they may be directories that have been removed. */
  readonly isDeep: boolean;
  /** It covers only the paths whose last name has from `min` to `max` bytes. */
  readonly lengths?: { readonly min: number; readonly max: number } | undefined;
  /** Of the directory that is being made under this one name. */
  readonly attributes?: Attributes | undefined;
}

/** One directory of a store, as it was last read. */
export interface InventoryListing {
  /** See `keyOf`. Absent while the names are not known. */
  readonly keys?: readonly Float64Array[] | undefined;
  /** Only if the directory has no copy. */
  readonly attributes?: Attributes | undefined;
}

/** A name that has no copy is listed by its hash. A directory that has one is listed under a key of another kind. */
export function keyOf(name: Name, isCopiedDirectory = false): number {
  return hash53(isCopiedDirectory ? `${name}/` : name);
}

export function isListed(keys: readonly Float64Array[], key: number): boolean {
  return keys.some((part) => part.includes(key));
}

export function reservationOf(path: Path, isDeep: boolean, attributes?: Attributes): NameReservation {
  return { directory: parentOf(path), prefix: nameOf(path), middle: 'none', suffix: '', isDeep, attributes };
}

export function reserves({ directory, prefix, middle, suffix, isDeep, lengths }: NameReservation, path: Path): boolean {
  if (lengths && (nameOf(path).length < lengths.min || nameOf(path).length > lengths.max)) return false;
  const start = directory === ROOT ? 1 : directory.length + 1;
  if (path.length <= start || !isWithin(path, directory)) return false;
  const slash = path.indexOf('/', start);
  if (slash >= 0 && !isDeep) return false;
  const end = slash < 0 ? path.length : slash;
  const [from, to] = [start + prefix.length, end - suffix.length];
  if (from > to || !path.startsWith(prefix, start) || !path.startsWith(suffix, to)) return false;
  return middle === 'any' || (middle === 'none' ? from === to : /^\d+$/.test(path.slice(from, to)));
}

/**
 * The names that one node may have the only copy of: those that it listed, and those that it has reserved since. Its
 * backup nodes hold this, so that most names are known to be free once the node is lost. A hash that collides, or a
 * reservation that went unused, can only make a free name look taken.
 */
export class Inventory {
  readonly listings = new Map<Path, InventoryListing>();
  reservations: readonly NameReservation[] = [];

  /** From now on the node may have anything at `path` and beneath it. */
  reserveTree(path: Path): void {
    if (this.reservations.some((it) => it.isDeep && it.middle === 'none' && reserves(it, path))) return;
    this.reservations = [...this.reservations, reservationOf(path, true)];
  }

  statusOf(path: Path): NameStatus {
    const listed = this.listedStatusOf(path);
    const matching = this.reservations.filter((reservation) => reserves(reservation, path));
    if (listed === 'held' || matching.some(({ middle }) => middle !== 'any')) return 'held';
    if (listed === 'copied' && !matching.some(({ isDeep }) => isDeep)) return listed;
    const isReserved = matching.length > 0 || this.reservations.some(({ directory }) => isWithin(directory, path));
    return isReserved ? 'unknown' : listed;
  }

  /** The attributes of the directory at `path`, if the node surely has one there that has no copy. */
  directoryAt(path: Path): Attributes | undefined {
    const matching = this.reservations.filter((reservation) => reserves(reservation, path));
    if (matching.some(({ isDeep }) => isDeep)) return undefined;
    const listing = this.listings.get(path);
    if (listing) return listing.attributes;
    // Another kind of file may have had the name, so that making the directory failed.
    const isTaken =
      this.listedStatusOf(path) === 'held' || matching.some((it) => it.middle === 'none' && !it.attributes);
    return isTaken ? undefined : matching.find(({ attributes }) => attributes)?.attributes;
  }

  private listedStatusOf(path: Path): NameStatus {
    for (let at = path; at !== ROOT; at = parentOf(at)) {
      const listing = this.listings.get(parentOf(at));
      if (!listing) continue;
      const { keys } = listing;
      if (!keys) break;
      const isSole = isListed(keys, keyOf(nameOf(at)));
      if (!isSole && !isListed(keys, keyOf(nameOf(at), true))) return this.listings.has(path) ? 'unknown' : 'absent';
      if (at === path) return isSole ? 'held' : 'copied';
      break;
    }
    return this.listings.get(path)?.attributes ? 'held' : 'unknown';
  }
}
