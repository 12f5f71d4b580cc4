import type { Identity } from '../../base/files/attributes';
import { lruCache } from '../../base/lru';
import type { Context } from '../../cluster/context';
import { isIntact } from '../../cluster/epochs';
import { subscriptions } from '../../net/rpc/messages/subscriptions';
import { CLIENT, type NodeId } from '../../net/rpc/rpc';
import type { Watchers } from '../cache/watchers';

/** Twice what a mount lets its kernel hold. One that is forgotten here is made again at the next lookup. */
const MAX_SUBSCRIPTIONS = 200_000;

interface Subscription {
  readonly generation: number;
  readonly home: NodeId;
  readonly epoch: number;
  /** Until the home has answered. */
  pending: Promise<unknown> | undefined;
}

/**
 * The directories whose homes tell this process when they move. Tokens cannot serve for that: a recall does not say
 * where a directory goes, and a working directory stays in the kernel long after its token has ended.
 */
export class Subscriptions {
  private readonly byIno = lruCache<number, Subscription>(MAX_SUBSCRIPTIONS);
  /** A home can call a client only while their connection is open. */
  private readonly retained = new Map<NodeId, () => void>();

  constructor(
    private readonly context: Pick<Context, 'rpc' | 'membership'>,
    private readonly watchers: Watchers,
  ) {
    const { rpc, membership } = context;
    rpc.handle(subscriptions.moved, ({ ino, to }) => {
      this.byIno.delete(ino);
      return watchers.announce((watcher) => (to ? watcher.directoryMoved?.(ino, to) : watcher.directoryRemoved?.(ino)));
    });
    rpc.handle(subscriptions.rightsChanged, async ({ ino }) => {
      await watchers.announce((watcher) => watcher.rightsChanged?.(ino));
    });
    rpc.onPeerGone((peer) => {
      const release = this.retained.get(peer);
      if (!release) return;
      this.retained.delete(peer);
      release();
      void this.renew(({ home }) => home === peer);
    });
    membership.onView((view) => {
      const nodes = (home: NodeId) => (rpc.self === CLIENT ? [home] : [home, rpc.self]);
      void this.renew(({ home, epoch }) => nodes(home).some((node) => !isIntact(view, node, epoch)));
    });
  }

  /** Whether a front end of this process follows directories. */
  get isInUse(): boolean {
    return this.byIno.size > 0;
  }

  /** @returns `undefined` if any later move of the directory is already sure to be announced. */
  ensure({ ino, generation }: Identity, home: NodeId): Promise<unknown> | undefined {
    const { rpc, membership } = this.context;
    if (home === rpc.self) return undefined;
    const known = this.byIno.get(ino);
    if (known?.generation === generation && known.home === home) return known.pending;

    if (rpc.self === CLIENT && !this.retained.has(home)) this.retained.set(home, rpc.retain(home));
    const subscription: Subscription = { generation, home, epoch: membership.view.epoch, pending: undefined };
    this.byIno.set(ino, subscription);
    return (subscription.pending = rpc.call(home, subscriptions.subscribe, { ino }).then(
      () => (subscription.pending = undefined),
      (error: unknown) => {
        if (this.byIno.peek(ino) === subscription) this.byIno.delete(ino);
        throw error;
      },
    ));
  }

  /** A move may have been missed, so the watchers look for each directory, which subscribes to it again. */
  private async renew(isVoid: (subscription: Subscription) => boolean): Promise<void> {
    const voided = [...this.byIno].filter(([, subscription]) => isVoid(subscription));
    // The entry stays, though void, so that a directory which is out of reach now is looked for again in the next view.
    for (const [ino, subscription] of voided) this.byIno.set(ino, { ...subscription, generation: NaN });
    for (const [ino] of voided) await this.watchers.announce((watcher) => watcher.directoryMoved?.(ino, undefined));
  }
}
