// A copy is made under a name of its own, its part, and gets the real name only when it is whole.
import { createHash, randomInt } from 'node:crypto';
import { type NewFile, TYPE_BITS } from '../core/attributes';
import { join, type Name, nameOf, parentOf, PART_PREFIX, type Path } from '../core/path';
import { CALLER } from './attributes';
import type { Side } from './side';

export const NEW_PART: NewFile = { mode: TYPE_BITS.file | 0o600, uid: CALLER.uid, gid: CALLER.gid };

const PART_NAME = /^\.fedfs-part-([0-9a-f]{8})[0-9a-f]{10}$/;

/** What the parts of a file called `name` have in common. */
export function tagOf(name: Name): string {
  return createHash('sha256').update(name, 'latin1').digest('hex').slice(0, 8);
}

/** `undefined` unless `name` is that of a part. */
export function tagInPart(name: Name): string | undefined {
  return PART_NAME.exec(name)?.[1];
}

export function newPartFor(path: Path): Path {
  const unique = randomInt(2 ** 40).toString(16);
  return join(parentOf(path), `${PART_PREFIX}${tagOf(nameOf(path))}${unique.padStart(10, '0')}` as Name);
}

/** What had the name `path` stays until `make` has finished its successor. */
export async function replace(
  { names }: Side,
  path: Path,
  make: (part: Path) => Promise<unknown>,
  part = newPartFor(path),
): Promise<void> {
  try {
    await make(part);
    await names.rename(part, path, true);
  } catch (error) {
    // The first failure is the one to tell.
    await names.unlink(part).catch(() => undefined);
    throw error;
  }
}
