import type { Tree } from '../frontends/library/resolve';
import { type Attributes, typeOf } from '../base/files/attributes';
import { type Path, toEscapedText } from '../base/path';
import { formatExactTime } from './format';

export interface Examined {
  readonly attributes: Attributes;
  /** Of a symbolic link. */
  readonly target: string | undefined;
}

export async function examine(fileSystem: Tree, path: Path): Promise<Examined> {
  const attributes = await fileSystem.stat(path);
  const isLink = typeOf(attributes.mode) === 'symlink';
  return { attributes, target: isLink ? toEscapedText(await fileSystem.readlink(path)) : undefined };
}

/** What `stat --json` and `ls -l --json` print. */
export function reportOf(path: Path, { attributes, target }: Examined) {
  const { size, blocks, mode, nlink, uid, gid, ino } = attributes;
  return {
    path: toEscapedText(path),
    type: typeOf(mode),
    target,
    ...{ size, blocks, mode, nlink, uid, gid, ino },
    atime: formatExactTime(attributes.atimeNs),
    mtime: formatExactTime(attributes.mtimeNs),
    ctime: formatExactTime(attributes.ctimeNs),
  };
}
