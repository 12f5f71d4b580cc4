import type { Clock, Timer } from '../../../base/clock';

/** Work that runs after a delay, and never twice at once. */
export abstract class BackgroundJob {
  private next: { readonly atMs: number; readonly timer: Timer } | undefined;
  private running: Promise<void> | undefined;

  constructor(protected readonly clock: Clock) {}

  protected abstract run(): Promise<void>;

  /** Is called after each run. */
  protected abstract scheduleNext(): void;

  /** Does nothing during a run, or if one is due sooner. */
  protected runIn(delayMs: number): void {
    const atMs = this.clock.nowMs() + delayMs;
    if (this.running || (this.next && this.next.atMs <= atMs)) return;
    this.next?.timer.cancel();
    this.next = { atMs, timer: this.clock.after(delayMs, () => this.start()) };
  }

  async close(): Promise<void> {
    this.next?.timer.cancel();
    await this.running;
  }

  private start(): void {
    this.next = undefined;
    this.running = this.run().then(() => {
      this.running = undefined;
      this.scheduleNext();
    });
  }
}
