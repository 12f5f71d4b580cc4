import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { hkdfSync, randomBytes } from 'node:crypto';
import { once } from 'node:events';
import net from 'node:net';
import tls from 'node:tls';
import fc from 'fast-check';
import { systemClock, systemRandom } from '#dist/base/clock.js';
import { silentLog } from '#dist/base/log.js';
import { createRpc } from '#dist/net/rpc/create-rpc.js';
import { MAX_UNAUTHENTICATED } from '#dist/net/rpc/gate.js';
import { PROTOCOL_VERSION } from '#dist/net/rpc/handshake.js';
import { createTransport } from '#dist/net/transport/create-transport.js';
import { echo, SECRET, transfer } from '../rpc/messages.mjs';
import { eventually } from '../../support/cluster.mjs';

/** Longer than any test, so that a connection which closes was closed for its fault and not for its silence. */
const TIMEOUT_MS = 600_000;
const LOOPBACK = { host: '127.0.0.1', port: 0 };
const KEY = Buffer.from(hkdfSync('sha256', SECRET, '', 'FedFS TLS key', 32));
/** A TLS record that announces more than follows. */
const HALF_A_HELLO = Buffer.of(0x16, 3, 1, 0, 200, 1);

function challenge(version = PROTOCOL_VERSION) {
  return Buffer.concat([
    Buffer.of(39, 0, 0, 0, 0, 0, 0, 0),
    Buffer.from('FedTS'),
    Buffer.of(version, 0),
    randomBytes(32),
  ]);
}

describe('calls with tls', () => {
  let transport, address, cleanUps, accepted;

  function open(target, overrides) {
    const rpc = createRpc({
      ...{ federation: 'test', secret: SECRET, tls: true, nodes: [{ id: 1, name: 'a', address: target }], transport },
      ...{ clock: systemClock, random: systemRandom, log: silentLog, failureTimeoutMs: TIMEOUT_MS, ...overrides },
    });
    cleanUps.push(() => rpc.close());
    return rpc;
  }

  async function serve(overrides) {
    const listener = await transport.listen(LOOPBACK);
    const accept = listener.accept.bind(listener);
    listener.accept = (admit) => accept((connection) => admit((accepted = connection)));
    const server = open(listener.address, { self: 1, listener, ...overrides });
    server.handle(echo, (request) => request);
    server.handle(transfer, (request) => request);
    return listener.address;
  }

  /** Sends `bytes`, and waits for the node's first word or its hanging up. It never hangs up itself. */
  async function stranger(target, bytes = challenge()) {
    const socket = net.connect({ ...target, allowHalfOpen: true }).on('error', () => undefined);
    cleanUps.push(() => socket.destroy());
    const ended = new Promise((resolve) => socket.on('end', resolve).on('close', resolve));
    socket.write(bytes);
    await Promise.race([new Promise((resolve) => socket.once('data', resolve)), ended]);
    return { socket, ended };
  }

  beforeEach(async () => {
    cleanUps = [];
    transport = createTransport('tcp', silentLog);
    address = await serve();
  });

  afterEach(async () => {
    try {
      assert.deepEqual(await open(address).call(1, echo, { value: 7 }), { value: 7 });
    } finally {
      await Promise.all(cleanUps.map((cleanUp) => cleanUp()));
      await transport.close();
    }
  });

  it('carry a full payload as the first message after the handshake', async () => {
    const data = randomBytes(1 << 20);
    assert(data.equals((await open(address).call(1, transfer, { data })).data));
  });

  it('tell both sides of another secret', async () => {
    const warnings = [];
    const target = await serve({ log: (_, message) => warnings.push(message) });
    const client = open(target, { secret: Buffer.from('another secret altogether') });
    await assert.rejects(client.call(1, echo, { value: 1 }), { mismatch: 'secret' });
    assert.match(await eventually(() => warnings[0]), /failed the secret check/);
  });

  it('tell a caller that only one side has it, whichever that is', async () => {
    const refusal = { mismatch: 'tls', detail: /only one of .* has "tls: true"; give/ };
    await assert.rejects(open(address, { tls: false }).call(1, echo, { value: 1 }), refusal);
    await assert.rejects(open(await serve({ tls: false })).call(1, echo, { value: 1 }), refusal);
  });

  it('use TLS 1.3 with an ephemeral key, and no older version', async () => {
    const handshake = async (options) => {
      const { socket } = await stranger(address);
      const pskCallback = () => ({ identity: 'fedfs', psk: KEY });
      const secure = tls.connect({ socket, pskCallback, rejectUnauthorized: false, ...options });
      await once(secure, 'secureConnect');
      return secure.on('error', () => undefined);
    };
    const secure = await handshake({ ciphers: 'TLS_AES_128_GCM_SHA256', ecdhCurve: 'X25519' });
    assert.deepEqual([secure.getProtocol(), secure.isSessionReused()], ['TLSv1.3', true]);
    assert.equal(secure.getEphemeralKeyInfo().name, 'X25519');
    await assert.rejects(handshake({ maxVersion: 'TLSv1.2', ciphers: 'PSK' }), /protocol version/);
  });

  it('say nothing to a listener that has a certificate in place of the key', async () => {
    const request = 'req -x509 -newkey ed25519 -nodes -subj /CN=localhost -keyout - -out -'.split(' ');
    const pem = execFileSync('openssl', request, { stdio: 'pipe' });
    const heard = [];
    let ended;
    const impostor = net.createServer((socket) =>
      socket.once('data', () => {
        socket.write(challenge());
        const secure = new tls.TLSSocket(socket, { isServer: true, key: pem, cert: pem });
        secure.on('data', (data) => heard.push(data)).on('error', () => undefined);
        ended = new Promise((resolve) => secure.on('close', resolve));
      }),
    );
    cleanUps.push(() => impostor.close());
    await once(impostor.listen(LOOPBACK), 'listening');
    const client = open({ ...LOOPBACK, port: impostor.address().port });
    await assert.rejects(client.call(1, echo, { value: 1 }), { mismatch: 'secret' });
    await ended;
    assert.deepEqual(heard, []);
  });

  it('take no message in the clear after the challenge', async () => {
    await (
      await stranger(address, Buffer.concat([challenge(), Buffer.alloc(4)]))
    ).ended;
  });

  it('close a stranger that stops in the middle of TLS’s handshake, in time', async () => {
    const { socket, ended } = await stranger(await serve({ failureTimeoutMs: 200 }));
    socket.write(HALF_A_HELLO);
    await ended;
  });

  it('let a member in while strangers sit in TLS’s handshake', async () => {
    const oldest = await stranger(address);
    for (let count = 0; count < MAX_UNAUTHENTICATED; count++) (await stranger(address)).socket.write(HALF_A_HELLO);
    await oldest.ended;
  });

  it('keep few connections of strangers that were turned away and do not hang up', async () => {
    const refused = [];
    for (let count = 0; count < MAX_UNAUTHENTICATED + 20; count++) {
      await stranger(address, challenge(PROTOCOL_VERSION + 1));
      refused.push(accepted);
    }
    assert(refused.filter(({ socket }) => !socket.destroyed).length <= MAX_UNAUTHENTICATED);
  });

  it('outlast any noise, and any hanging up, after the challenge', async () => {
    const noise = fc.tuple(fc.constantFrom([], [0x16, 3, 1, 0, 8], [0x17, 3, 3, 0, 8]), fc.uint8Array());
    const survives = async ([start, rest], waits) => {
      const bytes = Buffer.of(...start, ...rest);
      const socket = waits ? (await stranger(address)).socket : net.connect(address).on('error', () => undefined);
      socket.resume().end(waits ? bytes : Buffer.concat([challenge(), bytes]));
      await new Promise((resolve) => socket.on('close', resolve));
    };
    await fc.assert(fc.asyncProperty(noise, fc.boolean(), survives), { seed: 3, numRuns: 150 });
  });
});
