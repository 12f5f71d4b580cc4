import { Pacer } from '../../../base/clock';
import { messageOf } from '../../../base/errors';
import { allFinished } from '../../../base/locks';
import { checkEpoch, DRIFT_ALLOWANCE, hasPast, isIntact, leaseMsOf } from '../../../cluster/context';
import { newsDelayMsOf } from '../../../cluster/follower';
import type { View } from '../../../cluster/membership';
import { type Group, type Holder, isUsers, toSecondary, toSurvivor } from '../../../net/rpc/messages/replicas';
import type { NodeId } from '../../../net/rpc/rpc';
import { Unreachable } from '../../../net/rpc/unreachable';
import { catchUp } from './catch-up';
import { restore } from '../journal/restore';
import { hasMissedNothing } from './ledger';
import type { Mirror } from '../primary/mirror';
import { batchesOf } from '../pages';
import type { ReplicaParts } from '../parts';
import { Copy, type Folder, type StoreHolder, union } from '../records';
import { rejoinFolders, rolesIn } from './rejoin-folders';
import type { RollForward } from './roll-forward';

const FILES_PER_MESSAGE = 256;

/** Brings the catalog up to each new view: who is out, what they are owed, and who is each file's primary now. */
export class Succession {
  private hasBeenAway: boolean;
  /** The directories' mirrors are as the journal had them. */
  private hasRestoredFolders = false;
  private catchingUp: { readonly view: View; readonly done: Promise<void> } | undefined;
  private readonly unsettled = new Set<Copy>();

  /** @param onDemoted Told of a file whose handles here are no longer good. */
  constructor(
    private readonly parts: ReplicaParts,
    private readonly mirror: Mirror,
    private readonly rollForward: RollForward,
    private readonly onDemoted: (ino: number) => void,
  ) {
    const { context, catalog, partners, journal } = parts;
    const { membership, rpc } = context;
    /** A node says nothing of its copies before it has removed those that are out of date. */
    const enter = async (epoch: number, progress: () => void) => {
      await membership.reach(epoch);
      await partners.sorted(progress);
      checkEpoch(membership, epoch);
      await partners.reporting(progress, this.catchUpIn(membership.view));
      checkEpoch(membership, epoch);
    };
    rpc.handle(toSurvivor.folders, async ({ epoch, paths }, { from, progress }) => {
      await enter(epoch, progress);
      return { roles: rolesIn(catalog, from, paths) };
    });
    rpc.handle(toSurvivor.consult, async ({ epoch, files }, { from, progress }) => {
      await enter(epoch, progress);
      await rollForward.run(epoch, this.unsettled);
      return parts.disk.changing(async () => {
        checkEpoch(membership, epoch);
        for (const { ino, sequence } of files) await this.giveWay(catalog.copies.get(ino), from, sequence);
        const copies = files.map(({ ino }) => catalog.copies.get(ino));
        return {
          groups: copies.map((copy) => (copy?.role === 'incoming' ? undefined : copy?.group)),
          primaries: copies.flatMap((copy) => (copy?.role === 'primary' ? copy.ino : [])),
        };
      });
    });
    const noteSorting = (sorting: Promise<void>) => {
      const sorted: Promise<void> = this.logging(sorting).then(() => {
        if (partners.sorting === sorted) partners.sorting = undefined;
      });
      partners.sorting = sorted;
    };
    this.hasBeenAway = hasPast(membership.view);
    if (journal.file.storeId !== undefined)
      noteSorting(parts.disk.changing(() => journal.loading(() => this.resume())));
    if (this.hasBeenAway) this.settle();
    membership.onView(() => {
      noteSorting(Promise.resolve(partners.sorting).then(() => parts.disk.changing(() => this.sort())));
      this.settle();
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
    const { context, disk, wants } = this.parts;
    const nowMs = context.clock.nowMs();
    // Any that are left are from before a hand-over.
    this.onDemoted(copy.ino);
    copy.role = 'primary';
    copy.inheritance = {
      tokensUntilMs: nowMs + graceMs,
      locksUntilMs: nowMs + lockGraceMs,
      locksFromTurn: copy.turn - (this.hasComeStraightBack(copy) ? 2 : 1),
      usedBy: undefined,
    };
    for (const { folder } of copy.names) disk.reveal(folder);
    if (copy.isHot) this.mirror.warm(copy);
    wants.reconsider(copy);
  }

  /** The lease wait: the old primary serves only while this node's last word to it holds. */
  graceMs(): number {
    return leaseMsOf(this.parts.context.config) * DRIFT_ALLOWANCE;
  }

  /** One that is handed locks gives no new ones for two leases, and gives none a lease after this node's last word. */
  private hasComeStraightBack({ handedOver, turn }: Copy): boolean {
    const { context, partners } = this.parts;
    if (handedOver?.turn !== turn - 1) return false;
    return partners.lastAnsweredMs(handedOver.to) < handedOver.atMs + leaseMsOf(context.config);
  }

  private settle(): void {
    const { partners, context } = this.parts;
    const run = async () => {
      let view: View;
      do {
        await partners.sorted();
        ({ view } = partners);
        if (!view.up.includes(context.rpc.self) || partners.isClosed) break;
      } while (!(await this.attempt(view)) || view !== context.membership.view);
      partners.settling = undefined;
      this.parts.wants.onWork();
    };
    partners.settling ??= run();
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
      await this.parts.partners.awaitNews(view.epoch, error instanceof Unreachable ? error.peer : undefined);
      return false;
    }
  }

  /** Runs once in each view. */
  private catchUpIn(view: View): Promise<void> {
    const run = async () => {
      if (this.hasBeenAway) await catchUp(this.parts, view, 'all');
      else if ([...this.unsettled].some(({ isDoubted }) => isDoubted)) await catchUp(this.parts, view, 'doubted');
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
    const { catalog, partners, ledger, wants } = this.parts;
    await restore(this.parts);
    this.hasRestoredFolders = true;
    for (const copy of catalog.copies.values()) this.unsettled.add(copy);
    ledger.trim(partners.view);
    // Nodes stop one after another, so the last ones have seen the first as lost. A copy that has missed nothing counts again.
    for (const { id: node, storeId, state } of partners.view.members) {
      for (const debt of (state === 'up' && ledger.accounts.get(storeId)?.debts) || []) {
        const { subject: copy, mark, readmitted, usersSequence } = debt;
        if (!(copy instanceof Copy) || !hasMissedNothing(debt)) continue;
        const origin = usersSequence === undefined ? 'made' : 'found';
        const isWanted = origin === 'found' || copy.holders.length < wants.of(copy);
        if (isWanted && !copy.holderAt(node)) copy.holders = [...copy.holders, { node, mark, origin, readmitted }];
      }
    }
  }

  private logging(work: Promise<void>): Promise<void> {
    return work.catch((error: unknown) =>
      this.parts.context.log('error', `Sorting the copies failed: ${messageOf(error)}`),
    );
  }

  private async sort(): Promise<void> {
    const { context, catalog, disk, partners, marks, wants, ledger, intents } = this.parts;
    const { view } = context.membership;
    const before = partners.view;
    if (view === before) return;
    const isOut = (node: NodeId) => !isIntact(view, node, before.epoch);
    const wasAway = isOut(context.rpc.self);
    const [copies, folders] = [[...catalog.copies.values()], [...catalog.allFolders()]];
    partners.view = view;
    marks.forgetPartners();
    if (wasAway) this.doubtAll(view, before, copies, folders);
    else {
      const justOut = before.up.filter(isOut);
      const absent = union(justOut, view.lost);
      const storeOf = (node: NodeId) => storeIn(before.memberOf(node) ? before : view, node);
      for (const node of absent) ledger.accountOf(storeOf(node), node);
      for (const node of justOut) ledger.noteMoves(storeOf(node), intents.directoryMoves());
      for (const copy of copies) this.sortCopy(copy, before, isOut);
      for (const folder of folders) this.sortFolder(folder, justOut, absent, isOut, storeOf);
    }
    for (const copy of this.unsettled) if (copy.isDoubted) this.noteUnheard(copy, view, before);
    ledger.trim(view);
    for (const record of [...copies, ...folders]) wants.reconsider(record);
    const isAbandoned = ({ role, holders: [primary] }: Copy) =>
      role === 'incoming' && (wasAway || !primary || isOut(primary.node));
    for (const copy of copies.filter(isAbandoned)) await disk.discard(copy);
  }

  private sortCopy(copy: Copy, before: View, isOut: (node: NodeId) => boolean): void {
    if (copy.learner !== undefined && isOut(copy.learner)) copy.learner = undefined;
    if (copy.role === 'incoming' || copy.isDoubted) return;
    const out = copy.holders.filter(({ node }) => isOut(node));
    if (out.length === 0) return;
    const hasLostPrimary = out[0] === copy.holders[0];
    for (const holder of out) {
      this.parts.ledger.noteCopy(byStore(holder, before), copy, { isPrimary: hasLostPrimary && holder === out[0] });
      copy.dropHolder(holder.node);
    }
    if (!hasLostPrimary || copy.role !== 'secondary') return;
    if (copy.isTurnBehind) copy.turn++;
    copy.isTurnBehind = false;
    copy.role = 'undecided';
    this.unsettled.add(copy);
  }

  /** A copy in doubt waits for a lost holder, but not for one that has been removed, or is back with another store. */
  private noteUnheard(copy: Copy, view: View, before: View): void {
    for (const holder of copy.holders) {
      if (storeIn(view, holder.node) === storeIn(before, holder.node)) continue;
      copy.unheard = [...copy.unheard, byStore(holder, before)];
      copy.dropHolder(holder.node);
    }
  }

  private sortFolder(
    folder: Folder,
    justOut: readonly NodeId[],
    absent: readonly NodeId[],
    isOut: (node: NodeId) => boolean,
    storeOf: (node: NodeId) => number,
  ): void {
    const { ledger, disk } = this.parts;
    const hasLostPrimary = folder.primaries.some(isOut);
    folder.isInherited ||= hasLostPrimary;
    // Only the primary knew its other mirrors, so any node that is out, now or later, may be one.
    const suspects = folder.isInherited ? justOut : folder.mirrors.filter(isOut);
    for (const node of hasLostPrimary ? absent : suspects) ledger.noteFolder(storeOf(node), folder);
    if (hasLostPrimary) disk.reveal(folder);
    folder.mirrors = folder.mirrors.filter((node) => !isOut(node));
    folder.primaries = folder.primaries.filter((node) => !isOut(node));
  }

  private doubtAll(view: View, before: View, copies: readonly Copy[], folders: readonly Folder[]): void {
    const { disk, ledger, intents, journal } = this.parts;
    this.hasBeenAway = true;
    for (const copy of copies) {
      copy.learner = undefined;
      if (copy.role === 'incoming' || (copy.role === 'primary' && copy.holders.length === 1)) continue;
      if (copy.role === 'primary') this.onDemoted(copy.ino);
      copy.role = 'undecided';
      copy.isDoubted = true;
      this.unsettled.add(copy);
    }
    for (const folder of folders) {
      disk.reveal(folder);
      folder.mirrors = folder.primaries = [];
    }
    // A node that has been back meanwhile may now hold the only copy of what these would remove. Only by its
    // journal can it tell that they are old.
    for (const account of [...ledger.accounts.values()]) {
      const { lost } = account;
      if (lost && view.lost.includes(lost.node) && view.memberOf(lost.node)?.since === lost.since) continue;
      if (journal.isKept) account.lost = undefined;
      else ledger.close(account);
    }
    if (view.up.some((node) => isIntact(view, node, before.epoch))) intents.clear();
  }

  private async decideAll(view: View): Promise<void> {
    const { context, disk, partners } = this.parts;
    const { rpc, membership } = context;
    const progress = () => partners.noteProgress();
    checkEpoch(membership, view.epoch);
    await this.rollForward.run(view.epoch, this.unsettled);
    const [ready, pacer] = [new Array<Copy>(), new Pacer(context.clock)];
    for (const copy of this.unsettled) {
      const present = copy.holders.filter(({ node }) => view.up.includes(node));
      if (copy.role !== 'undecided' && copy.role !== 'stranded') this.unsettled.delete(copy);
      else if (present.length === copy.holders.length) ready.push(copy);
      else copy.role = present[0]?.node === rpc.self ? 'stranded' : 'undecided';
    }
    for (const batch of batchesOf(ready, FILES_PER_MESSAGE)) {
      const answers = new Map(batch.map((copy) => [copy, new Map<NodeId, Group>()]));
      const decided = new Set<number>();
      const consult = async (node: NodeId) => {
        const shared = batch.filter((copy) => copy.holderAt(node));
        const request = { epoch: view.epoch, files: shared.map(({ ino, sequence }) => ({ ino, sequence })) };
        const { groups, primaries } = await rpc.call(node, toSurvivor.consult, request, progress);
        for (const ino of primaries) decided.add(ino);
        shared.forEach((copy, index) => groups[index] && answers.get(copy)?.set(node, groups[index]));
      };
      const others = new Set(batch.flatMap(({ holders }) => holders.map(({ node }) => node)));
      others.delete(rpc.self);
      await allFinished([...others].map(consult));
      await disk.changing(async () => {
        checkEpoch(membership, view.epoch);
        for (const [copy, groups] of answers)
          if (this.unsettled.has(copy)) await this.decide(copy, groups, decided.has(copy.ino));
      });
      progress();
      if (pacer.isDue()) await pacer.rest();
    }
  }

  /** A holder that is ahead goes on alone once it has its answer, so a copy that is behind must be gone by then. */
  private async giveWay(copy: Copy | undefined, asker: NodeId, sequence: number): Promise<void> {
    if (!copy?.holderAt(asker) || copy.sequence >= sequence || !this.unsettled.has(copy)) return;
    if (copy.role !== 'undecided' && copy.role !== 'stranded') return;
    await this.parts.disk.discard(copy);
    this.unsettled.delete(copy);
  }

  /** The holders that have had the most changes go on, in the order of the latest list. */
  private async decide(copy: Copy, others: ReadonlyMap<NodeId, Group>, hasPrimary: boolean): Promise<void> {
    const { context, disk, partners, applied } = this.parts;
    const { self } = context.rpc;
    this.unsettled.delete(copy);
    if ([...others.values()].some(({ sequence }) => sequence > copy.sequence)) return disk.discard(copy);
    const equals = new Map([...others].filter(([, { sequence }]) => sequence === copy.sequence));
    const leftOutBy = [...equals.values()].find((group) => group.turn >= copy.turn && !isAmong(group, self));
    if (leftOutBy) {
      // The primary may have counted on this copy all the same.
      partners.reportMissing(leftOutBy);
      return isUsers(copy.holderAt(self)) ? disk.release(copy) : disk.discard(copy);
    }
    copy.mayHaveTwin = copy.isDoubted && copy.unheard.length + copy.holders.length > others.size + 1;
    const isEqual = ({ node }: Holder) => node === self || equals.has(node);
    const firstOf = ({ holders }: Group) => holders.find(isEqual)?.node ?? Infinity;
    const latest = [...equals.values()].reduce(
      (a, b) => ((b.turn - a.turn || firstOf(a) - firstOf(b)) > 0 ? b : a),
      copy.group,
    );
    // A holder that this one had not heard of, and so has not asked, may be the primary.
    const isUnasked = ({ node }: Holder) =>
      firstOf(latest) !== self && !copy.holderAt(node) && partners.view.up.includes(node);
    const holders = latest.holders.filter((holder) => isEqual(holder) || isUnasked(holder));
    // Its cooling will tell the others who the holders are.
    copy.isHot ||= holders[0]?.node === self && [...equals.values()].some((group) => !hasHolders(group, holders));
    copy.group = { ...latest, holders };
    copy.isTurnBehind = copy.isDoubted && !hasPrimary && holders[0]?.node !== self;
    copy.isDoubted = false;
    applied.note(copy.lastOperation);
    copy.role = 'secondary';
    if (copy.holders[0]?.node !== self) return;
    copy.turn++;
    if (copy.unheard.length > 0) this.fork(copy);
    if (partners.view.isFirst) this.promote(copy, 0, 0);
    else this.promote(copy);
  }

  /**
   * A holder that cannot be asked may have gone on with the file, and may come back with it. Two files must not share an
   * identity, so this copy takes a new one, and is copied anew.
   */
  private fork(copy: Copy): void {
    const { catalog, ledger, partners } = this.parts;
    const { ino, lineage } = copy;
    const others = copy.holders.slice(1);
    for (const holder of [...copy.unheard, ...others.map((other) => byStore(other, partners.view))])
      ledger.noteCopy(holder, copy, { isFork: true });
    catalog.renumber(copy, { ...catalog.issueLineage(), birthtimeNs: lineage.birthtimeNs });
    copy.unheard = [];
    copy.holders = copy.holders.slice(0, 1);
    for (const other of others) {
      const { store } = byStore(other, partners.view);
      const dismissal = { ino, fate: isUsers(other) ? 'keep' : 'remove', ifIncoming: false } as const;
      const settled = () => copy.debts.filter((debt) => debt.store === store && debt.lineage === lineage);
      partners.deliver(other.node, toSecondary.dismiss, dismissal).then(
        (reply) => reply && settled().forEach((debt) => ledger.cancel(debt)),
        () => undefined,
      );
    }
  }
}

function storeIn(view: View, node: NodeId): number {
  return view.memberOf(node)?.storeId ?? 0;
}

function byStore({ node, ...holder }: Holder, view: View): StoreHolder {
  return { store: storeIn(view, node), ...holder };
}

function isAmong({ holders }: Group, node: NodeId): boolean {
  return holders.some((holder) => holder.node === node);
}

function hasHolders({ holders }: Group, others: readonly Holder[]): boolean {
  return holders.length === others.length && holders.every(({ node }, index) => node === others[index]?.node);
}
