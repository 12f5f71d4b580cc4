import { sleep } from '../../../base/clock';
import { FsError, hasCode, messageOf } from '../../../base/errors';
import { nameOf, parentOf, type Path } from '../../../base/path';
import { allFinished } from '../../../base/tasks';
import { statOrFail } from '../../../store/store';
import type { Context } from '../../../cluster/context';
import { patiently } from '../../../cluster/timing';
import { toHomeCopies } from '../../../net/rpc/messages/home-copies';
import { toManager } from '../../../net/rpc/messages/manager';
import { type CopyHolder, isUsersFile } from '../../../net/rpc/messages/replicas';
import type { NodeId } from '../../../net/rpc/rpc';
import { Copy } from '../../replica/records';
import type { Replicas } from '../../replica/replicas';
import type { FileTokens } from '../files/file-tokens';
import type { StoreInodes } from '../inodes';
import type { Copier } from './copier';

/** A reader on this node has the copy open for an instant, so one check is not enough. */
const USE_CHECKS = 5;
const USE_CHECK_PAUSE_MS = 20;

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
    rpc.handle(toHomeCopies.commitMigration, async ({ ino, drop }, { from, progress }) => {
      await this.commitMigration(ino, drop ? from : undefined, progress);
    });
    rpc.handle(toHomeCopies.finishMigration, async ({ ino }, { from, progress }) => {
      const copy = replicas.catalog.copies.get(ino);
      if (copy?.role === 'secondary') await this.dropOwnCopy(copy, from, progress);
    });
  }

  /** @returns false if it is there already. @throws EMLINK or EBUSY, with the reason, for a file that cannot move. */
  async move(path: Path, node: NodeId, origin: CopyHolder['origin'], progress: () => void): Promise<boolean> {
    const { context, tokens, inodes, replicas } = this;
    const { rpc, membership } = context;
    const stat = await statOrFail(replicas.store, path);
    if (node === rpc.self) return this.finishEarlierMove(path, progress).then(() => false);
    if (stat.nlink > 1) throw new FsError('EMLINK', 'it has several links, which would be split');
    if (tokens.hasPassthrough(inodes.inoOf(stat))) throw new FsError('EBUSY', 'it is open with passthrough');
    const copy = await this.copier.ensureRecord(path);
    const isShared = copy.holderAt(node) !== undefined;
    const isToGo = !isShared || copy.holders.length > replicas.replication.wantedFor(copy);
    // If FedFS has it open, whether another program has too shows only after the move.
    if (isToGo && (await this.isInUse(copy)) && !this.tokens.isOpen(copy.ino)) {
      throw new FsError('EBUSY', 'another program has it open');
    }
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
    const { context, replicas } = this;
    const copy = await replicas.store.recordAt(path);
    if (!(copy instanceof Copy)) return;
    for (const { node, origin } of copy.holders.slice(1)) {
      if (origin === 'left' && copy.holders.length > replicas.replication.wantedFor(copy))
        await context.rpc.call(node, toHomeCopies.finishMigration, { ino: copy.ino }, progress);
    }
  }

  /** Has the file's new primary, `node`, put its copy on disk and then drop the one here. */
  private async dropOwnCopy(copy: Copy, node: NodeId, progress: () => void): Promise<void> {
    const { rpc, membership } = this.context;
    const { view } = membership;
    await rpc.call(node, toHomeCopies.commitMigration, { ino: copy.ino, drop: false }, progress);
    if (await this.isInUse(copy)) {
      throw new FsError(
        'EBUSY',
        `it has been copied, but stays on ${view.nameOf(rpc.self)}, where another program has it open`,
      );
    }
    await rpc.call(node, toHomeCopies.commitMigration, { ino: copy.ino, drop: true }, progress);
    if (copy.role === 'released')
      throw new FsError('EBUSY', 'another program changed it meanwhile, so both files stay');
  }

  private async isInUse(copy: Copy): Promise<boolean> {
    const { context, replicas } = this;
    const { disk } = replicas;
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
      await sleep(context.clock, USE_CHECK_PAUSE_MS);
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
    await patiently(context, progress, allFinished<unknown>([Promise.resolve(file?.sync(false)), ...synced])).finally(
      () => file?.close(),
    );
  }
}
