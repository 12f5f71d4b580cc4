// Each case runs on a thread of its own, whose heap holds nothing of other tests.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { isMainThread, parentPort, Worker, workerData } from 'node:worker_threads';
import { churn, through } from '../support/churn.mjs';
import { retainedBytes } from '../support/memory-probe.mjs';
import { simulate } from './simulation.mjs';

const [WARM_UP_CYCLES, CYCLES] = [150, 400];
/** For all processes together. Bounded records, such as those of recent renames and listings, are still filling up. */
const MAX_BYTES_PER_CYCLE = { files: 450, directories: 900 };
/** Long enough for the nodes to forget the operations that a caller might have sent again. */
const REST_MS = 100_000;
/** Who writes, and who looks. */
const PAIRS = [
  ['a', 'a'],
  ['a', 'b'],
  ['client', 'client'],
];

async function measure(sim, kind) {
  const retainedAfter = async (cycles) => {
    for (const names of PAIRS) await churn(kind, cycles, ...names.map((name) => through(sim.fs(name))));
    await sim.sleep(REST_MS);
    return retainedBytes();
  };
  const before = await retainedAfter(WARM_UP_CYCLES);
  parentPort.postMessage(((await retainedAfter(CYCLES)) - before) / CYCLES / PAIRS.length);
}

if (isMainThread) {
  describe('the memory that stays after making, renaming and removing @slow', () => {
    for (const [kind, limit] of Object.entries(MAX_BYTES_PER_CYCLE)) {
      for (const replicas of [1, 2]) {
        it(`${kind} levels off, with replicas: ${replicas}`, async () => {
          const [bytes] = await once(
            new Worker(new URL(import.meta.url), { workerData: { kind, replicas } }),
            'message',
          );
          assert.ok(bytes <= limit, `${Math.round(bytes)} bytes stay for each cycle`);
        });
      }
    }
  });
} else {
  const { kind, replicas } = workerData;
  await simulate({ a: {}, b: {} }, (sim) => measure(sim, kind), { config: { replicas }, clients: ['client'] });
}
