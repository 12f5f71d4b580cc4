import { silentLog } from '#dist/base/log.js';
import { createTransport } from '#dist/net/transport/create-transport.js';
import { setTimeout as sleep } from 'node:timers/promises';

export const CONNECT_MS = 60_000;
export const MiB = 1 << 20;
export const SECRET = Buffer.from('the secret of these tests');

const PATTERN = Buffer.from(Uint32Array.from({ length: MiB }, (_, index) => Math.imul(index + 1, 2654435761)).buffer);

/** Up to 2 MiB that differ from seed to seed and do not repeat. Leave them unchanged. */
export function bytesOf(length, seed = 0) {
  const start = (seed * 4099) % MiB;
  return PATTERN.subarray(start, start + length);
}

/** A `Receiver` to wait on. */
export class Inbox {
  messages = [];
  closeCount = 0;
  /** Resolves with the error, if any. */
  ended;
  #end;
  #onChange = () => {};
  #onMessage;

  constructor(connection, onMessage = () => {}) {
    this.#onMessage = onMessage;
    this.ended = new Promise((resolve) => (this.#end = resolve));
    connection.start(this);
  }

  message(header, data) {
    if (this.closeCount > 0) throw new Error('A message came after the end.');
    this.messages.push({ header, data });
    this.#onMessage(header, data);
    this.#onChange();
  }

  closed(error) {
    this.closeCount++;
    this.#end(error);
    this.#onChange();
  }

  async take(count) {
    while (this.messages.length < count) {
      if (this.closeCount > 0) throw new Error(`It closed after ${this.messages.length} messages: ${await this.ended}`);
      await new Promise((resolve) => (this.#onChange = resolve));
    }
    return this.messages.splice(0, count);
  }

  get texts() {
    return this.messages.map(({ header }) => header.toString());
  }
}

/** Transports that can reach each other, and are closed together. */
export class World {
  #transports = [];

  constructor(choice, host) {
    this.choice = choice;
    this.host = host;
  }

  transport(choice = this.choice, secret = SECRET) {
    const transport = this.create(choice, secret);
    this.#transports.push(transport);
    return transport;
  }

  create(choice, secret) {
    return createTransport(choice, silentLog, secret);
  }

  sleep(delayMs) {
    return sleep(delayMs);
  }

  /** Runs a test, and closes what it opened. */
  async run(test) {
    try {
      await test(this);
    } finally {
      await Promise.all(this.#transports.splice(0).map((transport) => transport.close()));
    }
  }

  /** A listener whose `next()` gives each connection that it accepts. */
  async listen(transport = this.transport(), host = this.host) {
    const listener = await transport.listen({ host, port: 0 });
    const accepted = [];
    let onAccepted = () => {};
    listener.accept((connection) => {
      accepted.push(connection);
      onAccepted();
    });
    const next = async () => {
      while (accepted.length === 0) await new Promise((resolve) => (onAccepted = resolve));
      return accepted.shift();
    };
    return { transport, listener, address: listener.address, next };
  }

  /** Both ends of a new connection, neither started. */
  async pair(server, client = this.transport()) {
    server ??= await this.listen();
    const near = await client.connect(server.address, CONNECT_MS);
    return { near, far: await server.next(), client, server };
  }

  async until(isTrue) {
    while (!isTrue()) await this.sleep(20);
  }
}
