import { historyPolicies, retentionAt } from '../../config/policies';
import type { AttributeChanges, Attributes } from '../../base/files/attributes';
import { hasCode, ignoring } from '../../base/errors';
import type { Expected } from '../../base/files/expected';
import { isInHistory } from '../../base/files/history-paths';
import { isWithin, type Path } from '../../base/path';
import type { FileSystem, OpenFile, OpenOptions } from '../../federal/file-system';
import { DIGESTED_BYTES } from './storage/format';
import type { HistoryParts } from './parts';
import { renameWithHistory } from './renames';
import { VersionedFile } from './versioned-file';
import { VisibleTree } from './visible-tree';

/**
 * The tree of a federation that has history policies. A call that would destroy contents fails if they cannot be kept
 * first. Once the change is made, a failure to record it is only logged.
 */
export class VersionedTree extends VisibleTree {
  private readonly tops: readonly Path[];

  constructor(
    tree: FileSystem,
    private readonly parts: HistoryParts,
  ) {
    super(tree);
    this.tops = historyPolicies(parts.context.config).map(({ path }) => path);
  }

  override open(path: Path, options: OpenOptions): Promise<OpenFile> {
    const plain = () => super.open(path, options);
    const versioned = () => this.openVersioned(path, options);
    const onlyReads = options.access === 'read' && !options.create && !options.truncate;
    return onlyReads && this.hasHistory(path) ? versioned() : this.choose(this.hasHistory(path), plain, versioned);
  }

  override unlink(path: Path, expected?: readonly Expected[]): Promise<void> {
    const { recorder, pathLocks } = this.parts;
    const plain = () => super.unlink(path, expected);
    const remove = async () => {
      const kept = await recorder.keep(path);
      await plain();
      if (kept) await this.afterwards(path, recorder.recordDeletion(path, kept));
    };
    return this.choose(this.hasHistory(path), plain, () => pathLocks.holding(path, remove));
  }

  override rename(from: Path, to: Path, replace: boolean, expected?: readonly Expected[]): Promise<void> {
    const plain = () => super.rename(from, to, replace, expected);
    const touchesHistory = (path: Path) => this.hasHistory(path) || this.tops.some((top) => isWithin(top, path));
    const applies = (touchesHistory(from) || touchesHistory(to)) && !isInHistory(from) && !isInHistory(to);
    return this.choose(applies, plain, () => renameWithHistory(this.parts, { from, to }, plain));
  }

  override link(from: Path, to: Path, expected?: readonly Expected[]): Promise<Attributes> {
    const plain = () => super.link(from, to, expected);
    return this.choose(this.hasHistory(to), plain, () =>
      this.parts.pathLocks.holding(to, () => this.recording(to, plain)),
    );
  }

  override setAttributes(path: Path, changes: AttributeChanges, expected?: readonly Expected[]): Promise<Attributes> {
    const { size, mtimeNs } = changes;
    const plain = () => super.setAttributes(path, changes, expected);
    if (size === undefined && mtimeNs === undefined) return plain();
    const versioned = () => (size === undefined ? this.retime(path, plain) : this.resize(path, size, plain));
    return this.choose(this.hasHistory(path), plain, versioned);
  }

  private hasHistory(path: Path): boolean {
    return retentionAt(this.parts.context.config, path) !== undefined && !isInHistory(path);
  }

  private choose<T>(applies: boolean, plain: () => Promise<T>, versioned: () => Promise<T>): Promise<T> {
    return applies ? this.parts.recorder.isUsable().then((isUsable) => (isUsable ? versioned() : plain())) : plain();
  }

  private async openVersioned(path: Path, options: OpenOptions): Promise<OpenFile> {
    const { access, truncate } = options;
    let opened;
    try {
      opened = await this.tree.open(path, {
        ...options,
        access: access === 'write' ? 'read-write' : access,
        truncate: false,
      });
    } catch (error) {
      if (access !== 'write' || !hasCode(error, 'EACCES')) throw error;
      const unreadable = await this.tree.open(path, options);
      this.parts.recorder.complain(path, error);
      return unreadable;
    }
    const file = new VersionedFile(this.parts, path, opened, access);
    try {
      if (truncate && !file.created)
        file.attributes = await (access === 'read'
          ? this.setAttributes(path, { size: 0 })
          : file.setAttributes({ size: 0 }));
      return file;
    } catch (error) {
      await file.close().catch(() => undefined);
      throw error;
    }
  }

  private async resize(path: Path, size: number, work: () => Promise<Attributes>): Promise<Attributes> {
    const { recorder, pathLocks, writers } = this.parts;
    const [writer] = writers.get((await this.tree.stat(path)).ino) ?? [];
    // It may be closing, since that lasts until its version is made.
    const resized = await writer?.resizing(size, work).catch(ignoring('EBADF'));
    if (resized) return resized;
    return pathLocks.holding(path, async () => {
      await recorder.keep(path);
      return this.recording(path, work);
    });
  }

  /** It takes its turn, since a large file's version is given up if the time changes while that is being made. */
  private async retime(path: Path, work: () => Promise<Attributes>): Promise<Attributes> {
    const { recorder, pathLocks } = this.parts;
    const { size } = await this.tree.stat(path);
    return size > DIGESTED_BYTES ? pathLocks.holding(path, () => recorder.retime(path, work)) : work();
  }

  private async recording<T>(path: Path, change: () => Promise<T>): Promise<T> {
    const { context, recorder } = this.parts;
    const result = await change();
    await this.afterwards(path, recorder.keep(path, { timeMs: context.clock.wallMs() }));
    return result;
  }

  private async afterwards(path: Path, recording: Promise<unknown>): Promise<void> {
    await recording.catch((error: unknown) => this.parts.recorder.complain(path, error));
  }
}
