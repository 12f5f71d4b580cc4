import { messageOf } from '../core/errors';
import { allFinished } from '../core/locks';
import { checkEpoch, DRIFT_ALLOWANCE, isIntact, leaseMsOf } from '../membership/context';
import { newsDelayMsOf } from '../membership/follower';
import type { View } from '../membership/membership';
import { type Group, toSurvivor } from '../rpc/messages/replicas';
import type { NodeId } from '../rpc/rpc';
import { Unreachable } from '../rpc/unreachable';
import { catchUp } from './catch-up';
import type { Mirror } from './mirror';
import { batchesOf } from './pages';
import type { ReplicaParts } from './parts';
import { type Copy, type Folder, union } from './records';
import type { RollForward } from './roll-forward';

const FILES_PER_MESSAGE = 256;

/** Brings the catalog up to each new view: who is out, what they are owed, and who is each file's primary now. */
export class Succession {
  private hasBeenAway: boolean;
  private readonly unsettled = new Set<Copy>();

  /** @param onDemoted Told of a file whose handles here are no longer good. */
  constructor(
    private readonly parts: ReplicaParts,
    private readonly mirror: Mirror,
    private readonly rollForward: RollForward,
    private readonly onDemoted: (ino: number) => void,
  ) {
    const { context, catalog, partners } = parts;
    const { membership, rpc } = context;
    rpc.handle(toSurvivor.consult, async ({ epoch, files }, { from }) => {
      await membership.reach(epoch);
      await partners.sorted();
      checkEpoch(membership, epoch);
      await rollForward.run(epoch, this.unsettled);
      return parts.disk.changing(async () => {
        checkEpoch(membership, epoch);
        for (const { ino, sequence } of files) await this.giveWay(catalog.copies.get(ino), from, sequence);
        const copies = files.map(({ ino }) => catalog.copies.get(ino));
        return { groups: copies.map((copy) => (copy?.role === 'incoming' ? undefined : copy?.group)) };
      });
    });
    this.hasBeenAway = !membership.view.isFirst;
    if (this.hasBeenAway) this.settle();
    membership.onView(() => {
      const sorting = Promise.resolve(partners.sorting).then(() => parts.disk.changing(() => this.sort()));
      const sorted: Promise<void> = this.logging(sorting).then(() => {
        if (partners.sorting === sorted) partners.sorting = undefined;
      });
      partners.sorting = sorted;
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
      if (this.hasBeenAway) await catchUp(this.parts, view);
      if (view === this.parts.context.membership.view) this.hasBeenAway = false;
      await this.decideAll(view);
      return true;
    } catch (error) {
      this.parts.context.log('debug', `Settling the copies must be tried again: ${messageOf(error)}.`);
      await this.parts.partners.awaitNews(view.epoch, error instanceof Unreachable ? error.peer : undefined);
      return false;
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
      for (const copy of copies) this.sortCopy(copy, view, isOut);
      const justOut = before.up.filter(isOut);
      const absent = union(justOut, view.lost);
      for (const folder of folders) this.sortFolder(folder, justOut, absent, isOut);
      for (const node of justOut) ledger.accountOf(node).moves.push(...intents.directoryMoves());
    }
    for (const node of [...ledger.accounts.keys()]) if (!view.memberOf(node)) ledger.close(node);
    for (const record of [...copies, ...folders]) wants.reconsider(record);
    const isAbandoned = ({ role, holders: [primary] }: Copy) =>
      role === 'incoming' && (wasAway || !primary || isOut(primary.node));
    for (const copy of copies.filter(isAbandoned)) await disk.discard(copy);
  }

  private sortCopy(copy: Copy, view: View, isOut: (node: NodeId) => boolean): void {
    if (copy.learner !== undefined && isOut(copy.learner)) copy.learner = undefined;
    if (copy.role === 'incoming') return;
    const out = copy.holders.filter(({ node }) => (copy.isDoubted ? !view.memberOf(node) : isOut(node)));
    if (out.length === 0) return;
    const hasLostPrimary = out[0] === copy.holders[0];
    for (const { node } of out) {
      if (!copy.isDoubted) this.parts.ledger.noteCopy(node, copy);
      copy.dropHolder(node);
    }
    if (!hasLostPrimary || copy.role !== 'secondary') return;
    copy.role = 'undecided';
    this.unsettled.add(copy);
  }

  private sortFolder(
    folder: Folder,
    justOut: readonly NodeId[],
    absent: readonly NodeId[],
    isOut: (node: NodeId) => boolean,
  ): void {
    const { ledger, disk } = this.parts;
    const hasLostPrimary = folder.primaries.some(isOut);
    folder.isInherited ||= hasLostPrimary;
    // Only the primary knew its other mirrors, so any node that is out, now or later, may be one.
    const suspects = folder.isInherited ? justOut : folder.mirrors.filter(isOut);
    for (const node of hasLostPrimary ? absent : suspects) ledger.noteFolder(node, folder);
    if (hasLostPrimary) disk.reveal(folder);
    folder.mirrors = folder.mirrors.filter((node) => !isOut(node));
    folder.primaries = folder.primaries.filter((node) => !isOut(node));
  }

  private doubtAll(view: View, before: View, copies: readonly Copy[], folders: readonly Folder[]): void {
    const { disk, ledger, intents } = this.parts;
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
    // A node that has been back meanwhile may now hold the only copy of what these would remove.
    for (const [node, { since }] of [...ledger.accounts]) {
      if (!view.lost.includes(node) || view.memberOf(node)?.since !== since) ledger.close(node);
    }
    if (view.up.some((node) => isIntact(view, node, before.epoch))) intents.clear();
  }

  private async decideAll(view: View): Promise<void> {
    const { context, disk } = this.parts;
    const { rpc, membership } = context;
    checkEpoch(membership, view.epoch);
    await this.rollForward.run(view.epoch, this.unsettled);
    const ready = [];
    for (const copy of this.unsettled) {
      const present = copy.holders.filter(({ node }) => view.up.includes(node));
      if (copy.role !== 'undecided' && copy.role !== 'stranded') this.unsettled.delete(copy);
      else if (present.length === copy.holders.length) ready.push(copy);
      else copy.role = present[0]?.node === rpc.self ? 'stranded' : 'undecided';
    }
    for (const batch of batchesOf(ready, FILES_PER_MESSAGE)) {
      const answers = new Map(batch.map((copy) => [copy, new Map<NodeId, Group>()]));
      const consult = async (node: NodeId) => {
        const shared = batch.filter((copy) => copy.holderAt(node));
        const request = { epoch: view.epoch, files: shared.map(({ ino, sequence }) => ({ ino, sequence })) };
        const { groups } = await rpc.call(node, toSurvivor.consult, request);
        shared.forEach((copy, index) => groups[index] && answers.get(copy)?.set(node, groups[index]));
      };
      const others = new Set(batch.flatMap(({ holders }) => holders.map(({ node }) => node)));
      others.delete(rpc.self);
      await allFinished([...others].map(consult));
      await disk.changing(async () => {
        checkEpoch(membership, view.epoch);
        for (const [copy, groups] of answers) if (this.unsettled.has(copy)) await this.decide(copy, groups);
      });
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
  private async decide(copy: Copy, others: ReadonlyMap<NodeId, Group>): Promise<void> {
    const { self } = this.parts.context.rpc;
    const isAhead = ({ sequence, holders }: Group) =>
      sequence > copy.sequence || (sequence === copy.sequence && !holders.some(({ node }) => node === self));
    this.unsettled.delete(copy);
    if ([...others.values()].some(isAhead)) return this.parts.disk.discard(copy);
    const equals = new Map([...others].filter(([, { sequence }]) => sequence === copy.sequence));
    const latest = [...equals.values()].reduce((a, b) => (b.turn > a.turn ? b : a), copy.group);
    copy.group = { ...latest, holders: latest.holders.filter(({ node }) => node === self || equals.has(node)) };
    copy.isDoubted = false;
    this.parts.applied.note(copy.lastOperation);
    copy.role = 'secondary';
    if (copy.holders[0]?.node !== self) return;
    copy.turn++;
    this.promote(copy);
  }
}
