import { FsError, ignoring } from '../../../base/errors';
import { type Attributes, type Identity, isDirectory, MAX_IO_BYTES } from '../../../base/files/attributes';
import { cookieOf } from '../../../base/files/cookie';
import { readPiece } from '../../../base/files/pieces';
import { hash53 } from '../../../base/hash';
import { join, type Path, ROOT } from '../../../base/path';
import { using } from '../../../base/tasks';
import type { Entry } from '../../../federal/file-system';
import { toCopyHolder } from '../../../net/rpc/messages/branch';
import type { Rpc } from '../../../net/rpc/rpc';
import type { Home } from '../../../server/home/home';
import { type LocalStat, statIfThere, type Store } from '../../../store/store';
import { namesIn } from '../../../store/walk';
import { isHidden } from '../paths';
import { identityOfPath } from './side-numbers';

/** Well within a message, whatever the names. */
export const PAGE_ENTRIES = 4096;

/**
 * Lets a side read this node's store as it is on disk. Nothing here changes it.
 * @param home Gives `undefined` until this node has been in a view.
 */
export function serveCopies(rpc: Rpc, store: Store, home: () => Home | undefined): void {
  rpc.handle(toCopyHolder.stat, async ({ path }) => {
    const stat = isHidden(path) ? undefined : await statIfThere(store, path);
    if (!stat) return { attributes: undefined };
    // A directory is on many nodes, and a side changes each name of a linked file by itself, so both go by path.
    const identity = isDirectory(stat) || stat.nlink > 1 ? undefined : home()?.identityOf(stat);
    return { attributes: sideAttributesOf(stat, identity ?? identityOfPath(path), versionOf(stat)) };
  });
  rpc.handle(toCopyHolder.list, async ({ path, after }) => {
    const entries = (await entriesIn(store, path)).filter(({ cookie }) => cookie > after);
    entries.sort((a, b) => a.cookie - b.cookie);
    return { entries: entries.slice(0, PAGE_ENTRIES), isLast: entries.length <= PAGE_ENTRIES };
  });
  rpc.handle(toCopyHolder.read, ({ path, version, offset, length }) =>
    using(store.open(path, 'read'), async (file) => {
      const data = await readPiece(file, offset, Math.min(length, MAX_IO_BYTES));
      if (versionOf(await file.stat()) !== version) throw new FsError('EIO', 'its copy changed while it was read');
      return { data };
    }),
  );
  rpc.handle(toCopyHolder.readlink, async ({ path }) => ({ target: await store.readlink(path) }));
  rpc.handle(toCopyHolder.isOpenToWrite, ({ ino }) => ({ isOpen: home()?.isOpenToWrite(ino) ?? false }));
}

async function entriesIn(store: Store, path: Path): Promise<Entry[]> {
  const found = await namesIn(store, path).catch(ignoring('ENOENT', 'ENOTDIR', 'ELOOP'));
  const { names = [], types = [] } = found ?? {};
  const entries = names.map((name, index) => ({ name, type: types[index] ?? 'file', cookie: cookieOf(name) }));
  return entries.filter(({ name }) => path !== ROOT || !isHidden(join(ROOT, name)));
}

export function sideAttributesOf(stat: LocalStat, { ino, generation }: Identity, version: number): Attributes {
  const { mode, uid, gid, rdev, size, blocks, atimeNs, mtimeNs, ctimeNs, birthtimeNs } = stat;
  const times = { atimeNs, mtimeNs, ctimeNs, birthtimeNs };
  return { ino, generation, version, mode, nlink: 1, uid, gid, rdev, size, blocks, ...times };
}

function versionOf({ ino, size, ctimeNs }: LocalStat): number {
  return hash53(`${ino} ${size} ${ctimeNs}`);
}
