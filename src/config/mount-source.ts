import { createHmac } from 'node:crypto';
import { formatAddress } from '../base/host/address';
import type { Config } from './config';

/** How the mount table names this federation's mounts: as `df` should show it, and unlike another federation's. */
export function mountSourceOf({ name, nodes, secret }: Config): string {
  const addresses = nodes.map(({ address }) => formatAddress(address)).sort();
  const tag = createHmac('sha256', secret)
    .update(JSON.stringify(['mount', name, addresses]))
    .digest('hex')
    .slice(0, 8);
  return `${name.replace(/[^\w.-]/g, '_').slice(0, 64)}:${tag}`;
}
