// To a node's backup nodes, the next in the order of ids. They keep a record of which names only that node has, so that
// after its loss the others can tell a name that is out of reach from one that does not exist.
import { DIRECTORY_MARKS, type DirectoryMark } from '../../../base/name-sets/directory-marks';
import { type InventoryListing, MIDDLES, NAME_STATUSES } from '../../../base/name-sets/inventory';
import type { Bytes, Path } from '../../../base/path';
import { bool, bytes, f64, type Infer, list, mapped, oneOf, optional, path, struct, u32, u53 } from '../codec';
import { message } from '../message';
import { attributes, epoch, nodeId } from './fields';

/** More than the two that hold a node's marks, since a join can put new nodes between them. */
export const BACKUP_NODES_ASKED = 4;

/** How many of the nodes after a node record that one of its backup nodes lags. With three, one of them may be lost with it. */
export const LAG_RECORDERS = 3;

/** An update of a node's backup. Its `serial` grows within an epoch. */
const update = { epoch, serial: u53 };

const mark = struct({ path, mark: optional(oneOf(DIRECTORY_MARKS)) });

const keys = mapped(
  list(f64),
  (all: Float64Array) => [...all],
  (all): Float64Array => Float64Array.from(all),
);

/** A directory's names travel in `count` parts, and in none if they are not known. */
const listingPart = struct({
  path,
  isRemoved: bool,
  index: u32,
  count: u32,
  keys: optional(keys),
  attributes: optional(attributes),
});
export type ListingPart = Infer<typeof listingPart>;

export function partsOf(path: Path, listing: InventoryListing | undefined): ListingPart[] {
  const { keys: parts, attributes } = listing ?? {};
  if (!parts) return [{ path, isRemoved: !listing, index: 0, count: 0, attributes }];
  return parts.map((keys, index) => ({ path, isRemoved: false, index, count: parts.length, keys, attributes }));
}

export function markItemsOf(marks: ReadonlyMap<Path, DirectoryMark | undefined>): Infer<typeof mark>[] {
  return [...marks].map(([path, mark]) => ({ path, mark }));
}

export type InventoryItem = Infer<typeof mark> | ListingPart;

export function byKind(entries: readonly InventoryItem[]) {
  return {
    marks: entries.filter((entry): entry is Infer<typeof mark> => !('count' in entry)),
    listings: entries.filter((entry) => 'count' in entry),
  };
}

const affix = mapped(
  bytes,
  (text: string) => text as Bytes,
  (text): string => text,
);

const reservation = struct({
  directory: path,
  prefix: affix,
  middle: oneOf(MIDDLES),
  suffix: affix,
  isDeep: bool,
  lengths: optional(struct({ min: u32, max: u32 })),
  attributes: optional(attributes),
});

const directoryMarks = { epoch, marks: list(mark), partners: list(list(nodeId)) };

const page = {
  ...directoryMarks,
  listings: list(listingPart),
  reservations: list(reservation),
  isFromScratch: bool,
  isLast: bool,
};

export const toBackupNode = {
  keep: message.background(734, { request: { ...page, ...update } }),
  /** The caller goes on though one of its backup nodes lacks this update. */
  noteLag: message.background(503, { request: update }),
  /** The last update that `noteLag` has named for a node that is now lost. */
  lastLag: message.safe(504, { request: { epoch, node: nodeId }, reply: { update: optional(struct(update)) } }),
  directoryMarks: message.safe(735, {
    request: { epoch, node: nodeId, after: u32 },
    reply: { known: optional(struct({ ...directoryMarks, next: optional(u32) })) },
  }),
  /** What a lost node's inventory says of a path. */
  find: message.safe(730, {
    request: { epoch, node: nodeId, path },
    reply: { status: oneOf(NAME_STATUSES), directory: optional(attributes) },
  }),
  /** One part of a lost node's listing of a directory, if that is known. */
  listing: message.safe(736, {
    request: { epoch, node: nodeId, directory: path, index: u32 },
    reply: { part: optional(struct({ keys, isLast: bool })) },
  }),
  /** A directory is about to get a name that the lost node may have too, so from now on that counts as held. */
  suspect: message.safe(731, { request: { epoch, node: nodeId, path } }),
  /** The copies of what the lost node has at `paths` turn out to have been removed by another program. */
  vanished: message.safe(733, { request: { epoch, node: nodeId, paths: list(path) } }),
  /** From another backup node of a node that has been lost since `lostSince`, and that last spoke in `spokeIn`. */
  takeOver: message.background(732, {
    request: { ...page, node: nodeId, lostSince: epoch, spokeIn: epoch },
    reply: { isWanted: bool },
  }),
};
