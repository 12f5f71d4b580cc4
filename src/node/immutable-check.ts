import { find } from '../frontends/library/resolve';
import type { Config } from '../config/config';
import { nearest } from '../config/nearest';
import { hasCode } from '../base/errors';
import type { Log } from '../base/log';
import { join, type Name, namesOf, type Path, ROOT, toEscapedText } from '../base/path';
import type { FileSystem } from '../federal/file-system';

/** Warns of each immutable path that protects nothing, as a misspelt one does. Call it after any stage-in. */
export async function checkImmutablePaths(fileSystem: FileSystem, { policies }: Config, log: Log): Promise<void> {
  for (const { path } of policies.filter(({ immutable }) => immutable)) {
    // A lost node may have it.
    const fault = await faultOf(fileSystem, path).catch(() => undefined);
    if (fault) log('warn', `The immutable path ${toEscapedText(path)} ${fault}.`);
  }
}

async function faultOf(fileSystem: FileSystem, path: Path): Promise<string | undefined> {
  try {
    const { path: real } = await find(fileSystem, path, true);
    if (real === path) return undefined;
    return `leads through a symbolic link, so it protects nothing; name ${toEscapedText(real)} instead`;
  } catch (error) {
    if (!hasCode(error, 'ENOENT', 'ENOTDIR')) throw error;
    const meant = await nearestPath(fileSystem, path).catch(() => undefined);
    const hint = meant === undefined ? '' : ` (the nearest is ${toEscapedText(meant)})`;
    return `does not exist, so it protects nothing; check its spelling${hint}`;
  }
}

/** From the first page of each listing, so that a large directory costs no more than a small one. */
async function nearestPath(fileSystem: FileSystem, path: Path): Promise<Path | undefined> {
  let found = ROOT;
  for (const name of namesOf(path)) {
    const { entries, isLast } = await fileSystem.list(found, 0);
    const names = entries.map((entry) => entry.name);
    if (!isLast || names.length === 0) return undefined;
    found = join(found, names.includes(name) ? name : (nearest(name, names) as Name));
  }
  return found;
}
