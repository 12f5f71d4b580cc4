import { rangeOf, type Stripe } from '../../base/files/stripe';

/** Foresees where a process will write next in a file: straight on, or in equal runs at equal distances. */
export class WritePattern {
  /** The latest stretch of writes that followed each other without a gap. */
  private run = { start: NaN, end: NaN };
  private lastRunBytes = 0;
  private strideBytes = NaN;
  private isStrided = false;
  private lastOffset = NaN;

  note(offset: number, length: number): void {
    const { run } = this;
    if (offset !== run.end) {
      const [strideBytes, runBytes] = [offset - run.start, run.end - run.start];
      this.isStrided = strideBytes === this.strideBytes && runBytes === this.lastRunBytes && runBytes < strideBytes;
      this.strideBytes = strideBytes;
      this.lastRunBytes = runBytes || 0;
      run.start = offset;
    }
    run.end = offset + length;
    this.lastOffset = offset;
  }

  /** How much has been written straight on, up to the latest write. */
  get runBytes(): number {
    return this.run.end - this.run.start;
  }

  /** From the latest write on; `undefined` if the writes show no pattern. */
  get forecast(): Stripe | undefined {
    const { run, lastRunBytes: runBytes, strideBytes, lastOffset } = this;
    if (run.end - run.start > runBytes) return lastOffset > run.start ? rangeOf(lastOffset, Infinity) : undefined;
    if (this.isStrided) return { start: run.start, end: Infinity, runBytes, strideBytes };
    // Perhaps a chunk as long as the last.
    return lastOffset > run.start ? rangeOf(lastOffset, run.start + runBytes) : undefined;
  }
}
