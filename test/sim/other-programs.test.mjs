// The checker of other programs' files must be able to fail.
import assert from 'node:assert/strict';
import compare from '#dist/server/manager/merge/compare.js';
import { Disk } from '#dist/server/replica/disk.js';
import { FileMirror } from '#dist/server/replica/primary/file-mirror.js';
import inUse from '#dist/store/in-use.js';
import { assertSomeFails, parseSeeds, RUNS } from './seeds.mjs';

const hasPrograms = ({ bursts }) => bursts[0].steps.some(({ operation }) => operation.isShared);

/** Runs `work` while a function of production code is what `mutate` makes of it. */
async function mutating(owner, name, mutate, work) {
  const original = owner[name];
  assert.equal(typeof original, 'function');
  owner[name] = mutate(original);
  await work().finally(() => (owner[name] = original));
}

const failsWith = (symptom) => () =>
  assertSomeFails('faults', parseSeeds('1-500').map(RUNS.faults.plan).filter(hasPrograms), symptom);

describe('fault runs with other programs in the stores @slow', function () {
  this.timeout(0);

  it('fail if an equal file counts as a copy while a program has it open', () => {
    const blind =
      (isPlainCopy) =>
      (store, ...rest) =>
        isPlainCopy({ lstat: (path) => store.lstat(path), isInUse: async () => false }, ...rest);
    const never = () => async () => false;
    const caught = failsWith(/bytes are lost|reaches a copy that a program has open/);
    return mutating(inUse, 'isPlainCopy', blind, () => mutating(Disk.prototype, 'isInUse', never, caught));
  });

  it("fail if a direct write to a primary removes the user's file on another node", () => {
    const removing = (drop) =>
      function (copy, nodes) {
        return drop.call(this, copy, nodes, 'remove');
      };
    return mutating(FileMirror.prototype, 'drop', removing, failsWith(/unasked|bytes are lost/));
  });

  it('fail if a listing trusts samples', () => {
    const sampling = (original) => async (term, directory, contests, depth, progress) => {
      if (depth !== 'full') return original(term, directory, contests, depth, progress);
      return (await original(term, directory, contests, 'sample', progress)).map((each) => ({ ...each, depth }));
    };
    return mutating(compare, 'compare', sampling, failsWith(/is not listed/));
  });
});
