import { FsError } from '../../base/errors';
import type { Attributes, Identity } from '../../base/files/attributes';
import type { Expected } from '../../base/files/expected';
import type { Path } from '../../base/path';

/** The file of a handle, at the path that it has now. */
export interface LocatedFile {
  readonly path: Path;
  /** With the identity that its handle has. */
  readonly attributes: Attributes;
  /** What the federation knows it by, if that is something else: another part of a directory, or an equal file. */
  readonly actual?: Identity | undefined;
}

/** The file under the identity of an older handle, since a client drops a handle whose file id changes. */
export function knownAs({ ino, generation }: Identity, { path, attributes }: LocatedFile): LocatedFile {
  const actual = { ino: attributes.ino, generation: attributes.generation };
  return { path, attributes: { ...attributes, ino, generation }, actual };
}

export function actualOf({ attributes, actual }: LocatedFile): Identity {
  return actual ?? { ino: attributes.ino, generation: attributes.generation };
}

/** `attributes`, which are newer than `file`'s, with the identity that its handle has. */
export function shownAs(file: LocatedFile, attributes: Attributes): Attributes {
  return file.actual ? knownAs(file.attributes, { path: file.path, attributes }).attributes : attributes;
}

export function expecting(...files: LocatedFile[]): Expected[] {
  return files.map((file) => ({ path: file.path, ...actualOf(file) }));
}

/** The dispatcher runs a call again after EIO, and the next run finds the new path. */
export function movedError(): FsError {
  return new FsError('EIO', 'a file moved while it was being used');
}
