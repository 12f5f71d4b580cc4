import { sleep } from '../../../base/clock';
import { FsError, hasCode, interrupted, messageOf } from '../../../base/errors';
import type { PathLocks } from '../../../base/locks';
import { nameOf, parentOf, type Path } from '../../../base/path';
import { allFinished } from '../../../base/tasks';
import type { Context } from '../../../cluster/context';
import { checkEpoch, enterEpoch } from '../../../cluster/epochs';
import { leaseMsOf, patiently } from '../../../cluster/timing';
import { toHolder } from '../../../net/rpc/messages/holder';
import { toHomeCopies } from '../../../net/rpc/messages/home-copies';
import { toManager } from '../../../net/rpc/messages/manager';
import { type CopyHolder, isUsersFile, toSecondary } from '../../../net/rpc/messages/replicas';
import type { NodeId } from '../../../net/rpc/rpc';
import { type LocalStat, statOrFail } from '../../../store/store';
import { Copy } from '../../replica/records';
import type { Replicas } from '../../replica/replicas';
import type { FileTokens } from '../files/file-tokens';
import type { HomeHandles } from '../files/handles';
import type { StoreInodes } from '../inodes';
import type { FileLocks } from '../locks/file-locks';
import type { LockTokens } from '../locks/lock-tokens';
import type { Copier } from './copier';

/** A reader on this node has the copy open for an instant, so one check is not enough. */
const USE_CHECKS = 5;
const USE_CHECK_PAUSE_MS = 20;

function checkOneLink({ nlink }: LocalStat): void {
  if (nlink > 1) throw new FsError('EMLINK', 'it has several links, which would be split');
}

/** Moves a file in three steps, each of which leaves it whole: copy it, change its primary, and drop the old copy. */
export class Migration {
  constructor(
    private readonly context: Pick<Context, 'clock' | 'config' | 'membership' | 'rpc'>,
    private readonly replicas: Pick<Replicas, 'store' | 'catalog' | 'disk' | 'mirror' | 'replication'>,
    private readonly inodes: StoreInodes,
    private readonly tokens: FileTokens,
    private readonly copier: Copier,
  ) {
    const { rpc } = context;
    rpc.handle(toHomeCopies.migrate, async ({ path, node }, { progress }) => ({
      hasMoved: await this.move(path, node, 'placed', progress),
    }));
    rpc.handle(toHomeCopies.commitMigration, ({ ino, drop }, { from, progress }) =>
      this.commitMigration(ino, drop ? from : undefined, progress),
    );
    rpc.handle(toHomeCopies.finishMigration, async ({ ino }, { from, progress }) => {
      const copy = replicas.catalog.copies.get(ino);
      if (copy?.role === 'secondary') await this.dropOwnCopy(copy, from, progress);
    });
  }

  /** @returns false if it is there already. @throws EMLINK or EBUSY, with the reason, for a file that cannot move. */
  async move(path: Path, node: NodeId, origin: CopyHolder['origin'], progress: () => void): Promise<boolean> {
    const { tokens, inodes, replicas } = this;
    const { rpc, membership } = this.context;
    const stat = await statOrFail(replicas.store, path);
    if (node === rpc.self) return this.finishEarlierMove(path, progress).then(() => false);
    checkOneLink(stat);
    if (tokens.hasPassthrough(inodes.inoOf(stat))) throw new FsError('EBUSY', 'it is open with passthrough');
    const copy = await this.copier.ensureRecord(path);
    const isShared = copy.holderAt(node) !== undefined;
    const isToGo = !isShared || copy.holders.length > replicas.replication.wantedFor(copy);
    // If FedFS has it open, whether another program has too shows only after the move.
    if (isToGo && (await this.isInUse(copy)) && !tokens.isOpen(copy.ino))
      throw new FsError('EBUSY', 'another program has it open');
    await this.copier.add(copy, node, origin, progress);
    // A file that the user already had on `node` stays marked as the user's for as long as it has other holders.
    const staysFound = isUsersFile(copy.holderAt(node)) && copy.holders.length - Number(isToGo) > 1;
    if (origin === 'placed' && !staysFound) copy.changeHolder(node, { origin });
    if (isToGo) copy.changeHolder(rpc.self, { origin: 'left' });
    const { view } = membership;
    const [directory, name] = [parentOf(path), nameOf(path)];
    const request = { epoch: view.epoch, directory, name, ino: copy.ino, node };
    await rpc.call(view.managerOf(directory), toManager.handOver, request, progress);
    if (isToGo) await this.dropOwnCopy(copy, node, progress);
    return true;
  }

  private async finishEarlierMove(path: Path, progress: () => void): Promise<void> {
    const { store, replication } = this.replicas;
    const copy = await store.recordAt(path);
    if (!(copy instanceof Copy)) return;
    for (const { node, origin } of copy.holders.slice(1)) {
      if (origin === 'left' && copy.holders.length > replication.wantedFor(copy))
        await this.context.rpc.call(node, toHomeCopies.finishMigration, { ino: copy.ino }, progress);
    }
  }

  /** Has the file's new primary, `node`, put its copy on disk and then drop the one here. */
  private async dropOwnCopy(copy: Copy, node: NodeId, progress: () => void): Promise<void> {
    const { rpc, membership } = this.context;
    const here = membership.view.nameOf(rpc.self);
    await rpc.call(node, toHomeCopies.commitMigration, { ino: copy.ino, drop: false }, progress);
    if (await this.isInUse(copy))
      throw new FsError('EBUSY', `it has been copied, but stays on ${here}, where another program has it open`);
    await rpc.call(node, toHomeCopies.commitMigration, { ino: copy.ino, drop: true }, progress);
    if (copy.role === 'released')
      throw new FsError('EBUSY', 'another program changed it meanwhile, so both files stay');
  }

  private async isInUse(copy: Copy): Promise<boolean> {
    const { disk } = this.replicas;
    const check = async () => {
      const path = copy.storedPath;
      if (copy.type !== 'file' || path === undefined) return false;
      await disk.closeFileOf(copy);
      return disk.store.isInUse(path).catch((error: unknown) => {
        if (hasCode(error, 'ENOENT')) throw error;
        const cause = hasCode(error, 'ENOTSUP')
          ? 'the sys addon is not built'
          : `its file system answers ${messageOf(error)}`;
        throw new FsError('ENOTSUP', `there is no telling whether another program has it open, because ${cause}`);
      });
    };
    for (let checks = 1; await disk.withWriteLock(check); checks++) {
      if (checks === USE_CHECKS || this.tokens.isOpen(copy.ino)) return true;
      await sleep(this.context.clock, USE_CHECK_PAUSE_MS);
    }
    return false;
  }

  private async commitMigration(ino: number, dropped: NodeId | undefined, progress: () => void): Promise<void> {
    const { context, tokens, replicas } = this;
    const copy = replicas.catalog.copies.get(ino);
    if (copy?.role !== 'primary') return;
    if (dropped !== undefined) {
      return tokens.changing(ino, undefined, () => {
        // A drain may already have counted on the old copy.
        if (context.membership.view.memberOf(context.rpc.self)?.isLeaving)
          throw new FsError('EBUSY', 'the node that it was moving to has begun to leave');
        return replicas.mirror.drop(copy, [dropped]);
      });
    }
    const file = copy.type === 'file' ? await replicas.store.reopen(copy, 'read') : undefined;
    const synced = copy.names.map(({ folder }) => replicas.store.syncDirectory(folder.path).catch(() => undefined));
    const syncing = allFinished<unknown>([Promise.resolve(file?.sync(false)), ...synced]);
    await patiently(context, progress, syncing).finally(() => file?.close());
  }
}

/** The second step: makes a secondary the primary in place of this node. The manager holds the name meanwhile. */
export function serveHandOver(
  context: Pick<Context, 'clock' | 'config' | 'membership' | 'rpc'>,
  replicas: Pick<Replicas, 'store' | 'catalog' | 'peers' | 'mirror' | 'disk' | 'replication'>,
  inodes: StoreInodes,
  pathLocks: PathLocks,
  tokens: FileTokens,
  handles: HomeHandles,
  locks: FileLocks,
  lockTokens: Pick<LockTokens, 'recall'>,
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
      // The manager of a link that was made since the move began would not hear of the new home.
      checkOneLink(stat);
      await lockTokens.recall(ino);
      const isTaken = await tokens.changing(ino, undefined, () => stepDown(ino, node));
      await handles.tellOwners(toHolder.followFile, { ino, node });
      // If the successor has been lost since, the handles may be new ones.
      if (catalog.copies.get(ino)?.role !== 'primary') await handles.closeFile(ino);
      if (!isTaken) throw interrupted(`node ${membership.view.nameOf(node)} was lost as it took the file over`);
    });
  });
}
