import { FsError } from '../../base/errors';
import type { Connection } from '../transport/transport';
import { decode, encodeFrame, failure, type Frame, FrameKind, type ReceivedFrame, signal, stamp } from './frames';
import { type MessageHandlers, notServing, type HandlerRoute } from './handlers';
import { MAX_CALLS_IN_FLIGHT } from './outbox';
import type { PeerId } from './rpc';
import { Malformed } from './wire';

/** Above what a caller has in flight, because a handler runs on after its caller has given up. */
const MAX_RUNNING = 2 * MAX_CALLS_IN_FLIGHT;
/** While more than this waits to be sent, new requests wait too. Replies are still read, so two peers cannot jam. */
const MAX_BACKLOG_BYTES = 32 << 20;
const MAX_DEFERRED_BYTES = 256 << 20;

/** The latest call in one of the caller's slots. */
interface Served {
  readonly slot: number;
  readonly serial: number;
  isRunning: boolean;
  /** Kept for a `once` message. */
  reply: Frame | undefined;
}

/** One session's calls from a peer. A caller reuses a slot only when its call has settled, which frees that reply. */
export class Inbox {
  /** Handlers that have not finished, or not yet begun. */
  running = 0;
  private connection: Connection | undefined;
  private slots: (Served | undefined)[] = [];
  private settledSerial = 0;
  private readonly advanced = new Set<Served>();
  private deferred: (() => void)[] = [];
  private deferredBytes = 0;
  private onLastHandler: (() => void) | undefined;

  constructor(
    private readonly from: PeerId,
    private readonly handlers: MessageHandlers,
    private readonly requestSweep: () => void,
  ) {}

  use(connection: Connection | undefined): void {
    this.connection = connection;
    this.startDeferred();
  }

  receive({ slot, serial, bytes, body }: ReceivedFrame): void {
    const latest = this.slots[slot];
    if (serial <= this.settledSerial || (latest && serial < latest.serial)) return;
    if (latest?.serial === serial) {
      if (latest.reply) {
        this.send(latest.reply);
        return;
      }
      if (latest.isRunning) return;
    }
    const route = this.handlers.find(body.varint());
    const request = route && decode(route.message.request, body);
    const served: Served = { slot, serial, isRunning: true, reply: undefined };
    this.slots[slot] = served;
    this.running++;
    if (!route) this.refuse(served, notServing());
    else if (route.message.background) this.run(served, route, request);
    else if (this.isCongested) this.defer(bytes, () => this.run(served, route, request));
    else if (this.running > MAX_RUNNING) this.refuse(served, new FsError('ENOBUFS', 'too many calls are under way'));
    else this.run(served, route, request);
  }

  /** The caller has no call left up to `serial`, and none after it yet. */
  forget(serial: number): void {
    this.settledSerial = serial;
    this.slots = [];
  }

  /** Call when the backlog may have shrunk. */
  startDeferred(): void {
    if (this.deferred.length === 0) return;
    while (this.connection && !this.isCongested && this.deferred.length > 0) this.deferred.shift()?.();
  }

  sweep(): void {
    for (const { serial, slot, isRunning } of this.advanced)
      if (isRunning) this.send(signal(FrameKind.progress, serial, slot));
    this.advanced.clear();
  }

  /** Starts and sends nothing more. If handlers are still running, `onLastHandler` follows the last of them. */
  close(onLastHandler?: () => void): void {
    this.connection = undefined;
    this.slots = [];
    this.running -= this.deferred.splice(0).length;
    this.onLastHandler = onLastHandler;
  }

  private get isCongested(): boolean {
    return (this.connection?.backlogBytes ?? 0) > MAX_BACKLOG_BYTES;
  }

  private defer(bytes: number, start: () => void): void {
    this.deferredBytes += bytes;
    this.deferred.push(() => {
      this.deferredBytes -= bytes;
      start();
      if (this.deferred.length > 0 && this.isCongested) this.resumeWhenDrained();
    });
    if (this.deferred.length === 1) this.resumeWhenDrained();
    if (this.deferred.length > MAX_RUNNING || this.deferredBytes > MAX_DEFERRED_BYTES) {
      throw new Malformed('it sends requests and takes no replies');
    }
  }

  private resumeWhenDrained(): void {
    const { connection } = this;
    void connection?.drained().then(() => connection === this.connection && this.startDeferred());
  }

  private run(served: Served, route: HandlerRoute, request: unknown): void {
    const progress = () => {
      if (!this.connection) return;
      this.advanced.add(served);
      this.requestSweep();
    };
    try {
      const reply = route.handler(request, { from: this.from, progress });
      if (!(reply instanceof Promise)) {
        this.succeed(served, route, reply);
        return;
      }
      reply.then(
        (value) => this.succeed(served, route, value),
        (error: unknown) => this.fail(served, route, error),
      );
    } catch (error) {
      this.fail(served, route, error);
    }
  }

  private succeed(served: Served, route: HandlerRoute, reply: unknown): void {
    if (this.slots[served.slot] !== served) route.undo?.(reply, this.from);
    let frame;
    try {
      frame = encodeFrame(FrameKind.reply, route.message.reply, reply);
    } catch (error) {
      this.fail(served, route, error);
      return;
    }
    this.finish(served, frame, route.message.retry === 'once');
  }

  private fail(served: Served, { message }: HandlerRoute, error: unknown): void {
    const frame = encodeFrame(FrameKind.failure, failure, this.handlers.failureFor(message.id, error));
    this.finish(served, frame, message.retry === 'once');
  }

  /** The refusal is kept for a repeated request, since its caller may rely on the handler never running. */
  private refuse(served: Served, error: FsError): void {
    this.finish(served, encodeFrame(FrameKind.failure, failure, error), true);
  }

  private finish(served: Served, frame: Frame, isKept: boolean): void {
    served.isRunning = false;
    if (isKept) served.reply = frame;
    if (this.slots[served.slot] === served) this.send(stamp(frame, served.slot, served.serial));
    if (--this.running === 0) this.onLastHandler?.();
  }

  private send({ header, data }: Frame): void {
    this.connection?.send(header, data);
  }
}
