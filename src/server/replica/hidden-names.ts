// The names that FedFS keeps for itself in the top directory of a store, and hides from the federation.
import { isWithin, join, type Name, nameOf, type Path, ROOT } from '../../base/path';
import type { Context } from '../../cluster/context';

/** Copies that are being filled, or wait for their name, lie in the store's top directory under this prefix. */
const RESERVED_PREFIX = '.fedfs-copy-';
const RESERVED_PATHS = `/${RESERVED_PREFIX}`;
/** Any other name with the prefix is the user's. */
const COPY_NAME = /^\.fedfs-copy-[0-9a-f]{20}$/;
/** Holds what was changed on a node without a majority, until the federation has it. */
export const BRANCH_FOLDER = '/.fedfs-branch' as Path;
export const JOURNAL_FOLDER = '/.fedfs-replicas' as Path;

export function isReserved(path: Path): boolean {
  const isCopy = path.startsWith(RESERVED_PATHS) && isCopyName(path.slice(1) as Name);
  return isCopy || isWithin(path, BRANCH_FOLDER) || isWithin(path, JOURNAL_FOLDER);
}

export function isReservedName(name: Name): boolean {
  return isCopyName(name) || name === nameOf(BRANCH_FOLDER) || name === nameOf(JOURNAL_FOLDER);
}

export function isCopyName(name: Name): boolean {
  return COPY_NAME.test(name);
}

export function reservedPath({ random }: Pick<Context, 'random'>): Path {
  return join(ROOT, (RESERVED_PREFIX + Buffer.from(random.bytes(10)).toString('hex')) as Name);
}
