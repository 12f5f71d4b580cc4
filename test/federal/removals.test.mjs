import assert from 'node:assert/strict';
import { FsError } from '#dist/base/errors.js';
import { FAILURE_TIMEOUT_MS, simulate } from '../sim/simulation.mjs';
import { requestsDuring } from '../support/requests.mjs';
import { emptyFiles, numbered } from './support.mjs';

const NODES = ['a', 'b', 'c', 'd'];
const storesWith = (tree) => Object.fromEntries(NODES.map((node) => [node, node === 'b' ? tree : {}]));

describe("the removal of another node's files", () => {
  it('takes a request for every ten files or more, where a recursive removal knows them in advance', () =>
    simulate(storesWith(emptyFiles(2000, (index) => `/tree/${index % 4}/${index}`)), async (sim) => {
      const requests = await requestsDuring(() => sim.fs('a').rm('/tree', { recursive: true }));
      requests.assertAtMost(0.1, 2000);
      assert.deepEqual(sim.store('b'), {});
    }));

  it('gives each of many at once its own result', () =>
    simulate(storesWith({ ...emptyFiles(20, (index) => `/d/${index}`), '/d/sub': {} }), async (sim) => {
      const { store } = sim.member('b');
      const unlink = store.unlink.bind(store);
      store.unlink = (path, ...rest) =>
        path === '/d/7' ? Promise.reject(new FsError('EPERM')) : unlink(path, ...rest);
      const names = [...numbered(20, String), 'none', 'sub'];
      for (const node of ['a', 'c']) await sim.fs(node).readdir('/d');
      const results = await Promise.allSettled(names.map((name) => sim.fileSystem('a').unlink(`/d/${name}`)));
      const failures = results.flatMap(({ reason }, index) => (reason ? [[names[index], reason.code]] : []));
      assert.deepEqual(Object.fromEntries(failures), { 7: 'EPERM', none: 'ENOENT', sub: 'EISDIR' });
      for (const node of NODES) assert.deepEqual((await sim.fs(node).readdir('/d')).sort(), ['7', 'sub']);
    }));

  for (const victim of ['a', 'c', 'd']) {
    it(`leaves all nodes agreeing with the store when node ${victim} dies in the middle of it`, () =>
      simulate(storesWith(emptyFiles(600, (index) => `/d/${index}`)), async (sim) => {
        const left = () => Object.keys(sim.store('b')).filter((path) => path.startsWith('/d/'));
        const removeAll = async () => {
          for (let start = 0; start < 600; start += 50)
            await Promise.all(numbered(50, (index) => sim.fileSystem('a').unlink(`/d/${start + index}`)));
        };
        const removing = removeAll();
        removing.catch(() => undefined);
        while (left().length > 400) await sim.sleep(0.05);
        sim.crash(victim);
        if (victim !== 'a') await removing;
        await sim.sleep(2 * FAILURE_TIMEOUT_MS);
        assert.equal(left().length === 0, victim !== 'a');
        for (const node of NODES.filter((each) => each !== victim)) {
          const { entries } = await sim.fileSystem(node).list('/d', 0, { partial: true });
          assert.deepEqual(entries.map(({ name }) => `/d/${name}`).sort(), left().sort());
        }
      }));
  }
});
