import type { Bytes } from '../../../base/path';

const WORD_BYTES = 4;
const TWO_TO_32 = 2 ** 32;
const PADDING = Buffer.alloc(WORD_BYTES - 1);
/** Enough for any reply but a listing's or a link's. */
const FIRST_BUFFER_BYTES = 384;

/** The input is not the XDR (RFC 4506) that was expected. */
export class XdrError extends Error {}

export function padded(lengthBytes: number): number {
  return Math.ceil(lengthBytes / WORD_BYTES) * WORD_BYTES;
}

/** Each of a buffer's own methods takes several calls to check its arguments, and a reply has some fifty words. */
function viewOf({ buffer, byteOffset, length }: Buffer): DataView {
  return new DataView(buffer, byteOffset, length);
}

/** Every method throws `XdrError` rather than read beyond the end or accept a value that its type forbids. */
export class XdrReader {
  offset = 0;
  private readonly view: DataView;

  constructor(readonly buffer: Buffer) {
    this.view = viewOf(buffer);
  }

  u32(): number {
    return this.view.getUint32(this.skip(WORD_BYTES));
  }

  /** Rounded above 2^53, which no size, offset or cookie reaches. */
  u64(): number {
    return this.u32() * TWO_TO_32 + this.u32();
  }

  /** An enumeration from 0 to `max`, or a length up to it. */
  upTo(max: number): number {
    const value = this.u32();
    if (value > max) throw new XdrError(`${value} is above ${max}`);
    return value;
  }

  boolean(): boolean {
    return this.upTo(1) === 1;
  }

  /** Shares the reader's memory. */
  opaque(maxBytes: number): Buffer {
    const length = this.upTo(maxBytes);
    const start = this.skip(padded(length));
    return this.buffer.subarray(start, start + length);
  }

  bytes(maxBytes = Infinity): Bytes {
    const length = this.upTo(maxBytes);
    const start = this.skip(padded(length));
    return this.buffer.toString('latin1', start, start + length) as Bytes;
  }

  /** @returns where the skipped bytes start. */
  skip(lengthBytes: number): number {
    const start = this.offset;
    if (lengthBytes > this.buffer.length - start) throw new XdrError('the record ends early');
    this.offset += lengthBytes;
    return start;
  }
}

export class XdrWriter {
  private buffer = Buffer.allocUnsafe(FIRST_BUFFER_BYTES);
  private view = viewOf(this.buffer);
  private offset = 0;
  private tail: Uint8Array | undefined;

  get length(): number {
    return this.offset + padded(this.tail?.length ?? 0);
  }

  u32(value: number): this {
    const start = this.extend(WORD_BYTES);
    this.view.setUint32(start, value);
    return this;
  }

  u64(value: number): this {
    return this.u32(Math.floor(value / TWO_TO_32)).u32(value >>> 0);
  }

  boolean(value: boolean): this {
    return this.u32(value ? 1 : 0);
  }

  bytes(value: Bytes): this {
    return this.u32(value.length).fixed(value);
  }

  /** Without a length before it. */
  fixed(value: Bytes): this {
    const start = this.extend(padded(value.length));
    if (value.length % WORD_BYTES !== 0) this.view.setUint32(this.offset - WORD_BYTES, 0);
    this.buffer.write(value, start, 'latin1');
    return this;
  }

  /** An opaque that ends the message. It is sent from where it lies. */
  finalOpaque(data: Uint8Array): void {
    this.u32(data.length);
    this.tail = data;
  }

  /** Forgets all but the first `lengthBytes`. */
  truncate(lengthBytes: number): this {
    this.offset = lengthBytes;
    this.tail = undefined;
    return this;
  }

  finish(): [Buffer, ...Uint8Array[]] {
    const { tail } = this;
    const head = this.buffer.subarray(0, this.offset);
    if (tail === undefined || tail.length === 0) return [head];
    const paddingBytes = padded(tail.length) - tail.length;
    return paddingBytes === 0 ? [head, tail] : [head, tail, PADDING.subarray(0, paddingBytes)];
  }

  private extend(lengthBytes: number): number {
    const start = this.offset;
    this.offset += lengthBytes;
    if (this.offset > this.buffer.length) {
      const larger = Buffer.allocUnsafe(this.offset * 2);
      this.buffer.copy(larger, 0, 0, start);
      this.buffer = larger;
      this.view = viewOf(larger);
    }
    return start;
  }
}
