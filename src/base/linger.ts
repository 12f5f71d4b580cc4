const MAX_ABSTENTIONS = 255;

/**
 * Where the next message mostly follows within microseconds, sleeping and being woken in between costs more than serving
 * it. So its source is polled for a moment first, unless that has lately been in vain, as it is when the other side is
 * slow or needs this very core.
 */
export class Linger<T> {
  private abstentions = 0;
  private abstentionsLeft = 0;

  constructor(
    private readonly limitMs: number,
    private readonly poll: () => T | undefined,
  ) {}

  /** @returns what came in time, if anything. */
  next(): T | undefined {
    if (this.abstentionsLeft > 0) {
      this.abstentionsLeft--;
      return undefined;
    }
    const endMs = performance.now() + this.limitMs;
    do {
      const found = this.poll();
      if (found !== undefined) {
        this.abstentions >>= 1;
        return found;
      }
    } while (performance.now() < endMs);
    this.abstentionsLeft = this.abstentions;
    this.abstentions = Math.min(2 * this.abstentions + 1, MAX_ABSTENTIONS);
    return undefined;
  }
}
