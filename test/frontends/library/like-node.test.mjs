import assert from 'node:assert/strict';
import { startFederation } from './federation.mjs';
import { compareWithNode } from './sequences.mjs';

const FIRST_SEED = Number(process.env.FEDFS_SEED ?? 1);
const SEQUENCES_PER_PLACEMENT = Number(process.env.FEDFS_SEQUENCES ?? 70);

describe('random calls through three nodes and a client @slow', function () {
  this.timeout(600_000);
  const outcomes = new Set();
  let methods;

  async function methodsOf(fs) {
    const handle = await fs.open('/');
    await handle.close();
    const ofHandle = [...Object.getOwnPropertyNames(Object.getPrototypeOf(handle)), ...Object.keys(handle)];
    const functions = (object, keys) =>
      keys.filter((key) => key !== 'constructor' && typeof object[key] === 'function');
    return [...functions(fs, Object.keys(fs)), ...functions(handle, ofHandle).map((method) => `handle.${method}`)];
  }

  for (const [index, placement] of ['local', 'manager', 'most-free'].entries()) {
    it(`give the results, errors and tree that node:fs gives, with placement: ${placement}`, async () => {
      const federation = await startFederation(3, { placement });
      try {
        methods = await methodsOf(federation.a.fs);
        const settings = { seed: FIRST_SEED + index, numRuns: SEQUENCES_PER_PLACEMENT };
        for (const outcome of await compareWithNode(federation.everyFs, settings)) outcomes.add(outcome);
      } finally {
        await federation.close();
      }
    });
  }

  it('have seen every method both succeed and fail', () => {
    assert.equal(methods.length, 51);
    const wanted = methods.flatMap((method) => [`${method} succeeded`, `${method} failed`]);
    // No healthy file system fails a close; lifetime.test.mjs breaks one to see that.
    assert.deepEqual(
      wanted.filter((outcome) => !outcomes.has(outcome)),
      ['handle.close failed'],
    );
  });
});
