import assert from 'node:assert/strict';
import fs from 'node:fs';
import { toPrimary } from '#dist/net/rpc/messages/replicas.js';
import { outcomeOf } from '../../frontends/library/federation.mjs';
import { LEASE_MS, simulate } from '../../sim/simulation.mjs';
import { putTree, repaired, useTrial } from './support.mjs';

describe('a file whose secondary copy is removed by hand just before its primary dies', () => {
  const removals = { 'the file': '/dir/sub/file', 'a directory above it': '/dir/sub' };
  for (const [what, removed] of Object.entries(removals)) {
    for (const isNoticed of [false, true]) {
      it(`gives EIO until that is back: ${what}, ${isNoticed ? 'noticed but not reported' : 'unnoticed'}`, () =>
        simulate(
          { a: {}, b: {}, c: {} },
          async (sim) => {
            await putTree(sim.fs('a'), { '/dir/sub/file': 'text', '/dir/other': 'other' });
            await sim.sleep(3 * LEASE_MS);
            sim.network.lose('b', toPrimary.missing);
            sim.disk('b').remove('/dir/sub/file', false);
            if (removed === '/dir/sub') sim.disk('b').remove(removed, true);
            if (isNoticed) await sim.sleep(2 * LEASE_MS);
            sim.crash('a');
            const fs = sim.fs('c');
            for (const pauseMs of [0, 30 * LEASE_MS]) {
              await sim.sleep(pauseMs);
              assert.equal(await outcomeOf(fs.readFile('/dir/sub/file')), 'EIO');
              assert.equal(await outcomeOf(fs.readdir('/dir/sub')), 'EIO');
              assert.equal(await outcomeOf(fs.stat('/dir/new')), 'ENOENT');
              assert.equal(await fs.readFile('/dir/other', 'utf8'), 'other');
            }
            sim.network.heal();
            await sim.start('a');
            assert.equal(await fs.readFile('/dir/sub/file', 'utf8'), 'text');
          },
          { config: { replicas: 2 } },
        ));
    }
  }
});

describe('copies that vanish, with real processes @slow', function () {
  this.timeout(120_000);
  const trial = useTrial();

  it('a file whose only other copy was just removed by hand gives EIO when its primary is killed', async () => {
    const cluster = await trial.start(3, { config: { replicas: 2 } });
    const fed = await trial.connect(cluster, 'a');
    await putTree(fed.fs, { '/dir/file': 'text' });
    await repaired(fed);
    cluster.node('a').signal('SIGSTOP');
    fs.rmSync(`${cluster.node('b').dir}/dir/file`);
    await cluster.node('a').kill();
    assert.equal(await outcomeOf(fed.fs.readFile('/dir/file')), 'EIO');
  });
});
