import type { Clock } from '../base/clock';

/** Waits for conditions, all of which one `close` ends. */
export class Waits {
  isClosed = false;
  private readonly checks = new Set<() => void>();

  constructor(private readonly clock: Clock) {}

  /** Resolves when `isMet`, which is asked at each `notify`, or after `limitMs`, or on `close`. */
  until(limitMs: number, isMet: () => boolean = () => false): Promise<void> {
    if (this.isClosed || isMet()) return Promise.resolve();
    return new Promise((resolve) => {
      const finish = () => {
        timer?.cancel();
        this.checks.delete(check);
        resolve();
      };
      const check = () => {
        if (this.isClosed || isMet()) finish();
      };
      const timer = limitMs === Infinity ? undefined : this.clock.after(limitMs, finish);
      this.checks.add(check);
    });
  }

  notify(): void {
    for (const check of this.checks) check();
  }

  close(): void {
    this.isClosed = true;
    this.notify();
  }
}
