import { BlockList, isIPv4, isIPv6 } from 'node:net';
import { ConfigError } from '../../base/errors';
import type { Caller } from '../../base/files/permissions';
import type { Address } from '../../base/host/address';
import type { Warn } from './warnings';

const FIRST_UNPRIVILEGED_PORT = 1024;
const NOBODY = 65534;
/** chown(2) reads it as "no change", which would leave a new file to root. */
const NO_ID = 2 ** 32 - 1;
const ANONYMOUS: Caller = { uid: NOBODY, gid: NOBODY, groups: [] };

export interface ExportOptions {
  /** Addresses that may connect, each with a prefix length: `127.0.0.0/8`. */
  readonly allow: readonly string[];
  readonly rootSquash: boolean;
  /** Accept privileged source ports only. */
  readonly securePorts: boolean;
}

function familyOf(host: string) {
  return isIPv6(host) ? 'ipv6' : 'ipv4';
}

/** A listener on `::` sees IPv4 clients as `::ffff:a.b.c.d`. */
export function plainHost(host: string): string {
  const inner = host.replace(/^::ffff:/i, '');
  return isIPv4(inner) ? inner : host;
}

/** Decides who gets in, and as whom. */
export class ExportPolicy {
  private readonly allowed = new BlockList();

  constructor(
    private readonly options: ExportOptions,
    private readonly warn: Warn,
  ) {
    for (const range of options.allow) {
      const [, host = '', prefix] = /^(.+)\/(\d+)$/.exec(range) ?? [];
      try {
        this.allowed.addSubnet(host, Number(prefix), familyOf(host));
      } catch {
        throw new ConfigError(`"${range}" in nfsAllow is not a range of addresses; write it like 10.0.0.0/8.`);
      }
    }
  }

  admitsHost(host: string): boolean {
    if (this.allowed.check(host, familyOf(host))) return true;
    this.warn(`NFS refused ${host}; to let it in, add ${host}/${isIPv6(host) ? 128 : 32} to nfsAllow.`);
    return false;
  }

  admitsPort({ host, port }: Address): boolean {
    if (!this.options.securePorts || port < FIRST_UNPRIVILEGED_PORT) return true;
    this.warn(
      `NFS refused an unprivileged port of ${host}; mount as root with "resvport", or set nfsSecurePorts: false.`,
    );
    return false;
  }

  callerOf(credentials: Caller | 'none'): Caller {
    if (credentials === 'none') return ANONYMOUS;
    const squash = (id: number) => (id === NO_ID || (id === 0 && this.options.rootSquash) ? NOBODY : id);
    return { uid: squash(credentials.uid), gid: squash(credentials.gid), groups: credentials.groups.map(squash) };
  }
}
