import type { FsError } from '../../base/errors';
import type { Connection } from '../transport/transport';
import { decode, encodeFrame, failure, type Frame, FrameKind, type ReceivedFrame, signal, stamp } from './frames';
import type { Message } from './message';
import { WaitTime } from './sweeper';
import type { Unreachable } from './unreachable';

/** How many calls of one message may be in flight to one peer: `window`, or `limit` if they make no progress. */
const SMALL_CALLS = { window: 256, limit: 4096 };
const PAYLOAD_CALLS = { window: 16, limit: 64 };
/** Of all messages. `background` ones may go beyond it. */
export const MAX_CALLS_IN_FLIGHT = 16_384;
/** A peer that keeps more replies than this is told when it may drop them. */
const FEW_SLOTS = 8;

interface PendingCall {
  readonly lane: Lane;
  readonly frame: Frame;
  readonly waitTime: WaitTime;
  readonly resolve: (reply: unknown) => void;
  readonly reject: (error: FsError) => void;
  readonly onProgress: (() => void) | undefined;
  slot: number;
  serial: number;
}

/** The calls of one message. Each message has a window of its own, so a nested call never waits for its parent's. */
class Lane {
  readonly size: typeof SMALL_CALLS;
  inFlight = 0;
  /** Whether a call was answered or made progress since the last sweep. */
  hasAdvanced = true;
  private queue: (PendingCall | undefined)[] = [];
  private head = 0;

  constructor(readonly message: Message<unknown, unknown>) {
    this.size = message.request.payloads + message.reply.payloads > 0 ? PAYLOAD_CALLS : SMALL_CALLS;
  }

  push(call: PendingCall): void {
    this.queue.push(call);
  }

  takeOldest(): PendingCall | undefined {
    const call = this.queue[this.head];
    if (call) this.queue[this.head++] = undefined;
    return call;
  }

  takeNewest(): PendingCall | undefined {
    return this.head < this.queue.length ? this.queue.pop() : undefined;
  }

  takeAll(): PendingCall[] {
    const calls = this.queue.filter((call) => call !== undefined);
    this.queue = [];
    this.head = 0;
    return calls;
  }
}

/** This process's calls to one peer. */
export class Outbox {
  /** Calls that have not settled. */
  size = 0;
  private connection: Connection | undefined;
  private readonly lanes = new Map<number, Lane>();
  private slots: (PendingCall | undefined)[] = [];
  private freeSlots: number[] = [];
  private lastSerial = 0;

  constructor(
    private readonly stallLimitMs: number,
    private readonly stalled: () => FsError,
  ) {}

  get inFlight(): number {
    return this.slots.length - this.freeSlots.length;
  }

  call(message: Message<unknown, unknown>, request: unknown, onProgress?: () => void): Promise<unknown> {
    return new Promise((resolve, reject) => {
      const frame = encodeFrame(FrameKind.request, message.request, request, message.id);
      let lane = this.lanes.get(message.id);
      if (!lane) this.lanes.set(message.id, (lane = new Lane(message)));
      const call = { lane, frame, waitTime: new WaitTime(), resolve, reject, onProgress, slot: 0, serial: 0 };
      this.size++;
      if (this.hasRoom(lane, lane.size.window)) this.launch(call);
      else lane.push(call);
    });
  }

  /** Sends again whatever is in flight, since the last connection may have lost it or its reply. */
  use(connection: Connection | undefined): void {
    this.connection = connection;
    for (const call of this.slots) if (call) this.send(call.frame);
    for (const lane of this.lanes.values()) this.fillWindow(lane);
  }

  /** Takes a reply, a failure or a sign of progress. */
  receive({ kind, slot, serial, body }: ReceivedFrame): void {
    const call = this.slots[slot];
    if (call?.serial !== serial) return;
    call.lane.hasAdvanced = true;
    if (kind === FrameKind.progress) {
      advance(call);
      return;
    }
    if (kind === FrameKind.reply) call.resolve(decode(call.lane.message.reply, body));
    else call.reject(decode(failure, body));
    this.land(call);
    this.fillWindow(call.lane);
  }

  sweep(elapsedMs: number): void {
    for (const call of this.slots) {
      if (!call?.waitTime.hasRunOut(elapsedMs, this.stallLimitMs)) continue;
      this.land(call);
      call.reject(this.stalled());
      // The caller may now change its payload, which must then not be sent.
      if (call.frame.data && this.connection?.backlogBytes) this.connection.abort();
    }
    for (const lane of this.lanes.values()) this.sweepQueue(lane, elapsedMs);
    if (this.inFlight === 0 && this.slots.length > FEW_SLOTS) {
      this.send(signal(FrameKind.settled, this.lastSerial));
      this.slots = [];
      this.freeSlots = [];
    }
  }

  failAll(error: Unreachable): void {
    for (const call of this.slots) call?.reject(error);
    for (const lane of this.lanes.values()) for (const call of lane.takeAll()) call.reject(error.asUnsent());
    this.lanes.clear();
    this.slots = [];
    this.freeSlots = [];
    this.size = 0;
  }

  private sweepQueue(lane: Lane, elapsedMs: number): void {
    for (const call of lane.takeAll()) {
      // A new lane counts as having advanced, but a call that still waits for a connection has not.
      if (lane.hasAdvanced && this.connection) advance(call);
      if (call.waitTime.hasRunOut(elapsedMs, this.stallLimitMs)) {
        this.size--;
        call.reject(this.stalled());
      } else lane.push(call);
    }
    this.fillWindow(lane);
    if (!lane.hasAdvanced) this.overtake(lane);
    lane.hasAdvanced = false;
  }

  /** Sends the newest calls beyond the window, since those that fill it may be waiting for these nested ones. */
  private overtake(lane: Lane): void {
    const limit = Math.min(lane.inFlight + lane.size.window, lane.size.limit);
    for (let call; this.hasRoom(lane, limit) && (call = lane.takeNewest());) this.launch(call);
  }

  private fillWindow(lane: Lane): void {
    for (let call; this.hasRoom(lane, lane.size.window) && (call = lane.takeOldest());) this.launch(call);
  }

  private hasRoom(lane: Lane, limit: number): boolean {
    if (!this.connection || lane.inFlight >= limit) return false;
    return this.inFlight < MAX_CALLS_IN_FLIGHT || lane.message.background;
  }

  private launch(call: PendingCall): void {
    call.slot = this.freeSlots.pop() ?? this.slots.length;
    call.serial = ++this.lastSerial;
    call.lane.inFlight++;
    this.slots[call.slot] = call;
    this.send(stamp(call.frame, call.slot, call.serial));
  }

  private land(call: PendingCall): void {
    this.slots[call.slot] = undefined;
    this.freeSlots.push(call.slot);
    call.lane.inFlight--;
    this.size--;
  }

  private send({ header, data }: Frame): void {
    this.connection?.send(header, data);
  }
}

function advance(call: PendingCall): void {
  call.waitTime.reset();
  call.onProgress?.();
}
