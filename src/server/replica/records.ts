import type { FileType } from '../../base/files/attributes';
import { join, type Name, type Path, ROOT } from '../../base/path';
import type { CopyHolder, GlobalId, ReplicaGroup, WireRejoinHint } from '../../net/rpc/messages/replicas';
import type { NodeId, PeerId } from '../../net/rpc/rpc';
import type { LocalStat, StoreFile } from '../../store/store';

/** One of a file's names. */
export interface CopyLink {
  readonly folder: Folder;
  readonly name: Name;
  /** Where the file lies while another still has the name. */
  parkedAt: Path | undefined;
}

/** A name that a lost node had. */
export interface RejoinHint extends Omit<WireRejoinHint, 'lostForMs' | 'kept' | 'rights' | 'isVoid' | 'invitation'> {
  readonly lostAtMs: number;
  /** The file's count of changes then, if this node knew it. */
  readonly sequence: number | undefined;
  subject: Copy | Folder | undefined;
  journalKey: number;
  isClosed: boolean;
}

/** A holder by its store, which may be no member's. */
export interface StoreHolder extends Omit<CopyHolder, 'node'> {
  readonly store: number;
}

/** A change to this store's copy that has begun. */
export interface ChangeUnderWay {
  /** In an `arrival` it is being made, or gets its first names, which are its `otherNames` meanwhile. */
  readonly what: 'contents' | 'names' | 'arrival';
  /** The count of changes that the copy has if the process dies now, before any for names that have changed. */
  readonly sequence: number;
  readonly atWallMs: number;
}

/** Told of each change to what the journal keeps. */
export interface RecordListener {
  readonly onChange: (item: Copy | Folder | RejoinHint) => void;
}

/** Other nodes with which this one shares the copies of some records. */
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

/** A directory of this store that has a mirror, is one, or leads to something that has a record. */
export class Folder {
  readonly entries = new Map<Name, Folder | Copy>();
  globalId: GlobalId | undefined;
  journalKey = 0;
  /** Where a rename that is under way is taking it. */
  movingTo: Path | undefined;
  hints: readonly RejoinHint[] = NONE;
  partnerSet: PartnerSet | undefined;
  hiddenSubdirectories = 0;
  /** Showing or hiding a name changes nothing on the disk, but must move the change time that managers watch. */
  changedAtNs = 0n;
  /** The change time at which it was last checked for other programs' names. */
  checkedCtimeNs = 0n;
  /** It is being made or removed, and for the moment only its mirrors have it. */
  isPending = false;
  isRemoved = false;
  /** A node that kept it here has been lost. */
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

  /** The nodes on which this one keeps the directory too. */
  get mirrors(): readonly NodeId[] {
    return this.mirrorNodes;
  }

  set mirrors(nodes: readonly NodeId[]) {
    if (!areSame(nodes, this.mirrorNodes)) this.listener.onChange(this);
    this.mirrorNodes = nodes;
  }

  /** The nodes that keep it here. */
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

  /** On how many other nodes it is known to be. */
  get others(): number {
    return union(this.mirrors, this.primaries).length;
  }

  /** Otherwise it is here only for its primaries, and the federation does not see it. */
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

  detach(): void {
    if (this.parent?.entries.get(this.name) !== this) return;
    this.parent.entries.delete(this.name);
    if (!this.isOwn) this.parent.hiddenSubdirectories--;
  }
}

/** This store's copy of a file that is no directory. */
export class Copy {
  /** The last change made here as the primary, which may have been cut short before it counted as applied. */
  lastOperation = 0;
  term = 0;
  names: readonly CopyLink[] = NONE;
  /** While it is hot: names that another holder may have though this one has not. */
  otherNames: readonly CopyLink[] = NONE;
  hints: readonly RejoinHint[] = NONE;
  /** Changes may be under way, so the holders may differ. */
  isDirty = false;
  /** This node was voted out meanwhile, so any other holder may have gone on without it. */
  isInDoubt = false;
  /** The holders of a copy in doubt whose stores are no member's, and so cannot be asked. */
  absentHolders: readonly StoreHolder[] = NONE;
  /** Its turn in the journal, if it was read from there. This process knows nothing of the calls of that turn. */
  termAtStart = -1;
  /** Its primary was about to begin the next turn when this node last heard of it. */
  isTermBehind = false;
  /** A holder no longer knew it after a restart, but may still have it as an ordinary file. */
  mayHaveUnrecordedCopy = false;
  underWay: ChangeUnderWay | undefined;
  journalKey = 0;
  /** Where an incoming copy lies. */
  incomingAt: Path | undefined;
  /** A secondary's descriptor while it is hot, and any holder's for an open file without a name, which it keeps alive. */
  file: StoreFile | undefined;
  /** A node that is getting a copy, and so every change too. */
  learner: NodeId | undefined;
  /** When this node last stepped down, and the turn that began then. */
  handedOver: { readonly term: number; readonly to: NodeId; readonly atMs: number } | undefined;
  /** Since this node took the file over. */
  grace: GracePeriod | undefined;
  partnerSet: PartnerSet | undefined;
  servedBytes = 0;

  localNumber = 0;
  localIno: bigint | undefined;
  localGeneration = 0;
  /** As the federation last left this copy. */
  size = 0;
  mtimeNs = 0n;
  ctimeNs = 0n;
  mode = 0;
  uid = 0;
  gid = 0;
  private nlink = 0;
  /** The primary's, which is shown for as long as this copy keeps `ctimeNs`. */
  shownCtimeNs: bigint | undefined;

  private changes = 0;
  private wantedCount = 0;
  private holderList: readonly CopyHolder[] = NONE;

  /** @param role `undecided` while the holders choose a primary; `stranded` if that must wait for one that is lost. */
  constructor(
    private readonly listener: RecordListener,
    public globalId: GlobalId,
    readonly type: FileType,
    public role: 'primary' | 'secondary' | 'incoming' | 'undecided' | 'stranded' | 'gone' | 'released',
  ) {}

  get ino(): number {
    return this.globalId.ino;
  }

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
    return this.holders.slice(1).map(({ node }) => node);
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
    if (link.folder.entries.get(link.name) === this) link.folder.entries.delete(link.name);
    this.listener.onChange(this);
  }

  noteOwn({ size, mtimeNs, ctimeNs, mode, uid, gid, nlink }: LocalStat, shownCtimeNs?: bigint): void {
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

  /** Once another program has touched this copy, a lost node's can no longer be proven to be one, or an older one. */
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
   * A write that sets the time back shows only in the change time. FedFS moves that too, unrecorded, in a failover or
   * when it parks a copy or changes a link. So it counts only for users' files that are still as they were united.
   */
  private hasOtherChangeTime({ ctimeNs, nlink }: LocalStat): boolean {
    if (ctimeNs === this.ctimeNs || this.term > 0 || nlink !== 1 || this.nlink !== 1) return false;
    const isUnited = this.holders.slice(1).some(({ origin, readmitted }) => origin === 'found' && !readmitted);
    return isUnited && this.names[0]?.parkedAt === undefined;
  }

  describe(stat: LocalStat): LocalStat {
    const { globalId } = this;
    const ctimeNs = stat.ctimeNs === this.ctimeNs ? (this.shownCtimeNs ?? stat.ctimeNs) : stat.ctimeNs;
    return { globalId, ...stat, birthtimeNs: globalId.birthtimeNs, ctimeNs };
  }
}

/** What a new primary owes those who had the file open at the old one. */
export interface GracePeriod {
  /** The old primary's tokens may be in use until this. */
  readonly tokensUntilMs: number;
  /** Locks can be reclaimed until this, and no new ones are given. */
  readonly locksUntilMs: number;
  /** Locks from before this turn are void: a primary in between has had them to give. */
  readonly locksFromTerm: number;
  /** Who has changed or locked the file since. A late reclaim is good only if nobody else has. */
  usedBy: PeerId | 'several' | undefined;
}

export function union<T>(one: readonly T[], other: readonly T[]): readonly T[] {
  return other.every((item) => one.includes(item)) ? one : [...new Set([...one, ...other])];
}

function areSame<T>(one: readonly T[], other: readonly T[]): boolean {
  return one.length === other.length && one.every((item, index) => item === other[index]);
}

export function without<T>(items: readonly T[], item: T): readonly T[] {
  return items.filter((other) => other !== item);
}

const NS_PER_SECOND = 1_000_000_000n;

/** As far as two disks, or the back end without the addon, can store one time. */
export function isSameTime(oneNs: bigint, otherNs: bigint): boolean {
  const gapNs = oneNs > otherNs ? oneNs - otherNs : otherNs - oneNs;
  const isCoarse = (oneNs % NS_PER_SECOND === 0n) !== (otherNs % NS_PER_SECOND === 0n);
  return gapNs < (isCoarse ? NS_PER_SECOND : 2000n);
}

/** Added to a directory's birth time where it only stands in, so that this part ranks behind every mirror. */
export const STAND_IN_DELAY_NS = 1000n;
