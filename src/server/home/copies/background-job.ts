import type { Clock, Timer } from '../../../base/clock';

/** Work that runs after a delay, and never twice at once. */
export class BackgroundJob {
  private next: { readonly atMs: number; readonly timer: Timer } | undefined;
  private running: Promise<void> | undefined;

  /** @param afterRun May schedule the next run. */
  constructor(
    private readonly clock: Clock,
    private readonly run: () => Promise<void>,
    private readonly afterRun: () => void,
  ) {}

  /** Does nothing during a run, or if one is due sooner. */
  schedule(delayMs: number): void {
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
      this.afterRun();
    });
  }
}
