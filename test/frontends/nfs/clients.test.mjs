import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import path from 'node:path';
import { connect } from 'fedfs';
import { runBesideGuest } from '../../support/guest.mjs';
import { hasProgram, isRoot, need } from '../../support/needs.mjs';
import { libnfs, urlOf } from './libnfs.mjs';
import { emptyFiles, useServers } from './servers.mjs';

describe('libnfs as the client @slow', () => {
  const trees = { a: emptyFiles('/many', 'a', 300), b: { ...emptyFiles('/many', 'b', 300), '/docs/note': 'hello' } };
  const prepare = (context) => need(context, hasProgram('nfs-cp'), 'libnfs-utils');
  const servers = useServers(trees, { prepare });
  servers.checkCapture();
  const url = (name, file) => urlOf(servers.cluster.node(name), file);

  it('lists the files of both nodes', async () => {
    const lines = (await libnfs('nfs-ls', url('a', '/many'))).trim().split('\n');
    const expected = Object.keys({ ...trees.a, ...trees.b }).filter((file) => file.startsWith('/many'));
    assert.deepEqual(lines.map((line) => `/many/${line.split(' ').at(-1)}`).sort(), expected.sort());
  });

  it("reads another node's file", async () => {
    assert.equal(await libnfs('nfs-cat', url('a', '/docs/note')), 'hello');
  });

  it('writes through one node and reads back through the other', async () => {
    const [source, copy] = ['source', 'copy'].map((name) => path.join(servers.cluster.root, name));
    const data = randomBytes(5_000_001);
    fs.writeFileSync(source, data);
    await libnfs('nfs-cp', source, url('a', '/docs/large'));
    await libnfs('nfs-cp', url('b', '/docs/large'), copy);
    assert(fs.readFileSync(copy).equals(data));
  });
});

describe('NFS, the mount and the library together @slow', () => {
  const prepare = (context) => need(context, isRoot && fs.existsSync('/dev/fuse'), 'root and FUSE');
  const servers = useServers({ a: {}, b: {} }, { prepare, nodes: { a: { mount: true } } });
  let federation;
  before(async () => (federation = await connect({ config: servers.cluster.configFile })));
  after(() => federation?.close());

  const throughFs = (api, root) => ({
    write: (name, text) => api.writeFile(`${root}/${name}`, text),
    read: (name) => api.readFile(`${root}/${name}`, 'utf8'),
    rename: (from, to) => api.rename(`${root}/${from}`, `${root}/${to}`),
    remove: (name) => api.unlink(`${root}/${name}`),
    list: () => api.readdir(`${root}/`),
  });
  const throughNfs = (client, handle) => ({
    async write(name, text) {
      const file = await client.ok('create', { handle, name, set: { size: 0 } });
      await client.write(file.handle, text, { stability: 'UNSTABLE' });
    },
    read: async (name) => client.readText(await client.find(name)),
    rename: (name, to) => client.ok('rename', { handle, name, to: { handle, name: to } }),
    remove: (name) => client.ok('remove', { handle, name }),
    list: () => client.names(handle),
  });

  it("see each other's changes at once", async () => {
    const root = await servers.a.find('/');
    const ways = [
      throughNfs(servers.a, root),
      throughNfs(servers.b, root),
      throughFs(fs.promises, servers.cluster.node('a').mount),
      throughFs(federation.fs, ''),
    ];
    async function allSee(name, text) {
      for (const way of ways) {
        assert.deepEqual(await way.list(), name ? [name] : []);
        if (name) assert.equal(await way.read(name), text);
      }
    }

    for (const maker of ways) {
      for (const changer of ways) {
        await maker.write('file', 'the first text');
        await allSee('file', 'the first text');
        await changer.write('file', 'the second');
        await allSee('file', 'the second');
        await changer.rename('file', 'moved');
        await allSee('moved', 'the second');
        await changer.remove('moved');
        await allSee();
      }
    }
  });
});

describe("Linux's NFS client @slow", () => {
  it('passes in the guest', function () {
    return runBesideGuest(this, new URL('kernel.host.mjs', import.meta.url));
  });
});
