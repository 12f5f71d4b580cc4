// Small operations through the library, one at a time, on a node's own store and on the plain directory.
import fs from 'node:fs';
import { startNode } from 'fedfs';
import { makeScratch, prepareCluster } from '../test/support/cluster.mjs';
import { using } from './support/federation.mjs';
import { besidePrototype, median, rowOf, takeTurns } from './support/figures.mjs';
import { OPERATIONS, SMALL, through, timeOperations } from './support/small-operations.mjs';

const FULL = { count: 1000, turns: 7, seconds: 25 };
const QUICK = { count: 20, turns: 1 };
const PLACES = { inline: { where: 'inline', target: 1.5 }, worker: { where: 'worker thread', target: 0.8 } };
/** As multiples of the plain operation's cost. */
const PUBLISHED = { create: 1.57, mkdir: 1.07, 'read 4 KiB': 1.0, 'write 4 KiB': 3.9, unlink: 3.6 };

const BLOCKING = {
  create: async (_, path) => fs.closeSync(fs.openSync(`${path}.empty`, 'wx')),
  mkdir: async (_, path) => fs.mkdirSync(`${path}.d`),
  'write 4 KiB': async (_, path) => fs.writeFileSync(path, SMALL),
  'read 4 KiB': async (_, path) => fs.readFileSync(path),
  unlink: async (_, path) => fs.unlinkSync(path),
};

/** Runs `work` on an inline node and a worker-thread node, each in this process and with another process as its peer. */
function withOwnNodes(work) {
  const withNode = (inline, use) =>
    using(prepareCluster(2), async (cluster) => {
      const starting = startNode({ config: cluster.configFile, name: 'a', inline });
      const [node] = await Promise.all([starting, cluster.node('b').start()]);
      return using(node, use);
    });
  return withNode(true, (inline) => withNode(false, (worker) => work(inline, worker)));
}

const ratesOf = (microseconds) => microseconds.map((each) => 1e6 / each);

function rateRows(samples) {
  return Object.entries(PLACES).flatMap(([place, { where, target }]) =>
    Object.keys(OPERATIONS).map((operation) =>
      rowOf({
        name: `library, ${where}: ${operation}`,
        unit: 'calls/s',
        samples: ratesOf(samples[place][operation]),
        peerName: '`node:fs/promises`',
        peerSamples: ratesOf(samples.promises[operation]),
        target,
        headline: true,
      }),
    ),
  );
}

function prototypeRows(samples) {
  return Object.entries({ blocking: "Node's blocking call", promises: '`node:fs/promises`' }).flatMap(([plain, what]) =>
    Object.entries(PUBLISHED).map(([operation, published]) => {
      const multiples = samples.inline[operation].map((each) => each / median(samples[plain][operation]));
      return besidePrototype(`${operation}: cost over ${what}`, 'times', multiples, published);
    }),
  );
}

export async function run({ quick }) {
  const size = quick ? QUICK : FULL;
  const plain = (operations) => () => timeOperations(fs.promises, makeScratch(), size.count, operations);
  const samples = await withOwnNodes((inline, worker) => {
    const nodes = { inline: through(inline, size.count), worker: through(worker, size.count) };
    return takeTurns({ promises: plain(OPERATIONS), blocking: plain(BLOCKING), ...nodes }, size);
  });
  return [...rateRows(samples), ...prototypeRows(samples)];
}
