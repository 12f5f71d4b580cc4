import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { connect } from 'node:net';
import { promisify } from 'node:util';
import fc from 'fast-check';
import { SetupError } from '#dist/base/errors.js';
import { keepsTheContract } from './contract.mjs';
import { bytesOf, CONNECT_MS, Inbox, World } from './support.mjs';

const makeWorld = () => new World('tcp', '127.0.0.1');
const test = (title, body) => it(title, () => makeWorld().run(body));

function prefix(headerBytes, dataBytes) {
  return Buffer.from(Uint32Array.of(headerBytes, dataBytes).buffer);
}

/** A plain socket to `server`, and what the server makes of it. */
async function rawPeer(server) {
  const socket = connect({ ...server.address, noDelay: true }).on('error', () => {});
  const [far] = await Promise.all([server.next(), once(socket, 'connect')]);
  return { socket: socket.resume(), inbox: new Inbox(far) };
}

describe('TCP @slow', () => {
  keepsTheContract('tcp', makeWorld);

  test('puts messages together however the stream is cut', async (world) => {
    const server = await world.listen();
    const size = fc.oneof(fc.nat(20), fc.nat(100_000));
    const cases = [fc.array(fc.tuple(size, size), { maxLength: 6 }), fc.array(size, { maxLength: 12 })];
    const property = fc.asyncProperty(...cases, async (sizes, cuts) => {
      const { socket, inbox } = await rawPeer(server);
      const sent = sizes.map(([one, other], seed) => ({ header: bytesOf(one, seed), data: bytesOf(other, seed + 9) }));
      let rest = Buffer.concat(sent.flatMap(({ header, data }) => [prefix(header.length, data.length), header, data]));
      for (const cut of cuts) {
        socket.write(rest.subarray(0, cut));
        rest = rest.subarray(cut);
        await world.sleep(1);
      }
      socket.end(rest);
      assert.equal(await inbox.ended, undefined);
      assert.deepEqual(inbox.messages, sent);
    });
    await fc.assert(property, { seed: 1, numRuns: 40 });
  });

  test('closes on a length beyond the limits, before any of the message comes', async (world) => {
    const server = await world.listen();
    for (const lengths of [prefix(2 ** 32 - 1, 0), prefix(0, 2 ** 20 + 1), Buffer.from('GET / HTTP/1.1\r\n')]) {
      const { socket, inbox } = await rawPeer(server);
      socket.write(lengths);
      assert.equal((await inbox.ended).code, 'EMSGSIZE');
    }
  });

  test('reports a peer that leaves in the middle of a message', async (world) => {
    const { socket, inbox } = await rawPeer(await world.listen());
    socket.end(Buffer.concat([prefix(4, 4), bytesOf(7)]));
    assert.equal((await inbox.ended).code, 'ECONNRESET');
    assert.deepEqual(inbox.messages, []);
  });

  test('listens only on the address it is given', async (world) => {
    const { port } = (await world.listen()).address;
    await assert.rejects(world.transport().connect({ host: '127.0.0.2', port }, CONNECT_MS), { code: 'ECONNREFUSED' });
  });

  test('refuses to listen on a name that stands for every address', async (world) => {
    await assert.rejects(world.transport().listen({ host: '0x0', port: 0 }), /0x0 stands for every address.*; give/);
  });

  test('takes host names', async (world) => {
    const { near, far } = await world.pair(await world.listen(world.transport(), 'localhost'));
    far.send(bytesOf(3));
    await world.sleep(20);
    assert.deepEqual((await new Inbox(near).take(1))[0].header, bytesOf(3));
  });

  test('explains an address that is not this host’s', async (world) => {
    await assert.rejects(world.transport().listen({ host: '203.0.113.7', port: 7001 }), (error) => {
      assert(error instanceof SetupError);
      assert.match(error.message, /^Cannot listen on 203\.0\.113\.7:7001: .* not an address of this host; .*\.$/);
      return true;
    });
  });
});

/** Its connections are in TLS from their first byte. */
class TlsWorld extends World {
  create(choice) {
    const transport = super.create(choice);
    const encrypted = (role, connection) => {
      connection.encrypt(role, bytesOf(32));
      return connection;
    };
    return {
      connect: async (...target) => encrypted('caller', await transport.connect(...target)),
      async listen(address) {
        const listener = await transport.listen(address);
        const accept = listener.accept.bind(listener);
        listener.accept = (onConnection) => accept((connection) => onConnection(encrypted('listener', connection)));
        return listener;
      },
      close: () => transport.close(),
    };
  }
}

describe('TCP with TLS @slow', () => {
  keepsTheContract('tcp', () => new TlsWorld('tcp', '127.0.0.1'));
});

describe('a machine without an RDMA device', () => {
  before(function () {
    // Not a reason to fail where skips are forbidden: such a machine is the better equipped.
    if (existsSync('/dev/infiniband')) this.skip();
  });

  it('refuses rdma, with the remedy', () => {
    const isExplained = (error) => error instanceof SetupError && /no RDMA device.*; .*auto or tcp/.test(error.message);
    assert.throws(() => makeWorld().transport('rdma'), isExplained);
  });

  it('loads nothing of RDMA for auto', async () => {
    const script = `require('#dist/net/transport/create-transport.js').createTransport('auto', () => {});
      console.log(Object.keys(require.cache).map((file) => path.basename(file)).join())`;
    const { stdout } = await promisify(execFile)(process.execPath, ['-e', script]);
    assert.match(stdout, /tcp-transport/);
    assert.doesNotMatch(stdout, /rdma|verbs|auto/);
  });
});
