import { lstatSync, readlinkSync, statSync } from 'node:fs';
import { type Path, toBuffer } from '../../base/path';

const DESCRIPTOR = /^\/proc\/[^/]+\/fd\/\d+$/;

/** Whether `path` stands for an open descriptor, as `/dev/stdin` and a shell's `<(command)` do. Its parents are real. */
export function isDescriptor(path: Path): boolean {
  const isLink = lstatSync(toBuffer(path), { throwIfNoEntry: false })?.isSymbolicLink() === true;
  return isLink && (DESCRIPTOR.test(path) || DESCRIPTOR.test(readlinkSync(toBuffer(path), 'latin1')));
}

/** Whether whoever names `path` as a target means to write into it, as with `/dev/null`, and not to replace it. */
export function isSink(path: Path): boolean {
  if (isDescriptor(path)) return true;
  try {
    const stats = statSync(toBuffer(path));
    return !stats.isFile() && !stats.isDirectory();
  } catch {
    return false;
  }
}
