import type { Clock } from '../../../base/clock';
import type { PeerId } from '../../../net/rpc/rpc';

const MAX_FILES = 100_000;

/** The peers that have been given a file's attributes lately, whether or not they still have a token for them. */
export class RecentReaders {
  private current = new Map<number, PeerId[]>();
  private previous = new Map<number, PeerId[]>();
  private rotateAtMs = -Infinity;

  /** @param keptMs How long a reader is remembered at least, unless `MAX_FILES` other files are read sooner. */
  constructor(
    private readonly clock: Clock,
    private readonly keptMs: number,
  ) {}

  note(ino: number, peer: PeerId): void {
    const nowMs = this.clock.nowMs();
    if (nowMs >= this.rotateAtMs || this.current.size >= MAX_FILES) {
      [this.previous, this.current] = [this.current, new Map<number, PeerId[]>()];
      this.rotateAtMs = nowMs + this.keptMs;
    }
    const peers = this.current.get(ino);
    if (!peers) this.current.set(ino, [peer]);
    else if (!peers.includes(peer)) peers.push(peer);
  }

  of(ino: number): PeerId[] {
    const isAllOld = this.clock.nowMs() >= this.rotateAtMs + this.keptMs;
    return isAllOld ? [] : [...(this.previous.get(ino) ?? []), ...(this.current.get(ino) ?? [])];
  }
}
