import { messageOf } from '../../../base/errors';
import { isDirectory, isSameFile } from '../../../base/files/attributes';
import type { PathLocks } from '../../../base/locks';
import { parentOf, type Path, toText } from '../../../base/path';
import { statIfThere } from '../../../store/store';
import type { Context } from '../../../cluster/context';
import { checkEpoch, enterEpoch } from '../../../cluster/epochs';
import type { Intent } from '../../../net/rpc/messages/fields';
import { toHomeNames } from '../../../net/rpc/messages/home-names';
import { VanishedCopies } from '../../replica/failover/vanished';
import { isSameTime } from '../../replica/records';
import type { Replicas } from '../../replica/replicas';
import type { Copier } from '../copies/copier';
import type { StoreInodes } from '../inodes';
import type { NameChanges } from './name-changes';

/**
 * A home's part in changes that a failure can cut short: it keeps the intents of renames, finishes them, and says
 * whether it has made a change.
 */
export function serveRecovery(
  context: Pick<Context, 'log' | 'membership' | 'rpc'>,
  replicas: Replicas,
  inodes: StoreInodes,
  pathLocks: PathLocks,
  changes: NameChanges,
  copier: Pick<Copier, 'restore'>,
): void {
  const { rpc, membership } = context;
  const { store, peers, intents, applied, catalog, disk, publisher, inventoryBackup, journal } = replicas;
  const vanished = new VanishedCopies(context, disk, replicas.rejoinLog);

  /** Waits until whatever was under way here has ended, one way or the other. */
  const quiesce = async (epoch: number, progress: () => void) => {
    await enterEpoch(membership, epoch);
    await peers.recovered(progress);
    await pathLocks.tree.writing(() => checkEpoch(membership, epoch));
  };

  const attributesAt = async (path: Path) => {
    const stat = await statIfThere(store, path);
    return stat && inodes.attributesOf(stat);
  };

  const finishDirectory = async (epoch: number, { from, to }: Intent) => {
    const source = await statIfThere(store, from);
    if (!source || !isDirectory(source)) return;
    const ensure = async (path: Path): Promise<void> => {
      if (await statIfThere(store, path)) return;
      await ensure(parentOf(path));
      await changes.makeStandIn({ epoch, path, like: { ...inodes.attributesOf(source), ...catalog.issueGlobalId() } });
    };
    await ensure(parentOf(to));
    await changes.rename({ epoch, isFromManager: true, operation: 0, from, to, replace: true });
  };

  const finishFile = async (epoch: number, { from, to, sources, targets }: Intent) => {
    const change = { epoch, isFromManager: true, operation: 0 };
    const [source, target] = [await attributesAt(from), await attributesAt(to)];
    // One that has been written to since is no longer the file that the user asked to replace.
    const replace = targets.some((file) => isSameFile(target, file) && file.mtimeNs === target?.mtimeNs);
    if (sources.some((file) => isSameFile(source, file))) await changes.rename({ ...change, from, to, replace });
    else if (replace) await changes.remove({ ...change, path: to, isDirectory: false });
    // A copy of the target that was moved aside for the source may have become the primary since.
    for (const { ino, mtimeNs } of targets) {
      const copy = catalog.copies.get(ino);
      const link = copy?.isShown && isSameTime(copy.mtimeNs, mtimeNs) ? copy.linkAt(to) : undefined;
      const path = copy && link?.parkedAt && (await disk.withWriteLock(() => disk.unparkAnyway(copy, link)));
      if (path) await changes.remove({ ...change, path, isDirectory: false });
    }
  };

  rpc.handle(toHomeNames.holdIntent, async ({ epoch, intent }) => {
    await enterEpoch(membership, epoch);
    applied.checkNotWithdrawn(intent.id);
    intents.hold(intent);
    await journal.flush();
  });

  rpc.handle(toHomeNames.dropIntent, async ({ epoch, id }) => {
    checkEpoch(membership, epoch);
    intents.drop(id);
    await journal.flush();
  });

  rpc.handle(toHomeNames.listIntents, async ({ epoch }, { progress }) => {
    await quiesce(epoch, progress);
    await publisher.published();
    await vanished.report(progress);
    return { intents: intents.orphans(membership.view) };
  });

  rpc.handle(toHomeNames.isRenamed, async ({ epoch, intent: { id, to, sources } }, { progress }) => {
    applied.withdraw(id);
    await quiesce(epoch, progress);
    const found = await attributesAt(to);
    return { isRenamed: sources.some((file) => isSameFile(found, file) || !!catalog.copies.get(file.ino)?.linkAt(to)) };
  });

  rpc.handle(toHomeNames.finishIntent, async ({ epoch, intent, mustAct, rest }, { progress }) => {
    await quiesce(epoch, progress);
    if (mustAct) {
      await (intent.isDirectory ? finishDirectory : finishFile)(epoch, intent).catch((error: unknown) => {
        checkEpoch(membership, epoch);
        context.log('warn', `The rename of ${toText(intent.from)} stays partial: ${messageOf(error)}.`);
      });
      applied.note(intent.id);
    }
    checkEpoch(membership, epoch);
    intents.dropOrphans(intent.id, membership.view);
    if (rest) intents.hold(rest);
    for (const node of rest?.isDirectory ? rest.homes : []) inventoryBackup.noteMove(node, intent.from, intent.to);
    await journal.flush();
  });

  rpc.handle(toHomeNames.outcome, async ({ epoch, operation }, { progress }) => {
    applied.withdraw(operation);
    await quiesce(epoch, progress);
    const done = applied.find(operation);
    // A primary that died while it made the file may have reached only this secondary.
    const made = done && catalog.copies.get(done.ino);
    if (made?.sequence === 0) await copier.restore(made, 'made', progress).catch(() => undefined);
    return { done };
  });
}
