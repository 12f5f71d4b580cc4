import assert from 'node:assert/strict';
import { fork } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { systemClock, systemRandom } from '#dist/base/clock.js';
import { silentLog } from '#dist/base/log.js';
import { createRpc } from '#dist/net/rpc/create-rpc.js';
import { MAX_UNAUTHENTICATED } from '#dist/net/rpc/gate.js';
import { PROTOCOL_VERSION } from '#dist/net/rpc/handshake.js';
import { WITNESS } from '#dist/net/rpc/rpc.js';
import { createTransport } from '#dist/net/transport/create-transport.js';
import { apply, echo, SECRET, transfer, visit } from './messages.mjs';

/** Longer than any test, so that a connection which closes was closed for its fault and not for its silence. */
const TIMEOUT_MS = 600_000;
const LOOPBACK = { host: '127.0.0.1', port: 0 };

describe('calls over TCP', () => {
  let transport, nodes, server, bystander, applied, opened;

  function open(overrides) {
    const rpc = createRpc({
      ...{ federation: 'test', secret: SECRET, nodes, transport, failureTimeoutMs: TIMEOUT_MS },
      ...{ clock: systemClock, random: systemRandom, log: silentLog, ...overrides },
    });
    opened.push(rpc);
    return rpc;
  }

  /** A client whose connections and sent headers the test can see. */
  function openTapped() {
    const [connections, sent] = [[], []];
    const connect = async (...target) => {
      const connection = await transport.connect(...target);
      const send = connection.send.bind(connection);
      connection.send = (header, data) => {
        sent.push(Buffer.from(header));
        send(header, data);
      };
      connections.push(connection);
      return connection;
    };
    return { client: open({ transport: { connect } }), connections, sent };
  }

  /** Sends `headers` on a new connection. `received` resolves once the server has closed it. */
  async function sendRaw(headers, address = nodes[0].address) {
    const connection = await transport.connect(address, TIMEOUT_MS);
    const messages = [];
    const received = new Promise((resolve) => {
      connection.start({ message: (header) => messages.push(header), closed: () => resolve(messages) });
    });
    for (const header of headers) connection.send(header);
    return { received };
  }

  function challenge(version = PROTOCOL_VERSION) {
    return Buffer.concat([Buffer.from('FedFS'), Buffer.of(version, 0), randomBytes(32)]);
  }

  beforeEach(async () => {
    [applied, opened] = [[], []];
    transport = createTransport('tcp', silentLog);
    const listener = await transport.listen(LOOPBACK);
    // Both at one address, so that a call to b reaches the wrong node.
    nodes = ['a', 'b'].map((name, index) => ({ id: index + 1, name, address: listener.address }));
    server = open({ self: 1, listener });
    server.handle(echo, (_, { from }) => ({ value: from }));
    server.handle(transfer, (request) => request);
    server.handle(visit, ({ path }) => ({ said: path }));
    server.handle(apply, (request) => {
      applied.push(request.value);
      return request;
    });
    bystander = openTapped();
    await bystander.client.call(1, echo, { value: 0 });
  });

  afterEach(async () => {
    try {
      await bystander.client.call(1, echo, { value: 0 });
      assert.equal(bystander.connections.length, 1, 'no other connection was closed');
    } finally {
      await Promise.all(opened.map((rpc) => rpc.close()));
      await transport.close();
    }
  });

  it('carry a full payload as the first message after the handshake', async () => {
    const data = randomBytes(1 << 20);
    assert(data.equals((await open().call(1, transfer, { data })).data));
  });

  it('are applied once each when the connection is cut', async () => {
    const { client, connections } = openTapped();
    const values = Array.from({ length: 1000 }, (_, index) => index);
    const cutSometimes = ({ value }) => value % 200 === 50 && connections.at(-1).abort();
    await Promise.all(values.map((value) => client.call(1, apply, { value }).then(cutSometimes)));
    assert.deepEqual(
      applied.toSorted((x, y) => x - y),
      values,
    );
    assert(connections.length > 1);
  });

  const misfits = {
    secret: () => [{ secret: Buffer.from('another secret altogether') }, 1],
    federation: () => [{ federation: '名'.repeat(300) }, 1],
    nodes: () => [{ self: 2, nodes: [...nodes, { ...nodes[0], id: 3, name: 'c' }] }, 1],
    identity: () => [{}, 2],
  };
  for (const mismatch of Object.keys(misfits)) {
    it(`tell a caller that it fails the ${mismatch} check`, async () => {
      const [overrides, peer] = misfits[mismatch]();
      await assert.rejects(open(overrides).call(peer, apply, { value: 1 }), { code: 'EIO', mismatch });
      assert.deepEqual(applied, []);
    });
  }

  it('let no one claim an id that is not a listed node', async () => {
    const { value: takenFor } = await open({ self: 3, name: 'c' }).call(1, echo, { value: 0 });
    assert(takenFor > WITNESS, 'it counts as a client');
    assert.deepEqual(await open({ self: 2 }).call(1, echo, { value: 0 }), { value: 2 });
  });

  it('tell a second process under one name, and keep the first', async () => {
    const first = open({ self: 2 });
    await first.call(1, echo, { value: 0 });
    await assert.rejects(open({ self: 2 }).call(1, echo, { value: 0 }), { mismatch: 'duplicate' });
    await first.call(1, echo, { value: 0 });
  });

  const impostors = {
    version: [() => challenge(PROTOCOL_VERSION + 1)],
    // Its best try without the secret is the caller's own proof.
    secret: [() => challenge(), (header) => header],
  };
  for (const [mismatch, replies] of Object.entries(impostors)) {
    it(`send no request to a listener that fails the ${mismatch} check`, async () => {
      const listener = await transport.listen(LOOPBACK);
      let count = 0;
      listener.accept((connection) => {
        connection.start({ message: (header) => connection.send(replies[count++](header)), closed: () => undefined });
      });
      const client = open({ nodes: [{ id: 1, name: 'a', address: listener.address }] });
      await assert.rejects(client.call(1, echo, { value: 0 }), { mismatch });
      assert.equal(count, replies.length);
    });
  }

  it('answer another version with their own', async () => {
    const [reply, ...rest] = await (await sendRaw([challenge(PROTOCOL_VERSION + 1)])).received;
    assert.deepEqual([reply.readUInt16LE(5), rest], [PROTOCOL_VERSION, []]);
  });

  it('never send the secret, and refuse a replayed handshake', async () => {
    const { client, sent } = openTapped();
    await client.call(1, apply, { value: 1 });
    assert(!Buffer.concat(sent).includes(SECRET));
    await client.close();
    const [, proof] = await (await sendRaw(sent)).received;
    assert.deepEqual([applied, proof], [[1], Buffer.alloc(32)]);
  });

  it('close a stranger that sends a request, noise or a large frame', async () => {
    const request = bystander.sent.at(-1);
    for (const headers of [[request], [Buffer.from('hello')], [Buffer.alloc(513)], [challenge(), Buffer.alloc(513)]]) {
      const received = await (await sendRaw(headers)).received;
      assert(received.length < headers.length);
    }
  });

  it('close a stranger that says nothing, in time', async () => {
    const listener = await transport.listen(LOOPBACK);
    open({ self: 2, listener, failureTimeoutMs: 50 });
    assert.deepEqual(await (await sendRaw([], listener.address)).received, []);
  });

  it('let a member in while strangers sit on connections', async () => {
    const oldest = await sendRaw([]);
    for (let count = 0; count < MAX_UNAUTHENTICATED; count++) await sendRaw([]);
    assert.deepEqual(await oldest.received, []);
    await open().call(1, echo, { value: 0 });
  });

  it('end the session of a member that sends a malformed frame', async () => {
    const unknownKind = Buffer.alloc(9, 0xff);
    const request = (...body) => Buffer.of(1, 9, 0, 9, 0, 0, 0, 0, 0, ...body);
    const echoId = [(echo.id & 0x7f) | 0x80, echo.id >> 7];
    for (const header of [Buffer.of(1), unknownKind, request(), request(...echoId), request(...echoId, 1, 1)]) {
      const { client, connections } = openTapped();
      await client.call(1, echo, { value: 0 });
      const gone = new Promise((resolve) => client.onPeerGone(resolve));
      connections[0].send(header);
      assert.equal(await gone, 1);
    }
  });

  it('hand a handler no path that climbs out', async () => {
    await assert.rejects(open().call(1, visit, { path: '/../etc' }), { code: 'EIO' });
  });

  it('report a client that is killed @slow', async () => {
    const child = fork(new URL('idle-client.mjs', import.meta.url), [JSON.stringify(nodes)]);
    const exited = once(child, 'exit');
    const [id] = await Promise.race([once(child, 'message'), exited]);
    const gone = new Promise((resolve) => server.onPeerGone(resolve));
    child.kill('SIGKILL');
    await exited;
    assert.equal(await gone, id);
  });
});
