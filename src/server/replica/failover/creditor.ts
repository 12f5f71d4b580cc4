import { checkEpoch } from '../../../cluster/context';
import { toSurvivor, type WireDebt } from '../../../net/rpc/messages/replicas';
import type { NodeId } from '../../../net/rpc/rpc';
import { statIfThere } from '../../../store/walk';
import { hasMissedNothing, isStillGood, isUntouchedOriginal } from './ledger';
import type { Mirror } from '../primary/mirror';
import { pageOf } from '../pages';
import type { ReplicaParts } from '../parts';
import { Copy, type Debt, Folder } from '../records';

interface Item {
  readonly path?: Debt['path'];
  readonly debt?: Debt;
  readonly borrowed?: number;
  readonly usedBlock?: number;
}

/** Tells a node that has come back what became of the files that it had. */
export function serveDebts(parts: ReplicaParts, mirror: Mirror): void {
  const { context, catalog, disk, partners, ledger, marks, wants, intents, journal } = parts;
  const { rpc, membership } = context;
  const statements = new Map<NodeId, Item[]>();

  const statementFor = (node: NodeId): Item[] => {
    const debts = ledger.accountsOf(node).flatMap((account) => [...account.debts]);
    const numbers = catalog.numbersFrom(node);
    return [
      ...debts.map((debt) => ({ path: debt.path, debt })),
      ...numbers.borrowed.map((ino) => ({ borrowed: ino })),
      ...numbers.usedBlocks.map((block) => ({ usedBlock: block })),
    ];
  };

  /** A copy that is as good as ever, and is wanted, need not be made again. The user's own file is always wanted. */
  const takeBack = (copy: Copy, node: NodeId, { mark, usersSequence }: Debt): WireDebt['kept'] => {
    const origin = usersSequence === undefined ? 'made' : 'found';
    if (!copy.holderAt(node)) {
      if (origin === 'made' && (copy.isHot || copy.learner !== undefined || !wants.isShort(copy))) return undefined;
      if (copy.learner === node) return undefined;
      copy.holders = [...copy.holders, { node, mark, origin, readmitted: membership.view.epoch }];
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

  const describe = async (node: NodeId, debt: Debt): Promise<WireDebt> => {
    const { subject, path } = debt;
    if (!subject) return { ...ledger.toWire(debt), isVoid: true };
    if (subject instanceof Folder && !subject.isRemoved && subject.path === path) {
      return { ...ledger.toWire(debt), rights: await statIfThere(disk.store, path).catch(() => undefined) };
    }
    if (subject instanceof Copy && subject.isDoubted && subject.holderAt(node) && hasMissedNothing(debt))
      return { ...ledger.toWire(debt), lineage: subject.lineage, invitation: subject.group };
    const isGood = subject instanceof Copy && subject.role === 'primary' && isStillGood(debt);
    const kept = isGood ? takeBack(subject, node, debt) : undefined;
    if (isGood && kept) return { ...ledger.toWire(debt), lineage: subject.lineage, kept };
    return { ...ledger.toWire(debt), isVoid: isUntouchedOriginal(debt) };
  };

  rpc.handle(toSurvivor.debts, async ({ epoch, after }, { from, progress }) => {
    await membership.reach(epoch);
    await partners.sorted(progress);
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
        if (debt) described.push(await describe(from, debt));
      }
      return described;
    });
    await journal.flush();
    const accounts = ledger.accountsOf(from);
    return {
      debts,
      moves: after === 0 ? [...accounts.flatMap(({ moves }) => moves), ...intents.directoryMoves()] : [],
      borrowed: items.flatMap(({ borrowed }) => borrowed ?? []),
      usedBlocks: items.flatMap(({ usedBlock }) => usedBlock ?? []),
      wasOut: accounts.length > 0,
      next,
    };
  });

  rpc.handle(toSurvivor.paid, async ({ epoch }, { from }) => {
    checkEpoch(membership, epoch);
    statements.delete(from);
    for (const account of ledger.accountsOf(from)) ledger.close(account);
    await journal.flush();
    return {};
  });
}
