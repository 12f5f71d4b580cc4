import assert from 'node:assert/strict';
import { HANG_MS, simulate } from '../../sim/simulation.mjs';

describe('a node that stops just after it was asked to take a copy', () => {
  it('leaves no file open, and none in its store', () =>
    simulate({ a: { '/file': 'text' }, b: {} }, async (sim) => {
      await sim.fs('a').stat('/file');
      const { store } = sim.member('b');
      const { lstat, close } = store;
      store.close = () => sim.sleep(100).then(close);
      let stopping;
      store.lstat = async (path) => {
        if (path === '/file' && !stopping) {
          stopping = sim.stop('b');
          await sim.sleep(50);
        }
        return lstat(path);
      };
      await sim.within(HANG_MS, Promise.allSettled([sim.service('a').replicate('/file', 2)]));
      assert.ok(stopping);
      await stopping;
      assert.deepEqual(
        Object.keys(sim.store('b')).filter((path) => path.startsWith('/.fedfs-copy')),
        [],
      );
    }));
});
