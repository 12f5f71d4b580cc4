import assert from 'node:assert/strict';
import { outcomeOf } from '../../frontends/library/federation.mjs';
import { HANG_MS, LEASE_MS, simulate } from '../../sim/simulation.mjs';

/** Node a's backup nodes are b and c. It makes `made` while it cannot reach `laggard`. */
function withLaggard(count, laggard, scenario) {
  const directories = Array.from({ length: 12 }, (_, index) => `/own${index}`);
  const trees = Object.fromEntries([...'abcde'].slice(0, count).map((name) => [name, {}]));
  trees.a = Object.fromEntries(directories.map((directory) => [directory, {}]));
  return simulate(trees, async (sim) => {
    const places = await Promise.all(directories.map((directory) => sim.service('a').where(directory)));
    const { path } = places.find(({ manager }) => manager !== laggard);
    await sim.fs('a').writeFile(`${path}/first`, '');
    await sim.sleep(5 * LEASE_MS);
    sim.network.partition(['a'], [laggard]);
    await sim.within(LEASE_MS / 2, sim.fs('a').writeFile(`${path}/made`, ''));
    await sim.within(LEASE_MS / 10, sim.fs('a').mkdir(`${path}/next`));
    const outcomesOn = (node) =>
      Promise.all(
        ['made', 'never'].map((name) => sim.within(HANG_MS, outcomeOf(sim.fs(node).stat(`${path}/${name}`)))),
      );
    await scenario(sim, outcomesOn);
  });
}

describe('a backup node that has fallen behind', () => {
  for (const [count, laggard] of [
    [3, 'b'],
    [3, 'c'],
    [5, 'b'],
  ]) {
    it(`leaves the answers to the other, as ${laggard} among ${count}`, () =>
      withLaggard(count, laggard, async (sim, outcomesOn) => {
        sim.crash('a');
        assert.deepEqual(await outcomesOn(laggard), ['EIO', 'ENOENT']);
      }));
  }

  it('calls no name absent if the other is lost too', () =>
    withLaggard(5, 'b', async (sim, outcomesOn) => {
      for (const node of 'ac') sim.crash(node);
      assert.deepEqual(await outcomesOn('e'), ['EIO', 'EIO']);
    }));

  it('answers alone once it has caught up', () =>
    withLaggard(5, 'b', async (sim, outcomesOn) => {
      sim.network.heal();
      await sim.sleep(LEASE_MS);
      for (const node of 'ac') sim.crash(node);
      assert.deepEqual(await outcomesOn('e'), ['EIO', 'ENOENT']);
    }));
});
