import { orElse } from '../../../base/awaitable';
import { asNoAnswer, hasCode, ignoring } from '../../../base/errors';
import { type AttributeChanges, type Attributes, isSameFile, typeOf } from '../../../base/files/attributes';
import type { Caller } from '../../../base/files/permissions';
import { parentOf, type Path } from '../../../base/path';
import type { FileSystem } from '../../../federal/file-system';
import { expecting, type LocatedFile, movedError, shownAs } from '../call';
import type { OpenFileCache } from '../open-file-cache';
import type { OutageRetrier } from '../outage-retrier';
import { checkSetattr } from './rights';

/** Puts a call's changes on disk, as RFC 1813 demands before the reply. */
export class StableStorage {
  constructor(
    private readonly fileSystem: FileSystem,
    private readonly openFiles: OpenFileCache,
    private readonly retrier: OutageRetrier,
  ) {}

  /** Runs a step that follows the call's change. It is retried alone, since the whole call would meet its own work. */
  finish<Result>(step: () => Promise<Result>): Promise<Result> {
    return step().catch((error: unknown) => this.retrier.retry(error, 0, step));
  }

  /** The directory may have moved on since, or be one that the node's user can write but not open. */
  private async syncDirectory(path: Path, home?: number): Promise<void> {
    await this.finish(() => this.fileSystem.syncDirectory(path, home)).catch(ignoring('ENOENT', 'ENOTDIR', 'EACCES'));
  }

  /**
   * After a change of names in `directory`.
   * @param home The only one on which they have changed, if that is known.
   * @returns its new attributes, if they are to be had.
   */
  async syncNames(directory: LocatedFile, home?: number): Promise<Attributes | undefined> {
    await this.syncDirectory(directory.path, home);
    const after = await orElse(this.fileSystem.stat(directory.path), asNoAnswer);
    if (isSameFile(after, directory.attributes)) return after;
    // If a rename overtook the sync, the names are still to be saved.
    const { ino, generation } = directory.attributes;
    const moved = await this.fileSystem.locate({ ino, generation }, directory.path, false).catch(ignoring('EIO'));
    if (moved !== undefined && moved !== directory.path) await this.syncDirectory(moved);
    return undefined;
  }

  /** For SETATTR and the procedures that make files. It checks the caller's right to the changes first. */
  async setAttributes(target: LocatedFile, caller: Caller, asked: AttributeChanges): Promise<Attributes> {
    const { fileSystem, openFiles } = this;
    const changes = checkSetattr(target.attributes, caller, asked);
    if (Object.values(changes).every((change) => change === undefined)) return target.attributes;

    const type = typeOf(target.attributes.mode);
    if (type === 'file') {
      const access = changes.size === undefined ? 'read' : 'read-write';
      const after = await openFiles.use(target, access, (file) => file.setAttributes(changes));
      await this.finish(async () => openFiles.use(target, 'read', (file) => openFiles.verifier.sync(file, false)));
      return shownAs(target, after);
    }
    const after = await fileSystem.setAttributes(target.path, changes, expecting(target)).catch((error: unknown) => {
      throw hasCode(error, 'EIDRM', 'ENOENT', 'ENOTDIR') ? movedError() : error;
    });
    await this.syncDirectory(type === 'directory' ? target.path : parentOf(target.path));
    return shownAs(target, after);
  }

  /** For a regular file, without any check. Whoever sees the new mode can rely on the times having been set. */
  async setTimesThenMode(target: LocatedFile, times: AttributeChanges, mode: number): Promise<Attributes> {
    return this.openFiles.use(target, 'read', async (file) => {
      await file.setAttributes(times);
      const after = await file.setAttributes({ mode });
      await this.openFiles.verifier.sync(file, false);
      return after;
    });
  }
}
