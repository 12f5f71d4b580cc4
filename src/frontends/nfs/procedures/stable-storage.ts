import { asNoAnswer, ignoring } from '../../../base/errors';
import { type Attributes, isSameFile } from '../../../base/files/attributes';
import type { Path } from '../../../base/path';
import type { FileSystem } from '../../../federal/file-system';
import type { LocatedFile } from '../located-file';
import type { OutageRetrier } from '../outage-retrier';

/** Puts a call's changes on disk, as RFC 1813 demands before the reply. */
export class StableStorage {
  constructor(
    private readonly fileSystem: FileSystem,
    private readonly retrier: OutageRetrier,
  ) {}

  /** Runs a step that follows the call's change. It is retried alone, since the whole call would meet its own work. */
  finish<Result>(step: () => Promise<Result>): Promise<Result> {
    return step().catch((error: unknown) => this.retrier.retry(error, 0, step));
  }

  /** The directory may have moved on since, or be one that the node's user can write but not open. */
  async syncDirectory(path: Path): Promise<void> {
    await this.finish(() => this.fileSystem.syncDirectory(path)).catch(ignoring('ENOENT', 'ENOTDIR', 'EACCES'));
  }

  /** After a change of names in `directory`. @returns its new attributes, if they are to be had. */
  async syncNames(directory: LocatedFile): Promise<Attributes | undefined> {
    await this.syncDirectory(directory.path);
    const after = await this.fileSystem.stat(directory.path).catch(asNoAnswer);
    if (isSameFile(after, directory.attributes)) return after;
    // If a rename overtook the sync, the names are still to be saved.
    const { ino, generation } = directory.attributes;
    const moved = await this.fileSystem.locate({ ino, generation }, directory.path, false).catch(ignoring('EIO'));
    if (moved !== undefined && moved !== directory.path) await this.syncDirectory(moved);
    return undefined;
  }
}
