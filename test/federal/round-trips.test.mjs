import assert from 'node:assert/strict';
import { WRITERS_PAUSE_MS } from '#dist/cluster/timing.js';
import { LEASE_MS, simulate } from '../sim/simulation.mjs';
import { countersDuring, numbered, shuffled } from './support.mjs';

const PATHS = numbered(600, (index) => `/d/${index}`);
const filesOf = (parity) => Object.fromEntries(PATHS.filter((_, at) => at % 2 === parity).map((path) => [path, path]));
const STORES = { a: {}, b: filesOf(0), c: filesOf(1) };
/** For the directory's token and its names. */
const FOR_NAMES = 12;

async function requestsOf(sim, work) {
  const counted = async () => {
    await work();
    await sim.sleep(LEASE_MS);
  };
  return (await countersDuring(sim.service('a'), counted)).a.requestsSent;
}

/** As the mount calls for open, fstat, read and close. */
async function readAsKernel(tree, path) {
  await tree.lookup(path);
  const file = await tree.open(path, { access: 'read' });
  const { size } = (await file.stat()).attributes;
  const data = await file.read(0, size);
  await file.flush();
  await file.close();
  return Buffer.from(data).toString();
}

describe('the requests for remote files', () => {
  it('are one a file for a lookup, open, fstat, read and close, and leave nothing open', () =>
    simulate(STORES, async (sim) => {
      const tree = sim.fileSystem('a');
      const count = await requestsOf(sim, async () => {
        for (const path of shuffled(PATHS)) assert.equal(await readAsKernel(tree, path), path);
      });
      assert.ok(count <= PATHS.length * 1.05 + FOR_NAMES, `${count} requests`);
      const { nodes } = await sim.service('a').stats();
      assert.equal(nodes.b.openFiles + nodes.c.openFiles, 0);
    }));

  it('stop bringing data soon after the reading has stopped', () =>
    simulate(STORES, async (sim) => {
      const tree = sim.fileSystem('a');
      for (const path of PATHS.slice(0, 100)) await readAsKernel(tree, path);
      const { total } = await countersDuring(sim.service('a'), async () => {
        for (const path of PATHS.slice(100)) await tree.lookup(path);
        await sim.sleep(LEASE_MS);
      });
      assert.ok(total.bytesRead <= 32 * '/d/100'.length, `${total.bytesRead} bytes`);
      assert.equal((await sim.service('a').stats()).nodes.b.openFiles, 0);
    }));

  it('are a few for each home when a listing is followed by a stat of each name', () =>
    simulate(STORES, async (sim) => {
      const fs = sim.fs('a');
      const count = await requestsOf(sim, async () => {
        for (const name of (await fs.readdir('/d')).sort())
          assert.equal((await fs.stat(`/d/${name}`)).size, name.length + 3);
      });
      assert.ok(count <= 8 + FOR_NAMES, `${count} requests`);
    }));

  it('are as few when the names are gone through again in order', () =>
    simulate(STORES, async (sim) => {
      const tree = sim.fileSystem('a');
      const paths = (await tree.list('/d', 0)).entries.map(({ name }) => `/d/${name}`);
      const statAll = (order) => async () => {
        for (const path of order) await tree.stat(path);
      };
      await requestsOf(sim, statAll(paths));
      const count = await requestsOf(sim, statAll(paths));
      assert.ok(count <= 20 + FOR_NAMES, `${count} requests`);
    }));

  it('are a few for each home when many stats are made at once', () =>
    simulate(STORES, async (sim) => {
      const tree = sim.fileSystem('a');
      const count = await requestsOf(sim, async () => {
        const found = await Promise.all(PATHS.map((path) => tree.stat(path)));
        assert.deepEqual(
          found.map(({ size }) => size),
          PATHS.map(({ length }) => length),
        );
      });
      assert.ok(count <= 6 + FOR_NAMES, `${count} requests`);
    }));
});

describe('the requests for directories', () => {
  const paths = numbered(120, (index) => `/set/${index}/file`);
  const stores = { a: {}, b: Object.fromEntries(paths.map((path) => [path, ''])), c: {} };
  const visitAll = async (sim, leases) => {
    for (let step = 0; step < 10 * leases; step++) {
      for (const path of paths) await sim.fileSystem('a').lookup(`${path}-none`);
      await sim.sleep(LEASE_MS / 10);
    }
  };

  it('are a few for each lease when many are kept in use, which hides no change to one @slow', () =>
    simulate(stores, async (sim) => {
      await sim.sleep(3 * LEASE_MS);
      await visitAll(sim, 2);
      const { total } = await countersDuring(sim.service('a'), () => visitAll(sim, 2));
      assert.ok(total.requestsSent < paths.length, `${total.requestsSent} requests`);

      await sim.member('b').store.rename('/set/7/file', '/set/7/outside', true);
      await sim.fs('c').writeFile('/set/8/inside', '');
      assert.ok((await sim.fileSystem('a').lookup('/set/8/inside')).attributes);
      await visitAll(sim, 1);
      assert.ok((await sim.fileSystem('a').lookup('/set/7/outside')).attributes);
    }));

  it('are none for the files that all nodes make in one, nor for lookups once they have stopped', () =>
    simulate({ a: { '/d': {} }, b: { '/d': {} }, c: { '/d': {} } }, async (sim) => {
      const create = async (node, names) => {
        const tree = sim.fileSystem(node);
        for (const name of names) {
          assert.ok(!(await tree.lookup(`/d/${node}${name}`)).attributes);
          await sim.fs(node).writeFile(`/d/${node}${name}`, '', { flag: 'wx' });
          await sim.sleep(LEASE_MS / 50);
        }
      };
      const fromAll = (prefix, count) =>
        Promise.all(
          ['a', 'b', 'c'].map((node) =>
            create(
              node,
              numbered(count, (n) => prefix + n),
            ),
          ),
        );
      await fromAll('first', 20);
      const { total } = await countersDuring(sim.service('a'), () => fromAll('then', 100));
      assert.equal(total.recalls, 0);
      assert.equal(total.requestsSent, 0);

      await sim.sleep(WRITERS_PAUSE_MS);
      const look = (names) =>
        Promise.all(['a', 'b', 'c'].flatMap((node) => names.map((name) => sim.fileSystem(node).lookup(`/d/${name}`))));
      for (const name of ['one', 'two', 'three']) await look([name]);
      assert.equal((await countersDuring(sim.service('a'), () => look(numbered(50, String)))).total.requestsSent, 0);
    }));
});

describe('what was fetched ahead', () => {
  const changes = {
    overwritten: (fs, path) => fs.writeFile(path, 'new'),
    replaced: (fs, path) => fs.writeFile('/d/part', 'new').then(() => fs.rename('/d/part', path)),
  };
  for (const [what, change] of Object.entries(changes)) {
    it(`is not used for a file that has been ${what} since`, () =>
      simulate(STORES, async (sim) => {
        const [tree, fs] = [sim.fileSystem('a'), sim.fs('a')];
        for (const path of PATHS.slice(0, 10)) await readAsKernel(tree, path);
        for (const [index, node] of ['a', 'b', 'c'].entries()) {
          const path = PATHS[100 + index];
          await tree.lookup(path);
          await change(sim.fs(node), path);
          assert.equal(await readAsKernel(tree, path), 'new');
        }
        await fs.readdir('/d');
        for (const path of PATHS.slice(200, 300)) await fs.stat(path);
        await change(sim.fs('c'), PATHS[300]);
        assert.equal((await fs.stat(PATHS[300])).size, 3);
      }));
  }

  it('includes a handle, so the file outlives its name', () =>
    simulate(STORES, async (sim) => {
      const tree = sim.fileSystem('a');
      for (const path of PATHS.slice(0, 10)) await readAsKernel(tree, path);
      await tree.lookup('/d/100');
      let file;
      const open = async () => (file = await tree.open('/d/100', { access: 'read' }));
      assert.equal((await countersDuring(sim.service('a'), open)).a.requestsSent, 0);
      await sim.fs('c').unlink('/d/100');
      await sim.sleep(3 * LEASE_MS);
      assert.equal(Buffer.from(await file.read(0, 100)).toString(), '/d/100');
      await tree.lookup('/d/102');
      await sim.stop('a');
      assert.equal(sim.member('b').store.openCount, 0);
    }));

  it('never hides what a writer holds back', () =>
    simulate(STORES, async (sim) => {
      const file = await sim.fs('c').open('/d/100', 'a');
      for (const text of ['one', 'two']) await file.write(text);
      const found = await Promise.all(PATHS.map((path) => sim.fileSystem('a').stat(path)));
      assert.equal(found[100].size, '/d/100onetwo'.length);
    }));
});
