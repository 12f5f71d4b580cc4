import { PERMISSION_MASK } from '../../../base/files/attributes';
import { ignoring } from '../../../base/errors';
import type { Path } from '../../../base/path';
import type { FileSystem } from '../../../federal/file-system';

const OWNER_MAY_WRITE = 0o200;

/** Gives the regular file `to` the extended attributes of `from`, even if its mode forbids writing. */
export async function copyXattrs(tree: FileSystem, from: Path, to: Path): Promise<void> {
  const keys = (await tree.listXattrs(from).catch(ignoring('ENOTSUP', 'ENOENT'))) ?? [];
  if (keys.length === 0) return;
  const mode = (await tree.stat(to)).mode & PERMISSION_MASK;
  const isReadOnly = (mode & OWNER_MAY_WRITE) === 0;
  if (isReadOnly) await tree.setAttributes(to, { mode: mode | OWNER_MAY_WRITE });
  try {
    for (const key of keys) {
      const value = await tree.getXattr(from, key).catch(ignoring('ENODATA', 'ENOENT'));
      if (value) await tree.setXattr(to, key, value, 'any');
    }
  } finally {
    if (isReadOnly) await tree.setAttributes(to, { mode });
  }
}
