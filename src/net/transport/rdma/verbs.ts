import { loadAddon } from '../../../base/host/addon';

/** A connection manager id: a listener, or one end of a connection. */
export type RdmaLink = number;

export interface LinkEvent {
  readonly link: RdmaLink;
  /** As librdmacm names it, such as `RDMA_CM_EVENT_ESTABLISHED`. */
  readonly type: string;
  /** A negative errno, or the reason for a rejection. */
  readonly status: number;
  /** The private data of a request, an acceptance or a rejection, which may be padded with zeros. */
  readonly data: Buffer;
  /** The new link, if a peer asks the listener `link` for a connection. It must be destroyed in the end. */
  readonly request?: RdmaLink;
}

export interface LinkFacts {
  readonly localHost: string;
  readonly localPort: number;
  readonly remoteHost: string;
  readonly remotePort: number;
  /** Absent for a listener on a wildcard address. */
  readonly device?: string;
  readonly isIwarp?: boolean;
}

export interface AdapterFacts {
  readonly number: number;
  readonly exposedAddress: number;
  readonly exposedKey: number;
}

export interface RegionFacts {
  readonly region: number;
  readonly address: number;
  readonly key: number;
}

/** A completion is this many numbers: the work's offset, its queue pair's number, its status, the bytes received. */
export const COMPLETION_FIELDS = 4;

/**
 * native/verbs: the owner of one transport's verbs handles. No call waits for the network, and a failure is thrown with
 * an errno `code`. Offsets are into an adapter's private memory. While it has a link, it keeps the process alive.
 */
export interface Fabric {
  createLink(): RdmaLink;
  listen(link: RdmaLink, ip: string, port: number, backlog: number): void;
  resolveAddress(link: RdmaLink, ip: string, port: number, timeoutMs: number): void;
  resolveRoute(link: RdmaLink, timeoutMs: number): void;
  describe(link: RdmaLink): LinkFacts;
  nextEvent(): LinkEvent | undefined;

  /** Registers both memories with the device of `link` until `close`. Peers can never reach the private one. */
  openAdapter(
    link: RdmaLink,
    privateMemory: Uint8Array,
    exposedMemory: Uint8Array,
    maxReceives: number,
    maxCompletions: number,
    onCompletions: () => void,
  ): AdapterFacts;
  /** Exposes more memory, which READs can also fill. */
  register(adapter: number, memory: Uint8Array): RegionFacts;
  deregister(adapter: number, region: number): void;
  /** @returns the queue pair's number. */
  createQueuePair(link: RdmaLink, adapter: number, maxWork: number, maxReads: number): number;
  connect(link: RdmaLink, data: Uint8Array): void;
  reject(link: RdmaLink, data: Uint8Array): void;
  /** Until this, or `establish` on the other side, a queue pair takes no packet. */
  accept(link: RdmaLink, data: Uint8Array): void;
  /** Answers `RDMA_CM_EVENT_CONNECT_RESPONSE`. */
  establish(link: RdmaLink): void;
  /** Lets the peer read the exposed memory, which some drivers do from the start. It can never write. */
  allowReads(link: RdmaLink): void;
  /** Stops all traffic, and fails the work under way. */
  halt(link: RdmaLink): void;
  /** Rejects or disconnects the peer. After it the device touches no memory for this link. It may be repeated. */
  destroyLink(link: RdmaLink): void;

  postReceive(adapter: number, offset: number, bytes: number): void;
  postSend(link: RdmaLink, offset: number, bytes: number): void;
  postRead(link: RdmaLink, offset: number, bytes: number, remoteAddress: number, remoteKey: number): void;
  /** As `postRead`, but the bytes go to `start` in `region`. `offset` only names the work. */
  postReadInto(
    link: RdmaLink,
    offset: number,
    bytes: number,
    remoteAddress: number,
    remoteKey: number,
    region: number,
    start: number,
  ): void;
  /** Asks for `onCompletions` at the next completion. Each such call must be answered with this one. */
  rearm(adapter: number): void;
  /** @returns how many completions it wrote, 64 at most. */
  poll(adapter: number, into: Uint32Array): number;

  close(): void;
}

/** @throws SetupError if the addon is not built. */
export function openFabric(onEvents: () => void): Fabric {
  const { Fabric } = loadAddon('verbs') as { Fabric: new (onEvents: () => void) => Fabric };
  return new Fabric(onEvents);
}
