// A program that is a node, as `startNode` makes it by default: reading-node.mjs CONFIG NAME JOBS.
// JOBS is JSON, a list of `[workload, path, amount]`. It prints the milliseconds of each, as one line of JSON, and then
// stays until it is stopped, so that its memory can be read.
import { startNode } from 'fedfs';
import { readLarge, writeLarge, writeSmallFiles } from '../support/stores.mjs';
import { millisecondsOf } from '../support/timing.mjs';

const CALLS_AT_ONCE = 32;
/** Of a million names, that is more files than any cache of attributes or tokens holds. */
const STAT_ONE_IN = 5;

const [config, name, jobs] = process.argv.slice(2);
const { fs } = await startNode({ config, name });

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

const workloads = {
  idle: () => fs.readdir('/'),

  async bytes(file, mebibytes) {
    await writeLarge(fs, file, mebibytes);
    await readLarge(fs, file, mebibytes);
  },

  names: (top, count) => walk(top, count, STAT_ONE_IN, (file) => fs.stat(file)),

  async files(top, count) {
    await writeSmallFiles(fs, top, count);
    await walk(top, count, 1, (file) => fs.readFile(file));
    await fs.rm(top, { recursive: true });
  },
};

const times = [];
for (const [workload, ...args] of JSON.parse(jobs))
  times.push(await millisecondsOf(() => workloads[workload](...args)));
console.log(JSON.stringify(times));
