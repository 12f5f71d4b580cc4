// The `Transport` contract in virtual time, with the faults of a real network.
import assert from 'node:assert/strict';
import { formatAddress } from '#dist/base/host/address.js';
import { FsError, SetupError } from '#dist/base/errors.js';
import { parseFrame, FrameKind } from '#dist/net/rpc/frames.js';
import { holdSlab, releaseSlab, takeBuffer } from '#dist/base/files/slabs.js';
import { MAX_DATA_BYTES, MAX_HEADER_BYTES } from '#dist/net/transport/transport.js';

/** What may be on its way to a receiver, or waiting there, before the sender is held back. */
const WINDOW_BYTES = 256 << 10;
const MAX_WAITING_CONNECTIONS = 512;
const LINGER_MS = 2000;
const FIRST_FREE_PORT = 40000;
const NO_DATA = new Uint8Array();

const sizeOf = ({ header, data }) => header.length + data.length;

/** One direction between two processes. It keeps order, and holds what a partition stops until it heals. */
class Route {
  #network;
  #packets = [];
  #lastArrivalMs = 0;
  #arrived = 0;

  constructor(network, from, to) {
    this.#network = network;
    this.from = from;
    this.to = to;
  }

  carry(onArrival) {
    const { scheduler } = this.#network;
    this.#packets.push(onArrival);
    this.#lastArrivalMs = Math.max(this.#lastArrivalMs, scheduler.nowMs + this.#network.nextDelayMs());
    scheduler.at(this.#lastArrivalMs, () => {
      this.#arrived++;
      this.flush();
    });
  }

  flush() {
    if (this.#network.holds(this)) return;
    for (; this.#arrived > 0; this.#arrived--) this.#packets.shift()();
  }
}

class SimulatedConnection {
  kind = 'tcp';
  maxMessageBytes = MAX_HEADER_BYTES + MAX_DATA_BYTES;
  backlogBytes = 0;
  /** The other end. */
  peer;
  #network;
  #route;
  #receiver;
  /** open, closing (it still sends its backlog) or closed. */
  #state = 'open';
  #isPaused = false;
  #outbox = [];
  #windowBytes = WINDOW_BYTES;
  /** Messages, and last of all `{ isEnd, error }`. */
  #inbox = [];
  #isDeliveryDue = false;
  #drainWaiters = [];
  #linger;

  constructor(network, route) {
    this.#network = network;
    this.#route = route;
    this.process = route.from;
    this.remote = route.to.name;
    network.connections.add(this);
  }

  start(receiver) {
    this.#receiver = receiver;
    this.#deliverSoon();
  }

  send(header, data = NO_DATA) {
    if (this.#state !== 'open') return;
    assert(header.length <= MAX_HEADER_BYTES && data.length <= MAX_DATA_BYTES, 'a message is within the limits');
    if (this.#network.loses(this.process, header)) return;
    holdSlab(data);
    this.#outbox.push({ header, data });
    this.backlogBytes += header.length + data.length;
    this.#transmit();
  }

  drained() {
    return this.backlogBytes === 0 ? Promise.resolve() : new Promise((resolve) => this.#drainWaiters.push(resolve));
  }

  pause() {
    this.#isPaused = true;
  }

  resume() {
    this.#isPaused = false;
    this.#deliverSoon();
  }

  close() {
    if (this.#state !== 'open') return;
    this.#state = 'closing';
    this.#inbox = [];
    this.#linger = this.#network.scheduler.after(LINGER_MS, () =>
      this.#hangUp(new FsError('ETIMEDOUT'), new FsError('ECONNRESET')),
    );
    this.#transmit();
  }

  abort() {
    this.#hangUp(new FsError('ECONNABORTED'), new FsError('ECONNRESET'));
  }

  /** Ends this side at once, and loses what it has not yet delivered. */
  reset() {
    this.#end(new FsError('ECONNRESET'));
  }

  #transmit() {
    while (this.#outbox.length > 0 && this.#windowBytes > 0) {
      const { header, data } = this.#outbox.shift();
      const message = { header: Buffer.from(header), data: takeBuffer(data.length) };
      message.data.set(data);
      releaseSlab(data);
      this.backlogBytes -= sizeOf(message);
      this.#windowBytes -= sizeOf(message);
      this.#network.messagesSent++;
      this.#network.bytesSent += sizeOf(message);
      this.#network.onSent?.(this.process.name, this.remote, message);
      this.#route.carry(() => this.peer.#arrive(message));
    }
    if (this.#outbox.length > 0) return;
    this.#wakeDrainWaiters();
    if (this.#state === 'closing') this.#hangUp();
  }

  #arrive(item) {
    if (this.#state !== 'open') return;
    this.#inbox.push(item);
    if (item.isEnd && (this.#isPaused || !this.#receiver)) this.#dropBacklog();
    this.#deliverSoon();
  }

  /** One item an event, so that microtasks run between them. */
  #deliverSoon() {
    if (this.#isDeliveryDue || this.#inbox.length === 0) return;
    this.#isDeliveryDue = true;
    this.#network.scheduler.after(0, () => this.process.perform(() => this.#deliver()));
  }

  #deliver() {
    this.#isDeliveryDue = false;
    const [item] = this.#inbox;
    if (!item || !this.#receiver || (this.#isPaused && !item.isEnd)) return;
    this.#inbox.shift();
    if (item.isEnd) {
      this.#shut();
      this.#receiver.closed(item.error);
    } else if (sizeOf(item) > this.maxMessageBytes) {
      this.#hangUp(new FsError('EMSGSIZE'), new FsError('ECONNRESET'));
    } else {
      this.#deliverSoon();
      this.peer.#widenWindow(sizeOf(item));
      this.#receiver.message(item.header, item.data);
    }
  }

  #widenWindow(bytes) {
    this.#windowBytes += bytes;
    if (this.#outbox.length > 0) this.#transmit();
  }

  #hangUp(error, peerError) {
    if (this.#state === 'closed') return;
    this.#end(error);
    this.#route.carry(() => this.peer.#arrive({ isEnd: true, error: peerError }));
  }

  #end(error) {
    if (this.#state === 'closed') return;
    this.#shut();
    this.#inbox.push({ isEnd: true, error });
    this.#deliverSoon();
  }

  #shut() {
    this.#state = 'closed';
    this.#inbox = [];
    this.#linger?.cancel();
    this.#network.connections.delete(this);
    this.#dropBacklog();
  }

  #dropBacklog() {
    this.#outbox = [];
    this.backlogBytes = 0;
    this.#wakeDrainWaiters();
  }

  #wakeDrainWaiters() {
    for (const resolve of this.#drainWaiters.splice(0)) this.process.perform(resolve);
  }
}

class SimulatedListener {
  #onConnection;
  #waiting = [];
  #unbind;

  constructor(process, address, unbind) {
    this.process = process;
    this.address = address;
    this.#unbind = unbind;
  }

  accept(onConnection) {
    this.#onConnection = onConnection;
    for (const connection of this.#waiting.splice(0)) onConnection(connection);
  }

  offer(connection) {
    if (this.#onConnection) this.process.perform(() => this.#onConnection(connection));
    else if (this.#waiting.length < MAX_WAITING_CONNECTIONS) this.#waiting.push(connection);
    else connection.abort();
  }

  async close() {
    this.#unbind(this);
    for (const connection of this.#waiting.splice(0)) connection.abort();
  }
}

class SimulatedTransport {
  rdmaBytes = 0;
  #network;
  #process;
  #isClosed = false;
  #listeners = [];
  /** The functions that fail the connects under way. */
  #attempts = new Set();

  constructor(network, process) {
    this.#network = network;
    this.#process = process;
    process.onCrash(() => void this.close());
  }

  async listen(address) {
    const listener = this.#network.bind(this.#process, address);
    this.#listeners.push(listener);
    if (this.#isClosed) await listener.close();
    return listener;
  }

  connect(address, timeoutMs) {
    const network = this.#network;
    const process = this.#process;
    return new Promise((resolve, reject) => {
      const settle = (callback) => {
        if (!this.#attempts.delete(fail)) return false;
        timer.cancel();
        process.perform(callback);
        return true;
      };
      const fail = (code) => settle(() => reject(new FsError(code, formatAddress(address))));
      const timer = network.scheduler.after(timeoutMs, () => fail('ETIMEDOUT'));
      this.#attempts.add(fail);
      if (this.#isClosed) return void fail('ECANCELED');

      const host = network.hostOf(address) ?? process;
      new Route(network, process, host).carry(() => {
        const listener = network.listenerAt(address);
        const back = new Route(network, listener?.process ?? host, process);
        if (!listener) return back.carry(() => fail('ECONNREFUSED'));
        if (!this.#attempts.has(fail)) return;
        const near = new SimulatedConnection(network, new Route(network, process, listener.process));
        const far = new SimulatedConnection(network, back);
        [near.peer, far.peer] = [far, near];
        back.carry(() => settle(() => resolve(near)) || near.abort());
        listener.offer(far);
      });
    });
  }

  async close() {
    this.#isClosed = true;
    for (const fail of this.#attempts) fail('ECANCELED');
    for (const listener of this.#listeners) void listener.close();
    for (const connection of this.#network.connections) if (connection.process === this.#process) connection.abort();
  }
}

const nameOf = (process) => process.name ?? process;

/** Faults take processes or their names. They go by name, so a partition outlasts a restart. */
export class Network {
  /** Every open end. */
  connections = new Set();
  messagesSent = 0;
  bytesSent = 0;
  /** If set, it gets the names of the two processes and each `{ header, data }`. */
  onSent;
  #delays;
  #listeners = new Map();
  /** The process that last listened at each address. */
  #hosts = new Map();
  #blocked = new Set();
  #lost = new Set();
  #heldRoutes = new Set();
  #nextPort = FIRST_FREE_PORT;

  /** A message takes from `minDelayMs` to `maxDelayMs`, and with `slowChance` up to `slowDelayMs`. */
  constructor(scheduler, { minDelayMs = 0.05, maxDelayMs = 0.5, slowChance = 0.02, slowDelayMs = 10 } = {}) {
    this.scheduler = scheduler;
    this.#delays = { minDelayMs, maxDelayMs, slowChance, slowDelayMs };
  }

  /** The `Transport` of a process from `scheduler.spawn`. When that crashes, its ports refuse and its peers are reset. */
  transportFor(process) {
    return new SimulatedTransport(this, process);
  }

  /** Silence between the two groups, both ways, until `heal`. Connections survive it, as TCP's do. */
  partition(some, others) {
    for (const one of some) {
      for (const other of others) {
        this.block(one, other);
        this.block(other, one);
      }
    }
  }

  /** Silence one way. */
  block(from, to) {
    this.#blocked.add(`${nameOf(from)}>${nameOf(to)}`);
  }

  /** Loses every request of one kind that `from` sends, until `heal`. */
  lose(from, message) {
    this.#lost.add(`${nameOf(from)}>${message.id}`);
  }

  heal() {
    this.#lost.clear();
    this.#blocked.clear();
    for (const route of this.#heldRoutes) this.scheduler.after(this.nextDelayMs(), () => route.flush());
    this.#heldRoutes.clear();
  }

  /** Resets the connections of `one` (to `other`, if given), losing the messages on their way. @returns how many. */
  cut(one, other) {
    const ends = [...this.connections].filter(
      (end) => end.process.name === nameOf(one) && (other === undefined || end.remote === nameOf(other)),
    );
    for (const end of ends) {
      end.reset();
      end.peer.reset();
    }
    return ends.length;
  }

  // The rest is for the classes above.

  nextDelayMs() {
    const { random } = this.scheduler;
    const { minDelayMs, maxDelayMs, slowChance, slowDelayMs } = this.#delays;
    return random.between(minDelayMs, random.fraction() < slowChance ? slowDelayMs : maxDelayMs);
  }

  loses({ name }, header) {
    if (this.#lost.size === 0 || header[0] !== FrameKind.request) return false;
    return this.#lost.has(`${name}>${parseFrame(Buffer.from(header), Buffer.alloc(0)).body.varint()}`);
  }

  holds(route) {
    const isBlocked = this.#blocked.size > 0 && this.#blocked.has(`${route.from.name}>${route.to.name}`);
    if (isBlocked) this.#heldRoutes.add(route);
    return isBlocked;
  }

  bind(process, { host, port }) {
    const address = { host, port: port || this.#nextPort++ };
    const key = formatAddress(address);
    if (this.#listeners.has(key)) throw new SetupError(`The address ${key} is in use; choose another port.`);
    const unbind = (listener) => this.#listeners.get(key) === listener && this.#listeners.delete(key);
    this.#listeners.set(key, new SimulatedListener(process, address, unbind));
    this.#hosts.set(key, process);
    return this.#listeners.get(key);
  }

  listenerAt(address) {
    return this.#listeners.get(formatAddress(address));
  }

  hostOf(address) {
    return this.#hosts.get(formatAddress(address));
  }
}
