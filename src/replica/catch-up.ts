import { PERMISSION_MASK, typeOf } from '../core/attributes';
import { Pacer } from '../core/clock';
import { ignoring, messageOf } from '../core/errors';
import { allFinished } from '../core/locks';
import { type Bytes, isPath, isWithin, parentOf, type Path } from '../core/path';
import { checkEpoch, DRIFT_ALLOWANCE } from '../membership/context';
import type { View } from '../membership/membership';
import type { ReplyOf } from '../rpc/message';
import { toSurvivor, type WireDebt } from '../rpc/messages/replicas';
import type { NodeId } from '../rpc/rpc';
import { useOf } from '../store/in-use';
import { inDirectoriesAnyway, quietly } from '../store/insisting';
import type { LocalStat } from '../store/store';
import { isDirectory, statIfThere } from '../store/walk';
import { markOf } from './catalog';
import type { ReplicaParts } from './parts';
import { type Copy, isSameTime, STAND_IN_DELAY_NS } from './records';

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
 */
export async function catchUp(parts: ReplicaParts, view: View): Promise<void> {
  const { rpc, membership } = parts.context;
  const others = view.up.filter((node) => node !== rpc.self);
  const returning = new Returning(parts);
  await allFinished(others.map((node) => returning.gather(node, view.epoch)));
  await parts.disk.changing(() => {
    checkEpoch(membership, view.epoch);
    return returning.tidy();
  });
  await allFinished(others.map((node) => rpc.call(node, toSurvivor.paid, { epoch: view.epoch })));
}

class Returning {
  private readonly debts: Owed[] = [];
  private readonly moves: { from: Path; to: Path }[] = [];
  private readonly pacer: Pacer;

  constructor(private readonly parts: ReplicaParts) {
    this.pacer = new Pacer(parts.context.clock);
  }

  async gather(node: NodeId, epoch: number): Promise<void> {
    const { context, catalog } = this.parts;
    for (let after: number | undefined = 0; after !== undefined;) {
      const page: ReplyOf<typeof toSurvivor.debts> = await context.rpc.call(node, toSurvivor.debts, { epoch, after });
      const nowWallMs = context.clock.wallMs();
      for (const debt of page.debts) {
        this.debts.push({ ...debt, lostAtWallMs: nowWallMs - debt.lostForMs + slackFor(debt.lostForMs) });
      }
      this.moves.push(...page.moves);
      for (const ino of page.borrowed) catalog.lent.add(ino);
      after = page.next;
    }
  }

  async tidy(): Promise<void> {
    const { catalog, partners, wants } = this.parts;
    const files = this.debts.filter(({ isDirectory }) => !isDirectory);
    const kept = files.filter((debt) => debt.kept);
    // Removing one name of a file changes it, so all are proven first.
    const stale: Path[] = [];
    const names = new Map<number, number>();
    for (const { lineage } of kept) names.set(lineage.ino, (names.get(lineage.ino) ?? 0) + 1);
    await this.each(kept, (debt) => this.keep(debt, names.get(debt.lineage.ino) ?? 0));
    await this.each(files, async (debt) => {
      const own = catalog.copies.get(debt.lineage.ino);
      if (own?.isDoubted) await this.parts.disk.discard(own);
      // A file of the user's that is as good as ever stays, even if it cannot be a copy again.
      if (own || (debt.kept && debt.usersSequence !== undefined)) return;
      for (const path of this.pathsFor(debt.path)) {
        const stat = await this.proven(debt, path);
        if (stat && !(await this.setAsideIfOpen(debt, path, stat))) stale.push(path);
      }
    });
    await this.removeFiles(stale);
    for (const { kept: offer } of kept)
      if (offer && !catalog.copies.has(offer.group.ino)) partners.reportMissing(offer.group);

    const directories = this.debts.filter(({ isDirectory }) => isDirectory);
    const paths = new Set(directories.flatMap(({ path }) => this.pathsFor(path)));
    await this.each(
      [...paths].sort((a, b) => b.length - a.length),
      (path) => this.removeDirectory(path).catch(ignoring('ENOENT', 'ENOTDIR', 'ENOTEMPTY')),
    );
    await this.each(directories, (debt) => this.restoreDirectory(debt));
    for (const folder of catalog.allFolders()) wants.reconsider(folder);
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
  private async proven({ mark, contents, lostAtWallMs }: Owed, path: Path): Promise<LocalStat | undefined> {
    const { disk, catalog } = this.parts;
    const stat = await statIfThere(disk.store, path);
    if (!stat || isDirectory(stat) || (mark !== 0 && markOf(stat) !== mark)) return undefined;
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
  private async keep(debt: Owed, names: number): Promise<void> {
    const { catalog, wants } = this.parts;
    const stat = await this.proven(debt, debt.path);
    if (!stat || !debt.kept || stat.nlink > names) return;
    const own: Copy | undefined = catalog.copies.get(debt.lineage.ino);
    if (own !== catalog.copyOf(stat) || (own && own.sequence !== debt.kept.group.sequence)) return;
    const copy = own ?? catalog.add(debt.lineage, typeOf(stat.mode), 'secondary');
    catalog.bind(copy, stat);
    copy.group = debt.kept.group;
    copy.shownCtimeNs = debt.kept.ctimeNs;
    copy.role = 'secondary';
    copy.isDoubted = false;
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

  private async removeDirectory(path: Path): Promise<void> {
    const { catalog, disk } = this.parts;
    const { store } = disk;
    const folder = catalog.folderAt(path);
    await quietly(store, [parentOf(path)], () => store.rmdir(path));
    this.parts.marks.noteRemoved(path);
    this.parts.wants.review(catalog.folderAt(parentOf(path)));
    if (folder) catalog.removeFolder(folder);
  }

  /** What is left of it here no longer speaks for the directory. */
  private async restoreDirectory({ path, lineage, rights }: Owed): Promise<void> {
    const { catalog, disk, marks, wants } = this.parts;
    const stat = rights && (await statIfThere(disk.store, path));
    if (!rights || !stat || !isDirectory(stat)) return;
    const folder = catalog.ensureFolder(path);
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
