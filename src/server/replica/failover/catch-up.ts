import { PERMISSION_MASK, typeOf } from '../../../base/files/attributes';
import { Pacer } from '../../../base/clock';
import { ignoring, messageOf } from '../../../base/errors';
import { allFinished } from '../../../base/locks';
import { type Bytes, isPath, isWithin, parentOf, type Path } from '../../../base/path';
import { checkEpoch, DRIFT_ALLOWANCE } from '../../../cluster/context';
import type { View } from '../../../cluster/membership';
import type { ReplyOf } from '../../../net/rpc/message';
import { type Group, type Lineage, toSurvivor, type WireDebt } from '../../../net/rpc/messages/replicas';
import type { NodeId } from '../../../net/rpc/rpc';
import { useOf } from '../../../store/in-use';
import { inDirectoriesAnyway, quietly } from '../../../store/insisting';
import type { LocalStat } from '../../../store/store';
import { isDirectory, statIfThere, statOrFail } from '../../../store/walk';
import { markOf } from '../catalog';
import type { ReplicaParts } from '../parts';
import { type Copy, isSameTime, STAND_IN_DELAY_NS } from '../records';

const NS_PER_MS = 1_000_000n;

/** How far two clocks can differ on an absence: their rates may for a while, but over days they are kept in step. */
function slackFor(absenceMs: number): number {
  return 500 + Math.min((DRIFT_ALLOWANCE - 1) * absenceMs, 2000) + absenceMs / 10_000;
}

interface Owed extends WireDebt {
  /** On this node's clock. */
  readonly lostAtWallMs: number;
}

/**
 * For a node that has come back: learns from the others what became of the files that it had, and removes the copies
 * that are out of date or no longer wanted. What it cannot prove to be such a copy stays, as a file like any other.
 *
 * @param scope `doubted` for a node that has been serving since, and has copies left that wait for a lost holder.
 */
export async function catchUp(parts: ReplicaParts, view: View, scope: 'all' | 'doubted'): Promise<void> {
  const { rpc, membership } = parts.context;
  const others = view.up.filter((node) => node !== rpc.self);
  const returning = new Returning(parts);
  await allFinished(others.map((node) => returning.gather(node, view.epoch)));
  await parts.disk.changing(() => {
    checkEpoch(membership, view.epoch);
    return scope === 'all' ? returning.tidy() : returning.tidyDoubted();
  });
  await allFinished(others.map((node) => rpc.call(node, toSurvivor.paid, { epoch: view.epoch })));
}

function ownMarkOf({ localIno = 0n, localGeneration }: Copy): number {
  return markOf({ ino: localIno, generation: localGeneration });
}

class Returning {
  private readonly debts: Owed[] = [];
  private readonly moves: { from: Path; to: Path }[] = [];
  private readonly pacer: Pacer;
  private doubtedByMark: Map<number, Copy> | undefined;
  private wasOut = false;

  constructor(private readonly parts: ReplicaParts) {
    this.pacer = new Pacer(parts.context.clock);
  }

  async gather(node: NodeId, epoch: number): Promise<void> {
    const { context, catalog, partners } = this.parts;
    const progress = () => partners.noteProgress();
    for (let after: number | undefined = 0; after !== undefined;) {
      const page: ReplyOf<typeof toSurvivor.debts> = await context.rpc.call(
        node,
        toSurvivor.debts,
        { epoch, after },
        progress,
      );
      progress();
      const nowWallMs = context.clock.wallMs();
      for (const debt of page.debts) {
        this.debts.push({ ...debt, lostAtWallMs: nowWallMs - debt.lostForMs + slackFor(debt.lostForMs) });
      }
      this.moves.push(...page.moves);
      for (const ino of page.borrowed) catalog.lent.add(ino);
      for (const block of page.usedBlocks) catalog.usedBlocks.add(block);
      this.wasOut ||= page.wasOut;
      after = page.next;
    }
  }

  async tidy(): Promise<void> {
    const { catalog, wants, intents } = this.parts;
    // Others have finished them, and what they name may have been made again since.
    if (this.wasOut) intents.clearRestored();
    const files = this.debts.filter(({ isDirectory, isVoid, invitation }) => !isDirectory && !isVoid && !invitation);
    const unrecorded = new Set(files.filter((debt) => !this.copyFor(debt)));
    await this.tidyDoubted(true);
    // Removing one name of a file changes it, so all are proven first.
    const stale: Path[] = [];
    await this.each([...unrecorded], async (debt) => {
      const own = this.copyFor(debt);
      // A file of the user's that is as good as ever stays, even if it cannot be a copy again.
      if (own || (debt.kept && debt.usersSequence !== undefined)) return;
      for (const path of this.pathsFor(debt.path)) {
        const stat = await this.proven(debt, path);
        if (stat && !(await this.setAsideIfOpen(debt, path, stat))) stale.push(path);
      }
    });
    await this.removeFiles(stale);

    const directories = this.debts.filter(({ isDirectory }) => isDirectory);
    const places = directories.flatMap((debt) => this.pathsFor(debt.path).map((path) => ({ path, debt })));
    await this.each(
      places.sort((a, b) => b.path.length - a.path.length),
      ({ path, debt }) => this.removeDirectory(debt, path).catch(ignoring('ENOENT', 'ENOTDIR', 'ENOTEMPTY')),
    );
    await this.each(directories, (debt) => this.restoreDirectory(debt));
    for (const folder of catalog.allFolders()) wants.reconsider(folder);
  }

  /** @param mayAdopt A file without a record may become a copy again too. */
  async tidyDoubted(mayAdopt = false): Promise<void> {
    const { catalog, disk, partners } = this.parts;
    const files = this.debts.filter(({ isDirectory }) => !isDirectory);
    const kept = files.filter((debt) => debt.kept);
    const names = new Map<number, number>();
    for (const { lineage } of kept) names.set(lineage.ino, (names.get(lineage.ino) ?? 0) + 1);
    await this.each(kept, (debt) => this.keep(debt, names.get(debt.lineage.ino) ?? 0, mayAdopt));
    await this.each(files, async (debt) => {
      const own = this.doubtedFor(debt);
      if (own && this.isSuperseded(own, debt)) await disk.discard(own);
    });
    const invited = new Set<Copy>();
    for (const debt of files) {
      const own = debt.invitation && this.doubtedFor(debt);
      if (own && debt.invitation && this.accept(own, debt.lineage, debt.invitation)) invited.add(own);
    }
    // Both sides may have changed it, so neither copy gives way.
    await this.each(files, async (debt) => {
      const own = this.doubtedFor(debt);
      if (own && debt.forkSequence === undefined && !invited.has(own)) await disk.release(own);
    });
    for (const { kept: offer } of kept)
      if (offer && !catalog.copies.has(offer.group.ino)) partners.reportMissing(offer.group);
  }

  /** The copy stays in doubt, and these holders are asked too. @returns false if another file has that number here. */
  private accept(own: Copy, lineage: Lineage, { turn, holders }: Group): boolean {
    const { catalog } = this.parts;
    if ((catalog.copies.get(lineage.ino) ?? own) !== own) return false;
    catalog.renumber(own, lineage);
    const [first, rest] = turn >= own.turn ? [holders, own.holders] : [own.holders, holders];
    own.holders = [...first, ...rest.filter(({ node }) => !first.some((holder) => holder.node === node))];
    own.turn = Math.max(own.turn, turn);
    return true;
  }

  /** This node's record of the file. Its number may differ, where one side has had to guess its home's id. */
  private copyFor({ lineage, mark }: Owed): Copy | undefined {
    const { catalog } = this.parts;
    this.doubtedByMark ??= new Map(
      [...catalog.copies.values()].flatMap((copy) => (copy.isDoubted ? [[ownMarkOf(copy), copy]] : [])),
    );
    return [this.doubtedByMark.get(mark), catalog.copies.get(lineage.ino)].find(
      (copy) =>
        copy &&
        catalog.has(copy) &&
        copy.lineage.generation === lineage.generation &&
        copy.lineage.birthtimeNs === lineage.birthtimeNs,
    );
  }

  /** The copy that `debt` is about, unless it has been confirmed since. A node that was away itself has old debts. */
  private doubtedFor(debt: Owed): Copy | undefined {
    const own = this.copyFor(debt);
    if (!own?.isDoubted || own.holderAt(this.parts.context.rpc.self)?.readmitted !== debt.readmitted) return undefined;
    const isIt = debt.mark === 0 ? Number(own.ctimeNs / NS_PER_MS) <= debt.lostAtWallMs : ownMarkOf(own) === debt.mark;
    return isIt ? own : undefined;
  }

  /** Whether the other side has had every change that this copy was acknowledged for. */
  private isSuperseded(own: Copy, { by, isVoid, invitation, forkSequence, contents }: Owed): boolean {
    const { view } = this.parts.partners;
    if (isVoid || invitation) return false;
    const stores = [
      ...own.holders.map(({ node }) => view.memberOf(node)?.storeId),
      ...own.unheard.map(({ store }) => store),
    ];
    if (stores.includes(by)) return true;
    if (forkSequence === undefined) return !own.debts.some(({ store }) => store === by);
    return own.sequence === forkSequence && own.size === contents?.size && isSameTime(own.mtimeNs, contents.mtimeNs);
  }

  /** One file that cannot be dealt with must not keep the node out. */
  private async each<T>(items: readonly T[], work: (item: T) => Promise<unknown>): Promise<void> {
    const { context, partners } = this.parts;
    for (const item of items) {
      await work(item).catch((error: unknown) => context.log('warn', `An old copy stays: ${messageOf(error)}.`));
      partners.noteProgress();
      if (this.pacer.isDue()) await this.pacer.rest();
    }
  }

  /** This node may have been lost on either side of a directory's rename. */
  private pathsFor(path: Path): Path[] {
    const others = this.moves.flatMap(({ from, to }) => {
      if (isWithin(path, from)) return (to + path.slice(from.length)) as Bytes;
      return isWithin(path, to) ? ((from + path.slice(to.length)) as Bytes) : [];
    });
    return [...new Set([path, ...others.filter(isPath)])];
  }

  /** The file at `path`, if it is the copy that `debt` is about and nobody has changed it since. */
  private async proven({ lineage, mark, contents, lostAtWallMs }: Owed, path: Path): Promise<LocalStat | undefined> {
    const { disk, catalog, journal } = this.parts;
    const stat = await statIfThere(disk.store, path);
    if (!stat || isDirectory(stat) || (mark !== 0 && markOf(stat) !== mark)) return undefined;
    if (journal.isTouched(lineage, stat)) return undefined;
    const isAsLeft = contents
      ? stat.size === contents.size && isSameTime(stat.mtimeNs, contents.mtimeNs)
      : Number(stat.ctimeNs / NS_PER_MS) <= lostAtWallMs;
    return isAsLeft && (contents !== undefined || !catalog.copyOf(stat)) ? stat : undefined;
  }

  /** What a program goes on writing to a removed file would be lost. @returns whether it has got a conflict name. */
  private async setAsideIfOpen({ usersSequence }: Owed, path: Path, stat: LocalStat): Promise<boolean> {
    const { context, catalog, disk } = this.parts;
    const { store } = disk;
    if (catalog.entryAt(path)) return false;
    const use = await useOf(store, context.clock, path, stat);
    if (use === 'closed' || (use === 'unknown' && usersSequence === undefined)) return false;
    const aside = await disk.conflictPathFor(path);
    await quietly(store, [parentOf(path)], () => store.rename(path, aside, false));
    return true;
  }

  /** @param names How many its primary knows. Any other would lead to a secondary, which serves nobody. */
  private async keep(debt: Owed, names: number, mayAdopt: boolean): Promise<void> {
    const { catalog, wants } = this.parts;
    const stat = await this.proven(debt, debt.path);
    if (!stat || !debt.kept || stat.nlink > names) return;
    const own = this.copyFor(debt);
    const holder = catalog.copies.get(debt.lineage.ino);
    if (own ? own.isShown && !own.isDoubted : !mayAdopt) return;
    if (holder && holder !== own) return;
    if (own !== catalog.copyOf(stat) || (own && own.sequence !== debt.kept.group.sequence)) return;
    const copy = own ?? catalog.add(debt.lineage, typeOf(stat.mode), 'secondary');
    if (copy.ino !== debt.lineage.ino) catalog.renumber(copy, debt.lineage);
    catalog.bind(copy, stat);
    copy.group = debt.kept.group;
    copy.shownCtimeNs = debt.kept.ctimeNs;
    copy.role = 'secondary';
    copy.isDoubted = copy.isHot = false;
    copy.unheard = [];
    copy.turnAtStart = -1;
    if (!copy.linkAt(debt.path)) copy.addName(catalog.linkFor(debt.path));
    wants.reconsider(copy);
  }

  /** Names wait for this, so a directory's times are put back once for all of its files. */
  private removeFiles(paths: readonly Path[]): Promise<void> {
    const { catalog, disk } = this.parts;
    const { store } = disk;
    const byDirectory = new Map<Path, Path[]>();
    for (const path of paths.filter((each) => !catalog.entryAt(each))) {
      const directory = parentOf(path);
      (byDirectory.get(directory) ?? byDirectory.set(directory, []).get(directory))?.push(path);
    }
    const unlink = (path: Path) =>
      inDirectoriesAnyway(store, [parentOf(path)], () => store.unlink(path)).catch(ignoring('ENOENT'));
    return this.each([...byDirectory], ([directory, files]) =>
      quietly(store, [directory], () => this.each(files, unlink)).catch(ignoring('ENOENT')),
    );
  }

  private async removeDirectory(debt: Owed, path: Path): Promise<void> {
    const { catalog, disk } = this.parts;
    const { store } = disk;
    const folder = catalog.folderAt(path);
    // The other node may be about to remove its own part, on the strength of this one.
    if (debt.rights && path === debt.path && folder?.debts.length) return;
    // An old debt may be about an earlier directory of that name.
    const isAnother = folder?.lineage && folder.lineage.generation !== debt.lineage.generation;
    if (isAnother && Number((await statOrFail(store, path)).birthtimeNs / NS_PER_MS) > debt.lostAtWallMs) return;
    await quietly(store, [parentOf(path)], () => store.rmdir(path));
    this.parts.marks.noteRemoved(path);
    this.parts.wants.review(catalog.folderAt(parentOf(path)));
    if (folder) catalog.removeFolder(folder);
  }

  /** What is left of it here no longer speaks for the directory. */
  private async restoreDirectory({ path, lineage, rights, by, lostForMs }: Owed): Promise<void> {
    const { context, catalog, disk, marks, wants } = this.parts;
    const stat = rights && (await statIfThere(disk.store, path));
    if (!rights || !stat || !isDirectory(stat)) return;
    const folder = catalog.ensureFolder(path);
    // Each has gone on without the other, and this one did so last.
    if (folder.debts.some((own) => own.store === by && own.lostAtMs > context.clock.nowMs() - lostForMs)) return;
    catalog.setLineage(folder, { ...lineage, birthtimeNs: lineage.birthtimeNs + STAND_IN_DELAY_NS });
    marks.noteUnexplored(path);
    wants.review(folder);
    const { mode, uid, gid } = rights;
    if (stat.uid !== uid || stat.gid !== gid)
      await disk.store.setAttributes(path, { uid, gid }).catch(ignoring('EPERM'));
    if (stat.mode !== mode)
      await disk.store.setAttributes(path, { mode: mode & PERMISSION_MASK }).catch(ignoring('EPERM'));
  }
}
