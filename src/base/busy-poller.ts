const MAX_SKIPS = 255;

/**
 * Where the next message mostly follows within microseconds, sleeping and being woken in between costs more than serving
 * it. So this polls its source for a moment first, unless that has lately been in vain, as it is when the sender is
 * slow or needs this very core. Each poll in vain doubles the number of turns that are skipped.
 */
export class BusyPoller<T> {
  private skips = 0;
  private skipsLeft = 0;

  constructor(
    private readonly limitMs: number,
    private readonly poll: () => T | undefined,
  ) {}

  /** @returns what came in time, if anything. */
  next(): T | undefined {
    if (this.skipsLeft > 0) {
      this.skipsLeft--;
      return undefined;
    }
    const endMs = performance.now() + this.limitMs;
    do {
      const found = this.poll();
      if (found !== undefined) {
        this.skips >>= 1;
        return found;
      }
    } while (performance.now() < endMs);
    this.skipsLeft = this.skips;
    this.skips = Math.min(2 * this.skips + 1, MAX_SKIPS);
    return undefined;
  }
}
