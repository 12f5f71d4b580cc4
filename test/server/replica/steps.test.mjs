import assert from 'node:assert/strict';
import fs from 'node:fs';
import { killAtEachStep, startTrapped } from './each-step.mjs';
import { assertCopies, directoryManagedBy, homesOf, passes, putTree, repaired, treeOf, useTrial } from './support.mjs';

const TEXT = 'the only copy\n'.repeat(1000);
const COPYING = ['secondary.make', 'secondary.fill', 'secondary.sync', 'secondary.complete'];

async function assertWhole(fed, tree) {
  assert.deepEqual(await treeOf(fed.fs), tree);
  assert.deepEqual(await fed.conflicts(), []);
}

/** Nothing may be left in any store: no hidden copy, and no part of one. */
async function clear(fed, cluster) {
  for (const name of await fed.fs.readdir('/')) await fed.fs.rm(`/${name}`, { recursive: true });
  await passes(() => assertCopies(cluster.nodes, {}, 0));
}

describe('SIGKILL at each step @slow', function () {
  this.timeout(900_000);
  const trial = useTrial();

  it('of a migration leaves the file whole under its name, and a second try moves it', async () => {
    const trapped = await startTrapped(trial, 3);
    const fed = await trial.connect(trapped.cluster, 'a');
    const file = `${await directoryManagedBy(fed, 'c')}/file`;
    await killAtEachStep(trapped, fed, {
      kinds: [
        ...COPYING,
        'secondary.makeFolder',
        'manager.handOver',
        'secondary.takeOver',
        'copies.commitMigration',
        'secondary.dismiss',
      ],
      driver: 'a',
      prepare: () => putTree(fed.fs, { [file]: TEXT }),
      act: () => fed.migrate(file, 'b'),
      async check() {
        await assertWhole(fed, { [file]: TEXT });
        await fed.migrate(file, 'b');
        assert.deepEqual(await homesOf(fed, file), ['b']);
        await passes(() => assertCopies(trapped.cluster.nodes, { [file]: TEXT }, 1));
        await clear(fed, trapped.cluster);
      },
    });
  });

  for (const replicas of [1, 2]) {
    it(`of a directory's rename, with replicas: ${replicas}, leaves all its files under one of the names`, async () => {
      const trapped = await startTrapped(trial, 3, { replicas });
      const [fed, other] = [await trial.connect(trapped.cluster, 'a'), await trial.connect(trapped.cluster, 'b')];
      const treeAt = (top) => ({ [`${top}/on-a`]: 'a', [`${top}/sub/on-b`]: 'b' });
      await killAtEachStep(trapped, fed, {
        kinds: [
          'names.holdIntent',
          'names.rename',
          ...(replicas > 1 ? ['secondary.intend', 'secondary.conclude'] : ['names.dropIntent']),
        ],
        driver: (await fed.where('/')).manager,
        async prepare() {
          await putTree(fed.fs, { '/old/on-a': 'a' });
          await putTree(other.fs, { '/old/sub/on-b': 'b' });
          await repaired(fed);
        },
        act: () => fed.fs.rename('/old', '/new'),
        async whileLost(_, failure) {
          if (replicas === 1) return;
          assert.ifError(failure);
          await assertWhole(fed, treeAt('/new'));
        },
        async check(failure) {
          const tree = treeAt(failure && (await fed.fs.readdir('/')).includes('old') ? '/old' : '/new');
          await assertWhole(fed, tree);
          await passes(() => assertCopies(trapped.cluster.nodes, tree, replicas));
          await clear(fed, trapped.cluster);
        },
      });
    });
  }

  it('of a re-replication leaves the file whole, and in the end on two nodes', async () => {
    const trapped = await startTrapped(trial, 4, { replicas: 2 });
    const { cluster } = trapped;
    const fed = await trial.connect(cluster, 'a');
    const tree = { '/dir/file': TEXT };
    await killAtEachStep(trapped, fed, {
      kinds: [...COPYING, 'secondary.makeFolder'],
      driver: 'b',
      async prepare() {
        await putTree(fed.fs, tree);
        assert.deepEqual(await homesOf(fed, '/dir/file'), ['a', 'b']);
      },
      async act() {
        await cluster.node('a').kill();
        await passes(async () => {
          const { nodes, underReplicated } = await fed.status();
          assert(nodes[0].state === 'lost' && underReplicated === 0);
          if (cluster.node('b').program.isRunning) assert.equal((await homesOf(fed, '/dir/file')).length, 2);
        });
        await trapped.start(cluster.node('a'));
      },
      async check() {
        await assertWhole(fed, tree);
        await passes(() => assertCopies(cluster.nodes, tree, 2));
        await clear(fed, cluster);
      },
    });
  });

  it('of a drain loses nothing, and once a drain has succeeded the disk can be wiped', async () => {
    const trapped = await startTrapped(trial, 4);
    const { cluster } = trapped;
    const leaver = cluster.node('d');
    const fed = await trial.connect(cluster, 'a');
    const tree = { '/dir/file': TEXT, '/dir/link': TEXT };
    const drain = () => cluster.output(['leave', '--drain', 'd']);
    await killAtEachStep(trapped, fed, {
      kinds: [...COPYING, 'secondary.makeFolder', 'secondary.syncFolder', 'copies.drain'],
      driver: 'd',
      async prepare() {
        await putTree((await trial.connect(cluster, 'd')).fs, { '/dir/file': TEXT });
        await fed.fs.link('/dir/file', '/dir/link');
        assert.deepEqual(await homesOf(fed, '/dir/file'), ['d']);
      },
      act: drain,
      whileLost(victim, failure) {
        if (victim === 'd') assert.match(failure.message, /node d is lost/i);
      },
      async check(failure) {
        await assertWhole(fed, tree);
        if (failure) await drain();
        await leaver.program.ended;
        fs.rmSync(`${leaver.dir}/dir`, { recursive: true, force: true });
        await assertWhole(fed, tree);
        await trapped.start(leaver);
        await clear(fed, cluster);
      },
    });
  });
});
