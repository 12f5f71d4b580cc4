import assert from 'node:assert/strict';
import { countersDuring } from '../../federal/support.mjs';
import { emptyFiles, useServers } from './servers.mjs';

const LONG = 'n'.repeat(250);
const namesIn = (tree, directory) =>
  Object.keys(tree)
    .filter((path) => path.startsWith(`${directory}/`))
    .map((path) => path.slice(directory.length + 1));

describe('NFS listings @slow', () => {
  const a = { ...emptyFiles('/big', 'a', 1500), ...emptyFiles('/doomed', 'a', 150), '/links/file': '' };
  const b = { ...emptyFiles('/big', 'b', 1500), ...emptyFiles('/doomed', 'b', 150), ...emptyFiles('/long', LONG, 9) };
  const all = (directory) => namesIn({ ...a, ...b }, directory).sort();
  const servers = useServers({ a, b });
  servers.checkCapture();

  for (const procedure of ['readdir', 'readdirplus']) {
    it(`${procedure} gives every name of both nodes once, within the size asked for`, async () => {
      const handle = await servers.a.find('/big');
      for (const count of [1000, 32_768, 2 ** 32 - 1]) {
        const names = [];
        for await (const page of servers.a.pages(handle, { procedure, count })) {
          const headerBytes = 28;
          assert(page.record.length - headerBytes <= count);
          names.push(...page.entries.map(({ name }) => name));
        }
        assert.deepEqual(names.sort(), ['.', '..', ...all('/big')]);
      }
    });

    it(`${procedure} says when there is no room for the next entry`, async () => {
      const handle = await servers.a.find('/long');
      assert.equal(await servers.a.status(procedure, { handle, count: 10 }), 'TOOSMALL');
      assert.equal(await servers.a.status(procedure, { handle, cookie: 2, count: 300 }), 'TOOSMALL');
    });
  }

  it("fetches the attributes of another node's files in batches", async () => {
    const handle = await servers.b.find('/big');
    const list = () => servers.b.list(handle, { procedure: 'readdirplus', count: 32_768 });
    const { b } = await countersDuring({ stats: () => servers.cluster.json(['stats']) }, list);
    assert.ok(b.requestsSent < 100, `${b.requestsSent} requests for 1,500 files`);
  });

  it('gives the ids, attributes and handles that a lookup gives', async () => {
    const handle = await servers.a.find('/long');
    for (const entry of await servers.a.list(handle, { procedure: 'readdirplus' })) {
      const found = await servers.b.ok('lookup', { handle, name: entry.name });
      assert.deepEqual([entry.fileid, entry.handle], [found.attributes.fileid, found.handle], entry.name);
      assert.deepEqual(entry.attributes.mtime, found.attributes.mtime);
    }
  });

  it('goes on from a cookie on another node, while names come and go', async () => {
    const handle = await servers.a.find('/big');
    const seen = [];
    for (let turn = 0, cookie = 0, eof = false; !eof; turn++) {
      const [lister, changer] = turn % 2 ? [servers.a, servers.b] : [servers.b, servers.a];
      const page = await lister.ok('readdir', { handle, cookie, count: 8192 });
      seen.push(...page.entries.map(({ name }) => name));
      ({ eof } = page);
      cookie = page.entries.at(-1)?.cookie;
      if (turn > 0) await changer.ok('remove', { handle, name: `new${turn - 1}` });
      if (!eof) await changer.ok('create', { handle, name: `new${turn}` });
    }
    assert.deepEqual(seen.filter((name) => /^[ab]/.test(name)).sort(), all('/big'));
  });

  it('stays exact while the lister deletes what it has seen', async () => {
    const handle = await servers.a.find('/doomed');
    const seen = [];
    for await (const { entries } of servers.a.pages(handle, { count: 1024 })) {
      const names = entries.map(({ name }) => name).filter((name) => !name.startsWith('.'));
      await Promise.all(names.map((name) => servers.a.ok('remove', { handle, name })));
      seen.push(...names);
    }
    assert.deepEqual(seen.sort(), all('/doomed'));
    assert.deepEqual(await servers.b.names(handle), []);
  });

  it('lists each hard link of one file', async () => {
    const [handle, file] = [await servers.b.find('/links'), await servers.b.find('/links/file')];
    const names = Array.from({ length: 40 }, (_, index) => `link${index}`);
    for (const name of names) await servers.b.ok('link', { handle: file, to: { handle, name } });
    assert.deepEqual(await servers.a.names(handle, { count: 200 }), ['file', ...names].sort());
    const entries = (await servers.b.list(handle, { procedure: 'readdirplus' })).slice(2);
    assert.deepEqual(new Set(entries.map((entry) => entry.handle.toString('hex'))), new Set([file.toString('hex')]));
  });

  it('ends at a cookie beyond all names', async () => {
    const page = await servers.a.ok('readdir', { handle: await servers.a.find('/big'), cookie: 2n ** 63n, count: 999 });
    assert.deepEqual([page.entries, page.eof], [[], true]);
  });
});
