import type { Awaitable } from '../../base/awaitable';
import { hasCode, ignoring } from '../../base/errors';
import type { AttributeChanges, Attributes, Identity } from '../../base/files/attributes';
import type { Expectations } from '../../base/files/expected';
import { isInHistory } from '../../base/files/history-paths';
import { isWithin, type Path } from '../../base/path';
import type { Context } from '../../cluster/context';
import { historyPolicies, retentionAt } from '../../config/policies';
import {
  emptyOnOpen,
  type FileSystem,
  type OpenFile,
  type OpenOptions,
  type SingleWrite,
  type WriteResult,
} from '../../federal/file-system';
import type { Recorder } from './recorder';
import type { Renamer } from './renames';
import type { Archive } from './storage/archive';
import { DIGESTED_BYTES } from './storage/format';
import { VersionedFile, type WritersByIno } from './versioned-file';

/**
 * The operations that differ under a history policy. A call that would destroy contents fails if they cannot be kept
 * first. Once the change is made, a failure to record it is only logged.
 */
export class VersionedTree implements Partial<FileSystem> {
  private readonly tops: readonly Path[];

  constructor(
    private readonly context: Pick<Context, 'config' | 'clock'>,
    private readonly tree: FileSystem,
    private readonly recorder: Recorder,
    private readonly renamer: Renamer,
    private readonly writers: WritersByIno,
    private readonly archive: Archive,
  ) {
    this.tops = historyPolicies(context.config).map(({ path }) => path);
  }

  open(path: Path, options: OpenOptions): Awaitable<OpenFile> {
    const plain = () => this.tree.open(path, options);
    const versioned = () => this.openVersioned(path, options);
    const onlyReads = options.access === 'read' && !options.create && !options.truncate;
    return onlyReads && this.hasHistory(path) ? versioned() : this.choose(this.hasHistory(path), plain, versioned);
  }

  /** Versions are made around an open file's writes. */
  writeAt(path: Path, file: Identity, write: SingleWrite): Awaitable<WriteResult | undefined> {
    return this.hasHistory(path) ? undefined : this.tree.writeAt(path, file, write);
  }

  unlink(path: Path, expected?: Expectations): Awaitable<void> {
    const plain = () => this.tree.unlink(path, expected);
    const remove = async () => {
      const kept = await this.recorder.keep(path);
      await plain();
      if (kept)
        await this.recorder.recordDeletion(path, kept).catch((error: unknown) => this.recorder.logGap(path, error));
    };
    return this.choose(this.hasHistory(path), plain, () => this.recorder.pathLocks.holding(path, remove));
  }

  rename(from: Path, to: Path, replace: boolean, expected?: Expectations): Awaitable<void> {
    const plain = () => this.tree.rename(from, to, replace, expected);
    const touchesHistory = (path: Path) => this.hasHistory(path) || this.tops.some((top) => isWithin(top, path));
    const applies = (touchesHistory(from) || touchesHistory(to)) && !isInHistory(from) && !isInHistory(to);
    return this.choose(applies, plain, () => this.renamer.rename({ from, to }, async () => plain()));
  }

  async link(from: Path, to: Path, expected?: Expectations): Promise<Attributes> {
    const plain = () => this.tree.link(from, to, expected);
    const versioned = () => this.recorder.pathLocks.holding(to, () => this.recording(to, plain));
    return this.choose(this.hasHistory(to), plain, versioned);
  }

  async setAttributes(path: Path, changes: AttributeChanges, expected?: Expectations): Promise<Attributes> {
    const { size, mtimeNs } = changes;
    const plain = () => this.tree.setAttributes(path, changes, expected);
    if (size === undefined && mtimeNs === undefined) return plain();
    const versioned = () => (size === undefined ? this.retime(path, plain) : this.resize(path, size, plain));
    return this.choose(this.hasHistory(path), plain, versioned);
  }

  private hasHistory(path: Path): boolean {
    return retentionAt(this.context.config, path) !== undefined && !isInHistory(path);
  }

  private choose<T>(applies: boolean, plain: () => Awaitable<T>, versioned: () => Awaitable<T>): Awaitable<T> {
    return applies ? this.recorder.isUsable().then((isUsable) => (isUsable ? versioned() : plain())) : plain();
  }

  private async openVersioned(path: Path, options: OpenOptions): Promise<OpenFile> {
    const { access, truncate } = options;
    const widened = access === 'write' ? 'read-write' : access;
    let opened;
    try {
      opened = await this.tree.open(path, { ...options, access: widened, truncate: false });
    } catch (error) {
      if (access !== 'write' || !hasCode(error, 'EACCES')) throw error;
      const unreadable = await this.tree.open(path, options);
      this.recorder.logGap(path, error);
      return unreadable;
    }
    const file = new VersionedFile(this.context, this.archive, this.recorder, this.writers, path, opened, access);
    return truncate && !file.created ? emptyOnOpen(this, path, file, access) : file;
  }

  private async resize(path: Path, size: number, work: () => Promise<Attributes>): Promise<Attributes> {
    const [writer] = this.writers.get((await this.tree.stat(path)).ino) ?? [];
    // EBADF means that the writer is closing, which lasts until its version is made.
    const resized = await writer?.resizing(size, work).catch(ignoring('EBADF'));
    if (resized) return resized;
    return this.recorder.pathLocks.holding(path, async () => {
      await this.recorder.keep(path);
      return this.recording(path, work);
    });
  }

  /** It takes the path's lock, since a large file's version is given up if the time changes while that is being made. */
  private async retime(path: Path, work: () => Promise<Attributes>): Promise<Attributes> {
    if ((await this.tree.stat(path)).size <= DIGESTED_BYTES) return work();
    return this.recorder.pathLocks.holding(path, () => this.recorder.retime(path, work));
  }

  private async recording<T>(path: Path, change: () => Promise<T>): Promise<T> {
    const result = await change();
    const timeMs = this.context.clock.wallMs();
    await this.recorder.keep(path, { timeMs }).catch((error: unknown) => this.recorder.logGap(path, error));
    return result;
  }
}
