// This folder gives the layers above typed calls between processes that have proven the secret: the `Rpc` below, made
// by `create-rpc.ts`. Each `Peer` has a session, which outlives its connections, so a cut one costs no call. Calls
// leave through an `Outbox` and arrive in an `Inbox`. `handshake.ts` admits a connection, `codec.ts` turns fields into
// bytes, and messages/ lists what can be said.
import type { Awaitable } from '../../base/awaitable';
import { MAX_NODES } from '../../config/config';
import type { Address } from '../../base/host/address';
import type { TransportKind } from '../transport/transport';
import type { Message } from './message';

/** A node's number, from 1, equal on all nodes. */
export type NodeId = number;
/** A `NodeId`, or a number above `WITNESS` that this process gave to a client, and to no other before. */
export type PeerId = number;

/** What a client calls itself, as does a node until it has an id. */
export const CLIENT = 0;
/** The launcher's process, which votes but is no member. */
export const WITNESS = MAX_NODES + 1;

export interface NodeAddress {
  readonly id: NodeId;
  readonly name: string;
  readonly address: Address;
}

/** Which node each id stands for, in one roster. `founded` is the same in all rosters that share their ids. */
export interface NodeNumbering {
  readonly founded: number;
  readonly epoch: number;
  readonly nodes: readonly NodeAddress[];
  readonly self: NodeId;
}

export interface IncomingCall {
  readonly from: PeerId;
  /** Restarts the caller's deadline. Long work calls it as it advances; it is cheap to call often. */
  readonly progress: () => void;
}

/** What a handler returns: the reply, or nothing if its message has no `reply`. */
// eslint-disable-next-line @typescript-eslint/no-invalid-void-type -- It is used only as a return type.
export type Handled<Reply> = Reply | (Reply extends true ? void : never);

export type Handler<Request, Reply> = (
  request: Request,
  call: IncomingCall,
) => Handled<Reply> | Promise<Handled<Reply>>;

/** Takes back what a handler has given out in a reply that is not sent, since the caller has given the call up. */
export type Undo<Reply> = (reply: Reply, from: PeerId) => void;

/** Typed requests between authenticated processes. */
export interface Rpc {
  /** Does not change once this process is in a view. */
  readonly self: PeerId;
  /** Random for each process, so that peers can tell a restart. */
  readonly incarnation: number;
  /** To other processes, leaving out retries and `background` messages. */
  readonly requestsSent: number;

  /**
   * Runs the peer's handler, at most once if the message says `once`. A call to `self` is a function call: nothing is
   * copied, so neither side changes a request or a reply. Calls may overtake each other. A `payload` in `request` must
   * stay unchanged until the call settles.
   *
   * @throws the handler's `FsError`, or EIO for anything else it throws.
   * @throws `Unreachable` (an EIO) if the peer refuses connections, restarts, is silent for `failureTimeout`, or
   *   makes no progress for four of them. The handler may have run, or may yet.
   */
  call<Request, Reply>(
    peer: PeerId,
    message: Message<Request, Reply>,
    request: Request,
    onProgress?: () => void,
  ): Promise<Reply>;

  /** `call` for a hot path: if `peer` is this process and its handler needs no wait, it gives the reply itself. */
  invoke<Request, Reply>(
    peer: PeerId,
    message: Message<Request, Reply>,
    request: Request,
    onProgress?: () => void,
  ): Awaitable<Reply>;

  handle<Request, Reply>(
    message: Message<Request, Reply>,
    handler: Handler<Request, NoInfer<Reply>>,
    undo?: Undo<NoInfer<Reply>>,
  ): void;

  /** Keeps the connection to `peer` open and watched, so that its end is noticed, until the result is called. */
  retain(peer: PeerId): () => void;

  /**
   * Tells when a peer that was retained or being called has died, restarted or been silent for `failureTimeout`, and
   * when any client leaves: what it held can be freed. It comes before any request from that peer's successor.
   * If handlers were still running for a client, it is told again after the last of them.
   */
  onPeerGone(listener: (peer: PeerId) => void): void;

  /** Replaces the ids of the configuration, or of an earlier roster. Sessions that were under other ids end. */
  useNumbering(numbering: NodeNumbering): void;

  /** For a node that has been voted out: if it is silent here too, the calls to it fail now rather than at their timeout. */
  giveUpIfSilent(node: NodeId): void;

  /** Tells when a caller cannot be let in yet, because it uses ids from a roster that this process has not learnt. */
  onBehind(listener: () => void): void;

  /** What carries, or last carried, messages to `peer`. */
  transportTo(peer: PeerId): TransportKind | undefined;

  /** Fails the calls under way and closes every connection, the listener and every timer. */
  close(): Promise<void>;
}
