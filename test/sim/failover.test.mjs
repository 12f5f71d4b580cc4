import assert from 'node:assert/strict';
import { toSecondary, toSurvivor } from '#dist/net/rpc/messages/replicas.js';
import { HANG_MS, LEASE_MS, simulate } from './simulation.mjs';

const LONG = '3'.repeat(10_000);

describe('the survivors of a primary that died in the middle of a write', () => {
  it('never show a copy that has no room for it, once the other has gone on alone', () =>
    simulate(
      { a: {}, b: {}, c: {}, d: {}, e: {} },
      async (sim) => {
        await sim.fs('a').writeFile('/log', '1');
        const [atPrimary, elsewhere] = [await sim.fs('a').open('/log', 'a'), await sim.fs('writer').open('/log', 'a')];
        await atPrimary.write('2');

        sim.network.block('a', 'b');
        sim.disk('b').capacityBytes = sim.disk('b').bytesUsed;
        atPrimary.write(LONG).catch(() => undefined);
        await sim.sleep(LEASE_MS / 10);
        assert.deepEqual([sim.store('c')['/log'], sim.store('b')['/log']], [`12${LONG}`, '12']);
        // So b cannot decide, and c cannot finish a new copy.
        sim.network.lose('b', toSurvivor.compareGroups);
        sim.network.lose('c', toSecondary.sync);
        sim.network.partition(['writer'], ['b']);
        sim.crash('a');
        await sim.within(HANG_MS, elsewhere.write('4'));
        assert.equal(sim.store('c')['/log'], `12${LONG}4`);

        sim.crash('c');
        sim.network.heal();
        await sim.sleep(HANG_MS);
        await assert.rejects(sim.within(HANG_MS, sim.fs('d').readFile('/log', 'utf8')), { code: 'EIO' });
      },
      { config: { replicas: 3 }, clients: ['writer'] },
    ));
});
