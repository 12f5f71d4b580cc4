import assert from 'node:assert/strict';
import { requestsDuring } from '../../support/requests.mjs';
import { useNode } from './in-process.mjs';
import { useServers } from './servers.mjs';

describe('NFS writes to a remote file @slow', () => {
  const node = useNode({}, { b: { '/file': '' } });

  it('are one request each, and open the file only for the second', async () => {
    const { client } = await node.serve();
    const handle = await client.find('/file');
    const costs = [];
    for (const offset of [0, 1]) {
      const { byMessage } = await requestsDuring(() => client.write(handle, 'x', { offset }));
      costs.push(Object.keys(byMessage).filter((name) => /open|write|sync|fstat/.test(name)));
    }
    assert.deepEqual(costs[0], ['toHomeFiles.writeAt']);
    assert.deepEqual(costs[1].sort(), ['toHomeFiles.open', 'toHomeFiles.writeThrough']);
    assert.equal(await client.readText(handle), 'xx');
  });
});

describe('NFS calls with handles that another server gave out @slow', () => {
  const names = Array.from({ length: 20 }, (_, index) => `/dir/f${index}`);
  const node = useNode({}, { b: Object.fromEntries(names.map((name) => [name, 'old'])) });

  it('need no look at their files, and at most two listings of each directory', async () => {
    const { client: other } = await node.serve();
    const handles = await Promise.all(names.map((name) => other.find(name)));
    const calls = { list: 0, stat: 0, open: 0 };
    const counted = (name) => [name, (original, ...args) => (calls[name]++, original(...args))];
    const { client } = await node.serve({ hooks: Object.fromEntries(Object.keys(calls).map(counted)) });
    for (const handle of handles.slice(0, 10)) assert.equal((await client.write(handle, 'new')).status, 'OK');
    for (const handle of handles.slice(10)) await client.ok('read', { handle, offset: 1, count: 1 });
    assert.ok(calls.list <= 3 && calls.stat + calls.open === 0, JSON.stringify(calls));
    assert.deepEqual([await other.readText(handles[9]), await other.readText(handles[10])], ['new', 'old']);
  });
});

describe('an NFS write to a remote file that its server has not opened @slow', () => {
  const servers = useServers(
    { a: {}, b: { '/file': '', '/kept/file': 'older' }, c: {} },
    { config: { policies: [{ path: '/kept', history: { versions: 10 } }] } },
  );

  it('keeps the contents that it overwrites, under a history policy', async () => {
    await servers.a.write(await servers.a.find('/kept/file'), 'the new one');
    assert.equal(await servers.cluster.output(['cat', '/kept/file']), 'the new one');
    assert.ok((await servers.cluster.json(['history', '/kept/file'])).some(({ size }) => size === 'older'.length));
  });

  it('is sent again if its home restarts before the commit', async () => {
    const handle = await servers.a.find('/file');
    const { verifier } = await servers.a.write(handle, 'data', { stability: 'UNSTABLE' });
    await servers.cluster.node('b').restart();
    assert.ok(!verifier.equals((await servers.a.ok('commit', { handle })).verifier));
  });
});
