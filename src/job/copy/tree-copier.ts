// This folder copies trees into and out of a federation, for `put`, `get` and staging. The copier (this file) works
// between two endpoints: the federation, its history, or a local directory. Each file is written under a temporary
// name, as a part file, and renamed once it is whole.
import { type Metadata, OWNER_ALL, PERMISSION_MASK, TYPE_BITS, typeOf } from '../../base/files/attributes';
import { Pacer, systemClock } from '../../base/clock';
import { FsError, hasCode, ignoring } from '../../base/errors';
import { join, type Name, type Path } from '../../base/path';
import { TaskGroup, using } from '../../base/tasks';
import { Semaphore } from '../../base/locks';
import { describeLoss, preserveMetadata, type XattrLoss, carryOverXattrs, metadataForCopy, OWNER } from './attributes';
import { checkAtRest, ContentsCopier } from './contents';
import { NEW_PART, newPartFor, withPart } from './part-files';
import type { EndpointStat, CopyReader, CopyEndpoint } from './endpoint';
import type { CopyProgress } from './progress';

const FILES_AT_ONCE = 48;
const DIRECTORIES_AT_ONCE = 16;

export interface CopyEvents {
  readonly signal: AbortSignal;
  readonly progress: CopyProgress;
  /** Runs `work`, and reports its failure. @param action Such as `copy /a to /b`. */
  attempt(action: string, work: () => Promise<void>): Promise<unknown>;
  warn(message: string): void;
}

export interface FileCopy {
  readonly from: Path;
  readonly to: Path;
  readonly found: EndpointStat;
}

/** Copies as `cp -a` does. It keeps in memory one page of each open directory, and the files with links yet to come. */
export class TreeCopier {
  private readonly fileSlots: Semaphore;
  private readonly directorySlots = new Semaphore(DIRECTORIES_AT_ONCE);
  private readonly pacer = new Pacer(systemClock);
  private readonly contents: ContentsCopier;
  private readonly linked = new Map<string, { copy: Promise<Path | undefined>; unseenCount: number }>();
  private readonly lossesTold = new Set<XattrLoss>();

  constructor(
    protected readonly source: CopyEndpoint,
    protected readonly target: CopyEndpoint,
    protected readonly events: CopyEvents,
    filesAtOnce = FILES_AT_ONCE,
  ) {
    this.fileSlots = new Semaphore(filesAtOnce);
    this.contents = new ContentsCopier(events.signal);
  }

  async copy(from: Path, to: Path): Promise<void> {
    await this.attempt(from, to, async () => {
      const found = await this.source.stat(from);
      const type = typeOf(found.mode);
      if (type === 'directory') await this.copyDirectory(from, to, found);
      else await (found.nlink > 1 ? this.copyLinked({ from, to, found }) : this.copyLeaf({ from, to, found }));
      this.events.progress.finished(found);
      const warning = this.source.warningOn?.(from);
      if (warning) this.events.warn(warning);
    });
  }

  /** Copies what is in the directory `from` into the directory `to`, which keeps its own attributes. */
  async merge(from: Path, to: Path): Promise<void> {
    const oldMode = await this.makeWritableDirectory(to);
    try {
      await this.copyEntries(from, to);
    } finally {
      await this.restoreMode(to, oldMode);
    }
  }

  private attempt(from: Path, to: Path, work: () => Promise<void>): Promise<unknown> {
    return this.events.attempt(`copy ${this.source.show(from)} to ${this.target.show(to)}`, work);
  }

  private async copyDirectory(from: Path, to: Path, found: Metadata): Promise<void> {
    const oldMode = await this.makeWritableDirectory(to);
    let metadata;
    try {
      await this.copyEntries(from, to);
      metadata = await this.carryOverXattrs(from, to, found);
    } catch (error) {
      await this.restoreMode(to, oldMode);
      throw error;
    }
    await this.preserve(metadata, to);
  }

  /** A read-only directory must not stay writable. An earlier failure is the one to tell. */
  private async restoreMode(path: Path, mode: number | undefined): Promise<void> {
    if (mode !== undefined) await this.target.names.setAttributes(path, { mode }).catch(() => undefined);
  }

  protected async copyEntries(from: Path, to: Path): Promise<void> {
    await TaskGroup.of(async (group) => {
      for await (const page of this.source.list(from)) {
        for (const { name, type } of page) {
          if (this.pacer.isDue()) await this.pacer.rest();
          this.events.signal.throwIfAborted();
          const task = () => this.copyEntry(from, to, name);
          await (type === 'directory'
            ? group.startOrRun(this.directorySlots, task)
            : group.start(this.fileSlots, task));
        }
      }
    });
  }

  protected async copyEntry(from: Path, to: Path, name: Name): Promise<void> {
    await this.attempt(from, to, () => this.copy(join(from, name), join(to, name)));
  }

  /** Its own mode comes last, since that may forbid filling it. @returns the mode that it had, if this changed it. */
  private async makeWritableDirectory(path: Path): Promise<number | undefined> {
    try {
      await this.target.names.make(path, { mode: TYPE_BITS.directory | OWNER_ALL, ...OWNER });
      return undefined;
    } catch (error) {
      const existing = await this.target.stat(path).catch(ignoring('ENOENT'));
      if (!existing) throw error;
      if (typeOf(existing.mode) !== 'directory') throw new FsError('EEXIST', 'a directory cannot replace a file');
      const mode = existing.mode & PERMISSION_MASK;
      if ((mode & OWNER_ALL) === OWNER_ALL) return undefined;
      await this.target.names.setAttributes(path, { mode: mode | OWNER_ALL }).catch(ignoring('EPERM'));
      return mode;
    }
  }

  private async copyLinked(file: FileCopy): Promise<void> {
    const { to, found } = file;
    const group = this.linked.get(found.id);
    if (!group) {
      const copying = this.copyLeaf(file);
      const copy = copying.then(() => to).catch(() => undefined);
      this.linked.set(found.id, { copy, unseenCount: found.nlink - 1 });
      return copying;
    }
    if (--group.unseenCount === 0) this.linked.delete(found.id);
    const first = await group.copy;
    if (first === undefined) return this.copyLeaf(file);
    // A rename from one name of a file to another does nothing, and would leave the part.
    const existing = await this.target.stat(to).catch(() => undefined);
    if (!existing || existing.id !== (await this.target.stat(first)).id) {
      await this.makeOrReplace(file, (path) => this.target.names.link(first, path));
    }
    this.events.progress.copied(found.size);
  }

  private async copyLeaf(file: FileCopy): Promise<void> {
    const { from, to, found } = file;
    const type = typeOf(found.mode);
    if (type === 'file') return this.copyFile(from, to, found);
    const target = type === 'symlink' ? await this.source.names.readlink(from) : undefined;
    const metadata = type === 'symlink' ? found : await metadataForCopy({ endpoint: this.source, path: from }, found);
    const made = { mode: TYPE_BITS[type] | (metadata.mode & 0o777), ...OWNER, rdev: found.rdev, target };
    await this.makeOrReplace(file, async (path) => this.target.names.make(path, made));
    await this.preserve(metadata, to);
  }

  protected copyFile(from: Path, to: Path, found: EndpointStat): Promise<void> {
    const write = (part: Path, reader: CopyReader) =>
      using(this.target.create(part, NEW_PART, to, found.size), async (writer) => {
        await this.contents.copy(reader, writer, this.events.progress.copied);
        const metadata = await this.carryOverXattrs(from, part, reader.metadata);
        await preserveMetadata(metadata, (changes) => writer.setAttributes(changes));
      });
    const copy = async (part: Path, reader: CopyReader) => {
      await write(part, reader);
      const hasGrown = (await checkAtRest(reader)) === 'grown';
      await this.install(part, { from, to, found });
      if (hasGrown)
        this.events.warn(`${this.source.show(from)} grew while it was being copied, and the copy lacks its end.`);
    };
    return using(this.source.open(from), (reader) =>
      withPart(this.target, newPartFor(to), (part) => copy(part, reader)),
    );
  }

  /** Gives the finished copy its name. */
  protected async install(part: Path, { to }: FileCopy): Promise<void> {
    return this.target.names.rename(part, to, true);
  }

  private async makeOrReplace(file: FileCopy, make: (path: Path) => Promise<unknown>): Promise<void> {
    try {
      await make(file.to);
    } catch (error) {
      if (!hasCode(error, 'EEXIST')) throw error;
      await withPart(this.target, newPartFor(file.to), (part) => make(part).then(() => this.install(part, file)));
    }
  }

  private preserve(found: Metadata, to: Path): Promise<void> {
    return preserveMetadata(found, (changes) => this.target.names.setAttributes(to, changes));
  }

  /** @returns the metadata that the copy is to have, given what was left out. */
  private async carryOverXattrs(from: Path, to: Path, found: Metadata): Promise<Metadata> {
    const copied = await carryOverXattrs(
      { endpoint: this.source, path: from },
      { endpoint: this.target, path: to },
      found,
    );
    this.warnOfXattrs(from, copied.xattrLoss);
    return copied.metadata;
  }

  protected warnOfXattrs(from: Path, loss: XattrLoss | undefined): void {
    if (loss === undefined || this.lossesTold.has(loss)) return;
    this.lossesTold.add(loss);
    this.events.warn(describeLoss(loss, this.source.show(from)));
  }
}
