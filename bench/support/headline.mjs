// The one table of docs/performance.md: a few rows of the suites, each against one peer.
import { paragraphs, pairsTable } from './report.mjs';

/** The heading in bench/README.md, the suite, the row's name, and the peer if the row has several. */
export const HEADLINES = [
  ['start-with-a-million-files', 'start', 'three nodes from spawn to `ready`, 1,000,000 files'],
  ['large-files', 'own-file', "write the node's own file, until closed", 'plain directory'],
  ['large-files', 'own-file', "read the node's own file, just written", 'plain directory'],
  ['large-files', 'own-file', "mount, no passthrough: write the node's own file, until closed"],
  ['large-files', 'own-file', "mount, no passthrough: read the node's own file, just written"],
  ['large-files', 'remote-file', 'write a remote file, until closed', 'GlusterFS'],
  ['large-files', 'remote-file', 'read a remote file, cold', 'GlusterFS'],
  ['names', 'private-dirs', 'create, private directories', 'MooseFS'],
  ['names', 'private-dirs', 'stat after some seconds, private directories', 'MooseFS'],
  ['names', 'shared-dir', 'create, one shared directory', 'MooseFS'],
  ['a-shuffled-epoch', 'epoch', 'shuffled epoch of remote files, cold', 'MooseFS'],
  ['the-library', 'operations', 'library, inline: read 4 KiB'],
  ['the-library', 'operations', 'library, worker thread: read 4 KiB'],
  ['a-source-tree', 'two-copies', 'two copies: unpack and build'],
  ['replicas', 'replicas', "a writer's pause after SIGKILL of the primary"],
  ['many-nodes', 'scale', '1,000 nodes: messages per operation, all nodes busy'],
  ['growth', 'growth', 'memory of the largest node, idle'],
  ['memory', 'memory', 'reading node, peak with 1,000,000 names in a tree'],
];

function rowOf(suites, [heading, suiteName, name, peerName]) {
  const suite = suites.find((each) => each.name === suiteName);
  const row = suite?.rows?.find((each) => each.name === name);
  if (!row) return [];
  const other = row.others?.find((each) => each.name === peerName);
  const against = other && { peerName, peer: other.value, peerSpread: other.spread, ratio: other.ratio };
  const source = `${suite.date.slice(0, 10)}: ${suite.machine}`;
  return { ...row, ...against, name: `[${name}](../bench/README.md#${heading})`, target: undefined, source };
}

export function headlineText(suites) {
  const rows = HEADLINES.flatMap((headline) => rowOf(suites, headline));
  const sources = new Set(rows.map(({ source }) => source));
  return paragraphs([pairsTable(rows), ...[...sources].map((source) => `\`npm run bench\` on ${source}.`)]);
}
