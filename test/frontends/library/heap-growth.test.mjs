import assert from 'node:assert/strict';
import { fileURLToPath } from 'node:url';
import { Program } from '../../support/cluster.mjs';

const MODULE = JSON.stringify(fileURLToPath(new URL('../../../dist/node/heap-growth.js', import.meta.url)));
/** The tag changes with V8's flags. The timer here is due after the first check of the heap. */
const ON_THREAD = `const { cachedDataVersionTag } = require('node:v8');
  const before = cachedDataVersionTag();
  globalThis.held = Array.from({ length: require('node:worker_threads').workerData }, () => Array(1 << 17).fill(0.5));
  require(${MODULE}).curbHeapGrowth();
  setTimeout(() => console.log(cachedDataVersionTag() !== before), 700);`;

describe("the growth of a thread's heap @slow", () => {
  async function isCurbed(mebibytes, ...flags) {
    const script = `require(${MODULE}).tellThreadsOfHeapChoice();
      new worker_threads.Worker(${JSON.stringify(ON_THREAD)}, { eval: true, execArgv: [], workerData: ${mebibytes} })`;
    return JSON.parse((await new Program(process.execPath, [...flags, '-e', script]).ended).stdout);
  }

  it('is curbed once the heap is large', async () => assert.equal(await isCurbed(80), true));

  it('is undone when the thread has become idle', async () => {
    const script = `require(${MODULE}).curbHeapGrowth();
      globalThis.held = Array.from({ length: 48 }, () => Array(1 << 17).fill(0.5));
      const heapMib = () => v8.getHeapStatistics().total_physical_size >> 20;
      setTimeout(() => (globalThis.held = undefined), 0);
      const timer = setInterval(() => heapMib() < 24 && (clearInterval(timer), console.log(vm.runInNewContext('typeof gc'))), 200);`;
    const { stdout } = await new Program(process.execPath, ['--no-memory-reducer', '-e', script]).ended;
    assert.equal(stdout, 'undefined\n');
  });

  it('is left alone while it is small', async () => assert.equal(await isCurbed(1), false));

  it('is left as the user has chosen', async () => assert.equal(await isCurbed(80, '--heap-growing-percent=0'), false));
});
