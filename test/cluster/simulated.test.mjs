import assert from 'node:assert/strict';
import { simulate, WITNESS } from '../sim/simulation.mjs';

const namesIn = async (sim, name) => (await sim.fs(name).readdir('/')).sort();

describe('the tree, as nodes come and go', () => {
  it('gains the files of a node that joins, and loses those of one that leaves or is evicted', () =>
    simulate({ a: { '/1': '' }, b: { '/2': '' } }, async (sim) => {
      assert.deepEqual(await namesIn(sim, 'a'), ['1', '2']);
      await sim.join('c', { '/3': '' });
      await sim.sleep(100);
      assert.deepEqual(await namesIn(sim, 'a'), ['1', '2', '3']);
      await sim.leave('a', 'c');
      assert.deepEqual(await namesIn(sim, 'b'), ['2', '3']);

      sim.crash('c');
      await sim.start('c');
      assert.deepEqual(await namesIn(sim, 'c'), ['2', '3']);
      sim.crash('b');
      await sim.evict('b', 'c', { force: true });
      assert.deepEqual(await namesIn(sim, 'c'), ['3']);
    }));

  it('takes new files from a client whose local node has left', () =>
    simulate(
      { a: {}, b: {} },
      async (sim) => {
        const fs = sim.fs('x');
        await sim.leave('a', 'x');
        await fs.mkdir('/dir');
        await fs.writeFile('/dir/file', 'text');
        assert.deepEqual([sim.store('a'), sim.store('b')], [{}, { '/dir/file': 'text' }]);
      },
      { clients: ['x'] },
    ));

  it('gets the writes that a leaving node still held', () =>
    simulate(
      { a: { '/log': '' }, b: {} },
      async (sim) => {
        const log = await sim.fs('b').open('/log', 'r+');
        await log.write('held back');
        sim.crash(WITNESS);
        await sim.leave('b', 'a');
        await sim.member('b').left;
        assert.deepEqual(sim.store('a'), { '/log': 'held back' });
      },
      { witness: true },
    ));
});
