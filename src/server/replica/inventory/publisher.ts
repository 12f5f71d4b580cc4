// This folder lets the federation go on while a node is lost, without ever calling one of its names absent. Each node
// sends three things to its backup nodes, the next two in the order of ids (`backup.ts`):
//
// - marks, which say for a directory whether it has sole names, those without a copy elsewhere;
// - an inventory, with a hash of each such name (`own-inventory.ts`);
// - reservations, patterns that cover the names made since the inventory was taken (`reservations.ts`).
import { sleep } from '../../../base/clock';
import { hasCode } from '../../../base/errors';
import { DirectoryMarks, type DirectoryMark } from '../../../base/name-sets/directory-marks';
import { type Bytes, isPath, isWithin, type Path, ROOT } from '../../../base/path';
import type { Context } from '../../../cluster/context';
import { mostReplicas, settingAt } from '../../../config/policies';
import { isNotServing } from '../../../net/rpc/handlers';
import { byKind, type InventoryItem, markItemsOf, toBackupNode } from '../../../net/rpc/messages/inventory';
import type { NodeId } from '../../../net/rpc/rpc';
import { Unreachable } from '../../../net/rpc/unreachable';
import type { LocalEntries } from '../../../store/store';
import type { Catalog } from '../catalog';
import { pagesOf } from '../pages';
import { Copy, type Folder, type PartnerSet } from '../records';
import { BackupQueues } from './backup-queues';
import { OwnInventory } from './own-inventory';

/** About 40 MiB, here and at each backup node. With more, the node counts as holding anything. */
const MAX_MARKS = 250_000;
const MAX_PARTNER_SETS = 4096;
/** Their pauses double from 1 ms. */
const MAX_EARLY_RETRIES = 8;

/** Counts that tell what has happened to a directory while it was being read. */
interface Moment {
  readonly additions: number;
  readonly droppedEntries: number;
}

/** Keeps this node's backup nodes up to date. Nobody can depend on a change while one could answer without it. */
export class InventoryPublisher {
  readonly inventory: OwnInventory;
  private readonly directoryMarks = new DirectoryMarks();
  private readonly partnerSets = new Map<string, PartnerSet>();
  private unsent = new Map<Path, DirectoryMark | undefined>();
  private isUrgent = false;
  private isOverflowed = false;
  private readonly queues: BackupQueues;
  private sending: Promise<void> | undefined;
  /** Counts names added without a copy, which a listing under way may have missed. */
  private additions = 0;
  private additionsUnderWay = 0;
  private earlyRetries = 0;

  constructor(
    private readonly context: Pick<Context, 'clock' | 'config' | 'leases' | 'membership' | 'rpc'>,
    private readonly catalog: Catalog,
  ) {
    this.queues = new BackupQueues(context, () => (this.isUrgent = true));
    this.inventory = new OwnInventory(context.config.degraded === 'fail', mostReplicas(context.config) > 1);
  }

  /** Pass to `noteListing`. */
  momentIn(directory: Path): Moment {
    return { additions: this.additions, droppedEntries: this.catalog.folderAt(directory)?.droppedEntries ?? 0 };
  }

  /** Resolves once the backup nodes know all that they must. @throws EIO without a majority. */
  published(): Promise<void> | undefined {
    const isDue =
      this.isUrgent || this.inventory.isDue || this.directoryMarks.epoch !== this.context.membership.view.epoch;
    if (!isDue) return this.sending;
    this.sending ??= this.send().finally(() => (this.sending = undefined));
    return this.sending.then(() => this.published());
  }

  /** For a directory in which a name that has a record has, or is about to have, no other copy. */
  noteSole(directory: Path): void {
    this.inventory.reserveAllIn(directory);
    this.markSole(directory);
  }

  /** For a directory that other nodes are about to have too, and whose names have not been read. */
  noteUnexplored(directory: Path): void {
    if (!this.directoryMarks.marks.has(directory)) this.set(directory, 'unexplored');
  }

  /** Runs `work`, which adds a name without a copy. That needs no mark in a directory that no other node knows of. */
  async adding<T>(directory: Path, work: () => Promise<T>): Promise<T> {
    this.additionsUnderWay++;
    try {
      if (this.isKnownElsewhere(directory)) {
        this.markSole(directory);
        await this.published();
      }
      return await work();
    } finally {
      this.additionsUnderWay--;
      this.additions++;
    }
  }

  /**
   * Marks the directory by whether all its names have copies.
   * @param since The moment before the first name was read, if `entries` are all that the directory has.
   * @returns false if it could not be marked clean, but may be, because names were added or removed meanwhile.
   */
  noteListing(directory: Path, { names, types }: LocalEntries, since?: Moment): boolean {
    const folder = this.catalog.folderAt(directory);
    // Names that have got their copies must leave the inventory, and that changes nothing on the disk.
    if (folder) this.inventory.outdate(directory);
    let soleNames = this.isReplicated(directory) ? 0 : Infinity;
    names.forEach((name, index) => {
      const entry = folder?.entries.get(name);
      if (entry && (entry instanceof Copy ? entry.holders.length > 1 : entry.others > 0)) return;
      soleNames++;
      if (types[index] !== 'directory' || entry?.globalId) return;
      const path = `${directory === ROOT ? '' : directory}/${name}` as Bytes;
      if (isPath(path)) this.noteUnexplored(path);
    });
    if (since === undefined) {
      if (soleNames > 0) this.markSole(directory);
      return true;
    }
    if (soleNames > 0) {
      this.set(directory, 'sole');
      // A name that has gone since it was read has no record either.
      return soleNames > (folder?.droppedEntries ?? 0) - since.droppedEntries;
    }
    if (this.directoryMarks.mayHoldIn(directory)) {
      if (since.additions !== this.additions || this.additionsUnderWay > 0) return false;
      this.set(directory, 'clean');
    }
    return true;
  }

  /** For a directory that is too large to be read for this. @returns whether its pages are worth noting. */
  noteUnlisted(directory: Path): boolean {
    if (this.isKnownElsewhere(directory) && this.isReplicated(directory)) return true;
    this.set(directory, 'unexplored');
    return false;
  }

  /** Call before a directory that other nodes have too is renamed. The old marks stay, for a rename that fails. */
  noteMove(from: Path, to: Path): void {
    const { directoryMarks } = this;
    if (!directoryMarks.marks.has(from) && directoryMarks.mayHoldIn(from)) this.set(to, 'unexplored');
    for (const [path, mark] of [...directoryMarks.marks]) {
      if (mark === 'clean' && isWithin(path, to)) this.set(path, undefined);
      if (!isWithin(path, from)) continue;
      const moved = (to + path.slice(from.length)) as Bytes;
      if (isPath(moved)) this.set(moved, mark);
    }
  }

  noteMoved(from: Path): void {
    for (const path of [...this.directoryMarks.marks.keys()]) if (isWithin(path, from)) this.noteRemoved(path);
  }

  noteRemoved(directory: Path): void {
    this.set(directory, undefined);
  }

  /**
   * Tracks which sets of nodes share copies with this one: if it is lost along with a whole set, any name may be
   * missing. Call before a record that this node shows loses a holder, and after it has gained one.
   */
  notePartners(record: Copy | Folder, holders: readonly NodeId[]): void {
    const others = holders.filter((node) => node !== this.context.rpc.self).sort((a, b) => a - b);
    // With too many sets, the first node stands for its set. That can only make a loss look worse than it is.
    if (this.partnerSets.size >= MAX_PARTNER_SETS && !this.partnerSets.has(others.join())) others.splice(1);
    const key = others.join();
    const [old, known] = [record.partnerSet, this.partnerSets.get(key)];
    if (known && known === old) return;
    if (old && --old.records === 0 && this.partnerSets.get(old.key) === old)
      this.isUrgent = this.partnerSets.delete(old.key);
    record.partnerSet = others.length === 0 ? undefined : (known ?? { key, nodes: others, records: 0 });
    if (!record.partnerSet) return;
    record.partnerSet.records++;
    if (known) return;
    this.partnerSets.set(key, record.partnerSet);
    this.isUrgent = true;
  }

  /** A set is counted down only when a record leaves it for another, so each view starts the count afresh. */
  forgetPartners(): void {
    this.partnerSets.clear();
  }

  private markSole(directory: Path): void {
    this.additions++;
    if (!this.directoryMarks.mayHoldIn(directory)) this.set(directory, 'sole');
  }

  private isKnownElsewhere(directory: Path): boolean {
    return this.directoryMarks.marks.has(directory) || (this.catalog.folderAt(directory)?.others ?? 0) > 0;
  }

  private isReplicated(directory: Path): boolean {
    return (this.catalog.folderAt(directory)?.wanted || settingAt(this.context.config, directory, 'replicas')) > 1;
  }

  private set(path: Path, mark: DirectoryMark | undefined): void {
    const { marks } = this.directoryMarks;
    if (this.isOverflowed || marks.get(path) === mark) return;
    // The backup nodes take an unexplored tree to hold anything, so what is found in it can wait for the next round.
    const mayWait = this.inventory.isKept && mark !== 'clean' && this.directoryMarks.isUnexplored(path);
    if (mayWait) this.inventory.noteUnsentMarks();
    else this.isUrgent = true;
    this.directoryMarks.apply([{ path, mark }]);
    this.unsent.set(path, mark);
    if (marks.size <= MAX_MARKS) return;
    this.isOverflowed = this.isUrgent = true;
    marks.clear();
  }

  private async send(): Promise<void> {
    const { clock, membership, rpc } = this.context;
    const { view } = membership;
    const changes = this.unsent;
    [this.unsent, this.isUrgent] = [new Map<Path, DirectoryMark>(), false];
    const inventory = this.inventory.take();
    const inform = async (backupNode: NodeId, serial: number, lacksEarlier: boolean) => {
      const isFromScratch = this.isOverflowed || lacksEarlier;
      const marks = markItemsOf(isFromScratch ? this.directoryMarks.marks : changes);
      const listings = isFromScratch ? inventory.all() : inventory.changes();
      const partners = [...this.partnerSets.values()].map(({ nodes }) => nodes);
      const about = { epoch: view.epoch, serial, partners, reservations: inventory.reservations };
      for (const { items, start, next } of pagesOf<InventoryItem>([...listings, ...marks])) {
        const page = { ...byKind(items), isFromScratch: isFromScratch && start === 0, isLast: next === undefined };
        await rpc.call(backupNode, toBackupNode.keep, { ...about, ...page });
      }
    };
    try {
      await this.queues.send(view, inform);
      this.directoryMarks.epoch = view.epoch;
      inventory.onPublished();
    } catch (error) {
      this.isUrgent = true;
      if (!(error instanceof Unreachable) && !hasCode(error, 'ESTALE')) throw error;
      // The first update can overtake the news of the first view. The start waits for it, and no new view is coming.
      const isEarly = view.isFirst && isNotServing(error) && this.earlyRetries < MAX_EARLY_RETRIES;
      if (isEarly) await sleep(clock, 2 ** this.earlyRetries++);
      else await membership.recover(view.epoch, (error as Partial<Unreachable>).peer);
    }
  }
}
