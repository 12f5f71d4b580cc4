import { homeOfInode, isIssued } from '../core/inode-number';
import { checkEpoch } from '../membership/context';
import { toSurvivor, type WireDebt } from '../rpc/messages/replicas';
import type { NodeId } from '../rpc/rpc';
import { statIfThere } from '../store/walk';
import { isStillGood, isUntouchedOriginal } from './ledger';
import type { Mirror } from './mirror';
import { pageOf } from './pages';
import type { ReplicaParts } from './parts';
import { Copy, type Debt, Folder } from './records';

interface Item {
  readonly path?: Debt['path'];
  readonly debt?: Debt;
  readonly borrowed?: number;
}

/** Tells a node that has come back what became of the files that it had. */
export function serveDebts(parts: ReplicaParts, mirror: Mirror): void {
  const { context, catalog, disk, partners, ledger, marks, wants, intents } = parts;
  const { rpc, membership } = context;
  const statements = new Map<NodeId, Item[]>();

  const statementFor = (node: NodeId): Item[] => {
    const debts = (ledger.accounts.get(node)?.debts ?? []).filter(({ subject }) => subject);
    const numbers = [...catalog.copies.keys(), ...catalog.folders.keys()];
    const borrowed = numbers.filter((ino) => homeOfInode(ino) === node && !isIssued(ino));
    return [...debts.map((debt) => ({ path: debt.path, debt })), ...borrowed.map((ino) => ({ borrowed: ino }))];
  };

  /** A copy that is as good as ever, and is wanted, need not be made again. The user's own file is always wanted. */
  const takeBack = (copy: Copy, { node, mark, usersSequence }: Debt): WireDebt['kept'] => {
    const origin = usersSequence === undefined ? 'made' : 'found';
    if (!copy.holderAt(node)) {
      if (copy.isHot || copy.learner !== undefined || (origin === 'made' && !wants.isShort(copy))) return undefined;
      copy.holders = [...copy.holders, { node, mark, origin }];
      if (copy.holders.length > 2) mirror.warm(copy);
      wants.reconsider(copy);
      for (const { folder } of copy.names) wants.review(folder);
    }
    return { group: copy.group, ctimeNs: copy.shownCtimeNs ?? copy.ctimeNs };
  };

  /** The caller is about to remove its copy on the strength of this one. */
  const voidIfTouched = async (copy: Copy) => {
    if (copy.isHot || copy.names.length === 0) return;
    const stat = await disk.check(copy).catch(() => undefined);
    if (!(copy.isHot as boolean) && !(stat && copy.isAsLeft(stat))) copy.voidDebts();
  };

  const describe = async (debt: Debt): Promise<WireDebt> => {
    const { subject, path } = debt;
    if (subject instanceof Folder && !subject.isRemoved && subject.path === path) {
      return { ...ledger.toWire(debt), rights: await statIfThere(disk.store, path).catch(() => undefined) };
    }
    const isGood = subject instanceof Copy && subject.role === 'primary' && isStillGood(debt);
    return { ...ledger.toWire(debt), kept: isGood ? takeBack(subject, debt) : undefined };
  };

  rpc.handle(toSurvivor.debts, async ({ epoch, after }, { from }) => {
    await membership.reach(epoch);
    await partners.sorted();
    // Once the caller has removed its copies, these may be the only ones.
    await marks.published();
    checkEpoch(membership, epoch);
    if (after === 0) statements.set(from, statementFor(from));
    const { items, next } = pageOf(statements.get(from) ?? [], after);
    const debts = await disk.looking(async () => {
      const described = [];
      for (const { debt } of items) {
        checkEpoch(membership, epoch);
        if (debt?.subject instanceof Copy) await voidIfTouched(debt.subject);
        const wire = debt?.subject && (await describe(debt));
        // Told of a file that it cannot keep as a copy, the caller would remove it.
        if (wire && (wire.kept || !isUntouchedOriginal(debt))) described.push(wire);
      }
      return described;
    });
    const moves = after === 0 ? [...(ledger.accounts.get(from)?.moves ?? []), ...intents.directoryMoves()] : [];
    return { debts, moves, borrowed: items.flatMap(({ borrowed }) => borrowed ?? []), next };
  });

  rpc.handle(toSurvivor.paid, ({ epoch }, { from }) => {
    checkEpoch(membership, epoch);
    statements.delete(from);
    ledger.close(from);
    return {};
  });
}
