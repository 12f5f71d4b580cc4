import assert from 'node:assert/strict';
import { measureScale } from './scale-run.mjs';
import { nameOf, ranksBelow } from './scale-workload.mjs';
import { FAILURE_TIMEOUT_MS, HANG_MS, LEASE_MS, simulate } from './simulation.mjs';

describe('64 nodes, against 8 @slow', () => {
  let small, large;
  before(async () => {
    [small, large] = [await measureScale(8, { steps: 4 }), await measureScale(64, { steps: 4 })];
  });

  function assertGrowth(limit, figureOf) {
    const [before, after] = [figureOf(small, 8), figureOf(large, 64)];
    assert.ok(before > 0 && after <= limit * before, `${before} has become ${after}`);
  }

  it('send as much for an operation', () => {
    assertGrowth(1.2, ({ all }) => all.messages / all.operations);
    assertGrowth(1.5, ({ all }) => all.bytes / all.operations);
  });

  it('each send as much when idle', () => {
    assertGrowth(1.1, ({ idle }) => idle.busiest.messages);
    assertGrowth(1.1, ({ idle }) => idle.busiest.bytes);
  });

  it('spread the checks of all stores, so that a few busy nodes keep no manager busy', () => {
    assertGrowth(2, ({ few }) => few.busiest.messages);
  });

  it('each send about as much for a join', () => {
    assertGrowth(1.2, ({ join }, nodes) => join.messages / nodes);
    assertGrowth(2, ({ join }, nodes) => join.bytes / nodes);
  });
});

describe('a directory on 40 nodes @slow', () => {
  const NAMES = ranksBelow(40).map(nameOf);
  const [READER] = NAMES;
  const withAllHomes = (scenario) =>
    simulate(Object.fromEntries(NAMES.map((name) => [name, { [`/all/${name}`]: name }])), async (sim) => {
      assert.deepEqual((await sim.fs(READER).readdir('/all')).sort(), NAMES);
      await scenario(sim, sim.fs(READER));
    });

  it('shows within revalidate what another program does on any of them, and names them all', () =>
    withAllHomes(async (sim, fs) => {
      const quarters = ranksBelow(4).map((quarter) => NAMES.filter((_, rank) => rank % 4 === quarter));
      for (const names of quarters) {
        for (const name of names) sim.disk(name).add({ [`/all/${name}-new`]: '', [`/${name}-top`]: '' });
        await sim.sleep(LEASE_MS);
        for (const name of names) await Promise.all([fs.stat(`/all/${name}-new`), fs.stat(`/${name}-top`)]);
      }
      assert.deepEqual((await sim.service(READER).where('/all')).homes.toSorted(), NAMES);
    }));

  it('can be read while one of them is silent, and once that is voted out', () =>
    withAllHomes(async (sim, fs) => {
      const { manager } = await sim.service(READER).where('/');
      const silent = [NAMES[5], NAMES[8]].find((name) => name !== manager);
      const assertReads = async (name) =>
        assert.equal(await sim.within(HANG_MS, fs.readFile(`/all/${name}`, 'utf8')), name);
      sim.process(silent).freeze(2 * HANG_MS);
      await assertReads(NAMES[1]);
      await sim.sleep(2 * FAILURE_TIMEOUT_MS);
      assert.deepEqual(sim.service(READER).lostNodes(), [silent]);
      await assertReads(NAMES[2]);
    }));

  it('keeps calls that queue behind a silent writer waiting only until that is voted out', () =>
    withAllHomes(async (sim) => {
      const managers = await Promise.all(
        ['/', '/all'].map(async (at) => (await sim.service(READER).where(at)).manager),
      );
      const [silent, ...others] = NAMES.filter((name) => !managers.includes(name)).slice(0, 7);
      for (let index = 0; index < 5; index++)
        for (const name of [silent, ...others]) await sim.fs(name).writeFile(`/all/${name}.${index}`, '');
      sim.process(silent).freeze(2 * HANG_MS);
      const listings = others.map((name) => assert.rejects(sim.fs(name).readdir('/all'), { code: 'EIO' }));
      await sim.within(FAILURE_TIMEOUT_MS + 2 * LEASE_MS, Promise.all(listings));
    }));

  it('recalls each reader a bounded number of times when all of them change it at once', () =>
    withAllHomes(async (sim) => {
      await Promise.all(NAMES.map((name) => sim.fs(name).readdir('/all')));
      const recalls = async () =>
        Object.values((await sim.service(READER).stats()).nodes).reduce((sum, node) => sum + node.recalls, 0);
      const before = await recalls();
      await Promise.all(NAMES.map((name) => sim.fs(name).mkdir(`/all/${name}-made`)));
      assert.ok((await recalls()) - before <= 12 * NAMES.length, `${(await recalls()) - before} recalls`);
      assert.equal((await sim.fs(READER).readdir('/all')).length, 2 * NAMES.length);
    }));
});
