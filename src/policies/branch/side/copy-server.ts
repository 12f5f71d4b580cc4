import { FsError, ignoring } from '../../../base/errors';
import { type Attributes, type Identity, isDirectory, MAX_IO_BYTES } from '../../../base/files/attributes';
import { cookieOf } from '../../../base/files/cookie';
import { hash53 } from '../../../base/hash';
import { join, type Path, ROOT } from '../../../base/path';
import type { Entry } from '../../../federal/file-system';
import { toCopyHolder } from '../../../net/rpc/messages/branch';
import type { Rpc } from '../../../net/rpc/rpc';
import type { Home } from '../../../server/home/home';
import { type LocalStat, statIfThere, type Store } from '../../../store/store';
import { namesIn } from '../../../store/walk';
import { readerOfFile } from '../contents';
import { isHidden } from '../paths';
import { identityOfPath } from './side-numbers';

/** Well within a message, whatever the names. */
export const PAGE_ENTRIES = 4096;

/** Lets a side read this node's store as it is on disk. Nothing here changes it. */
export class CopyServer {
  /** Absent until this node has been in a view. */
  home: Home | undefined;

  constructor(
    rpc: Rpc,
    private readonly store: Store,
  ) {
    rpc.handle(toCopyHolder.stat, async ({ path }) => {
      const stat = isHidden(path) ? undefined : await statIfThere(store, path);
      return { attributes: stat && this.sideAttributesOf(path, stat) };
    });
    rpc.handle(toCopyHolder.list, async ({ path, after }) => {
      const entries = (await this.entriesIn(path)).filter(({ cookie }) => cookie > after);
      entries.sort((a, b) => a.cookie - b.cookie);
      return { entries: entries.slice(0, PAGE_ENTRIES), isLast: entries.length <= PAGE_ENTRIES };
    });
    rpc.handle(toCopyHolder.read, async ({ path, version, offset, length }) => {
      const file = await store.open(path, 'read');
      try {
        const data = await readerOfFile(file).read(offset, Math.min(length, MAX_IO_BYTES));
        if (versionOf(await file.stat()) !== version) throw new FsError('EIO', 'its copy changed while it was read');
        return { data };
      } finally {
        await file.close();
      }
    });
    rpc.handle(toCopyHolder.readlink, async ({ path }) => ({ target: await store.readlink(path) }));
    rpc.handle(toCopyHolder.isOpenToWrite, ({ ino }) => ({ isOpen: this.home?.isOpenToWrite(ino) ?? false }));
  }

  private async entriesIn(path: Path): Promise<Entry[]> {
    const found = await namesIn(this.store, path).catch(ignoring('ENOENT', 'ENOTDIR', 'ELOOP'));
    const { names = [], types = [] } = found ?? {};
    const entries = names.map((name, index) => ({ name, type: types[index] ?? 'file', cookie: cookieOf(name) }));
    return entries.filter(({ name }) => path !== ROOT || !isHidden(join(ROOT, name)));
  }

  private sideAttributesOf(path: Path, stat: LocalStat): Attributes {
    // A directory is on many nodes, and a side changes each name of a linked file by itself, so both go by path.
    const goesByPath = isDirectory(stat) || stat.nlink > 1;
    const identity = goesByPath ? undefined : this.home?.identityOf(stat);
    return sideAttributesOf(stat, identity ?? identityOfPath(path), versionOf(stat));
  }
}

export function sideAttributesOf(stat: LocalStat, { ino, generation }: Identity, version: number): Attributes {
  const { mode, uid, gid, rdev, size, blocks, atimeNs, mtimeNs, ctimeNs, birthtimeNs } = stat;
  const times = { atimeNs, mtimeNs, ctimeNs, birthtimeNs };
  return { ino, generation, version, mode, nlink: 1, uid, gid, rdev, size, blocks, ...times };
}

function versionOf({ ino, size, ctimeNs }: LocalStat): number {
  return hash53(`${ino} ${size} ${ctimeNs}`);
}
