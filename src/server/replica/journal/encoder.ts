import type { Clock } from '../../../base/clock';
import type { Identity } from '../../../base/files/attributes';
import { homeOfInode, isIssued } from '../../../base/files/inode-number';
import { toEscapedText } from '../../../base/path';
import type { View } from '../../../cluster/membership';
import type { GlobalId } from '../../../net/rpc/messages/replicas';
import type { NodeId } from '../../../net/rpc/rpc';
import { type AbsentStore, storeIn } from '../failover/rejoin-log';
import type { HeldIntent } from '../intents';
import { Copy, type CopyLink, Folder, type RejoinHint, type StoreHolder } from '../records';
import type { JournalEntry, SavedGlobalId, SavedHolder, SavedIdentity, SavedName } from './entries';
import { ROOT_KEY } from './entries';
import type { JournalLine } from './file';

/** Each has a `journalKey`, which is 0 until it needs one. */
export type Journaled = Copy | Folder | AbsentStore | RejoinHint | HeldIntent | Dropped;

/** An entry that was loaded, and is to be removed from the journal. */
interface Dropped {
  journalKey: number;
  readonly isClosed: true;
}

/** Turns what a node knows into the journal's entries. */
export class JournalEncoder {
  lastKey = ROOT_KEY;

  constructor(
    private readonly clock: Clock,
    private readonly viewOf: () => View,
  ) {}

  /** Nothing for an item that the journal has never had, and is not to have. */
  lineOf(item: Journaled): JournalLine | undefined {
    const entry = this.entryOf(item);
    if (!entry && item.journalKey === 0) return undefined;
    return { key: this.keyOf(item), value: entry && JSON.stringify(entry) };
  }

  private keyOf(item: Journaled): number {
    return (item.journalKey ||= item instanceof Folder && !item.parent ? ROOT_KEY : ++this.lastKey);
  }

  private entryOf(item: Journaled): JournalEntry | undefined {
    if (item instanceof Copy) return this.fileEntry(item);
    if (item instanceof Folder) return item.isRemoved ? undefined : this.directoryEntry(item);
    if (item.isClosed) return undefined;
    if ('intent' in item) return this.renameEntry(item);
    if ('subject' in item) return this.hintEntry(item);
    const moves = item.moves.map(({ from, to }) => [toEscapedText(from), toEscapedText(to)] as const);
    return { kind: 'account', store: item.store, openedAtMs: item.openedAtWallMs, moves };
  }

  private directoryEntry(folder: Folder): JournalEntry {
    return {
      kind: 'directory',
      parent: folder.parent && this.keyOf(folder.parent),
      name: toEscapedText(folder.name),
      id: folder.globalId && this.globalId(folder.globalId),
      isHidden: !folder.isOwn || undefined,
      mirrors: this.stores(folder.mirrors),
      primaries: this.stores(folder.primaries),
      wanted: folder.wanted || undefined,
      movingTo: folder.movingTo && toEscapedText(folder.movingTo),
    };
  }

  private fileEntry(copy: Copy): JournalEntry | undefined {
    const { role, underWay, shownCtimeNs, sequence } = copy;
    if (role === 'gone') return copy.hints.length > 0 ? { kind: 'gone', sequence } : undefined;
    const isUnmade = role === 'incoming' || copy.localIno === undefined || copy.holders.length === 0;
    if (role === 'released' || (isUnmade && underWay?.what !== 'arrival')) return undefined;
    const holders = copy.holders.map((holder) => savedHolder(storeIn(this.viewOf(), holder.node), holder));
    for (const holder of copy.absentHolders) holders.push(savedHolder(holder.store, holder));
    const isShown = shownCtimeNs !== undefined && !copy.isDirty;
    return {
      kind: 'file',
      id: this.globalId(copy.globalId),
      type: copy.type,
      local: copy.localIno === undefined ? undefined : [`${copy.localIno}`, copy.localGeneration],
      size: copy.size,
      mtime: `${copy.mtimeNs}`,
      rights: [copy.mode, copy.uid, copy.gid],
      ctimes: isShown ? [`${copy.ctimeNs}`, `${shownCtimeNs}`] : undefined,
      sequence: underWay?.sequence ?? sequence,
      turn: copy.term,
      wanted: copy.wanted || undefined,
      holders,
      names: copy.names.map((link) => this.name(link)),
      otherNames: copy.otherNames.length === 0 ? undefined : copy.otherNames.map((link) => this.name(link)),
      isHot: copy.isDirty || undefined,
      changing: underWay && { what: underWay.what, atMs: underWay.atWallMs },
    };
  }

  private hintEntry(hint: RejoinHint): JournalEntry {
    const { store, by, inodeHash, readmitted, sequence, usersSequence, forkSequence, subject } = hint;
    const contents = hint.mayBeTakenBack ? hint.lastSeen[0] : undefined;
    return {
      kind: 'debt',
      store,
      by,
      id: this.globalId(hint.globalId),
      isDirectory: hint.isDirectory || undefined,
      path: toEscapedText(hint.path),
      mark: inodeHash,
      readmitted,
      contents: contents && [contents.size, `${contents.mtimeNs}`],
      sequence,
      usersSequence,
      forkSequence,
      lostAtMs: Math.ceil(this.clock.wallMs() - (this.clock.nowMs() - hint.lostAtMs)),
      subject: subject && this.keyOf(subject),
    };
  }

  private renameEntry({ intent }: HeldIntent): JournalEntry {
    return {
      kind: 'rename',
      operation: intent.id,
      from: toEscapedText(intent.from),
      to: toEscapedText(intent.to),
      isDirectory: intent.isDirectory,
      sources: intent.sources.map((file) => this.identity(file)),
      targets: intent.targets.map((file) => ({ mtime: `${file.mtimeNs}`, ...this.identity(file) })),
      stores: this.stores(intent.homes),
      isOwed: intent.isOwed,
    };
  }

  private stores(nodes: readonly NodeId[]): number[] {
    return nodes.flatMap((node) => this.viewOf().memberOf(node)?.storeId ?? []);
  }

  private identity({ ino, generation }: Identity): SavedIdentity {
    return { ino, generation, home: isIssued(ino) ? undefined : this.viewOf().memberOf(homeOfInode(ino))?.storeId };
  }

  private globalId(globalId: GlobalId): SavedGlobalId {
    const { ino, generation, home } = this.identity(globalId);
    return { ino, generation, home, birthtime: `${globalId.birthtimeNs}` };
  }

  private name({ folder, name, parkedAt }: CopyLink): SavedName {
    const key = this.keyOf(folder);
    return parkedAt === undefined ? [key, toEscapedText(name)] : [key, toEscapedText(name), parkedAt];
  }
}

function savedHolder(store: number, { inodeHash, origin, readmitted }: Omit<StoreHolder, 'store'>): SavedHolder {
  return readmitted === undefined ? [store, inodeHash, origin] : [store, inodeHash, origin, readmitted];
}
