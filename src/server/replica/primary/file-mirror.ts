// This folder is the primary's side of replication: it sends each change to the other holders before the call returns.
// This file does so for contents and attributes, `name-mirror.ts` for names, and `folder-mirror.ts` for directories.
// `replication-queue.ts` lists what has too few copies.
import type { Awaitable } from '../../../base/awaitable';
import type { Timer } from '../../../base/clock';
import { hasCode } from '../../../base/errors';
import { type Attributes, NO_DATA } from '../../../base/files/attributes';
import type { Context } from '../../../cluster/context';
import { patienceMsOf } from '../../../cluster/timing';
import type { RequestOf } from '../../../net/rpc/message';
import { type CopyFate, isUsersFile, toPrimary, toSecondary } from '../../../net/rpc/messages/replicas';
import type { NodeId } from '../../../net/rpc/rpc';
import type { LocalStat } from '../../../store/store';
import type { AppliedOperations } from '../applied';
import type { Disk } from '../disk';
import type { InventoryPublisher } from '../inventory/publisher';
import { addTo, batchesOf, FILES_PER_MESSAGE } from '../pages';
import { checkIsPrimary, type Refusals, type ReplicaPeers, sendToEach } from '../peers';
import { type Copy, nodesOf } from '../records';
import type { ReplicationQueue } from './replication-queue';

/** Short, because a secondary holds a descriptor for each dirty file. */
const CLEAN_AFTER_MS = 100;
const MIRRORED = ['size', 'uid', 'gid', 'mode', 'atimeNs', 'mtimeNs'] as const;

type Update = Omit<RequestOf<typeof toSecondary.update>, 'epoch'>;

/** A change for the secondaries to repeat. */
type MirroredChange = Partial<Pick<Update, 'offset' | 'pieces' | 'data' | 'allocation' | 'xattr'>>;

/** Makes a change on the primary's copy, and says what it was. */
export type ChangeWork = (before: LocalStat) => Awaitable<MirroredChange>;

/** The primary's copy, by descriptor or by path. */
export interface ChangeTarget {
  stat(): Awaitable<LocalStat>;
  /** Puts off the closing of its descriptor until `work` has ended. */
  keepingOpen?<T>(work: () => Promise<T>): Promise<T>;
}

interface DirtyState {
  changesUnderWay: number;
  isRecent: boolean;
  /** A secondary may not know who the holders are, so the file is made clean even while it is open. */
  hasNewHolders?: true;
}

/**
 * Makes changes to a file's contents and attributes on all its holders. The home runs one change of a file at a time.
 *
 * Before a file changes, it is marked dirty on every holder, and soon after the last change it is marked clean. A clean
 * file is the same on all of them. So a holder can tell what another program has done to it, and a lost node's copy can
 * be told from an unrelated file.
 */
export class FileMirror {
  private readonly dirty = new Map<Copy, DirtyState>();
  private readonly cleaning = new Map<Copy, Promise<unknown>>();
  private timer: Timer | undefined;

  constructor(
    private readonly context: Pick<Context, 'clock' | 'config' | 'rpc'>,
    private readonly disk: Disk,
    private readonly peers: ReplicaPeers,
    private readonly applied: AppliedOperations,
    private readonly publisher: InventoryPublisher,
    private readonly replication: ReplicationQueue,
  ) {
    context.rpc.handle(toPrimary.missing, async ({ epoch, inos }, { from }) => {
      await peers.enter(epoch);
      // One that has missed a view may have got a new copy since.
      peers.checkFence(from, epoch);
      for (const copy of inos.map((ino) => disk.catalog.copies.get(ino))) {
        // Not awaited: the caller may be recovering, and cannot answer the dismissal until it has this reply.
        if (copy?.role === 'primary' && copy.holderAt(from)) this.drop(copy, [from]).catch(() => undefined);
      }
    });
  }

  /** Makes a change on the primary's copy, and then on the others. @throws a secondary's failure too. */
  async change(copy: Copy, operation: number, target: ChangeTarget, work: ChangeWork, progress?: () => void) {
    const { peers, applied } = this;
    const { journal } = this.disk;
    await peers.ensureLease(copy);
    if (applied.find(operation)) return;
    await this.whileDirty(copy, async (wasClean) => {
      let before = await target.stat();
      await this.dropIfOverwritten(copy, before, 'set-aside', !wasClean);
      if (wasClean && copy.holders.length > 1) {
        await this.sendGroup(copy);
        // What a program wrote during that round trip would pass for a part of this change.
        await this.dropIfOverwritten(copy, (before = await target.stat()), 'set-aside');
      }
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
        await this.propagate(copy, 0, after, {});
        throw outcome.reason;
      }
      const action = outcome.value;
      if (changedNothing(action, before, after)) {
        copy.noteOwn(after);
        applied.note(operation);
        return;
      }
      const refusals = await this.propagate(copy, operation, after, action, progress);
      for (const error of refusals.values()) if (!hasCode(error, 'ENOENT')) throw error;
      applied.note(operation);
    });
    await journal.flush();
  }

  /** Keeps the file dirty while `work` runs. */
  async whileDirty<T>(copy: Copy, work: (wasClean: boolean) => Promise<T>): Promise<T> {
    const wasClean = !copy.isDirty;
    const state = this.markDirty(copy);
    state.changesUnderWay++;
    try {
      const cleaning = this.cleaning.get(copy);
      if (cleaning) await cleaning;
      return await work(wasClean);
    } finally {
      state.changesUnderWay--;
      state.isRecent = true;
    }
  }

  /** Has the secondaries told who the holders are, without waiting for a change. */
  announceHolders(copy: Copy): void {
    Object.assign(this.markDirty(copy), { hasNewHolders: true, isRecent: false });
  }

  /** The message that marks it clean again will also tell the secondaries who the holders are. */
  markDirty(copy: Copy): DirtyState {
    let state = this.dirty.get(copy);
    if (!state) this.dirty.set(copy, (state = { changesUnderWay: 0, isRecent: true }));
    copy.isDirty = true;
    this.schedule();
    return state;
  }

  /** Takes `nodes` off the file's holders, and tells them what to do with their copies. */
  async drop(copy: Copy, nodes: readonly NodeId[], fate: CopyFate = 'remove'): Promise<void> {
    if (nodes.length === 0) return;
    checkIsPrimary(copy);
    const { peers, publisher, replication } = this;
    const holders = copy.holders.filter(({ node }) => !nodes.includes(node));
    if (holders.length === 1) for (const { folder } of copy.names) publisher.noteSole(folder.path);
    publisher.notePartners(copy, nodesOf(holders));
    await publisher.published();
    // The remaining secondaries hear of it first. Otherwise, after a failover, they could wait for a holder that has no
    // copy.
    if (holders.length > 1) {
      await this.whileDirty(copy, () =>
        this.update(copy, nodesOf(holders.slice(1)), { group: { ...copy.group, holders } }),
      );
    }
    await sendToEach(nodes, (node) =>
      peers.deliverFor(copy, node, toSecondary.dismiss, { ino: copy.ino, fate, ifIncoming: false }),
    );
    for (const node of nodes) copy.dropHolder(node);
    replication.reconsider(copy);
  }

  async sync(copy: Copy, dataOnly: boolean, progress?: () => void): Promise<void> {
    const request = { ino: copy.ino, dataOnly };
    const sync = (node: NodeId) => this.peers.deliverFor(copy, node, toSecondary.sync, request, progress);
    const refusals = await sendToEach(copy.secondaries, sync);
    await this.drop(copy, [...refusals.keys()]);
    for (const error of refusals.values()) if (!hasCode(error, 'ENOENT')) throw error;
  }

  /** Tells the secondaries who the holders are, which also marks their copies dirty. Call within `whileDirty`. */
  async sendGroup(copy: Copy): Promise<void> {
    await this.drop(copy, [...(await this.update(copy, copy.secondaries, {})).keys()]);
  }

  /**
   * If another program has changed the primary's copy, the secondaries have the old contents, and are dropped. Copies
   * that FedFS made are removed.
   * @param usersFate For copies that were the user's own files. Before a change through FedFS they get conflict names.
   */
  async dropIfOverwritten(
    copy: Copy,
    stat: LocalStat,
    usersFate: 'keep' | 'set-aside' = 'keep',
    wasDirty = copy.isDirty,
  ): Promise<void> {
    if (copy.isAsLeft(stat, wasDirty)) return;
    copy.voidHints();
    copy.learner = undefined;
    const users = copy.secondaries.filter((node) => isUsersFile(copy.holderAt(node)));
    await this.drop(copy, users, usersFate);
    await this.drop(copy, copy.secondaries);
    copy.sequence++;
    copy.noteOwn(stat);
  }

  close(): void {
    this.timer?.cancel();
  }

  private async propagate(
    copy: Copy,
    operation: number,
    stat: LocalStat,
    action: MirroredChange,
    progress?: () => void,
  ): Promise<Refusals> {
    const { learner } = copy;
    copy.sequence++;
    copy.lastOperation = operation;
    copy.noteOwn(stat);
    checkIsPrimary(copy);
    const nodes = learner === undefined ? copy.secondaries : [...copy.secondaries, learner];
    const attributes = attributesOfCopy(copy, stat);
    const refusals = await this.update(copy, nodes, { operation, attributes, ...action }, progress);
    if (learner !== undefined && refusals.delete(learner)) copy.learner = undefined;
    if (refusals.size > 0) await this.drop(copy, [...refusals.keys()]);
    return refusals;
  }

  private update(copy: Copy, nodes: readonly NodeId[], change: Partial<Update>, progress?: () => void) {
    const request = { group: copy.group, operation: 0, data: NO_DATA, ...change };
    return sendToEach(nodes, (node) => this.peers.deliverFor(copy, node, toSecondary.update, request, progress));
  }

  private schedule(): void {
    if (this.timer || this.peers.isClosed) return;
    this.timer = this.context.clock.after(CLEAN_AFTER_MS, () => {
      this.timer = undefined;
      this.cleanIdle();
      if (this.dirty.size > 0) this.schedule();
    });
  }

  private cleanIdle(): void {
    const { context, peers, disk } = this;
    if (peers.recovering) return;
    const abandonedMs = context.clock.nowMs() - patienceMsOf(context.config);
    const byNode = new Map<NodeId, Copy[]>();
    for (const [copy, state] of this.dirty) {
      const mayBeReclaimed = copy.names.length === 0 && (copy.grace?.locksUntilMs ?? -Infinity) > abandonedMs;
      const isKeptOpen = disk.isOpen(copy.ino) && !(state.hasNewHolders && copy.names.length > 0);
      const isBusy = state.changesUnderWay > 0 || state.isRecent || mayBeReclaimed || isKeptOpen;
      state.isRecent = false;
      if (isBusy && (copy.role === 'primary' || state.changesUnderWay > 0)) continue;
      this.dirty.delete(copy);
      if (copy.role !== 'primary') continue;
      copy.isDirty = false;
      copy.otherNames = [];
      disk.catalog.onChange(copy);
      for (const node of copy.secondaries) addTo(byNode, node, copy);
      void disk.closeFileOf(copy);
      if (copy.names.length === 0) disk.catalog.forget(copy);
    }
    for (const [node, copies] of byNode)
      for (const batch of batchesOf(copies, FILES_PER_MESSAGE)) this.sendClean(node, batch);
  }

  private sendClean(node: NodeId, copies: readonly Copy[]): void {
    const files = copies.map(({ group, mtimeNs, ctimeNs, shownCtimeNs }) => ({
      group,
      mtimeNs,
      ctimeNs: shownCtimeNs ?? ctimeNs,
    }));
    const sent = this.peers.deliver(node, toSecondary.markClean, { files }).catch(() => undefined);
    for (const copy of copies) {
      const earlier = this.cleaning.get(copy);
      const done: Promise<unknown> = (earlier ? Promise.all([earlier, sent]) : sent).then(
        () => this.cleaning.get(copy) === done && this.cleaning.delete(copy),
      );
      this.cleaning.set(copy, done);
    }
  }
}

/** As when tar gives a file the owner that it has. Only the change time moves, and `markClean` carries that. */
function changedNothing({ data, allocation, xattr }: MirroredChange, before: LocalStat, after: LocalStat): boolean {
  return !(data ?? allocation ?? xattr) && MIRRORED.every((key) => before[key] === after[key]);
}

export function attributesOfCopy(copy: Copy, stat: LocalStat): Attributes {
  return { version: 0, ...copy.describe(stat), ...copy.globalId };
}
