import { messageOf } from '../../../base/errors';
import { allFinished } from '../../../base/tasks';
import type { Context } from '../../../cluster/context';
import { checkEpoch } from '../../../cluster/epochs';
import { toSurvivor } from '../../../net/rpc/messages/replicas';
import type { NodeId } from '../../../net/rpc/rpc';
import type { Disk } from '../disk';
import { batchesOf, FILES_PER_MESSAGE } from '../pages';
import type { ReplicaPeers } from '../peers';
import { type Copy, otherHoldersOf } from '../records';
import type { Secondary } from '../secondary/secondary';
import { OncePerEpoch } from './once-per-epoch';

/**
 * A primary that dies in the middle of a change may have reached only some of its secondaries. It runs one change of a
 * file at a time, so the others are just one behind. They fetch that change from a survivor, and keep their copies.
 */
export class RollForward {
  private readonly round = new OncePerEpoch();

  constructor(
    private readonly context: Pick<Context, 'log' | 'membership' | 'rpc'>,
    private readonly disk: Disk,
    peers: ReplicaPeers,
    private readonly secondary: Secondary,
  ) {
    const enter = async (epoch: number) => {
      await context.membership.reach(epoch);
      await peers.viewApplied();
      checkEpoch(context.membership, epoch);
    };
    const aheadOf = (asker: NodeId, ino: number, sequence: number) => {
      const copy = disk.catalog.copies.get(ino);
      return copy && hasLostPrimary(copy) && copy.holderAt(asker) && copy.sequence === sequence + 1 ? copy : undefined;
    };
    context.rpc.handle(toSurvivor.ahead, async ({ epoch, files }, { from }) => {
      await enter(epoch);
      return { inos: files.filter(({ ino, sequence }) => aheadOf(from, ino, sequence)).map(({ ino }) => ino) };
    });
    context.rpc.handle(toSurvivor.lastChange, async ({ epoch, ino, sequence }, { from }) => {
      await enter(epoch);
      const copy = aheadOf(from, ino, sequence);
      return (copy && (await disk.withReadLock(() => secondary.lastChangeOf(copy).catch(() => undefined)))) ?? {};
    });
  }

  /** Runs once in each view. Await it before telling another node how many changes a copy has had. */
  run(epoch: number, copies: Iterable<Copy>): Promise<void> {
    return this.round.run(epoch, () => this.fetchAll(epoch, [...copies].filter(hasLostPrimary)));
  }

  private async fetchAll(epoch: number, copies: readonly Copy[]): Promise<void> {
    const fetchFrom = async (node: NodeId) => {
      const shared = copies.filter((copy) => copy.holderAt(node));
      for (const batch of batchesOf(shared, FILES_PER_MESSAGE)) {
        const files = batch.map(({ ino, sequence }) => ({ ino, sequence }));
        const { inos } = await this.context.rpc.call(node, toSurvivor.ahead, { epoch, files });
        for (const copy of batch.filter(({ ino }) => inos.includes(ino))) await this.fetch(epoch, node, copy);
      }
    };
    await allFinished(otherHoldersOf(copies, this.context.rpc.self).map(fetchFrom));
  }

  /** A copy that cannot take the change stays behind, and is removed when the survivors choose their primary. */
  private async fetch(epoch: number, node: NodeId, { ino, sequence }: Copy): Promise<void> {
    const { rpc, membership, log } = this.context;
    const change = await rpc.call(node, toSurvivor.lastChange, { epoch, ino, sequence });
    await this.disk.withWriteLock(async () => {
      checkEpoch(membership, epoch);
      await this.secondary
        .repeat(change, epoch, hasLostPrimary)
        .catch((error: unknown) => log('debug', `A copy cannot take the change that it missed: ${messageOf(error)}.`));
    });
  }
}

/** Not for a copy in doubt, which may have missed any number of changes. */
function hasLostPrimary(copy: Copy): boolean {
  return copy.role === 'undecided' && !copy.isInDoubt;
}
