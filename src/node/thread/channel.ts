import { type MessagePort, receiveMessageOnPort } from 'node:worker_threads';
import { BusyPoller } from '../../base/busy-poller';
import { isSharedBuffer } from './shared-buffers';

/** Longer than a small operation on a node's own store. */
const BUSY_POLL_MS = 0.2;

/** One end of the line between the program's thread and the worker's. What one turn sends goes as one message. */
export class ThreadChannel<Sent extends unknown[], Received> {
  private items: Sent[] = [];
  private transfers: ArrayBuffer[] = [];
  private readonly poller: BusyPoller<Received[]>;

  /** @param isWaiting Whether this side has nothing better to do than wait for the other. */
  constructor(
    private readonly port: MessagePort,
    private readonly receive: (items: Received[]) => void,
    private readonly isWaiting: () => boolean,
  ) {
    this.poller = new BusyPoller(BUSY_POLL_MS, () => receiveMessageOnPort(port)?.message as Received[] | undefined);
    port.on('message', receive);
  }

  /**
   * File data in `item`, unless it is in a shared buffer, is copied now, once, into memory that is then transferred.
   * The original cannot be, as it belongs to the program or to a cache, and cloning would copy all the memory behind a
   * view, twice.
   */
  send(item: Sent): void {
    for (let index = 1; index < item.length; index++) {
      const value = item[index];
      if (!(value instanceof Uint8Array) || isSharedBuffer(value)) continue;
      const copy = new Uint8Array(value);
      this.transfers.push(copy.buffer);
      item[index] = copy;
    }
    if (this.items.push(item) === 1) process.nextTick(this.flush);
  }

  /** Sends now what the end of this turn would. */
  readonly flush = (): void => {
    const { items, transfers } = this;
    this.items = [];
    this.transfers = [];
    this.port.postMessage(items, transfers);
    // After a turn of the event loop, so that a run of calls starves nothing else on this thread.
    if (this.isWaiting()) setImmediate(this.awaitAnswer);
  };

  private readonly awaitAnswer = (): void => {
    const items = this.isWaiting() ? this.poller.next() : undefined;
    if (items) this.receive(items);
  };
}
