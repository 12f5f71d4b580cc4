import assert from 'node:assert';
import { FsError } from '../../base/errors';
import { Queue } from './queue';
import { holdSlab, takeBuffer } from '../../base/files/slabs';
import { type Connection, MAX_DATA_BYTES, MAX_HEADER_BYTES, type Receiver, type TransportKind } from './transport';

/** How long `close` waits for the peer to take more. In ticks, so that a stall of this process counts as only one. */
const LINGER_TICKS = 8;
const LINGER_TICK_MS = 250;
const NO_BYTES = Buffer.alloc(0);

export interface Outgoing {
  readonly header: Uint8Array;
  readonly data: Uint8Array;
}

export function allocate(bytes: number): Buffer {
  return bytes === 0 ? NO_BYTES : takeBuffer(bytes);
}

/** The life of a connection, whatever carries its bytes. */
export abstract class BaseConnection implements Connection {
  abstract readonly kind: TransportKind;
  maxMessageBytes = MAX_HEADER_BYTES + MAX_DATA_BYTES;
  backlogBytes = 0;

  protected state: 'open' | 'closing' | 'closed' = 'open';
  protected readonly outbox = new Queue<Outgoing>();
  private receiver: Receiver | undefined;
  private isPaused = true;
  private failure: Error | undefined;
  private drainWaiters: (() => void)[] = [];
  private linger: NodeJS.Timeout | undefined;
  private idleTicks = 0;

  constructor(readonly remote: string) {}

  /** Sends what it can of the outbox, and releases data that has left. When closing, it says goodbye after that. */
  protected abstract transmit(): void;
  /** Takes up delivery where it stopped. */
  protected abstract receive(): void;
  /** Frees what carries the connection. Called once. */
  protected abstract release(isOrderly: boolean): void;

  start(receiver: Receiver): void {
    assert(!this.receiver, 'a connection starts once');
    this.receiver = receiver;
    if (this.state === 'closed') this.reportClosed();
    else this.resume();
  }

  send(header: Uint8Array, data: Uint8Array = NO_BYTES): void {
    assert(header.length <= MAX_HEADER_BYTES && data.length <= MAX_DATA_BYTES, 'a message is within the limits');
    if (this.state !== 'open') return;
    this.backlogBytes += header.length + data.length;
    holdSlab(data);
    this.outbox.push({ header, data });
    this.transmit();
  }

  drained(): Promise<void> {
    return this.backlogBytes === 0 ? Promise.resolve() : new Promise((resolve) => this.drainWaiters.push(resolve));
  }

  pause(): void {
    this.isPaused = true;
  }

  resume(): void {
    if (!this.isPaused || !this.receiver) return;
    this.isPaused = false;
    this.receiveSoon();
  }

  close(): void {
    if (this.state !== 'open') return;
    this.state = 'closing';
    this.linger = setInterval(() => {
      if (++this.idleTicks < LINGER_TICKS) return;
      this.finish(this.backlogBytes > 0 ? new FsError('ETIMEDOUT', `${this.remote} takes no more`) : undefined);
    }, LINGER_TICK_MS);
    this.receiveSoon();
    this.transmit();
  }

  abort(): void {
    this.finish(new FsError('ECONNABORTED'));
  }

  /** While closing, what arrives is dropped, so that two peers that close at once do not wait for each other. */
  protected get isReceiving(): boolean {
    return this.state === 'open' ? !this.isPaused : this.state === 'closing';
  }

  protected deliver(header: Buffer, data: Buffer): void {
    if (this.state === 'open') this.receiver?.message(header, data);
  }

  protected isAllowed(headerBytes: number, dataBytes: number): boolean {
    return (
      headerBytes <= MAX_HEADER_BYTES && dataBytes <= MAX_DATA_BYTES && headerBytes + dataBytes <= this.maxMessageBytes
    );
  }

  protected refuse(messageBytes: number): void {
    this.finish(new FsError('EMSGSIZE', `${this.remote} announced a message of ${messageBytes} bytes`));
  }

  /** Notes that `bytes` of the backlog have left. */
  protected sent(bytes: number): void {
    if (this.state === 'closed') return;
    this.backlogBytes -= bytes;
    if (bytes > 0) this.idleTicks = 0;
    if (this.backlogBytes === 0) this.wakeDrainWaiters();
  }

  protected finish(failure?: Error): void {
    if (this.state === 'closed') return;
    this.state = 'closed';
    this.failure = failure;
    this.backlogBytes = 0;
    this.outbox.clear();
    clearInterval(this.linger);
    this.release(!failure);
    this.wakeDrainWaiters();
    if (this.receiver) this.reportClosed();
  }

  private receiveSoon(): void {
    process.nextTick(() => {
      if (this.isReceiving) this.receive();
    });
  }

  private reportClosed(): void {
    process.nextTick(() => this.receiver?.closed(this.failure));
  }

  private wakeDrainWaiters(): void {
    if (this.drainWaiters.length > 0) for (const wake of this.drainWaiters.splice(0)) wake();
  }
}
