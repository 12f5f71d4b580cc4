// A manager's records of one directory stay within their bounds, which are lowered here, and its answers stay right.
import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import directoryTokens from '#dist/server/manager/directory-tokens.js';
import { GrantedRanges } from '#dist/server/manager/granted-ranges.js';
import grants from '#dist/server/manager/grants.js';
import virtualDirectory from '#dist/server/manager/virtual-directory.js';
import { simulate } from '../sim/simulation.mjs';
import { emptyFiles, numbered, sortedNames } from './support.mjs';

const BOUND = 16;
const NODES = ['a', 'b', 'c'];
const NAMES = numbered(10 * BOUND, (index) => createHash('md5').update(String(index)).digest('hex'));

describe("a manager's records of a directory", () => {
  const undos = [];
  afterEach(() => undos.splice(0).forEach((undo) => undo()));

  function replace(object, key, value) {
    const old = object[key];
    undos.push(() => (object[key] = old));
    object[key] = value;
  }

  /** @returns what `measure` gives after each call of the method. */
  function measuresAfter({ prototype }, method, measure) {
    const [original, measures] = [prototype[method], []];
    replace(prototype, method, function (...given) {
      original.apply(this, given);
      measures.push(measure(this, ...given));
    });
    return measures;
  }

  const create = (sim, node, name) => sim.fs(node).writeFile(`/dir/${name}`, '', { flag: 'wx' });

  async function assertAllHave(sim, names) {
    for (const node of NODES) {
      for (const name of names) await assert.rejects(create(sim, node, name), { code: 'EEXIST' });
      assert.deepEqual(await sortedNames(sim.fs(node), '/dir'), names.toSorted());
    }
  }

  it('have a bounded number of ranges', () => {
    replace(grants, 'MAX_RANGES', BOUND);
    const sizes = measuresAfter(GrantedRanges, 'add', ({ size }) => size);
    return simulate({ a: { '/dir': {} }, b: {}, c: {} }, async (sim) => {
      for (const [index, name] of NAMES.entries()) await create(sim, NODES[index % NODES.length], name);
      assert.equal(Math.max(...sizes), BOUND);
      await assertAllHave(sim, NAMES);
    });
  });

  for (const count of [BOUND, BOUND + 1]) {
    it(`have ${count > BOUND ? 'no range with more foreign names than' : 'a range with as many foreign names as'} the bound`, () => {
      replace(virtualDirectory, 'MAX_FOREIGN_NAMES', BOUND);
      const counts = measuresAfter(GrantedRanges, 'add', (_, range) => range.foreignCount);
      const [old, made] = [numbered(count, (index) => `x.${index}`), numbered(40, (index) => `x.new${index}`)];
      return simulate({ a: { '/dir': {} }, b: emptyFiles(count, (at) => `/dir/${old[at]}`), c: {} }, async (sim) => {
        for (const name of made) await create(sim, 'a', name);
        assert.equal(Math.max(...counts), count > BOUND ? 0 : BOUND);
        await assertAllHave(sim, [...old, ...made]);
      });
    });
  }

  it('note a bounded number of looked-up names, and still have the others recalled', () => {
    replace(directoryTokens, 'MAX_NOTED_NAMES', BOUND);
    const counts = measuresAfter(directoryTokens.DirectoryTokens, 'noteLookup', ({ notedCount }) => notedCount);
    return simulate({ a: { '/dir': {} }, b: {}, c: {} }, async (sim) => {
      // Beside busy writers, a reader caches only the names that it has looked up.
      for (let index = 0; index < 5; index++) {
        for (const node of ['a', 'b']) await create(sim, node, `${node}.${index}`);
        await sim.fs('c').stat('/dir');
      }
      for (const name of NAMES) await assert.rejects(sim.fs('c').stat(`/dir/${name}`), { code: 'ENOENT' });
      assert.equal(Math.max(...counts), BOUND);
      for (const name of NAMES) {
        await create(sim, 'a', name);
        assert.ok((await sim.fs('c').stat(`/dir/${name}`)).isFile());
      }
    });
  });
});
