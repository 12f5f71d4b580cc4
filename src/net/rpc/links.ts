import type { Clock } from '../../base/clock';
import type { Peer } from './peer';
import { TimeoutSweeper, type Swept } from './sweeper';

/** Links to nodes beyond this many are closed once a sweep finds them unused, the longest unused first. */
export const MAX_NODE_LINKS = 256;
export const IDLE_MS = 60_000;
const SWEEP_MS = 5000;

/** The peers that have a link, and the closing of those that are not needed. */
export class PeerLinks implements Swept {
  private readonly nodes = new Set<Peer>();
  private readonly clients = new Set<Peer>();
  private readonly sweeper: TimeoutSweeper;

  /** @param isClient A client's link is its session, which may hold open files, so idleness alone does not end it. */
  constructor(
    clock: Clock,
    private readonly isClient: boolean,
  ) {
    this.sweeper = new TimeoutSweeper(clock, SWEEP_MS);
  }

  add(peer: Peer): void {
    (peer.node ? this.nodes : this.clients).add(peer);
    this.trim();
    this.sweeper.add(this);
  }

  delete(peer: Peer): void {
    (peer.node ? this.nodes : this.clients).delete(peer);
  }

  sweep(elapsedMs: number): boolean {
    for (const node of this.nodes) {
      if (node.idleTime.hasRunOut(elapsedMs, IDLE_MS) && !node.isInUse && !this.isClient) node.closeIdleLink();
    }
    // A client whose host lost power closes nothing.
    for (const client of this.clients) if (client.idleTime.hasRunOut(elapsedMs, IDLE_MS)) client.verify();
    this.trim();
    return this.nodes.size + this.clients.size > 0;
  }

  close(): void {
    this.sweeper.close();
  }

  private trim(): void {
    const excess = this.nodes.size - MAX_NODE_LINKS;
    if (excess <= 0) return;
    const unused = [...this.nodes].filter((peer) => !peer.isInUse && peer.idleTime.waitedMs > 0);
    unused.sort((a, b) => b.idleTime.waitedMs - a.idleTime.waitedMs);
    for (const peer of unused.slice(0, excess)) peer.closeIdleLink();
  }
}
