import type { Config } from '../../config/config';
import { branchesAt, branchesWhole, leadsToBranches } from '../../config/policies';
import { isInHistory } from '../../base/files/history-paths';
import type { Path } from '../../base/path';
import { isReserved } from '../../server/replica/hidden-names';

/** No node has this id, so inode numbers that a side makes up are no file's in the federation. */
export const NO_HOME = 0;

export function isHidden(path: Path): boolean {
  return isReserved(path) || isInHistory(path);
}

/** Whether a side serves `path`. */
export function isServed(config: Config, path: Path): boolean {
  return branchesAt(config, path) && !isHidden(path);
}

/** Whether `path` is served, or has to be looked up on the way to one that is. */
export function isOnTheWay(config: Config, path: Path): boolean {
  return leadsToBranches(config, path) && !isHidden(path);
}

/** Whether a side serves `path` and all that can lie beneath it. */
export function isServedWhole(config: Config, path: Path): boolean {
  return branchesWhole(config, path) && !isHidden(path);
}
