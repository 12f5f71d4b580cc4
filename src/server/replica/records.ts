// What a node knows of each file and directory that has copies. The catalog holds these, and the journal saves them.
import type { FileType } from '../../base/files/attributes';
import { join, type Name, type Path, ROOT } from '../../base/path';
import { NS_PER_SECOND } from '../../base/clock';
import type {
  ContentsStamp,
  CopyHolder,
  GlobalId,
  ReplicaGroup,
  WireRejoinHint,
} from '../../net/rpc/messages/replicas';
import type { NodeId, PeerId } from '../../net/rpc/rpc';
import type { LocalStat, StoreFile } from '../../store/store';

/** One of a file's names. */
export interface CopyLink {
  readonly folder: Folder;
  readonly name: Name;
  /** Where the file lies while another still has the name. */
  parkedAt: Path | undefined;
}

/**
 * A name of a file or directory of which an absent store has a copy. It is kept until that store's node comes back, and
 * tells it what to do with the copy. `WireRejoinHint` describes the other fields.
 */
export interface RejoinHint extends Omit<WireRejoinHint, 'lostForMs' | 'kept' | 'rights' | 'isVoid' | 'invitation'> {
  readonly lostAtMs: number;
  /** The file's count of changes at the loss, if this node knew it. */
  readonly sequence: number | undefined;
  /** This store's record of the file. Without one the hint is void, and lets nothing be removed. */
  subject: Copy | Folder | undefined;
  journalKey: number;
  isClosed: boolean;
}

/** A holder that is known by its store's id, since that store may belong to no member. */
export interface StoreHolder extends Omit<CopyHolder, 'node'> {
  readonly store: number;
}

/** A change to this store's copy that has begun. */
export interface ChangeUnderWay {
  /** `arrival`: the copy is being made, or is getting its first names, which are its `otherNames` meanwhile. */
  readonly what: 'contents' | 'names' | 'arrival';
  /** The count of changes that the copy has if the process dies now. A rename found to have happened adds one. */
  readonly sequence: number;
  readonly atWallMs: number;
}

/** Told of each change to what the journal keeps. */
export interface RecordListener {
  readonly onChange: (item: Copy | Folder | RejoinHint) => void;
}

/** A set of other nodes, and how many of this node's records have their copies on just those. */
export interface PartnerSet {
  readonly key: string;
  readonly nodes: readonly NodeId[];
  records: number;
}

const NONE: readonly never[] = [];

export function pathOfLink({ folder, name }: CopyLink): Path {
  return join(folder.path, name);
}

export function storedPathOf(link: CopyLink): Path {
  return link.parkedAt ?? pathOfLink(link);
}

/**
 * The record of a directory. A node keeps a hidden copy of a directory, a mirror, on each node that has copies of its
 * files. A directory has a record if it has a mirror, is one, or leads to something that has a record.
 */
export class Folder {
  readonly entries = new Map<Name, Folder | Copy>();
  globalId: GlobalId | undefined;
  journalKey = 0;
  /** Where a rename that is under way is taking it. */
  movingTo: Path | undefined;
  hints: readonly RejoinHint[] = NONE;
  partnerSet: PartnerSet | undefined;
  hiddenSubdirectories = 0;
  /** Counts the entries that it has lost, whose names a listing under way may have read already. */
  droppedEntries = 0;
  /** Showing or hiding a name changes nothing on the disk, but must move the change time that managers watch. */
  changedAtNs = 0n;
  /** The change time at which it was last checked for other programs' names. */
  checkedCtimeNs = 0n;
  /** It is being made or removed, and for the moment exists only on its mirrors. */
  isPending = false;
  isRemoved = false;
  /** A node that it was a mirror for has been lost. */
  isInherited = false;
  private isShown = true;
  private mirrorNodes: readonly NodeId[] = NONE;
  private primaryNodes: readonly NodeId[] = NONE;
  private wantedCount = 0;

  constructor(
    private readonly listener: RecordListener,
    public parent: Folder | undefined,
    public name: Name,
  ) {}

  get path(): Path {
    return this.parent ? join(this.parent.path, this.name) : ROOT;
  }

  /** The nodes that have a mirror of it for this one. */
  get mirrors(): readonly NodeId[] {
    return this.mirrorNodes;
  }

  set mirrors(nodes: readonly NodeId[]) {
    if (!areSame(nodes, this.mirrorNodes)) this.listener.onChange(this);
    this.mirrorNodes = nodes;
  }

  /** The nodes for which this one has it as a mirror. */
  get primaries(): readonly NodeId[] {
    return this.primaryNodes;
  }

  set primaries(nodes: readonly NodeId[]) {
    if (!areSame(nodes, this.primaryNodes)) this.listener.onChange(this);
    this.primaryNodes = nodes;
  }

  get wanted(): number {
    return this.wantedCount;
  }

  set wanted(count: number) {
    this.wantedCount = count;
    this.listener.onChange(this);
  }

  /** The other nodes on which it is known to be. */
  get partners(): readonly NodeId[] {
    return union(this.mirrors, this.primaries);
  }

  get others(): number {
    return this.partners.length;
  }

  /** Whether the federation sees it on this node. If not, it is here only as a mirror. */
  get isOwn(): boolean {
    return this.isShown;
  }

  set isOwn(isOwn: boolean) {
    if (this.parent?.entries.get(this.name) === this) this.parent.hiddenSubdirectories += +this.isShown - +isOwn;
    this.isShown = isOwn;
    this.listener.onChange(this);
  }

  attach(): this {
    this.parent?.entries.set(this.name, this);
    if (this.parent && !this.isOwn) this.parent.hiddenSubdirectories++;
    this.listener.onChange(this);
    return this;
  }

  dropEntry(name: Name): void {
    this.entries.delete(name);
    this.droppedEntries++;
  }

  detach(): void {
    if (this.parent?.entries.get(this.name) !== this) return;
    this.parent.dropEntry(this.name);
    if (!this.isOwn) this.parent.hiddenSubdirectories--;
  }
}

/** The record of this store's copy of a file, symbolic link or special file. */
export class Copy {
  /** The last change that this node made as the primary. It may have been cut short before it was noted as applied. */
  lastOperation = 0;
  /** Counts the file's primaries. */
  term = 0;
  names: readonly CopyLink[] = NONE;
  /** While it is dirty: names that other holders may have, though this one has not. */
  otherNames: readonly CopyLink[] = NONE;
  hints: readonly RejoinHint[] = NONE;
  /** Changes may be under way, so the holders may differ. */
  isDirty = false;
  /** This node has restarted or was voted out, so the other holders may have gone on without it. */
  isInDoubt = false;
  /** The holders of a copy in doubt whose stores are no member's, and so cannot be asked. */
  absentHolders: readonly StoreHolder[] = NONE;
  /** The term that the journal had for it, or -1. This process knows of no handles or locks from then or before. */
  termAtStart = -1;
  /** When this node last heard of the primary, it was about to begin the next term. */
  isTermBehind = false;
  /** A holder had no record of it after a restart, but may still have it as an ordinary file. */
  mayHaveUnrecordedCopy = false;
  underWay: ChangeUnderWay | undefined;
  journalKey = 0;
  /** The reserved name of a copy that is still being filled. */
  incomingAt: Path | undefined;
  /** Held by a secondary while the copy is dirty, and by any holder to keep alive an open file with no name left. */
  file: StoreFile | undefined;
  /** A node whose copy is still being filled. It gets every change, but is no holder yet. */
  learner: NodeId | undefined;
  /** The descriptor that this node has opened to fill that copy from. */
  sendingFrom: StoreFile | undefined;
  /** When this node last handed the file to another primary, and the term that began then. */
  handedOver: { readonly term: number; readonly to: NodeId; readonly atMs: number } | undefined;
  /** Set when this node takes the file over. */
  grace: GracePeriod | undefined;
  partnerSet: PartnerSet | undefined;
  servedBytes = 0;

  /** The inode on this disk. */
  localNumber = 0;
  localIno: bigint | undefined;
  localGeneration = 0;
  /** The attributes as FedFS last left them. Any difference is another program's doing. */
  size = 0;
  mtimeNs = 0n;
  ctimeNs = 0n;
  mode = 0;
  uid = 0;
  gid = 0;
  private nlink = 0;
  private formerSize = 0;
  private formerMtimeNs = 0n;
  /** The primary's change time, which is shown for as long as this copy's own is still `ctimeNs`. */
  shownCtimeNs: bigint | undefined;

  private changes = 0;
  private wantedCount = 0;
  private holderList: readonly CopyHolder[] = NONE;

  /**
   * @param role
   * - `incoming`: it is being filled.
   * - `undecided`: the holders are choosing a primary.
   * - `stranded`: that choice waits for a lost holder. This one shows the file meanwhile, and gives EIO for it.
   * - `gone`, `released`: the record has been dropped. A released copy stays as an ordinary file.
   */
  constructor(
    private readonly listener: RecordListener,
    public globalId: GlobalId,
    readonly type: FileType,
    public role: 'primary' | 'secondary' | 'incoming' | 'undecided' | 'stranded' | 'gone' | 'released',
  ) {}

  get ino(): number {
    return this.globalId.ino;
  }

  /** Counts the file's changes. */
  get sequence(): number {
    return this.changes;
  }

  set sequence(sequence: number) {
    this.changes = sequence;
    this.listener.onChange(this);
  }

  get wanted(): number {
    return this.wantedCount;
  }

  set wanted(count: number) {
    this.wantedCount = count;
    this.listener.onChange(this);
  }

  get holders(): readonly CopyHolder[] {
    return this.holderList;
  }

  set holders(holders: readonly CopyHolder[]) {
    this.holderList = holders;
    this.listener.onChange(this);
  }

  /** Only one holder shows the file, so to its manager it has one home. */
  get isShown(): boolean {
    return this.role === 'primary' || this.role === 'stranded';
  }

  get secondaries(): NodeId[] {
    return nodesOf(this.holders.slice(1));
  }

  get group(): ReplicaGroup {
    const { ino, sequence, term, wanted, holders } = this;
    return { ino, sequence, term, wanted, holders };
  }

  set group({ sequence, term, wanted, holders }: ReplicaGroup) {
    this.sequence = sequence;
    this.term = term;
    this.isTermBehind = false;
    this.wanted = wanted;
    this.holders = holders;
  }

  /** As they were before the last change. */
  get formerContents(): ContentsStamp {
    return { size: this.formerSize, mtimeNs: this.formerMtimeNs };
  }

  /** Whether an equal file of the user's has become a secondary, and the file has had no other primary since. */
  get isUnited(): boolean {
    return this.term === 0 && this.holders.slice(1).some(({ origin, readmitted }) => origin === 'found' && !readmitted);
  }

  get storedPath(): Path | undefined {
    return this.incomingAt ?? (this.names[0] && storedPathOf(this.names[0]));
  }

  holderAt(node: NodeId): CopyHolder | undefined {
    return this.holders.find((holder) => holder.node === node);
  }

  changeHolder(node: NodeId, changes: Partial<CopyHolder>): void {
    this.holders = this.holders.map((holder) => (holder.node === node ? { ...holder, ...changes } : holder));
  }

  dropHolder(node: NodeId): void {
    this.holders = this.holders.filter((holder) => holder.node !== node);
  }

  linkAt(path: Path): CopyLink | undefined {
    return this.names.find((link) => path.endsWith(link.name) && pathOfLink(link) === path);
  }

  addName(link: CopyLink): void {
    this.names = [...this.names, link];
    if (link.parkedAt === undefined) link.folder.entries.set(link.name, this);
    this.listener.onChange(this);
  }

  dropName(link: CopyLink): void {
    this.names = this.names.filter((other) => other !== link);
    if (link.folder.entries.get(link.name) === this) link.folder.dropEntry(link.name);
    this.listener.onChange(this);
  }

  /** Records attributes that FedFS itself has given the file. */
  noteOwn({ size, mtimeNs, ctimeNs, mode, uid, gid, nlink }: LocalStat, shownCtimeNs?: bigint): void {
    if (size !== this.size || mtimeNs !== this.mtimeNs) {
      this.formerSize = this.size;
      this.formerMtimeNs = this.mtimeNs;
    }
    this.size = size;
    this.mtimeNs = mtimeNs;
    this.ctimeNs = ctimeNs;
    this.mode = mode;
    this.uid = uid;
    this.gid = gid;
    this.nlink = nlink;
    this.shownCtimeNs = shownCtimeNs;
    this.listener.onChange(this);
  }

  /** Call when another program has touched this copy. A lost node's copy can then no longer be proven redundant. */
  voidHints(): void {
    for (const hint of this.hints) {
      hint.subject = undefined;
      this.listener.onChange(hint);
    }
    this.hints = NONE;
  }

  /** False if another program has written to it, or changed its mode or owner. */
  isAsLeft(stat: LocalStat, isDirty = this.isDirty): boolean {
    if (!isDirty && this.hasOtherChangeTime(stat)) return false;
    const hasSameRights = stat.mode === this.mode && stat.uid === this.uid && stat.gid === this.gid;
    return hasSameRights && stat.size === this.size && stat.mtimeNs === this.mtimeNs;
  }

  /**
   * A write that sets the modification time back shows only in the change time. But FedFS also moves that without
   * recording it: in a failover, and when it parks a copy or changes a link. So it is compared only for users' own
   * files that none of these can have happened to.
   */
  private hasOtherChangeTime({ ctimeNs, nlink }: LocalStat): boolean {
    if (ctimeNs === this.ctimeNs || nlink !== 1 || this.nlink !== 1) return false;
    return this.isUnited && this.names[0]?.parkedAt === undefined;
  }

  describe(stat: LocalStat): LocalStat {
    const { globalId } = this;
    const ctimeNs = stat.ctimeNs === this.ctimeNs ? (this.shownCtimeNs ?? stat.ctimeNs) : stat.ctimeNs;
    return { globalId, ...stat, birthtimeNs: globalId.birthtimeNs, ctimeNs };
  }
}

/** The time after a failover in which those who had the file open can reclaim their tokens and locks. */
export interface GracePeriod {
  /** The old primary's tokens may be in use until this. */
  readonly tokensUntilMs: number;
  /** Locks can be reclaimed until this, and no new ones are given. */
  readonly locksUntilMs: number;
  /** Locks from before this term are void, since a primary in between could have given them to others. */
  readonly locksFromTerm: number;
  /** The secondaries have heard from this node since `locksUntilMs`. */
  isOver: boolean;
  /** Who has changed or locked the file since. A late reclaim is good only if nobody else has. */
  usedBy: PeerId | 'several' | undefined;
}

export function nodesOf(holders: readonly CopyHolder[]): NodeId[] {
  return holders.map(({ node }) => node);
}

export function otherHoldersOf(copies: readonly Copy[], self: NodeId): readonly NodeId[] {
  return without([...new Set(copies.flatMap(({ holders }) => nodesOf(holders)))], self);
}

export function union<T>(one: readonly T[], other: readonly T[]): readonly T[] {
  return other.every((item) => one.includes(item)) ? one : [...new Set([...one, ...other])];
}

export function areSame<T>(one: readonly T[], other: readonly T[]): boolean {
  return one.length === other.length && one.every((item, index) => item === other[index]);
}

export function without<T>(items: readonly T[], item: T): readonly T[] {
  return items.filter((other) => other !== item);
}

/** Whether two times are equal, as far as different disks, or a store without the addon, can store them. */
export function isSameTime(oneNs: bigint, otherNs: bigint): boolean {
  const gapNs = oneNs > otherNs ? oneNs - otherNs : otherNs - oneNs;
  const isCoarse = (oneNs % NS_PER_SECOND === 0n) !== (otherNs % NS_PER_SECOND === 0n);
  return gapNs < (isCoarse ? NS_PER_SECOND : 2000n);
}

/**
 * The oldest part of a directory gives the whole its identity. A stand-in, which is made only to hold a file, adds a
 * microsecond to the directory's birth time, and so ranks behind the original and its mirrors.
 */
export function standInIdOf({ ino, generation, birthtimeNs }: GlobalId): GlobalId {
  return { ino, generation, birthtimeNs: birthtimeNs + 1000n };
}
