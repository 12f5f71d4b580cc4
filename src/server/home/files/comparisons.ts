import { FsError } from '../../../base/errors';
import { type Comparable, ContentsComparer } from '../../../base/files/contents-comparer';
import type { Path } from '../../../base/path';
import type { Context } from '../../../cluster/context';
import { toHomeHistory } from '../../../net/rpc/messages/history';
import type { Store } from '../../../store/store';
import type { StoreInodes } from '../inodes';

/** Compares two files of this store, so that the bytes need not travel. */
export function serveComparisons(context: Pick<Context, 'rpc'>, store: Store, inodes: StoreInodes): void {
  const comparer = new ContentsComparer();

  const reading = async <T>({ path, ino }: { path: Path; ino: number }, use: (file: Comparable) => Promise<T>) => {
    const file = await store.open(path, 'read');
    try {
      const metadata = await file.stat();
      if (inodes.inoOf(metadata) !== ino) throw new FsError('ESTALE', 'another file has its name now');
      const read = async (offset: number, length: number) => {
        const buffer = Buffer.allocUnsafe(length);
        return buffer.subarray(0, await file.read(buffer, offset));
      };
      return await use({ metadata, read, seek: (offset, target) => file.seek(offset, target) });
    } finally {
      await file.close();
    }
  };

  context.rpc.handle(toHomeHistory.compare, async ({ one, other }, { progress }) => ({
    areEqual: await reading(one, (first) => reading(other, (second) => comparer.areEqual(first, second, progress))),
  }));
}
