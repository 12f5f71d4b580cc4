import assert from 'node:assert/strict';
import { FsError } from '#dist/base/errors.js';
import { simulate } from '../sim/simulation.mjs';

/** Makes a node's store refuse `method` on `path`, as it would an ordinary user. */
function refuse(sim, node, method, path) {
  const { store } = sim.member(node);
  const allowed = store[method];
  store[method] = (...args) => (args[0] === path ? Promise.reject(new FsError('EACCES')) : allowed(...args));
}

describe('a rename that one of the stores refuses', () => {
  for (const [withTarget, refusing] of [
    ['a', 'b'],
    ['b', 'a'],
  ]) {
    it(`keeps the target on ${withTarget}, where the source has equal copies`, () => {
      const trees = { [withTarget]: { '/f': 'same', '/g': 'target' }, [refusing]: { '/f': 'same' } };
      return simulate(trees, async (sim) => {
        refuse(sim, refusing, 'rename', '/f');
        await assert.rejects(sim.fs('a').rename('/f', '/g'), { code: 'EACCES' });
        assert.deepEqual({ a: sim.store('a'), b: sim.store('b') }, trees);
      });
    });
  }

  it('leaves the source in place if the target cannot be removed', () =>
    simulate({ a: { '/f': 'source' }, b: { '/g': 'target' } }, async (sim) => {
      refuse(sim, 'b', 'unlink', '/g');
      const fs = sim.fs('a');
      await assert.rejects(fs.rename('/f', '/g'), { code: 'EACCES' });
      assert.deepEqual([sim.store('a'), sim.store('b')], [{ '/f': 'source' }, { '/g': 'target' }]);
      assert.deepEqual([await fs.readFile('/f', 'utf8'), await fs.readFile('/g', 'utf8')], ['source', 'target']);
    }));
});

describe('a read-only file with equal copies', () => {
  it('keeps them when a program tries to open it for writing', () =>
    simulate({ a: { '/f': 'same' }, b: { '/f': 'same' } }, async (sim) => {
      const { store } = sim.member('a');
      const { open } = store;
      store.open = (path, access) => (access === 'read' ? open(path, access) : Promise.reject(new FsError('EACCES')));
      await assert.rejects(sim.fs('b').open('/f', 'r+'), { code: 'EACCES' });
      assert.deepEqual([sim.store('a'), sim.store('b')], [{ '/f': 'same' }, { '/f': 'same' }]);
    }));
});

describe('a directory that may be changed but not listed', () => {
  it("keeps a conflict's other file when a rename replaces the winner", () =>
    simulate({ a: { '/d/f': '1', '/d/new': 'new' }, b: { '/d/f': '2' } }, async (sim) => {
      for (const node of ['a', 'b']) refuse(sim, node, 'openDirectory', '/d');
      await sim.fs('a').rename('/d/new', '/d/f');
      assert.deepEqual([sim.store('a'), sim.store('b')], [{ '/d/f': 'new' }, { '/d/f.fedfs-conflict-b': '2' }]);
    }));
});
