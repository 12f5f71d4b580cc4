import { FsError } from '../../../base/errors';
import { type AttributeChanges, type Attributes, type NewFile, SET_GID, typeOf } from '../../../base/files/attributes';
import { cookieOf } from '../../../base/files/cookie';
import { homeOfInode } from '../../../base/files/inode-number';
import { type Bytes, isWithin, join, parentOf, type Path, ROOT, toBuffer } from '../../../base/path';
import { allPages, visitTree } from '../../../base/walk';
import type { Context } from '../../../cluster/context';
import { policyAt } from '../../../config/policies';
import type { Entry, Page } from '../../../federal/file-system';
import { contentsOfBytes } from '../../history/contents';
import { digestOf, type Readable } from '../../history/storage/format';
import { copyAndHash, digestOfSpecial } from '../contents';
import { MAX_MERGED_BYTES } from '../healing/merge';
import { NO_HOME } from '../paths';
import { PAGE_ENTRIES, sideAttributesOf } from './copy-server';
import type { BaseVersion, OverlayItem, OverlayStep } from './journal';
import type { Overlay } from './overlay';
import { randomSerial, SideNumbers } from './side-numbers';
import type { StoredCopy, StoreUnion } from './store-union';

const OWNER_MAY_WRITE = 0o200;

/** Has an `item` once the side has changed it, and a `copy` until then. */
export interface SideEntry {
  readonly path: Path;
  readonly attributes: Attributes;
  readonly item?: OverlayItem | undefined;
  readonly copy?: StoredCopy | undefined;
}

interface PlannedMove {
  readonly source: SideEntry;
  readonly to: Path;
  readonly targetBase: BaseVersion | undefined;
}

/** The tree of a side without a majority: an overlay on the copies in its stores. Make one change at a time. */
export class SideTree {
  /** The inode numbers of the files that have been written to since their last version. */
  readonly written = new Set<number>();
  private readonly numbers: SideNumbers;
  private lastVersion: number;

  constructor(
    private readonly context: Pick<Context, 'config' | 'random'>,
    readonly overlay: Overlay,
    readonly copies: StoreUnion,
  ) {
    this.lastVersion = randomSerial(context.random);
    this.numbers = new SideNumbers(this.lastVersion, (ino) => overlay.holding(ino) !== undefined);
  }

  async find(path: Path): Promise<SideEntry | undefined> {
    const copy = this.overlay.at(path) ? undefined : await this.copies.find(path);
    const change = this.overlay.at(path);
    if (!change) return copy && this.numbered(copy);
    const { item } = change;
    const stat = item && (await this.overlay.store.lstat(this.overlay.pathOf(item.file)));
    if (item && stat) return { path, attributes: sideAttributesOf(stat, item, this.newVersion()), item };
    // A file that is replaced at this moment must not be seen missing.
    return change.item === item ? undefined : this.find(path);
  }

  async require(path: Path): Promise<SideEntry> {
    const found = await this.find(path);
    if (found) return found;
    if (path !== ROOT) await this.requireDirectory(parentOf(path));
    throw new FsError('ENOENT');
  }

  newVersion(): number {
    return ++this.lastVersion;
  }

  async list(path: Path, after: number): Promise<Omit<Page, 'missing'>> {
    await this.requireDirectory(path);
    for (let start = after; ;) {
      const below = await this.copies.list(path, start);
      const end = below.isLast ? Infinity : (below.entries.at(-1)?.cookie ?? Infinity);
      const changes = this.overlay.within(path);
      const entries: Entry[] = below.entries.filter(({ name }) => !changes.has(name));
      for (const [name, { item }] of changes) {
        const cookie = cookieOf(name);
        if (item && cookie > start && cookie <= end) entries.push({ name, type: item.type, cookie });
      }
      entries.sort((a, b) => a.cookie - b.cookie);
      const isLast = below.isLast && entries.length <= PAGE_ENTRIES;
      if (isLast || entries.length > 0) return { entries: entries.slice(0, PAGE_ENTRIES), isLast };
      start = end;
    }
  }

  async readlink(path: Path): Promise<Bytes> {
    const { attributes, item, copy } = await this.require(path);
    if (typeOf(attributes.mode) !== 'symlink') throw new FsError('EINVAL');
    if (item) return this.overlay.store.readlink(this.overlay.pathOf(item.file));
    return this.copies.targetOf(copy as StoredCopy);
  }

  async make(path: Path, file: NewFile): Promise<SideEntry> {
    if (await this.find(path)) throw new FsError('EEXIST');
    const parent = await this.enterParent(path);
    const inherits = (parent.mode & SET_GID) !== 0;
    const mode = inherits && typeOf(file.mode) === 'directory' ? file.mode | SET_GID : file.mode;
    const made = await this.makeFile({ ...file, mode, gid: inherits ? parent.gid : file.gid });
    const item = { file: made, ...this.numbers.ofNewFile(), type: typeOf(mode) };
    await this.overlay.record({ step: 'set', path, base: this.overlay.at(path)?.base, item });
    if (item.type === 'file') this.written.add(item.ino);
    if (item.type === 'symlink') await this.overlay.keepVersion(path);
    return this.require(path);
  }

  async remove(path: Path, isDirectory: boolean): Promise<void> {
    if (path === ROOT) throw new FsError(isDirectory ? 'EBUSY' : 'EISDIR');
    const found = await this.require(path);
    await this.checkRemovable(found, isDirectory);
    if (found.copy) this.overlay.checkRoom();
    await this.enterParent(path);
    await this.seal(path);
    await this.overlay.record({ step: 'set', path, base: await this.baseOf(found) });
    await this.release(found);
  }

  async rename(from: Path, to: Path, replace: boolean): Promise<void> {
    if (from === ROOT || to === ROOT) throw new FsError('EBUSY');
    const [source, target] = [await this.require(from), await this.find(to)];
    if (target && !replace) throw new FsError('EEXIST');
    if (from === to) return;
    const isDirectory = typeOf(source.attributes.mode) === 'directory';
    if (isWithin(to, from)) throw new FsError(isDirectory ? 'EINVAL' : 'ENOTDIR');
    if (isWithin(from, to)) throw new FsError('ENOTEMPTY');
    if (target) await this.checkRemovable(target, isDirectory);
    for (const path of [to, from]) await this.enterParent(path);
    await this.seal(to);
    const steps: OverlayStep[] = [];
    const targetBase = target ? await this.baseOf(target) : this.overlay.at(to)?.base;
    await visitTree({ source, to, targetBase }, (move) => this.planMove(move, steps));
    await this.overlay.record(steps);
    if (target) await this.release(target);
  }

  /** Not the size, which takes an open file. */
  async setAttributes(path: Path, changes: AttributeChanges): Promise<Attributes> {
    const item = await this.copyUp(await this.require(path));
    await this.overlay.store.setAttributes(this.overlay.pathOf(item.file), changes);
    return (await this.require(path)).attributes;
  }

  /** Brings a file into the overlay, so that it can be changed. @param isEmptied Its contents are not needed. */
  async copyUp(found: SideEntry, isEmptied = false): Promise<OverlayItem> {
    if (found.item) return found.item;
    const { path } = found;
    if (path !== ROOT && !this.overlay.at(parentOf(path)))
      await this.copyUp(await this.requireDirectory(parentOf(path)));
    const [base, item] = [await this.baseOf(found), await this.copyOf(found.copy as StoredCopy, isEmptied)];
    await this.overlay.record({ step: 'set', path, base, item });
    return item;
  }

  /** After a restart: a writer may have been cut off before its close made a version. */
  suspectAll(): void {
    for (const { item } of this.overlay.all()) if (item?.type === 'file') this.written.add(item.ino);
  }

  /** Makes a version of the file, if it has been written to since its last. */
  async seal(path: Path): Promise<void> {
    const ino = this.overlay.at(path)?.item?.ino;
    if (ino === undefined || !this.written.delete(ino)) return;
    await this.overlay.keepVersion(path).catch((error: unknown) => {
      this.written.add(ino);
      throw error;
    });
  }

  /** As the store would for a node that does not run as root, whose user owns every file of the overlay. */
  checkOwnerMay({ mode }: Attributes, bits: number): void {
    if (this.overlay.owner.uid !== 0 && (mode & bits) !== bits) throw new FsError('EACCES');
  }

  private numbered(copy: StoredCopy): SideEntry {
    const { path } = copy;
    const goesByPath = homeOfInode(copy.attributes.ino) === NO_HOME;
    const attributes = goesByPath ? { ...copy.attributes, ...this.numbers.ofPath(path) } : copy.attributes;
    return { path, attributes, copy: { ...copy, attributes } };
  }

  private async requireDirectory(path: Path): Promise<SideEntry> {
    const found = await this.require(path);
    if (typeOf(found.attributes.mode) !== 'directory') throw new FsError('ENOTDIR');
    return found;
  }

  /** For a change of the name `path`. */
  private async enterParent(path: Path): Promise<Attributes> {
    const parent = await this.requireDirectory(parentOf(path));
    this.checkOwnerMay(parent.attributes, OWNER_MAY_WRITE);
    const { file } = await this.copyUp(parent);
    await this.overlay.store.setAttributes(this.overlay.pathOf(file), { mtimeNs: 'now' });
    return parent.attributes;
  }

  private async checkRemovable({ path, attributes }: SideEntry, asDirectory: boolean): Promise<void> {
    const isDirectory = typeOf(attributes.mode) === 'directory';
    if (isDirectory !== asDirectory) throw new FsError(isDirectory ? 'EISDIR' : 'ENOTDIR');
    if (isDirectory && (await this.list(path, 0)).entries.length > 0) throw new FsError('ENOTEMPTY');
  }

  /** Adds the steps that move one name, and yields the moves of the names in it. */
  private async *planMove({ source, to, targetBase }: PlannedMove, steps: OverlayStep[]): AsyncGenerator<PlannedMove> {
    const { path } = source;
    const base = await this.baseOf(source);
    const item = source.item ?? (await this.copyOf(source.copy as StoredCopy, false));
    steps.push(
      { step: 'set', path, base },
      { step: 'set', path: to, base: targetBase, item },
      { step: 'inherit', path: to, origin: path },
    );
    if (item.type !== 'directory') return;
    for await (const page of allPages((after) => this.list(path, after))) {
      for (const { name } of page.entries) {
        const [child, target] = [await this.require(join(path, name)), join(to, name)];
        yield { source: child, to: target, targetBase: this.overlay.at(target)?.base };
      }
    }
  }

  /** For a file that has lost its name. */
  private async release({ item }: SideEntry): Promise<void> {
    if (!item) return;
    await this.overlay.sync();
    await this.overlay.discard(item.file);
  }

  private async baseOf({ path, copy }: SideEntry): Promise<BaseVersion | undefined> {
    if (!copy) return this.overlay.at(path)?.base;
    const { attributes } = copy;
    const { mode, uid, gid, mtimeNs } = attributes;
    const target = typeOf(mode) === 'symlink' ? await this.copies.targetOf(copy) : undefined;
    const about = { node: this.copies.side.nameOf(copy.holder), mode, uid, gid, mtimeNs: String(mtimeNs) };
    const sampled = async (file: Readable, size: number) => ({ size, sample: await digestOf(file, size), ...about });
    if (typeOf(mode) !== 'file') {
      const bytes = toBuffer(target ?? ('' as Bytes));
      return { digest: digestOfSpecial(attributes, target), ...(await sampled(contentsOfBytes(bytes), bytes.length)) };
    }
    const file = this.copies.readerOf(copy);
    const mayBeMerged = policyAt(this.context.config, path, 'merge') && attributes.size <= MAX_MERGED_BYTES;
    const contents = mayBeMerged ? await this.overlay.keep(file, attributes) : { digest: await copyAndHash(file) };
    return Object.assign(await sampled(file, attributes.size), contents);
  }

  private async copyOf(copy: StoredCopy, isEmptied: boolean): Promise<OverlayItem> {
    const { overlay, copies } = this;
    const { ino, generation, mode, uid, gid, atimeNs, mtimeNs } = copy.attributes;
    const type = typeOf(mode);
    const target = type === 'symlink' ? await copies.targetOf(copy) : undefined;
    const file =
      type === 'file' && !isEmptied
        ? (await overlay.keep(copies.readerOf(copy), copy.attributes)).file
        : await this.makeFile({ mode, uid, gid, target });
    await overlay.store.setAttributes(overlay.pathOf(file), { atimeNs, mtimeNs });
    return { file, ino, generation, type, origin: copy.path };
  }

  private async makeFile(like: NewFile): Promise<string> {
    const { overlay } = this;
    if (!['file', 'directory', 'symlink'].includes(typeOf(like.mode)))
      throw new FsError('EPERM', 'special files wait for the end of the partition');
    const file = await overlay.newFile();
    await overlay.store.make(overlay.pathOf(file), like);
    return file;
  }
}
