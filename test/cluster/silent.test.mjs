import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { useTrial } from '../server/replica/support.mjs';
import { FAILURE_TIMEOUT_MS, HANG_MS, LEASE_MS, simulate } from '../sim/simulation.mjs';

/** So many that some have no manager on the silent node. */
const TOPS = Array.from({ length: 12 }, (_, index) => `/top${index}`);
const treeOf = (top) => ['read', 'held', 'old', 'unseen/file'].map((name) => [`${top}/${name}`, name]);
const TREE = Object.fromEntries(TOPS.flatMap(treeOf));

async function topApartFrom(silent, where) {
  for (const top of TOPS) {
    const places = await Promise.all([top, `${top}/unseen`, `${top}/made`].map(where));
    if (places.every(({ manager }) => manager !== silent)) return top;
  }
  assert.fail(`${silent} manages a part of every tree`);
}

/** What has been seen before and what has not, and changes to both names and data. */
async function work(top, one, other) {
  assert.equal(await one.readFile(`${top}/read`, 'utf8'), 'read');
  assert.equal(await one.readFile(`${top}/unseen/file`, 'utf8'), 'unseen/file');
  await other.appendFile(`${top}/read`, ' again');
  assert.equal(await one.readFile(`${top}/read`, 'utf8'), 'read again');
  await one.writeFile(`${top}/made/new`, 'new');
  await other.rename(`${top}/old`, `${top}/renamed`);
  await other.unlink(`${top}/unseen/file`);
  assert.deepEqual((await one.readdir(top)).sort(), ['held', 'made', 'read', 'renamed', 'unseen']);
  assert.deepEqual([await other.readdir(`${top}/made`), await one.readdir(`${top}/unseen`)], [['new'], []]);
}

describe('a silent node', () => {
  for (const count of [3, 5, 12]) {
    const names = [...'abcdefghijkl'].slice(0, count);
    const roles = {
      'that counts the votes for all leases': () => 'a',
      'that passes leases on': () => names[count > 8 ? 3 : 1],
      'that manages the root': async (where) => (await where('/')).manager,
    };
    for (const [role, choose] of Object.entries(roles)) {
      it(`${role} holds up none of ${count} that need nothing of it`, async () => {
        const empty = Object.fromEntries(names.map((name) => [name, {}]));
        const silent = await simulate(empty, (sim) => choose((path) => sim.service('a').where(path)));
        // It is a backup node of both.
        const [home, user] = [1, 2].map((step) => names.at(names.indexOf(silent) - step));
        const made = Object.fromEntries(TOPS.map((top) => [`${top}/made`, {}]));
        await simulate({ ...empty, [home]: TREE, [user]: made }, async (sim) => {
          const top = await topApartFrom(silent, (path) => sim.service(home).where(path));
          for (const name of [home, user]) await sim.fs(name).readFile(`${top}/read`);
          sim.process(silent).freeze(HANG_MS);
          await sim.sleep(2 * LEASE_MS);
          await sim.within(LEASE_MS, work(top, sim.fs(user), sim.fs(home)));
          assert.deepEqual(sim.service(user).lostNodes(), []);
        });
      });
    }
  }

  it('holds up its replicated files for one `failureTimeout` and the grace', async () => {
    for (let seed = 1; seed <= 5; seed++) {
      const scenario = async (sim) => {
        await sim.fs('a').writeFile('/file', 'text');
        await sim.sleep(2 * LEASE_MS);
        sim.process('a').freeze(HANG_MS);
        assert.equal(
          await sim.within(FAILURE_TIMEOUT_MS + 2 * LEASE_MS, sim.fs('c').readFile('/file', 'utf8')),
          'text',
        );
      };
      await simulate({ a: {}, b: {}, c: {} }, scenario, { seed, config: { replicas: 2 } });
    }
  });

  it('holds up a change to what it has cached until it is voted out, and then does not use that', () =>
    simulate({ a: { '/file': 'old' }, b: {}, c: {} }, async (sim) => {
      const [reading, writing] = [await sim.fs('c').open('/file'), await sim.fs('a').open('/file', 'r+')];
      const read = async () => `${(await reading.read(Buffer.alloc(3), 0, 3, 0)).buffer}`;
      assert.equal(await read(), 'old');
      sim.network.partition(['c'], ['a', 'b']);
      await sim.within(FAILURE_TIMEOUT_MS + 2 * LEASE_MS, writing.write('new', 0));
      await assert.rejects(sim.within(HANG_MS, read()), { code: 'EIO' });
    }));
});

describe('a node that is stopped by SIGSTOP @slow', function () {
  this.timeout(120_000);
  const trial = useTrial();

  for (const count of [3, 9]) {
    it(`holds up none of ${count} that need nothing of it`, async () => {
      const names = [...'abcdefghi'].slice(0, count);
      const made = Object.fromEntries(TOPS.map((top) => [`${top}/made`, null]));
      const trees = { ...Object.fromEntries(names.map((name) => [name, {}])), b: TREE, c: made };
      // It is never voted out, so whatever waits for it waits until the test fails.
      const cluster = await trial.start(trees, { config: { failureTimeout: '1h' } });
      const [one, other] = [await trial.connect(cluster, 'c'), await trial.connect(cluster, 'b')];
      const top = await topApartFrom('a', (path) => other.where(path));
      for (const { fs } of [one, other]) await fs.readFile(`${top}/read`);
      const silent = cluster.node('a');
      trial.closing(silent, () => silent.signal('SIGCONT'));
      silent.signal('SIGSTOP');
      await sleep(2 * LEASE_MS);
      await work(top, one.fs, other.fs);
    });
  }
});
