// A copy is made under a name of its own, its part, and gets the real name only when it is whole.
import { randomInt } from 'node:crypto';
import { orElse } from '../../base/awaitable';
import { type NewFile, TYPE_BITS } from '../../base/files/attributes';
import { partName, tagOf } from '../../base/files/part-name';
import { join, nameOf, parentOf, type Path } from '../../base/path';
import type { ErrorCode } from '../../base/errors';
import { OWNER } from './attributes';
import type { CopyEndpoint } from './endpoint';

export const NEW_PART: NewFile = { mode: TYPE_BITS.file | 0o600, ...OWNER };
/** What a file system without locks answers, and a store without the addon. */
export const NO_LOCKS: readonly ErrorCode[] = ['ENOTSUP', 'ENOSYS', 'ENOLCK'];

/** Nothing tells whether its maker still runs, so a later copy removes it only when it is old. */
export function newPartFor(path: Path): Path {
  return partBeside(path, tagOf(''));
}

/** Its maker must keep it locked. The next copy to `path` removes it if it is not. */
export function newLockedPartFor(path: Path): Path {
  return partBeside(path, tagOf(nameOf(path)));
}

function partBeside(path: Path, tag: string): Path {
  return join(parentOf(path), partName(tag, randomInt(2 ** 40)));
}

/** Runs `work`, which makes `part` and renames it. If that fails, the part is removed. */
export async function withPart<T>({ names }: CopyEndpoint, part: Path, work: (part: Path) => Promise<T>): Promise<T> {
  try {
    return await work(part);
  } catch (error) {
    // The first failure is the one to tell.
    await orElse(names.unlink(part), () => undefined);
    throw error;
  }
}
