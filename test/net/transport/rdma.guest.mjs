import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { text } from 'node:stream/consumers';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { Worker } from 'node:worker_threads';
import { formatAddress } from '#dist/base/host/address.js';
import { SetupError } from '#dist/base/errors.js';
import { CREDIT, pieceFrame, WINDOW_FRAMES } from '#dist/net/transport/rdma/frame.js';
import { releaseSlab, takeBuffer } from '#dist/base/files/slabs.js';
import { GUEST_HOSTS } from '../../support/guest.mjs';
import { keepsTheContract } from './contract.mjs';
import { resourcesOf } from './resources.mjs';
import { bytesOf, CONNECT_MS, Inbox, MiB, SECRET, World } from './support.mjs';

const PEER = fileURLToPath(new URL('peer.mjs', import.meta.url));
const MAX_HANDSHAKE_BYTES = 512;
const makeWorld = () => new World('rdma', GUEST_HOSTS[0]);
const test = (title, body) => it(title, () => makeWorld().run(body));
const setupError = (pattern) => (error) => error instanceof SetupError && pattern.test(error.message);

function spawnPeer({ address }, { connections = 1, lockableKiB } = {}) {
  const limited = ['setpriv', '--bounding-set=-ipc_lock', 'prlimit', `--memlock=${lockableKiB * 1024}`];
  const [program, ...rest] = [...(lockableKiB ? limited : []), process.execPath, PEER, formatAddress(address)];
  const child = spawn(program, [...rest, connections], { stdio: ['ignore', 'inherit', 'pipe'] });
  return Object.assign(child, { result: Promise.all([once(child, 'exit'), text(child.stderr)]) });
}

async function assertEchoes(connection, inbox = new Inbox(connection)) {
  const sent = { header: bytesOf(5000, 1), data: bytesOf(MiB, 2) };
  connection.send(sent.header, sent.data);
  assert.deepEqual(await inbox.take(1), [sent]);
}

describe('RDMA', () => {
  let atFirst;
  before(async () => {
    // librdmacm opens the device once, for the life of the process.
    await makeWorld().run((world) => world.pair());
    atFirst = resourcesOf();
  });
  after('everything is given back', () => assert.deepEqual(resourcesOf(), atFirst));

  keepsTheContract('rdma', makeWorld);

  test('counts the data that it moves on both sides, and no header', async (world) => {
    const { near, far, client, server } = await world.pair();
    const inbox = new Inbox(far);
    near.send(bytesOf(100_000), bytesOf(MiB));
    near.send(bytesOf(10), bytesOf(1));
    await Promise.all([inbox.take(2), near.drained()]);
    assert.deepEqual([client.rdmaBytes, server.transport.rdmaBytes], [MiB + 1, MiB + 1]);
  });

  test('moves a slab that is used again in place, and keeps it from others until the peer has it', async (world) => {
    const { near, far } = await world.pair();
    const inbox = new Inbox(far);
    const before = resourcesOf();
    for (const slab of [takeBuffer(MiB), takeBuffer(MiB), takeBuffer(MiB)]) releaseSlab(slab);
    await nextTurn();
    const data = takeBuffer(MiB).fill('in place');
    far.pause();
    near.send(bytesOf(8), data);
    releaseSlab(data);
    await nextTurn();
    takeBuffer(MiB).fill('another');
    far.resume();

    const [message] = await inbox.take(1);
    assert(message.data.equals(Buffer.alloc(MiB, 'in place')));
    const hasCopy = (memory) => memory.includes('in place');
    assert.deepEqual([near.adapter.exposedMemory, far.adapter.privateMemory].map(hasCopy), [false, false]);
    assert.equal(resourcesOf().regions, before.regions + 2);
  });

  test('listens only on the address it is given', async (world) => {
    const address = { host: GUEST_HOSTS[1], port: (await world.listen()).address.port };
    await assert.rejects(world.transport().connect(address, CONNECT_MS), { message: /rejected/ });
  });

  test('refuses a wildcard address', async (world) => {
    await assert.rejects(world.listen(world.transport(), '0.0.0.0'), setupError(/every address of this host/));
  });

  test('explains an address without a device, and does not fall back', async (world) => {
    const transport = world.transport();
    await assert.rejects(transport.listen({ host: '127.0.0.1', port: 0 }), setupError(/with RDMA; give an address/));
    await assert.rejects(transport.listen({ host: '192.0.2.99', port: 0 }), setupError(/not an address of this host/));
    const { address } = await world.listen(world.transport('tcp'), '127.0.0.1');
    await assert.rejects(transport.connect(address, CONNECT_MS), { code: 'ENODEV', message: /give an address/ });
  });

  test('times out on a host that does not answer', async (world) => {
    await assert.rejects(world.transport().connect({ host: '192.0.2.99', port: 7001 }, 200), { code: 'ETIMEDOUT' });
  });

  test('outlasts stopped peers, and notices when they are killed', async (world) => {
    const server = await world.listen();
    const healthy = await world.pair(server);
    new Inbox(healthy.near, (...message) => healthy.near.send(...message));
    const before = resourcesOf();
    const peer = spawnPeer(server, { connections: 16 });
    const stalled = [];
    while (stalled.length < 16) stalled.push(await server.next());
    const inboxes = stalled.map((connection) => new Inbox(connection));
    peer.kill('SIGSTOP');
    for (const connection of stalled) for (let count = 0; count < 8; count++) connection.send(bytesOf(8), bytesOf(MiB));

    await assertEchoes(healthy.far);
    assert(stalled.every(({ backlogBytes }) => backlogBytes > 0));

    peer.kill('SIGKILL');
    for (const { ended } of inboxes) assert.equal((await ended).code, 'ECONNRESET');
    await peer.result;
    // The echo may have left a slab registered for the next one. Only what is still in use would stay through this.
    healthy.near.adapter.slabs.trim(0);
    assert.deepEqual(resourcesOf(), before);
    assert.deepEqual(heldBytesOf(stalled), Array(16).fill(0));
  });

  test('works within a small limit on locked memory', async (world) => {
    const server = await world.listen();
    const peer = spawnPeer(server, { lockableKiB: 512 });
    const connection = await server.next();
    await assertEchoes(connection);
    const { queuePairs, regions, pinnedKiB } = resourcesOf(peer.pid);
    assert.deepEqual({ queuePairs, regions }, { queuePairs: 1, regions: 2 });
    assert(pinnedKiB >= 256 && pinnedKiB <= 512, `${pinnedKiB} KiB`);
    connection.close();
    assert.deepEqual(await peer.result, [[0, null], '']);
  });

  test('names a limit on locked memory that is too small, and the remedy', async (world) => {
    const [[status], errors] = await spawnPeer(await world.listen(), { lockableKiB: 64 }).result;
    assert.equal(status, 1);
    assert.match(errors, /^RDMA needs 512 KiB of locked memory and the limit is 64 KiB; raise it with "ulimit -l"/);
  });

  for (const [how, end] of Object.entries({
    'ends by itself': (connection) => connection.close(),
    'is terminated in mid-transfer': (connection, worker) => {
      for (let count = 0; count < 16; count++) connection.send(bytesOf(8), bytesOf(MiB));
      void worker.terminate();
    },
  })) {
    test(`works in a worker thread, and leaves nothing when that ${how}`, async (world) => {
      const server = await world.listen();
      const before = resourcesOf();
      const worker = new Worker(PEER, { argv: [formatAddress(server.address), 1] });
      const connection = await server.next();
      const inbox = new Inbox(connection);
      await assertEchoes(connection, inbox);
      end(connection, worker);
      await Promise.all([once(worker, 'exit'), inbox.ended]);
      assert.deepEqual(resourcesOf(), before);
    });
  }

  // These use a connection's queue pair directly, to do what the connection never would.
  describe('with a peer that breaks the rules', () => {
    /** Has `near` read at `offset` in the memory that `far` exposes, with the right key. */
    function pry(near, far, inbox, offset = 0) {
      const { exposedAddress, exposedKey: offerKey } = far.adapter.facts;
      const offerAddress = exposedAddress + offset;
      return new Promise((resolve) => {
        const target = Buffer.alloc(6);
        near.queuePair.read({ offerAddress, offerKey, offerBytes: 6 }, 0, target, () => resolve(String(target)));
        void inbox.ended.then(() => resolve('nothing'));
      });
    }

    test('lets it read nothing until it has been sent data', async (world) => {
      const trusted = await world.pair();
      const inbox = new Inbox(trusted.near);
      trusted.far.send(bytesOf(1), Buffer.from('secret'));
      await inbox.take(1);
      const stranger = await world.pair(trusted.server);
      stranger.far.send(bytesOf(MAX_HANDSHAKE_BYTES));

      assert.equal(await pry(stranger.near, stranger.far, new Inbox(stranger.near)), 'nothing');
      assert.equal(await pry(trusted.near, trusted.far, inbox), 'secret');
    });

    describe('on a driver that ignores access flags', () => {
      const GUESS = Buffer.from('a guess at the secret');

      /** Has `transport` let each of its connected queue pairs READ, as bnxt_re and irdma do. `calls` notes their making. */
      function ignoringFlags(transport, calls = []) {
        const { fabric } = transport;
        const passedOn =
          (name) =>
          (link, ...rest) => {
            const result = fabric[name](link, ...rest);
            if (name === 'accept' || name === 'establish') fabric.allowReads(link);
            if (['createQueuePair', 'accept', 'establish'].includes(name)) calls.push(name);
            return result;
          };
        transport.fabric = new Proxy({}, { get: (_, name) => passedOn(name) });
        return transport;
      }

      test('lets whoever has connected read, and makes no queue pair without the secret', async (world) => {
        const calls = [];
        const server = await world.listen(ignoringFlags(world.transport(), calls));
        const { near, far } = await world.pair(server);
        far.adapter.exposedMemory.write('cached');
        assert.equal(await pry(near, far, new Inbox(near)), 'cached');

        calls.length = 0;
        const connecting = world.transport('rdma', GUESS).connect(server.address, CONNECT_MS);
        await assert.rejects(connecting, { message: /different secret/ });
        assert.deepEqual(calls, []);
      });

      test('makes none for a request that is sent again', async (world) => {
        const [calls, member, mimic] = [[], world.transport(), world.transport('rdma', GUESS)];
        const server = await world.listen(ignoringFlags(world.transport(), calls));
        const admission = await member.admission;
        const makeRequest = admission.request.bind(admission);
        let recorded;
        admission.request = (...args) => (recorded = makeRequest(...args));
        await world.pair(server, member);

        calls.length = 0;
        (await mimic.admission).request = () => recorded;
        await assert.rejects(mimic.connect(server.address, CONNECT_MS));
        assert.deepEqual(calls, []);
      });

      test('does not open its queue pair to a listener that accepts without the secret', async (world) => {
        const [calls, impostor] = [[], world.transport('rdma', GUESS)];
        const admission = await impostor.admission;
        const judge = admission.judge.bind(admission);
        admission.judge = (...args) => {
          const verdict = judge(...args);
          return verdict.kind === 'challenge' ? verdict : { kind: 'accept', data: Buffer.alloc(24) };
        };
        const { address } = await world.listen(impostor);
        const connecting = ignoringFlags(world.transport(), calls).connect(address, CONNECT_MS);
        await assert.rejects(connecting, { message: /different secret/ });
        assert(!calls.includes('establish'));
      });

      test('has peers wait for a secret that is yet to come', async (world) => {
        let deliver;
        const transport = world.transport('rdma', new Promise((resolve) => (deliver = resolve)));
        const pairing = world.pair(await world.listen(transport));
        await world.until(() => transport.handshakes > 0);
        deliver(SECRET);
        assert.equal((await pairing).near.kind, 'rdma');
      });
    });

    test('lets it read only what was sent to peers, and nothing around that', async (world) => {
      const server = await world.listen();
      for (const isBefore of [true, false]) {
        const { near, far } = await world.pair(server);
        const [nearInbox, farInbox] = [new Inbox(near), new Inbox(far)];
        near.send(Buffer.from('a header received'), Buffer.from('data received'));
        far.send(bytesOf(1), Buffer.from('public'));
        await Promise.all([nearInbox.take(1), farInbox.take(1)]);
        const { exposedMemory } = far.adapter;
        const expected = Buffer.alloc(exposedMemory.length);
        expected.write('public');
        assert(exposedMemory.equals(expected));
        assert.equal(await pry(near, far, nearInbox, isBefore ? -1 : exposedMemory.length - 5), 'nothing');
        await farInbox.ended;
      }
    });

    const piece = (headerBytes, dataBytes, inlineBytes, offer) => ({
      ...pieceFrame(headerBytes, dataBytes, bytesOf(inlineBytes)),
      ...offer,
    });
    const offences = {
      'a credit frame without credits': ['EPROTO', CREDIT],
      'more bytes than it announced': ['EPROTO', piece(4, 0, 5)],
      'an offer beyond the message': ['EPROTO', piece(4, 4, 4, { offerBytes: 5 })],
      'a piece that brings nothing': ['EPROTO', piece(4, 4, 0)],
      'a huge length': ['EMSGSIZE', piece(2 ** 32 - 1, 0, 0)],
      'an offer of memory that it has not': ['ECONNRESET', piece(4, 4, 4, { offerBytes: 4, offerAddress: NaN })],
    };
    test('closes that connection and no other', async (world) => {
      const healthy = await world.pair();
      for (const [offence, [code, frame]] of Object.entries(offences)) {
        const { near, far } = await world.pair(healthy.server, healthy.client);
        const inbox = new Inbox(far);
        near.queuePair.send(frame);
        assert.deepEqual([(await inbox.ended).code, inbox.messages], [code, []], offence);
      }
      new Inbox(healthy.far, (...message) => healthy.far.send(...message));
      await assertEchoes(healthy.near);
    });

    test('cuts it off when it sends without credit', async (world) => {
      const { near } = await world.pair();
      const inbox = new Inbox(near);
      for (let count = 0; count <= WINDOW_FRAMES; count++) near.queuePair.send(piece(4, 0, 4));
      assert.equal((await inbox.ended).code, 'ECONNRESET');
    });
  });

  describe('chosen automatically', () => {
    test('listens on one port for both, and uses RDMA where both sides have it', async (world) => {
      const kinds = {};
      for (const listening of ['auto', 'tcp']) {
        const server = await world.listen(world.transport(listening));
        for (const connecting of ['auto', 'tcp']) {
          const { near, far } = await world.pair(server, world.transport(connecting));
          new Inbox(far, (...message) => far.send(...message));
          await assertEchoes(near);
          kinds[`${connecting} to ${listening}`] = [near.kind, server.transport.rdmaBytes > 0];
        }
      }
      assert.deepEqual(kinds, {
        'auto to auto': ['rdma', true],
        'tcp to auto': ['tcp', true],
        'auto to tcp': ['tcp', false],
        'tcp to tcp': ['tcp', false],
      });
    });

    test('uses TCP on an address without a device', async (world) => {
      const { near } = await world.pair(
        await world.listen(world.transport('auto'), '127.0.0.1'),
        world.transport('auto'),
      );
      assert.equal(near.kind, 'tcp');
    });

    test('needs its port on both, and refuses where neither listens', async (world) => {
      for (const other of ['rdma', 'tcp']) {
        const { address, listener } = await world.listen(world.transport(other));
        const auto = world.transport('auto');
        await assert.rejects(auto.listen(address), setupError(/already in use/));
        await listener.close();
        await assert.rejects(auto.connect(address, CONNECT_MS), { code: 'ECONNREFUSED' });
      }
    });
  });
});

function heldBytesOf(connections) {
  return connections.map(
    ({ queuePair }) =>
      queuePair.frameShare.heldBytes + queuePair.landingShare.heldBytes + queuePair.offerShare.heldBytes,
  );
}
