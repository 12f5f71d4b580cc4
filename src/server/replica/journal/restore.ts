import { Pacer } from '../../../base/clock';
import { FsError, messageOf } from '../../../base/errors';
import { type Identity, isDirectory } from '../../../base/files/attributes';
import { withHome } from '../../../base/files/inode-number';
import { type Name, parentOf } from '../../../base/path';
import type { Context } from '../../../cluster/context';
import { MAX_NODES } from '../../../config/config';
import type { GlobalId } from '../../../net/rpc/messages/replicas';
import type { NodeId } from '../../../net/rpc/rpc';
import { namesIn } from '../../../store/walk';
import type { Disk } from '../disk';
import type { RejoinLog } from '../failover/rejoin-log';
import type { Intents } from '../intents';
import type { ReplicaPeers } from '../peers';
import type { ReplicationQueue } from '../primary/replication-queue';
import { Copy, Folder, union } from '../records';
import type { DirectoryEntry, FileEntry, HintEntry, JournalEntry, RenameEntry } from './entries';
import type { SavedGlobalId, SavedIdentity } from './entries';
import { FileFinder, pathFrom } from './file-finder';
import type { ReplicaJournal } from './journal';

type SavedEntries = { readonly [Kind in JournalEntry['kind']]: Map<number, Extract<JournalEntry, { kind: Kind }>> };

async function readEntries(journal: ReplicaJournal, peers: ReplicaPeers): Promise<SavedEntries> {
  const kinds = ['job', 'directory', 'file', 'gone', 'account', 'debt', 'rename'];
  const entries = Object.fromEntries(kinds.map((kind) => [kind, new Map()])) as SavedEntries;
  const { encoder } = journal;
  for await (const lines of journal.file.read()) {
    if (peers.isClosed) throw new FsError('ECANCELED');
    for (const { key, value = '' } of lines) {
      try {
        const entry = JSON.parse(value) as JournalEntry;
        (entries[entry.kind] as Map<number, JournalEntry>).set(key, entry);
        encoder.lastKey = Math.max(encoder.lastKey, key, entry.kind === 'debt' ? (entry.subject ?? 0) : 0);
      } catch {
        throw new FsError('EIO', `its entry ${key} is damaged`);
      }
    }
    peers.noteProgress();
  }
  return entries;
}

/**
 * Puts the journal's entries into the catalog, the rejoin log and the intents, and looks at each file that they name.
 * Every copy comes back in doubt, as on a node that was voted out. One that another program has touched gets no record,
 * and so is an ordinary file.
 */
export async function loadJournal(
  context: Pick<Context, 'clock' | 'log' | 'rpc'>,
  disk: Disk,
  peers: ReplicaPeers,
  replication: ReplicationQueue,
  rejoinLog: RejoinLog,
  intents: Intents,
): Promise<void> {
  const { catalog, journal } = disk;
  const entries = await readEntries(journal, peers);
  const { view } = peers;
  const since = view.memberOf(context.rpc.self)?.since ?? 0;
  const nodesByStore = new Map(view.members.toReversed().map(({ id, storeId }) => [storeId, id]));
  /** No process has served in this federation yet. */
  const isFreshStart = view.members.every((member) => member.state === 'lost' || member.since >= since);
  const isSameFederation = [...entries.job.values()].some(({ origin }) => origin === view.origin);
  const records = new Map<number, Copy | Folder>();
  const finder = new FileFinder(disk.store, entries.directory);
  const pacer = new Pacer(context.clock);
  let touchedCount = 0;

  await each(entries.directory, restoreFolder);
  await each(entries.file, restoreCopy);
  await restoreRejoinLog();
  await each(entries.rename, restoreIntent);
  for (const [key, entry] of entries.directory) noteAbsentPartners(key, entry);
  await each(entries.directory, revealIfUsed);
  for (const folder of catalog.allFolders()) if (folder.isOwn) replication.explore(folder);
  for (const block of catalog.numbersFrom(context.rpc.self).usedBlocks) catalog.usedBlocks.add(block);
  journal.isSearched = touchedCount === 0 && [...entries.job.values()].some(({ isSearched }) => isSearched);
  const news = `${touchedCount} copies have been changed or removed outside FedFS, and are now ordinary files.`;
  if (touchedCount > 0) context.log('info', news);

  /** One entry that cannot be used must not keep the node out. */
  async function each<T>(all: ReadonlyMap<number, T>, work: (key: number, entry: T) => unknown): Promise<void> {
    for (const [key, entry] of all) {
      if (peers.isClosed) throw new FsError('ECANCELED');
      try {
        await work(key, entry);
      } catch (error) {
        context.log('warn', `Entry ${key} of the replica journal cannot be used: ${messageOf(error)}.`);
      }
      if (!pacer.isDue()) continue;
      peers.noteProgress();
      await pacer.rest();
    }
  }

  async function restoreFolder(key: number, entry: DirectoryEntry): Promise<void> {
    const saved = finder.pathOf(key);
    const path = (await finder.find(saved, isDirectory))?.path;
    const folder = path && catalog.ensureFolder(path);
    // Of two entries for one path, one is of the directory that a rename has replaced.
    if (!folder || (folder.journalKey !== 0 && path === saved)) {
      journal.drop(key);
      return;
    }
    if (folder.journalKey !== 0) journal.drop(folder.journalKey);
    folder.journalKey = key;
    catalog.setGlobalId(folder, entry.id && globalIdOf(entry.id));
    if (folder.globalId) catalog.noteLent(folder.globalId.ino);
    folder.isOwn = !entry.isHidden;
    folder.mirrors = entry.isHidden ? [] : nodesUp(entry.mirrors);
    folder.primaries = union(folder.primaries, nodesUp(entry.primaries));
    folder.wanted = entry.wanted ?? 0;
    records.set(key, folder);
    const hasAllPartners =
      folder.mirrors.length + folder.primaries.length === entry.mirrors.length + entry.primaries.length;
    if (finder.moves.length === 0 && hasAllPartners) journal.markSaved(folder);
  }

  async function restoreCopy(key: number, entry: FileEntry): Promise<void> {
    const isArrival = entry.changing?.what === 'arrival';
    const found = await (isArrival ? finder.examineArrival(entry) : finder.examine(entry));
    const globalId = globalIdOf(entry.id);
    if (!found || catalog.copies.has(globalId.ino) || (found.stat && catalog.copyOf(found.stat))) {
      journal.drop(key);
      if (isArrival) return;
      touchedCount++;
      journal.noteTouched(globalId, BigInt(entry.mtime));
      return;
    }
    const { stat, places, isRenamed } = found;
    const copy = catalog.add(globalId, entry.type, 'undecided');
    copy.journalKey = key;
    if (stat) catalog.bind(copy, stat);
    else if (entry.local) [copy.localIno, copy.localGeneration] = [BigInt(entry.local[0]), entry.local[1]];
    if (entry.ctimes && `${stat?.ctimeNs}` === entry.ctimes[0]) copy.shownCtimeNs = BigInt(entry.ctimes[1]);
    for (const { path, parkedAt } of places) await disk.addName(copy, path, parkedAt);
    copy.otherNames = finder
      .placesOf([...(entry.otherNames ?? []), ...(isRenamed ? entry.names : [])])
      .filter(({ path }) => catalog.folderAt(parentOf(path)))
      .map(({ path }) => catalog.linkFor(path));
    const holders = [];
    for (const [store, inodeHash, origin, readmitted] of entry.holders) {
      const node = nodesByStore.get(store);
      if (node === undefined) copy.absentHolders = [...copy.absentHolders, { store, inodeHash, origin, readmitted }];
      else holders.push({ node, inodeHash, origin, readmitted });
    }
    const sequence = entry.sequence + +isRenamed;
    copy.group = { ino: globalId.ino, sequence, term: entry.turn, wanted: entry.wanted ?? 0, holders };
    copy.termAtStart = entry.turn;
    copy.isDirty = entry.isHot === true || places.length === 0;
    copy.isInDoubt = true;
    if (!copy.holderAt(context.rpc.self))
      copy.holders = [...holders, { node: context.rpc.self, inodeHash: 0, origin: 'made' }];
    if (copy.localNumber !== globalId.ino) catalog.noteLent(globalId.ino);
    records.set(key, copy);
    if (finder.moves.length === 0 && !entry.changing) journal.markSaved(copy);
  }

  async function restoreRejoinLog(): Promise<void> {
    const oldestFirst = [...entries.account].sort(([, a], [, b]) => a.openedAtMs - b.openedAtMs);
    await each(new Map(oldestFirst), (journalKey, { store, openedAtMs, moves }) => {
      const absentStore = Object.assign(rejoinLog.ensureAbsent(store), { journalKey, openedAtWallMs: openedAtMs });
      absentStore.moves = moves.map(([from, to]) => ({ from: pathFrom(from), to: pathFrom(to) }));
      journal.markSaved(absentStore);
    });
    await each(entries.debt, restoreHint);
    for (const key of entries.gone.keys()) if (!records.has(key)) journal.drop(key);
  }

  function restoreHint(journalKey: number, entry: HintEntry): void {
    const { store, by, mark: inodeHash, readmitted, contents, sequence, usersSequence, forkSequence } = entry;
    const globalId = globalIdOf(entry.id);
    const subject = subjectOf(entry, globalId);
    const hint = rejoinLog.add({
      store,
      by,
      globalId,
      isDirectory: entry.isDirectory === true,
      path: pathFrom(entry.path),
      inodeHash,
      readmitted,
      lastSeen: contents ? [{ size: contents[0], mtimeNs: BigInt(contents[1]) }] : [],
      mayBeTakenBack: contents !== undefined,
      sequence,
      usersSequence,
      forkSequence,
      lostAtMs: context.clock.nowMs() - Math.max(0, context.clock.wallMs() - entry.lostAtMs),
      subject,
    });
    hint.journalKey = journalKey;
    if (subject || entry.subject === undefined) journal.markSaved(hint);
  }

  /** Nothing for a file that another program has touched, since the hint is void then. */
  function subjectOf(
    { subject: key, isDirectory, sequence }: HintEntry,
    globalId: GlobalId,
  ): Copy | Folder | undefined {
    if (key === undefined || entries.file.has(key) || records.has(key)) return records.get(key ?? -1);
    const gone = isDirectory
      ? Object.assign(new Folder(catalog, catalog.root, '' as Name), { isRemoved: true })
      : new Copy(catalog, globalId, 'file', 'gone');
    if (gone instanceof Copy) gone.sequence = entries.gone.get(key)?.sequence ?? sequence ?? 0;
    gone.journalKey = key;
    journal.markSaved(gone);
    records.set(key, gone);
    return gone;
  }

  /** Only at a fresh start. A federation that has been running meanwhile has finished the rename. */
  function restoreIntent(key: number, entry: RenameEntry): void {
    journal.drop(key);
    if (!isFreshStart) return;
    const { operation: id, isDirectory, isOwed } = entry;
    const [from, to] = [pathFrom(entry.from), pathFrom(entry.to)];
    const sources = entry.sources.map((file) => identityOf(file));
    const targets = entry.targets.map((file) => ({ mtimeNs: BigInt(file.mtime), ...identityOf(file) }));
    const homes = entry.stores.flatMap((store) => nodesByStore.get(store) ?? []);
    intents.restore({ id, from, to, isDirectory, sources, targets, homes, isOwed });
    for (const store of absent(entry.stores)) rejoinLog.noteMoves(store, isDirectory ? [{ from, to }] : []);
  }

  /** Adds hints for the stores that shared the directory and are no member's now. */
  function noteAbsentPartners(key: number, { mirrors, primaries }: DirectoryEntry): void {
    const folder = records.get(key);
    if (!folder || folder instanceof Copy || folder.isRemoved) return;
    for (const store of absent(union(mirrors, primaries))) {
      rejoinLog.noteFolder(store, folder);
      rejoinLog.noteMoves(store, intents.directoryMoves());
    }
    if (folder.primaries.length < primaries.length) disk.reveal(folder);
  }

  /** A directory stays hidden only while it is kept for another node, and all in it is a copy. */
  async function revealIfUsed(key: number): Promise<void> {
    const folder = records.get(key);
    if (!folder || folder instanceof Copy || folder.isRemoved) return;
    if (folder.isOwn && folder.parent?.isOwn === false) disk.reveal(folder.parent);
    if (folder.isOwn) return;
    const listing = await namesIn(disk.store, folder.path).catch(() => undefined);
    if (folder.primaries.length === 0 || listing?.names.some((name) => !folder.entries.has(name))) disk.reveal(folder);
  }

  function nodesUp(stores: readonly number[]): NodeId[] {
    const nodes = stores.flatMap((store) => nodesByStore.get(store) ?? []);
    return nodes.filter((node) => view.memberOf(node)?.state === 'up');
  }

  function absent(stores: readonly number[]): number[] {
    return stores.filter((store) => !nodesByStore.has(store));
  }

  /**
   * An inode number from a disk contains that store's node id, which may have changed. An absent store has no id, and
   * one that has been serving without knowing of this file may have given the number to another. In both cases an id is
   * used that no node is likely to get.
   */
  function identityOf({ ino, generation, home }: SavedIdentity): Identity {
    if (home === undefined) return { ino, generation };
    const node = nodesByStore.get(home);
    const mayShare = isFreshStart || isSameFederation || node === context.rpc.self;
    const id = node !== undefined && mayShare ? node : MAX_NODES - (home % Math.floor(MAX_NODES / 2));
    return { ino: withHome(ino, id), generation };
  }

  function globalIdOf(saved: SavedGlobalId): GlobalId {
    const { ino, generation } = identityOf(saved);
    return { ino, generation, birthtimeNs: BigInt(saved.birthtime) };
  }
}
