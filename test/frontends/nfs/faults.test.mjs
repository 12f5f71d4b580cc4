import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { FsError } from '#dist/base/errors.js';
import { LocalFile } from '#dist/store/local-file.js';
import { eventually } from '../../support/cluster.mjs';
import { need } from '../../support/needs.mjs';
import { nextXid } from './client.mjs';
import { useNode } from './in-process.mjs';
import { emptyFiles } from './servers.mjs';

const MIB = 1 << 20;
const UNSTABLE = { stability: 'UNSTABLE' };
const lost = () => Promise.reject(new FsError('EIO', 'node b is lost'));

/** Hooks under which a file is opened for its first use too. */
const OPENING_AT_ONCE = { readAt: () => undefined, writeAt: () => undefined };

/** A hook that fails `count` times, after doing the work if `isDoneAnyway`. */
function failing(count, error, isDoneAnyway = false) {
  return async (original, ...args) => {
    if (count-- <= 0) return original(...args);
    if (isDoneAnyway) await original(...args);
    throw error;
  };
}

describe('NFS over a file system that fails or stalls @slow', () => {
  const node = useNode({ '/file': '', '/slow': 'slow', ...emptyFiles('/many', 'f', 300) });
  const newPlace = (client) => client.place(`/new-${nextXid()}`);

  describe('the write verifier', () => {
    async function changesAfter(fileHooks, disturb) {
      const { client } = await node.serve({ hooks: OPENING_AT_ONCE, fileHooks });
      const handle = await client.find('/file');
      const { verifier } = await client.write(handle, 'data', UNSTABLE);
      await disturb(client, handle);
      return !verifier.equals((await client.ok('commit', { handle })).verifier);
    }

    function closing(error) {
      const hooks = {
        async close(close) {
          await close();
          hooks.hasClosed = true;
          if (error) throw error;
        },
      };
      return hooks;
    }

    it('stays when an idle file is closed', async () => {
      const hooks = closing();
      assert.equal(await changesAfter(hooks, () => eventually(() => hooks.hasClosed)), false);
    });

    it('changes when that close fails', async () => {
      const hooks = closing(new FsError('ENOSPC'));
      assert.equal(await changesAfter(hooks, () => eventually(() => hooks.hasClosed)), true);
    });

    it("changes when the file's home restarts while it is closed", async () => {
      const hooks = closing();
      const restart = async () => {
        await eventually(() => hooks.hasClosed);
        hooks.homeIncarnation = (number) => number + 1;
      };
      assert.equal(await changesAfter(hooks, restart), true);
    });

    it("changes when another client's write gets the error", async () => {
      const hooks = {};
      const fillDisk = async (client, handle) => {
        hooks.writeThrough = failing(1, new FsError('ENOSPC'));
        assert.equal((await client.write(handle, 'more', UNSTABLE)).status, 'NOSPC');
      };
      assert.equal(await changesAfter(hooks, fillDisk), true);
    });

    it('changes when a write fails for which the file is not opened', async () => {
      const hooks = {};
      const { client } = await node.serve({ hooks });
      const handle = await client.find('/file');
      const { verifier } = await client.write(handle, 'data', UNSTABLE);
      // So many other files that its next write is a first one again.
      for (let index = 0; index < 40; index++) await client.readText(await client.find(`/many/f${index}`));
      hooks.writeAt = failing(1, new FsError('ENOSPC'));
      assert.equal((await client.write(handle, 'more', UNSTABLE)).status, 'NOSPC');
      assert.ok(!verifier.equals((await client.ok('commit', { handle })).verifier));
    });

    it('changes when a sync fails and its repeat succeeds', async () => {
      assert.equal(await changesAfter({ sync: failing(1, new FsError('EIO')) }, () => undefined), true);
    });
  });

  const syncFile = LocalFile.prototype.sync;
  afterEach(() => (LocalFile.prototype.sync = syncFile));

  it('puts each change on disk before it answers', async () => {
    const synced = [];
    const syncDirectory = async (sync, path, ...rest) => {
      await sync(path, ...rest);
      synced.push(path);
    };
    LocalFile.prototype.sync = async function (dataOnly) {
      await syncFile.call(this, dataOnly);
      synced.push(dataOnly ? 'data' : 'file');
    };
    const { client } = await node.serve({ hooks: { syncDirectory } });
    const [root, many, file] = [await client.find('/'), await client.find('/many'), await client.find('/file')];
    const at = (name, handle = root) => ({ handle, name });
    const data = { handle: file, count: 1, data: Buffer.from('x') };
    for (const [procedure, args, expected] of [
      ['create', at('f'), ['/']],
      ['create', { ...at('x'), how: 'EXCLUSIVE' }, ['/', 'file']],
      ['mkdir', at('d'), ['/']],
      ['symlink', { ...at('s'), target: 'f' }, ['/']],
      ['link', { handle: file, to: at('l') }, ['/']],
      ['rename', { ...at('f'), to: at('f', many) }, ['/', '/many']],
      ['remove', at('f', many), ['/many']],
      ['rmdir', at('d'), ['/']],
      ['setattr', { handle: file, set: { mode: 0o600 } }, ['file']],
      ['write', { ...data, stability: 'FILE_SYNC' }, ['file']],
      ['write', { ...data, stability: 'DATA_SYNC' }, ['data']],
      ['write', { ...data, ...UNSTABLE }, []],
      ['commit', { handle: file }, ['file']],
    ]) {
      await client.ok(procedure, args);
      assert.deepEqual(synced.splice(0).sort(), expected, procedure);
    }
  });

  it('waits for a lost node to come back, and makes no change twice', async () => {
    const error = new FsError('EIO', 'node b is lost');
    const hooks = {};
    const { client } = await node.serve({ hooks });
    const [first, second] = [await newPlace(client), await newPlace(client)];
    Object.assign(hooks, { stat: failing(2, error), syncDirectory: failing(2, error) });
    await client.ok('mkdir', first);
    Object.assign(hooks, { rmdir: failing(1, error, true), open: failing(1, error, true) });
    await client.ok('rmdir', first);
    const { handle, attributes } = await client.ok('create', { ...second, how: 'EXCLUSIVE' });
    assert.equal(attributes.mode, 0o600);
    Object.assign(hooks, { rename: failing(1, error, true), link: failing(1, error, true) });
    await client.ok('rename', { ...second, to: first });
    assert.equal((await client.ok('link', { handle, to: second })).attributes.nlink, 2);
  });

  it('does not remove a new file when it tries a removal again', async () => {
    const hooks = {};
    const [{ client }, { client: other }] = [await node.serve({ hooks }), await node.serve()];
    const place = await newPlace(client);
    await client.ok('link', { handle: await client.find('/slow'), to: place });
    hooks.unlink = async (unlink, path) => {
      delete hooks.unlink;
      await unlink(path);
      await other.ok('create', place);
      return lost();
    };
    await client.ok('remove', place);
    await client.ok('lookup', place);
  });

  it('follows a directory that is renamed in the middle of a call', async () => {
    const hooks = {};
    const [{ client }, { client: other }] = [await node.serve({ hooks }), await node.serve()];
    let place = await newPlace(client);
    const { handle } = await client.ok('mkdir', place);
    const overtake = (method) => {
      hooks[method] = async (original, ...args) => {
        delete hooks[method];
        const [from, to] = [place, (place = await newPlace(other))];
        await other.ok('rename', { ...from, to });
        return original(...args);
      };
    };
    for (const [method, procedure, args] of [
      ['open', 'create', { name: 'f' }],
      ['list', 'readdir', { count: 4096 }],
      ['setAttributes', 'setattr', { set: { mode: 0o755 } }],
      ['rename', 'rename', { name: 'f', to: { handle, name: 'g' } }],
      ['unlink', 'remove', { name: 'g' }],
    ]) {
      overtake(method);
      await client.ok(procedure, { handle, ...args });
      assert.equal(hooks[method], undefined);
    }

    const synced = [];
    const { client: noting } = await node.serve({
      hooks: {
        async syncDirectory(sync, path) {
          if (synced.push(path) === 1) await other.ok('rename', { ...place, to: await other.place('/overtaken') });
          return sync(path);
        },
      },
    });
    await noting.ok('mkdir', { handle, name: 'd' });
    assert.equal(synced.at(-1), '/overtaken');
  });

  it("does not rename over another's file that appears meanwhile in a sticky directory", async function () {
    need(this, process.getuid() === 0, 'root');
    const hooks = {};
    const [{ client }, { client: other }] = [await node.serve({ hooks }), await node.serve()];
    const { handle } = await client.ok('mkdir', { ...(await newPlace(client)), set: { mode: 0o1777 } });
    const [from, to] = ['from', 'to'].map((name) => ({ handle, name }));
    await client.ok('create', from, { user: { uid: 1001 } });
    hooks.rename = async (rename, ...args) => {
      delete hooks.rename;
      await other.ok('create', to, { user: { uid: 1002 } });
      return rename(...args);
    };
    assert.equal(await client.status('rename', { ...from, to }, { user: { uid: 1001 } }), 'PERM');
  });

  it('finishes an exclusive create that the last server began', async () => {
    const { client: earlier } = await node.serve({ fileHooks: { setAttributes: lost }, patienceMs: 0 });
    const args = { ...(await newPlace(earlier)), how: 'EXCLUSIVE', verifier: randomBytes(8) };
    assert.equal(await earlier.status('create', args), 'IO');
    const { ctime } = (await earlier.ok('lookup', args)).attributes;
    await eventually(() => Date.now() > ctime.seconds * 1000 + ctime.nanoseconds / 1e6 + 1);
    const { client } = await node.serve();
    await client.ok('create', args);
    assert.equal(await client.status('create', { ...args, verifier: randomBytes(8) }), 'EXIST');
  });

  it('gives IO, not STALE, for a node that stays lost, and waits for it only once', async () => {
    const handle = await (await node.serve()).client.find('/file');
    let tries = 0;
    const hooks = { stat: lost, locate: (_, file, lastPath, scan) => ((tries += Number(scan)), lost()) };
    const { client } = await node.serve({ hooks, patienceMs: 1000 });
    assert.equal(await client.status('getattr', { handle }), 'IO');
    tries = 0;
    assert.equal(await client.status('getattr', { handle }), 'IO');
    assert.equal(tries, 1);
    delete hooks.stat;
    await client.ok('getattr', { handle });
  });

  it('follows a renamed file while a lost node makes every miss fail', async () => {
    const hooks = {};
    const [{ client }, { client: other }] = [await node.serve({ hooks, patienceMs: 0 }), await node.serve()];
    const place = await newPlace(client);
    const { handle } = await client.ok('create', place);
    await other.ok('rename', { ...place, to: await newPlace(other) });
    hooks.stat = (stat, path) => Promise.resolve(stat(path)).catch(lost);
    await client.stat(handle);
  });

  it('asks the client to try later when too many calls wait', async () => {
    const fileHooks = { read: lost };
    const { client } = await node.serve({ hooks: OPENING_AT_ONCE, fileHooks });
    const handle = await client.find('/slow');
    const reads = Array.from({ length: 40 }, () => client.status('read', { handle, count: MIB }));
    assert.equal(await Promise.race(reads), 'JUKEBOX');
    await client.find('/many/f1');
    delete fileHooks.read;
    assert.deepEqual(new Set(await Promise.all(reads)), new Set(['OK', 'JUKEBOX']));
  });

  it('answers other calls while some wait, and bounds how many one connection starts', async () => {
    const waiting = [];
    const fileHooks = { read: (read, ...args) => new Promise((go) => waiting.push(go)).then(() => read(...args)) };
    const { client, connect } = await node.serve({ hooks: OPENING_AT_ONCE, fileHooks });
    const handle = await client.find('/slow');
    const reads = [client.readText(handle)];
    await client.ok('mkdir', await newPlace(client));

    for (let count = 0; count < 100; count++) reads.push(client.readText(handle));
    await eventually(() => waiting.length >= 32);
    await (await connect()).find('/many/f1');
    assert.equal(waiting.length, 32);
    delete fileHooks.read;
    for (const go of waiting) go();
    assert.deepEqual(new Set(await Promise.all(reads)), new Set(['slow']));
  });

  it('keeps a bounded number of files open, and none after closing', async () => {
    let open = 0;
    const hooks = { ...OPENING_AT_ONCE, open: (original, ...args) => (open++, original(...args)) };
    const { client, server } = await node.serve({ hooks, fileHooks: { close: (close) => (open--, close()) } });
    const files = await client.list(await client.find('/many'), { procedure: 'readdirplus' });
    for (const { handle } of files.slice(2)) await client.write(handle, 'x', UNSTABLE);
    assert(open > 0 && open <= 256);
    await server.close();
    assert.equal(open, 0);
  });

  it('keeps entries with equal cookies in one reply', async () => {
    const inThrees = async (list, path, after) => {
      const entries = [];
      for (let page; !page?.isLast; entries.push(...page.entries)) page = await list(path, entries.at(-1)?.cookie ?? 0);
      const grouped = entries.map((entry, index) => ({ ...entry, cookie: 3 + Math.floor(index / 3) }));
      return { entries: grouped.filter(({ cookie }) => cookie > after), isLast: true, missing: [] };
    };
    const { client } = await node.serve({ hooks: { list: inThrees } });
    assert.equal(new Set(await client.names(await client.find('/many'), { count: 330 })).size, 300);
  });

  it("lists a lost node's files, without attributes", async () => {
    const hooks = { stat: (stat, path) => (path === '/slow' ? lost() : stat(path)) };
    const { client } = await node.serve({ hooks });
    const entries = await client.list(await client.find('/'), { procedure: 'readdirplus' });
    assert.deepEqual(
      entries.filter(({ attributes }) => !attributes).map(({ name }) => name),
      ['slow'],
    );
  });
});
