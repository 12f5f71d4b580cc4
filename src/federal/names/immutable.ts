// What the `immutable` policy refuses.
import type { Config } from '../../config/config';
import { isImmutable } from '../../config/policies';
import { FsError } from '../../base/errors';
import { isInHistory } from '../../base/files/history-paths';
import { isWithin, parentOf, type Path } from '../../base/path';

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
