import type { Path } from '../../../base/path';
import type { Context } from '../../../cluster/context';
import { succeedsWithinLease } from '../../../cluster/timing';
import type { RequestOf } from '../../../net/rpc/message';
import { subscriptions } from '../../../net/rpc/messages/subscriptions';
import { type PeerId, WITNESS } from '../../../net/rpc/rpc';

/** About 20 MiB. */
const MAX_SUBSCRIPTIONS = 500_000;

/** Tells the mounts that have seen a directory of this store when it is renamed or removed, and of new owners. */
export class Subscribers {
  private readonly inosByPeer = new Map<PeerId, Set<number>>();
  private count = 0;
  /** The peers whose subscriptions did not fit. Like this process, they are told of every directory. */
  private readonly toldOfAll = new Set<PeerId>();
  /** The notices on their way, by the path that was removed or renamed to. */
  private readonly telling = new Map<Path, Promise<unknown>>();

  /** @param usersOf The peers that have a file open, or whose kernels may have its name. */
  constructor(
    private readonly context: Pick<Context, 'clock' | 'config' | 'rpc'>,
    usersOf: (ino: number) => PeerId[],
  ) {
    const { rpc } = context;
    rpc.handle(subscriptions.announceRights, async ({ ino }, { from }) => {
      const subscribed = [...this.inosByPeer].flatMap(([peer, inos]) => (inos.has(ino) ? peer : []));
      const peers = new Set([rpc.self, ...this.toldOfAll, ...subscribed, ...usersOf(ino)]);
      peers.delete(from);
      const told = [...peers].map((peer) => rpc.call(peer, subscriptions.rightsChanged, { ino }));
      if (told.length > 0) await succeedsWithinLease(context, Promise.allSettled(told));
    });
    rpc.handle(subscriptions.subscribe, ({ ino }, { from }) => this.add(from, ino));
    rpc.handle(subscriptions.awaitSubscribers, ({ path }) => this.telling.get(path)?.then(() => undefined));
    // A node that was only silent goes on relying on its subscriptions. A client comes back under another id.
    rpc.onPeerGone((peer) => {
      if (peer > WITNESS) this.drop(peer);
    });
  }

  /**
   * Call after a directory's removal from `path`, or rename to it. Does not wait: a subscriber looks the directory up,
   * which it cannot before the change has released its locks.
   */
  tell(path: Path, news: RequestOf<typeof subscriptions.moved>): void {
    const { rpc } = this.context;
    const peers = [rpc.self, ...this.toldOfAll];
    for (const [peer, inos] of this.inosByPeer) {
      if (!inos.delete(news.ino)) continue;
      this.count--;
      peers.push(peer);
    }
    const replies = peers.map((peer) => rpc.invoke(peer, subscriptions.moved, news));
    const awaited = replies.filter((reply) => reply instanceof Promise);
    if (awaited.length === 0) return;
    const told = Promise.allSettled(awaited);
    const ended = Promise.all([this.telling.get(path), succeedsWithinLease(this.context, told)]);
    this.telling.set(path, ended);
    void ended.then(() => this.telling.get(path) === ended && this.telling.delete(path));
  }

  private add(peer: PeerId, ino: number): void {
    const inos = this.inosByPeer.get(peer) ?? new Set();
    if (this.toldOfAll.has(peer) || inos.has(ino)) return;
    this.inosByPeer.set(peer, inos.add(ino));
    if (++this.count <= MAX_SUBSCRIPTIONS) return;
    const [largest] = [...this.inosByPeer].reduce((one, other) => (one[1].size >= other[1].size ? one : other));
    this.drop(largest);
    this.toldOfAll.add(largest);
  }

  private drop(peer: PeerId): void {
    this.count -= this.inosByPeer.get(peer)?.size ?? 0;
    this.inosByPeer.delete(peer);
    this.toldOfAll.delete(peer);
  }
}
