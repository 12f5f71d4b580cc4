import type { AttributeChanges, Attributes } from '../../../base/files/attributes';
import type { Timer } from '../../../base/clock';
import { FsError, hasCode, ignoring } from '../../../base/errors';
import { allFinished } from '../../../base/locks';
import { patienceMsOf } from '../../../cluster/context';
import type { RequestOf } from '../../../net/rpc/message';
import { type Fate, type Group, isUsers, toPrimary, toSecondary } from '../../../net/rpc/messages/replicas';
import type { NodeId } from '../../../net/rpc/rpc';
import type { LocalStat } from '../../../store/store';
import { batchesOf } from '../pages';
import type { ReplicaParts } from '../parts';
import { checkIsPrimary } from '../partners';
import type { Copy } from '../records';

/** A secondary holds a descriptor for each hot file, so they cool soon. */
const COOLING_MS = 100;
const FILES_PER_MESSAGE = 256;
const MIRRORED = ['size', 'uid', 'gid', 'mode', 'atimeNs', 'mtimeNs'] as const;
const NO_DATA = new Uint8Array();

/** A change for the secondaries to repeat. */
export type Action = Partial<
  Pick<RequestOf<typeof toSecondary.update>, 'offset' | 'pieces' | 'data' | 'allocation' | 'xattr'>
>;

/** The primary's copy, by descriptor or by path. */
export interface Target {
  stat(): Promise<LocalStat>;
  setAttributes(changes: AttributeChanges): Promise<void>;
  /** Puts off the closing of its descriptor until `work` has ended. */
  keepingOpen?<T>(work: () => Promise<T>): Promise<T>;
}

export type Refusals = Map<NodeId, FsError>;

interface Warmth {
  changesUnderWay: number;
  isRecent: boolean;
}

/**
 * The primary's side of a file's changes. Its home orders them, so there is one at a time.
 *
 * Before a file changes it is made hot on every holder, and a moment after it is cooled. A cold file is the same on all,
 * so a holder can tell what another program has done to it, and a lost node's copy can be told from a stranger's file.
 */
export class Mirror {
  private readonly hot = new Map<Copy, Warmth>();
  private readonly cooling = new Map<Copy, Promise<unknown>>();
  private timer: Timer | undefined;

  constructor(private readonly parts: ReplicaParts) {
    const { context, partners, catalog } = parts;
    context.rpc.handle(toPrimary.missing, async ({ epoch, inos }, { from }) => {
      await partners.enter(epoch);
      // Any answer renews the caller's leases.
      partners.checkStanding(from, epoch);
      for (const copy of inos.map((ino) => catalog.copies.get(ino))) {
        // Not awaited: the caller may have to settle before it can be dismissed.
        if (copy?.role === 'primary' && copy.holderAt(from)) this.drop(copy, [from]).catch(() => undefined);
      }
      return {};
    });
  }

  /** Makes a change on the primary's copy, and then on the others. @throws a secondary's failure too. */
  async change(
    copy: Copy,
    operation: number,
    target: Target,
    work: (before: LocalStat) => Promise<Action>,
    progress?: () => void,
  ) {
    const { partners, applied, journal } = this.parts;
    await partners.confirm(copy);
    if (applied.find(operation)) return;
    await this.using(copy, async (wasCold) => {
      const before = await target.stat();
      await this.dropIfOverwritten(copy, before, 'set-aside', !wasCold);
      if (wasCold && copy.holders.length > 1) await this.regroup(copy);
      checkIsPrimary(copy);
      // The writer may die meanwhile. Left unrecorded, its change would pass for another program's.
      const attempt = async () => [(await Promise.allSettled([work(before)]))[0], await target.stat()] as const;
      journal.begin(copy, 'contents', copy.sequence + 1);
      const [outcome, after] = await Promise.resolve(journal.flush())
        .then(() => target.keepingOpen?.(attempt) ?? attempt())
        .catch((error: unknown) => {
          journal.end(copy);
          throw error;
        });
      journal.end(copy);
      if (outcome.status === 'rejected') {
        await this.spread(copy, 0, after, {});
        throw outcome.reason;
      }
      const action = outcome.value;
      if (isIdle(action, before, after)) {
        copy.noteOwn(after);
        applied.note(operation);
        return;
      }
      const refusals = await this.spread(copy, operation, after, action, progress);
      for (const error of refusals.values()) if (!hasCode(error, 'ENOENT')) throw error;
      applied.note(operation);
    });
    await journal.flush();
  }

  /** Keeps the file hot while `work` runs. */
  async using<T>(copy: Copy, work: (wasCold: boolean) => Promise<T>): Promise<T> {
    const wasCold = !copy.isHot;
    const warmth = this.warm(copy);
    warmth.changesUnderWay++;
    try {
      const cooling = this.cooling.get(copy);
      if (cooling) await cooling;
      return await work(wasCold);
    } finally {
      warmth.changesUnderWay--;
      warmth.isRecent = true;
    }
  }

  /** Its cooling will tell the secondaries who the holders are. */
  warm(copy: Copy): Warmth {
    let warmth = this.hot.get(copy);
    if (!warmth) this.hot.set(copy, (warmth = { changesUnderWay: 0, isRecent: true }));
    copy.isHot = true;
    this.schedule();
    return warmth;
  }

  /** Sends to each of `nodes`. @throws only if this node is out. */
  async toEach(nodes: readonly NodeId[], send: (node: NodeId) => Promise<unknown>): Promise<Refusals> {
    const refusals: Refusals = new Map();
    const noting = (node: NodeId) => (error: unknown) => {
      if (!(error instanceof FsError) || error.code === 'EINPROGRESS') throw error;
      refusals.set(node, error);
    };
    const [only] = nodes;
    if (only !== undefined && nodes.length === 1) await send(only).catch(noting(only));
    else await allFinished(nodes.map((node) => send(node).catch(noting(node))));
    return refusals;
  }

  async drop(copy: Copy, nodes: readonly NodeId[], fate: Fate = 'remove'): Promise<void> {
    if (nodes.length === 0) return;
    checkIsPrimary(copy);
    const { partners, marks, wants } = this.parts;
    const holders = copy.holders.filter(({ node }) => !nodes.includes(node));
    if (holders.length === 1) for (const { folder } of copy.names) marks.noteSole(folder.path);
    marks.notePartners(
      copy,
      holders.map(({ node }) => node),
    );
    await marks.published();
    // Those who stay hear of it first, or they could wait for a successor that has nothing.
    if (holders.length > 1) {
      const staying = holders.slice(1).map(({ node }) => node);
      await this.using(copy, () => this.update(copy, staying, { ...copy.group, holders }, 0, {}));
    }
    await this.toEach(nodes, (node) =>
      partners.deliverFor(copy, node, toSecondary.dismiss, { ino: copy.ino, fate, ifIncoming: false }),
    );
    for (const node of nodes) copy.dropHolder(node);
    wants.reconsider(copy);
  }

  async sync(copy: Copy, dataOnly: boolean, progress?: () => void): Promise<void> {
    const request = { ino: copy.ino, dataOnly };
    const sync = (node: NodeId) => this.parts.partners.deliverFor(copy, node, toSecondary.sync, request, progress);
    const refusals = await this.toEach(copy.secondaries, sync);
    await this.drop(copy, [...refusals.keys()]);
    for (const error of refusals.values()) if (!hasCode(error, 'ENOENT')) throw error;
  }

  /** Tells the secondaries who the holders are. Call within `using`. */
  async regroup(copy: Copy): Promise<void> {
    await this.drop(copy, [...(await this.update(copy, copy.secondaries, copy.group, 0, {})).keys()]);
  }

  /**
   * Another program has changed the primary's copy, so the others are of what it overwrote. Those that FedFS made go.
   * @param usersFate Of the others. Before a change through FedFS they are set aside, as any file that differs is.
   */
  async dropIfOverwritten(
    copy: Copy,
    stat: LocalStat,
    usersFate: 'keep' | 'set-aside' = 'keep',
    wasHot = copy.isHot,
  ): Promise<void> {
    if (copy.isAsLeft(stat, wasHot)) return;
    copy.voidDebts();
    copy.learner = undefined;
    const users = copy.secondaries.filter((node) => isUsers(copy.holderAt(node)));
    await this.drop(copy, users, usersFate);
    await this.drop(copy, copy.secondaries);
    copy.sequence++;
    copy.noteOwn(stat);
  }

  close(): void {
    this.timer?.cancel();
  }

  private async spread(
    copy: Copy,
    operation: number,
    stat: LocalStat,
    action: Action,
    progress?: () => void,
  ): Promise<Refusals> {
    const { learner } = copy;
    copy.sequence++;
    copy.lastOperation = operation;
    copy.noteOwn(stat);
    checkIsPrimary(copy);
    const nodes = learner === undefined ? copy.secondaries : [...copy.secondaries, learner];
    const refusals = await this.update(copy, nodes, copy.group, operation, action, attributesOf(copy, stat), progress);
    if (learner !== undefined && refusals.delete(learner)) copy.learner = undefined;
    if (refusals.size > 0) await this.drop(copy, [...refusals.keys()]);
    return refusals;
  }

  private update(
    copy: Copy,
    nodes: readonly NodeId[],
    group: Group,
    operation: number,
    action: Action,
    attributes?: Attributes,
    progress?: () => void,
  ) {
    const request = { group, operation, ...action, data: action.data ?? NO_DATA, attributes };
    return this.toEach(nodes, (node) =>
      this.parts.partners.deliverFor(copy, node, toSecondary.update, request, progress),
    );
  }

  private schedule(): void {
    if (this.timer || this.parts.partners.isClosed) return;
    this.timer = this.parts.context.clock.after(COOLING_MS, () => {
      this.timer = undefined;
      this.coolIdle();
      if (this.hot.size > 0) this.schedule();
    });
  }

  private coolIdle(): void {
    const { context, partners, disk, isOpen } = this.parts;
    if (partners.settling) return;
    const abandonedMs = context.clock.nowMs() - patienceMsOf(context.config);
    const byNode = new Map<NodeId, Copy[]>();
    for (const [copy, warmth] of this.hot) {
      const mayBeReclaimed = copy.names.length === 0 && (copy.inheritance?.locksUntilMs ?? -Infinity) > abandonedMs;
      const isBusy = warmth.changesUnderWay > 0 || warmth.isRecent || mayBeReclaimed || isOpen(copy.ino);
      warmth.isRecent = false;
      if (isBusy && (copy.role === 'primary' || warmth.changesUnderWay > 0)) continue;
      this.hot.delete(copy);
      if (copy.role !== 'primary') continue;
      copy.isHot = false;
      copy.otherNames = [];
      this.parts.catalog.onChange(copy);
      for (const node of copy.secondaries) (byNode.get(node) ?? byNode.set(node, []).get(node))?.push(copy);
      void disk.closeFileOf(copy);
      if (copy.names.length === 0) this.parts.catalog.forget(copy);
    }
    for (const [node, copies] of byNode)
      for (const batch of batchesOf(copies, FILES_PER_MESSAGE)) this.cool(node, batch);
  }

  private cool(node: NodeId, copies: readonly Copy[]): void {
    const files = copies.map(({ group, mtimeNs, ctimeNs, shownCtimeNs }) => ({
      group,
      mtimeNs,
      ctimeNs: shownCtimeNs ?? ctimeNs,
    }));
    const sent = this.parts.partners.deliver(node, toSecondary.cool, { files }).catch(() => undefined);
    for (const copy of copies) {
      const earlier = this.cooling.get(copy);
      const done: Promise<unknown> = (earlier ? Promise.all([earlier, sent]) : sent).then(
        () => this.cooling.get(copy) === done && this.cooling.delete(copy),
      );
      this.cooling.set(copy, done);
    }
  }
}

/** As when tar gives a file the owner that it has. Only the change time has moved, and the cooling carries that. */
function isIdle({ data, allocation, xattr }: Action, before: LocalStat, after: LocalStat): boolean {
  return !(data ?? allocation ?? xattr) && MIRRORED.every((key) => before[key] === after[key]);
}

export function attributesOf(copy: Copy, stat: LocalStat): Attributes {
  return { version: 0, ...copy.describe(stat), ...copy.lineage };
}

/** Gives a copy its primary's size, owner, mode and times. */
export async function takeAttributes(target: Target, wanted: Attributes): Promise<LocalStat> {
  const { size, uid, gid, mode, atimeNs, mtimeNs } = wanted;
  const has = await target.stat();
  const isOtherOwner = has.uid !== uid || has.gid !== gid;
  // Ordinary users' nodes can run under other ids on other hosts.
  if (isOtherOwner) await target.setAttributes({ uid, gid }).catch(ignoring('EPERM', 'EINVAL'));
  if (has.size !== size) await target.setAttributes({ size });
  const keepsMode = has.mode === mode && ((mode & 0o6000) === 0 || (has.size === size && !isOtherOwner));
  await target.setAttributes({ mode: keepsMode ? undefined : mode, atimeNs, mtimeNs });
  return target.stat();
}
