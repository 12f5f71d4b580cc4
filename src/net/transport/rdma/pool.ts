import assert from 'node:assert';

export interface PoolExtent {
  readonly offset: number;
  readonly bytes: number;
}

/** What one connection has borrowed from a pool. */
export class Share {
  heldBytes = 0;

  /** @param retry Called when it is worth asking again, after a refusal. */
  constructor(readonly retry: () => void) {}
}

/**
 * Lends out a span of registered memory, so that holders that stall cannot starve the rest. None may hold more than
 * it leaves for others, and the last quarter goes only to those that hold nothing, a unit each.
 */
export class Pool {
  /** In order of offset. No two touch. */
  private readonly gaps: { offset: number; bytes: number }[];
  private readonly reserveBytes: number;
  private freeBytes: number;
  private waiting = new Set<Share>();
  private hasGrown = false;

  constructor(
    span: PoolExtent,
    private readonly unitBytes: number,
  ) {
    assert(span.bytes % unitBytes === 0, 'a pool is a whole number of units');
    this.gaps = [{ ...span }];
    this.freeBytes = span.bytes;
    this.reserveBytes = span.bytes / 4;
  }

  /** Whether `take` would succeed. If not, `share` is retried by a later `wake`. */
  admits(share: Share): boolean {
    if (this.allowance(share) > 0) return true;
    this.waiting.add(share);
    return false;
  }

  /** Lends from one byte up to `wantedBytes`, to a share that it `admits`. */
  take(share: Share, wantedBytes: number): PoolExtent {
    const fairBytes = Math.min(this.roundUp(wantedBytes), this.allowance(share));
    assert(fairBytes > 0, 'only an admitted share takes');
    const gap =
      this.gaps.find(({ bytes }) => bytes >= fairBytes) ??
      this.gaps.reduce((largest, next) => (next.bytes > largest.bytes ? next : largest));
    const { offset } = gap;
    const bytes = Math.min(fairBytes, gap.bytes);
    gap.offset += bytes;
    gap.bytes -= bytes;
    if (gap.bytes === 0) this.gaps.splice(this.gaps.indexOf(gap), 1);
    this.freeBytes -= bytes;
    share.heldBytes += bytes;
    return { offset, bytes: Math.min(bytes, wantedBytes) };
  }

  giveBack(share: Share, extent: PoolExtent): void {
    const freed = { offset: extent.offset, bytes: this.roundUp(extent.bytes) };
    this.freeBytes += freed.bytes;
    share.heldBytes -= freed.bytes;
    this.hasGrown = true;

    const index = this.gaps.findLastIndex(({ offset }) => offset < freed.offset) + 1;
    const before = this.gaps[index - 1];
    const after = this.gaps[index];
    if (after?.offset === freed.offset + freed.bytes) {
      freed.bytes += after.bytes;
      this.gaps.splice(index, 1);
    }
    if (before && before.offset + before.bytes === freed.offset) before.bytes += freed.bytes;
    else this.gaps.splice(index, 0, freed);
  }

  /** Retries those that were refused, the longest waiting first, if anything came back since. */
  wake(): void {
    if (!this.hasGrown || this.waiting.size === 0) return;
    const { waiting } = this;
    this.waiting = new Set();
    this.hasGrown = false;
    for (const share of waiting) share.retry();
  }

  private allowance({ heldBytes }: Share): number {
    const fairUnits = Math.floor((this.freeBytes - this.reserveBytes - heldBytes) / 2 / this.unitBytes);
    return Math.max(fairUnits, heldBytes === 0 && this.freeBytes > 0 ? 1 : 0) * this.unitBytes;
  }

  private roundUp(bytes: number): number {
    return Math.ceil(bytes / this.unitBytes) * this.unitBytes;
  }
}
