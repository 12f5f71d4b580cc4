import { lookup } from 'node:dns/promises';
import { isIP } from 'node:net';
import { isWildcard } from '../../config/hosts';
import { type Address, formatAddress } from '../../base/host/address';
import { FsError, messageOf, SetupError } from '../../base/errors';
import type { Connection, Listener } from './transport';

/** How many connections may wait to be accepted. */
export const MAX_WAITING_CONNECTIONS = 1024;

/** Holds connections until `accept` says who takes them. */
export class QueueingListener implements Listener {
  private readonly waiting: Connection[] = [];
  private onConnection: ((connection: Connection) => void) | undefined;
  private closing: Promise<void> | undefined;

  constructor(
    readonly address: Address,
    private readonly stop: () => Promise<void> | void,
  ) {}

  offer(connection: Connection): void {
    if (this.closing || this.waiting.length >= MAX_WAITING_CONNECTIONS) connection.abort();
    else if (this.onConnection) this.onConnection(connection);
    else this.waiting.push(connection);
  }

  accept(onConnection: (connection: Connection) => void): void {
    this.onConnection = onConnection;
    for (const connection of this.waiting.splice(0)) onConnection(connection);
  }

  close(): Promise<void> {
    for (const connection of this.waiting.splice(0)) connection.abort();
    return (this.closing ??= Promise.resolve(this.stop()));
  }
}

/** The IP address to listen on. A name such as `0x0`, or one in /etc/hosts, can stand for every address of the host. */
export async function ownAddressOf(host: string): Promise<string> {
  const address = isIP(host) ? host : (await lookup(host)).address;
  if (isWildcard(address)) throw new FsError('EDESTADDRREQ');
  return address;
}

function explain({ host, port }: Address, cause: unknown): string {
  switch ((cause as { code?: unknown }).code) {
    case 'EADDRINUSE':
      return `port ${port} is already in use; stop the program that has it, or choose another port`;
    case 'EADDRNOTAVAIL':
    case 'EAFNOSUPPORT':
      return `${host} is not an address of this host; start the node on the host that has it, or correct the address`;
    case 'EDESTADDRREQ':
      return `${host} stands for every address of this host; give the one at which the others reach this node`;
    case 'EACCES':
      return `this user may not use port ${port}; choose a port above 1023`;
    case 'ENOTFOUND':
    case 'EAI_AGAIN':
      return `the name ${host} does not resolve; correct it, or give an IP address`;
    default:
      return `${messageOf(cause)}; check the address and this process's limits`;
  }
}

export function cannotListen(address: Address, cause: unknown): SetupError {
  return new SetupError(`Cannot listen on ${formatAddress(address)}: ${explain(address, cause)}.`, { cause });
}
