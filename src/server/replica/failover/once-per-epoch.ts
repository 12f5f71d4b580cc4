/** Lets all callers in one epoch share one run of some work. A run that fails is made again for the next caller. */
export class OncePerEpoch {
  private latest: { readonly epoch: number; readonly done: Promise<void> } | undefined;

  run(epoch: number, work: () => Promise<void>): Promise<void> {
    if (this.latest?.epoch !== epoch) {
      const started = (this.latest = { epoch, done: work() });
      started.done.catch(() => this.latest === started && (this.latest = undefined));
    }
    return this.latest.done;
  }
}
