import { branchesAt, makesDoAt } from '../config/policies';
import { FsError } from '../core/errors';
import { Holdings } from '../core/holdings';
import { join, type Name, namesOf, type Path, ROOT } from '../core/path';
import { checkEpoch, type Context, keepersOf } from '../membership/context';
import type { View } from '../membership/membership';
import type { ReplyOf } from '../rpc/message';
import { toManager } from '../rpc/messages/manager';
import { toKeeper } from '../rpc/messages/replicas';
import type { NodeId } from '../rpc/rpc';
import type { Resolver } from './resolver';

/** More than a node has, since nodes may have come between it and them. */
const KEEPERS_ASKED = 4;

/** Tells where a lost node may hold names that nobody else has, so that no job runs on half its input unawares. */
export class Absence {
  private known: { readonly epoch: number; readonly holdings: Promise<Map<NodeId, Holdings>> } | undefined;

  constructor(
    private readonly context: Context,
    private readonly resolver: Resolver,
  ) {}

  /** Whether a miss must be checked before it is believed. */
  get isInDoubt(): boolean {
    return this.context.membership.view.lost.length > 0 && this.context.config.degraded === 'fail';
  }

  /** Where work goes on through a partition, what there is must do. */
  isInDoubtAt(path: Path): boolean {
    const { config } = this.context;
    return this.isInDoubt && !makesDoAt(config, path) && !branchesAt(config, path);
  }

  /** The lost nodes that may have unknown names in the directory, or with `name` that one. */
  async hidersIn(directory: Path, name?: Name): Promise<NodeId[]> {
    const { rpc, membership } = this.context;
    const { view } = membership;
    const suspects = await this.thoseThat((holdings) => holdings.mayHoldIn(directory));
    if (suspects.length === 0) return suspects;
    const { nodes } = await rpc.call(view.managerOf(directory), toManager.account, {
      epoch: view.epoch,
      directory,
      name,
    });
    return suspects.filter((node) => !nodes.includes(node));
  }

  hidersBeneath(directory: Path): Promise<NodeId[]> {
    return this.thoseThat((holdings) => holdings.mayHoldBeneath(directory));
  }

  /** @throws EIO if the part of `path` that is not found may be on a lost node. */
  async checkMiss(path: Path): Promise<void> {
    if (!this.isInDoubtAt(path)) return;
    const steps = [];
    let at = ROOT;
    for (const name of namesOf(path)) {
      steps.push({ directory: at, name });
      at = join(at, name);
    }
    const directories = steps.map(({ directory }) => directory);
    if ((await this.thoseThat((holdings) => directories.some((it) => holdings.mayHoldIn(it)))).length === 0) return;
    for (const { directory, name } of steps) {
      const type = await this.resolver.typeOf(join(directory, name), false);
      if (type === undefined) this.refuseFor(await this.hidersIn(directory, name));
      if (type !== 'directory') return;
    }
  }

  /** Call before a directory is removed, replaced or renamed. @throws EIO if a lost node may have a part of it. */
  async checkWhole(path: Path): Promise<void> {
    const hiders = makesDoAt(this.context.config, path) ? [] : await this.hidersBeneath(path);
    if (hiders.length > 0 && (await this.resolver.typeOf(path, false)) === 'directory') this.refuseFor(hiders);
  }

  refuseFor(hiders: readonly NodeId[]): void {
    if (hiders.length === 0) return;
    const names = hiders.map((node) => this.context.membership.view.nameOf(node));
    const who = names.length === 1 ? `node ${names.join()} is` : `nodes ${names.join(', ')} are`;
    throw new FsError('EIO', `${who} lost and may hold a part of this`);
  }

  private async thoseThat(mayHold: (holdings: Holdings) => boolean): Promise<NodeId[]> {
    const { membership } = this.context;
    const { view } = membership;
    if (view.lost.length === 0) return [];
    if (this.known?.epoch !== view.epoch) {
      const known = (this.known = { epoch: view.epoch, holdings: this.fetchAll(view) });
      known.holdings.catch(() => this.known === known && (this.known = undefined));
    }
    const all = await this.known.holdings;
    checkEpoch(membership, view.epoch);
    return view.lost.filter((node) => mayHold(all.get(node) ?? new Holdings()));
  }

  private async fetchAll(view: View): Promise<Map<NodeId, Holdings>> {
    // The root is served only once the renames that were cut short have been noted in the holdings.
    await this.resolver.describe(ROOT);
    const all = new Map<NodeId, Holdings>();
    const fetch = async (node: NodeId) => {
      const kept = await Promise.all(
        keepersOf(view, node, KEEPERS_ASKED).map((keeper) => this.fetch(view, keeper, node)),
      );
      const [latest] = kept.filter((holdings) => holdings !== undefined).sort((a, b) => b.epoch - a.epoch);
      if (latest) all.set(node, latest);
    };
    await Promise.all(view.lost.map(fetch));
    return new Map([...all].filter(([node]) => isOutlived(view, node, all)));
  }

  private async fetch({ epoch }: View, keeper: NodeId, node: NodeId): Promise<Holdings | undefined> {
    const holdings = new Holdings();
    for (let after: number | undefined = 0; after !== undefined;) {
      const { known }: ReplyOf<typeof toKeeper.holdings> = await this.context.rpc.call(keeper, toKeeper.holdings, {
        epoch,
        node,
        after,
      });
      if (!known) return undefined;
      holdings.apply(known.marks);
      ({ epoch: holdings.epoch, partners: holdings.partners, next: after } = known);
    }
    return holdings;
  }
}

/** Whether, of each set of nodes that shared its copies, one is there, or took them over and has answered for them since. */
function isOutlived(view: View, node: NodeId, all: ReadonlyMap<NodeId, Holdings>): boolean {
  const { partners, epoch } = all.get(node) ?? new Holdings();
  const lostSince = view.memberOf(node)?.since ?? Infinity;
  const answersForThem = (partner: NodeId) => {
    const member = view.memberOf(partner);
    if (member?.state === 'lost') return (all.get(partner)?.epoch ?? 0) >= lostSince;
    // One that came back while the node was still up has had its copies taken from it.
    return !member || member.since <= epoch || member.since >= lostSince;
  };
  return partners.every((set) => set.some(answersForThem));
}
