// This folder deals with nodes that are lost or come back. After each new view a node recovers in four steps:
//
// 1. It takes the nodes that are out off its lists of holders, and keeps hints for their return (`view-change.ts`).
// 2. If it has been away itself, it fetches the others' hints and removes its stale copies (`rejoin.ts`).
// 3. It fetches the last change of a lost primary, if only other secondaries got it (`roll-forward.ts`).
// 4. It chooses new primaries with the other holders (`election.ts`).
import { messageOf } from '../../../base/errors';
import type { Context } from '../../../cluster/context';
import { checkEpoch } from '../../../cluster/epochs';
import type { View } from '../../../cluster/membership';
import { toSurvivor } from '../../../net/rpc/messages/replicas';
import { Unreachable } from '../../../net/rpc/unreachable';
import type { Disk } from '../disk';
import type { ReplicaPeers } from '../peers';
import type { ReplicationQueue } from '../primary/replication-queue';
import type { Election } from './election';
import type { Rejoin } from './rejoin';
import type { RollForward } from './roll-forward';

/** Runs the steps of a recovery in order, and again until they succeed in the latest view. Requests wait meanwhile. */
export function runFailovers(
  context: Pick<Context, 'log' | 'membership' | 'rpc'>,
  disk: Disk,
  peers: ReplicaPeers,
  replication: ReplicationQueue,
  applyView: (onAway: () => void) => Promise<void>,
  rejoin: Rejoin,
  rollForward: RollForward,
  election: Election,
): void {
  const { membership, rpc } = context;
  rpc.handle(toSurvivor.folders, async ({ epoch, paths }, { from, progress }) => {
    await caughtUpIn(epoch, progress);
    return { roles: rejoin.rolesFor(from, paths) };
  });
  rpc.handle(toSurvivor.compareGroups, async (request, { from, progress }) => {
    await caughtUpIn(request.epoch, progress);
    await rollForward.run(request.epoch, election.undecided);
    return election.answer(from, request);
  });
  const resume = async () => {
    await rejoin.resume();
    for (const copy of disk.catalog.copies.values()) election.undecided.add(copy);
  };
  if (disk.journal.file.storeId !== undefined) noteApplying(disk.withWriteLock(() => disk.journal.loading(resume)));
  if (rejoin.hasBeenAway) recover();
  const apply = () => applyView(() => (rejoin.hasBeenAway = true));
  membership.onView(() => {
    noteApplying(Promise.resolve(peers.applyingView).then(() => disk.withWriteLock(apply)));
    recover();
  });

  /** A node says nothing of its copies before it has removed those that are out of date. */
  async function caughtUpIn(epoch: number, progress: () => void): Promise<void> {
    await membership.reach(epoch);
    await peers.viewApplied(progress);
    checkEpoch(membership, epoch);
    await peers.reporting(progress, rejoin.catchUpIn(membership.view, election.undecided));
    checkEpoch(membership, epoch);
  }

  function noteApplying(work: Promise<void>): void {
    const applied: Promise<void> = work
      .catch((error: unknown) => context.log('error', `Applying a view to the copies failed: ${messageOf(error)}`))
      .then(() => {
        if (peers.applyingView === applied) peers.applyingView = undefined;
      });
    peers.applyingView = applied;
  }

  function recover(): void {
    const run = async () => {
      let view: View;
      do {
        await peers.viewApplied();
        ({ view } = peers);
        if (!view.up.includes(rpc.self) || peers.isClosed) break;
      } while (!(await attempt(view)) || view !== membership.view);
      peers.recovering = undefined;
      replication.onWork();
    };
    peers.recovering ??= run();
  }

  async function attempt(view: View): Promise<boolean> {
    try {
      await rejoin.catchUpIn(view, election.undecided);
      await rejoin.confirmMirrors(view.epoch);
      checkEpoch(membership, view.epoch);
      await rollForward.run(view.epoch, election.undecided);
      await election.decideAll(view);
      return true;
    } catch (error) {
      context.log('debug', `Recovering the copies must be tried again: ${messageOf(error)}.`);
      await peers.pauseForNewView(view.epoch, error instanceof Unreachable ? error.peer : undefined);
      return false;
    }
  }
}
