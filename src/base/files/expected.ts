import { type Identity, isSameFile } from './attributes';
import { FsError } from '../errors';
import type { Path } from '../path';

/** What a path led to when the caller looked. A change that is given this is made only if the path still leads there. */
export interface Expected extends Identity {
  readonly path: Path;
}

export type Expectations = readonly Expected[] | undefined;

/** @throws EIDRM if another file than `found` is expected at `path`. */
export function checkExpected(expected: Expectations, path: Path, found: Identity | undefined): void {
  if (expected?.some((file) => file.path === path && !isSameFile(found, file))) throw new FsError('EIDRM');
}

/** `undefined` if nothing is expected at `path`. */
export function expectedAt(expected: Expectations, path: Path): Expected[] | undefined {
  const there = expected?.filter((file) => file.path === path);
  return there?.length ? there : undefined;
}
