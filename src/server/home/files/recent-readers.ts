import type { Clock } from '../../../base/clock';
import { DRIFT_ALLOWANCE } from '../../../cluster/timing';
import type { PeerId } from '../../../net/rpc/rpc';

/** In each of two periods; about 10 MiB. */
const MAX_FILES = 50_000;

/** Remembers for a lease who has read which file, since that is how long a front end may cache what it was told. */
export class RecentReaders {
  private current = new Map<number, PeerId[]>();
  private previous = new Map<number, PeerId[]>();
  private rotateAtMs = -Infinity;
  private readonly keptMs: number;

  constructor(
    private readonly clock: Clock,
    leaseMs: number,
  ) {
    this.keptMs = leaseMs * DRIFT_ALLOWANCE;
  }

  /** @returns false if there is no room. */
  note(ino: number, peer: PeerId): boolean {
    this.rotateIfDue();
    const peers = this.current.get(ino);
    if (!peers && this.current.size >= MAX_FILES) return false;
    if (!peers) this.current.set(ino, [peer]);
    else if (!peers.includes(peer)) peers.push(peer);
    return true;
  }

  of(ino: number): PeerId[] {
    this.rotateIfDue();
    return [...(this.previous.get(ino) ?? []), ...(this.current.get(ino) ?? [])];
  }

  /** Forgets the file. @returns whether it may have had readers. */
  take(ino: number): boolean {
    const hadReaders = Number(this.current.delete(ino)) + Number(this.previous.delete(ino)) > 0;
    return hadReaders && this.clock.nowMs() < this.rotateAtMs + this.keptMs;
  }

  private rotateIfDue(): void {
    const nowMs = this.clock.nowMs();
    if (nowMs < this.rotateAtMs) return;
    this.previous = nowMs < this.rotateAtMs + this.keptMs ? this.current : new Map<number, PeerId[]>();
    this.current = new Map<number, PeerId[]>();
    this.rotateAtMs = nowMs + this.keptMs;
  }
}
