import { Pacer } from '../../../base/clock';
import { messageOf } from '../../../base/errors';
import { allFinished } from '../../../base/locks';
import { checkEpoch, hasPast, isIntact } from '../../../cluster/epochs';
import { DRIFT_ALLOWANCE, leaseMsOf } from '../../../cluster/timing';
import { newsDelayMsOf } from '../../../cluster/base-membership';
import type { View } from '../../../cluster/membership';
import {
  type ReplicaGroup,
  type CopyHolder,
  isUsersFile,
  toSecondary,
  toSurvivor,
} from '../../../net/rpc/messages/replicas';
import type { NodeId } from '../../../net/rpc/rpc';
import { Unreachable } from '../../../net/rpc/unreachable';
import { catchUp } from './catch-up';
import { restoreFromJournal } from '../journal/restore';
import { hasMissedNothing } from './rejoin-log';
import type { FileMirror } from '../primary/file-mirror';
import { batchesOf } from '../pages';
import type { ReplicaParts } from '../parts';
import { Copy, type Folder, type StoreHolder, union } from '../records';
import { rejoinFolders, rolesIn } from './rejoin-folders';
import type { RollForward } from './roll-forward';

const FILES_PER_MESSAGE = 256;

/** Brings the catalog up to each new view: who is out, what they are owed, and who is each file's primary now. */
export class Failover {
  private hasBeenAway: boolean;
  /** The directories' mirrors are as the journal had them. */
  private hasRestoredFolders = false;
  private catchingUp: { readonly view: View; readonly done: Promise<void> } | undefined;
  private readonly undecided = new Set<Copy>();

  /** @param onDemoted Told of a file whose handles here are no longer good. */
  constructor(
    private readonly parts: ReplicaParts,
    private readonly mirror: FileMirror,
    private readonly rollForward: RollForward,
    private readonly onDemoted: (ino: number) => void,
  ) {
    const { context, catalog, peers, journal } = parts;
    const { membership, rpc } = context;
    /** A node says nothing of its copies before it has removed those that are out of date. */
    const enter = async (epoch: number, progress: () => void) => {
      await membership.reach(epoch);
      await peers.viewApplied(progress);
      checkEpoch(membership, epoch);
      await peers.reporting(progress, this.catchUpIn(membership.view));
      checkEpoch(membership, epoch);
    };
    rpc.handle(toSurvivor.folders, async ({ epoch, paths }, { from, progress }) => {
      await enter(epoch, progress);
      return { roles: rolesIn(catalog, from, paths) };
    });
    rpc.handle(toSurvivor.compareGroups, async ({ epoch, files }, { from, progress }) => {
      await enter(epoch, progress);
      await rollForward.run(epoch, this.undecided);
      return parts.disk.withWriteLock(async () => {
        checkEpoch(membership, epoch);
        for (const { ino, sequence } of files) await this.giveWay(catalog.copies.get(ino), from, sequence);
        const copies = files.map(({ ino }) => catalog.copies.get(ino));
        return {
          groups: copies.map((copy) => (copy?.role === 'incoming' ? undefined : copy?.group)),
          primaries: copies.flatMap((copy) => (copy?.role === 'primary' ? copy.ino : [])),
        };
      });
    });
    const noteApplying = (applying: Promise<void>) => {
      const applied: Promise<void> = this.logging(applying).then(() => {
        if (peers.applyingView === applied) peers.applyingView = undefined;
      });
      peers.applyingView = applied;
    };
    this.hasBeenAway = hasPast(membership.view);
    if (journal.file.storeId !== undefined)
      noteApplying(parts.disk.withWriteLock(() => journal.loading(() => this.resume())));
    if (this.hasBeenAway) this.recover();
    membership.onView(() => {
      noteApplying(Promise.resolve(peers.applyingView).then(() => parts.disk.withWriteLock(() => this.applyView())));
      this.recover();
    });
  }

  /**
   * @param graceMs For how long the old primary's tokens may still be in use.
   * @param lockGraceMs For how long its locks may be reclaimed. They do not run out, so their holders must hear of it first.
   */
  promote(
    copy: Copy,
    graceMs = this.graceMs(),
    lockGraceMs = graceMs + newsDelayMsOf(this.parts.context.config.failureTimeoutMs),
  ): void {
    const { context, disk, replication } = this.parts;
    const nowMs = context.clock.nowMs();
    // Any that are left are from before a hand-over.
    this.onDemoted(copy.ino);
    copy.role = 'primary';
    copy.grace = {
      tokensUntilMs: nowMs + graceMs,
      locksUntilMs: nowMs + lockGraceMs,
      locksFromTerm: copy.term - (this.hasComeStraightBack(copy) ? 2 : 1),
      usedBy: undefined,
    };
    for (const { folder } of copy.names) disk.reveal(folder);
    if (copy.isDirty) this.mirror.markDirty(copy);
    replication.reconsider(copy);
  }

  /** The lease wait: the old primary serves only while this node's last word to it holds. */
  graceMs(): number {
    return leaseMsOf(this.parts.context.config) * DRIFT_ALLOWANCE;
  }

  /** One that is handed locks gives no new ones for two leases, and gives none a lease after this node's last word. */
  private hasComeStraightBack({ handedOver, term }: Copy): boolean {
    const { context, peers } = this.parts;
    if (handedOver?.term !== term - 1) return false;
    return peers.lastAnsweredMs(handedOver.to) < handedOver.atMs + leaseMsOf(context.config);
  }

  private recover(): void {
    const { peers, context } = this.parts;
    const run = async () => {
      let view: View;
      do {
        await peers.viewApplied();
        ({ view } = peers);
        if (!view.up.includes(context.rpc.self) || peers.isClosed) break;
      } while (!(await this.attempt(view)) || view !== context.membership.view);
      peers.recovering = undefined;
      this.parts.replication.onWork();
    };
    peers.recovering ??= run();
  }

  private async attempt(view: View): Promise<boolean> {
    try {
      await this.catchUpIn(view);
      if (this.hasRestoredFolders) await rejoinFolders(this.parts, view.epoch);
      this.hasRestoredFolders = false;
      await this.decideAll(view);
      return true;
    } catch (error) {
      this.parts.context.log('debug', `Settling the copies must be tried again: ${messageOf(error)}.`);
      await this.parts.peers.pauseForNewView(view.epoch, error instanceof Unreachable ? error.peer : undefined);
      return false;
    }
  }

  /** Runs once in each view. */
  private catchUpIn(view: View): Promise<void> {
    const run = async () => {
      if (this.hasBeenAway) await catchUp(this.parts, view, 'all');
      else if ([...this.undecided].some(({ isInDoubt }) => isInDoubt)) await catchUp(this.parts, view, 'doubted');
      if (view === this.parts.context.membership.view) this.hasBeenAway = false;
    };
    if (this.catchingUp?.view !== view) {
      const round = (this.catchingUp = { view, done: run() });
      round.done.catch(() => this.catchingUp === round && (this.catchingUp = undefined));
    }
    return this.catchingUp.done;
  }

  /** Takes up where this store's last process left off. */
  private async resume(): Promise<void> {
    const { catalog, peers, rejoinLog, replication } = this.parts;
    await restoreFromJournal(this.parts);
    this.hasRestoredFolders = true;
    for (const copy of catalog.copies.values()) this.undecided.add(copy);
    rejoinLog.trim(peers.view);
    // Nodes stop one after another, so the last ones have seen the first as lost. A copy that has missed nothing counts again.
    for (const { id: node, storeId, state } of peers.view.members) {
      for (const hint of (state === 'up' && rejoinLog.absentStores.get(storeId)?.hints) || []) {
        const { subject: copy, inodeHash, readmitted, usersSequence } = hint;
        if (!(copy instanceof Copy) || !hasMissedNothing(hint)) continue;
        const origin = usersSequence === undefined ? 'made' : 'found';
        const isWanted = origin === 'found' || copy.holders.length < replication.wantedFor(copy);
        if (isWanted && !copy.holderAt(node)) copy.holders = [...copy.holders, { node, inodeHash, origin, readmitted }];
      }
    }
  }

  private logging(work: Promise<void>): Promise<void> {
    return work.catch((error: unknown) =>
      this.parts.context.log('error', `Sorting the copies failed: ${messageOf(error)}`),
    );
  }

  private async applyView(): Promise<void> {
    const { context, catalog, disk, peers, publisher, replication, rejoinLog, intents } = this.parts;
    const { view } = context.membership;
    const before = peers.view;
    if (view === before) return;
    const isOut = (node: NodeId) => !isIntact(view, node, before.epoch);
    const wasAway = isOut(context.rpc.self);
    const [copies, folders] = [[...catalog.copies.values()], [...catalog.allFolders()]];
    peers.view = view;
    publisher.forgetPartners();
    if (wasAway) this.doubtAll(view, before, copies, folders);
    else {
      const justOut = before.up.filter(isOut);
      const absent = union(justOut, view.lost);
      const storeOf = (node: NodeId) => storeIn(before.memberOf(node) ? before : view, node);
      for (const node of absent) rejoinLog.ensureAbsent(storeOf(node), node);
      for (const node of justOut) rejoinLog.noteMoves(storeOf(node), intents.directoryMoves());
      for (const copy of copies) this.applyToCopy(copy, before, isOut);
      for (const folder of folders) this.applyToFolder(folder, justOut, absent, isOut, storeOf);
    }
    for (const copy of this.undecided) if (copy.isInDoubt) this.noteAbsentHolders(copy, view, before);
    rejoinLog.trim(view);
    for (const record of [...copies, ...folders]) replication.reconsider(record);
    const isAbandoned = ({ role, holders: [primary] }: Copy) =>
      role === 'incoming' && (wasAway || !primary || isOut(primary.node));
    for (const copy of copies.filter(isAbandoned)) await disk.discard(copy);
  }

  private applyToCopy(copy: Copy, before: View, isOut: (node: NodeId) => boolean): void {
    if (copy.learner !== undefined && isOut(copy.learner)) copy.learner = undefined;
    if (copy.role === 'incoming' || copy.isInDoubt) return;
    const out = copy.holders.filter(({ node }) => isOut(node));
    if (out.length === 0) return;
    const hasLostPrimary = out[0] === copy.holders[0];
    for (const holder of out) {
      this.parts.rejoinLog.noteCopy(byStore(holder, before), copy, { isPrimary: hasLostPrimary && holder === out[0] });
      copy.dropHolder(holder.node);
    }
    if (!hasLostPrimary || copy.role !== 'secondary') return;
    if (copy.isTermBehind) copy.term++;
    copy.isTermBehind = false;
    copy.role = 'undecided';
    this.undecided.add(copy);
  }

  /** A copy in doubt waits for a lost holder, but not for one that has been removed, or is back with another store. */
  private noteAbsentHolders(copy: Copy, view: View, before: View): void {
    for (const holder of copy.holders) {
      if (storeIn(view, holder.node) === storeIn(before, holder.node)) continue;
      copy.absentHolders = [...copy.absentHolders, byStore(holder, before)];
      copy.dropHolder(holder.node);
    }
  }

  private applyToFolder(
    folder: Folder,
    justOut: readonly NodeId[],
    absent: readonly NodeId[],
    isOut: (node: NodeId) => boolean,
    storeOf: (node: NodeId) => number,
  ): void {
    const { rejoinLog, disk } = this.parts;
    const hasLostPrimary = folder.primaries.some(isOut);
    folder.isInherited ||= hasLostPrimary;
    // Only the primary knew its other mirrors, so any node that is out, now or later, may be one.
    const suspects = folder.isInherited ? justOut : folder.mirrors.filter(isOut);
    for (const node of hasLostPrimary ? absent : suspects) rejoinLog.noteFolder(storeOf(node), folder);
    if (hasLostPrimary) disk.reveal(folder);
    folder.mirrors = folder.mirrors.filter((node) => !isOut(node));
    folder.primaries = folder.primaries.filter((node) => !isOut(node));
  }

  private doubtAll(view: View, before: View, copies: readonly Copy[], folders: readonly Folder[]): void {
    const { disk, rejoinLog, intents, journal } = this.parts;
    this.hasBeenAway = true;
    for (const copy of copies) {
      copy.learner = undefined;
      if (copy.role === 'incoming' || (copy.role === 'primary' && copy.holders.length === 1)) continue;
      if (copy.role === 'primary') this.onDemoted(copy.ino);
      copy.role = 'undecided';
      copy.isInDoubt = true;
      this.undecided.add(copy);
    }
    for (const folder of folders) {
      disk.reveal(folder);
      folder.mirrors = folder.primaries = [];
    }
    // A node that has been back meanwhile may now hold the only copy of what these would remove. Only by its
    // journal can it tell that they are old.
    for (const absentStore of [...rejoinLog.absentStores.values()]) {
      const { lost } = absentStore;
      if (lost && view.lost.includes(lost.node) && view.memberOf(lost.node)?.since === lost.since) continue;
      if (journal.isKept) absentStore.lost = undefined;
      else rejoinLog.close(absentStore);
    }
    if (view.up.some((node) => isIntact(view, node, before.epoch))) intents.clear();
  }

  private async decideAll(view: View): Promise<void> {
    const { context, disk, peers } = this.parts;
    const { rpc, membership } = context;
    const progress = () => peers.noteProgress();
    checkEpoch(membership, view.epoch);
    await this.rollForward.run(view.epoch, this.undecided);
    const [ready, pacer] = [new Array<Copy>(), new Pacer(context.clock)];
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
      const others = new Set(batch.flatMap(({ holders }) => holders.map(({ node }) => node)));
      others.delete(rpc.self);
      await allFinished([...others].map(consult));
      await disk.withWriteLock(async () => {
        checkEpoch(membership, view.epoch);
        for (const [copy, groups] of answers)
          if (this.undecided.has(copy)) await this.decide(copy, groups, decided.has(copy.ino));
      });
      progress();
      if (pacer.isDue()) await pacer.rest();
    }
  }

  /** A holder that is ahead goes on alone once it has its answer, so a copy that is behind must be gone by then. */
  private async giveWay(copy: Copy | undefined, asker: NodeId, sequence: number): Promise<void> {
    if (!copy?.holderAt(asker) || copy.sequence >= sequence || !this.undecided.has(copy)) return;
    if (copy.role !== 'undecided' && copy.role !== 'stranded') return;
    await this.parts.disk.discard(copy);
    this.undecided.delete(copy);
  }

  /** The holders that have had the most changes go on, in the order of the latest list. */
  private async decide(copy: Copy, others: ReadonlyMap<NodeId, ReplicaGroup>, hasPrimary: boolean): Promise<void> {
    const { context, disk, peers, applied } = this.parts;
    const { self } = context.rpc;
    this.undecided.delete(copy);
    if ([...others.values()].some(({ sequence }) => sequence > copy.sequence)) return disk.discard(copy);
    const equals = new Map([...others].filter(([, { sequence }]) => sequence === copy.sequence));
    const leftOutBy = [...equals.values()].find((group) => group.term >= copy.term && !isAmong(group, self));
    if (leftOutBy) {
      // The primary may have counted on this copy all the same.
      peers.reportMissing(leftOutBy);
      return isUsersFile(copy.holderAt(self)) ? disk.release(copy) : disk.discard(copy);
    }
    copy.mayHaveUnrecordedCopy = copy.isInDoubt && copy.absentHolders.length + copy.holders.length > others.size + 1;
    const isEqual = ({ node }: CopyHolder) => node === self || equals.has(node);
    const firstOf = ({ holders }: ReplicaGroup) => holders.find(isEqual)?.node ?? Infinity;
    const latest = [...equals.values()].reduce(
      (a, b) => ((b.term - a.term || firstOf(a) - firstOf(b)) > 0 ? b : a),
      copy.group,
    );
    // A holder that this one had not heard of, and so has not asked, may be the primary.
    const isUnasked = ({ node }: CopyHolder) =>
      firstOf(latest) !== self && !copy.holderAt(node) && peers.view.up.includes(node);
    const holders = latest.holders.filter((holder) => isEqual(holder) || isUnasked(holder));
    // Its cooling will tell the others who the holders are.
    copy.isDirty ||= holders[0]?.node === self && [...equals.values()].some((group) => !hasHolders(group, holders));
    copy.group = { ...latest, holders };
    copy.isTermBehind = copy.isInDoubt && !hasPrimary && holders[0]?.node !== self;
    copy.isInDoubt = false;
    applied.note(copy.lastOperation);
    copy.role = 'secondary';
    if (copy.holders[0]?.node !== self) return;
    copy.term++;
    if (copy.absentHolders.length > 0) this.fork(copy);
    if (peers.view.isFirst) this.promote(copy, 0, 0);
    else this.promote(copy);
  }

  /**
   * A holder that cannot be asked may have gone on with the file, and may come back with it. Two files must not share an
   * identity, so this copy takes a new one, and is copied anew.
   */
  private fork(copy: Copy): void {
    const { catalog, rejoinLog, peers } = this.parts;
    const { ino, globalId } = copy;
    const others = copy.holders.slice(1);
    for (const holder of [...copy.absentHolders, ...others.map((other) => byStore(other, peers.view))])
      rejoinLog.noteCopy(holder, copy, { isFork: true });
    catalog.renumber(copy, { ...catalog.issueGlobalId(), birthtimeNs: globalId.birthtimeNs });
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

function storeIn(view: View, node: NodeId): number {
  return view.memberOf(node)?.storeId ?? 0;
}

function byStore({ node, ...holder }: CopyHolder, view: View): StoreHolder {
  return { store: storeIn(view, node), ...holder };
}

function isAmong({ holders }: ReplicaGroup, node: NodeId): boolean {
  return holders.some((holder) => holder.node === node);
}

function hasHolders({ holders }: ReplicaGroup, others: readonly CopyHolder[]): boolean {
  return holders.length === others.length && holders.every(({ node }, index) => node === others[index]?.node);
}
