import { type Address, formatAddress } from '../../base/host/address';
import { codeOf, hasCode, messageOf } from '../../base/errors';
import type { Log } from '../../base/log';
import type { Connection, Listener, Transport } from './transport';

/** A peer without RDMA may not answer at all. That wait is not paid again for this long. */
const RDMA_SHUN_MS = 60_000;
const MAX_PORT_ATTEMPTS = 32;

const isPortTaken = (error: unknown) => codeOf((error as Error).cause) === 'EADDRINUSE';

/** Listens on both RDMA and TCP, and reaches each peer by RDMA where that connects. */
export class AutoTransport implements Transport {
  /** Until when each address gets no RDMA attempt, the earliest first. */
  private readonly shunned = new Map<string, number>();

  constructor(
    private readonly rdma: Transport,
    private readonly tcp: Transport,
    private readonly log: Log,
  ) {}

  get rdmaBytes(): number {
    return this.rdma.rdmaBytes;
  }

  async listen(address: Address): Promise<Listener> {
    for (let attempt = 1; ; attempt++) {
      try {
        return await this.listenOnBoth(address);
      } catch (error) {
        // The two have separate ports, so the one that RDMA picks may be taken for TCP.
        if (address.port !== 0 || !isPortTaken(error) || attempt === MAX_PORT_ATTEMPTS) throw error;
      }
    }
  }

  async connect(address: Address, timeoutMs: number): Promise<Connection> {
    const name = formatAddress(address);
    if (this.isShunned(name)) return this.tcp.connect(address, timeoutMs);
    const endMs = performance.now() + timeoutMs;
    const leftMs = () => Math.max(1, Math.ceil(endMs - performance.now()));
    const tryRdma = () => this.rdma.connect(address, Math.ceil(leftMs() / 2));
    try {
      return await tryRdma();
    } catch (error) {
      const fallback = await this.tcp.connect(address, leftMs());
      // A peer that has only just started refused the first and took the second.
      const second = hasCode(error, 'ECONNREFUSED') ? await tryRdma().catch(() => undefined) : undefined;
      if (second) {
        fallback.close();
        return second;
      }
      if (hasCode(error, 'ETIMEDOUT')) this.shunned.set(name, performance.now() + RDMA_SHUN_MS);
      this.log('debug', `Reached ${name} by TCP, since RDMA failed: ${messageOf(error)}`);
      return fallback;
    }
  }

  async close(): Promise<void> {
    await Promise.all([this.rdma.close(), this.tcp.close()]);
  }

  /** RDMA comes first, so that a peer that finds TCP open finds RDMA open too. */
  private async listenOnBoth(address: Address): Promise<Listener> {
    const rdma = await this.rdma.listen(address).catch((error: unknown) => {
      // Peers would reach whoever has that port.
      if (isPortTaken(error)) throw error;
      this.log('info', `Listening on TCP alone. ${messageOf(error)}`);
    });
    if (!rdma) return this.tcp.listen(address);
    const tcp = await this.tcp.listen(rdma.address).catch(async (error: unknown) => {
      await rdma.close();
      throw error;
    });
    return {
      address: tcp.address,
      accept(onConnection) {
        rdma.accept(onConnection);
        tcp.accept(onConnection);
      },
      async close() {
        await Promise.all([rdma.close(), tcp.close()]);
      },
    };
  }

  private isShunned(name: string): boolean {
    for (const [other, untilMs] of this.shunned) {
      if (untilMs > performance.now()) break;
      this.shunned.delete(other);
    }
    return this.shunned.has(name);
  }
}
