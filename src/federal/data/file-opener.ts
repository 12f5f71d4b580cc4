import { andThen, type Awaitable, orElse, runSteps, type Steps, wait } from '../../base/awaitable';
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
import type { FederalFile } from './open-file';
import type { OpenResult } from './open-result';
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

  open(path: Path, options: OpenOptions): Awaitable<OpenFile> {
    if (isImmutable(this.immutable.config, path)) {
      if (options.create && options.exclusive) return this.immutable.refuseToMake(path);
      return andThen(this.reads.openImmutable(path, options), (opening) => this.adopt(opening, path));
    }
    const attempt = (retry?: Retry) => runSteps(this.openOrCreate(path, options, retry));
    return andThen(this.router.retrier.run(attempt, [path]), (opening) => {
      const file = this.adopt(opening, path);
      const isToEmpty = options.truncate && !file.created && !opening.isEmptied;
      return isToEmpty ? emptyOnOpen(this.attributes, path, file, options.access) : file;
    });
  }

  private *openOrCreate(path: Path, options: OpenOptions, retry: Retry | undefined): Steps<OpenResult> {
    const { access, create, exclusive = false, truncate = false, placeAs, expected } = options;
    const purpose = truncate ? 'rewrite' : 'look';
    const openExisting = () => this.router.route(path, purpose, (at) => this.openAt(path, at, access, truncate), retry);
    if (!create) return openExisting();
    if (isFixedName(this.immutable.config, path)) {
      const existing = exclusive ? undefined : yield* wait(orElse(openExisting(), ignoring('ENOENT')));
      return existing ?? this.immutable.refuseToMake(path);
    }
    const isKnown = path === ROOT || this.router.cachedBinding(path) !== undefined;
    const existing = isKnown && !exclusive ? yield* wait(orElse(openExisting(), ignoring('ENOENT'))) : undefined;
    if (existing) return existing;
    try {
      const how = { open: access, placeAs, replaces: truncate && !exclusive, expected, progress: retry?.progress };
      const { attributes, remoteHandle, validity } = yield* wait(runSteps(this.names.tryCreate(path, create, how)));
      if (!remoteHandle) throw new FsError('EIO');
      return { remoteHandle, attributes, access, near: this.handles.near, created: true, validity };
    } catch (error) {
      if (exclusive || !hasCode(error, 'EEXIST')) throw error;
    }
    // If it is gone again by now, start over.
    return orElse(openExisting(), (error: unknown) => {
      throw hasCode(error, 'ENOENT') ? stalePath() : error;
    });
  }

  private openAt(
    path: Path,
    location: FileLocation,
    access: AccessMode,
    isToBeEmptied: boolean,
  ): Awaitable<OpenResult> {
    checkOpenable(location.type ?? 'file');
    const isReading = access === 'read' && !isToBeEmptied;
    const opening = isReading
      ? this.reads.openAt(path, location)
      : this.handles.open(path, location, access, isToBeEmptied);
    return location.binding?.collides ? andThen(opening, (opened) => this.colliding.extend(opened, location)) : opening;
  }
}
