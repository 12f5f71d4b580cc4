/** What the kernel may hold of one file's contents. */
export class CachedPages {
  isEmpty = true;
  /** Reads and writes under way, which hold pages locked. */
  readonly transfers = new Set<Promise<unknown>>();
  /** Those of them that write. */
  writes = 0;
  onTransfer: (() => void) | undefined;
  onWrite: (() => void) | undefined;
  /** The kernel's size is at least this, even if it has discarded the replies that gave `size`. */
  leastSize: number;
  dropping: Promise<void> | undefined;

  constructor(
    /** No page is older than this version of the file. */
    public version: number,
    /** As the kernel has it: its own writes extend it. */
    public size: number,
  ) {
    this.leastSize = size;
  }

  noteSize(size: number): void {
    this.size = size;
    this.leastSize = Math.min(this.leastSize, size);
  }

  async transfer<T>(work: Promise<T>, isWrite = false): Promise<T> {
    this.isEmpty = false;
    this.transfers.add(work);
    this.writes += Number(isWrite);
    this.onTransfer?.();
    if (isWrite) this.onWrite?.();
    try {
      return await work;
    } finally {
      this.transfers.delete(work);
      this.writes -= Number(isWrite);
    }
  }
}
