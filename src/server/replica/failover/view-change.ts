import type { Context } from '../../../cluster/context';
import { isIntact } from '../../../cluster/epochs';
import type { NodeId } from '../../../net/rpc/rpc';
import type { Disk } from '../disk';
import type { Intents } from '../intents';
import type { InventoryPublisher } from '../inventory/publisher';
import type { ReplicaPeers } from '../peers';
import type { ReplicationQueue } from '../primary/replication-queue';
import { type Copy, union } from '../records';
import type { Election } from './election';
import { byStore, type RejoinLog, storeIn } from './rejoin-log';

/**
 * Brings the catalog up to a new view. Holders that are out are dropped, and get rejoin hints. A copy whose primary is
 * out needs an election. If this node was out itself, all its copies are in doubt.
 * @param onAway Told if this node has missed a view.
 */
export async function applyView(
  context: Pick<Context, 'membership' | 'rpc'>,
  disk: Disk,
  peers: ReplicaPeers,
  publisher: InventoryPublisher,
  replication: ReplicationQueue,
  rejoinLog: RejoinLog,
  intents: Intents,
  election: Election,
  onAway: () => void,
): Promise<void> {
  const { catalog, journal } = disk;
  const { view } = context.membership;
  const before = peers.view;
  if (view === before) return;
  const isOut = (node: NodeId) => !isIntact(view, node, before.epoch);
  const wasAway = isOut(context.rpc.self);
  const [copies, folders] = [[...catalog.copies.values()], [...catalog.allFolders()]];
  peers.view = view;
  publisher.forgetPartners();
  if (wasAway) {
    onAway();
    doubtAll();
  } else dropAbsent();
  for (const copy of election.undecided) if (copy.isInDoubt) noteAbsentHolders(copy);
  rejoinLog.trim(view);
  for (const record of [...copies, ...folders]) replication.reconsider(record);
  const isAbandoned = ({ role, holders: [primary] }: Copy) =>
    role === 'incoming' && (wasAway || !primary || isOut(primary.node));
  for (const copy of copies.filter(isAbandoned)) await disk.discard(copy);

  function dropAbsent(): void {
    const justOut = before.up.filter(isOut);
    const absent = union(justOut, view.lost);
    const storeOf = (node: NodeId) => storeIn(before.memberOf(node) ? before : view, node);
    for (const node of absent) rejoinLog.ensureAbsent(storeOf(node), node);
    for (const node of justOut) rejoinLog.noteMoves(storeOf(node), intents.directoryMoves());
    for (const copy of copies) applyToCopy(copy);
    for (const folder of folders) {
      const hasLostPrimary = folder.primaries.some(isOut);
      folder.isInherited ||= hasLostPrimary;
      // Only the primary knew its other mirrors, so any node that is out, now or later, may be one.
      const suspects = folder.isInherited ? justOut : folder.mirrors.filter(isOut);
      for (const node of hasLostPrimary ? absent : suspects) rejoinLog.noteFolder(storeOf(node), folder);
      if (hasLostPrimary) disk.reveal(folder);
      folder.mirrors = folder.mirrors.filter((node) => !isOut(node));
      folder.primaries = folder.primaries.filter((node) => !isOut(node));
    }
  }

  function applyToCopy(copy: Copy): void {
    if (copy.learner !== undefined && isOut(copy.learner)) copy.learner = undefined;
    if (copy.role === 'incoming' || copy.isInDoubt) return;
    const out = copy.holders.filter(({ node }) => isOut(node));
    if (out.length === 0) return;
    const hasLostPrimary = out[0] === copy.holders[0];
    for (const holder of out) rejoinLog.noteCopy(byStore(holder, before), copy);
    for (const { node } of out) copy.dropHolder(node);
    if (!hasLostPrimary || copy.role !== 'secondary') return;
    if (copy.isTermBehind) copy.term++;
    copy.isTermBehind = false;
    copy.role = 'undecided';
    election.undecided.add(copy);
  }

  /** A copy in doubt waits for a lost holder, but not for one that has been removed, or is back with another store. */
  function noteAbsentHolders(copy: Copy): void {
    for (const holder of copy.holders) {
      if (storeIn(view, holder.node) === storeIn(before, holder.node)) continue;
      copy.absentHolders = [...copy.absentHolders, byStore(holder, before)];
      copy.dropHolder(holder.node);
    }
  }

  function doubtAll(): void {
    for (const copy of copies) {
      copy.learner = undefined;
      const isSole = copy.role === 'primary' && copy.holders.length === 1;
      if (copy.role !== 'incoming' && !isSole) election.doubt(copy);
    }
    for (const folder of folders) {
      disk.reveal(folder);
      folder.mirrors = folder.primaries = [];
    }
    // A node that has been back meanwhile may now hold the only copy of what these hints would remove. Only a journal
    // lets it tell that they are out of date.
    for (const absentStore of [...rejoinLog.absentStores.values()]) {
      const { lost } = absentStore;
      if (lost && view.lost.includes(lost.node) && view.memberOf(lost.node)?.since === lost.since) continue;
      if (journal.isKept) absentStore.lost = undefined;
      else rejoinLog.close(absentStore);
    }
    if (!view.up.every(isOut)) intents.clear();
  }
}
