import { FsError } from '../base/errors';
import type { Wish } from '../net/rpc/messages/membership';
import type { NodeId } from '../net/rpc/rpc';
import type { Follower } from './follower';
import { noMajority } from './roster';
import { isGranted, objectionTo } from './succession';

/** Room for a round that waits out a silent node, and another; and less than a caller's patience. */
const TIMEOUTS_TO_GRANT = 3;

/** The changes that a node has been asked to propose. */
export class Wishes {
  /** Nodes that a user has declared dead since the last roster, and that have not answered since. It may take several to make up for a majority. */
  readonly declaredDead = new Set<NodeId>();
  /** Each with the nodes that a round which carried it has missed. */
  private readonly pending = new Map<Wish, readonly NodeId[]>();

  constructor(
    private readonly follower: Pick<Follower, 'roster' | 'waits'>,
    private readonly failureTimeoutMs: number,
  ) {}

  get all(): Wish[] {
    return [...this.pending.keys()].filter((wish) => !this.isSettled(wish));
  }

  /** Resolves once the roster is as wished. */
  async grant(wish: Wish): Promise<void> {
    const { follower, pending } = this;
    pending.set(wish, []);
    if (wish.kind === 'force' && !this.isSettled(wish)) this.declaredDead.add(wish.node);
    follower.waits.notify();
    await follower.waits.until(TIMEOUTS_TO_GRANT * this.failureTimeoutMs, () => this.isSettled(wish));
    const missing = pending.get(wish) ?? [];
    pending.delete(wish);
    if (isGranted(follower.roster, wish)) return;
    if (missing.length > 0)
      throw new FsError(wish.kind === 'force' ? 'EAGAIN' : 'EIO', noMajority(follower.roster, missing).detail);
    throw objectionTo(follower.roster, wish) ?? new FsError('ESTALE', 'the nodes did not agree in time');
  }

  /** A round that carried `wishes` found no majority. */
  fail(wishes: readonly Wish[], missing: readonly NodeId[]): void {
    for (const wish of wishes) if (this.pending.has(wish)) this.pending.set(wish, missing);
  }

  private isSettled(wish: Wish): boolean {
    const { roster } = this.follower;
    return isGranted(roster, wish) || objectionTo(roster, wish) !== undefined || this.pending.get(wish)?.length !== 0;
  }
}
