import { MAX_NODES } from '../../../config/config';
import { type Identity, typeOf } from '../../../base/files/attributes';
import { Pacer } from '../../../base/clock';
import { FsError, messageOf } from '../../../base/errors';
import { homeOfInode, isIssued, withHome } from '../../../base/files/inode-number';
import {
  asName,
  asPath,
  type Bytes,
  fromEscapedText,
  isPath,
  isWithin,
  join,
  type Name,
  parentOf,
  type Path,
  ROOT,
} from '../../../base/path';
import type { View } from '../../../cluster/membership';
import type { GlobalId } from '../../../net/rpc/messages/replicas';
import type { NodeId } from '../../../net/rpc/rpc';
import type { LocalStat } from '../../../store/store';
import { isDirectory, namesIn } from '../../../store/walk';
import type { ReplicaParts } from '../parts';
import { Copy, Folder, union } from '../records';
import type {
  HintEntry,
  DirectoryEntry,
  JournalEntry,
  FileEntry,
  SavedIdentity,
  SavedGlobalId,
  SavedName,
} from './entries';
import { ROOT_KEY } from './entries';

/** A change that was announced begins within this, so a later change time is another program's. */
const CHANGE_BEGINS_MS = 1000;

type Entries = { readonly [Kind in JournalEntry['kind']]: Map<number, Extract<JournalEntry, { kind: Kind }>> };

interface NameLocation {
  readonly path: Path;
  readonly parkedAt: Path | undefined;
}

/**
 * Reads the journal into the catalog, the ledger and the intents, and looks at each file that it names. Every copy comes
 * back in doubt, as on a node that was voted out. One that another program has touched is left out, and so is the user's.
 */
export async function restoreFromJournal(parts: ReplicaParts): Promise<void> {
  const { context, journal, peers } = parts;
  const { file } = journal;
  try {
    const first = peers.view.members.find(({ storeId }) => storeId === file.storeId);
    if (first && first.id !== context.rpc.self) throw new FsError('EIO', `node ${first.name} has the same one`);
    await new JournalLoader(parts, await readEntries(parts)).run();
  } catch (error) {
    await file.abandon(error);
  }
}

async function readEntries({ journal, peers }: ReplicaParts): Promise<Entries> {
  const kinds = ['job', 'directory', 'file', 'gone', 'account', 'debt', 'rename'];
  const entries = Object.fromEntries(kinds.map((kind) => [kind, new Map()])) as Entries;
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

class JournalLoader {
  private readonly view: View;
  private readonly nodesByStore: Map<number, NodeId>;
  /** No process has served in this federation yet. */
  private readonly isFreshStart: boolean;
  private readonly isSameFederation: boolean;
  private readonly paths = new Map<number, Path | undefined>([[ROOT_KEY, ROOT]]);
  /** Renames of directories that were under way. */
  private readonly moves: { from: Path; to: Path }[] = [];
  private readonly records = new Map<number, Copy | Folder>();
  private readonly pacer: Pacer;
  private touchedCount = 0;

  constructor(
    private readonly parts: ReplicaParts,
    private readonly entries: Entries,
  ) {
    const view = (this.view = parts.peers.view);
    const since = view.memberOf(parts.context.rpc.self)?.since ?? 0;
    this.nodesByStore = new Map(view.members.toReversed().map(({ id, storeId }) => [storeId, id]));
    this.isFreshStart = view.members.every((member) => member.state === 'lost' || member.since >= since);
    this.isSameFederation = [...entries.job.values()].some(({ origin }) => origin === view.origin);
    this.pacer = new Pacer(parts.context.clock);
    for (const [key, { movingTo }] of entries.directory) {
      const from = this.pathOf(key);
      if (from && movingTo !== undefined) this.moves.push({ from, to: asPath(fromEscapedText(movingTo)) });
    }
  }

  async run(): Promise<void> {
    const { context, journal, catalog, publisher, replication } = this.parts;
    const { entries } = this;
    await this.each(entries.directory, (key, entry) => this.restoreFolder(key, entry));
    await this.each(entries.file, (key, entry) => this.restoreCopy(key, entry));
    await this.restoreRejoinLog();
    await this.each(entries.rename, (key) => this.restoreIntent(key));
    for (const [key, entry] of entries.directory) this.noteAbsentPartners(key, entry);
    await this.each(entries.directory, (key) => this.revealIfUsed(key));
    for (const folder of catalog.allFolders()) {
      if (!folder.isOwn) continue;
      if (folder.parent) publisher.noteUnexplored(folder.path);
      replication.review(folder);
    }
    for (const block of catalog.numbersFrom(context.rpc.self).usedBlocks) catalog.usedBlocks.add(block);
    journal.isSearched = this.touchedCount === 0 && [...entries.job.values()].some(({ isSearched }) => isSearched);
    if (this.touchedCount === 0) return;
    context.log(
      'info',
      `${this.touchedCount} copies have been changed or removed outside FedFS, and are now ordinary files.`,
    );
  }

  /** One entry that cannot be used must not keep the node out. */
  private async each<T>(entries: ReadonlyMap<number, T>, work: (key: number, entry: T) => unknown): Promise<void> {
    const { context, peers } = this.parts;
    for (const [key, entry] of entries) {
      if (peers.isClosed) throw new FsError('ECANCELED');
      try {
        await work(key, entry);
      } catch (error) {
        context.log('warn', `Entry ${key} of the replica journal cannot be used: ${messageOf(error)}.`);
      }
      if (!this.pacer.isDue()) continue;
      peers.noteProgress();
      await this.pacer.rest();
    }
  }

  private async restoreFolder(key: number, entry: DirectoryEntry): Promise<void> {
    const { catalog, journal } = this.parts;
    const saved = this.pathOf(key);
    const path = (await this.find(saved, isDirectory))?.path;
    const folder = path && catalog.ensureFolder(path);
    // Of two entries for one path, one is of the directory that a rename has replaced.
    if (!folder || (folder.journalKey !== 0 && path === saved)) {
      journal.drop(key);
      return;
    }
    if (folder.journalKey !== 0) journal.drop(folder.journalKey);
    folder.journalKey = key;
    catalog.setGlobalId(folder, entry.id && this.globalIdOf(entry.id));
    if (folder.globalId) this.noteIfLent(folder.globalId);
    folder.isOwn = !entry.isHidden;
    folder.mirrors = entry.isHidden ? [] : this.nodesUp(entry.mirrors);
    folder.primaries = union(folder.primaries, this.nodesUp(entry.primaries));
    folder.wanted = entry.wanted ?? 0;
    this.records.set(key, folder);
    const hasAllPartners =
      folder.mirrors.length + folder.primaries.length === entry.mirrors.length + entry.primaries.length;
    if (this.moves.length === 0 && hasAllPartners) journal.markSaved(folder);
  }

  private async restoreCopy(key: number, entry: FileEntry): Promise<void> {
    const { context, catalog, disk, journal } = this.parts;
    const isArrival = entry.changing?.what === 'arrival';
    const found = await (isArrival ? this.examineArrival(entry) : this.examine(entry));
    const globalId = this.globalIdOf(entry.id);
    if (!found || catalog.copies.has(globalId.ino) || (found.stat && catalog.copyOf(found.stat))) {
      journal.drop(key);
      if (isArrival) return;
      this.touchedCount++;
      journal.noteTouched(globalId);
      return;
    }
    const { stat, places, isRenamed } = found;
    const copy = catalog.add(globalId, entry.type, 'undecided');
    copy.journalKey = key;
    if (stat) catalog.bind(copy, stat);
    else if (entry.local) [copy.localIno, copy.localGeneration] = [BigInt(entry.local[0]), entry.local[1]];
    if (entry.ctimes && `${stat?.ctimeNs}` === entry.ctimes[0]) copy.shownCtimeNs = BigInt(entry.ctimes[1]);
    for (const { path, parkedAt } of places) await disk.addName(copy, path, parkedAt);
    copy.otherNames = this.placesOf([...(entry.otherNames ?? []), ...(isRenamed ? entry.names : [])])
      .filter(({ path }) => catalog.folderAt(parentOf(path)))
      .map(({ path }) => catalog.linkFor(path));
    const holders = [];
    for (const [store, inodeHash, origin, readmitted] of entry.holders) {
      const node = this.nodesByStore.get(store);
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
    if (copy.localNumber !== globalId.ino) this.noteIfLent(globalId);
    this.records.set(key, copy);
    if (this.moves.length === 0 && !entry.changing) journal.markSaved(copy);
  }

  /** Where the file is, and as what. Nothing if another program has changed, replaced, moved or removed it. */
  private async examine({ local, size, mtime, rights, names, otherNames = [], changing }: FileEntry) {
    const isIt = (stat: LocalStat) => isLocal(stat, local);
    const places: NameLocation[] = [];
    let [stat, isRenamed]: [LocalStat | undefined, boolean] = [undefined, false];
    const candidates = this.placesOf(changing?.what === 'names' ? [...names, ...otherNames] : names);
    if (candidates.length < names.length) return undefined;
    for (const [index, { path, parkedAt }] of candidates.entries()) {
      if (places.some((place) => place.path === path)) continue;
      const parked = await this.find(parkedAt, isIt);
      const found = parked ?? (await this.find(path, isIt));
      if (found) places.push(parked ? { path, parkedAt } : { path: found.path, parkedAt: undefined });
      stat = found?.stat ?? stat;
      isRenamed ||= (found !== undefined) !== index < names.length;
    }
    if (isRenamed && changing?.what !== 'names') return undefined;
    const isAsLeft =
      !stat ||
      (stat.size === size && `${stat.mtimeNs}` === mtime && [stat.mode, stat.uid, stat.gid].join() === rights.join());
    const isOwnChange =
      changing?.what === 'contents' && Number((stat?.ctimeNs ?? 0n) / 1_000_000n) <= changing.atMs + CHANGE_BEGINS_MS;
    return isAsLeft || isOwnChange ? { stat, places, isRenamed } : undefined;
  }

  /** A copy that was being made counts if it has got all its names. One that had no inode yet is an empty, new file. */
  private async examineArrival({ local, type, otherNames = [], changing }: FileEntry) {
    const isNew = ({ mode, size, ctimeNs }: LocalStat) =>
      typeOf(mode) === type &&
      (type !== 'file' || size === 0) &&
      Math.abs(Number(ctimeNs / 1_000_000n) - (changing?.atMs ?? 0)) <= CHANGE_BEGINS_MS;
    const places: NameLocation[] = [];
    let stat: LocalStat | undefined;
    for (const place of this.placesOf(otherNames)) {
      const found = await this.find(place.path, (it) => (local ? isLocal(it, local) : isNew(it)));
      if (!found) return undefined;
      places.push({ path: found.path, parkedAt: undefined });
      ({ stat } = found);
    }
    return stat && { stat, places, isRenamed: false };
  }

  private async restoreRejoinLog(): Promise<void> {
    const { rejoinLog, journal } = this.parts;
    const { entries } = this;
    const oldestFirst = [...entries.account].sort(([, a], [, b]) => a.openedAtMs - b.openedAtMs);
    await this.each(new Map(oldestFirst), (journalKey, { store, openedAtMs, moves }) => {
      const account = Object.assign(rejoinLog.ensureAbsent(store), { journalKey, openedAtWallMs: openedAtMs });
      account.moves = moves.map(([from, to]) => ({ from: pathFrom(from), to: pathFrom(to) }));
      journal.markSaved(account);
    });
    await this.each(entries.debt, (key, entry) => this.restoreHint(key, entry));
    for (const key of entries.gone.keys()) if (!this.records.has(key)) journal.drop(key);
  }

  private restoreHint(journalKey: number, entry: HintEntry): void {
    const { context, rejoinLog, journal } = this.parts;
    const { store, by, mark: inodeHash, readmitted, contents, sequence, usersSequence, forkSequence } = entry;
    const globalId = this.globalIdOf(entry.id);
    const subject = this.subjectOf(entry, globalId);
    const hint = rejoinLog.add({
      store,
      by,
      globalId,
      isDirectory: entry.isDirectory === true,
      path: pathFrom(entry.path),
      inodeHash,
      readmitted,
      contents: contents && { size: contents[0], mtimeNs: BigInt(contents[1]) },
      sequence,
      usersSequence,
      forkSequence,
      lostAtMs: context.clock.nowMs() - Math.max(0, context.clock.wallMs() - entry.lostAtMs),
      subject,
    });
    hint.journalKey = journalKey;
    if (subject || entry.subject === undefined) journal.markSaved(hint);
  }

  /** Nothing for a file that another program has touched, since the debt is void then. */
  private subjectOf({ subject: key, isDirectory, sequence }: HintEntry, globalId: GlobalId): Copy | Folder | undefined {
    if (key === undefined || this.entries.file.has(key) || this.records.has(key)) return this.records.get(key ?? -1);
    const { catalog, journal } = this.parts;
    const gone = isDirectory
      ? Object.assign(new Folder(catalog, catalog.root, '' as Name), { isRemoved: true })
      : new Copy(catalog, globalId, 'file', 'gone');
    if (gone instanceof Copy) gone.sequence = this.entries.gone.get(key)?.sequence ?? sequence ?? 0;
    gone.journalKey = key;
    journal.markSaved(gone);
    this.records.set(key, gone);
    return gone;
  }

  /** If the federation has gone on meanwhile, it has finished them. */
  private restoreIntent(key: number): void {
    const { intents, rejoinLog, journal } = this.parts;
    const entry = this.entries.rename.get(key);
    journal.drop(key);
    if (!entry || !this.isFreshStart) return;
    const { operation: id, isDirectory, isOwed } = entry;
    const [from, to] = [pathFrom(entry.from), pathFrom(entry.to)];
    const sources = entry.sources.map((file) => this.identityOf(file));
    const targets = entry.targets.map((file) => ({ mtimeNs: BigInt(file.mtime), ...this.identityOf(file) }));
    const homes = entry.stores.flatMap((store) => this.nodesByStore.get(store) ?? []);
    intents.restore({ id, from, to, isDirectory, sources, targets, homes, isOwed });
    for (const store of this.absent(entry.stores)) rejoinLog.noteMoves(store, isDirectory ? [{ from, to }] : []);
  }

  /** The directory goes on without them. */
  private noteAbsentPartners(key: number, { mirrors, primaries }: DirectoryEntry): void {
    const { disk, rejoinLog, intents } = this.parts;
    const folder = this.records.get(key);
    if (!folder || folder instanceof Copy || folder.isRemoved) return;
    for (const store of this.absent(union(mirrors, primaries))) {
      rejoinLog.noteFolder(store, folder);
      rejoinLog.noteMoves(store, intents.directoryMoves());
    }
    if (folder.primaries.length < primaries.length) disk.reveal(folder);
  }

  /** A directory stays hidden only while it is kept for another node, and all in it is a copy. */
  private async revealIfUsed(key: number): Promise<void> {
    const { disk } = this.parts;
    const folder = this.records.get(key);
    if (!folder || folder instanceof Copy || folder.isRemoved) return;
    if (folder.isOwn && folder.parent?.isOwn === false) disk.reveal(folder.parent);
    if (folder.isOwn) return;
    const entries = await namesIn(disk.store, folder.path).catch(() => undefined);
    if (folder.primaries.length === 0 || entries?.names.some((name) => !folder.entries.has(name))) disk.reveal(folder);
  }

  /** What is at `path`, or where a rename that was under way may have put it. */
  private async find(path: Path | undefined, isIt: (stat: LocalStat) => boolean) {
    if (path === undefined) return undefined;
    const others = this.moves.flatMap(({ from, to }) => {
      if (isWithin(path, from)) return (to + path.slice(from.length)) as Bytes;
      return isWithin(path, to) ? ((from + path.slice(to.length)) as Bytes) : [];
    });
    for (const candidate of [path, ...others.filter(isPath)]) {
      const stat = await this.parts.disk.store.lstat(candidate).catch(() => undefined);
      if (stat && isIt(stat)) return { path: candidate, stat };
    }
    return undefined;
  }

  private pathOf(key: number): Path | undefined {
    if (this.paths.has(key)) return this.paths.get(key);
    this.paths.set(key, undefined);
    const { parent, name = '' } = this.entries.directory.get(key) ?? {};
    const path = parent === undefined ? undefined : this.joined(parent, name);
    this.paths.set(key, path);
    return path;
  }

  private joined(directory: number, name: string): Path | undefined {
    const parent = this.pathOf(directory);
    try {
      return parent && join(parent, asName(fromEscapedText(name)));
    } catch {
      // A rename of a directory above it has made the path too long.
      return undefined;
    }
  }

  private placesOf(names: readonly SavedName[]): NameLocation[] {
    return names.flatMap(([directory, name, parkedAt]) => {
      const path = this.joined(directory, name);
      return path === undefined ? [] : { path, parkedAt: parkedAt === undefined ? undefined : pathFrom(parkedAt) };
    });
  }

  private nodesUp(stores: readonly number[]): NodeId[] {
    const nodes = stores.flatMap((store) => this.nodesByStore.get(store) ?? []);
    return nodes.filter((node) => this.view.memberOf(node)?.state === 'up');
  }

  private absent(stores: readonly number[]): number[] {
    return stores.filter((store) => !this.nodesByStore.has(store));
  }

  /**
   * A number from a disk moves with that store's node id. A store that is absent has none, and one that has been serving
   * without knowing of this file may have given the number to another. Then an id that no node is likely to get stands in.
   */
  private identityOf({ ino, generation, home }: SavedIdentity): Identity {
    if (home === undefined) return { ino, generation };
    const node = this.nodesByStore.get(home);
    const mayShare = this.isFreshStart || this.isSameFederation || node === this.parts.context.rpc.self;
    const id = node !== undefined && mayShare ? node : MAX_NODES - (home % Math.floor(MAX_NODES / 2));
    return { ino: withHome(ino, id), generation };
  }

  private globalIdOf(saved: SavedGlobalId): GlobalId {
    const { ino, generation } = this.identityOf(saved);
    return { ino, generation, birthtimeNs: BigInt(saved.birthtime) };
  }

  private noteIfLent({ ino }: GlobalId): void {
    const { context, catalog } = this.parts;
    if (homeOfInode(ino) === context.rpc.self && !isIssued(ino)) catalog.lent.add(ino);
  }
}

function isLocal(stat: LocalStat, local: FileEntry['local']): boolean {
  return `${stat.ino}` === local?.[0] && stat.generation === local[1];
}

function pathFrom(text: string): Path {
  return asPath(fromEscapedText(text));
}
