import type { Socket } from 'node:net';
import { messageOf } from '../../../base/errors';
import type { Address } from '../../../base/host/address';
import type { Warn } from '../warnings';
import type { NfsDispatcher } from './dispatcher';
import { RecordReader } from './records';
import type { RpcReply } from './rpc';

const MAX_CALLS_PER_CONNECTION = 512;
const MAX_BYTES_PER_CONNECTION = 32 << 20;
const MAX_BYTES_PER_SERVER = 128 << 20;
/** What a call holds apart from its records. */
const BYTES_PER_CALL = 4096;

/** The calls under way on all connections. A call counts until its reply has left, or can no longer leave. */
export class ServerLoad {
  bytes = 0;
  private onIdle: (() => void) | undefined;

  release(bytes: number): void {
    this.bytes -= bytes;
    if (this.bytes === 0) this.onIdle?.();
  }

  async idle(): Promise<void> {
    if (this.bytes > 0) await new Promise<void>((resolve) => (this.onIdle = resolve));
  }
}

/** Runs a client's calls side by side and answers each when it is done. At a limit it stops reading, which holds the client back. */
export class NfsConnection {
  lastActiveMs = performance.now();
  private readonly records = new RecordReader();
  private calls = 0;
  private bytes = 0;
  private hasEnded = false;

  constructor(
    private readonly socket: Socket,
    private readonly client: Address,
    private readonly dispatcher: NfsDispatcher,
    private readonly load: ServerLoad,
    private readonly warn: Warn,
  ) {
    socket.on('data', (chunk: Buffer) => {
      this.lastActiveMs = performance.now();
      this.records.push(chunk);
      this.startCalls();
    });
    socket.on('end', () => {
      this.hasEnded = true;
      this.startCalls();
    });
    // A client that went away sends its calls again on its next connection.
    socket.on('error', () => this.close());
  }

  close(): void {
    this.socket.destroy();
  }

  /** A connection may always have one call, so that other clients cannot starve it. */
  private hasRoom(): boolean {
    if (this.calls === 0) return true;
    const isFull = this.calls >= MAX_CALLS_PER_CONNECTION || this.bytes >= MAX_BYTES_PER_CONNECTION;
    return !isFull && this.load.bytes < MAX_BYTES_PER_SERVER;
  }

  private startCalls(): void {
    const { socket } = this;
    if (socket.destroyed) return;
    try {
      for (let record; this.hasRoom() && (record = this.records.next());) this.start(record);
    } catch (error) {
      this.warn(`NFS closed a connection from ${this.client.host}, because ${messageOf(error)}.`);
      this.close();
    }
    if (this.hasEnded && this.calls === 0) socket.end();
    else if (!this.hasRoom()) socket.pause();
    else if (socket.isPaused()) socket.resume();
  }

  private start(record: Buffer): void {
    const charge = { requestBytes: BYTES_PER_CALL + record.length, replyBytes: 0 };
    const answer = this.dispatcher.answer(record, this.client, charge);
    const bytes = charge.requestBytes + charge.replyBytes;
    this.calls++;
    this.bytes += bytes;
    this.load.bytes += bytes;

    const onSent = () => {
      this.calls--;
      this.bytes -= bytes;
      this.load.release(bytes);
      this.startCalls();
    };
    if (answer instanceof Promise) void answer.then((reply) => this.send(reply, onSent));
    else this.send(answer, onSent);
  }

  private send(reply: RpcReply, onSent: () => void): void {
    const { socket } = this;
    // Replies that are ready together leave in one system call.
    if ((reply.length > 1 || this.calls > 1) && socket.writableCorked === 0) {
      socket.cork();
      process.nextTick(() => socket.uncork());
    }
    reply.forEach((piece, index) => socket.write(piece, index === reply.length - 1 ? onSent : undefined));
  }
}
