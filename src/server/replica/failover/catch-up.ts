import { msOf, NS_PER_MS, Pacer } from '../../../base/clock';
import { ignoring, messageOf } from '../../../base/errors';
import { isDirectory, PERMISSION_MASK, typeOf } from '../../../base/files/attributes';
import { parentOf, type Path } from '../../../base/path';
import { allFinished } from '../../../base/tasks';
import type { Context } from '../../../cluster/context';
import { checkEpoch } from '../../../cluster/epochs';
import type { View } from '../../../cluster/membership';
import { DRIFT_ALLOWANCE } from '../../../cluster/timing';
import type { ContentsStamp, GlobalId, ReplicaGroup, WireRejoinHint } from '../../../net/rpc/messages/replicas';
import { toSurvivor } from '../../../net/rpc/messages/replicas';
import type { NodeId } from '../../../net/rpc/rpc';
import { useOf } from '../../../store/in-use';
import { withDirectoryRights, keepingTimes } from '../../../store/owner-rights';
import { type LocalStat, statIfThere, statOrFail } from '../../../store/store';
import { inodeHashOf } from '../catalog';
import type { Disk } from '../disk';
import { type DirectoryRename, type Intents, pathsAcross } from '../intents';
import type { InventoryPublisher } from '../inventory/publisher';
import { addTo } from '../pages';
import type { ReplicaPeers } from '../peers';
import type { ReplicationQueue } from '../primary/replication-queue';
import { type Copy, isSameTime, standInIdOf } from '../records';

/** How far two nodes' measures of an absence can differ. Their clocks drift, but over days are kept in step. */
function slackFor(absenceMs: number): number {
  return 500 + Math.min((DRIFT_ALLOWANCE - 1) * absenceMs, 2000) + absenceMs / 10_000;
}

interface ReceivedHint extends WireRejoinHint {
  /** On this node's clock. */
  readonly lostAtWallMs: number;
}

function isSameContents(one: ContentsStamp, other: ContentsStamp): boolean {
  return one.size === other.size && isSameTime(one.mtimeNs, other.mtimeNs);
}

/** Each holder stamps its own copy of a new file, so their times differ. But nothing has been written to one yet. */
function isAsMade({ mode, size }: LocalStat, lastSeen: readonly ContentsStamp[]): boolean {
  return size === 0 || (typeOf(mode) === 'symlink' && size === lastSeen[0]?.size);
}

/** The change time counts only for a file with one link, since the removal of another moves it. */
function isUnwrittenSince(before: LocalStat | undefined, now: LocalStat | undefined): boolean {
  if (!before || now?.ino !== before.ino || now.size !== before.size || now.mtimeNs !== before.mtimeNs) return false;
  return before.nlink > 1 || now.ctimeNs === before.ctimeNs;
}

function ownInodeHashOf({ localIno = 0n, localGeneration }: Copy): number {
  return inodeHashOf({ ino: localIno, generation: localGeneration });
}

/**
 * For a node that has come back: fetches the rejoin hints that the others have kept for it, and removes its copies that
 * are out of date or no longer wanted. A file that it cannot prove to be such a copy stays, as an ordinary file.
 * @param scope `in-doubt` for a node that has been serving since, and has copies left that wait for a lost holder.
 */
export async function catchUp(
  context: Pick<Context, 'clock' | 'log' | 'membership' | 'rpc'>,
  disk: Disk,
  peers: ReplicaPeers,
  publisher: InventoryPublisher,
  replication: ReplicationQueue,
  intents: Intents,
  { up, epoch }: View,
  scope: 'all' | 'in-doubt',
): Promise<void> {
  const { catalog, journal, store } = disk;
  const hints: ReceivedHint[] = [];
  const moves: DirectoryRename[] = [];
  const pacer = new Pacer(context.clock);
  let inDoubtByHash: Map<number, Copy> | undefined;
  let wasOut = false;

  const others = up.filter((node) => node !== context.rpc.self);
  await allFinished(others.map(gather));
  await disk.withWriteLock(() => {
    checkEpoch(context.membership, epoch);
    return scope === 'all' ? tidy() : resolveDoubts();
  });
  await allFinished(others.map((node) => context.rpc.call(node, toSurvivor.rejoined, { epoch })));

  async function gather(node: NodeId): Promise<void> {
    const progress = () => peers.noteProgress();
    const ask = (after: number) => context.rpc.call(node, toSurvivor.hints, { epoch, after }, progress);
    for (let after: number | undefined = 0; after !== undefined;) {
      const page = await ask(after);
      progress();
      const nowWallMs = context.clock.wallMs();
      for (const hint of page.hints) {
        hints.push({ ...hint, lostAtWallMs: nowWallMs - hint.lostForMs + slackFor(hint.lostForMs) });
      }
      moves.push(...page.moves);
      for (const ino of page.borrowed) catalog.lent.add(ino);
      for (const block of page.usedBlocks) catalog.usedBlocks.add(block);
      wasOut ||= page.wasOut;
      after = page.next;
    }
  }

  async function tidy(): Promise<void> {
    // The others have finished the renames in the journal, and their paths may be in use again.
    if (wasOut) intents.clearRestored();
    const files = hints.filter(({ isDirectory, isVoid, invitation }) => !isDirectory && !isVoid && !invitation);
    const unrecorded = new Set(files.filter((hint) => !copyFor(hint)));
    await resolveDoubts(true);
    // Removing one link changes the file's change time, so all are proven stale before any is removed.
    const stale = new Map<Path, LocalStat>();
    await each([...unrecorded], async (hint) => {
      const own = copyFor(hint);
      // A file of the user's that is still current stays, even if it cannot be a copy again.
      if (own || (hint.kept && hint.usersSequence !== undefined)) return;
      for (const path of pathsAcross(moves, hint.path)) {
        const stat = await proven(hint, path);
        if (stat && !(await setAsideIfOpen(hint, path, stat))) stale.set(path, stat);
      }
    });
    await removeFiles(stale);

    const directories = hints.filter(({ isDirectory }) => isDirectory);
    const places = directories.flatMap((hint) => pathsAcross(moves, hint.path).map((path) => ({ path, hint })));
    places.sort((a, b) => b.path.length - a.path.length);
    const unlessInTheWay = ignoring('ENOENT', 'ENOTDIR', 'ENOTEMPTY');
    await each(places, ({ path, hint }) => removeDirectory(hint, path).catch(unlessInTheWay));
    await each(directories, (hint) => restoreDirectory(hint));
    for (const folder of catalog.allFolders()) replication.reconsider(folder);
  }

  /**
   * Settles the copies in doubt: each becomes a secondary again, is removed, awaits an election, or is released.
   * @param mayAdopt A file without a record may become a copy again too.
   */
  async function resolveDoubts(mayAdopt = false): Promise<void> {
    const files = hints.filter(({ isDirectory }) => !isDirectory);
    const kept = files.filter((hint) => hint.kept);
    const names = new Map<number, number>();
    for (const { globalId } of kept) names.set(globalId.ino, (names.get(globalId.ino) ?? 0) + 1);
    await each(kept, (hint) => keep(hint, names.get(hint.globalId.ino) ?? 0, mayAdopt));
    await each(files, async (hint) => {
      const own = inDoubtFor(hint);
      if (own && isSuperseded(own, hint)) await disk.discard(own);
    });
    const invited = new Set<Copy>();
    for (const hint of files) {
      const own = hint.invitation && inDoubtFor(hint);
      if (own && hint.invitation && accept(own, hint.globalId, hint.invitation)) invited.add(own);
    }
    // Both sides may have changed it, so neither copy gives way.
    await each(files, async (hint) => {
      const own = inDoubtFor(hint);
      if (own && hint.forkSequence === undefined && !invited.has(own)) await disk.release(own);
    });
    for (const { kept: offer } of kept)
      if (offer && !catalog.copies.has(offer.group.ino)) peers.reportMissing(offer.group);
  }

  /**
   * Takes up an invitation: the copy stays in doubt, and these holders join its election.
   * @returns false if another file has that inode number here.
   */
  function accept(own: Copy, globalId: GlobalId, { term, holders }: ReplicaGroup): boolean {
    if ((catalog.copies.get(globalId.ino) ?? own) !== own) return false;
    catalog.renumber(own, globalId);
    const [first, rest] = term >= own.term ? [holders, own.holders] : [own.holders, holders];
    own.holders = [...first, ...rest.filter(({ node }) => !first.some((holder) => holder.node === node))];
    own.term = Math.max(own.term, term);
    return true;
  }

  /** This node's record of the hint's file. Inode numbers contain a node id, which one side may have had to guess. */
  function copyFor({ globalId, inodeHash }: ReceivedHint): Copy | undefined {
    inDoubtByHash ??= new Map(
      [...catalog.copies.values()].flatMap((copy) => (copy.isInDoubt ? [[ownInodeHashOf(copy), copy]] : [])),
    );
    const isIt = (own: GlobalId) => own.generation === globalId.generation && own.birthtimeNs === globalId.birthtimeNs;
    const candidates = [inDoubtByHash.get(inodeHash), catalog.copies.get(globalId.ino)];
    return candidates.find((copy) => copy && catalog.has(copy) && isIt(copy.globalId));
  }

  /** The copy in doubt that `hint` is about, unless the hint is out of date, as from a node that was away itself. */
  function inDoubtFor(hint: ReceivedHint): Copy | undefined {
    const own = copyFor(hint);
    if (!own?.isInDoubt || own.holderAt(context.rpc.self)?.readmitted !== hint.readmitted) return undefined;
    if (hint.inodeHash !== 0) return ownInodeHashOf(own) === hint.inodeHash ? own : undefined;
    // A node that was frozen serves the request to create a file on waking. That is from before its primary had one.
    const isFromCreation = own.sequence === 0 && own.term === 0 && own.holders[0]?.inodeHash === 0;
    return isFromCreation || msOf(own.ctimeNs) <= hint.lostAtWallMs ? own : undefined;
  }

  /** Whether the hint's side has every change that was acknowledged for this copy, so that the copy may be removed. */
  function isSuperseded(own: Copy, { by, isVoid, invitation, forkSequence, lastSeen }: ReceivedHint): boolean {
    const { view } = peers;
    if (isVoid || invitation) return false;
    const stores = [
      ...own.holders.map(({ node }) => view.memberOf(node)?.storeId),
      ...own.absentHolders.map(({ store }) => store),
    ];
    if (stores.includes(by)) return true;
    if (forkSequence === undefined) return !own.hints.some(({ store }) => store === by);
    return own.sequence === forkSequence && lastSeen.some((seen) => isSameContents(own, seen));
  }

  /** One file that cannot be dealt with must not keep the node out. */
  async function each<T>(items: readonly T[], work: (item: T) => Promise<unknown>): Promise<void> {
    for (const item of items) {
      await work(item).catch((error: unknown) => context.log('warn', `An old copy stays: ${messageOf(error)}.`));
      peers.noteProgress();
      if (pacer.isDue()) await pacer.rest();
    }
  }

  /** The file at `path`, if it is the copy that the hint is about and nobody has changed it since. */
  async function proven(hint: ReceivedHint, path: Path): Promise<LocalStat | undefined> {
    const { globalId, inodeHash, lostAtWallMs, lastSeen } = hint;
    const stat = await statIfThere(store, path);
    if (!stat || isDirectory(stat) || (inodeHash !== 0 && inodeHashOf(stat) !== inodeHash)) return undefined;
    const isAsSeen = lastSeen.some((seen) => isSameContents(stat, seen));
    // A write that another holder saw is FedFS's own, though a full disk has kept it out of the journal.
    const isJournalBehind = isAsSeen && journal.lacksWriteTo(globalId, stat);
    if (!isJournalBehind && journal.isTouched(globalId, stat)) return undefined;
    const isUntouchedSince = msOf(stat.ctimeNs) <= lostAtWallMs;
    // In the user's own file, even a write that kept the size and set the time back must not be lost.
    if (hint.usersSequence !== undefined && !isUntouchedSince) return undefined;
    if (hint.mayBeTakenBack) return isAsSeen ? stat : undefined;
    // A copy that this node once had a record of, and has none now, was given up to a program just before the loss.
    if (!isJournalBehind && inodeHash !== 0 && journal.wouldKnowOf(hint.store, stat)) return undefined;
    // The loss is noticed seconds after a death, so a change time from before it does not rule out a program's write.
    const hasNothingNew = isAsSeen || (hint.usersSequence === undefined && isAsMade(stat, lastSeen));
    return hasNothingNew && isUntouchedSince && !catalog.copyOf(stat) ? stat : undefined;
  }

  /**
   * What a program goes on writing to a removed file would be lost, so an open one gets a conflict name instead.
   * @returns whether it did.
   */
  async function setAsideIfOpen({ usersSequence }: ReceivedHint, path: Path, stat: LocalStat): Promise<boolean> {
    if (catalog.entryAt(path)) return false;
    const use = await useOf(store, context.clock, path, stat);
    if (use === 'closed' || (use === 'unknown' && usersSequence === undefined)) return false;
    const aside = await disk.conflictPathFor(path);
    await keepingTimes(store, [parentOf(path)], () => store.rename(path, aside, false));
    return true;
  }

  /**
   * Makes a copy that is still current a secondary again.
   * @param names How many links its primary knows. With more it is not kept, since they would lead to a hidden copy.
   */
  async function keep(hint: ReceivedHint, names: number, mayAdopt: boolean): Promise<void> {
    const stat = await proven(hint, hint.path);
    if (!stat || !hint.kept || stat.nlink > names) return;
    const own = copyFor(hint);
    const holder = catalog.copies.get(hint.globalId.ino);
    if (own ? own.isShown && !own.isInDoubt : !mayAdopt) return;
    if (holder && holder !== own) return;
    if (own !== catalog.copyOf(stat) || (own && own.sequence !== hint.kept.group.sequence)) return;
    const copy = own ?? catalog.add(hint.globalId, typeOf(stat.mode), 'secondary');
    if (copy.ino !== hint.globalId.ino) catalog.renumber(copy, hint.globalId);
    catalog.bind(copy, stat);
    copy.group = hint.kept.group;
    copy.shownCtimeNs = hint.kept.ctimeNs;
    copy.role = 'secondary';
    copy.isInDoubt = copy.isDirty = false;
    copy.absentHolders = [];
    copy.termAtStart = -1;
    if (!copy.linkAt(hint.path)) copy.addName(catalog.linkFor(hint.path));
    replication.reconsider(copy);
  }

  /** Lookups wait for the catch-up, so a directory's times are restored once for all of its files. */
  function removeFiles(stale: ReadonlyMap<Path, LocalStat>): Promise<void> {
    const byDirectory = new Map<Path, Path[]>();
    for (const path of stale.keys()) if (!catalog.entryAt(path)) addTo(byDirectory, parentOf(path), path);
    const unlink = async (path: Path) => {
      // A program may have written to it since the proof.
      if (!isUnwrittenSince(stale.get(path), await statIfThere(store, path))) return;
      await withDirectoryRights(store, [parentOf(path)], () => store.unlink(path)).catch(ignoring('ENOENT'));
    };
    return each([...byDirectory], ([directory, files]) =>
      keepingTimes(store, [directory], () => each(files, unlink)).catch(ignoring('ENOENT')),
    );
  }

  async function removeDirectory(hint: ReceivedHint, path: Path): Promise<void> {
    const folder = catalog.folderAt(path);
    // The other node may be catching up too, and about to remove its own part because this one exists.
    if (hint.rights && path === hint.path && folder?.hints.length) return;
    // An old hint may be about an earlier directory of that name.
    const isAnother = folder?.globalId && folder.globalId.generation !== hint.globalId.generation;
    if (isAnother && Number((await statOrFail(store, path)).birthtimeNs / NS_PER_MS) > hint.lostAtWallMs) return;
    await keepingTimes(store, [parentOf(path)], () => store.rmdir(path));
    publisher.noteRemoved(path);
    replication.review(catalog.folderAt(parentOf(path)));
    if (folder) catalog.removeFolder(folder);
  }

  /** Gives what is left of a directory here the others' owner and mode, and ranks it behind their parts. */
  async function restoreDirectory({ path, globalId, rights, by, lostForMs }: ReceivedHint): Promise<void> {
    const stat = rights && (await statIfThere(store, path));
    if (!rights || !stat || !isDirectory(stat)) return;
    const folder = catalog.ensureFolder(path);
    // Each store has gone on without the other, and this one did so last, so its attributes are the newer.
    if (folder.hints.some((own) => own.store === by && own.lostAtMs > context.clock.nowMs() - lostForMs)) return;
    catalog.setGlobalId(folder, standInIdOf(globalId));
    replication.explore(folder);
    const { mode, uid, gid } = rights;
    if (stat.uid !== uid || stat.gid !== gid) await store.setAttributes(path, { uid, gid }).catch(ignoring('EPERM'));
    if (stat.mode !== mode) await store.setAttributes(path, { mode: mode & PERMISSION_MASK }).catch(ignoring('EPERM'));
  }
}
