// Sixteen nodes, each a process, read one file. How often does its home send it?
import { randomBytes } from 'node:crypto';
import { connect } from 'fedfs';
import { prepareCluster } from '../test/support/cluster.mjs';
import { digestOf, ReaderNode } from '../test/support/reader-node.mjs';
import { using } from './support/federation.mjs';
import { millisecondsOf } from './support/timing.mjs';

const MiB = 1 << 20;
const FULL = { readerCount: 16, fileMib: 64 };
const QUICK = { readerCount: 3, fileMib: 4 };
const TARGET_TIMES = 2;

const ORDERS = {
  'at once': (readers, read) => Promise.all(readers.map(read)),
  async 'one after another'(readers, read) {
    for (const reader of readers) await read(reader);
  },
};

async function measure(client, readers, contents) {
  const digest = digestOf(contents);
  const sentBytes = async () => (await client.stats()).nodes.home.bytesRead;
  const rows = [];
  for (const [order, each] of Object.entries(ORDERS)) {
    const before = await sentBytes();
    const ms = await millisecondsOf(() => each(readers, (reader) => reader.reads(`/${order}`, digest)));
    const name = `${readers.length} nodes read one file ${order}`;
    const times = ((await sentBytes()) - before) / contents.length;
    rows.push(
      { name: `${name}: its home sends it`, unit: 'times', fedfs: times, target: TARGET_TIMES, headline: true },
      {
        name: `${name}, and take its MD5`,
        unit: 'MiB/s',
        fedfs: (readers.length * contents.length) / MiB / (ms / 1000),
      },
    );
  }
  return rows;
}

export function run({ quick }) {
  const { readerCount, fileMib } = quick ? QUICK : FULL;
  const contents = randomBytes(fileMib * MiB);
  const names = Array.from({ length: readerCount }, (_, index) => `reader${index}`);
  const trees = {
    home: Object.fromEntries(Object.keys(ORDERS).map((order) => [`/${order}`, contents])),
    ...Object.fromEntries(names.map((name) => [name, {}])),
  };
  // All of them share this machine's cores, so one may go without for a while.
  const config = { failureTimeout: '30s', startTimeout: '80s' };
  return using(prepareCluster(trees, { config }), async (cluster) => {
    const readers = names.map((name) => new ReaderNode(cluster, name));
    try {
      await Promise.all([cluster.node('home').start(), ...readers.map(({ ready }) => ready)]);
      return await using(connect({ config: cluster.configFile, inline: true }), (client) =>
        measure(client, readers, contents),
      );
    } finally {
      await Promise.all(readers.map((reader) => reader.kill()));
    }
  });
}
