import { FsError } from '../../../base/errors';
import { isDirectory } from '../../../base/files/attributes';
import { statOrFail } from '../../../store/store';
import type { Context } from '../../../cluster/context';
import { toHomeCopies } from '../../../net/rpc/messages/home-copies';
import { isUsersFile } from '../../../net/rpc/messages/replicas';
import { Copy } from '../../replica/records';
import type { Replicas } from '../../replica/replicas';
import type { FileTokens } from '../files/file-tokens';
import type { Copier } from './copier';
import type { Repair } from './repair';

/** Serves the requests that set, or ask for, the number of copies of a file or directory. */
export function serveCopyCounts(
  { rpc }: Context,
  replicas: Pick<Replicas, 'store' | 'catalog' | 'mirror' | 'replication' | 'publisher' | 'peers'>,
  tokens: FileTokens,
  copier: Copier,
  repair: Repair,
): void {
  const { store, catalog, mirror, replication, publisher, peers } = replicas;

  rpc.handle(toHomeCopies.setCount, async ({ path, count }, { progress }) => {
    const record = isDirectory(await statOrFail(store, path))
      ? catalog.ensureFolder(path)
      : await copier.ensureRecord(path);
    record.wanted = count;
    replication.reconsider(record);
    await copier.restore(record, 'placed', progress);
    if (replication.isUnderReplicated(record)) {
      const { view } = peers;
      throw new FsError('EIO', `too few nodes are up without ${view.lost.map((node) => view.nameOf(node)).join(', ')}`);
    }
    if (record instanceof Copy) {
      const trim = async () => {
        const usersFirst = record.holders.slice(1).sort((a, b) => Number(isUsersFile(b)) - Number(isUsersFile(a)));
        await mirror.drop(
          record,
          usersFirst.slice(count - 1).map(({ node }) => node),
        );
        await mirror.sendGroup(record);
      };
      await tokens.changing(record.ino, undefined, () => mirror.whileDirty(record, trim));
    } else await repair.review(record);
    await publisher.published();
  });

  rpc.handle(toHomeCopies.prepareToWrite, async ({ path }, { progress }) => {
    if (replication.wantedAt(path) > 1) await copier.prepareToWrite(path, progress);
  });

  rpc.handle(toHomeCopies.secondaries, async ({ path }) => {
    const record = await store.recordAt(path);
    return { nodes: (record instanceof Copy ? record.secondaries : record?.mirrors) ?? [] };
  });
}
