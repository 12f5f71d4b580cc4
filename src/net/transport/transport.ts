// This folder carries messages between two processes, in order and without loss, by TCP or RDMA. It knows nothing of
// what they say. This file is the interface, which the simulation implements too; `create-transport.ts` picks an
// implementation.
import type { Address } from '../../base/host/address';
import { MAX_IO_BYTES } from '../../base/files/attributes';

export const MAX_HEADER_BYTES = 2 << 20;
export const MAX_DATA_BYTES = MAX_IO_BYTES;

export type TransportKind = 'tcp' | 'rdma';

export type ConnectionRole = 'caller' | 'listener';

export interface Receiver {
  /** Both buffers are the receiver's to keep. `data` is empty if none was sent. */
  message(header: Buffer, data: Buffer): void;
  /** Called once, whichever side closed, and nothing follows it. `error` is absent after an orderly close. */
  closed(error?: Error): void;
}

/** Ordered, reliable, flow-controlled messages between two processes. */
export interface Connection {
  readonly kind: TransportKind;
  /** For logs. */
  readonly remote: string;
  /** A message whose header and data together exceed this closes the connection before it is buffered. */
  maxMessageBytes: number;
  /** Bytes that `send` has taken and the peer has not. */
  readonly backlogBytes: number;

  /** Nothing is delivered before this, and nothing from within it. */
  start(receiver: Receiver): void;
  /** Queues a message; does nothing once closed. Neither buffer may change until the peer has it or has gone. */
  send(header: Uint8Array, data?: Uint8Array): void;
  /**
   * Carries all later messages in TLS; TCP alone can. The caller does this once the listener has, and each only when
   * all that the other sent in the clear has been delivered. If the keys differ, the connection closes with EACCES.
   */
  encrypt?(role: ConnectionRole, key: Uint8Array): void;
  /** Resolves when the backlog is gone or the connection is closed. */
  drained(): Promise<void>;
  /** Stops delivery, which in time holds the sender back. */
  pause(): void;
  resume(): void;
  /** Delivers the backlog, if the peer takes it soon, and closes. */
  close(): void;
  /** Closes at once. */
  abort(): void;
}

export interface Listener {
  /** With the port that was chosen, if 0 was asked for. */
  readonly address: Address;
  /** Connections that came earlier wait for this, up to a limit. */
  accept(onConnection: (connection: Connection) => void): void;
  /** Leaves accepted connections open. */
  close(): Promise<void>;
}

export interface Transport {
  /** Bytes of data that this process has read from peers, or they from it, by one-sided RDMA. */
  readonly rdmaBytes: number;

  /** @throws SetupError if the address is taken or not this host's. */
  listen(address: Address): Promise<Listener>;
  /** @throws FsError: ECONNREFUSED if nothing listens there, ETIMEDOUT, `SecretMismatch`, or the network's own code. */
  connect(address: Address, timeoutMs: number): Promise<Connection>;
  /** Aborts what is still open or connecting. After it nothing keeps the process alive. */
  close(): Promise<void>;
}
