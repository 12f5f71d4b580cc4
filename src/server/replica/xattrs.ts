// Copying extended attributes, also of files whose mode would keep their owner out.
import { ignoring } from '../../base/errors';
import type { Path } from '../../base/path';
import type { XattrChange, Xattrs } from '../../net/rpc/messages/replicas';
import { withFileRights } from '../../store/owner-rights';
import type { Store } from '../../store/store';

export function readXattrs(store: Store, path: Path): Promise<Xattrs> {
  return withFileRights(store, path, async () => {
    const xattrs = [];
    for (const key of (await store.listXattrs(path).catch(ignoring('ENOTSUP'))) ?? []) {
      const value = await store.getXattr(path, key).catch(ignoring('ENODATA'));
      if (value) xattrs.push({ key, value });
    }
    return xattrs;
  });
}

/** Fails if a `user.` attribute cannot be set. Other kinds are skipped where this node's user may not set them. */
export async function writeXattrs(store: Store, path: Path, xattrs: Xattrs): Promise<void> {
  for (const { key, value } of xattrs) {
    const set = withFileRights(store, path, () => store.setXattr(path, key, value, 'any'));
    await (key.startsWith('user.') ? set : set.catch(ignoring('EPERM', 'EACCES', 'ENOTSUP', 'EINVAL')));
  }
}

export async function changeXattr(store: Store, path: Path, { key, value }: XattrChange): Promise<void> {
  if (value) return writeXattrs(store, path, [{ key, value }]);
  await withFileRights(store, path, () => store.removeXattr(path, key)).catch(ignoring('ENODATA'));
}
