import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import fs from 'node:fs';
import net from 'node:net';
import path from 'node:path';
import { eventually } from '../../support/cluster.mjs';
import { hasProgram, need } from '../../support/needs.mjs';
import { libnfs, urlOf } from './libnfs.mjs';
import { useServers } from './servers.mjs';

const MIB = 1 << 20;
const UNSTABLE = { stability: 'UNSTABLE' };

describe('NFS while a node is killed and restarted @slow', () => {
  const servers = useServers({
    a: { '/dir/on-a': 'a', '/dir/sub/old': 'moved', '/removed': '' },
    b: { '/dir/on-b': 'b', '/written': '' },
    c: {},
  });

  async function restart(name) {
    await servers.cluster.node(name).restart();
    servers[name] = await servers.connect(name);
  }

  it('keeps every handle and cookie of its server, but for the file that is gone', async () => {
    const paths = ['/', '/dir', '/dir/sub', '/dir/on-a', '/dir/on-b', '/dir/sub/old', '/removed'];
    const handles = await Promise.all(paths.map((path) => servers.a.find(path)));
    await servers.a.ok('rename', { ...(await servers.a.place('/dir/sub/old')), to: await servers.a.place('/new') });
    await servers.a.ok('remove', await servers.a.place('/removed'));
    const removed = handles.pop();
    const idsOf = (client) => Promise.all(handles.map(async (handle) => (await client.stat(handle)).fileid));
    const [ids, listing] = [await idsOf(servers.a), await servers.a.list(handles[1])];

    await restart('a');
    for (const client of [servers.a, servers.c]) {
      assert.deepEqual(await idsOf(client), ids);
      assert.equal(await client.readText(handles.at(-1)), 'moved');
      assert.deepEqual(await client.list(handles[1]), listing);
      assert.equal(await client.status('getattr', { handle: removed }), 'STALE');
    }
  });

  it('keeps the handle of a directory that spread to other nodes', async () => {
    const { handle } = await servers.c.ok('mkdir', await servers.c.place('/spread'));
    for (const name of ['a', 'b']) await servers[name].ok('create', { handle, name });
    for (const name of ['a', 'c']) {
      await restart(name);
      assert.deepEqual(await servers[name].names(handle), ['a', 'b']);
    }
  });

  it('keeps serving a directory while the node with its oldest part is lost', async () => {
    const { handle } = await servers.a.ok('mkdir', await servers.a.place('/begun-on-a'));
    await servers.b.ok('create', { handle, name: 'on-b' });
    const [root, { fileid }] = [await servers.b.find('/'), await servers.b.stat(handle)];
    await servers.cluster.node('a').kill();
    const lookUp = () => servers.b.ok('lookup', { handle: root, name: 'begun-on-a' });
    await eventually(async () =>
      /lost/.test((await servers.cluster.fedfs(['status'], { env: { FEDFS_NODE: 'b' } })).stdout),
    );

    assert.equal((await lookUp()).attributes.fileid, fileid);
    assert.equal((await servers.b.stat(handle)).fileid, fileid);
    await servers.b.ok('lookup', { handle, name: 'on-b' });
    await servers.c.stat(root);
    const meanwhile = (await lookUp()).handle;
    await restart('a');
    for (const client of [servers.a, servers.b]) assert.deepEqual(await client.names(meanwhile), ['on-b']);
  });

  for (const [role, name] of [
    ['server', 'a'],
    ["file's home", 'b'],
  ]) {
    it(`changes the write verifier when the ${role} restarts`, async () => {
      const handle = await servers.a.find('/written');
      const { verifier } = await servers.a.write(handle, 'unstable', UNSTABLE);
      await restart(name);
      assert.notDeepEqual((await servers.a.ok('commit', { handle })).verifier, verifier);
    });
  }

  it("holds a write until the file's home is back, and answers other calls meanwhile", async () => {
    const [onA, onB] = [await servers.a.find('/dir/on-a'), await servers.a.find('/dir/on-b')];
    await servers.cluster.node('b').kill();
    const written = servers.a.write(onB, 'B');
    await servers.a.ok('null');
    await restart('b');
    assert.equal((await written).status, 'OK');
    assert.deepEqual([await servers.a.readText(onA), await servers.b.readText(onB)], ['a', 'B']);
  });

  for (const direction of ['in', 'out']) {
    it(`lets libnfs finish copying ${direction} when its server is killed`, async function () {
      need(this, hasProgram('nfs-cp'), 'libnfs-utils');
      const node = servers.cluster.node('a');
      const data = randomBytes(24 * MIB);
      const [local, stored] = [path.join(servers.cluster.root, direction), path.join(node.dir, direction)];
      fs.writeFileSync(direction === 'in' ? local : stored, data);
      if (direction === 'out') {
        await eventually(async () => (await servers.a.status('lookup', await servers.a.place('/out'))) === 'OK');
      }

      const relay = await startRelay(node.nfsPort, 8 * MIB, () => restart('a'));
      try {
        const url = urlOf({ nfs: node.nfs, nfsPort: relay.port }, `//${direction}`);
        await libnfs('nfs-cp', ...(direction === 'in' ? [local, url] : [url, local]));
      } finally {
        await relay.close();
      }
      assert(relay.hasInterrupted);
      assert(fs.readFileSync(direction === 'in' ? stored : local).equals(data));
    });
  }
});

/** Passes TCP on to `port`, and runs `interrupt` in the middle of the record that passes `afterBytes`. */
async function startRelay(port, afterBytes, interrupt) {
  let interruption;
  const listener = net.createServer(async (client) => {
    client.on('error', () => undefined);
    await interruption;
    const server = net.connect(port, '127.0.0.1').on('error', () => undefined);
    for (const [from, to] of [
      [client, server],
      [server, client],
    ]) {
      from.on('close', () => to.destroy());
      from.on('data', (chunk) => ((afterBytes -= chunk.length) > 0 ? undefined : (interruption ??= interrupt())));
      from.pipe(to);
    }
  });
  await once(listener.listen(0, '127.0.0.1'), 'listening');
  return {
    port: listener.address().port,
    get hasInterrupted() {
      return interruption !== undefined;
    },
    close: () => Promise.all([interruption, new Promise((resolve) => listener.close(resolve))]),
  };
}
