import { asNoAnswer, FsError } from '../../../base/errors';
import type { Path } from '../../../base/path';
import { allFinished } from '../../../base/tasks';
import type { Context } from '../../../cluster/context';
import { enterEpoch } from '../../../cluster/epochs';
import { toHomeBatches } from '../../../net/rpc/messages/batches';
import { branchesOf, recheck } from '../../../net/rpc/messages/rechecks';
import type { NodeId } from '../../../net/rpc/rpc';
import { Unreachable } from '../../../net/rpc/unreachable';

/**
 * Tells a manager whether a directory has changed. Where it has many homes, each passes the question on to some others,
 * as a tree. No home counts as unchanged without its own answer, so one that is out of reach fails the whole request.
 */
export function serveRechecks(
  { rpc, membership }: Context,
  fingerprint: (epoch: number, directory: Path) => Promise<number | undefined>,
): void {
  rpc.handle(toHomeBatches.recheck, async ({ epoch, directories }) => {
    const now = await Promise.all(directories.map(({ directory }) => fingerprint(epoch, directory).catch(asNoAnswer)));
    return { areUnchanged: directories.map((known, index) => known.fingerprint === now[index]) };
  });
  rpc.handle(recheck, async ({ epoch, directory, homes: [own, ...others] }) => {
    if (own?.home !== rpc.self) throw new FsError('EINVAL', 'a recheck goes to the first home that it names');
    await enterEpoch(membership, epoch);
    const here = fingerprint(epoch, directory).then((now) => (now === own.fingerprint ? [] : [own.home]));
    const beneath = branchesOf(others).map(async ({ first, homes }) => {
      try {
        return (await rpc.call(first, recheck, { epoch, directory, homes })).changed;
      } catch (error) {
        if (!(error instanceof Unreachable)) throw error;
        membership.recover(epoch, first).catch(() => undefined);
        throw new FsError('ESTALE', error.detail);
      }
    });
    return { changed: (await allFinished<readonly NodeId[]>([here, ...beneath])).flat() };
  });
}
