import type { Clock, Timer } from '../../base/clock';

export interface Swept {
  /** @returns whether it needs another sweep. */
  sweep(elapsedMs: number): boolean;
}

/**
 * One coarse timer in place of one for each call; it runs only while something needs it. A late sweep counts as two
 * periods at most, so time in which this process was frozen is not held against its peers.
 */
export class TimeoutSweeper {
  private readonly members = new Set<Swept>();
  private timer: Timer | undefined;
  private isClosed = false;

  constructor(
    private readonly clock: Clock,
    private readonly periodMs: number,
  ) {}

  add(member: Swept): void {
    this.members.add(member);
    this.schedule();
  }

  close(): void {
    this.isClosed = true;
    this.timer?.cancel();
  }

  private schedule(): void {
    if (this.timer || this.isClosed) return;
    const startMs = this.clock.nowMs();
    this.timer = this.clock.after(this.periodMs, () => {
      const elapsedMs = Math.min(this.clock.nowMs() - startMs, 2 * this.periodMs);
      for (const member of [...this.members]) if (!member.sweep(elapsedMs)) this.members.delete(member);
      this.timer = undefined;
      if (this.members.size > 0) this.schedule();
    });
  }
}

/** How long something has been awaited, counted in sweeps. A limit may be noticed a period late, and never early. */
export class WaitTime {
  waitedMs = 0;

  reset(): void {
    this.waitedMs = 0;
  }

  /** Call once a sweep. */
  hasRunOut(elapsedMs: number, limitMs: number): boolean {
    if (this.waitedMs >= limitMs) return true;
    this.waitedMs += elapsedMs;
    return false;
  }
}
