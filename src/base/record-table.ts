import { type Compressed, compressRecords, decompressRecords, type Shrinkable, shrinkWhenIdle } from './shrinking';

/** Records are allocated and compressed this many at a time, so that growing copies none, and a use expands few. */
const CHUNK_BITS = 10;
const CHUNK_MASK = (1 << CHUNK_BITS) - 1;
const FEWEST_BUCKETS = 16;
const HEADER = { key: 0, next: 8, state: 12, bytes: 13 };
const STATE = { free: 0, idle: 1, used: 2 };

export const NO_SLOT = -1;

/** Where each field of a record begins, given the fields' sizes in bytes. */
export function layoutOf<Field extends string>(sizes: Record<Field, number>) {
  const at = {} as Record<Field, number>;
  let { bytes } = HEADER;
  for (const field of Object.keys(sizes) as Field[]) [at[field], bytes] = [bytes, bytes + sizes[field]];
  return { at, bytes };
}

/**
 * A hash table of fixed-size records outside V8's heap, where a million objects would take several times the memory and
 * be traced by every collection. A record stays in its slot until it is removed, and several may have the same key.
 */
export class RecordTable {
  size = 0;
  private chunks: (DataView | Compressed)[] = [];
  private buckets = new Int32Array(FEWEST_BUCKETS).fill(NO_SLOT);
  private slots = 0;
  private firstFree = NO_SLOT;
  private hand = 0;

  /** @param recordBytes From `layoutOf`. */
  constructor(private readonly recordBytes: number) {
    shrinkWhenIdle(this);
  }

  /** The record is in here, from `startOf(slot)` on, until this turn ends. */
  viewOf(slot: number): DataView {
    const chunk = this.chunks[slot >>> CHUNK_BITS] as DataView | Compressed;
    if (typeof chunk !== 'string') return chunk;
    return (this.chunks[slot >>> CHUNK_BITS] = new DataView(decompressRecords(chunk, this.recordBytes).buffer));
  }

  startOf(slot: number): number {
    return (slot & CHUNK_MASK) * this.recordBytes;
  }

  has(slot: number): boolean {
    return slot < this.slots && this.stateOf(slot) !== STATE.free;
  }

  keyOf(slot: number): number {
    return this.viewOf(slot).getFloat64(this.startOf(slot) + HEADER.key);
  }

  /** The first record with this key, or the next `after` a slot that has it. */
  find(key: number, after = NO_SLOT): number {
    let slot = after === NO_SLOT ? (this.buckets[this.bucketOf(key)] as number) : this.nextOf(after);
    while (slot !== NO_SLOT && this.keyOf(slot) !== key) slot = this.nextOf(slot);
    return slot;
  }

  /** @param key An integer below 2^53. @returns its slot, whose fields have yet to be written. */
  add(key: number): number {
    if (++this.size > this.buckets.length) this.rehash(2 * this.buckets.length);
    let slot = this.firstFree;
    if (slot !== NO_SLOT) this.firstFree = this.nextOf(slot);
    else if (((slot = this.slots++) & CHUNK_MASK) === 0)
      this.chunks.push(new DataView(new ArrayBuffer(this.recordBytes << CHUNK_BITS)));
    this.viewOf(slot).setFloat64(this.startOf(slot) + HEADER.key, key);
    this.setState(slot, STATE.idle);
    this.link(slot);
    return slot;
  }

  remove(slot: number): void {
    const bucket = this.bucketOf(this.keyOf(slot));
    let before = this.buckets[bucket] as number;
    if (before === slot) this.buckets[bucket] = this.nextOf(slot);
    else {
      while (this.nextOf(before) !== slot) before = this.nextOf(before);
      this.setNext(before, this.nextOf(slot));
    }
    this.setState(slot, STATE.free);
    this.setNext(slot, this.firstFree);
    this.firstFree = slot;
    if (--this.size === 0 && this.chunks.length > 1) this.clear();
  }

  /** Spares the record the next time that `oldest` comes to it. */
  touch(slot: number): void {
    this.setState(slot, STATE.used);
  }

  /** Up to `count` records to evict, by the clock algorithm. The next call goes on with others. */
  oldest(count: number): number[] {
    const found = new Set<number>();
    for (let left = 2 * this.slots; left > 0 && found.size < count; left--) {
      const slot = (this.hand %= this.slots);
      this.hand++;
      if (this.stateOf(slot) === STATE.idle) found.add(slot);
      else if (this.stateOf(slot) === STATE.used) this.setState(slot, STATE.idle);
    }
    return [...found];
  }

  /** `visit` may remove the record that it is given. */
  forEach(visit: (slot: number) => void): void {
    for (let slot = 0; slot < this.slots; slot++) if (this.has(slot)) visit(slot);
  }

  clear(): void {
    this.chunks = [];
    this.size = this.slots = 0;
    this.firstFree = NO_SLOT;
    this.rehash(FEWEST_BUCKETS);
  }

  shrinkables(): Shrinkable[] {
    return this.chunks.map((_, index) => ({ shrink: () => this.compress(index) }));
  }

  private compress(index: number): void {
    const chunk = this.chunks[index];
    if (typeof chunk === 'object') this.chunks[index] = compressRecords(new Uint8Array(chunk.buffer), this.recordBytes);
  }

  private rehash(bucketCount: number): void {
    this.buckets = new Int32Array(bucketCount).fill(NO_SLOT);
    this.forEach((slot) => this.link(slot));
  }

  private link(slot: number): void {
    const bucket = this.bucketOf(this.keyOf(slot));
    this.setNext(slot, this.buckets[bucket] as number);
    this.buckets[bucket] = slot;
  }

  /** The top bits of a product, since keys such as inode numbers come at regular distances. */
  private bucketOf(key: number): number {
    const mixed = Math.imul(key ^ Math.imul(key / 2 ** 32, 0x85ebca6b), 0x9e3779b1);
    return mixed >>> (Math.clz32(this.buckets.length) + 1);
  }

  private nextOf(slot: number): number {
    return this.viewOf(slot).getInt32(this.startOf(slot) + HEADER.next);
  }

  private setNext(slot: number, next: number): void {
    this.viewOf(slot).setInt32(this.startOf(slot) + HEADER.next, next);
  }

  private stateOf(slot: number): number {
    return this.viewOf(slot).getUint8(this.startOf(slot) + HEADER.state);
  }

  private setState(slot: number, state: number): void {
    this.viewOf(slot).setUint8(this.startOf(slot) + HEADER.state, state);
  }
}
