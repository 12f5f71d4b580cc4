// This folder measures federations of many nodes for the suite in ../scale.mjs: simulated here, and real in real.mjs.
//
// Usage: node --expose-gc simulated.mjs STEPS NODES...   Prints what `measureScale` finds at each size, as JSON.
import { setTimeout as sleep } from 'node:timers/promises';
import { measureScale } from '../../test/sim/scale-run.mjs';

const [steps, ...counts] = process.argv.slice(2).map(Number);

function heldBytes() {
  globalThis.gc();
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return heapUsed + arrayBuffers;
}

// Code that is loaded and compiled once is not to count as the first federation's memory.
await measureScale(8, { steps });
const results = [];
for (const nodes of counts) {
  // The last run's scheduler lets go of it only a turn of the event loop later.
  await sleep(10);
  const before = heldBytes();
  let memoryBytes;
  const onWorked = () => (memoryBytes = (heldBytes() - before) / nodes);
  results.push({ nodes, ...(await measureScale(nodes, { steps, onWorked })), memoryBytes });
}
console.log(JSON.stringify(results));
