import assert from 'node:assert/strict';
import os from 'node:os';
import { ConfigError, SetupError } from '#dist/base/errors.js';
import { eventually } from '../../support/cluster.mjs';
import { isRoot, need } from '../../support/needs.mjs';
import { decodeReply, encodeCall, fragment } from './client.mjs';
import { useNode } from './in-process.mjs';
import { PROCEDURES, u32 } from './protocol.mjs';
import { useServers } from './servers.mjs';

async function connectFromPrivilegedPort(servers, name) {
  for (let localPort = 900; ; localPort--) {
    try {
      return await servers.connect(name, { localPort });
    } catch (error) {
      if (error.code !== 'EADDRINUSE') throw error;
    }
  }
}

describe('who NFS lets in @slow', () => {
  const config = { nfsAllow: ['127.0.0.1/32'], nfsSecurePorts: undefined, nfsRootSquash: undefined };
  const servers = useServers({ a: {} }, { config });
  const logged = (pattern) => eventually(() => pattern.test(servers.cluster.node('a').program.stderr));

  it('refuses another address, and logs the setting that allows it', async () => {
    const client = await servers.connect('a', { localAddress: '127.0.0.9' }).catch(() => undefined);
    assert.equal((await client?.status('null')) ?? 'CLOSED', 'CLOSED');
    await logged(/refused 127\.0\.0\.9.*add 127\.0\.0\.9\/32 to nfsAllow/);
  });

  it('refuses an unprivileged port all but a ping, and logs once the setting that allows it', async () => {
    await servers.a.ok('null');
    assert.equal(await servers.a.status('mnt', { path: '/' }), 'AUTH_TOOWEAK');
    assert.equal(await servers.a.status('getattr', { handle: Buffer.alloc(8) }), 'AUTH_TOOWEAK');
    await logged(/nfsSecurePorts: false/);
    assert.equal(servers.cluster.node('a').program.stderr.match(/nfsSecurePorts/g).length, 1);
  });

  it('takes a privileged port, and squashes root', async function () {
    need(this, isRoot, 'root');
    const client = await connectFromPrivilegedPort(servers, 'a');
    assert.equal(await client.status('mkdir', await client.place('/by-root')), 'ACCES');
  });
});

describe('the RPC layer of NFS', () => {
  const node = useNode({ '/file': 'text' });

  it('names what it does not serve', async () => {
    const { client } = await node.serve();
    assert.deepEqual(await client.call('null', {}, { rpcVersion: 3 }), { status: 'RPC_MISMATCH', low: 2, high: 2 });
    assert.deepEqual(await client.call('null', {}, { version: 4 }), { status: 'PROG_MISMATCH', low: 3, high: 3 });
    assert.equal(await client.status('null', {}, { program: 100021 }), 'PROG_UNAVAIL');
    assert.equal(await client.status('null', {}, { procedure: 22 }), 'PROC_UNAVAIL');
    assert.equal(await client.status('getattr', { handle: Buffer.alloc(65) }), 'GARBAGE_ARGS');
  });

  it('refuses credentials of another flavor, cut short, or with 17 groups', async () => {
    const { client } = await node.serve();
    for (const options of [
      { credentials: { flavor: 6, body: Buffer.alloc(0) } },
      { credentials: { flavor: 1, body: Buffer.alloc(12) } },
      { credentials: { flavor: 0, body: Buffer.alloc(404) } },
      { user: { uid: 1, groups: Array(17).fill(1) } },
    ]) {
      assert.equal(await client.status('mnt', { path: '/' }, options), 'AUTH_BADCRED');
    }
  });

  it('answers a call that comes in fragments, even after the client has closed its side', async () => {
    const { client } = await node.serve();
    const call = encodeCall('read', { handle: await client.find('/file'), count: 9 });
    const pieces = [call.subarray(0, 7), Buffer.alloc(0), call.subarray(7), Buffer.alloc(0)];
    client.socket.end(Buffer.concat(pieces.map((piece, index) => fragment(piece, index === 3))));
    const { data } = decodeReply(PROCEDURES.read, await client.replyTo(call.readUInt32BE()));
    assert.equal(data.toString(), 'text');
    await client.closed;
  });

  it('closes only the connection that sends too much, or no call', async () => {
    const { client, connect, logged } = await node.serve();
    const half = fragment(Buffer.alloc(600_000), false);
    const reply = encodeCall('null', {}, { type: 1 });
    for (const bytes of [
      u32.encode(2 ** 32 - 1),
      Buffer.concat([half, half]),
      fragment(reply),
      fragment(Buffer.alloc(3)),
    ]) {
      const offender = await connect();
      offender.socket.write(bytes);
      await offender.closed;
    }
    await client.find('/file');
    assert(logged.some((line) => /a record is above \d+ bytes/.test(line)));
  });

  it('makes room for a new connection by closing the quietest @slow', async () => {
    const { client, connect } = await node.serve();
    const quietest = await connect();
    await quietest.ok('null');
    await client.ok('null');
    for (let count = 2; count <= 1024; count++) await connect();
    await quietest.closed;
    await client.ok('null');
  });

  it('serves IPv6, with a command that mounts it', async function () {
    const addresses = Object.values(os.networkInterfaces()).flat();
    need(
      this,
      addresses.some(({ address }) => address === '::1'),
      'IPv6 on loopback',
    );
    const { client, logged } = await node.serve({ address: { host: '::1', port: 0 } });
    await client.find('/file');
    assert.match(logged[0], /proto=tcp6,.* '\[::1\]:\/' \/mnt$/);
  });

  it('says why it cannot start', async () => {
    const { address } = (await node.serve()).server;
    const fails = (type, pattern) => (error) => error instanceof type && pattern.test(error.message);
    await assert.rejects(node.serve({ address }), fails(SetupError, /127\.0\.0\.1:\d+: the port is taken/));
    await assert.rejects(node.serve({ allow: ['10.0.0.0/33'] }), fails(ConfigError, /10\.0\.0\.0\/33.*nfsAllow/));
  });
});
