// This folder is the transport for InfiniBand and RoCE. A message's header travels in a small frame, by SEND. For bulk
// data the frame carries only an offer, an address from which the receiver READs it. This file makes connections,
// `rdma-connection.ts` cuts messages into frames, and `queue-pair.ts` posts them to the device, through native/verbs.
import { lookup } from 'node:dns/promises';
import { isIP } from 'node:net';
import { getSystemErrorName } from 'node:util';
import { type Address, formatAddress } from '../../../base/host/address';
import { codeOf, FsError, messageOf, SetupError } from '../../../base/errors';
import type { Log } from '../../../base/log';
import { cannotConnect, SecretMismatch } from '../connecting';
import { cannotListen, MAX_WAITING_CONNECTIONS, ownAddressOf, QueueingListener } from '../listening';
import type { Connection, Listener, Transport } from '../transport';
import { Adapter } from './adapter';
import { Admission, challengeIn, saysWrongSecret } from './admission';
import { RAISE_THE_LIMIT, registrableBytes } from './locked-memory';
import { RdmaConnection } from './rdma-connection';
import { type Fabric, type RdmaLink, type LinkEvent, openFabric } from './verbs';

const HANDSHAKE_MS = 10_000;
/** InfiniBand's reason for rejecting a request to a port where nothing listens. */
const INVALID_SERVICE_ID = 8;
const LOOPBACK = /^(::ffff:)?127\.|^[0:]+1$/i;
const USE_A_DEVICE = 'give an address that an InfiniBand or RoCE device has, or set "transport" to auto or tcp';

/** One side's part in making a connection. Only the caller has the last two. */
interface Steps {
  /** @param open Makes the queue pair. */
  begin(open: () => void): void;
  connect?(): void;
  /** Whether the private data of the listener's acceptance proves the secret. */
  isProven?(reply: Buffer): boolean;
}

class Challenged extends FsError {
  constructor(readonly challenge: Buffer) {
    super('ECONNRESET', 'it was rejected');
  }
}

export class RdmaTransport implements Transport {
  private readonly fabric: Fabric;
  /** By device name. */
  private readonly adapters = new Map<string, Adapter>();
  private readonly eventHandlers = new Map<RdmaLink, (event: LinkEvent) => void>();
  /** For each listener, attempt and connection, what ends it. */
  private readonly aborts = new Map<RdmaLink, () => void>();
  private readonly admission: Promise<Admission>;
  private handshakes = 0;
  private hasMetStranger = false;
  private isClosed = false;

  /** @throws SetupError if this process cannot use RDMA. */
  constructor(
    private readonly log: Log,
    secret: Uint8Array | Promise<Uint8Array>,
  ) {
    registrableBytes();
    this.admission = Promise.resolve(secret).then((known) => new Admission(known));
    try {
      this.fabric = openFabric(() => this.dispatchEvents());
    } catch (error) {
      if (error instanceof SetupError) throw error;
      throw new SetupError(
        `No RDMA device can be opened (${messageOf(error)}); check that "ibv_devices" lists one for this user, or set "transport" to auto or tcp.`,
      );
    }
  }

  get rdmaBytes(): number {
    return [...this.adapters.values()].reduce((sum, adapter) => sum + adapter.dataBytesMoved, 0);
  }

  async listen(address: Address): Promise<Listener> {
    let link: RdmaLink | undefined;
    try {
      const ip = await ownAddressOf(await resolveHost(address.host));
      link = this.createLink();
      this.fabric.listen(link, ip, address.port, MAX_WAITING_CONNECTIONS);
      return this.serve(link, address.host);
    } catch (cause) {
      if (link !== undefined) this.destroy(link);
      if (cause instanceof SetupError) throw cause;
      if (codeOf(cause) !== 'ENODEV') throw cannotListen(address, cause);
      throw new SetupError(`Cannot listen on ${formatAddress(address)} with RDMA; ${USE_A_DEVICE}.`, { cause });
    }
  }

  async connect(address: Address, timeoutMs: number): Promise<Connection> {
    try {
      return await this.dial(address, timeoutMs);
    } catch (cause) {
      if (cause instanceof SetupError) throw cannotConnect(address, new FsError('ENOMEM', cause.message));
      if (codeOf(cause) !== 'ENODEV') throw cannotConnect(address, cause);
      throw cannotConnect(address, new FsError('ENODEV', `RDMA does not reach it; ${USE_A_DEVICE}`));
    }
  }

  async close(): Promise<void> {
    this.isClosed = true;
    for (const abort of [...this.aborts.values()]) abort();
    // Queue pairs finish going down first.
    await new Promise((resolve) => setImmediate(resolve));
    this.fabric.close();
  }

  private createLink(): RdmaLink {
    if (this.isClosed) throw new FsError('ECONNABORTED');
    return this.fabric.createLink();
  }

  private serve(link: RdmaLink, host: string): Listener {
    const { localPort, device } = this.fabric.describe(link);
    if (device !== undefined) this.adapterOf(link);
    const listener = new QueueingListener({ host, port: localPort }, () => this.destroy(link));
    this.aborts.set(link, () => void listener.close());
    this.eventHandlers.set(link, ({ request, type, data }) => {
      if (request !== undefined) this.answer(request, data, listener);
      else this.log('warn', `The RDMA listener on ${formatAddress(listener.address)} got ${type}.`);
    });
    return listener;
  }

  private answer(link: RdmaLink, request: Buffer, listener: QueueingListener): void {
    if (this.handshakes >= MAX_WAITING_CONNECTIONS) {
      this.destroy(link);
      return;
    }
    this.handshakes++;
    void this.admit(link, request)
      .then(
        (connection) => connection && listener.offer(connection),
        (error: unknown) => this.log('warn', `An RDMA connection could not be accepted: ${messageOf(error)}`),
      )
      .finally(() => this.handshakes--);
  }

  /** A peer that has not proven the secret gets no queue pair. */
  private async admit(link: RdmaLink, request: Buffer): Promise<Connection | undefined> {
    const admission = await this.admission;
    if (this.isClosed) return undefined;
    const { local, remote } = this.endsOf(link);
    const { kind, data } = admission.judge(`${remote} ${local}`, request);
    if (kind === 'accept') {
      return this.handshake(link, HANDSHAKE_MS, {
        begin: (open) => {
          open();
          this.fabric.accept(link, data);
        },
      });
    }
    if (kind === 'wrongSecret') {
      this.log(this.hasMetStranger ? 'debug' : 'warn', `Turned away ${remote}: it failed the secret check.`);
      this.hasMetStranger = true;
    }
    try {
      this.fabric.reject(link, data);
    } catch {
      // It has given up already.
    }
    this.destroy(link);
    return undefined;
  }

  private async dial({ host, port }: Address, timeoutMs: number): Promise<Connection> {
    const [ip, admission] = await Promise.all([resolveHost(host), this.admission]);
    const endMs = performance.now() + timeoutMs;
    const call = (challenge?: Buffer) => {
      const link = this.createLink();
      const leftMs = Math.max(1, Math.ceil(endMs - performance.now()));
      let isProven: (reply: Buffer) => boolean = () => false;
      return this.handshake(link, leftMs, {
        begin: () => this.fabric.resolveAddress(link, ip, port, leftMs),
        connect: () => {
          const { local, remote } = this.endsOf(link);
          const request = admission.request(`${local} ${remote}`, challenge);
          if (challenge) isProven = (reply) => admission.isProven(`${local} ${remote}`, request, reply);
          this.fabric.connect(link, request);
        },
        isProven: (reply) => isProven(reply),
      });
    };
    // On a busy host a challenge can expire before it is answered, and then another comes.
    const answer = (error: unknown): Promise<Connection> => {
      if (!(error instanceof Challenged) || performance.now() >= endMs) throw error;
      return call(error.challenge).catch(answer);
    };
    return call().catch(answer);
  }

  /** Follows the connection manager's events, on either side, from `begin` until the connection stands. */
  private handshake(link: RdmaLink, timeoutMs: number, steps: Steps): Promise<Connection> {
    const { fabric } = this;
    return new Promise((resolve, reject) => {
      let connection: RdmaConnection | undefined;
      const open = () => (connection = this.openConnection(link));
      const fail = (error: Error) => {
        clearTimeout(timer);
        this.forget(link);
        if (connection) connection.abort();
        else fabric.destroyLink(link);
        reject(error);
      };
      const succeed = (ready: RdmaConnection) => {
        clearTimeout(timer);
        this.eventHandlers.set(link, ({ type }) => {
          if (type === 'RDMA_CM_EVENT_DISCONNECTED' || type === 'RDMA_CM_EVENT_DEVICE_REMOVAL') ready.onDisconnected();
        });
        this.aborts.set(link, () => ready.abort());
        resolve(ready);
      };
      const step = (event: LinkEvent) => {
        if (event.type === 'RDMA_CM_EVENT_ADDR_RESOLVED') {
          fabric.resolveRoute(link, timeoutMs);
        } else if (event.type === 'RDMA_CM_EVENT_ROUTE_RESOLVED') {
          open();
          steps.connect?.();
        } else if (event.type === 'RDMA_CM_EVENT_CONNECT_RESPONSE' && connection) {
          if (!steps.isProven?.(event.data)) throw new SecretMismatch();
          fabric.establish(link);
          succeed(connection);
        } else if (event.type === 'RDMA_CM_EVENT_ESTABLISHED' && connection) {
          succeed(connection);
        } else {
          fail(failureOf(event));
        }
      };
      const attempt = (action: () => void) => {
        try {
          action();
        } catch (error) {
          fail(explainShortage(error as Error));
        }
      };
      const timer = setTimeout(() => fail(new FsError('ETIMEDOUT')), timeoutMs);
      this.aborts.set(link, () => fail(new FsError('ECONNABORTED')));
      this.eventHandlers.set(link, (event) => attempt(() => step(event)));
      attempt(() => {
        steps.begin(open);
        // A listener's first queue pair registers its memory, which is no time that the peer has taken.
        timer.refresh();
      });
    });
  }

  private openConnection(link: RdmaLink): RdmaConnection {
    return new RdmaConnection(this.endsOf(link).remote, this.adapterOf(link), link, () => this.forget(link));
  }

  private endsOf(link: RdmaLink): { local: string; remote: string } {
    const { localHost, localPort, remoteHost, remotePort } = this.fabric.describe(link);
    return {
      local: formatAddress({ host: localHost, port: localPort }),
      remote: formatAddress({ host: remoteHost, port: remotePort }),
    };
  }

  private adapterOf(link: RdmaLink): Adapter {
    const { device, isIwarp } = this.fabric.describe(link);
    // iWARP connects a caller's queue pair before the caller has seen the listener's proof.
    if (device === undefined || isIwarp) throw new FsError('ENODEV');
    let adapter = this.adapters.get(device);
    if (!adapter) {
      const bytes = registrableBytes();
      adapter = new Adapter(this.fabric, link, bytes);
      this.adapters.set(device, adapter);
      this.log('debug', `Registered ${bytes / 1024} KiB with the RDMA device ${device}.`);
    }
    return adapter;
  }

  private dispatchEvents(): void {
    for (let event = this.fabric.nextEvent(); event; event = this.fabric.nextEvent()) {
      this.eventHandlers.get(event.link)?.(event);
    }
  }

  private destroy(link: RdmaLink): void {
    this.forget(link);
    this.fabric.destroyLink(link);
  }

  private forget(link: RdmaLink): void {
    this.eventHandlers.delete(link);
    this.aborts.delete(link);
  }
}

async function resolveHost(host: string): Promise<string> {
  const ip = isIP(host) ? host : (await lookup(host)).address;
  // The kernel takes a loopback address for a wildcard here, and would let in peers from anywhere.
  if (LOOPBACK.test(ip)) throw new FsError('ENODEV');
  return ip;
}

function failureOf({ type, status, data }: LinkEvent): FsError {
  if (type === 'RDMA_CM_EVENT_REJECTED') {
    const challenge = challengeIn(data);
    if (challenge) return new Challenged(challenge);
    if (saysWrongSecret(data)) return new SecretMismatch();
    // The layers above take a refusal for the peer's death, and a live peer with too many requests rejects too.
    return status === INVALID_SERVICE_ID ? new FsError('ECONNREFUSED') : new FsError('ECONNRESET', 'it was rejected');
  }
  return new FsError(status < 0 ? codeOf({ code: getSystemErrorName(status) }) : 'ECONNRESET', type);
}

function explainShortage(error: Error): Error {
  if (codeOf(error) !== 'ENOMEM') return error;
  return new FsError('ENOMEM', `${error.message}, as when the limit on locked memory is reached; ${RAISE_THE_LIMIT}`);
}
