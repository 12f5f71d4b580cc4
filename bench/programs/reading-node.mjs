// A program that is a node, as `startNode` makes it by default: reading-node.mjs CONFIG NAME JOBS.
// JOBS is JSON, a list of `[workload, path, amount]`. It prints the milliseconds and all nodes' requests of each, as one
// line of JSON, and then stays until it is stopped, so that its memory can be read.
import { setTimeout as sleep } from 'node:timers/promises';
import { startNode } from 'fedfs';
import { pathInTree, readLarge, writeLarge, writeSmallFiles } from '../support/stores.mjs';
import { millisecondsOf } from '../support/timing.mjs';

const CALLS_AT_ONCE = 32;
const STAT_ONE_IN = 5;

const [config, name, jobs] = process.argv.slice(2);
const node = await startNode({ config, name });
const { fs } = node;

async function* filesUnder(directory) {
  for await (const entry of await fs.opendir(`${directory}/`)) {
    if (entry.isDirectory()) yield* filesUnder(`${directory}/${entry.name}`);
    else yield `${directory}/${entry.name}`;
  }
}

/** Calls `act` on one file in `oneIn`, and checks how many there are. */
async function walk(top, expected, oneIn, act) {
  let count = 0;
  const batch = [];
  const actOnBatch = () => Promise.all(batch.splice(0).map((file) => act(file)));
  for await (const file of filesUnder(top)) {
    if (count++ % oneIn === 0 && batch.push(file) === CALLS_AT_ONCE) await actOnBatch();
  }
  await actOnBatch();
  if (count !== expected) throw new Error(`The walk found ${count} files in place of ${expected}.`);
}

/** Reads all files of a tree in an order that depends on `step`, which shares no factor with `count`. */
async function shuffledEpoch(count, step) {
  let taken = 0;
  const read = async () => {
    while (taken < count) await fs.readFile(`/${pathInTree((taken++ * step) % count)}`);
  };
  await Promise.all(Array.from({ length: CALLS_AT_ONCE }, read));
}

const workloads = {
  idle: () => fs.readdir('/'),

  async bytes(file, mebibytes) {
    await writeLarge(fs, file, mebibytes);
    await readLarge(fs, file, mebibytes);
  },

  names: (top, count) => walk(top, count, STAT_ONE_IN, (file) => fs.stat(file)),

  epoch: shuffledEpoch,
  rest: (restMs) => sleep(restMs),

  async files(top, count) {
    await writeSmallFiles(fs, top, count);
    await walk(top, count, 1, (file) => fs.readFile(file));
    await fs.rm(top, { recursive: true });
  },
};

const requestsSent = async () =>
  Object.values((await node.stats()).nodes).reduce((sum, stats) => sum + stats.requestsSent, 0);

const [times, requests] = [[], []];
for (const [workload, ...args] of JSON.parse(jobs)) {
  const before = await requestsSent();
  times.push(await millisecondsOf(() => workloads[workload](...args)));
  requests.push((await requestsSent()) - before);
}
console.log(JSON.stringify({ times, requests }));
