import { formatAddress } from '../base/host/address';
import { toEscapedText } from '../base/path';
import type { Config } from './config';
import { escapeVariables } from './field';

/** JSON that `loadConfig` reads back as `config`, given its secret in `secretFile`. */
export function formatConfig(config: Config, secretFile: string): string {
  const file = {
    name: config.name,
    secretFile,
    transport: config.transport,
    tls: config.tls,
    replicas: config.replicas,
    placement: config.placement,
    migration: config.migration,
    minFree: config.minFreeBytes,
    degraded: config.degraded,
    revalidate: `${config.revalidateMs}ms`,
    failureTimeout: `${config.failureTimeoutMs}ms`,
    startTimeout: `${config.startTimeoutMs}ms`,
    cacheSize: config.cacheSizeBytes,
    nfsAllow: config.nfsAllow,
    nfsRootSquash: config.nfsRootSquash,
    nfsSecurePorts: config.nfsSecurePorts,
    nodes: config.nodes.map((node) => ({
      ...node,
      address: formatAddress(node.address),
      nfs: node.nfs && formatAddress(node.nfs),
    })),
    policies: config.policies.map(({ path, history, ...policy }) => ({
      ...policy,
      path: toEscapedText(path),
      history: history && { versions: history.versions, age: history.ageMs && `${history.ageMs}ms` },
    })),
  };
  return `${JSON.stringify(file, (_, value: unknown) => (typeof value === 'string' ? escapeVariables(value) : value), 2)}\n`;
}
