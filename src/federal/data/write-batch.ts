import { MAX_IO_BYTES } from '../../base/files/attributes';
import { takeBuffer } from '../../base/files/slabs';

const FIRST_BUFFER_BYTES = 16 << 10;
/** A larger write that does not follow the last is worth a message of its own. */
const MAX_GATHERED_BYTES = 64 << 10;
const MAX_PIECES = 256;

/** Writes that travel in one message: appends, or pieces of the file, whose bytes lie one after the other. */
export class WriteBatch {
  /** In the order of writing. None for appends. */
  readonly pieces: { readonly offset: number; length: number }[] = [];
  private buffer: Buffer;
  private length = 0;

  constructor(expectedBytes: number) {
    this.buffer = takeBuffer(expectedBytes);
  }

  get data(): Buffer {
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
    if (this.isFollowedBy(offset)) return true;
    const count = this.pieces.length;
    return offset !== 'end' && count > 0 && count < MAX_PIECES && length <= MAX_GATHERED_BYTES;
  }

  add(data: Uint8Array, offset: number | 'end'): void {
    const last = this.pieces.at(-1);
    if (last && this.isFollowedBy(offset)) last.length += data.length;
    else if (offset !== 'end') this.pieces.push({ offset, length: data.length });
    const length = this.length + data.length;
    if (length > this.buffer.length) {
      const grown = takeBuffer(Math.min(MAX_IO_BYTES, Math.max(FIRST_BUFFER_BYTES, 4 * length)));
      this.buffer.copy(grown, 0, 0, this.length);
      this.buffer = grown;
    }
    this.buffer.set(data, this.length);
    this.length = length;
  }
}
