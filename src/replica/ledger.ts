import type { Path } from '../core/path';
import type { Context } from '../membership/context';
import { isUsers, type WireDebt } from '../rpc/messages/replicas';
import type { NodeId } from '../rpc/rpc';
import { Copy, type Debt, type Folder, pathOf } from './records';

interface Account {
  /** The first view without the node. */
  readonly since: number;
  readonly debts: Debt[];
  readonly moves: { from: Path; to: Path }[];
}

/** What each lost node had of the files that this one holds, so that it can tidy its store when it comes back. */
export class Ledger {
  readonly accounts = new Map<NodeId, Account>();

  constructor(private readonly context: Context) {}

  accountOf(node: NodeId): Account {
    let account = this.accounts.get(node);
    const since = this.context.membership.view.memberOf(node)?.since ?? 0;
    if (!account) this.accounts.set(node, (account = { since, debts: [], moves: [] }));
    return account;
  }

  noteCopy(node: NodeId, copy: Copy): void {
    const { lineage, size, mtimeNs, isHot, sequence } = copy;
    const [mark, lostAtMs] = [copy.holderAt(node)?.mark ?? 0, this.context.clock.nowMs()];
    const contents = isHot ? undefined : { size, mtimeNs };
    const usersSequence = isUsers(copy.holderAt(node)) ? sequence : undefined;
    for (const path of new Set([...copy.names, ...copy.otherNames].map(pathOf))) {
      this.add({
        node,
        lineage,
        isDirectory: false,
        path,
        mark,
        contents,
        lostAtMs,
        sequence,
        usersSequence,
        subject: copy,
      });
    }
  }

  noteFolder(node: NodeId, folder: Folder): void {
    const { lineage, path } = folder;
    const lostAtMs = this.context.clock.nowMs();
    if (lineage) this.add({ node, lineage, isDirectory: true, path, mark: 0, lostAtMs, sequence: 0, subject: folder });
  }

  /** A new holder gets the debts with the copy, so they outlive this node. */
  handOn(record: Copy | Folder): WireDebt[] {
    return record.debts.map((debt) => this.toWire(debt));
  }

  takeOn(subject: Copy | Folder, debts: readonly WireDebt[]): void {
    const { clock, membership } = this.context;
    for (const { node, lineage, isDirectory, path, mark, contents, usersSequence, lostForMs } of debts) {
      const isKnown = subject.debts.some((debt) => debt.node === node && debt.path === path);
      if (isKnown || !membership.view.lost.includes(node)) continue;
      const lostAtMs = clock.nowMs() - lostForMs;
      this.add({
        node,
        lineage,
        isDirectory,
        path,
        mark,
        contents,
        lostAtMs,
        sequence: usersSequence,
        usersSequence,
        subject,
      });
    }
  }

  toWire({ node, lineage, isDirectory, path, mark, contents, usersSequence, lostAtMs }: Debt): WireDebt {
    const lostForMs = this.context.clock.nowMs() - lostAtMs;
    return { node, lineage, isDirectory, path, mark, contents, usersSequence, lostForMs };
  }

  close(node: NodeId): void {
    for (const { subject } of this.accounts.get(node)?.debts ?? []) {
      if (subject) subject.debts = subject.debts.filter((debt) => debt.node !== node);
    }
    this.accounts.delete(node);
  }

  private add(debt: Debt): void {
    this.accountOf(debt.node).debts.push(debt);
    if (debt.subject) debt.subject.debts = [...debt.subject.debts, debt];
  }
}

/** Whether the lost node's copy is a file of the user's that no change through FedFS has superseded. */
export function isUntouchedOriginal({ subject, contents, usersSequence }: Debt): boolean {
  return subject instanceof Copy && contents !== undefined && subject.sequence === usersSequence;
}

/** Whether the lost node's copy is the file as it is now. */
export function isStillGood({ subject, contents, sequence, path }: Debt): boolean {
  if (!(subject instanceof Copy) || contents === undefined) return false;
  return subject.sequence === sequence && subject.linkAt(path) !== undefined;
}
