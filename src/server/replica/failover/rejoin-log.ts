import type { Context } from '../../../cluster/context';
import type { View } from '../../../cluster/membership';
import { type CopyHolder, isUsersFile, type WireRejoinHint } from '../../../net/rpc/messages/replicas';
import type { NodeId } from '../../../net/rpc/rpc';
import type { DirectoryRename } from '../intents';
import { Copy, type Folder, pathOfLink, type RejoinHint, type StoreHolder } from '../records';

/** Limits for stores that belong to no member. Beyond either, the hints of the one that left first are dropped. */
const MAX_ABSENT_STORES = 64;
const MAX_ABSENT_HINTS = 2_500_000;

const NO_FILE = { inodeHash: 0, sequence: 0, lastSeen: [], mayBeTakenBack: false };

/** A store that the federation has gone on without. */
export interface AbsentStore {
  readonly store: number;
  /** The node that was lost with it, which may come back under another store id if it has no journal. */
  lost: { readonly node: NodeId; readonly since: number } | undefined;
  readonly hints: Set<RejoinHint>;
  /** Renames of directories that were under way. */
  moves: readonly DirectoryRename[];
  openedAtWallMs: number;
  journalKey: number;
  isClosed: boolean;
}

/**
 * For each absent store, hints on what it had of the files that this node holds. When its node comes back, they tell it
 * which of its copies are stale. Without them, deleted files would come back and old versions would show as conflicts.
 */
export class RejoinLog {
  /** By store id, the oldest first. */
  readonly absentStores = new Map<number, AbsentStore>();
  readonly ownStore: number;
  onChange: (item: AbsentStore | RejoinHint | Copy) => void = () => undefined;
  /** Whether stores keep their ids, as with journals. Only then are hints of use after a node has been removed. */
  isLasting: () => boolean = () => false;

  constructor(private readonly context: Pick<Context, 'clock' | 'membership' | 'rpc'>) {
    this.ownStore = storeIn(context.membership.view, context.rpc.self);
  }

  /** @param node The member that has just been lost with it. */
  ensureAbsent(store: number, node?: NodeId): AbsentStore {
    let absentStore = this.absentStores.get(store);
    if (!absentStore) {
      const openedAtWallMs = Math.floor(this.context.clock.wallMs());
      absentStore = {
        store,
        lost: undefined,
        hints: new Set(),
        moves: [],
        openedAtWallMs,
        journalKey: 0,
        isClosed: false,
      };
      this.absentStores.set(store, absentStore);
      this.onChange(absentStore);
    }
    if (node !== undefined) absentStore.lost = { node, since: this.context.membership.view.memberOf(node)?.since ?? 0 };
    return absentStore;
  }

  absentStoresOf(node: NodeId): AbsentStore[] {
    const storeId = this.context.membership.view.memberOf(node)?.storeId;
    return [...this.absentStores.values()].filter(({ store, lost }) => store === storeId || lost?.node === node);
  }

  hasHintFor(node: NodeId, { hints }: Copy): boolean {
    return (
      hints.length > 0 && this.absentStoresOf(node).some(({ store }) => hints.some((hint) => hint.store === store))
    );
  }

  /**
   * Adds a hint for each name that `holder` may have for the file.
   * @param isFork The copy is about to go on under a new identity, without having heard from that holder.
   */
  noteCopy(holder: StoreHolder, copy: Copy, isFork = false): void {
    const { globalId, size, mtimeNs, sequence } = copy;
    const { store, inodeHash, readmitted } = holder;
    const mayBeTakenBack = isFork || this.mayTakeBack(holder, copy);
    const about = {
      store,
      by: this.ownStore,
      globalId,
      isDirectory: false,
      inodeHash,
      readmitted,
      // A change that was on its way may not have reached that node.
      lastSeen: mayBeTakenBack ? [{ size, mtimeNs }] : [{ size, mtimeNs }, copy.formerContents],
      mayBeTakenBack,
      lostAtMs: this.context.clock.nowMs(),
      sequence,
      usersSequence: isUsersFile(holder) ? sequence : undefined,
      forkSequence: isFork ? sequence : undefined,
      subject: copy,
    };
    for (const path of new Set([...copy.names, ...copy.otherNames].map(pathOfLink))) this.add({ path, ...about });
  }

  noteFolder(store: number, folder: Folder): void {
    const { globalId, path } = folder;
    const [by, lostAtMs] = [this.ownStore, this.context.clock.nowMs()];
    if (!globalId || folder.hints.some((hint) => hint.store === store && hint.path === path)) return;
    this.add({ store, by, globalId, isDirectory: true, path, lostAtMs, subject: folder, ...NO_FILE });
  }

  noteMoves(store: number, moves: readonly DirectoryRename[]): void {
    const absentStore = this.ensureAbsent(store);
    const isNew = ({ from, to }: DirectoryRename) =>
      !absentStore.moves.some((move) => move.from === from && move.to === to);
    if (!moves.some(isNew)) return;
    absentStore.moves = [...absentStore.moves, ...moves.filter(isNew)];
    this.onChange(absentStore);
  }

  /** The hints for lost nodes travel with each new copy, so that they survive this node. */
  exportHints(record: Copy | Folder): WireRejoinHint[] {
    return record.hints.map((hint) => this.toWire(hint));
  }

  importHints(subject: Copy | Folder, hints: readonly WireRejoinHint[]): void {
    for (const { lostForMs, ...hint } of hints) {
      const member = this.context.membership.view.members.find(({ storeId }) => storeId === hint.store);
      const isKnown = subject.hints.some(({ store, path }) => store === hint.store && path === hint.path);
      if (isKnown || (member ? member.state === 'up' : !this.isLasting())) continue;
      this.ensureAbsent(hint.store, member?.id);
      this.add({ lostAtMs: this.context.clock.nowMs() - lostForMs, sequence: hint.usersSequence, subject, ...hint });
    }
  }

  /** The fields that only this node uses are left off when it is encoded. */
  toWire(hint: RejoinHint): WireRejoinHint {
    return { lostForMs: this.context.clock.nowMs() - hint.lostAtMs, ...hint };
  }

  add(fields: Omit<RejoinHint, 'journalKey' | 'isClosed'>): RejoinHint {
    const hint = { journalKey: 0, isClosed: false, ...fields };
    this.ensureAbsent(hint.store).hints.add(hint);
    if (hint.subject) hint.subject.hints = [...hint.subject.hints, hint];
    this.onChange(hint);
    return hint;
  }

  cancel(hint: RejoinHint): void {
    const { subject } = hint;
    this.absentStores.get(hint.store)?.hints.delete(hint);
    hint.isClosed = true;
    this.onChange(hint);
    if (subject) subject.hints = subject.hints.filter((other) => other !== hint);
    if (subject instanceof Copy && subject.role === 'gone') this.onChange(subject);
  }

  close(absentStore: AbsentStore): void {
    for (const hint of absentStore.hints) this.cancel(hint);
    this.absentStores.delete(absentStore.store);
    absentStore.isClosed = true;
    this.onChange(absentStore);
  }

  /** Drops the hints for stores that belong to no member, if they are of no use or too many. */
  trim(view: View): void {
    if (this.absentStores.size === 0) return;
    const stores = new Set(view.members.map(({ storeId }) => storeId));
    const isAbsent = ({ store, lost }: AbsentStore) => !stores.has(store) && !(lost && view.memberOf(lost.node));
    let [count, hints] = [0, 0];
    for (const absentStore of [...this.absentStores.values()].filter(isAbsent).reverse()) {
      hints += absentStore.hints.size;
      if (!this.isLasting() || ++count > MAX_ABSENT_STORES || hints > MAX_ABSENT_HINTS) this.close(absentStore);
    }
  }

  private mayTakeBack({ origin, readmitted }: StoreHolder, copy: Copy): boolean {
    if (this.isLasting()) return !copy.isDirty;
    // That would undo the move which has left it behind.
    if (origin === 'left') return false;
    // One of the user's equal files must not go merely because the file was open.
    return !copy.isDirty || (origin === 'found' && !readmitted && copy.isUnited);
  }
}

/** Whether the lost node's copy is a file of the user's that no change through FedFS has superseded. */
export function isUntouchedOriginal({ subject, mayBeTakenBack, usersSequence }: RejoinHint): boolean {
  return subject instanceof Copy && mayBeTakenBack && subject.sequence === usersSequence;
}

/** Whether the lost node's copy is the file as it is now. */
export function isStillGood(hint: RejoinHint): boolean {
  return hint.mayBeTakenBack && hasMissedNothing(hint);
}

/** Whether the file has not changed since the loss. A change that was under way then may not have reached that node. */
export function hasMissedNothing({ subject, sequence, forkSequence, path }: RejoinHint): boolean {
  if (!(subject instanceof Copy) || forkSequence !== undefined) return false;
  return subject.sequence === sequence && subject.linkAt(path) !== undefined;
}

export function storeIn(view: View, node: NodeId): number {
  return view.memberOf(node)?.storeId ?? 0;
}

export function byStore({ node, ...holder }: CopyHolder, view: View): StoreHolder {
  return { store: storeIn(view, node), ...holder };
}
