import type { Path } from '../../base/path';
import type { Context } from '../../cluster/context';
import { checkEpoch } from '../../cluster/epochs';
import type { StatAhead } from '../cache/stat-ahead';
import type { ListOptions, Page } from '../file-system';
import type { LostNodeGuard } from './lost-node-guard';
import type { Resolver } from './resolver';
import type { Retrier } from './retrier';
import type { Retry } from './retry';

/** Lists directories, and refuses a listing that a lost node would leave short. */
export class Listings {
  constructor(
    private readonly context: Pick<Context, 'membership'>,
    private readonly retrier: Retrier,
    private readonly resolver: Resolver,
    private readonly lostNodeGuard: LostNodeGuard,
    private readonly statAhead: StatAhead,
  ) {}

  list(path: Path, after: number, { partial = false, verify = false }: ListOptions = {}): Promise<Page> {
    const { context, retrier, resolver, lostNodeGuard, statAhead } = this;
    const attempt = async (retry?: Retry) => {
      const { view } = context.membership;
      const suspects = view.lost.length === 0 ? view.lost : await lostNodeGuard.suspectsIn(path);
      const page = await resolver.page(path, after, verify, retry?.progress);
      // A node that is back by now may be missing from the page.
      checkEpoch(context.membership, view.epoch);
      if (!partial && lostNodeGuard.isInDoubtAt(path)) lostNodeGuard.refuseFor(suspects, path);
      statAhead.notePage(path, after, page.entries);
      const entries = page.entries.map(({ name, cookie, binding }) => ({ name, cookie, type: binding.type }));
      return { entries, isLast: page.isLast, missing: suspects.map((node) => view.nameOf(node)) };
    };
    return retrier.runIn(path, attempt);
  }
}
