// Steps that FedFS takes on its own account, for which a mode that the user set must be no obstacle.
import type { Awaitable } from '../base/awaitable';
import { type AccessMode, type Metadata, PERMISSION_MASK, TYPE_BITS } from '../base/files/attributes';
import { hasCode, ignoring } from '../base/errors';
import { parentOf, type Path } from '../base/path';
import { statOrFail, type Store, type StoreFile } from './store';

const OWNER_MAY_CHANGE_DIRECTORY = 0o300;
const OWNER_MAY_USE_FILE = 0o600;

/** If `work` is refused, runs it again while the owner has `bits` on each of `paths`. */
async function withRights<T>(store: Store, paths: readonly Path[], bits: number, work: () => Awaitable<T>): Promise<T> {
  try {
    return await work();
  } catch (refusal) {
    if (!hasCode(refusal, 'EACCES')) throw refusal;
    const modes = new Map<Path, number>();
    try {
      for (const path of paths) {
        const mode = (await statOrFail(store, path)).mode & PERMISSION_MASK;
        if ((mode & bits) === bits) continue;
        await store.setAttributes(path, { mode: mode | bits }).catch(() => Promise.reject(refusal as Error));
        modes.set(path, mode);
      }
      return await work();
    } finally {
      for (const [path, mode] of modes) await store.setAttributes(path, { mode });
    }
  }
}

export function openWithRights(store: Store, path: Path, access: AccessMode): Promise<StoreFile> {
  return withFileRights(store, path, () => store.open(path, access));
}

export function withFileRights<T>(store: Store, path: Path, work: () => Awaitable<T>): Promise<T> {
  return withRights(store, [path], OWNER_MAY_USE_FILE, work);
}

export function withDirectoryRights<T>(
  store: Store,
  directories: readonly Path[],
  work: () => Awaitable<T>,
): Promise<T> {
  return withRights(store, directories, OWNER_MAY_CHANGE_DIRECTORY, work);
}

/** Changes names in `directories`, and leaves their times as they were. */
export async function keepingTimes<T>(
  store: Store,
  directories: readonly Path[],
  work: () => Awaitable<T>,
): Promise<T> {
  const before = [];
  for (const path of new Set(directories)) before.push({ path, stat: await statOrFail(store, path) });
  const result = await withDirectoryRights(store, directories, work);
  for (const { path, stat } of before) {
    await store.setAttributes(path, { atimeNs: stat.atimeNs, mtimeNs: stat.mtimeNs }).catch(ignoring('EPERM'));
  }
  return result;
}

/** Makes a directory with the owner, mode and times of one on another node. */
export async function makeDirectoryLike(store: Store, path: Path, like: Metadata): Promise<void> {
  const { uid, gid, atimeNs, mtimeNs } = like;
  await keepingTimes(store, [parentOf(path)], () => store.make(path, { mode: TYPE_BITS.directory | 0o700, uid, gid }));
  await store.setAttributes(path, { gid }).catch(ignoring('EPERM', 'EINVAL'));
  const made = await statOrFail(store, path);
  // An ordinary user cannot give it to its owner, and must not gain the owner's rights by that.
  const ownBits = (like.mode >> (made.uid === uid ? 6 : made.gid === gid ? 3 : 0)) & 0o7;
  const mode = (like.mode & PERMISSION_MASK & ~0o700) | (ownBits << 6);
  await store.setAttributes(path, { mode, atimeNs, mtimeNs });
}
