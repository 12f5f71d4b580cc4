import { Pacer } from '../../../base/clock';
import { allFinished } from '../../../base/tasks';
import type { Context } from '../../../cluster/context';
import { checkEpoch } from '../../../cluster/epochs';
import type { View } from '../../../cluster/membership';
import type { RequestOf } from '../../../net/rpc/message';
import type { CopyHolder, ReplicaGroup } from '../../../net/rpc/messages/replicas';
import { isUsersFile, toSecondary, toSurvivor } from '../../../net/rpc/messages/replicas';
import type { NodeId } from '../../../net/rpc/rpc';
import type { AppliedOperations } from '../applied';
import type { Disk } from '../disk';
import { batchesOf, FILES_PER_MESSAGE } from '../pages';
import type { ReplicaPeers } from '../peers';
import { areSame, type Copy, nodesOf, otherHoldersOf } from '../records';
import type { Promoter } from './promoter';
import { byStore, type RejoinLog } from './rejoin-log';

/**
 * Chooses a primary for each file that has none. Every holder asks the others for their counts of changes and their
 * lists of holders, and applies the same rule to them, so they agree without a vote.
 */
export class Election {
  readonly undecided = new Set<Copy>();

  constructor(
    private readonly context: Pick<Context, 'clock' | 'membership' | 'rpc'>,
    private readonly disk: Disk,
    private readonly peers: ReplicaPeers,
    private readonly applied: AppliedOperations,
    private readonly rejoinLog: RejoinLog,
    private readonly promoter: Promoter,
  ) {}

  /** This node has been away, so its copy may be stale, and has no role until the holders have compared theirs. */
  doubt(copy: Copy): void {
    if (copy.role === 'primary') this.promoter.onDemoted(copy.ino);
    copy.role = 'undecided';
    copy.isInDoubt = true;
    this.undecided.add(copy);
  }

  /** Tells another holder, which has sent its own counts of changes, what this node knows of the files. */
  answer(asker: NodeId, { epoch, files }: RequestOf<typeof toSurvivor.compareGroups>) {
    return this.disk.withWriteLock(async () => {
      checkEpoch(this.context.membership, epoch);
      for (const { ino, sequence } of files) await this.giveWay(this.disk.catalog.copies.get(ino), asker, sequence);
      const copies = files.map(({ ino }) => this.disk.catalog.copies.get(ino));
      return {
        groups: copies.map((copy) => (copy?.role === 'incoming' ? undefined : copy?.group)),
        primaries: copies.flatMap((copy) => (copy?.role === 'primary' ? copy.ino : [])),
      };
    });
  }

  async decideAll(view: View): Promise<void> {
    const { rpc, membership } = this.context;
    const progress = () => this.peers.noteProgress();
    const [ready, pacer] = [new Array<Copy>(), new Pacer(this.context.clock)];
    for (const copy of this.undecided) {
      const present = copy.holders.filter(({ node }) => view.up.includes(node));
      if (copy.role !== 'undecided' && copy.role !== 'stranded') this.undecided.delete(copy);
      else if (present.length === copy.holders.length) ready.push(copy);
      else copy.role = present[0]?.node === rpc.self ? 'stranded' : 'undecided';
    }
    for (const batch of batchesOf(ready, FILES_PER_MESSAGE)) {
      const answers = new Map(batch.map((copy) => [copy, new Map<NodeId, ReplicaGroup>()]));
      const decided = new Set<number>();
      const consult = async (node: NodeId) => {
        const shared = batch.filter((copy) => copy.holderAt(node));
        const request = { epoch: view.epoch, files: shared.map(({ ino, sequence }) => ({ ino, sequence })) };
        const { groups, primaries } = await rpc.call(node, toSurvivor.compareGroups, request, progress);
        for (const ino of primaries) decided.add(ino);
        shared.forEach((copy, index) => groups[index] && answers.get(copy)?.set(node, groups[index]));
      };
      await allFinished(otherHoldersOf(batch, rpc.self).map(consult));
      await this.disk.withWriteLock(async () => {
        checkEpoch(membership, view.epoch);
        for (const [copy, groups] of answers)
          if (this.undecided.has(copy)) await this.decide(copy, groups, decided.has(copy.ino));
      });
      progress();
      if (pacer.isDue()) await pacer.rest();
    }
  }

  /** Removes this copy if the asker's is ahead. The asker goes on alone once it has the reply, so that cannot wait. */
  private async giveWay(copy: Copy | undefined, asker: NodeId, sequence: number): Promise<void> {
    if (!copy?.holderAt(asker) || copy.sequence >= sequence || !this.undecided.has(copy)) return;
    if (copy.role !== 'undecided' && copy.role !== 'stranded') return;
    await this.disk.discard(copy);
    this.undecided.delete(copy);
  }

  /** The holders with the most changes go on. The first of them on the latest list of holders is the primary. */
  private async decide(copy: Copy, others: ReadonlyMap<NodeId, ReplicaGroup>, hasPrimary: boolean): Promise<void> {
    const { context, disk, peers, applied } = this;
    const { self } = context.rpc;
    this.undecided.delete(copy);
    if ([...others.values()].some(({ sequence }) => sequence > copy.sequence)) return disk.discard(copy);
    const equals = new Map([...others].filter(([, { sequence }]) => sequence === copy.sequence));
    const groups = [...equals.values()];
    const leftOutBy = groups.find(({ term, holders }) => term >= copy.term && !nodesOf(holders).includes(self));
    if (leftOutBy) {
      // The primary may have counted on this copy all the same.
      peers.reportMissing(leftOutBy);
      return isUsersFile(copy.holderAt(self)) ? disk.release(copy) : disk.discard(copy);
    }
    copy.mayHaveUnrecordedCopy = copy.isInDoubt && copy.absentHolders.length + copy.holders.length > others.size + 1;
    const isEqual = ({ node }: CopyHolder) => node === self || equals.has(node);
    const firstOf = ({ holders }: ReplicaGroup) => holders.find(isEqual)?.node ?? Infinity;
    const latest = groups.reduce((a, b) => ((b.term - a.term || firstOf(a) - firstOf(b)) > 0 ? b : a), copy.group);
    // A holder that this one had not heard of, and so has not asked, may be the primary.
    const isUnasked = ({ node }: CopyHolder) =>
      firstOf(latest) !== self && !copy.holderAt(node) && peers.view.up.includes(node);
    const holders = latest.holders.filter((holder) => isEqual(holder) || isUnasked(holder));
    // Where the lists of holders differ, the file counts as dirty: the message that marks it clean brings the new list.
    const differs = (group: ReplicaGroup) => !areSame(nodesOf(group.holders), nodesOf(holders));
    copy.isDirty ||= holders[0]?.node === self && groups.some(differs);
    copy.group = { ...latest, holders };
    copy.isTermBehind = copy.isInDoubt && !hasPrimary && holders[0]?.node !== self;
    copy.isInDoubt = false;
    applied.note(copy.lastOperation);
    copy.role = 'secondary';
    if (copy.holders[0]?.node !== self) return;
    copy.term++;
    if (copy.absentHolders.length > 0) this.fork(copy);
    if (peers.view.isFirst) this.promoter.promote(copy, 0, 0);
    else this.promoter.promote(copy);
  }

  /**
   * A holder whose store is absent may have gone on with the file, and may come back with it. Two different files must
   * not share an identity, so this copy takes a new one, and is copied anew.
   */
  private fork(copy: Copy): void {
    const { rejoinLog, peers } = this;
    const { ino, globalId } = copy;
    const others = copy.holders.slice(1);
    for (const holder of [...copy.absentHolders, ...others.map((other) => byStore(other, peers.view))])
      rejoinLog.noteCopy(holder, copy, true);
    this.disk.catalog.renumber(copy, { ...this.disk.catalog.issueGlobalId(), birthtimeNs: globalId.birthtimeNs });
    copy.absentHolders = [];
    copy.holders = copy.holders.slice(0, 1);
    for (const other of others) {
      const { store } = byStore(other, peers.view);
      const dismissal = { ino, fate: isUsersFile(other) ? 'keep' : 'remove', ifIncoming: false } as const;
      const settled = () => copy.hints.filter((hint) => hint.store === store && hint.globalId === globalId);
      peers.deliver(other.node, toSecondary.dismiss, dismissal).then(
        (reply) => reply && settled().forEach((hint) => rejoinLog.cancel(hint)),
        () => undefined,
      );
    }
  }
}
