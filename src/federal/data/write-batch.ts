import { MAX_IO_BYTES, NO_DATA } from '../../base/files/attributes';
import { extendToSlab, takeBuffer } from '../../base/files/slabs';

const FIRST_BUFFER_BYTES = 16 << 10;
/** A larger write that does not follow the last is worth a message of its own. */
const MAX_GATHERED_BYTES = 64 << 10;
const MAX_PIECES = 256;

/** Writes that travel in one message: appends, or pieces of the file, whose bytes lie one after the other. */
export class WriteBatch {
  /** In the order of writing. None for appends. */
  readonly pieces: { readonly offset: number; length: number }[] = [];
  private buffer: Uint8Array = NO_DATA;
  private length = 0;

  constructor(private readonly expectedBytes: number) {}

  get data(): Uint8Array {
    return this.buffer.subarray(0, this.length);
  }

  get isFull(): boolean {
    return this.length === MAX_IO_BYTES;
  }

  /** The first byte that it may touch, and the one after the last. */
  get bounds(): [number, number] {
    const { pieces } = this;
    if (pieces.length === 0) return [0, Infinity];
    const start = Math.min(...pieces.map(({ offset }) => offset));
    return [start, Math.max(...pieces.map(({ offset, length }) => offset + length))];
  }

  isFollowedBy(offset: number | 'end'): boolean {
    const last = this.pieces.at(-1);
    return offset === (last ? last.offset + last.length : 'end');
  }

  hasRoomFor(offset: number | 'end', length: number): boolean {
    if (this.length + length > MAX_IO_BYTES) return false;
    if (this.length === 0 || this.isFollowedBy(offset)) return true;
    const count = this.pieces.length;
    return offset !== 'end' && count > 0 && count < MAX_PIECES && length <= MAX_GATHERED_BYTES;
  }

  add(data: Uint8Array, offset: number | 'end'): void {
    const last = this.pieces.at(-1);
    if (last && this.isFollowedBy(offset)) last.length += data.length;
    else if (offset !== 'end') this.pieces.push({ offset, length: data.length });
    const length = this.length + data.length;
    // Not only a whole block: the kernel cuts a few bytes off one that does not begin a page in the writer's memory.
    const slab = this.length === 0 && data.length > MAX_IO_BYTES / 2 ? extendToSlab(data) : undefined;
    if (slab) {
      this.buffer = slab;
    } else {
      if (length > this.buffer.length) this.grow(length);
      this.buffer.set(data, this.length);
    }
    this.length = length;
  }

  private grow(length: number): void {
    const bytes = this.length === 0 ? Math.max(this.expectedBytes, length) : Math.max(FIRST_BUFFER_BYTES, 4 * length);
    const grown = takeBuffer(bytes > MAX_IO_BYTES / 2 ? MAX_IO_BYTES : bytes);
    grown.set(this.data);
    this.buffer = grown;
  }
}
