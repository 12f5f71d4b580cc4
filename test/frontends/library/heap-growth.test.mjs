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

  it('is not undone in the midst of work that has just begun', async () => {
    const script = `require(${MODULE}).curbHeapGrowth();
      globalThis.held = Array.from({ length: 48 }, () => Array(1 << 17).fill(0.5));
      let forced = 0, isOver = false;
      const isForced = ({ detail }) => detail.flags & perf_hooks.constants.NODE_PERFORMANCE_GC_FLAGS_FORCED;
      new PerformanceObserver((list) => (forced += list.getEntries().filter(isForced).length)).observe({ type: 'gc' });
      const pause = new Int32Array(new SharedArrayBuffer(4));
      const work = () => (isOver ? console.log(forced) : (Atomics.wait(pause, 0, 0, 5), setImmediate(work)));
      setTimeout(work, 5700);
      setTimeout(() => (isOver = true), 7500);`;
    assert.equal((await new Program(process.execPath, ['-e', script]).ended).stdout, '0\n');
  });

  it('is left alone while it is small', async () => assert.equal(await isCurbed(1), false));

  it('is left as the user has chosen', async () => assert.equal(await isCurbed(80, '--heap-growing-percent=0'), false));
});
