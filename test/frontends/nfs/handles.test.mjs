import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { eventually } from '../../support/cluster.mjs';
import { useNode } from './in-process.mjs';
import { emptyFiles, useServers } from './servers.mjs';

const nested = (depth) => `/depth${depth}${'/d'.repeat(depth - 2)}/file`;
const contested = (text) => ({ '/twin': 'same', '/rivals/file': text, '/touched/file': text });
const DEPTHS = [2, 14, 15, 22, 42, 43, 300];

describe('NFS file handles across nodes @slow', () => {
  const servers = useServers({
    a: { '/dir/on-a': 'a', '/links/one': 'linked', '/equal': 'same', '/differs': 'one', ...contested('first') },
    b: { '/dir/on-b': 'b', '/dir/sub/deep': 'deep', '/victim': 'old', '/winner': 'new', '/again': 'first' },
    c: { '/equal': 'same', '/differs': 'other', ...contested('second') },
  });
  servers.checkCapture();
  const rename = async (client, from, to) =>
    client.ok('rename', { ...(await client.place(from)), to: await client.place(to) });

  it('follow files and directories that another node renames', async () => {
    const { a, b, c } = servers;
    const [directory, onA, deep] = [await a.find('/dir'), await a.find('/dir/on-a'), await a.find('/dir/sub/deep')];
    await rename(b, '/dir/on-a', '/dir/sub/moved');
    await rename(b, '/dir', '/renamed');
    for (const client of [c, a, b]) {
      assert.deepEqual([await client.readText(onA), await client.readText(deep)], ['a', 'deep']);
      assert.deepEqual(await client.names(directory), ['on-b', 'sub']);
    }
    assert.deepEqual(await a.find('/renamed/sub/moved'), onA);
    assert.deepEqual(await c.find('/renamed'), directory);
  });

  it('stay with a directory that spreads to more nodes', async () => {
    const { handle } = await servers.c.ok('mkdir', await servers.c.place('/spreading'));
    for (const name of ['b', 'a', 'c']) await servers[name].ok('create', { handle, name });
    for (const name of ['a', 'b', 'c']) assert.deepEqual(await servers[name].find('/spreading'), handle);
  });

  it('stay with a file that has equal copies, or rivals, when it is written', async () => {
    const root = await servers.b.find('/');
    const names = (await servers.b.names(root)).filter((name) => /^(equal|differs)/.test(name));
    assert.equal(names.length, 3);
    for (const [name, handle] of await Promise.all(names.map(async (name) => [name, await servers.b.find(name)]))) {
      assert.equal((await servers.c.write(handle, `now ${name}`)).status, 'OK');
      assert.equal(await servers.a.readText(handle), `now ${name}`);
      assert.deepEqual(await servers.b.find(name), handle);
    }
  });

  it('follow a file that lost its name to a rival when their directory is renamed', async () => {
    const { a, b } = servers;
    const files = (await a.list(await a.find('/rivals'), { procedure: 'readdirplus' })).slice(2);
    await rename(b, '/rivals', '/rivals-moved');
    const texts = await Promise.all(files.map(({ handle }) => a.readText(handle)));
    assert.deepEqual(texts.sort(), ['first', 'second']);
  });

  it('change the mode of every copy of a file, and the times of no rival', async () => {
    const { b, cluster } = servers;
    await b.ok('setattr', { handle: await b.find('/twin'), set: { mode: 0o600 } });
    for (const name of ['a', 'c']) assert.equal(fs.statSync(`${cluster.node(name).dir}/twin`).mode & 0o777, 0o600);

    const handle = await b.find('/touched/file');
    const text = await b.readText(handle);
    await b.ok('setattr', { handle, set: { mtime: { seconds: 1, nanoseconds: 0 } } });
    assert.equal((await b.stat(handle)).mtime.seconds, 1);
    const named = ['a', 'c'].map((name) => `${cluster.node(name).dir}/touched/file`).filter(fs.existsSync);
    assert.deepEqual(
      named.map((file) => fs.readFileSync(file, 'utf8')),
      [text],
    );
  });

  it('outlive the link that they came from', async () => {
    const { b, c } = servers;
    const handle = await b.find('/links/one');
    await c.ok('link', { handle, to: await c.place('/two') });
    await c.ok('remove', await c.place('/links/one'));
    assert.deepEqual([await b.readText(handle), await c.readText(handle)], ['linked', 'linked']);
  });

  it('go stale on every node when the file is replaced, or removed and made again', async () => {
    const { a, b, c } = servers;
    const handles = [await a.find('/victim'), await a.find('/again')];
    for (const handle of handles) await a.readText(handle);
    await rename(b, '/winner', '/victim');
    await b.ok('remove', await b.place('/again'));
    await b.ok('create', await b.place('/again'));
    for (const client of [a, b, c]) {
      for (const handle of handles) assert.equal((await client.write(handle, 'late')).status, 'STALE');
    }
    assert.equal(await a.readText(await a.find('/victim')), 'new');
  });
});

describe('NFS file handles on a server that has never seen them @slow', () => {
  const node = useNode({
    ...Object.fromEntries(DEPTHS.map((depth) => [nested(depth), `at ${depth}`])),
    ...emptyFiles('/big', 'f', 5000),
    ...emptyFiles('/gone', 'f', 8),
    '/near/old': 'near',
    '/far/old': 'far',
    '/seen/old': 'seen',
    '/held/old': 'held',
  });
  const handleOf = async (path) => (await node.serve()).client.find(path);

  async function serveCounting() {
    const counts = { scans: 0, mostScansAtOnce: 0, pages: 0 };
    let running = 0;
    const hooks = {
      list: (list, ...args) => (counts.pages++, list(...args)),
      async locate(locate, file, lastPath, scan) {
        if (!scan) return locate(file, lastPath, scan);
        counts.scans++;
        counts.mostScansAtOnce = Math.max(counts.mostScansAtOnce, ++running);
        await nextTurn();
        return locate(file, lastPath, scan).finally(() => running--);
      },
    };
    return { counts, ...(await node.serve({ hooks })) };
  }

  it('lead to files at any depth, with a scan only beyond 42 names', async () => {
    const { client, counts } = await serveCounting();
    for (const depth of DEPTHS) {
      counts.scans = 0;
      assert.equal(await client.readText(await handleOf(nested(depth))), `at ${depth}`);
      assert.equal(counts.scans, depth > 42 ? 1 : 0);
    }
  });

  it('stay the same when the client renames their file', async () => {
    const handle = await handleOf('/held/old');
    const { client } = await node.serve();
    await client.ok('rename', { ...(await client.place('/held/old')), to: await client.place('/held/new') });
    assert.deepEqual(await client.find('/held/new'), handle);
  });

  it('lead into a large directory without listing all of it', async () => {
    const { client, counts } = await serveCounting();
    await client.stat(await handleOf('/big/f4321'));
    assert.deepEqual([counts.pages, counts.scans], [2, 0]);
  });

  it('lead to files that another program moved, with no scan if they stayed in their directory', async () => {
    const [near, far] = [await handleOf('/near/old'), await handleOf('/far/old')];
    fs.renameSync(`${node.dir}/near/old`, `${node.dir}/near/new`);
    fs.renameSync(`${node.dir}/far/old`, `${node.dir}/elsewhere`);
    const { client: watcher } = await node.serve();
    await eventually(async () => (await watcher.names(await watcher.find('/near'))).includes('new'));
    await eventually(async () => (await watcher.names(await watcher.find('/'))).includes('elsewhere'));

    const { client, counts } = await serveCounting();
    assert.deepEqual([await client.readText(near), counts.scans], ['near', 0]);
    assert.deepEqual([await client.readText(far), counts.scans], ['far', 1]);
  });

  it('go stale, once seen, without a look at each file beside them', async () => {
    const { client: remover } = await node.serve();
    let stats = 0;
    const { client } = await node.serve({ hooks: { stat: (stat, path) => (stats++, stat(path)) } });
    const handle = await client.find('/big/f7');
    await remover.ok('remove', await remover.place('/big/f7'));
    stats = 0;
    assert.equal(await client.status('getattr', { handle }), 'STALE');
    assert(stats < 10, `${stats} files were examined`);
  });

  it('follow, once seen, a file that another program renames in its directory', async () => {
    const { client } = await node.serve();
    const [directory, handle] = [await client.find('/seen'), await client.find('/seen/old')];
    fs.renameSync(`${node.dir}/seen/old`, `${node.dir}/seen/new`);
    await eventually(async () => (await client.names(directory)).includes('new'));
    assert.equal(await client.readText(handle), 'seen');
  });

  it('cost one scan for each file that is gone, two at a time', async () => {
    const { client: remover } = await node.serve();
    const directory = await remover.find('/gone');
    const files = (await remover.list(directory, { procedure: 'readdirplus' })).slice(2);
    for (const { name } of files) await remover.ok('remove', { handle: directory, name });

    const { client, counts } = await serveCounting();
    for (let round = 0; round < 2; round++) {
      const statuses = await Promise.all(
        [...files, ...files].map(({ handle }) => client.status('getattr', { handle })),
      );
      assert.deepEqual(new Set(statuses), new Set(['STALE']));
    }
    assert.equal(counts.scans, files.length);
    assert(counts.mostScansAtOnce <= 2);
  });

  it('reach nothing when any bit is changed, or the secret is another', async () => {
    const { client, counts } = await serveCounting();
    const real = await client.find('/big/f1');
    for (let bit = 0; bit < real.length * 8; bit++) {
      const handle = Buffer.from(real);
      handle[bit >> 3] ^= 1 << (bit & 7);
      assert.match(await client.status('getattr', { handle }), /^(STALE|BADHANDLE)$/);
    }
    for (const handle of [Buffer.alloc(0), real.subarray(0, 20), Buffer.alloc(64)]) {
      assert.equal(await client.status('getattr', { handle }), 'BADHANDLE');
    }
    assert.deepEqual([counts.pages, counts.scans], [0, 0]);
    const other = await node.serve({ secret: randomBytes(32) });
    assert.equal(await other.client.status('getattr', { handle: real }), 'STALE');
  });
});
