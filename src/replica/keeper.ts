import { FsError } from '../core/errors';
import { Holdings, type Mark } from '../core/holdings';
import { isWithin, parentOf, type Path } from '../core/path';
import { type Context, enterEpoch, isIntact, keepersOf } from '../membership/context';
import type { View } from '../membership/membership';
import { toKeeper } from '../rpc/messages/replicas';
import type { NodeId } from '../rpc/rpc';
import { pageOf } from './pages';

/** Keeps the holdings of the nodes before this one, and tells of them once they are lost. */
export class Keeper {
  private readonly kept = new Map<NodeId, Holdings>();
  private readonly arriving = new Map<NodeId, Holdings>();

  constructor(private readonly context: Context) {
    const { rpc, membership } = context;
    rpc.handle(toKeeper.keep, async ({ epoch, marks, partners, isFromScratch, isLast }, { from }) => {
      await enterEpoch(membership, epoch);
      if (isFromScratch) this.arriving.set(from, new Holdings());
      const holdings = this.arriving.get(from) ?? this.kept.get(from);
      if (!holdings) throw new FsError('ESTALE', 'the keeper has started afresh');
      holdings.apply(marks);
      if (!isLast) return {};
      holdings.epoch = epoch;
      holdings.partners = partners;
      this.arriving.delete(from);
      this.kept.set(from, holdings);
      return {};
    });
    rpc.handle(toKeeper.holdings, async ({ epoch, node, after }) => {
      await enterEpoch(membership, epoch);
      const holdings = this.kept.get(node);
      if (!holdings) return {};
      const all = [...holdings.marks].map(([path, mark]: [Path, Mark]) => ({ path, mark }));
      const { items, next } = pageOf(all, after);
      return { known: { epoch: holdings.epoch, partners: holdings.partners, marks: items, next } };
    });
    membership.onView((view) => this.dropStale(view));
  }

  /** A lost node will have its part of a directory under the new name. One that is up speaks for itself. */
  noteMove(node: NodeId, from: Path, to: Path): void {
    const holdings = this.kept.get(node);
    if (!this.context.membership.view.lost.includes(node) || !holdings?.mayHoldBeneath(from)) return;
    for (const path of [...holdings.marks.keys()]) if (isWithin(path, to)) holdings.marks.delete(path);
    holdings.marks.set(to, 'unexplored');
    if (!holdings.mayHoldIn(parentOf(to))) holdings.marks.set(parentOf(to), 'sole');
  }

  private dropStale(view: View): void {
    const { self } = this.context.rpc;
    this.arriving.clear();
    for (const [node, { epoch }] of this.kept) {
      const member = view.memberOf(node);
      const isStillKeeper =
        member?.state === 'lost'
          ? isIntact(view, self, epoch)
          : isIntact(view, node, epoch) && isIntact(view, self, epoch) && keepersOf(view, node).includes(self);
      if (!isStillKeeper) this.kept.delete(node);
    }
  }
}
