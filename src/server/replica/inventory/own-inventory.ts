import type { Attributes } from '../../../base/files/attributes';
import { isInHistory } from '../../../base/files/history-paths';
import type { InventoryListing } from '../../../base/name-sets/inventory';
import type { Path } from '../../../base/path';
import { partsOf } from '../../../net/rpc/messages/inventory';
import { Copy, type Folder } from '../records';
import { NameReservations } from './reservations';

/** Whether the name outlives this node, as far as its backup nodes have been told. */
export function hasCopies(record: Copy | Folder | undefined): boolean {
  if (!record) return false;
  return record.partnerSet !== undefined || !(record instanceof Copy ? record.isShown : record.isOwn);
}

/** This node's `Inventory`, and what its backup nodes still lack of it. */
export class OwnInventory {
  readonly listings = new Map<Path, InventoryListing>();
  readonly reservations: NameReservations;
  /** Directories whose listings are out of date, though the disk shows no change. */
  readonly outdated = new Set<Path>();
  private unsent = new Set<Path>();
  /** Set during `together`: the listings that are not to be sent yet. */
  private heldBack: Set<Path> | undefined;
  private hasUnsentMarks = false;
  private isFlushDue = false;
  private neededVersion = 0;
  private takenVersion = 0;
  private publishedVersion = 0;

  /** @param isKept False under `degraded: partial`, where a lost node's names count as absent anyway. */
  constructor(
    readonly isKept: boolean,
    hasReplicas: boolean,
  ) {
    this.reservations = new NameReservations(!hasReplicas);
  }

  /** Whether the backup nodes must be told now. */
  get isDue(): boolean {
    return this.isFlushDue || this.neededVersion > this.takenVersion;
  }

  /** Call before `path` is made. @returns whether the backup nodes have yet to hear of it. */
  reserve(path: Path, isDeep: boolean, attributes?: Attributes): boolean {
    return this.tracks(path) && this.need(this.reservations.reserve(path, isDeep, attributes));
  }

  /** Call before a name in `directory` loses its last copy, or is made without the copies that it should have. */
  reserveAllIn(directory: Path): void {
    if (!this.tracks(directory)) return;
    this.need(this.reservations.reserveAllIn(directory));
    this.outdate(directory);
  }

  amend(directory: Path, attributes: Attributes | undefined): boolean {
    return this.need(this.reservations.amend(directory, attributes));
  }

  outdate(directory: Path): void {
    if (this.isKept) this.outdated.add(directory);
  }

  /** The history folder is left out, since it changes with every version. */
  tracks(path: Path): boolean {
    return this.isKept && !isInHistory(path);
  }

  set(directory: Path, listing: InventoryListing | undefined): void {
    if (listing) this.listings.set(directory, listing);
    else this.listings.delete(directory);
    (this.heldBack ?? this.unsent).add(directory);
  }

  /** Sends what `work` sets in one update. A new directory's names would be in doubt if only its parent's had arrived. */
  async together(work: () => Promise<void>): Promise<void> {
    const heldBack = (this.heldBack = new Set<Path>());
    try {
      await work();
    } finally {
      this.heldBack = undefined;
      for (const directory of heldBack) this.unsent.add(directory);
    }
  }

  /** Has the next `flush` make a message due, for marks that are in no hurry. */
  noteUnsentMarks(): void {
    this.hasUnsentMarks = true;
  }

  /** Makes all that has changed due. */
  flush(): void {
    this.isFlushDue ||= this.hasUnsentMarks || this.unsent.size > 0 || this.reservations.version > this.takenVersion;
  }

  /** Takes what is to be sent to the backup nodes. If sending fails, they must get `all` next time. */
  take() {
    const [changed, { version, all: reservations }] = [this.unsent, this.reservations];
    [this.unsent, this.isFlushDue, this.takenVersion] = [new Set<Path>(), false, version];
    this.hasUnsentMarks = false;
    const partsAt = (paths: Iterable<Path>) => [...paths].flatMap((path) => partsOf(path, this.listings.get(path)));
    return {
      reservations,
      changes: () => partsAt(changed),
      all: () => partsAt(this.listings.keys()),
      onPublished: () => void (this.publishedVersion = version),
    };
  }

  private need(version: number): boolean {
    this.neededVersion = Math.max(this.neededVersion, version);
    return version > this.publishedVersion;
  }
}
