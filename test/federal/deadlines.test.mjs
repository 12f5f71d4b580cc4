import assert from 'node:assert/strict';
import { toHomeCopies } from '#dist/net/rpc/messages/home-copies.js';
import { FAILURE_TIMEOUT_MS, HANG_MS, simulate } from '../sim/simulation.mjs';

describe('calls on an open file whose next primary is stuck', () => {
  it('fail by their deadlines, whether they began the search for it or joined it', () =>
    simulate(
      { a: {}, b: {}, c: {} },
      async (sim) => {
        await sim.fs('a').writeFile('/f', 'text');
        const file = await sim.fileSystem('client').open('/f', { access: 'write' });
        sim.network.lose('client', toHomeCopies.reopen);
        sim.network.partition(['a'], ['b', 'c', 'client']);
        const failsInTime = () => assert.rejects(sim.within(HANG_MS, file.sync(false)), { code: 'EIO' });
        await Promise.all([failsInTime(), sim.sleep(1.5 * FAILURE_TIMEOUT_MS).then(failsInTime)]);
      },
      { clients: ['client'], config: { replicas: 2 } },
    ));
});
