import { isIP, isIPv4, SocketAddress } from 'node:net';
import { hostname, networkInterfaces } from 'node:os';
import { orUndefined } from '../base/errors';

export const LOOPBACK = '127.0.0.1';

function isLoopback(host: string): boolean {
  return host === 'localhost' || host === '::1' || (host.startsWith('127.') && isIPv4(host));
}

/** Whether listening on `host` is listening on every address, however that is spelled. */
export function isWildcard(host: string): boolean {
  const address = isIP(host) === 6 ? new SocketAddress({ address: host, family: 'ipv6' }).address : host;
  return ['0.0.0.0', '::', '::ffff:0.0.0.0'].includes(address);
}

function ownNames(): Set<string> {
  const name = hostname().toLowerCase();
  // Some sandboxes hide the interfaces; the host's name still counts.
  const interfaces = Object.values(orUndefined(networkInterfaces) ?? {}).flatMap((entries) => entries ?? []);
  return new Set([name, name.replace(/\..*/, ''), ...interfaces.map(({ address }) => address)]);
}

/** A test of whether a host is this machine, by its name and addresses. It asks no name server, which could hang. */
export function thisHostTest(): (host: string) => boolean {
  let names: Set<string> | undefined;
  return (host) => {
    if (isLoopback(host)) return true;
    names ??= ownNames();
    return names.has(host) || (!isIPv4(host) && names.has(host.replace(/\..*/, '')));
  };
}
