import assert from 'node:assert/strict';
import fs from 'node:fs';
import { LEASE_MS, simulate } from '../../sim/simulation.mjs';
import { passes, putTree, repaired, treeOf, useTrial } from './support.mjs';

const FILES = { '/dir/sub/one': '1', '/dir/two': '2', '/dir/empty': null, '/top': 'linked' };
const TREE = { ...FILES, '/dir/link': 'linked' };

async function fill(tree) {
  await putTree(tree, FILES);
  await tree.link('/top', '/dir/link');
}

describe('a store with replicas that another program empties slowly', () => {
  for (const [role, victim, partner] of [
    ['primary', 'a', 'b'],
    ['secondary', 'b', 'a'],
  ]) {
    for (const meanwhile of ['nothing happens', 'its node restarts', 'the other holder is away']) {
      it(`costs no file, on a ${role}, while ${meanwhile}`, async () => {
        for (const pauseMs of [LEASE_MS / 10, 2 * LEASE_MS]) {
          const scenario = async (sim) => {
            await fill(sim.fs('a'));
            await sim.sleep(3 * LEASE_MS);
            if (meanwhile === 'the other holder is away') sim.crash(partner);
            const disk = sim.disk(victim);
            for (const [path, { type }] of [...disk.walk()].reverse()) {
              // A directory that has been given a new copy since is not empty.
              if (disk.find(path)?.entries.size === 0) disk.remove(path, type === 'directory');
              await sim.sleep(pauseMs);
            }
            if (meanwhile === 'its node restarts') sim.crash(victim);
            await sim.sleep(5 * LEASE_MS);
            if (meanwhile !== 'nothing happens') await sim.start(meanwhile === 'its node restarts' ? victim : partner);
            await sim.sleep(10 * LEASE_MS);
            assert.deepEqual(await treeOf(sim.fs('c')), TREE);
          };
          await simulate({ a: {}, b: {}, c: {} }, scenario, { config: { replicas: 2 } });
        }
      });
    }
  }
});

describe('a store with replicas that is removed slowly, with real processes @slow', function () {
  this.timeout(120_000);
  const trial = useTrial();

  it('costs no file', async () => {
    const cluster = await trial.start(3, { config: { replicas: 2 } });
    const fed = await trial.connect(cluster, 'c');
    await fill((await trial.connect(cluster, 'a')).fs);
    await repaired(fed);
    const { dir } = cluster.node('a');
    for (const name of ['.fedfs-replicas', 'dir/sub/one', 'top', 'dir']) {
      fs.rmSync(`${dir}/${name}`, { recursive: true });
      await passes(async () => assert.deepEqual(await treeOf(fed.fs), TREE));
    }
    fs.rmSync(dir, { recursive: true });
    await cluster.node('a').program.ended;
    await cluster.output(['evict', 'a']);
    await passes(async () => assert.deepEqual(await treeOf(fed.fs), TREE));
  });
});
