import { type NewFile, typeOf } from '../../../base/files/attributes';
import { parentOf, type Path } from '../../../base/path';
import { toSecondary } from '../../../net/rpc/messages/replicas';
import type { NodeId } from '../../../net/rpc/rpc';
import { type LocalStat, statIfThere } from '../../../store/store';
import type { AppliedOperations } from '../applied';
import { inodeHashOf } from '../catalog';
import type { Disk } from '../disk';
import type { InventoryPublisher } from '../inventory/publisher';
import { checkIsPrimary, type ReplicaPeers, sendToEach } from '../peers';
import { type Copy, type CopyLink, pathOfLink, union } from '../records';
import type { FileMirror } from './file-mirror';
import { checkIsDirectory, type FolderMirror } from './folder-mirror';
import type { ReplicationQueue } from './replication-queue';

/** A change to the names of up to two files, as the primary's store is about to make it. */
export interface NameChangePlan {
  /** Without `from` it is a new link, or with `isFound` one that the store has already. */
  readonly moved?:
    | { readonly copy: Copy; readonly from?: CopyLink | undefined; readonly to: Path; readonly isFound?: true }
    | undefined;
  /** The name that is unlinked or replaced. */
  readonly removed?: { readonly copy: Copy; readonly link: CopyLink; readonly isReplaced: boolean } | undefined;
}

/**
 * The primary's side of making, moving and removing a file's names. The secondaries act first, so whoever survives
 * knows every name that a lost holder can have.
 */
export class NameMirror {
  constructor(
    private readonly disk: Disk,
    private readonly peers: ReplicaPeers,
    private readonly applied: AppliedOperations,
    private readonly publisher: InventoryPublisher,
    private readonly replication: ReplicationQueue,
    private readonly mirror: FileMirror,
    private readonly folders: FolderMirror,
  ) {}

  /** @param makeHere Makes the file in this store, and describes it. */
  async make(path: Path, file: NewFile, operation: number, makeHere: () => Promise<LocalStat>): Promise<void> {
    const { disk, peers, replication, publisher, applied } = this;
    const { catalog } = disk;
    const { self } = peers;
    if (!catalog.folderAt(parentOf(path))) await checkIsDirectory(disk.store, parentOf(path));
    const chosen = await peers.preferRoomy(peers.candidates([self]), replication.wantedAt(path) - 1);
    const unready = await sendToEach(chosen, async (node) => this.folders.ensure(parentOf(path), node));

    applied.checkNotOvertaken(operation);
    const copy = catalog.add(catalog.issueGlobalId(), typeOf(file.mode), 'primary');
    const link = catalog.linkFor(path);
    const nodes = chosen.filter((node) => !unready.has(node) && peers.view.up.includes(node));
    copy.holders = [self, ...nodes].map((node) => ({ node, inodeHash: 0, origin: 'made' }));
    copy.otherNames = [link];
    await this.mirror.whileDirty(copy, async () => {
      const request = { group: copy.group, operation, globalId: copy.globalId, path, file };
      const refusals = await sendToEach(nodes, async (node) => {
        const made = await peers.deliverFor(copy, node, toSecondary.make, request);
        if (made) copy.changeHolder(node, { inodeHash: made.inodeHash });
        if (made) peers.freeSpace.note(node, made.hasRoom);
      });
      await this.mirror.drop(copy, [...refusals.keys()]);
      if (copy.holders.length === 1) publisher.noteSole(parentOf(path));
      replication.reconsider(copy);
      await publisher.published();
      await this.changeOwnStore([copy], 'all', async () => {
        applied.checkNotOvertaken(operation);
        await disk.vacate(path);
        const stat = await makeHere();
        catalog.bind(copy, stat);
        copy.changeHolder(self, { inodeHash: inodeHashOf(stat) });
        copy.addName(link);
      });
    });
    replication.reconsider(copy);
  }

  /** @param changeHere Makes the change in this store. */
  rename(renaming: NameChangePlan, operation: number, changeHere: () => Promise<void>): Promise<void> {
    const { moved, removed } = renaming;
    const change = () =>
      this.renameDirty(renaming, operation, changeHere).finally(() => {
        for (const part of [moved, removed]) if (part) this.disk.journal.end(part.copy);
      });
    const withRemoved = () => (removed ? this.mirror.whileDirty(removed.copy, change) : change());
    const work = () => (moved ? this.mirror.whileDirty(moved.copy, withRemoved) : withRemoved());
    const nodes = moved?.copy.secondaries ?? [];
    const elsewhere = removed?.copy.secondaries.filter((node) => !nodes.includes(node)) ?? [];
    if (!moved?.from || !removed || nodes.length === 0 || elsewhere.length === 0) return work();
    const targets = [{ ...removed.copy.globalId, mtimeNs: removed.copy.mtimeNs }];
    const plan = { id: operation, from: pathOfLink(moved.from), to: moved.to, isDirectory: false };
    return this.folders.withIntent(union(nodes, elsewhere), { ...plan, sources: [moved.copy.globalId], targets }, work);
  }

  private async renameDirty({ moved, removed }: NameChangePlan, operation: number, changeHere: () => Promise<void>) {
    const { disk, peers, replication, publisher } = this;
    const { catalog, journal } = disk;
    if (moved) await this.prepareTarget(moved.copy, moved.to);
    const copies = [moved?.copy, removed?.copy].filter((copy) => copy !== undefined);
    copies.forEach(checkIsPrimary);
    const arrival = moved && { copy: moved.copy, link: catalog.linkFor(moved.to) };
    for (const { copy, link } of [arrival, removed].filter((it) => it !== undefined)) {
      copy.otherNames = [...copy.otherNames, link];
      journal.begin(copy, 'names');
      copy.sequence++;
    }
    const from = moved?.from && pathOfLink(moved.from);
    const send = async (node: NodeId) => {
      copies.forEach(checkIsPrimary);
      return peers.deliver(node, toSecondary.changeNames, {
        operation,
        moved: moved && { group: moved.copy.group, from, to: moved.to, isFound: moved.isFound ?? false },
        removed: removed && {
          group: removed.copy.group,
          path: pathOfLink(removed.link),
          isOpen: disk.isOpen(removed.copy.ino),
        },
      });
    };

    // A node that has only the replaced file keeps it until the rename is done here, so the name is never missing.
    const first = (removed?.isReplaced === false ? removed : moved)?.copy.secondaries ?? [];
    const refusals = await sendToEach(first, send);
    await journal.flush();
    const ahead = first.filter((node) => !refusals.has(node));
    await this.changeOwnStore(copies, ahead, async () => {
      if (removed) await this.keepIfOpen(removed.copy);
      await changeHere();
      if (removed) removed.copy.dropName(removed.link);
      if (moved?.from) moved.copy.dropName(moved.from);
      if (arrival) arrival.copy.addName(arrival.link);
      for (const copy of copies) journal.end(copy);
      const stat = moved && (await statIfThere(disk.store, moved.to));
      if (stat && moved.copy.isAsLeft(stat)) moved.copy.noteOwn(stat);
      if (from) await disk.refill(from);
      if (removed) await disk.refill(pathOfLink(removed.link));
    });
    const later = removed?.copy.secondaries.filter((node) => !first.includes(node)) ?? [];
    const refused = [...refusals.keys(), ...(await sendToEach(later, send)).keys()];
    for (const copy of copies) {
      const failed = refused.filter((node) => copy.holderAt(node));
      await this.mirror.drop(copy, failed);
      replication.reconsider(copy);
    }
    await publisher.published();
  }

  /** Call before an unlink. Once an open file has no name, only a descriptor allows it to be copied again. */
  private async keepIfOpen(copy: Copy): Promise<void> {
    if (copy.type !== 'file' || copy.names.length > 1 || !this.disk.isOpen(copy.ino)) return;
    copy.file ??= await this.disk.open(copy, 'read-write').catch(() => undefined);
  }

  private async prepareTarget(copy: Copy, to: Path): Promise<void> {
    await checkIsDirectory(this.disk.store, parentOf(to));
    const unready = await sendToEach(copy.secondaries, async (node) => this.folders.ensure(parentOf(to), node));
    await this.mirror.drop(copy, [...unready.keys()]);
    if (copy.holders.length === 1) this.publisher.noteSole(parentOf(to));
    await this.publisher.published();
  }

  /** If this store refuses the change, the secondaries that are `ahead` with it are dropped, to be copied anew. */
  private async changeOwnStore(copies: readonly Copy[], ahead: readonly NodeId[] | 'all', work: () => Promise<void>) {
    try {
      await this.disk.withWriteLock(() => {
        copies.forEach(checkIsPrimary);
        return work();
      });
    } catch (error) {
      for (const copy of copies.filter(({ role }) => role === 'primary')) {
        const changed = copy.secondaries.filter((node) => ahead === 'all' || ahead.includes(node));
        await this.mirror.drop(copy, changed);
      }
      throw error;
    }
  }
}
