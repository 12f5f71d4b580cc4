import { FsError, hasCode, interrupted } from '../../../base/errors';
import type { PathLocks } from '../../../base/locks';
import { statOrFail } from '../../../store/store';
import type { Context } from '../../../cluster/context';
import { checkEpoch, enterEpoch } from '../../../cluster/epochs';
import { leaseMsOf } from '../../../cluster/timing';
import { toHolder } from '../../../net/rpc/messages/holder';
import { toHomeCopies } from '../../../net/rpc/messages/home-copies';
import { toSecondary } from '../../../net/rpc/messages/replicas';
import type { NodeId } from '../../../net/rpc/rpc';
import type { Replicas } from '../../replica/replicas';
import type { FileTokens } from '../files/file-tokens';
import type { HomeHandles } from '../files/handles';
import type { StoreInodes } from '../inodes';
import type { FileLocks } from '../locks/file-locks';

/** Makes one of a file's secondaries its primary, in place of this node. The file's manager holds its name meanwhile. */
export function serveHandOver(
  context: Pick<Context, 'clock' | 'config' | 'membership' | 'rpc'>,
  replicas: Pick<Replicas, 'store' | 'catalog' | 'peers' | 'mirror' | 'disk' | 'replication'>,
  inodes: StoreInodes,
  pathLocks: PathLocks,
  tokens: FileTokens,
  handles: HomeHandles,
  locks: FileLocks,
): void {
  const { rpc, membership } = context;
  const { store, catalog, peers, mirror, disk, replication } = replicas;

  /** @returns false if `node` is lost before it answers. */
  const stepDown = async (ino: number, node: NodeId): Promise<boolean> => {
    const copy = catalog.copies.get(ino);
    if (!copy) throw new FsError('ESTALE');
    await peers.ensureLease(copy);
    return mirror.whileDirty(copy, async () => {
      await mirror.sendGroup(copy);
      const successor = copy.holderAt(node);
      if (!successor || copy.role !== 'primary' || copy.learner !== undefined)
        throw new FsError('ESTALE', 'its copies have changed');
      copy.role = 'secondary';
      copy.term++;
      copy.handedOver = { term: copy.term, to: node, atMs: context.clock.nowMs() };
      copy.holders = [successor, ...copy.holders.filter((holder) => holder !== successor)];
      for (const { folder } of copy.names) disk.reveal(folder);
      replication.reconsider(copy);
      const request = { group: copy.group, hasLocks: locks.isLocked(ino) };
      const taking = peers.deliver(node, toSecondary.takeOver, request).catch(async (error: unknown) => {
        if (hasCode(error, 'EINPROGRESS') || copy.role !== 'secondary') throw error;
        copy.role = 'primary';
        copy.holders = [...copy.holders.slice(1), successor];
        await mirror.drop(copy, [node]);
        throw error;
      });
      // The successor may take over long before it answers, and keeps locks for their holders only for a while.
      const tell = () => void handles.tellOwners(toHolder.followFile, { ino, node });
      const reminder = context.clock.after(leaseMsOf(context.config) / 4, tell);
      return (await taking.finally(() => reminder.cancel())) !== undefined;
    });
  };

  rpc.handle(toHomeCopies.handOver, async ({ epoch, path, ino, node }) => {
    await enterEpoch(membership, epoch);
    await pathLocks.holding(path, async () => {
      checkEpoch(membership, epoch);
      const stat = await statOrFail(store, path);
      if (inodes.inoOf(stat) !== ino) throw new FsError('ESTALE', 'another file has its name now');
      const isTaken = await tokens.changing(ino, undefined, () => stepDown(ino, node));
      await handles.tellOwners(toHolder.followFile, { ino, node });
      // If the successor has been lost since, the handles may be new ones.
      if (catalog.copies.get(ino)?.role !== 'primary') await handles.closeFile(ino);
      if (!isTaken) throw interrupted(`node ${membership.view.nameOf(node)} was lost as it took the file over`);
    });
  });
}
