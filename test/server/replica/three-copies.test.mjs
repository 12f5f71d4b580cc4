import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { toSecondary } from '#dist/net/rpc/messages/replicas.js';
import { HANG_MS, LEASE_MS, simulate } from '../../sim/simulation.mjs';
import { eventually } from '../../support/cluster.mjs';
import { need } from '../../support/needs.mjs';
import { assertCopies, homesOf, passes, repaired, useTrial } from './support.mjs';

const FIVE = { a: {}, b: {}, c: {}, d: {}, e: {} };

describe('of three copies, the one that missed the last change of a dead primary', () => {
  const changes = {
    'an append': [({ file }) => file.write('3'), { '/log': '123' }],
    'a truncation': [({ file }) => file.truncate(1), { '/log': '1' }],
    'a rename': [({ fs }) => fs.rename('/log', '/moved'), { '/moved': '12' }],
    'a link': [({ fs }) => fs.link('/log', '/link'), { '/link': '12', '/log': '12' }],
  };
  for (const [title, [change, tree]] of Object.entries(changes)) {
    for (const [behind, ahead] of ['bc', 'cb']) {
      it(`takes ${title} from the other on ${behind}, and outlives it`, () =>
        simulate(
          FIVE,
          async (sim) => {
            const fs = sim.fs('a');
            await fs.writeFile('/log', '1');
            await sim.sleep(3 * LEASE_MS);
            await fs.writeFile('/other', '');
            await fs.unlink('/other');
            const [file] = [await fs.open('/log', 'a'), await fs.open('/log', 'r')];
            await file.write('2');
            sim.network.block('a', behind);
            change({ fs, file }).catch(() => undefined);
            await sim.sleep(LEASE_MS / 10);
            assert.deepEqual([sim.store(ahead), sim.store(behind)], [tree, { '/log': '12' }]);

            for (const node of 'bc') sim.network.lose(node, toSecondary.make);
            sim.crash('a');
            await sim.sleep(8 * LEASE_MS);
            sim.crash(ahead);
            sim.network.heal();
            for (const [path, text] of Object.entries(tree))
              assert.equal(await sim.within(HANG_MS, sim.fs('d').readFile(path, 'utf8')), text);
          },
          { config: { replicas: 3 } },
        ));
    }
  }
});

describe('a file whose primary died while making it, having reached one of two secondaries', () => {
  it('has its copies before the call returns', () =>
    simulate(
      FIVE,
      async (sim) => {
        await sim.start('maker', 'a');
        const fs = sim.fs('maker');
        await fs.writeFile('/first', '');
        sim.network.block('a', 'c');
        const opened = fs.open('/log', 'wx');
        await sim.sleep(LEASE_MS / 10);
        assert.deepEqual([sim.store('b')['/log'], sim.store('c')['/log']], ['', undefined]);
        sim.crash('a');
        await sim.within(HANG_MS, opened);
        assert.equal([...'bcde'].filter((node) => '/log' in sim.store(node)).length, 3);
      },
      { config: { replicas: 3 } },
    ));
});

describe('copies, with real processes @slow', function () {
  this.timeout(120_000);
  const trial = useTrial();

  it('stay two of three when the primary is killed between its secondaries', async () => {
    const cluster = await trial.prepare(3, { config: { replicas: 3 } });
    const [a, b, c] = cluster.nodes;
    const env = { NODE_OPTIONS: `--import=${new URL('missing-update.mjs', import.meta.url).href}` };
    await Promise.all([a.start(), b.start(), c.start({ env })]);
    const fed = await trial.connect(cluster, 'a');
    const file = await fed.fs.open('/log', 'a');
    await file.write('1');
    await file.sync();
    await repaired(fed);
    // Keeps the inode, so that a new copy cannot get its number.
    const kept = trial.closing(await fs.promises.open(`${c.dir}/log`));

    const text = 'missed';
    const written = file.write(text).then(() => file.sync());
    await eventually(() => fs.statSync(`${b.dir}/log`).size > text.length);
    await a.kill();
    await written;
    await file.close();
    await passes(() => assertCopies([b, c], { '/log': `1${text}` }, 2));
    assert.equal((await kept.stat()).nlink, 1, 'the copy on c was removed');
  });

  it('pass over a node below minFree from the first file on', async function () {
    const cluster = await trial.prepare(3, { config: { replicas: 2, minFree: '2MiB' } });
    const { status } = spawnSync('mount', ['-t', 'tmpfs', '-o', 'size=1m', 'small', cluster.node('b').dir]);
    need(this, status === 0, 'the right to mount a tmpfs');
    await cluster.start();
    const fed = await trial.connect(cluster, 'a');
    await fed.fs.writeFile('/first', '');
    assert.deepEqual(await homesOf(fed, '/first'), ['a', 'c']);
  });
});
