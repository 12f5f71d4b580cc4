import { Socket } from 'node:net';
import { fuseAddon } from '../addon';
import { encodeNotification } from '../replies';

/**
 * Sends notifications that take locks in the kernel, in order and from a thread of its own: the lock's holder may be
 * waiting for a reply from this one.
 */
export class Notifier {
  private readonly socket: Socket;
  private readonly waiting: (() => void)[] = [];
  private readonly ended: Promise<void>;

  constructor(deviceFd: number) {
    this.socket = new Socket({ fd: fuseAddon().startNotifier(deviceFd), readable: true, writable: true });
    this.socket.on('data', (done) => this.settle(done.length));
    this.socket.on('error', () => this.socket.destroy());
    this.ended = new Promise<void>((resolve) => this.socket.once('close', () => resolve())).then(() =>
      this.settle(this.waiting.length),
    );
  }

  /** Resolves when the kernel has acted on it, or the mount has gone. */
  send(code: number, body: Buffer): Promise<void> {
    if (!this.socket.writable) return Promise.resolve();
    this.socket.write(encodeNotification(code, body));
    // The rest of this turn's leave together: a recall may bring thousands, each of which would wake the thread.
    if (this.socket.writableCorked === 0) {
      this.socket.cork();
      process.nextTick(() => this.socket.uncork());
    }
    return new Promise((resolve) => this.waiting.push(resolve));
  }

  /** Requests must be served until this resolves. */
  close(): Promise<void> {
    this.socket.end();
    return this.ended;
  }

  private settle(count: number): void {
    for (const resolve of this.waiting.splice(0, count)) resolve();
  }
}
