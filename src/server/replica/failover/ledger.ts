import type { Path } from '../../../base/path';
import type { Context } from '../../../cluster/context';
import type { View } from '../../../cluster/membership';
import { isUsers, type WireDebt } from '../../../net/rpc/messages/replicas';
import type { NodeId } from '../../../net/rpc/rpc';
import { Copy, type Debt, type Folder, pathOf, type StoreHolder } from '../records';

/** Beyond either, the oldest account of a store that is no member's is closed. */
const MAX_ABSENT_STORES = 64;
const MAX_ABSENT_DEBTS = 2_500_000;

interface Move {
  readonly from: Path;
  readonly to: Path;
}

export interface Account {
  readonly store: number;
  /** The node that was lost with it, which may come back under another store id if it has no journal. */
  lost: { readonly node: NodeId; readonly since: number } | undefined;
  readonly debts: Set<Debt>;
  /** Renames of directories that were under way. */
  moves: readonly Move[];
  openedAtWallMs: number;
  journalKey: number;
  isClosed: boolean;
}

/** What each store that is out had of the files that this one holds, so that its node can tidy it when it comes back. */
export class Ledger {
  /** By store, the oldest first. */
  readonly accounts = new Map<number, Account>();
  readonly ownStore: number;
  onChange: (item: Account | Debt | Copy) => void = () => undefined;
  /** Whether stores keep their ids, so that an account is of use after its node has been removed. */
  isLasting: () => boolean = () => false;

  constructor(private readonly context: Context) {
    this.ownStore = context.membership.view.memberOf(context.rpc.self)?.storeId ?? 0;
  }

  /** @param node The member that has just been lost with it. */
  accountOf(store: number, node?: NodeId): Account {
    const { clock, membership } = this.context;
    let account = this.accounts.get(store);
    if (!account) {
      const openedAtWallMs = Math.floor(clock.wallMs());
      account = { store, lost: undefined, debts: new Set(), moves: [], openedAtWallMs, journalKey: 0, isClosed: false };
      this.accounts.set(store, account);
      this.onChange(account);
    }
    if (node !== undefined) account.lost = { node, since: membership.view.memberOf(node)?.since ?? 0 };
    return account;
  }

  accountsOf(node: NodeId): Account[] {
    const store = this.context.membership.view.memberOf(node)?.storeId;
    return [...this.accounts.values()].filter((account) => account.store === store || account.lost?.node === node);
  }

  isOwed(node: NodeId, { debts }: Copy): boolean {
    return debts.length > 0 && this.accountsOf(node).some(({ store }) => debts.some((debt) => debt.store === store));
  }

  /** With `isFork` the copy is about to go on as another file, without having heard from that holder. */
  noteCopy(holder: StoreHolder, copy: Copy, { isFork = false, isPrimary = false }): void {
    const { lineage, size, mtimeNs, isHot, sequence } = copy;
    const { store, mark, origin, readmitted } = holder;
    // Without a journal its node cannot tell its last change from another program's, so a united file that differs stays.
    const isUnited = origin === 'found' && !readmitted && copy.turn === 0 && !isPrimary;
    const isToMatch = !isHot || isFork || (isUnited && !this.isLasting());
    const about = {
      store,
      by: this.ownStore,
      lineage,
      isDirectory: false,
      mark,
      readmitted,
      contents: isToMatch ? { size, mtimeNs } : undefined,
      lostAtMs: this.context.clock.nowMs(),
      sequence,
      usersSequence: isUsers(holder) ? sequence : undefined,
      forkSequence: isFork ? sequence : undefined,
      subject: copy,
    };
    for (const path of new Set([...copy.names, ...copy.otherNames].map(pathOf))) this.add({ path, ...about });
  }

  noteFolder(store: number, folder: Folder): void {
    const { lineage, path } = folder;
    const [by, lostAtMs] = [this.ownStore, this.context.clock.nowMs()];
    if (!lineage || folder.debts.some((debt) => debt.store === store && debt.path === path)) return;
    this.add({ store, by, lineage, isDirectory: true, path, mark: 0, lostAtMs, sequence: 0, subject: folder });
  }

  noteMoves(store: number, moves: readonly Move[]): void {
    const account = this.accountOf(store);
    const isNew = ({ from, to }: Move) => !account.moves.some((move) => move.from === from && move.to === to);
    if (!moves.some(isNew)) return;
    account.moves = [...account.moves, ...moves.filter(isNew)];
    this.onChange(account);
  }

  /** A new holder gets the debts with the copy, so they outlive this node. */
  handOn(record: Copy | Folder): WireDebt[] {
    return record.debts.map((debt) => this.toWire(debt));
  }

  takeOn(subject: Copy | Folder, debts: readonly WireDebt[]): void {
    const { clock, membership } = this.context;
    for (const { lostForMs, ...debt } of debts) {
      const member = membership.view.members.find(({ storeId }) => storeId === debt.store);
      const isKnown = subject.debts.some(({ store, path }) => store === debt.store && path === debt.path);
      if (isKnown || (member ? member.state === 'up' : !this.isLasting())) continue;
      this.accountOf(debt.store, member?.id);
      this.add({ lostAtMs: clock.nowMs() - lostForMs, sequence: debt.usersSequence, subject, ...debt });
    }
  }

  toWire(debt: Debt): WireDebt {
    const { store, by, lineage, isDirectory, path, mark, readmitted, contents, usersSequence, forkSequence } = debt;
    const lostForMs = this.context.clock.nowMs() - debt.lostAtMs;
    return {
      store,
      by,
      lineage,
      isDirectory,
      path,
      mark,
      readmitted,
      contents,
      usersSequence,
      forkSequence,
      lostForMs,
    };
  }

  add(fields: Omit<Debt, 'journalKey' | 'isClosed'>): Debt {
    const debt = { journalKey: 0, isClosed: false, ...fields };
    this.accountOf(debt.store).debts.add(debt);
    if (debt.subject) debt.subject.debts = [...debt.subject.debts, debt];
    this.onChange(debt);
    return debt;
  }

  cancel(debt: Debt): void {
    const { subject } = debt;
    this.accounts.get(debt.store)?.debts.delete(debt);
    debt.isClosed = true;
    this.onChange(debt);
    if (subject) subject.debts = subject.debts.filter((other) => other !== debt);
    if (subject instanceof Copy && subject.role === 'gone') this.onChange(subject);
  }

  close(account: Account): void {
    for (const debt of account.debts) this.cancel(debt);
    this.accounts.delete(account.store);
    account.isClosed = true;
    this.onChange(account);
  }

  /** Closes the accounts of stores that are no member's, as far as they are of no use or too many. */
  trim(view: View): void {
    if (this.accounts.size === 0) return;
    const stores = new Set(view.members.map(({ storeId }) => storeId));
    const isAbsent = ({ store, lost }: Account) => !stores.has(store) && !(lost && view.memberOf(lost.node));
    let [count, debts] = [0, 0];
    for (const account of [...this.accounts.values()].filter(isAbsent).reverse()) {
      debts += account.debts.size;
      if (!this.isLasting() || ++count > MAX_ABSENT_STORES || debts > MAX_ABSENT_DEBTS) this.close(account);
    }
  }
}

/** Whether the lost node's copy is a file of the user's that no change through FedFS has superseded. */
export function isUntouchedOriginal({ subject, contents, usersSequence }: Debt): boolean {
  return subject instanceof Copy && contents !== undefined && subject.sequence === usersSequence;
}

/** Whether the lost node's copy is the file as it is now. */
export function isStillGood(debt: Debt): boolean {
  return debt.contents !== undefined && hasMissedNothing(debt);
}

/** Whether the file has not changed since the loss. A change that was under way then may not have reached that node. */
export function hasMissedNothing({ subject, sequence, forkSequence, path }: Debt): boolean {
  if (!(subject instanceof Copy) || forkSequence !== undefined) return false;
  return subject.sequence === sequence && subject.linkAt(path) !== undefined;
}
