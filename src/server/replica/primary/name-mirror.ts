import { type NewFile, typeOf } from '../../../base/files/attributes';
import { parentOf, type Path } from '../../../base/path';
import { toSecondary } from '../../../net/rpc/messages/replicas';
import type { NodeId } from '../../../net/rpc/rpc';
import type { LocalStat } from '../../../store/store';
import { statIfThere } from '../../../store/walk';
import { markOf } from '../catalog';
import { checkIsDirectory, type FolderMirror } from './folder-mirror';
import type { Mirror } from './mirror';
import type { ReplicaParts } from '../parts';
import { checkIsPrimary } from '../partners';
import { type Copy, type Link, pathOf, union } from '../records';

/** A change to the names of up to two files, as the primary's store is about to make it. */
export interface Renaming {
  /** Without `from` it is a new link, or with `isFound` one that the store has already. */
  readonly moved?:
    { readonly copy: Copy; readonly from?: Link | undefined; readonly to: Path; readonly isFound?: true } | undefined;
  /** The name that is unlinked or replaced. */
  readonly removed?: { readonly copy: Copy; readonly link: Link; readonly isReplaced: boolean } | undefined;
}

/**
 * The primary's side of making, moving and removing a file's names. The secondaries act first, so whoever survives
 * knows every name that a lost holder can have.
 */
export class NameMirror {
  constructor(
    private readonly parts: ReplicaParts,
    private readonly mirror: Mirror,
    private readonly folders: FolderMirror,
  ) {}

  /** @param makeHere Makes the file in this store, and describes it. */
  async make(path: Path, file: NewFile, operation: number, makeHere: () => Promise<LocalStat>): Promise<void> {
    const { context, catalog, disk, partners, wants, marks, applied } = this.parts;
    const { self } = context.rpc;
    if (!catalog.folderAt(parentOf(path))) await checkIsDirectory(disk.store, parentOf(path));
    const chosen = await partners.preferRoomy(partners.candidates([self]), wants.at(path) - 1);
    const unready = await this.mirror.toEach(chosen, async (node) => this.folders.ensure(parentOf(path), node));

    applied.checkNotOvertaken(operation);
    const copy = catalog.add(catalog.issueLineage(), typeOf(file.mode), 'primary');
    const link = catalog.linkFor(path);
    const nodes = chosen.filter((node) => !unready.has(node) && partners.view.up.includes(node));
    copy.holders = [self, ...nodes].map((node) => ({ node, mark: 0, origin: 'made' }));
    copy.otherNames = [link];
    await this.mirror.using(copy, async () => {
      const request = { group: copy.group, operation, lineage: copy.lineage, path, file };
      const refusals = await this.mirror.toEach(nodes, async (node) => {
        const made = await partners.deliverFor(copy, node, toSecondary.make, request);
        if (made) copy.changeHolder(node, { mark: made.mark });
        if (made) partners.room.note(node, made.hasRoom);
      });
      await this.mirror.drop(copy, [...refusals.keys()]);
      if (copy.holders.length === 1) marks.noteSole(parentOf(path));
      wants.reconsider(copy);
      await marks.published();
      await this.here([copy], async () => {
        applied.checkNotOvertaken(operation);
        await disk.vacate(path);
        const stat = await makeHere();
        catalog.bind(copy, stat);
        copy.changeHolder(self, { mark: markOf(stat) });
        copy.addName(link);
      });
    });
    wants.reconsider(copy);
  }

  /** @param changeHere Makes the change in this store. */
  rename(renaming: Renaming, operation: number, changeHere: () => Promise<void>): Promise<void> {
    const { moved, removed } = renaming;
    const change = () =>
      this.renameHot(renaming, operation, changeHere).finally(() => {
        for (const part of [moved, removed]) if (part) this.parts.journal.end(part.copy);
      });
    const withRemoved = () => (removed ? this.mirror.using(removed.copy, change) : change());
    const work = () => (moved ? this.mirror.using(moved.copy, withRemoved) : withRemoved());
    const nodes = moved?.copy.secondaries ?? [];
    const elsewhere = removed?.copy.secondaries.filter((node) => !nodes.includes(node)) ?? [];
    if (!moved?.from || !removed || nodes.length === 0 || elsewhere.length === 0) return work();
    const targets = [{ ...removed.copy.lineage, mtimeNs: removed.copy.mtimeNs }];
    const plan = { id: operation, from: pathOf(moved.from), to: moved.to, isDirectory: false };
    return this.folders.intending(union(nodes, elsewhere), { ...plan, sources: [moved.copy.lineage], targets }, work);
  }

  private async renameHot({ moved, removed }: Renaming, operation: number, changeHere: () => Promise<void>) {
    const { catalog, disk, partners, wants, marks, journal, isOpen } = this.parts;
    if (moved) await this.prepareTarget(moved.copy, moved.to);
    const copies = [moved?.copy, removed?.copy].filter((copy) => copy !== undefined);
    copies.forEach(checkIsPrimary);
    const arrival = moved && { copy: moved.copy, link: catalog.linkFor(moved.to) };
    for (const { copy, link } of [arrival, removed].filter((it) => it !== undefined)) {
      copy.otherNames = [...copy.otherNames, link];
      journal.begin(copy, 'names');
      copy.sequence++;
    }
    const from = moved?.from && pathOf(moved.from);
    const send = async (node: NodeId) => {
      copies.forEach(checkIsPrimary);
      return partners.deliver(node, toSecondary.changeNames, {
        operation,
        moved: moved && { group: moved.copy.group, from, to: moved.to, isFound: moved.isFound ?? false },
        removed: removed && { group: removed.copy.group, path: pathOf(removed.link), isOpen: isOpen(removed.copy.ino) },
      });
    };

    // A replaced file stays where its successor has no copy, until the successor has the name here.
    const first = (removed?.isReplaced === false ? removed : moved)?.copy.secondaries ?? [];
    const refusals = await this.mirror.toEach(first, send);
    await journal.flush();
    await this.here(
      copies,
      async () => {
        if (removed) await this.keepIfOpen(removed.copy);
        await changeHere();
        if (removed) removed.copy.dropName(removed.link);
        if (moved?.from) moved.copy.dropName(moved.from);
        if (arrival) arrival.copy.addName(arrival.link);
        for (const copy of copies) journal.end(copy);
        const stat = moved && (await statIfThere(disk.store, moved.to));
        if (stat && moved.copy.isAsLeft(stat)) moved.copy.noteOwn(stat);
        if (from) await disk.refill(from);
        if (removed) await disk.refill(pathOf(removed.link));
      },
      first.filter((node) => !refusals.has(node)),
    );
    const later = removed?.copy.secondaries.filter((node) => !first.includes(node)) ?? [];
    const refused = [...refusals.keys(), ...(await this.mirror.toEach(later, send)).keys()];
    for (const copy of copies) {
      await this.mirror.drop(
        copy,
        refused.filter((node) => copy.holderAt(node)),
      );
      wants.reconsider(copy);
    }
    await marks.published();
  }

  /** Without a name, a file can be copied again only through a descriptor. */
  private async keepIfOpen(copy: Copy): Promise<void> {
    const { disk, isOpen } = this.parts;
    if (copy.type !== 'file' || copy.names.length > 1 || !isOpen(copy.ino)) return;
    copy.file ??= await disk.open(copy, 'read-write').catch(() => undefined);
  }

  private async prepareTarget(copy: Copy, to: Path): Promise<void> {
    const { disk, marks } = this.parts;
    await checkIsDirectory(disk.store, parentOf(to));
    const unready = await this.mirror.toEach(copy.secondaries, async (node) => this.folders.ensure(parentOf(to), node));
    await this.mirror.drop(copy, [...unready.keys()]);
    if (copy.holders.length === 1) marks.noteSole(parentOf(to));
    await marks.published();
  }

  /** This store's part. If it refuses, the secondaries that have gone ahead lose their copies, and get new ones. */
  private async here(copies: readonly Copy[], work: () => Promise<void>, ahead?: readonly NodeId[]): Promise<void> {
    const { disk } = this.parts;
    try {
      await disk.changing(() => {
        copies.forEach(checkIsPrimary);
        return work();
      });
    } catch (error) {
      for (const copy of copies.filter(({ role }) => role === 'primary')) {
        await this.mirror.drop(
          copy,
          copy.secondaries.filter((node) => ahead?.includes(node) ?? true),
        );
      }
      throw error;
    }
  }
}
