import { FsError, ignoring } from '../../base/errors';
import type { Attributes } from '../../base/files/attributes';
import { isInHistory } from '../../base/files/history-paths';
import { isWithin, parentOf, type Path } from '../../base/path';
import type { Config } from '../../config/config';
import { isImmutable } from '../../config/policies';
import type { Retrier } from './retrier';

export function readOnly(): FsError {
  return new FsError('EROFS', 'the path is immutable');
}

/** Whether the name may be neither made nor removed. That would change its directory too. */
export function isFixedName(config: Config, path: Path): boolean {
  if (config.policies.length === 0 || isInHistory(path)) return false;
  return isImmutable(config, path) || isImmutable(config, parentOf(path));
}

/** Whether a rename from or to `path` would change anything that is immutable. */
export function isFixedTree(config: Config, path: Path): boolean {
  return isFixedName(config, path) || config.policies.some((it) => it.immutable === true && isWithin(it.path, path));
}

/** Refuses the changes that the `immutable` policy forbids, with the errors of a read-only file system. */
export class ImmutableGuard {
  constructor(
    readonly config: Config,
    private readonly retrier: Retrier,
    private readonly stat: (path: Path) => Promise<Attributes>,
  ) {}

  /** A name that is taken gives EEXIST, on which `mkdir -p` relies. */
  async refuseToMake(path: Path): Promise<never> {
    throw (await this.stat(path).catch(ignoring('ENOENT'))) ? new FsError('EEXIST') : readOnly();
  }

  /** ENOTDIR comes before EROFS: a front end then follows the symbolic link, which may lead out of the immutable tree. */
  async refuse(...paths: Path[]): Promise<never> {
    for (const path of paths) await this.retrier.run(() => this.retrier.checkParents([path]), [path]);
    throw readOnly();
  }
}
