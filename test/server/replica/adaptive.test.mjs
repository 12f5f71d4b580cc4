import assert from 'node:assert/strict';
import { countersDuring } from '../../federal/support.mjs';
import { simulate } from '../../sim/simulation.mjs';

const SIZE = 256 << 10;
const CONTENTS = 'x'.repeat(SIZE);
const PIECE = Buffer.alloc(64 << 10, 'x');
const AT_REST_MS = 6000;

/** The cache is too small for the file, so every reading of it counts. */
const adaptively = (trees, scenario, config) =>
  simulate(trees, scenario, { config: { migration: 'adaptive', cacheSizeBytes: 16 << 10, ...config } });
const ON_A = { a: { '/f': CONTENTS }, b: {}, c: {} };

const homesOf = async (sim) => (await sim.service('a').where('/f')).homes;

async function read(sim, node, times) {
  for (let count = 0; count < times; count++) assert.equal(await sim.fs(node).readFile('/f', 'utf8'), CONTENTS);
  await sim.sleep(2000);
}

async function write(sim, node, pieces) {
  const file = await sim.fs(node).open('/f', 'r+');
  for (let count = 0; count < pieces; count++) await file.write(PIECE, 0, PIECE.length, (count * PIECE.length) % SIZE);
  await file.close();
  await sim.sleep(2000);
}

describe('adaptive migration', () => {
  it('leaves a file that is read once where it is', () =>
    adaptively(ON_A, async (sim) => {
      await read(sim, 'b', 1);
      assert.deepEqual([await homesOf(sim), sim.store('b')], [['a'], {}]);
    }));

  it('does nothing while it is off', () =>
    adaptively(
      ON_A,
      async (sim) => {
        await read(sim, 'b', 10);
        assert.deepEqual(await homesOf(sim), ['a']);
      },
      { migration: 'off' },
    ));

  it('gives a copy to a node that keeps reading, which then reads its own', () =>
    adaptively(ON_A, async (sim) => {
      await read(sim, 'b', 4);
      assert.deepEqual([await homesOf(sim), sim.store('b')], [['a', 'b'], { '/f': CONTENTS }]);
      const { a, b } = await countersDuring(sim.service('a'), () => read(sim, 'b', 2));
      assert.deepEqual([a.bytesRead, b.bytesRead], [0, 2 * SIZE]);
    }));

  it("gives no copy to a reader that others' writes outweigh", () =>
    adaptively(ON_A, async (sim) => {
      await write(sim, 'a', 40);
      await read(sim, 'b', 4);
      assert.deepEqual(await homesOf(sim), ['a']);
    }));

  it('drops a copy that takes more writes than it serves reads', () =>
    adaptively(ON_A, async (sim) => {
      await read(sim, 'b', 4);
      await sim.sleep(AT_REST_MS);
      assert.deepEqual(await homesOf(sim), ['a', 'b']);
      await write(sim, 'a', 40);
      assert.deepEqual([await homesOf(sim), sim.store('b')], [['a'], {}]);
    }));

  it('moves a sole copy to the node that makes most of its traffic', () =>
    adaptively(ON_A, async (sim) => {
      await write(sim, 'c', 40);
      assert.deepEqual([await homesOf(sim), sim.store('a'), sim.store('c')], [['c'], {}, { '/f': CONTENTS }]);
    }));

  it('never goes below the count of replicas', () =>
    adaptively(
      ON_A,
      async (sim) => {
        await write(sim, 'a', 40);
        await sim.sleep(AT_REST_MS);
        await write(sim, 'a', 40);
        assert.deepEqual(await homesOf(sim), ['a', 'b']);
      },
      { replicas: 2 },
    ));

  it('drops no copy that the user put there', () =>
    adaptively({ ...ON_A, b: { '/f': CONTENTS } }, async (sim) => {
      await write(sim, 'a', 40);
      await sim.sleep(AT_REST_MS);
      await write(sim, 'a', 40);
      assert.deepEqual(await homesOf(sim), ['a', 'b']);
    }));

  it('leaves a file where migrate put it', () =>
    adaptively(ON_A, async (sim) => {
      await sim.service('a').migrate('/f', 'b');
      await sim.sleep(AT_REST_MS);
      await write(sim, 'c', 40);
      assert.deepEqual(await homesOf(sim), ['b']);
    }));

  it('does not swing between two nodes that write by turns', () =>
    adaptively(ON_A, async (sim) => {
      const seen = [];
      for (let turn = 0; turn < 12; turn++) {
        await write(sim, turn % 2 === 0 ? 'b' : 'c', 20);
        seen.push(String(await homesOf(sim)));
      }
      assert.ok(seen.filter((homes, turn) => turn > 0 && homes !== seen[turn - 1]).length <= 1, seen.join(' '));
    }));
});
