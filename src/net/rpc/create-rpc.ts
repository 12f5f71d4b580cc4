import type { Awaitable } from '../../base/awaitable';
import type { SharedSettings } from '../../config/config';
import { formatAddress } from '../../base/host/address';
import { succeedsWithin } from '../../base/clock';
import { messageOf } from '../../base/errors';
import type { Log } from '../../base/log';
import type { Listener, TransportKind } from '../transport/transport';
import { CallBatcher } from './call-batcher';
import type { DialOptions } from './dial';
import { HandshakeGate } from './gate';
import { MessageHandlers } from './handlers';
import type { HelloReply, Hello, PeerLink } from './handshake';
import { ProcessIdentity } from './identity';
import { PeerLinks } from './links';
import type { Message } from './message';
import { Peer, type PeerContext } from './peer';
import type { Handler, NodeAddress, NodeId, NodeNumbering, PeerId, Rpc, Undo } from './rpc';
import { CLIENT, WITNESS } from './rpc';
import { SelfCalls } from './self-calls';
import { TimeoutSweeper } from './sweeper';
import { Unreachable } from './unreachable';

const MAX_CLIENTS = 16_384;
const TIMEOUTS_WITHOUT_PROGRESS = 4;
const SWEEPS_PER_TIMEOUT = 20;
const MAX_SWEEP_MS = 200;
const GOODBYE_MS = 100;

export interface RpcOptions extends DialOptions {
  readonly federation: string;
  /** A peer that has others is turned away. */
  readonly settings?: SharedSettings | undefined;
  readonly nodes: readonly NodeAddress[];
  /** Absent for a client, and for a node that is not among `nodes`. */
  readonly self?: NodeId | undefined;
  /** Of a process that is not among `nodes`, unless it is a client. */
  readonly name?: string | undefined;
  readonly listener?: Listener | undefined;
  readonly log: Log;
}

/** `options.transport` stays open after `close`. */
export function createRpc(options: RpcOptions): Rpc {
  return new Endpoint(options);
}

class Endpoint implements Rpc {
  readonly incarnation: number;
  requestsSent = 0;

  private readonly context: PeerContext;
  private readonly selfCalls: SelfCalls;
  private readonly batches: CallBatcher;
  private readonly gate: HandshakeGate;
  private readonly links: PeerLinks;
  private readonly peers = new Map<PeerId, Peer>();
  /** By the session that the client chose, and the other way round. */
  private readonly clients = new Map<number, Peer>();
  private readonly greetings = new Map<Peer, Hello>();
  private lastClientId: PeerId = WITNESS;
  private behindListener: (() => void) | undefined;
  private readonly goneListeners: ((peer: PeerId) => void)[] = [];
  private closing: Promise<void> | undefined;
  private isClosed = false;

  constructor(private readonly options: RpcOptions) {
    const { self = CLIENT, settings = {}, clock, log, failureTimeoutMs } = options;
    const name = options.name ?? options.nodes.find((node) => node.id === self)?.name;
    const identity = new ProcessIdentity(self, name, options.federation, options.nodes, settings, options.random);
    const handlers = new MessageHandlers(log);
    const sweeper = new TimeoutSweeper(clock, Math.min(failureTimeoutMs / SWEEPS_PER_TIMEOUT, MAX_SWEEP_MS));
    const stallLimitMs = TIMEOUTS_WITHOUT_PROGRESS * failureTimeoutMs;
    this.incarnation = identity.incarnation;
    this.links = new PeerLinks(clock, name === undefined);
    this.selfCalls = new SelfCalls(self, name ? `node ${name}` : 'this client', handlers, sweeper, stallLimitMs);
    this.batches = new CallBatcher(clock, failureTimeoutMs, handlers, this.send.bind(this));
    this.context = {
      ...options,
      ...{ identity, handlers, sweeper, stallLimitMs },
      linked: (peer) => this.links.add(peer),
      unlinked: (peer) => this.links.delete(peer),
      gone: (peer) => this.reportGone(peer),
    };
    this.gate = new HandshakeGate(options, (hello, respond) => this.greet(hello, respond));
    options.listener?.accept((connection) => (this.isClosed ? connection.abort() : this.gate.admit(connection)));
  }

  get self(): PeerId {
    return this.context.identity.self;
  }

  call<Request, Reply>(
    id: PeerId,
    message: Message<Request, Reply>,
    request: Request,
    onProgress?: () => void,
  ): Promise<Reply> {
    return Promise.resolve(this.invoke(id, message, request, onProgress));
  }

  invoke<Request, Reply>(
    id: PeerId,
    message: Message<Request, Reply>,
    request: Request,
    onProgress?: () => void,
  ): Awaitable<Reply> {
    if (this.isClosed) return Promise.reject(closedError(id));
    if (id === this.self) return this.selfCalls.call(message.id, request, onProgress) as Awaitable<Reply>;
    return this.batches.call(id, message, request, onProgress);
  }

  private send<Request, Reply>(
    id: PeerId,
    message: Message<Request, Reply>,
    request: Request,
    onProgress?: () => void,
  ): Promise<Reply> {
    if (this.isClosed) return Promise.reject(closedError(id));
    const peer = this.peerFor(id);
    if (!peer) return Promise.reject(new Unreachable(id, id > WITNESS ? `client ${id} has gone` : `no node is ${id}`));
    if (!message.background) this.requestsSent++;
    return peer.call(message, request, onProgress) as Promise<Reply>;
  }

  handle<Request, Reply>(message: Message<Request, Reply>, handler: Handler<Request, Reply>, undo?: Undo<Reply>): void {
    this.context.handlers.add(message, handler, undo);
    this.batches.serve(message, handler);
  }

  retain(id: PeerId): () => void {
    const peer = this.isClosed || id === this.self ? undefined : this.peerFor(id);
    return peer?.retain() ?? (() => undefined);
  }

  onPeerGone(listener: (peer: PeerId) => void): void {
    this.goneListeners.push(listener);
  }

  useNumbering(numbering: NodeNumbering): void {
    const { identity } = this.context;
    const isRenumbered = numbering.self !== this.self;
    identity.use(numbering);
    this.selfCalls.self = numbering.self;
    for (const peer of [...this.peers.values()]) {
      const [node, greeting] = [identity.nodes.get(peer.id), this.greetings.get(peer)];
      if (isRenumbered || (greeting ? identity.isFromNode(greeting) : node?.name !== peer.node?.name)) {
        this.peers.delete(peer.id);
        void peer.leave(new Unreachable(peer.id, 'the nodes have been numbered anew', 'interrupted'));
      } else if (node && peer.node && formatAddress(node.address) !== formatAddress(peer.node.address)) {
        peer.moveTo(node);
      }
    }
  }

  giveUpIfSilent(node: PeerId): void {
    this.peers.get(node)?.giveUpIfSilent();
  }

  onBehind(listener: () => void): void {
    this.behindListener = listener;
  }

  transportTo(id: PeerId): TransportKind | undefined {
    return this.peers.get(id)?.transportKind;
  }

  close(): Promise<void> {
    return (this.closing ??= this.shutDown());
  }

  private async shutDown(): Promise<void> {
    this.isClosed = true;
    // First, so that whoever hears the goodbye and checks is refused.
    const unbound = this.options.listener?.close();
    this.gate.close();
    this.links.close();
    this.context.sweeper.close();
    this.selfCalls.failAll(closedError(this.self));
    const goodbyes = [...this.peers.values()].flatMap((peer) => peer.leave(closedError(peer.id)) ?? []);
    // The transport may be closed next, which would drop a goodbye that has not left.
    if (goodbyes.length > 0) await succeedsWithin(this.options.clock, GOODBYE_MS, Promise.all(goodbyes));
    await unbound;
  }

  private peerFor(id: PeerId): Peer | undefined {
    const known = this.peers.get(id);
    if (known) return known;
    const node = this.context.identity.nodes.get(id);
    const peer = node && new Peer(this.context, id, node);
    if (peer) this.peers.set(id, peer);
    return peer;
  }

  private greet(hello: Hello, respond: (answer: HelloReply) => PeerLink | undefined): void {
    const { identity } = this.context;
    const objection = identity.objectTo(hello);
    if (!objection && identity.isBehind(hello)) {
      respond(identity.answer(hello, 'busy'));
      this.behindListener?.();
      return;
    }
    const peer = objection ? undefined : identity.isFromNode(hello) ? this.peerFor(hello.from) : this.clientFor(hello);
    const verdict = objection ?? peer?.judge(hello) ?? (hello.resumes === 0 ? 'busy' : 'stale');
    const link = respond(identity.answer(hello, verdict, peer?.session));
    if (link) peer?.attach(hello, link);
  }

  /** Nothing if its session is over, or if there is no room for a new one. */
  private clientFor(hello: Hello): Peer | undefined {
    const { session, resumes } = hello;
    const known = this.clients.get(session);
    if (known || resumes !== 0 || this.clients.size >= MAX_CLIENTS) return known;
    const client = new Peer(this.context, ++this.lastClientId);
    this.peers.set(client.id, client);
    this.clients.set(session, client);
    this.greetings.set(client, hello);
    return client;
  }

  private reportGone(peer: Peer): void {
    if (this.isClosed) return;
    const session = this.greetings.get(peer)?.session;
    if (session !== undefined) {
      this.peers.delete(peer.id);
      this.clients.delete(session);
      this.greetings.delete(peer);
    }
    for (const listener of this.goneListeners) {
      try {
        listener(peer.id);
      } catch (error) {
        this.options.log('error', `Cleaning up after peer ${peer.id} failed: ${messageOf(error)}`);
      }
    }
  }
}

function closedError(peer: PeerId): Unreachable {
  return new Unreachable(peer, 'this process has left the federation');
}
