import { lstatSync, readlinkSync, realpathSync, statSync } from 'node:fs';
import { fromEscapedText, type Path, ROOT, toBuffer } from '../../base/path';
import { orUndefined } from '../../base/errors';

const DESCRIPTOR = /^\/proc\/[^/]+\/fd\/\d+$/;

/** Whether `path` stands for an open descriptor, as `/dev/stdin` and a shell's `<(command)` do. Its parents are real. */
export function isDescriptor(path: Path): boolean {
  const isLink = lstatSync(toBuffer(path), { throwIfNoEntry: false })?.isSymbolicLink() === true;
  return isLink && (DESCRIPTOR.test(path) || DESCRIPTOR.test(readlinkSync(toBuffer(path), 'latin1')));
}

/** Whether whoever names `path` as a target means to write into it, as with `/dev/null`, and not to replace it. */
export function isSink(path: Path): boolean {
  if (isDescriptor(path)) return true;
  const stats = orUndefined(() => statSync(toBuffer(path)));
  return stats !== undefined && !stats.isFile() && !stats.isDirectory();
}

/** A local path as the user typed it, in the form that `node:fs` takes whatever its bytes. */
export function bufferOf(typed: string): Buffer {
  return toBuffer(fromEscapedText(typed));
}

export function realLocalPath(typed: string): Path {
  return realpathSync.native(bufferOf(typed), 'latin1') as Path;
}

/** Where `path` is, in a tree whose root is the local directory `root`. */
export function beneath(root: Path, path: Path): Path {
  return root === ROOT ? path : path === ROOT ? root : ((root + path) as Path);
}
