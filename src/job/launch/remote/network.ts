import { lookup } from 'node:dns/promises';
import { hostname, networkInterfaces } from 'node:os';
import type { TransportChoice } from '../../../config/config';
import { flagField } from '../../../config/field';
import { LOOPBACK } from '../../../config/hosts';
import { ConfigError } from '../../../base/errors';
import { rdmaInterfaces } from '../../../base/host/rdma-devices';

/** Where nodes without an address listen: on the chosen interface, else on loopback, which RDMA cannot use. */
export function listeningHost(interfaceName: string | undefined, transport: TransportChoice): string {
  if (interfaceName !== undefined) {
    const wanted = () => `an interface that has an address: ${Object.keys(networkInterfaces()).join(', ')}`;
    return addressOf(interfaceName) ?? flagField('--interface', interfaceName).reject(wanted());
  }
  if (transport !== 'rdma') return LOOPBACK;
  const [host] = rdmaInterfaces().flatMap((name) => addressOf(name) ?? []);
  if (host !== undefined) return host;
  throw new ConfigError('This host has no RDMA device with an IP address; set one up, or use transport auto or tcp.');
}

/** How a node on another host finds its address, which only that host can tell. */
export interface NetworkChoice {
  readonly interface: string | undefined;
  /** Whether every node is on the launcher's machine, so that loopback will do. */
  readonly isOneMachine: boolean;
}

/**
 * Where a node of a cluster listens: on the chosen interface, else where ssh reached it, else at its name.
 * @param name The host as the launcher knows it.
 */
export async function clusterHost(choice: NetworkChoice, transport: TransportChoice, name: string): Promise<string> {
  if (choice.interface !== undefined || choice.isOneMachine || transport === 'rdma')
    return listeningHost(choice.interface, transport);
  const own = Object.values(networkInterfaces())
    .flatMap((entries) => entries ?? [])
    .filter(({ internal, scopeid }) => !internal && !scopeid);
  for (const candidate of [process.env.SSH_CONNECTION?.split(' ')[2] ?? name, hostname()]) {
    const found = await lookup(candidate, { all: true }).catch(() => []);
    // Debian gives a host's own name a loopback address.
    const usable = found.find(({ address }) => own.some((entry) => entry.address === address));
    if (usable) return usable.address;
  }
  return (own.find(({ family }) => family === 'IPv4') ?? own[0])?.address ?? LOOPBACK;
}

function addressOf(interfaceName: string): string | undefined {
  const [, addresses = []] = Object.entries(networkInterfaces()).find(([name]) => name === interfaceName) ?? [];
  // A link-local address is of no use without its scope.
  return (addresses.find(({ family }) => family === 'IPv4') ?? addresses.find(({ scopeid }) => scopeid === 0))?.address;
}
