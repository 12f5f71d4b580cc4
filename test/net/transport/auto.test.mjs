import assert from 'node:assert/strict';
import { FsError } from '#dist/base/errors.js';
import { silentLog } from '#dist/base/log.js';
import { AutoTransport } from '#dist/net/transport/auto-transport.js';
import { CONNECT_MS, World } from './support.mjs';

const test = (title, body) => it(title, () => new World('tcp', '127.0.0.1').run(body));

/** A first choice whose attempts go as `outcomes` say, for the cases that soft-RoCE cannot be made to show. */
function scripted(world, ...outcomes) {
  const connect = async () => {
    const outcome = outcomes.shift();
    if (outcome !== 'connects') throw new FsError(outcome);
    return { kind: 'rdma' };
  };
  return new AutoTransport({ connect }, world.transport(), silentLog);
}

describe('the choice between RDMA and TCP', () => {
  test('does not wait again for a peer that was silent on RDMA, and still tries others', async (world) => {
    const [silent, other] = [await world.listen(), await world.listen()];
    const auto = scripted(world, 'ETIMEDOUT', 'connects');
    const kinds = [];
    for (const { address } of [silent, silent, other]) kinds.push((await auto.connect(address, CONNECT_MS)).kind);
    assert.deepEqual(kinds, ['tcp', 'tcp', 'rdma']);
  });

  test('does not settle for TCP with a peer that started between the two attempts', async (world) => {
    const auto = scripted(world, 'ECONNREFUSED', 'connects');
    assert.equal((await auto.connect((await world.listen()).address, CONNECT_MS)).kind, 'rdma');
  });

  test('holds no silence against a peer that was down', async (world) => {
    const { address, listener } = await world.listen();
    await listener.close();
    const auto = scripted(world, 'ETIMEDOUT', 'connects');
    await assert.rejects(auto.connect(address, CONNECT_MS), { code: 'ECONNREFUSED' });
    assert.equal((await auto.connect(address, CONNECT_MS)).kind, 'rdma');
  });
});
