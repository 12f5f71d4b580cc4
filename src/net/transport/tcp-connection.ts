import assert from 'node:assert';
import type { OnReadOpts, Socket } from 'node:net';
import { codeOf, FsError } from '../../base/errors';
import { allocate, BaseConnection } from './base-connection';
import { releaseSlab } from '../../base/files/slabs';
import type { ConnectionRole } from './transport';

/** On the wire a message is its header's length and its data's, each 32 bits little-endian, then the two. */
const PREFIX_BYTES = 8;
/** Up to this size, copying a buffer beside its neighbours is cheaper than handing it to the kernel on its own. */
const COPY_LIMIT_BYTES = 16 << 10;
const BATCH_BYTES = 128 << 10;
const LARGEST_COPY_BYTES = PREFIX_BYTES + 2 * COPY_LIMIT_BYTES;

// A thread's connections share these two, since each is done with them before it returns to the event loop.
const readBuffer = Buffer.allocUnsafeSlow(64 << 10);
let batchBuffer = Buffer.allocUnsafeSlow(BATCH_BYTES);

export class TcpConnection extends BaseConnection {
  readonly kind = 'tcp';
  readonly socket: Socket;

  /** `socket`, or TLS on top of it. */
  private stream: Socket;
  private isSecuring = false;
  private isWriting = false;
  private writingBytes = 0;
  private readonly writingData: Uint8Array[] = [];

  private readonly prefix = Buffer.alloc(PREFIX_BYTES);
  private header = allocate(0);
  private data = allocate(0);
  /** Which of the three above is being filled. */
  private stage: 'prefix' | 'header' | 'data' = 'prefix';
  private part: Buffer = this.prefix;
  private filledBytes = 0;
  /** What was read from the socket and not yet looked at, because delivery is paused. */
  private unread: Buffer | undefined;
  private hasPeerEnded = false;

  /** @param open Makes a paused socket that reads as it is told to. */
  constructor(remote: string, open: (onread: OnReadOpts) => Socket) {
    super(remote);
    this.stream = this.socket = open({
      buffer: () => this.nextReadTarget(),
      callback: (bytes, into) => this.onRead(bytes, into),
    });
    this.socket.setNoDelay(true);
    this.socket.on('error', this.onError).on('end', this.onEnd);
  }

  encrypt(role: ConnectionRole, key: Uint8Array): void {
    if (this.state !== 'open') return;
    assert(this.stream === this.socket && !this.outbox.first, 'a connection is encrypted once, between two messages');
    // Most federations do without, and need not load OpenSSL's half of Node.
    const { isTlsError, secure } = require('./tls') as typeof import('./tls');
    this.isSecuring = true;
    this.stream = secure(this.socket, role, key, () => {
      this.isSecuring = false;
      this.stream.on('data', this.onDecrypted);
      if (this.state !== 'closed') this.transmit();
    });
    this.stream.on('end', this.onEnd).on('error', (error) => {
      if (this.isSecuring && isTlsError(error)) this.finish(new FsError('EACCES', `${this.remote} has another key`));
      else this.onError(error);
    });
  }

  private readonly onError = (error: Error): void => {
    this.finish(new FsError(codeOf(error), `the connection to ${this.remote} broke`));
  };

  private readonly onEnd = (): void => {
    this.hasPeerEnded = true;
    if (this.isReceiving) this.receive();
  };

  private readonly onDecrypted = (chunk: Buffer): void => {
    if (this.unread) this.unread = Buffer.concat([this.unread, chunk]);
    else this.parse(chunk, chunk.length);
    if (!this.isReceiving) this.stream.pause();
  };

  /**
   * The first message of a turn leaves at once. The socket reports on that write when the turn ends, and whatever was
   * sent meanwhile leaves in one more.
   */
  protected transmit(): void {
    if (this.isWriting || this.isSecuring) return;
    if (this.outbox.first) this.write(this.takeBatch());
    else if (this.state === 'closing') this.stream.end();
  }

  private takeBatch(): Uint8Array[] {
    const chunks: Uint8Array[] = [];
    let start = 0;
    let end = 0;
    while (end + LARGEST_COPY_BYTES <= BATCH_BYTES && this.writingBytes < BATCH_BYTES) {
      const message = this.outbox.shift();
      if (!message) break;
      if (message.data.length > 0) this.writingData.push(message.data);
      end = batchBuffer.writeUInt32LE(message.header.length, end);
      end = batchBuffer.writeUInt32LE(message.data.length, end);
      for (const part of [message.header, message.data]) {
        this.writingBytes += part.length;
        if (part.length > COPY_LIMIT_BYTES) {
          chunks.push(batchBuffer.subarray(start, end), part);
          start = end;
        } else if (part.length > 0) {
          batchBuffer.set(part, end);
          end += part.length;
        }
      }
    }
    if (end > start) chunks.push(batchBuffer.subarray(start, end));
    return chunks;
  }

  private write(chunks: Uint8Array[]): void {
    const socket = this.stream;
    this.isWriting = true;
    if (chunks.length > 1) socket.cork();
    chunks.forEach((chunk, index) => socket.write(chunk, index === chunks.length - 1 ? this.onWritten : undefined));
    if (chunks.length > 1) socket.uncork();
    // What the kernel did not take still points into the buffer.
    if (socket.writableLength > 0) batchBuffer = Buffer.allocUnsafeSlow(BATCH_BYTES);
  }

  private readonly onWritten = (error?: Error | null): void => {
    if (error) return;
    if (this.writingData.length > 0) for (const data of this.writingData.splice(0)) releaseSlab(data);
    this.sent(this.writingBytes);
    this.isWriting = false;
    this.writingBytes = 0;
    if (this.state !== 'closed') this.transmit();
  };

  /** The bulk of a large message goes from the kernel straight into the buffer that the receiver gets. */
  private nextReadTarget(): Buffer {
    const isBulk = !this.unread && this.part.length - this.filledBytes > COPY_LIMIT_BYTES;
    return isBulk ? this.part.subarray(this.filledBytes) : readBuffer;
  }

  /** @returns whether to read on. */
  private onRead(bytes: number, into: Uint8Array): boolean {
    if (into !== readBuffer) {
      this.filledBytes += bytes;
      this.parse(readBuffer, 0);
    } else if (this.unread) {
      this.unread = Buffer.concat([this.unread, readBuffer.subarray(0, bytes)]);
    } else {
      this.parse(readBuffer, bytes);
    }
    return this.isReceiving && !this.unread;
  }

  protected receive(): void {
    const source = this.unread ?? allocate(0);
    this.unread = undefined;
    this.parse(source, source.length);
    if (!this.isReceiving) return;
    if (!this.hasPeerEnded) this.stream.resume();
    else if (this.stage === 'prefix' && this.filledBytes === 0) this.finish();
    else this.finish(new FsError('ECONNRESET', `${this.remote} left in the middle of a message`));
  }

  private parse(source: Buffer, end: number): void {
    let offset = 0;
    while (this.isReceiving) {
      if (this.isSecuring && offset < end) {
        this.finish(new FsError('EPROTO', `${this.remote} sent bytes in the clear where TLS was to begin`));
        return;
      }
      const wantedBytes = this.part.length - this.filledBytes;
      if (wantedBytes === 0) {
        this.advance();
      } else if (offset < end) {
        const bytes = Math.min(wantedBytes, end - offset);
        copy(source, offset, this.part, this.filledBytes, bytes);
        offset += bytes;
        this.filledBytes += bytes;
      } else {
        return;
      }
    }
    if (offset < end) this.unread = Buffer.from(source.subarray(offset, end));
  }

  private advance(): void {
    this.filledBytes = 0;
    if (this.stage === 'prefix') {
      const headerBytes = this.prefix.readUInt32LE(0);
      const dataBytes = this.prefix.readUInt32LE(4);
      if (!this.isAllowed(headerBytes, dataBytes)) {
        this.refuse(headerBytes + dataBytes);
        return;
      }
      this.stage = 'header';
      this.part = this.header = allocate(headerBytes);
      this.data = allocate(dataBytes);
    } else if (this.stage === 'header') {
      this.stage = 'data';
      this.part = this.data;
    } else {
      const { header, data } = this;
      this.stage = 'prefix';
      this.part = this.prefix;
      this.header = this.data = allocate(0);
      this.deliver(header, data);
    }
  }

  protected release(isOrderly: boolean): void {
    const { socket, stream } = this;
    // A reset tells the peer that this was no orderly close. libuv cannot send one once a shutdown has begun.
    if (isOrderly || stream.destroyed || socket.connecting || stream.writableEnded) stream.destroy();
    else socket.resetAndDestroy();
  }
}

/** For a few bytes, a loop beats the view that `Buffer.copy` makes. */
function copy(source: Buffer, sourceStart: number, target: Buffer, targetStart: number, bytes: number): void {
  if (bytes > 64) source.copy(target, targetStart, sourceStart, sourceStart + bytes);
  else for (let index = 0; index < bytes; index++) target[targetStart + index] = source[sourceStart + index] ?? 0;
}
