import { asNoAnswer, FsError } from '../../../base/errors';
import { DirectoryMarks } from '../../../base/name-sets/directory-marks';
import { Inventory, reservationOf } from '../../../base/name-sets/inventory';
import { isWithin, parentOf, type Path, ROOT } from '../../../base/path';
import type { Context } from '../../../cluster/context';
import { backupNodesOf, checkEpoch, enterEpoch, isIntact, isUpIn } from '../../../cluster/epochs';
import type { View } from '../../../cluster/membership';
import type { RequestOf } from '../../../net/rpc/message';
import type { InventoryItem, ListingPart } from '../../../net/rpc/messages/inventory';
import { byKind, LAG_RECORDERS, markItemsOf, partsOf, toBackupNode } from '../../../net/rpc/messages/inventory';
import type { NodeId } from '../../../net/rpc/rpc';
import { pageOf, pagesOf } from '../pages';

const MAX_SUSPECTS = 1024;

type Update = RequestOf<typeof toBackupNode.noteLag>;
type Page = Omit<RequestOf<typeof toBackupNode.keep>, 'serial'>;

/** One other node's marks and inventory. */
class NodeBackup {
  readonly directoryMarks = new DirectoryMarks();
  readonly inventory = new Inventory();
  /** The epoch in which they last arrived. */
  keptSince = 0;
  /** Set if they came from another backup node: the epoch in which their node was lost. */
  lostSince: number | undefined;
  /** The last update from their own node, until one of `recorders` has said that no later one was left out. */
  unconfirmed: (Update & { readonly recorders: readonly NodeId[] }) | undefined;
  private partial: Float64Array[] = [];

  apply({ marks, listings, isLast, epoch, partners, reservations }: Page): void {
    this.directoryMarks.apply(marks);
    for (const part of listings) this.applyPart(part);
    if (!isLast) return;
    this.directoryMarks.epoch = this.keptSince = epoch;
    this.directoryMarks.partners = partners;
    this.inventory.reservations = reservations;
  }

  /** From now on the node may have anything at `path`, which is not the root, and beneath it. */
  doubt(path: Path): void {
    const { directoryMarks } = this;
    for (const marked of [...directoryMarks.marks.keys()])
      if (isWithin(marked, path)) directoryMarks.marks.delete(marked);
    directoryMarks.marks.set(path, 'unexplored');
    if (!directoryMarks.mayHoldIn(parentOf(path))) directoryMarks.marks.set(parentOf(path), 'sole');
    this.inventory.reserveTree(path);
  }

  /** The node may die between two parts of a listing, so its names are unknown until the last. */
  private applyPart({ path, isRemoved, index, count, keys, attributes }: ListingPart): void {
    const { listings } = this.inventory;
    if (isRemoved) return void listings.delete(path);
    if (index === 0) this.partial = [];
    if (keys && index <= this.partial.length) this.partial[index] = keys;
    listings.set(path, { keys: keys && this.partial.length === count ? this.partial : undefined, attributes });
  }
}

/** Keeps the marks and inventories of the nodes just before this one by id, and answers for them once they are lost. */
export class InventoryBackup {
  private readonly kept = new Map<NodeId, NodeBackup>();
  /** Backups that have not arrived in full, by the node that they describe and the node that sends them. */
  private readonly arriving = new Map<string, NodeBackup>();
  /** Directories made since a node was lost, under names that it may have too. */
  private readonly suspects = new Map<NodeId, Set<Path>>();
  /** For each node, the last update that it has gone on without one of its backup nodes having. */
  private readonly lags = new Map<NodeId, Update>();

  constructor(private readonly context: Pick<Context, 'membership' | 'rpc'>) {
    const { rpc, membership } = context;
    rpc.handle(toBackupNode.keep, async (page, { from }) => {
      await enterEpoch(membership, page.epoch);
      const { epoch, serial, isLast } = page;
      const kept = this.receive(from, from, page);
      const recorders = backupNodesOf(membership.view, from, LAG_RECORDERS).filter((node) => node !== rpc.self);
      if (isLast) kept.unconfirmed = recorders.length > 0 ? { epoch, serial, recorders } : undefined;
    });
    rpc.handle(toBackupNode.noteLag, async (update, { from }) => {
      await enterEpoch(membership, update.epoch);
      const last = this.lags.get(from);
      if (!last || isLater(update, last)) this.lags.set(from, update);
    });
    rpc.handle(toBackupNode.lastLag, async ({ epoch, node }) => {
      await enterEpoch(membership, epoch);
      return { update: this.lags.get(node) };
    });
    rpc.handle(toBackupNode.takeOver, async (page, { from }) => {
      const { epoch, node, lostSince, spokeIn } = page;
      await this.enter(epoch, node);
      if (this.kept.has(node)) return { isWanted: false };
      const kept = this.receive(node, from, page);
      kept.lostSince = lostSince;
      kept.directoryMarks.epoch = spokeIn;
      return { isWanted: true };
    });
    rpc.handle(toBackupNode.directoryMarks, async ({ epoch, node, after }) => {
      await this.enter(epoch, node);
      const kept = this.kept.get(node);
      // One that was handed over in this view may have missed the renames that the view began with.
      if (!kept || (kept.lostSince !== undefined && kept.keptSince === epoch)) return {};
      const { directoryMarks } = kept;
      const { items, next } = pageOf(markItemsOf(directoryMarks.marks), after);
      return { known: { epoch: directoryMarks.epoch, partners: directoryMarks.partners, marks: items, next } };
    });
    rpc.handle(toBackupNode.find, async ({ epoch, node, path }) => {
      await this.enter(epoch, node);
      if (this.suspects.get(node)?.has(path)) return { status: 'held' as const };
      const { inventory } = this.kept.get(node) ?? new NodeBackup();
      return { status: inventory.statusOf(path), directory: inventory.directoryAt(path) };
    });
    rpc.handle(toBackupNode.listing, async ({ epoch, node, directory, index }) => {
      await this.enter(epoch, node);
      const parts = this.kept.get(node)?.inventory.listings.get(directory)?.keys ?? [];
      const keys = parts[index];
      return { part: keys && { keys, isLast: index === parts.length - 1 } };
    });
    rpc.handle(toBackupNode.suspect, async ({ epoch, node, path }) => {
      await enterEpoch(membership, epoch);
      const paths = this.suspects.get(node) ?? new Set();
      if (paths.size >= MAX_SUSPECTS)
        throw new FsError('EIO', `node ${membership.view.nameOf(node)} is lost and may hold this name`);
      this.suspects.set(node, paths.add(path));
    });
    rpc.handle(toBackupNode.vanished, async ({ epoch, node, paths }) => {
      await enterEpoch(membership, epoch);
      if (paths.includes(ROOT)) this.kept.delete(node);
      for (const path of paths) this.kept.get(node)?.doubt(path);
    });
    membership.onView((view) => {
      this.dropStale(view);
      for (const node of view.lost) if (this.kept.has(node)) this.share(view, node).catch(asNoAnswer);
    });
  }

  /**
   * A lost node will rename its part of the directory when it is back, so it may have names under `to` as well. A node
   * that is up reports that itself.
   */
  noteMove(node: NodeId, from: Path, to: Path): void {
    const kept = this.kept.get(node);
    if (!kept || !this.context.membership.view.lost.includes(node)) return;
    if (!kept.directoryMarks.mayHoldBeneath(from)) return;
    kept.inventory.reserveTree(from);
    kept.doubt(to);
  }

  /** Call before saying anything of a lost node. It drops a backup that has fallen behind. */
  private async enter(epoch: number, node: NodeId): Promise<void> {
    const { membership, rpc } = this.context;
    await enterEpoch(membership, epoch);
    const kept = this.kept.get(node);
    const last = kept?.unconfirmed;
    if (!kept || !last || isUpIn(membership.view, node)) return;
    const recorders = last.recorders.filter((recorder) => isIntact(membership.view, recorder, last.epoch));
    const ask = (recorder: NodeId) => rpc.call(recorder, toBackupNode.lastLag, { epoch, node });
    const reply = await Promise.any(recorders.map(ask)).catch(() => undefined);
    checkEpoch(membership, epoch);
    if (!reply && recorders.length > 0) throw new FsError('ESTALE', 'another node is out of reach');
    if (reply && !(reply.update && isLater(reply.update, last))) kept.unconfirmed = undefined;
    else if (this.kept.get(node) === kept) this.kept.delete(node);
  }

  private receive(node: NodeId, from: NodeId, page: Page): NodeBackup {
    const key = `${node} ${from}`;
    if (page.isFromScratch) this.arriving.set(key, new NodeBackup());
    const kept = this.arriving.get(key) ?? this.kept.get(node);
    if (!kept) throw new FsError('ESTALE', 'the backup node has started afresh');
    kept.apply(page);
    if (page.isLast && this.arriving.delete(key)) this.kept.set(node, kept);
    return kept;
  }

  /** A lost node cannot inform a new backup node, so the old ones do. Otherwise its backup would be lost with them. */
  private async share(view: View, node: NodeId): Promise<void> {
    await this.enter(view.epoch, node);
    const kept = this.kept.get(node);
    const others = backupNodesOf(view, node).filter((other) => other !== this.context.rpc.self);
    if (kept) await Promise.all(others.map((backupNode) => this.handOver(view, node, kept, backupNode)));
  }

  private async handOver(view: View, node: NodeId, { directoryMarks, inventory }: NodeBackup, backupNode: NodeId) {
    const { epoch: spokeIn, partners } = directoryMarks;
    const about = { epoch: view.epoch, node, lostSince: view.memberOf(node)?.since ?? 0, spokeIn, partners };
    const send = async (items: readonly InventoryItem[], isFromScratch: boolean, isLast: boolean) => {
      const suspects = [...(this.suspects.get(node) ?? [])].map((path) => reservationOf(path, false));
      const reservations = isLast ? [...inventory.reservations, ...suspects] : [];
      const page = { ...about, ...byKind(items), reservations, isFromScratch, isLast };
      return (await this.context.rpc.call(backupNode, toBackupNode.takeOver, page)).isWanted;
    };
    if (!(await send([], true, false))) return;
    const listings = [...inventory.listings].flatMap(([path, listing]) => partsOf(path, listing));
    for (const { items, next } of pagesOf<InventoryItem>([...listings, ...markItemsOf(directoryMarks.marks)]))
      if (!(await send(items, false, next === undefined))) return;
  }

  private dropStale(view: View): void {
    const { self } = this.context.rpc;
    this.arriving.clear();
    for (const node of this.suspects.keys()) if (!view.lost.includes(node)) this.suspects.delete(node);
    for (const [node, { keptSince, lostSince }] of this.kept) {
      const member = view.memberOf(node);
      const isCurrent =
        member?.state === 'lost'
          ? member.since === (lostSince ?? member.since)
          : isIntact(view, node, keptSince) && backupNodesOf(view, node).includes(self);
      if (!isCurrent || !isIntact(view, self, keptSince)) this.kept.delete(node);
    }
  }
}

function isLater(one: Update, other: Update): boolean {
  return (one.epoch - other.epoch || one.serial - other.serial) > 0;
}
