// What a look at a name says of its file, while names change.
import assert from 'node:assert/strict';
import { LEASE_MS, simulate } from './simulation.mjs';

describe('a look that opens the file', () => {
  it('does not show the file as it is after it has lost the name', () =>
    simulate({ a: { '/0': 'w', '/1': 'w', '/2': 'w', '/other/file': 'f' }, b: {}, c: {} }, async (sim) => {
      const reader = sim.fileSystem('b');
      for (let count = 0; count < 3; count++) {
        await reader.lookup(`/${count}`);
        await (await reader.open(`/${count}`, { access: 'read' })).close();
      }
      const { store } = sim.member('a');
      const { open } = store;
      let isRemoved = false;
      store.open = async (...args) => {
        store.open = open;
        const file = await open(...args);
        await sim.fs('c').unlink('/other/file');
        isRemoved = true;
        return file;
      };
      const { attributes } = await reader.lookup('/other/file');
      assert.ok(isRemoved);
      assert.equal(attributes?.nlink, undefined);
    }));
});

describe('a directory on two nodes that replaces one which the second mirrors on the first', () => {
  for (const inside of [{}, { '/old/file': 'kept' }]) {
    it(`keeps its number, and its ${Object.keys(inside).length} files`, () =>
      simulate({ a: { '/old': {}, ...inside }, b: { '/old': {}, '/new/gone': 'x' } }, async (sim) => {
        const fs = sim.fs('a');
        await sim.service('b').replicate('/new/gone', 2);
        await fs.unlink('/new/gone');
        const { ino } = await fs.stat('/old');
        await fs.rename('/old', '/new');
        await sim.sleep(LEASE_MS);
        assert.equal((await fs.stat('/new')).ino, ino);
        assert.deepEqual(await fs.readdir('/new'), inside['/old/file'] ? ['file'] : []);
        await fs.mkdir('/next');
        assert.notEqual((await fs.stat('/next')).ino, ino);
      }));
  }
});
