// The times and the identity of a directory that has parts on several nodes, whose clocks differ.
import assert from 'node:assert/strict';
import { FsError } from '#dist/base/errors.js';
import { LEASE_MS, simulate } from './simulation.mjs';

const HOUR_MS = 3_600_000;
const NODES = ['a', 'b', 'c'];
const SHARED = { a: { '/dir/a': '' }, b: { '/dir/b': '' }, c: {} };
const CLOCKS = { equal: {}, 'a little apart': { a: 40, c: -25 }, 'hours apart': { a: HOUR_MS, c: -HOUR_MS } };

const statOn = (sim, node, path = '/dir') => sim.fileSystem(node).stat(path);
const identityOn = async (...args) => (({ ino, generation }) => ({ ino, generation }))(await statOn(...args));

/** `check` fails unless each of `nodes` sees times that no node saw at an earlier check. */
function watchTimes(sim) {
  const seen = new Set();
  // Once the time has been set, a slow clock can stamp the very millisecond that a fast one did before that.
  const forgetMtimes = () => seen.forEach((key) => key.startsWith('mtime') && seen.delete(key));
  const check = async (nodes, what) => {
    const times = [];
    for (const node of nodes) times.push(await statOn(sim, node));
    const keys = times.flatMap(({ mtimeNs, ctimeNs }) => [`mtime ${mtimeNs / 1000n}`, `ctime ${ctimeNs / 1000n}`]);
    assert.deepEqual(
      keys.filter((key) => seen.has(key)),
      [],
      what,
    );
    // While several nodes are changing it, each may give the present time, and no count of subdirectories.
    const exact = times.filter(({ nlink }) => nlink > 1).map(({ mtimeNs, ctimeNs }) => `${mtimeNs} ${ctimeNs}`);
    assert.ok(new Set(exact).size <= 1, `the nodes disagree after ${what}`);
    for (const key of keys) seen.add(key);
  };
  return Object.assign(check, { forgetMtimes });
}

describe("a directory's times", () => {
  for (const [clocks, skewsMs] of Object.entries(CLOCKS)) {
    it(`move with every change of a name on any node, with clocks ${clocks}`, async () => {
      for (let seed = 1; seed <= 10; seed++) {
        const scenario = async (sim) => {
          const pick = (items) => items[Math.floor(sim.scheduler.random.fraction() * items.length)];
          const [check, names] = [watchTimes(sim), ['/dir/a', '/dir/b']];
          let node = 'a';
          for (let step = 0; step < 40; step++) {
            // A node that goes on alone gets the exclusive token.
            await sim.sleep(pick([2, 2, 2, 300]));
            node = pick([node, node, node, ...NODES]);
            const [fs, name] = [sim.fs(node), `/dir/${step}`];
            const kind =
              names.length === 0 ? 'create' : pick(['create', 'create', 'create', 'remove', 'rename', 'set']);
            if (kind === 'remove') await fs.unlink(names.pop());
            if (kind === 'rename') await fs.rename(names.pop(), name);
            if (kind === 'create') await fs.writeFile(name, '');
            if (kind === 'create' || kind === 'rename') names.push(name);
            if (kind === 'set') {
              const mtimeNs = BigInt(sim.process('a').clock.wallMs() + pick([-5, 5]) * HOUR_MS) * 1_000_000n;
              await sim.fileSystem(node).setAttributes('/dir', { mtimeNs });
              for (const each of NODES) assert.equal((await statOn(sim, each)).mtimeNs, mtimeNs);
              check.forgetMtimes();
            }
            await check(pick([[node], [node], NODES]), `${kind} on ${node}, step ${step} of seed ${seed}`);
          }
        };
        await simulate(SHARED, scenario, { seed, skewsMs });
      }
    });
  }

  it('move with a change on a slow node that no manager saw before all restarted', () =>
    simulate(
      SHARED,
      async (sim) => {
        const check = watchTimes(sim);
        await sim.fs('a').writeFile('/dir/first', '');
        await check(NODES, 'the start');
        await sim.sleep(100);
        await sim.fs('b').writeFile('/dir/second', '');
        for (const node of NODES) sim.crash(node);
        await Promise.all(NODES.map((node) => sim.start(node)));
        await check(NODES, 'the restart');
      },
      { skewsMs: CLOCKS['hours apart'] },
    ));

  it("move with another program's change on a slow node", () =>
    simulate(
      SHARED,
      async (sim) => {
        const check = watchTimes(sim);
        await sim.fs('a').writeFile('/dir/first', '');
        await check(NODES, 'the start');
        sim.disk('b').add({ '/dir/direct': '' });
        await sim.sleep(2 * LEASE_MS);
        await check(NODES, 'the change');
      },
      { skewsMs: CLOCKS['hours apart'] },
    ));
});

describe("a directory's identity", () => {
  it('stays while the home that gave it is lost, and when that is back', () =>
    simulate({ a: { '/dir/a': '' }, b: { '/dir/b': '' }, c: { '/dir/c': '' } }, async (sim) => {
      const before = await identityOn(sim, 'c');
      sim.crash('a');
      for (const node of ['b', 'c']) assert.deepEqual(await identityOn(sim, node), before);
      assert.equal(await sim.fileSystem('c').locate(before, '/dir', false), '/dir');
      await sim.start('a');
      for (const node of NODES) assert.deepEqual(await identityOn(sim, node), before);
    }));

  const withSlowStandIn = (then) =>
    simulate(
      { a: {}, b: {}, c: {} },
      async (sim) => {
        await sim.fs('a').mkdir('/dir');
        const before = await identityOn(sim, 'a');
        await sim.fs('c').writeFile('/dir/file', '');
        await then(sim);
        await sim.sleep(2 * LEASE_MS);
        assert.deepEqual(await identityOn(sim, 'b'), before);
      },
      { skewsMs: CLOCKS['hours apart'] },
    );

  it('stays when a node with a slow clock restarts, and forgets that its part is a stand-in', () =>
    withSlowStandIn((sim) => (sim.crash('c'), sim.start('c'))));

  it('stays when the mirror of a stand-in with a slow clock comes into view', () =>
    withSlowStandIn(async (sim) => {
      await sim.service('c').replicate('/dir/file', 3);
      sim.crash('c');
      await sim.fs('b').stat('/dir/file');
    }));

  it('stays, with its mode, when it replaces an older one and a node fails to move its mirror', () =>
    simulate({ a: {}, b: {}, c: {} }, async (sim) => {
      const fs = sim.fs('a');
      for (const [directory, mode] of Object.entries({ '/older': 0o755, '/dir': 0o700 })) {
        await fs.mkdir(directory, { mode });
        await fs.writeFile(`${directory}/file`, '');
        await sim.service('a').replicate(`${directory}/file`, 3);
        await sim.sleep(10);
      }
      await fs.unlink('/older/file');
      const before = await identityOn(sim, 'a');
      const { store } = sim.member('b');
      const { rename } = store;
      store.rename = () => ((store.rename = rename), Promise.reject(new FsError('ENOSPC')));
      await fs.rename('/dir', '/older');
      assert.equal(store.rename, rename);
      await sim.sleep(2 * LEASE_MS);
      sim.crash('a');
      assert.deepEqual(await identityOn(sim, 'c', '/older'), before);
      assert.equal((await statOn(sim, 'c', '/older')).mode, 0o40700);
    }));
});
