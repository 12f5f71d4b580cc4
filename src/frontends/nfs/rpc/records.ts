import { MAX_IO_BYTES } from '../../../base/files/attributes';
import { XdrError } from './xdr';

export const MARK_BYTES = 4;
export const LAST_FRAGMENT = 2 ** 31;
/** The largest WRITE, with room for the largest credentials. */
const MAX_RECORD_BYTES = MAX_IO_BYTES + 4096;

const EMPTY: Buffer = Buffer.alloc(0);

/** Cuts a stream into the records of RFC 5531, section 11. A record that arrives in one piece is not copied. */
export class RecordReader {
  private readonly chunks: Buffer[] = [];
  private chunk = EMPTY;
  private offset = 0;

  private mark = 0;
  private markBytesSeen = 0;
  private fragmentBytesSeen = 0;
  private record = EMPTY;
  private recordBytes = 0;

  push(chunk: Buffer): void {
    this.chunks.push(chunk);
  }

  /** The next whole record, if there is one. @throws XdrError as soon as a record is announced to be too large. */
  next(): Buffer | undefined {
    while (this.hasInput()) {
      while (this.markBytesSeen < MARK_BYTES && this.offset < this.chunk.length) {
        this.mark = this.mark * 256 + this.chunk.readUInt8(this.offset++);
        this.markBytesSeen++;
      }
      const record = this.markBytesSeen === MARK_BYTES ? this.readFragment() : undefined;
      if (record) return record;
    }
    return undefined;
  }

  private hasInput(): boolean {
    while (this.offset === this.chunk.length) {
      this.chunk = this.chunks.shift() ?? EMPTY;
      this.offset = 0;
      if (this.chunk === EMPTY) return false;
    }
    return true;
  }

  private readFragment(): Buffer | undefined {
    const isLast = this.mark >= LAST_FRAGMENT;
    const missingBytes = (this.mark % LAST_FRAGMENT) - this.fragmentBytesSeen;
    const knownBytes = this.recordBytes + missingBytes;
    if (knownBytes > MAX_RECORD_BYTES) throw new XdrError(`a record is above ${MAX_RECORD_BYTES} bytes`);

    const piece = this.chunk.subarray(this.offset, this.offset + missingBytes);
    const isWhole = piece.length === missingBytes;
    this.offset += piece.length;
    this.fragmentBytesSeen += piece.length;
    if (isWhole) this.mark = this.markBytesSeen = this.fragmentBytesSeen = 0;
    if (isWhole && isLast && this.record === EMPTY) return piece;

    if (this.record === EMPTY) this.record = Buffer.allocUnsafe(isLast ? knownBytes : MAX_RECORD_BYTES);
    this.recordBytes += piece.copy(this.record, this.recordBytes);
    if (!isWhole || !isLast) return undefined;

    const record = this.record.subarray(0, this.recordBytes);
    const fitted = record.length < this.record.length ? Buffer.from(record) : record;
    this.record = EMPTY;
    this.recordBytes = 0;
    return fitted;
  }
}
