// A call by handle reaches the file of that handle, and no other.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { eventually, readTree } from '../../support/cluster.mjs';
import { nextXid } from './client.mjs';
import { useNode } from './in-process.mjs';
import { useServers } from './servers.mjs';

describe('an NFS call whose path another file takes over', () => {
  const node = useNode({});
  let count = 0;

  /** Two directories with the same names change places just before the server's first `method` on a path in one. */
  async function swapping(method, call) {
    const top = `/swap${++count}`;
    const hooks = {};
    const [{ client }, { client: other }] = [await node.serve({ hooks }), await node.serve()];
    await other.ok('mkdir', await other.place(top));
    for (const name of ['mine', 'theirs']) {
      const { handle } = await other.ok('mkdir', await other.place(`${top}/${name}`));
      await other.write((await other.ok('create', { handle, name: 'file' })).handle, name);
      await other.ok('create', { handle, name: `only-${name}` });
      await other.ok('mkdir', { handle, name: 'dir', set: { mode: 0o755 } });
      await other.ok('symlink', { handle, name: 'link', target: name });
    }
    const handles = { handle: await client.find(`${top}/mine`) };
    for (const name of ['file', 'dir', 'link']) handles[name] = await client.find(`${top}/mine/${name}`);
    const theirs = (name) => ({
      tree: readTree(`${node.dir}${top}/${name}`),
      mode: fs.statSync(`${node.dir}${top}/${name}/dir`).mode,
    });
    const before = theirs('theirs');
    hooks[method] = async (original, path, ...rest) => {
      if (method === 'stat' && path === `${top}/mine`) return original(path, ...rest);
      delete hooks[method];
      for (const [from, to] of [
        ['mine', 'moved'],
        ['theirs', 'mine'],
      ]) {
        await other.ok('rename', { ...(await other.place(`${top}/${from}`)), to: await other.place(`${top}/${to}`) });
      }
      return original(path, ...rest);
    };
    await call(client, handles, `${node.dir}${top}/moved`);
    assert.equal(hooks[method], undefined);
    assert.deepEqual(theirs('mine'), before);
  }

  for (const [procedure, method, argumentsOf, name, isThere] of [
    ['create', 'open', ({ handle }) => ({ handle, name: 'new' }), 'new', true],
    ['mkdir', 'make', ({ handle }) => ({ handle, name: 'new' }), 'new', true],
    ['remove', 'unlink', ({ handle }) => ({ handle, name: 'file' }), 'file', false],
    ['rmdir', 'rmdir', ({ handle }) => ({ handle, name: 'dir' }), 'dir', false],
    ['rename', 'rename', ({ handle }) => ({ handle, name: 'file', to: { handle, name: 'new' } }), 'new', true],
    ['link', 'link', ({ handle, file }) => ({ handle: file, to: { handle, name: 'new' } }), 'new', true],
  ]) {
    it(`makes its ${procedure} in its own directory`, () =>
      swapping(method, async (client, handles, mine) => {
        await client.ok(procedure, argumentsOf(handles));
        assert.equal(fs.existsSync(`${mine}/${name}`), isThere);
      }));
  }

  it('changes the mode of its own directory', () =>
    swapping('setAttributes', async (client, { dir }, mine) => {
      await client.ok('setattr', { handle: dir, set: { mode: 0o777 } });
      assert.equal(fs.statSync(`${mine}/dir`).mode, 0o40777);
    }));

  it('truncates its own file', () =>
    swapping('stat', async (client, { handle }, mine) => {
      await client.ok('create', { handle, name: 'file', how: 'UNCHECKED', set: { size: 0 } });
      assert.equal(fs.statSync(`${mine}/file`).size, 0);
    }));

  it('looks up its own file', () =>
    swapping('stat', async (client, { handle, file }) => {
      assert.deepEqual((await client.ok('lookup', { handle, name: 'file' })).handle, file);
    }));

  it('reads its own link', () =>
    swapping('readlink', async (client, { link }) => {
      assert.equal((await client.ok('readlink', { handle: link })).target, 'mine');
    }));

  it('lists its own directory', () =>
    swapping('list', async (client, { handle }) => {
      assert.deepEqual(await client.names(handle), ['dir', 'file', 'link', 'only-mine']);
    }));
});

describe('an NFS call whose file is replaced and put back @slow', () => {
  const trees = (top) =>
    ['mine', 'theirs'].flatMap((name) => [`${top}/${name}/sub/file`, `${top}/${name}/sub/only-${name}`]);
  const [own, shared] = [trees('/own'), trees('/shared')].map((paths) => Object.fromEntries(paths.map((p) => [p, p])));
  const node = useNode({ ...own, ...shared }, { b: { '/shared/mine/sub/on-b': '', '/shared/theirs/sub/on-b': '' } });

  for (const [top, where] of [
    ['/own', 'on one node'],
    ['/shared', 'on two nodes'],
  ]) {
    /** The paths `one` and `other` change places for just the time of the server's first `method` on `path`. */
    async function swappingTwice([one, other], method, path, call) {
      const hooks = {};
      const [{ client }, { client: mover }] = [await node.serve({ hooks }), await node.serve()];
      const rename = async (from, to) =>
        mover.ok('rename', { ...(await mover.place(top + from)), to: await mover.place(top + to) });
      const swap = async () => {
        await rename(one, '/aside');
        await rename(other, one);
        await rename('/aside', other);
      };
      const handle = await client.find(`${top}/mine/sub`);
      for (const [name, target] of [
        ['/mine/sub/link', 'mine'],
        ['/theirs/sub/link', 'theirs'],
      ]) {
        await mover.status('symlink', { ...(await mover.place(top + name)), target });
      }
      const [file, link] = [await client.find(`${top}/mine/sub/file`), await client.find(`${top}/mine/sub/link`)];
      hooks[method] = async (original, asked, ...rest) => {
        if (asked !== `${top}/mine/sub${path}`) return original(asked, ...rest);
        delete hooks[method];
        await swap();
        return Promise.resolve(original(asked, ...rest)).finally(swap);
      };
      await call(client, { handle, file, link });
      assert.equal(hooks[method], undefined);
    }

    const readsOwnLink = async (client, { link }) =>
      assert.equal((await client.ok('readlink', { handle: link })).target, 'mine');

    for (const [what, paths] of [
      ['its directory', ['/mine/sub', '/theirs/sub']],
      ['a directory above', ['/mine', '/theirs']],
    ]) {
      it(`reads nothing of the other, if that is ${what} ${where}`, async () => {
        await swappingTwice(paths, 'stat', '/file', async (client, { handle, file }) => {
          assert.deepEqual((await client.ok('lookup', { handle, name: 'file' })).handle, file);
        });
        await swappingTwice(paths, 'stat', '/only-mine', (client, { handle }) =>
          client.ok('lookup', { handle, name: 'only-mine' }),
        );
        await swappingTwice(paths, 'list', '', async (client, { handle }) => {
          const names = await client.names(handle);
          assert.deepEqual([names.includes('only-mine'), names.includes('only-theirs')], [true, false]);
        });
        await swappingTwice(paths, 'readlink', '/link', readsOwnLink);
      });
    }

    it(`reads its own symbolic link, if that is the file ${where}`, () =>
      swappingTwice(['/mine/sub/link', '/theirs/sub/link'], 'readlink', '/link', readsOwnLink));
  }
});

describe('NFS handles on several nodes @slow', () => {
  const servers = useServers({ a: {}, b: { '/twin': 'equal' }, c: {} });

  it('go on working when an equal file in another store comes to stand for theirs', async () => {
    const { c, cluster } = servers;
    const handle = await c.find('/twin');
    const { fileid } = await c.stat(handle);
    fs.writeFileSync(`${cluster.node('a').dir}/twin`, 'equal');
    await eventually(async () => !(await c.find('/twin')).equals(handle));
    assert.equal(await c.readText(handle), 'equal');
    assert.equal((await c.write(handle, 'EQ')).status, 'OK');
    assert.equal(await c.readText(handle), 'EQual');
    assert.equal((await c.ok('commit', { handle })).status, 'OK');
    assert.equal((await c.stat(handle)).fileid, fileid);
    assert.equal(await c.readText(await c.find('/twin')), 'EQual');

    // These two have never seen the handle, and it no longer leads to its file's name.
    await c.ok('rename', { ...(await c.place('/twin')), to: await c.place('/united') });
    for (const stranger of [servers.a, servers.b]) {
      assert.equal(await stranger.readText(handle), 'EQual');
      assert.equal((await stranger.stat(handle)).fileid, fileid);
    }
    await c.ok('remove', await c.place('/united'));
    for (const client of [servers.a, servers.b, c]) assert.equal(await client.status('getattr', { handle }), 'STALE');
  });

  it('do not blame a call that is sent again after a SIGKILL for its own work', async () => {
    const handle = await servers.a.find('/');
    await servers.a.ok('create', { handle, name: 'old' });
    const calls = [
      ['mkdir', { handle, name: 'made' }, { xid: nextXid() }],
      ['rename', { handle, name: 'old', to: { handle, name: 'new' } }, { xid: nextXid() }],
    ];
    for (const call of calls) await servers.a.ok(...call);
    await servers.cluster.node('a').restart();
    const resumed = await servers.connect('a');
    assert.deepEqual(await Promise.all(calls.map((call) => resumed.status(...call))), ['IO', 'IO']);
    const mounted = await servers.connect('a');
    assert.equal(await mounted.status('mkdir', await mounted.place('/made')), 'EXIST');
  });
});
