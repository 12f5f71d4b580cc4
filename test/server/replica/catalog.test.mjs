import assert from 'node:assert/strict';
import { loadHashes } from '#dist/base/hash.js';
import { Catalog } from '#dist/server/replica/catalog.js';

describe('a file whose copies go on under its inode number', () => {
  before(loadHashes);

  it('gets a new one each time that it parts from them, and keeps that meanwhile', () => {
    const catalog = new Catalog({ rpc: { self: 1 }, random: { fraction: () => 0.5 } }, 1n);
    const stat = { dev: 1n, ino: 5n, generation: 7, mode: 0o100644, birthtimeNs: 0n };
    const shown = () => catalog.globalIdOf(catalog.renumbered(stat)).ino;
    const numbers = [shown()];
    for (let parting = 0; parting < 3; parting++) {
      catalog.noteLent(numbers.at(-1));
      numbers.push(shown());
      assert.equal(shown(), numbers.at(-1));
    }
    assert.equal(new Set(numbers).size, 4);
  });
});
