import assert from 'node:assert/strict';
import { systemClock, systemRandom } from '#dist/base/clock.js';
import { joinAsClient } from '#dist/cluster/client-membership.js';
import { joinAsNode } from '#dist/cluster/join.js';
import { createRpc } from '#dist/net/rpc/create-rpc.js';
import { createTransport } from '#dist/net/transport/create-transport.js';

/** Longer than the test may take, so that nothing in it can come from a timeout. */
const TIMEOUT_MS = 600_000;

describe('views over TCP', () => {
  it('form, lose a node that stops, and take its successor in', async () => {
    const log = () => undefined;
    const transport = createTransport('tcp', log);
    const listeners = await Promise.all([1, 2, 3].map(() => transport.listen({ host: '127.0.0.1', port: 0 })));
    const nodes = listeners.map(({ address }, index) => ({ id: index + 1, name: `n${index + 1}`, address }));
    const options = {
      ...{ federation: 'test', secret: Buffer.from('sixteen bytes or more'), nodes, transport, log },
      ...{ clock: systemClock, random: systemRandom, failureTimeoutMs: TIMEOUT_MS, startTimeoutMs: TIMEOUT_MS },
    };
    const running = [];
    const start = async (self, listener) => {
      const rpc = createRpc({ ...options, self, listener });
      const member = { rpc };
      running.push(member);
      member.membership = await (self
        ? joinAsNode({ ...options, rpc, leaseMs: 1000, own: nodes[self - 1] })
        : joinAsClient({ ...options, rpc, preferred: 3 }));
      return member;
    };
    const stop = ({ membership, rpc }) => {
      membership?.close();
      return rpc.close();
    };

    try {
      const [first, , third] = await Promise.all(listeners.map((listener, index) => start(index + 1, listener)));
      const { membership: client } = await start();
      const { epoch } = first.membership.view;
      assert.deepEqual([client.view.epoch, client.view.up], [epoch, [1, 2, 3]]);

      await stop(third);
      await client.reach(epoch + 1);
      assert.deepEqual(client.view.lost, [3]);

      const successor = await start(3, await transport.listen(nodes[2].address));
      await client.reach(successor.membership.view.epoch);
      assert.deepEqual(client.view.lost, []);
    } finally {
      await Promise.all(running.map(stop));
      await transport.close();
    }
  });
});
