import { orElse } from '../../../base/awaitable';
import type { Context } from '../../../cluster/context';
import { checkEpoch } from '../../../cluster/epochs';
import { succeedsWithinLease } from '../../../cluster/timing';
import { toSurvivor, type WireRejoinHint } from '../../../net/rpc/messages/replicas';
import type { NodeId } from '../../../net/rpc/rpc';
import type { Disk } from '../disk';
import type { Intents } from '../intents';
import type { InventoryPublisher } from '../inventory/publisher';
import { pageOf } from '../pages';
import type { ReplicaPeers } from '../peers';
import type { FileMirror } from '../primary/file-mirror';
import type { ReplicationQueue } from '../primary/replication-queue';
import { Copy, Folder, type RejoinHint } from '../records';
import { hasMissedNothing, isStillGood, isUntouchedOriginal, type RejoinLog } from './rejoin-log';
import { statIfThere } from '../../../store/store';

interface Item {
  readonly path?: RejoinHint['path'];
  readonly hint?: RejoinHint;
  readonly borrowed?: number;
  readonly usedBlock?: number;
}

/** Gives a node that has come back its rejoin hints, each with what has become of the file since. */
export function serveRejoins(
  context: Pick<Context, 'clock' | 'config' | 'membership' | 'rpc'>,
  disk: Disk,
  peers: ReplicaPeers,
  publisher: InventoryPublisher,
  replication: ReplicationQueue,
  rejoinLog: RejoinLog,
  intents: Intents,
  mirror: FileMirror,
): void {
  const { rpc, membership } = context;
  const statements = new Map<NodeId, Item[]>();

  const statementFor = (node: NodeId): Item[] => {
    const hints = rejoinLog.absentStoresOf(node).flatMap((absentStore) => [...absentStore.hints]);
    const numbers = disk.catalog.numbersFrom(node);
    return [
      ...hints.map((hint) => ({ path: hint.path, hint })),
      ...numbers.borrowed.map((ino) => ({ borrowed: ino })),
      ...numbers.usedBlocks.map((block) => ({ usedBlock: block })),
    ];
  };

  /**
   * Only a primary can take a copy back, so a node that returns at once waits for the elections that its loss began.
   * They may in turn wait for a node that is catching up, so it waits only while they advance.
   */
  const awaitElections = async (node: NodeId, progress: () => void) => {
    const isUndecided = ({ subject }: RejoinHint) =>
      subject instanceof Copy && subject.role === 'undecided' && !subject.isInDoubt;
    let waiting = rejoinLog.absentStoresOf(node).flatMap(({ hints }) => [...hints].filter(isUndecided));
    for (let before = Infinity; waiting.length > 0 && waiting.length < before;) {
      before = waiting.length;
      await succeedsWithinLease(context, peers.recovered());
      waiting = waiting.filter(isUndecided);
      progress();
    }
  };

  /** Makes the node a holder again, if its copy is still needed. A file that was the user's always is. */
  const takeBack = (copy: Copy, node: NodeId, { inodeHash, usersSequence }: RejoinHint): WireRejoinHint['kept'] => {
    const origin = usersSequence === undefined ? 'made' : 'found';
    if (!copy.holderAt(node)) {
      if (origin === 'made' && (copy.isDirty || copy.learner !== undefined || !replication.isUnderReplicated(copy)))
        return undefined;
      if (copy.learner === node) return undefined;
      copy.holders = [...copy.holders, { node, inodeHash, origin, readmitted: membership.view.epoch }];
      if (copy.holders.length > 2) mirror.announceHolders(copy);
      replication.reconsider(copy);
      for (const { folder } of copy.names) replication.review(folder);
    }
    return { group: copy.group, ctimeNs: copy.shownCtimeNs ?? copy.ctimeNs };
  };

  /** The caller is about to remove its copy because this one exists, so this one must be intact. */
  const voidIfTouched = async (copy: Copy) => {
    if (copy.isDirty || copy.names.length === 0) return;
    const stat = await disk.check(copy).catch(() => undefined);
    if (!(copy.isDirty as boolean) && !(stat && copy.isAsLeft(stat))) copy.voidHints();
  };

  const describe = async (node: NodeId, hint: RejoinHint): Promise<WireRejoinHint> => {
    const { subject, path } = hint;
    const wire = rejoinLog.toWire(hint);
    if (!subject) return { ...wire, isVoid: true };
    if (subject instanceof Folder && !subject.isRemoved && subject.path === path)
      return { ...wire, rights: await orElse(statIfThere(disk.store, path), () => undefined) };
    if (subject instanceof Copy && subject.isInDoubt && subject.holderAt(node) && hasMissedNothing(hint))
      return { ...wire, globalId: subject.globalId, invitation: subject.group };
    const isGood = subject instanceof Copy && subject.role === 'primary' && isStillGood(hint);
    const kept = isGood ? takeBack(subject, node, hint) : undefined;
    if (isGood && kept) return { ...wire, globalId: subject.globalId, kept };
    return { ...wire, isVoid: isUntouchedOriginal(hint) };
  };

  rpc.handle(toSurvivor.hints, async ({ epoch, after }, { from, progress }) => {
    await membership.reach(epoch);
    await peers.viewApplied(progress);
    if (after === 0) await awaitElections(from, progress);
    // Once the caller has removed its copies, these may be the only ones, which the backup nodes must know first.
    await publisher.published();
    checkEpoch(membership, epoch);
    if (after === 0) statements.set(from, statementFor(from));
    const { items, next } = pageOf(statements.get(from) ?? [], after);
    const hints = await disk.withReadLock(async () => {
      const described = [];
      for (const { hint } of items) {
        checkEpoch(membership, epoch);
        if (hint?.subject instanceof Copy) await voidIfTouched(hint.subject);
        if (hint) described.push(await describe(from, hint));
      }
      return described;
    });
    await disk.journal.flush();
    const absentStores = rejoinLog.absentStoresOf(from);
    return {
      hints,
      moves: after === 0 ? [...absentStores.flatMap(({ moves }) => moves), ...intents.directoryMoves()] : [],
      borrowed: items.flatMap(({ borrowed }) => borrowed ?? []),
      usedBlocks: items.flatMap(({ usedBlock }) => usedBlock ?? []),
      wasOut: absentStores.length > 0,
      next,
    };
  });

  rpc.handle(toSurvivor.rejoined, async ({ epoch }, { from }) => {
    checkEpoch(membership, epoch);
    statements.delete(from);
    for (const absentStore of rejoinLog.absentStoresOf(from)) rejoinLog.close(absentStore);
    await disk.journal.flush();
  });
}
