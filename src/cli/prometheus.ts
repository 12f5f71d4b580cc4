import type { NodeStats, Stats } from '../federal/reports';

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
  ['memoryBytes', 'memory_bytes', 'Resident memory.'],
];

type Sample = readonly [labels: Readonly<Record<string, string>>, value: number];

/** Prometheus's text exposition format. */
export function prometheusLines(federation: string, { nodes, lost }: Stats): string[] {
  const answered = Object.entries(nodes);
  const family = (name: string, help: string, samples: readonly Sample[]) => [
    `# HELP fedfs_${name} ${help}`,
    `# TYPE fedfs_${name} ${name.endsWith('_total') ? 'counter' : 'gauge'}`,
    ...samples.map(([labels, value]) => `fedfs_${name}{${formatLabels({ federation, ...labels })}} ${value}`),
  ];
  const states = [...answered.map(([node]): Sample => [{ node }, 1]), ...lost.map((node): Sample => [{ node }, 0])];
  const lookups = answered.flatMap(([node, stats]) =>
    Object.entries(stats.lookups).map(([source, count]): Sample => [{ node, source }, count]),
  );
  return [
    ...family('node_up', 'Whether the node answered.', states),
    ...family('lookups_total', 'Lookups, by what answered them.', lookups),
    ...METRICS.flatMap(([key, name, help]) =>
      family(
        name,
        help,
        answered.map(([node, stats]) => [{ node }, stats[key]]),
      ),
    ),
  ];
}

/** Names hold no line break, so two escapes are enough. */
function formatLabels(labels: Readonly<Record<string, string>>): string {
  return Object.entries(labels)
    .map(([key, value]) => `${key}="${value.replace(/["\\]/g, '\\$&')}"`)
    .join(',');
}
