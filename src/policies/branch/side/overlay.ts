import { orElse } from '../../../base/awaitable';
import { FsError, ignoring } from '../../../base/errors';
import {
  type AccessMode,
  isDirectory,
  type Metadata,
  PERMISSION_MASK,
  TYPE_BITS,
} from '../../../base/files/attributes';
import { hash53 } from '../../../base/hash';
import type { Log } from '../../../base/log';
import { join, type Name, nameOf, parentOf, type Path, ROOT, toBuffer, toText } from '../../../base/path';
import type { Context } from '../../../cluster/context';
import type { Config } from '../../../config/config';
import { asksForBranches, retentionAt } from '../../../config/policies';
import { BRANCH_FOLDER } from '../../../server/replica/hidden-names';
import { openWithRights, keepingTimes } from '../../../store/owner-rights';
import { type LocalStat, statOrFail, type Store, type StoreFile } from '../../../store/store';
import { namesIn } from '../../../store/walk';
import { contentsOfBytes } from '../../history/contents';
import type { Readable } from '../../history/storage/format';
import { copyAndHash, digestOfSpecial, readerOfFile } from '../contents';
import {
  type BaseVersion,
  type ClosedVersion,
  type FileId,
  isFileId,
  type OverlayItem,
  OverlayJournal,
  type OverlayStep,
} from './journal';

/** About 500 MiB of memory. */
const MAX_RECORDS = 1_000_000;
const MAX_NAMED_STRAYS = 8;

/** All that a side has done to one path. */
export interface OverlayChange {
  readonly path: Path;
  /** Absent if the side had nothing there. */
  base: BaseVersion | undefined;
  /** Absent if it is deleted. */
  item: OverlayItem | undefined;
  /** Oldest first. */
  closed: ClosedVersion[];
  /** Digests that a replay may have put into the federation before it was cut short. */
  readonly offered: string[];
}

/** The changes of a side, kept as plain files and a journal in a folder of one store. Make one change at a time. */
export class Overlay {
  readonly folder: Path;
  readonly owner = { uid: process.geteuid?.() ?? 0, gid: process.getegid?.() ?? 0 };
  private readonly changes = new Map<Path, OverlayChange>();
  private readonly directories = new Map<Path, Map<Name, OverlayChange>>();
  private readonly byIno = new Map<number, OverlayChange>();
  private journal: OverlayJournal | undefined;
  /** The closed versions, including those that retention has dropped, since the journal still has their lines. */
  private closedCount = 0;
  /** Files that no step has named yet, or that are needed no more. */
  private readonly unclaimed = new Set<FileId>();

  constructor(
    private readonly context: Pick<Context, 'config' | 'clock' | 'random'>,
    readonly store: Store,
  ) {
    // Several federations may use one directory.
    this.folder = join(BRANCH_FOLDER, folderNameOf(context.config.name));
  }

  get isEmpty(): boolean {
    return this.changes.size === 0;
  }

  async load(): Promise<void> {
    const found = await OverlayJournal.open(this.store, this.journalPath);
    this.journal = found?.journal;
    if (!found) return this.removeFolders();
    for (const step of found.steps) this.apply(step);
    // After a power cut the journal may name files that were never synced. Their absence must not pass for a deletion.
    const present = new Set<string>((await namesIn(this.store, this.folder)).names);
    for (const change of this.changes.values()) {
      change.closed = change.closed.filter(({ file }) => present.has(file));
      if (change.item && !present.has(change.item.file)) this.apply({ step: 'set', path: change.path });
    }
    if (this.isEmpty) await this.tidy();
  }

  /** The change whose item has this inode number. */
  holding(ino: number): OverlayChange | undefined {
    return this.byIno.get(ino);
  }

  at(path: Path): OverlayChange | undefined {
    return this.changes.get(path);
  }

  all(): OverlayChange[] {
    return [...this.changes.values()];
  }

  within(directory: Path): ReadonlyMap<Name, OverlayChange> {
    return this.directories.get(directory) ?? new Map();
  }

  pathOf(file: FileId): Path {
    return join(this.folder, file as Name);
  }

  /** @throws ENOSPC at the limit. */
  checkRoom(): void {
    if (this.changes.size + this.closedCount + this.unclaimed.size >= MAX_RECORDS)
      throw new FsError('ENOSPC', `a side without a majority keeps at most ${MAX_RECORDS} paths and versions`);
  }

  /** A name for a new file, which belongs to nothing until a step says so. */
  async newFile(): Promise<FileId> {
    this.checkRoom();
    await this.begin();
    const file = Buffer.from(this.context.random.bytes(16)).toString('hex');
    this.unclaimed.add(file);
    return file;
  }

  /** Call after each change: one that has failed half way must not keep the disk full. */
  async discardUnclaimed(): Promise<void> {
    for (const file of this.unclaimed) await this.discard(file).catch(() => undefined);
    this.unclaimed.clear();
  }

  open(file: FileId, access: AccessMode): Promise<StoreFile> {
    return openWithRights(this.store, this.pathOf(file), access);
  }

  async reading<T>(file: FileId, use: (source: Readable) => Promise<T>): Promise<T> {
    const opened = await this.open(file, 'read');
    return use(readerOfFile(opened)).finally(() => opened.close());
  }

  /** Makes a regular file with these contents, and puts it on disk, since a step will say that they are there. */
  async keep(source: Readable, { mode, uid, gid, mtimeNs }: Metadata): Promise<{ file: FileId; digest: string }> {
    const file = await this.newFile();
    const sink = await this.store.create(this.pathOf(file), { mode, uid, gid }, 'write');
    try {
      const digest = await copyAndHash(source, [sink]);
      // Writing clears the set-user-ID bit.
      await sink.setAttributes({ mode: mode & PERMISSION_MASK, mtimeNs });
      await sink.sync(false);
      return { file, digest };
    } catch (error) {
      await this.discard(file);
      throw error;
    } finally {
      await sink.close();
    }
  }

  async statOf(file: FileId): Promise<LocalStat> {
    return statOrFail(this.store, this.pathOf(file));
  }

  async digestOf({ file, type }: OverlayItem): Promise<string> {
    if (type === 'file') return this.reading(file, copyAndHash);
    return digestOfSpecial(await this.statOf(file), await this.store.readlink(this.pathOf(file)));
  }

  /** Keeps the contents of the file or symbolic link at `path`, unless its last version has them. */
  async keepVersion(path: Path): Promise<void> {
    const { item, closed } = this.at(path) as OverlayChange & { item: OverlayItem };
    const stat = await this.statOf(item.file);
    const last = closed.at(-1);
    const mayBeEqual = last && (await this.statOf(last.file)).size === stat.size;
    if (mayBeEqual && last.digest === (await this.digestOf(item))) return;
    const timeMs = Math.floor(this.context.clock.wallMs());
    if (item.type === 'file') {
      const kept = await this.reading(item.file, (source) => this.keep(source, stat));
      return this.record({ step: 'close', path, closed: { timeMs, ...kept } });
    }
    const target = toBuffer(await this.store.readlink(this.pathOf(item.file)));
    const { file } = await this.keep(contentsOfBytes(target), { ...stat, mode: TYPE_BITS.file | 0o600 });
    const digest = await this.digestOf(item);
    await this.record({ step: 'close', path, closed: { file, digest, timeMs, isLink: true } });
  }

  async discard(file: FileId): Promise<void> {
    const path = this.pathOf(file);
    const stat = await this.store.lstat(path);
    if (stat) await (isDirectory(stat) ? this.store.rmdir(path) : this.store.unlink(path));
  }

  /** Several steps take effect together. */
  async record(change: OverlayStep | OverlayStep[]): Promise<void> {
    const steps = Array.isArray(change) ? change : [change];
    await (await this.begin()).append(steps);
    for (const step of steps) this.apply(step);
    for (const { step, path } of steps) if (step === 'close' || step === 'inherit') this.prune(path);
  }

  async sync(): Promise<void> {
    if (!this.journal) return;
    await this.store.syncDirectory(this.folder);
    await this.journal.sync();
  }

  /** Removes the files that no change needs, and with the last change the folder. */
  async tidy(): Promise<void> {
    const { store, journal } = this;
    if (!journal) return;
    await this.sync();
    const parts = this.all().flatMap(({ base, item, closed }) => [base, item, ...closed]);
    const needed = new Set(parts.map((part) => part?.file));
    for (const name of (await namesIn(store, this.folder)).names)
      if (isFileId(name) && !needed.has(name)) await this.discard(name);
    if (!this.isEmpty) return;
    await this.close();
    await store.unlink(this.journalPath);
    this.closedCount = 0;
    await this.removeFolders();
  }

  async close(): Promise<void> {
    const { journal } = this;
    this.journal = undefined;
    await journal?.close();
  }

  private get journalPath(): Path {
    return join(this.folder, 'journal' as Name);
  }

  /** Removes the overlay's folder and its parent, each only if it is empty. */
  private async removeFolders(): Promise<void> {
    const { store } = this;
    if (!(await store.lstat(BRANCH_FOLDER))) return;
    await orElse(store.rmdir(this.folder), ignoring('ENOTEMPTY', 'ENOENT'));
    await keepingTimes(store, [ROOT], () => store.rmdir(BRANCH_FOLDER)).catch(ignoring('ENOTEMPTY', 'ENOENT'));
  }

  /** Drops the versions beyond the policy's count. That needs no step, since `load` ignores one whose file is gone. */
  private prune(path: Path): void {
    const { closed } = this.at(path) as OverlayChange;
    const excess = closed.length - (retentionAt(this.context.config, path)?.versions ?? Infinity);
    for (const { file } of closed.splice(0, Math.max(0, excess))) this.unclaimed.add(file);
  }

  private async begin(): Promise<OverlayJournal> {
    if (this.journal) return this.journal;
    const { store, owner } = this;
    const directory = { mode: TYPE_BITS.directory | 0o700, ...owner };
    await keepingTimes(store, [ROOT], () => store.make(BRANCH_FOLDER, directory)).catch(ignoring('EEXIST'));
    await orElse(store.make(this.folder, directory), ignoring('EEXIST'));
    for (const path of [ROOT, BRANCH_FOLDER]) await store.syncDirectory(path);
    return (this.journal = await OverlayJournal.create(store, this.journalPath, owner));
  }

  private apply(step: OverlayStep): void {
    const change = this.ensure(step.path);
    switch (step.step) {
      case 'set':
        this.unindex(change);
        change.base = step.base;
        change.item = step.item;
        for (const named of [step.base?.file, step.item?.file]) if (named) this.unclaimed.delete(named);
        if (step.item) this.byIno.set(step.item.ino, change);
        break;
      case 'close':
        change.closed.push(step.closed);
        this.unclaimed.delete(step.closed.file);
        this.closedCount++;
        break;
      case 'inherit':
        change.closed = change.closed.concat(this.at(step.origin)?.closed.splice(0) ?? []);
        break;
      case 'offer':
        change.offered.push(step.digest);
        break;
      case 'done':
        this.closedCount -= change.closed.length;
        this.unindex(change);
        this.remove(step.path);
    }
  }

  private unindex(change: OverlayChange): void {
    if (change.item && this.byIno.get(change.item.ino) === change) this.byIno.delete(change.item.ino);
  }

  private ensure(path: Path): OverlayChange {
    let change = this.changes.get(path);
    if (change) return change;
    this.changes.set(path, (change = { path, base: undefined, item: undefined, closed: [], offered: [] }));
    const siblings = this.directories.get(parentOf(path)) ?? new Map<Name, OverlayChange>();
    if (path !== ROOT) this.directories.set(parentOf(path), siblings.set(nameOf(path), change));
    return change;
  }

  private remove(path: Path): void {
    this.changes.delete(path);
    const siblings = this.directories.get(parentOf(path));
    if (siblings?.delete(nameOf(path)) && siblings.size === 0) this.directories.delete(parentOf(path));
  }
}

function folderNameOf(federation: string): Name {
  return (/^\w[\w.-]*$/.test(federation) ? federation : `-${hash53(federation).toString(16)}`) as Name;
}

/** Warns of changes from a partition that this configuration will not replay, or they would stay hidden for good. */
export async function warnOfStrays(config: Config, store: Store, log: Log): Promise<void> {
  const own = folderNameOf(config.name);
  for (const name of (await namesIn(store, BRANCH_FOLDER, MAX_NAMED_STRAYS).catch(() => undefined))?.names ?? []) {
    if (name === own && asksForBranches(config)) continue;
    const folder = JSON.stringify(`${BRANCH_FOLDER}/${toText(name)}`);
    const remedy = name === own ? 'a policy that branches' : 'the name of the federation that made them';
    log('warn', `${folder} in this store has changes from a partition; to get them, start with ${remedy}.`);
  }
}
