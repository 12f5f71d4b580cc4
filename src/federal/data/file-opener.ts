import { FsError, hasCode, ignoring, stalePath } from '../../base/errors';
import type { AccessMode } from '../../base/files/attributes';
import { type Path, ROOT } from '../../base/path';
import { isImmutable } from '../../config/policies';
import { checkOpenable, emptyOnOpen, type OpenFile, type OpenOptions } from '../file-system';
import type { AttributeOperations } from '../names/attribute-operations';
import { type ImmutableGuard, isFixedName } from '../names/immutable';
import type { NameOperations } from '../names/name-operations';
import type { Retry } from '../names/retry';
import type { FileLocation, Router } from '../names/router';
import type { CollidingFiles } from './colliding-files';
import type { HandleOpener } from './handle-opener';
import type { FederalFile, OpenResult } from './open-file';
import type { ReadOnlyAccess } from './read-only-access';

/** open(2), with `O_CREAT`, `O_EXCL` and `O_TRUNC`. */
export class FileOpener {
  constructor(
    private readonly router: Router,
    private readonly names: NameOperations,
    private readonly handles: HandleOpener,
    private readonly reads: ReadOnlyAccess,
    private readonly colliding: CollidingFiles,
    private readonly attributes: AttributeOperations,
    private readonly immutable: ImmutableGuard,
    private readonly adopt: (opening: OpenResult, path: Path) => FederalFile,
  ) {}

  async open(path: Path, options: OpenOptions): Promise<OpenFile> {
    if (isImmutable(this.immutable.config, path)) {
      if (options.create && options.exclusive) return this.immutable.refuseToMake(path);
      return this.adopt(await this.reads.openImmutable(path, options), path);
    }
    const opening = await this.router.retrier.run((retry) => this.openOrCreate(path, options, retry), [path]);
    const file = this.adopt(opening, path);
    const isToEmpty = options.truncate && !file.created && !opening.isEmptied;
    return isToEmpty ? emptyOnOpen(this.attributes, path, file, options.access) : file;
  }

  private async openOrCreate(path: Path, options: OpenOptions, retry: Retry | undefined): Promise<OpenResult> {
    const { access, create, exclusive = false, truncate = false, placeAs, expected } = options;
    const purpose = truncate ? 'rewrite' : 'look';
    const openExisting = () => this.router.route(path, purpose, (at) => this.openAt(path, at, access, truncate), retry);
    if (!create) return openExisting();
    if (isFixedName(this.immutable.config, path)) {
      const existing = exclusive ? undefined : await openExisting().catch(ignoring('ENOENT'));
      return existing ?? this.immutable.refuseToMake(path);
    }
    const isKnown = path === ROOT || this.router.cachedBinding(path) !== undefined;
    const existing = isKnown && !exclusive ? await openExisting().catch(ignoring('ENOENT')) : undefined;
    if (existing) return existing;
    try {
      const how = { open: access, placeAs, replaces: truncate && !exclusive, expected, progress: retry?.progress };
      const { attributes, remoteHandle, validity } = await this.names.tryCreate(path, create, how);
      if (!remoteHandle) throw new FsError('EIO');
      return { remoteHandle, attributes, access, near: this.handles.near, created: true, validity };
    } catch (error) {
      if (exclusive || !hasCode(error, 'EEXIST')) throw error;
    }
    // If it is gone again by now, start over.
    return openExisting().catch((error: unknown) => {
      throw hasCode(error, 'ENOENT') ? stalePath() : error;
    });
  }

  private async openAt(path: Path, location: FileLocation, access: AccessMode, isToBeEmptied: boolean) {
    checkOpenable(location.type ?? 'file');
    const isReading = access === 'read' && !isToBeEmptied;
    const opening = await (isReading
      ? this.reads.openAt(path, location)
      : this.handles.open(path, location, access, isToBeEmptied));
    return location.binding?.collides ? this.colliding.extend(opening, location) : opening;
  }
}
