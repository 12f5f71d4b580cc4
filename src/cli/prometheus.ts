import type { NodeStats, Stats } from '../federal/reports';

const LABELS = ['federation', 'node', 'source'];

/** By convention, only a counter's name ends in `_total`. */
const METRICS: readonly (readonly [key: Exclude<keyof NodeStats, 'lookups'>, name: string, help: string])[] = [
  ['requestsSent', 'requests_sent_total', 'Requests sent, without heartbeats.'],
  ['dirmerges', 'dirmerges_total', 'Virtual directories built.'],
  ['dirmergeAsks', 'dirmerge_asks_total', 'Nodes asked in dirmerges.'],
  ['recalls', 'recalls_total', 'Tokens recalled.'],
  ['bytesRead', 'read_bytes_total', 'Bytes of file data read.'],
  ['bytesWritten', 'written_bytes_total', 'Bytes of file data written.'],
  ['bytesCopied', 'copied_bytes_total', 'Bytes sent to make new copies.'],
  ['bytesLent', 'lent_bytes_total', 'Bytes sent to peers from the cache.'],
  ['bytesBorrowed', 'borrowed_bytes_total', "Bytes fetched from peers' caches."],
  ['borrowsMissed', 'borrows_missed_total', 'Holders that did not deliver a block.'],
  ['referrals', 'referrals_total', 'Blocks for which a reader was sent to a holder.'],
  ['rdmaBytes', 'rdma_bytes_total', 'Bytes moved by one-sided RDMA.'],
  ['openFiles', 'open_files', 'Files open now.'],
  ['watches', 'watches', 'inotify watches held now.'],
  ['polled', 'polled', 'Files and directories that are polled for want of a watch.'],
  ['unwatched', 'unwatched_total', 'Files and directories whose tokens were recalled unchecked.'],
  ['memoryBytes', 'memory_bytes', 'Resident memory.'],
];

/** Prometheus's text exposition format. */
export async function prometheusLines(federation: string, { nodes, lost }: Stats): Promise<string[]> {
  // It takes longer to load than the other reports take to run.
  const { Counter, Gauge, Registry } = require('prom-client') as typeof import('prom-client');
  const registry = new Registry();
  const metric = (name: string, help: string) => {
    const options = { name: `fedfs_${name}`, help, labelNames: LABELS, registers: [registry] };
    return name.endsWith('_total') ? new Counter(options) : new Gauge(options);
  };
  const up = metric('node_up', 'Whether the node answered.');
  const lookups = metric('lookups_total', 'Lookups, by what answered them.');
  const others = METRICS.map(([key, name, help]) => [key, metric(name, help)] as const);
  for (const [node, stats] of Object.entries(nodes)) {
    up.inc({ federation, node }, 1);
    for (const [source, count] of Object.entries(stats.lookups)) lookups.inc({ federation, node, source }, count);
    for (const [key, other] of others) other.inc({ federation, node }, stats[key]);
  }
  for (const node of lost) up.inc({ federation, node }, 0);
  return (await registry.metrics()).split('\n').filter((line) => line !== '');
}
