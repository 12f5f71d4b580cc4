import { hasCode } from '../../../base/errors';
import { type AttributeChanges, type Attributes, typeOf } from '../../../base/files/attributes';
import type { Caller } from '../../../base/files/permissions';
import { parentOf } from '../../../base/path';
import type { FileSystem } from '../../../federal/file-system';
import { expecting, type LocatedFile, movedError, shownAs } from '../located-file';
import type { OpenFileCache } from '../open-file-cache';
import { checkSetattr } from './rights';
import type { StableStorage } from './stable-storage';

/** Changes attributes and puts them on disk, for SETATTR and for the procedures that make files. */
export class AttributeSetter {
  constructor(
    private readonly fileSystem: FileSystem,
    private readonly openFiles: OpenFileCache,
    private readonly storage: StableStorage,
  ) {}

  /** Checks the caller's right to the changes first. */
  async set(target: LocatedFile, caller: Caller, asked: AttributeChanges): Promise<Attributes> {
    const { fileSystem, openFiles, storage } = this;
    const changes = checkSetattr(target.attributes, caller, asked);
    if (Object.values(changes).every((change) => change === undefined)) return target.attributes;

    const type = typeOf(target.attributes.mode);
    if (type === 'file') {
      const access = changes.size === undefined ? 'read' : 'read-write';
      const after = await openFiles.use(target, access, (file) => file.setAttributes(changes));
      await storage.finish(() => openFiles.use(target, 'read', (file) => openFiles.verifier.sync(file, false)));
      return shownAs(target, after);
    }
    const after = await fileSystem.setAttributes(target.path, changes, expecting(target)).catch((error: unknown) => {
      throw hasCode(error, 'EIDRM', 'ENOENT', 'ENOTDIR') ? movedError() : error;
    });
    await storage.syncDirectory(type === 'directory' ? target.path : parentOf(target.path));
    return shownAs(target, after);
  }

  /** For a regular file, without any check. Whoever sees the new mode can rely on the times having been set. */
  setTimesThenMode(target: LocatedFile, times: AttributeChanges, mode: number): Promise<Attributes> {
    return this.openFiles.use(target, 'read', async (file) => {
      await file.setAttributes(times);
      const after = await file.setAttributes({ mode });
      await this.openFiles.verifier.sync(file, false);
      return after;
    });
  }
}
