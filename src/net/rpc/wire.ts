import { FsError } from '../../base/errors';

/** Bytes that are not what the protocol says. The connection that brought them is closed. */
export class Malformed extends Error {}

const NO_DATA = Buffer.alloc(0);

const SLAB_BYTES = 16 << 10;
const MAX_VARINT_BYTES = 8;
/** Below this a loop beats a call into the runtime. */
const SHORT_STRING_BYTES = 48;

function viewOf(buffer: Buffer): DataView {
  return new DataView(buffer.buffer, buffer.byteOffset, buffer.byteLength);
}

/** Writes one header after another into a slab, so that a small message allocates no memory of its own. */
export class WireWriter {
  /** The `payload` of the header being written. */
  data: Uint8Array | undefined;
  private slab = Buffer.allocUnsafeSlow(SLAB_BYTES);
  private view = viewOf(this.slab);
  private start = 0;
  private end = 0;

  /** Starts a header, leaving `prefixBytes` for the caller to fill. Forgets one that was not finished. */
  begin(prefixBytes = 0): this {
    this.end = this.start;
    this.reserve(prefixBytes);
    this.end += prefixBytes;
    this.data = undefined;
    return this;
  }

  /** The header, which is now the caller's. */
  finish(): Buffer {
    const header = this.slab.subarray(this.start, this.end);
    this.start = this.end;
    if (this.slab.length > SLAB_BYTES) this.moveTo(SLAB_BYTES);
    return header;
  }

  byte(value: number): void {
    this.reserve(1);
    this.slab[this.end++] = value;
  }

  /** Seven bits a byte, lowest first. */
  varint(value: number): void {
    this.reserve(MAX_VARINT_BYTES);
    let rest = value;
    for (; rest > 0x7f; rest = Math.floor(rest / 0x80)) this.slab[this.end++] = rest | 0x80;
    this.slab[this.end++] = rest;
  }

  int64(value: bigint): void {
    if (BigInt.asIntN(64, value) !== value) throw new FsError('EOVERFLOW', `${value.toString()} exceeds 64 bits`);
    this.reserve(8);
    this.view.setBigInt64(this.end, value, true);
    this.end += 8;
  }

  float64(value: number): void {
    this.reserve(8);
    this.view.setFloat64(this.end, value, true);
    this.end += 8;
  }

  latin1(value: string): void {
    this.varint(value.length);
    this.reserve(value.length);
    const { slab, end } = this;
    if (value.length > SHORT_STRING_BYTES) slab.write(value, end, 'latin1');
    else for (let index = 0; index < value.length; index++) slab[end + index] = value.charCodeAt(index);
    this.end += value.length;
  }

  blob(value: Uint8Array): void {
    this.varint(value.length);
    this.reserve(value.length);
    this.slab.set(value, this.end);
    this.end += value.length;
  }

  private reserve(bytes: number): void {
    if (this.end + bytes > this.slab.length) this.moveTo(Math.max(SLAB_BYTES, 2 * (this.end - this.start) + bytes));
  }

  private moveTo(slabBytes: number): void {
    const slab = Buffer.allocUnsafeSlow(slabBytes);
    this.end = this.slab.copy(slab, 0, this.start, this.end);
    this.start = 0;
    this.slab = slab;
    this.view = viewOf(slab);
  }
}

const word = new Uint8Array(8);
const wordView = new DataView(word.buffer);

/** Reads one received message. Every method throws `Malformed` rather than pass its end. */
export class WireReader {
  constructor(
    private readonly header: Buffer,
    private data: Buffer = NO_DATA,
    private offset = 0,
  ) {}

  byte(): number {
    const value = this.header[this.offset++];
    if (value === undefined) throw new Malformed('a message ends early');
    return value;
  }

  varint(max = Number.MAX_SAFE_INTEGER): number {
    let byte = this.byte();
    let value = byte & 0x7f;
    for (let scale = 0x80; byte > 0x7f; scale *= 0x80) {
      if (scale > Number.MAX_SAFE_INTEGER) throw new Malformed('a number has too many digits');
      byte = this.byte();
      value += (byte & 0x7f) * scale;
    }
    if (value > max) throw new Malformed('a number is out of range');
    return value;
  }

  /** A number of things that each take a byte or more, so that a short message cannot ask for much memory. */
  count(): number {
    const count = this.varint();
    if (count > this.header.length - this.offset) throw new Malformed('a length exceeds its message');
    return count;
  }

  int64(): bigint {
    return this.word().getBigInt64(0, true);
  }

  float64(): number {
    return this.word().getFloat64(0, true);
  }

  string(encoding: 'latin1' | 'utf8'): string {
    const length = this.count();
    return this.header.toString(encoding, this.offset, (this.offset += length));
  }

  blob(): Buffer {
    const length = this.count();
    return this.header.subarray(this.offset, (this.offset += length));
  }

  takeData(): Buffer {
    const { data } = this;
    this.data = NO_DATA;
    return data;
  }

  finish(): void {
    if (this.offset < this.header.length || this.data.length > 0) throw new Malformed('a message has bytes left over');
  }

  private word(): DataView {
    for (let index = 0; index < word.length; index++) word[index] = this.byte();
    return wordView;
  }
}
