import { FsError } from '../../base/errors';
import { type FileType, type Identity, isDirectory, typeOf } from '../../base/files/attributes';
import { blockOfIssued, ISSUED_RANGE, issuedNumber, SERIALS_PER_BLOCK } from '../../base/files/inode-number';
import { homeOfInode, InodeNumbers, isIssued, substituteNumber } from '../../base/files/inode-number';
import { hash53 } from '../../base/hash';
import { type Name, nameOf, namesOf, parentOf, type Path } from '../../base/path';
import { nsOf } from '../../base/clock';
import type { Context } from '../../cluster/context';
import type { GlobalId } from '../../net/rpc/messages/replicas';
import type { NodeId } from '../../net/rpc/rpc';
import type { LocalStat } from '../../store/store';
import { Copy, type CopyLink, Folder, type RecordListener, standInIdOf } from './records';
import { SharedDirectories } from './shared-directories';

/** About 3 GiB of memory. */
const MAX_RECORDS = 2_500_000;

/**
 * The records of this store's files and directories that have, or had, copies on other nodes.
 *
 * All copies of a file show one inode number, that of its `GlobalId`. It is either the number of the disk on which the
 * file was first, or one that was issued when it was created with copies. The catalog sees to it that no two files show
 * the same.
 */
export class Catalog implements RecordListener {
  onChange: RecordListener['onChange'] = () => undefined;
  readonly root: Folder = new Folder(this, undefined, '' as Name);
  /** By the inode number that the federation shows. */
  readonly copies = new Map<number, Copy>();
  readonly folders = new Map<number, Folder>();
  /**
   * This disk's inode numbers that copies still show after the original was removed. The disk may reuse one, so the new
   * file that gets it must show a substitute.
   */
  readonly lent = new Set<number>();
  /** The blocks of serial numbers from which earlier processes with this node's id have issued inode numbers. */
  readonly usedBlocks = new Set<number>();
  readonly shared = new SharedDirectories();
  /** Counts removals of hidden names, so that a listing under way can tell that a name it has read may be gone. */
  removals = 0;
  private readonly byLocalNumber = new Map<number, Copy>();
  /** By local inode number: what a file shows whose own number is `lent`. */
  private readonly substitutes = new Map<number, Identity>();
  private readonly substituteNumbers = new Set<number>();
  private readonly numbers: InodeNumbers;
  private nextSerial: number;

  constructor(
    private readonly context: Pick<Context, 'clock' | 'random' | 'rpc'>,
    device: bigint,
  ) {
    this.numbers = new InodeNumbers(context.rpc.self, device);
    this.nextSerial = Math.floor(context.random.fraction() * ISSUED_RANGE);
  }

  get isEmpty(): boolean {
    return this.copies.size + this.root.entries.size + this.lent.size + this.root.wanted === 0;
  }

  issueGlobalId(): GlobalId {
    while (this.usedBlocks.has(blockOfIssued(issuedNumber(this.context.rpc.self, this.nextSerial))))
      this.nextSerial += SERIALS_PER_BLOCK;
    return {
      ino: issuedNumber(this.context.rpc.self, this.nextSerial++),
      generation: Math.floor(this.context.random.fraction() * 2 ** 32),
      birthtimeNs: nsOf(this.context.clock.wallMs()),
    };
  }

  /** The identity that the federation shows for a file or directory. */
  globalIdOf(stat: LocalStat): GlobalId {
    const { generation, birthtimeNs } = stat;
    const own = stat.globalId ?? { ino: this.localNumberOf(stat), generation, birthtimeNs };
    const whole = isDirectory(stat) ? this.shared.wholeOf(own.ino, own.generation) : undefined;
    // The oldest part of a directory gives the whole its identity. This part's own birth time is by this node's clock,
    // and could rank it and its mirrors before that one.
    return whole && whole.ino !== own.ino ? standInIdOf(whole) : own;
  }

  /** The attributes to show for a file that has no record: with a substitute number if its own is `lent`. */
  renumbered(stat: LocalStat): LocalStat {
    // Another program has removed a file that has a record, and the disk has reused its number for this one.
    if (this.copies.size > 0 && this.copies.has(this.localNumberOf(stat)) && !this.copyOf(stat))
      this.noteLent(this.localNumberOf(stat));
    if (this.lent.size === 0 || !this.lent.has(this.localNumberOf(stat))) return stat;
    const { generation, birthtimeNs } = stat;
    return { ...stat, globalId: { ino: this.substituteFor(stat), generation, birthtimeNs } };
  }

  /** Call before this disk frees an inode whose number other copies go on showing. */
  noteLent(ino: number): void {
    if (homeOfInode(ino) === this.context.rpc.self && !isIssued(ino)) this.lent.add(ino);
  }

  /** The inode numbers in use here that came from `node`, which must not give them to other files. */
  numbersFrom(node: NodeId): { borrowed: number[]; usedBlocks: number[] } {
    const [borrowed, usedBlocks] = [new Array<number>(), new Set<number>()];
    for (const numbers of [this.copies.keys(), this.folders.keys()]) {
      for (const ino of numbers) {
        if (homeOfInode(ino) !== node) continue;
        if (isIssued(ino)) usedBlocks.add(blockOfIssued(ino));
        else borrowed.push(ino);
      }
    }
    return { borrowed, usedBlocks: [...usedBlocks] };
  }

  entryAt(path: Path): Folder | Copy | undefined {
    let entry: Folder | Copy | undefined = this.root;
    for (let start = 1; start < path.length;) {
      if (!(entry instanceof Folder)) return undefined;
      const slash = path.indexOf('/', start);
      const end = slash < 0 ? path.length : slash;
      entry = entry.entries.get(path.slice(start, end) as Name);
      start = end + 1;
    }
    return entry;
  }

  folderAt(path: Path): Folder | undefined {
    const entry = this.entryAt(path);
    return entry instanceof Folder ? entry : undefined;
  }

  /** The directory's record. Directories on the way that have none get one, as this node's own. */
  ensureFolder(path: Path): Folder {
    return (
      this.folderAt(path) ??
      namesOf(path).reduce((parent, name) => {
        const entry = parent.entries.get(name);
        return entry instanceof Folder ? entry : new Folder(this, parent, name).attach();
      }, this.root)
    );
  }

  linkFor(path: Path): CopyLink {
    return { folder: this.ensureFolder(parentOf(path)), name: nameOf(path), parkedAt: undefined };
  }

  setGlobalId(folder: Folder, globalId: GlobalId | undefined): void {
    if (folder.globalId && this.folders.get(folder.globalId.ino) === folder) this.folders.delete(folder.globalId.ino);
    folder.globalId = globalId;
    if (globalId) this.folders.set(globalId.ino, folder);
    this.onChange(folder);
  }

  removeFolder(folder: Folder): void {
    for (const entry of folder.entries.values()) if (entry instanceof Folder) this.removeFolder(entry);
    this.setGlobalId(folder, undefined);
    folder.detach();
    folder.isRemoved = true;
    this.removals++;
  }

  /** Children before their parent. */
  *allFolders(folder = this.root): Generator<Folder> {
    for (const entry of [...folder.entries.values()]) if (entry instanceof Folder) yield* this.allFolders(entry);
    yield folder;
  }

  add(globalId: GlobalId, type: FileType, role: Copy['role']): Copy {
    if (this.copies.size + this.folders.size >= MAX_RECORDS) {
      throw new FsError('ENOSPC', `a node holds at most ${MAX_RECORDS} files and directories that have copies`);
    }
    const copy = new Copy(this, globalId, type, role);
    this.copies.set(globalId.ino, copy);
    return copy;
  }

  /** Adds a record for a file that the store has already, with this node as its only holder. */
  addFound(globalId: GlobalId, stat: LocalStat): Copy {
    const copy = this.add(globalId, typeOf(stat.mode), 'primary');
    this.bind(copy, stat);
    copy.holders = [{ node: this.context.rpc.self, inodeHash: inodeHashOf(stat), origin: 'found' }];
    return copy;
  }

  /** Gives the copy a new identity, so that the federation takes it for another file. */
  renumber(copy: Copy, globalId: GlobalId): void {
    this.copies.delete(copy.ino);
    copy.globalId = globalId;
    this.copies.set(globalId.ino, copy);
    this.onChange(copy);
  }

  /** Ties the record to its file on this disk. */
  bind(copy: Copy, stat: LocalStat): void {
    copy.localNumber = this.localNumberOf(stat);
    copy.localIno = stat.ino;
    copy.localGeneration = stat.generation;
    copy.noteOwn(stat);
    this.byLocalNumber.set(copy.localNumber, copy);
  }

  copyOf(stat: LocalStat): Copy | undefined {
    const copy = this.byLocalNumber.size === 0 ? undefined : this.byLocalNumber.get(this.localNumberOf(stat));
    return copy?.localGeneration === stat.generation ? copy : undefined;
  }

  /** The copy that a file of this store has become, if it was united with another node's and took its identity. */
  unitedFrom({ ino, generation }: Identity): Copy | undefined {
    const copy = this.byLocalNumber.get(ino);
    return copy?.localGeneration === generation && copy.ino !== ino ? copy : undefined;
  }

  /** Call for a new file that gets no record. On a disk without generations it could pass for a removed copy. */
  noteMade(stat: LocalStat): void {
    this.byLocalNumber.delete(this.localNumberOf(stat));
  }

  has(copy: Copy): boolean {
    return this.copies.get(copy.ino) === copy;
  }

  forget(copy: Copy): void {
    for (const link of copy.names) copy.dropName(link);
    if (this.has(copy)) this.copies.delete(copy.ino);
    if (this.byLocalNumber.get(copy.localNumber) === copy) this.byLocalNumber.delete(copy.localNumber);
    copy.role = 'gone';
    this.onChange(copy);
    this.removals++;
  }

  /** The number of the inode on this disk, whatever the federation knows its file by. */
  localNumberOf(stat: LocalStat): number {
    return this.numbers.of(stat);
  }

  private substituteFor(stat: LocalStat): number {
    const { generation } = stat;
    const localNumber = this.localNumberOf(stat);
    const earlier = this.substitutes.get(localNumber);
    // A substitute is lent too, if the file has had copies under it and has parted from them.
    if (earlier?.generation === generation && !this.lent.has(earlier.ino)) return earlier.ino;
    const isTaken = (ino: number) => this.substituteNumbers.has(ino) || this.lent.has(ino) || this.copies.has(ino);
    const ino = substituteNumber(this.context.rpc.self, `${localNumber} ${generation}`, isTaken);
    if (earlier) this.substituteNumbers.delete(earlier.ino);
    this.substituteNumbers.add(ino);
    this.substitutes.set(localNumber, { ino, generation });
    return ino;
  }
}

/** Tells a file from every other of its store, also after a restart. Never 0, which stands for unknown. */
export function inodeHashOf(stat: Pick<LocalStat, 'ino' | 'generation'>): number {
  return hash53(`${stat.ino}:${stat.generation}`) || 1;
}
