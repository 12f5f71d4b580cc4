import assert from 'node:assert/strict';
import { simulate } from '../sim/simulation.mjs';
import { numbered } from './support.mjs';

const THREE = { a: {}, b: {}, c: {} };

async function homesOfNewFiles(sim, node, directory, count) {
  const placed = [];
  for (const path of numbered(count, (index) => `${directory}/${index}`)) {
    await sim.fs(node).writeFile(path, '');
    placed.push(await sim.service(node).where(path));
  }
  return placed;
}

const countOn = (placed, node) => placed.filter(({ homes }) => homes[0] === node).length;

describe('a new file', () => {
  it("goes to its maker's node, or the node that a client counts as local", () =>
    simulate(THREE, async (sim) => {
      await sim.start('client', 'c');
      await sim.fs('b').writeFile('/one', '');
      await sim.fs('client').writeFile('/two', '');
      assert.deepEqual(
        ['a', 'b', 'c'].map((node) => sim.store(node)),
        [{}, { '/one': '' }, { '/two': '' }],
      );
    }));

  it('goes to its manager under the longest matching policy', () => {
    const policies = [
      { path: '/spread', placement: 'manager' },
      { path: '/spread/kept', placement: 'local' },
    ];
    return simulate(
      THREE,
      async (sim) => {
        await sim.fs('a').mkdir('/spread/kept', { recursive: true });
        const spread = await homesOfNewFiles(sim, 'a', '/spread', 60);
        for (const { homes, manager } of spread) assert.deepEqual(homes, [manager]);
        assert.ok(['a', 'b', 'c'].every((node) => countOn(spread, node) > 5));
        assert.equal(countOn(await homesOfNewFiles(sim, 'a', '/spread/kept', 20), 'a'), 20);
      },
      { config: { policies } },
    );
  });

  it('goes to nodes in proportion to their free space under most-free, and to none below minFree', () =>
    simulate(
      THREE,
      async (sim) => {
        const placed = await homesOfNewFiles(sim, 'c', '', 400);
        assert.equal(countOn(placed, 'c'), 0);
        assert.ok(Math.abs(countOn(placed, 'a') - 300) < 40, `${countOn(placed, 'a')} of 400 on a`);
      },
      { config: { placement: 'most-free', minFreeBytes: 1e8 }, capacityBytes: { a: 3e9, b: 1e9, c: 9e7 } },
    ));

  it('passes over a local node below minFree only while another has more', () =>
    simulate(
      THREE,
      async (sim) => {
        assert.equal(countOn(await homesOfNewFiles(sim, 'a', '', 5), 'c'), 5);
        await sim.fs('c').mkdir('/d');
        assert.equal(countOn(await homesOfNewFiles(sim, 'c', '/d', 5), 'c'), 5);
      },
      { config: { minFreeBytes: 1e9 }, capacityBytes: { a: 1e6, b: 2e6, c: 3e6 } },
    ));

  it('finds the one node of many that has minFree', () => {
    const names = numbered(40, (index) => `n${index}`);
    const capacityBytes = Object.fromEntries(names.map((name) => [name, name === 'n7' ? 2e9 : 1e6]));
    return simulate(
      Object.fromEntries(names.map((name) => [name, {}])),
      async (sim) => {
        for (const maker of names.slice(0, 6)) {
          await sim.fs(maker).writeFile(`/${maker}`, '');
          assert.deepEqual((await sim.service(maker).where(`/${maker}`)).homes, ['n7']);
        }
      },
      { config: { minFreeBytes: 1e9 }, capacityBytes },
    );
  });

  it('has its copies on nodes with minFree, after a pause or a loss too, and as soon as one has it again', () =>
    simulate(
      { ...THREE, d: {}, e: {} },
      async (sim) => {
        const homesAfterPause = async (path) => {
          await sim.sleep(15_000);
          await sim.fs('a').writeFile(path, '');
          return (await sim.service('a').where(path)).homes;
        };
        for (const path of ['/1', '/2']) assert.deepEqual(await homesAfterPause(path), ['a', 'c']);
        await sim.sleep(15_000);
        sim.crash('c');
        assert.deepEqual(await homesAfterPause('/3'), ['a', 'e']);
        assert.deepEqual([sim.store('b'), sim.store('d')], [{}, {}]);
        sim.disk('b').capacityBytes = 2e9;
        assert.deepEqual(await homesAfterPause('/4'), ['a', 'b']);
      },
      { config: { replicas: 2, minFreeBytes: 1e9 }, capacityBytes: { b: 1e6, d: 1e6 } },
    ));

  it('has the names of the parents made for it synced with its directory, once', () =>
    simulate({ a: { '/top/sub': {} }, b: {} }, async (sim) => {
      await sim.fs('b').writeFile('/top/sub/file', '');
      const { store } = sim.member('b');
      const synced = [];
      store.syncDirectory = async (path) => synced.push(path);
      for (let count = 0; count < 2; count++) await sim.fileSystem('b').syncDirectory('/top/sub');
      assert.deepEqual(synced, ['/top/sub', '/top', '/', '/top/sub']);
    }));

  it('gets its parents on its home, with their mode and owner, and leaves what is seen of them unchanged', () =>
    simulate({ a: { '/top/sub': {} }, b: {} }, async (sim) => {
      const fs = sim.fs('b');
      await fs.chown('/top', 7, 8);
      await fs.chmod('/top', 0o2750);
      await fs.utimes('/top', 1000, 2000);
      await sim.sleep(5000);
      const seen = async (path) => {
        const { ino, mode, uid, gid, mtimeMs, ctimeMs } = await fs.stat(path);
        return { ino, mode, uid, gid, mtimeMs, ctimeMs };
      };
      const before = [await seen('/'), await seen('/top')];
      await fs.writeFile('/top/sub/file', '');
      await sim.sleep(5000);

      assert.deepEqual([await seen('/'), await seen('/top')], before);
      const { mode, uid, gid } = sim.disk('b').get('/top').stat();
      assert.deepEqual([mode & 0o7777, uid, gid], [0o2750, 7, 8]);
    }));
});
