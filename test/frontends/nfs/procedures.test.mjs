import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import path from 'node:path';
import { eventually } from '../../support/cluster.mjs';
import { isRoot, need } from '../../support/needs.mjs';
import { nextXid } from './client.mjs';
import { useServers } from './servers.mjs';

const MIB = 1 << 20;

describe('the procedures of NFS and MOUNT @slow', () => {
  const servers = useServers({
    a: { '/shared/on-a': 'from a', '/shared/link': { link: '/etc/passwd' }, '/out': { link: '/etc' } },
    b: { '/shared/on-b': 'from b', '/shared/deep/er': null },
  });

  let a, b, here, inStore;
  const newFile = async (name, set = { mode: 0o644 }) => (await a.ok('create', { handle: here, name, set })).handle;

  beforeEach(async () => {
    ({ a, b } = servers);
    const name = `test-${nextXid()}`;
    here = (await a.ok('mkdir', { handle: await a.find('/'), name, set: { mode: 0o755 } })).handle;
    inStore = (file) => path.join(servers.cluster.node('a').dir, name, file);
  });

  describe('mounting', () => {
    it('logs the command that mounts the node', async () => {
      const { program, nfsPort: port } = servers.cluster.node('a');
      const options = `vers=3,proto=tcp,port=${port},mountproto=tcp,mountport=${port},nolock`;
      await eventually(() => program.stderr.includes(`mount -t nfs -o ${options} 127.0.0.1:/ /mnt`), 10_000);
    });

    it('answers pings, exports the root and keeps no list of mounts', async () => {
      await a.ok('null');
      await a.ok('mountNull');
      assert.deepEqual((await a.ok('export')).exports, [{ path: '/', groups: ['127.0.0.0/8', '::1/128'] }]);
      assert.deepEqual((await a.ok('dump')).mounts, []);
      await a.ok('umnt', { path: '/' });
      await a.ok('umntall');
    });

    it('mounts a subdirectory of another node, however its path is spelled', async () => {
      const handle = await a.find('/shared/deep');
      for (const spelling of ['/shared/deep', 'shared//deep/', '/../shared/./deep/er/..']) {
        assert.deepEqual(await a.call('mnt', { path: spelling }), { status: 'OK', handle, flavors: [1] });
      }
    });

    it('mounts nothing but directories of the tree', async () => {
      const expected = { '/none': 'NOENT', '/shared/on-b': 'NOTDIR', '/out': 'NOTDIR', '/out/ssl': 'NOTDIR' };
      for (const [path, status] of Object.entries({ ...expected, '/../../etc': 'NOENT', '/a\0b': 'INVAL' })) {
        assert.equal(await a.status('mnt', { path }), status, path);
      }
    });

    it('describes the volume', async () => {
      const info = await a.ok('fsinfo', { handle: here });
      assert.deepEqual([info.rtmax, info.wtmax, info.properties], [MIB, MIB, 0x1b]);
      const limits = await a.ok('pathconf', { handle: here });
      assert.deepEqual([limits.nameMax, limits.noTrunc, limits.caseInsensitive], [255, true, false]);
      const disk = fs.statfsSync(inStore('.'));
      assert.equal((await a.ok('fsstat', { handle: here })).tbytes, disk.blocks * disk.bsize);
    });
  });

  describe('looking', () => {
    it("gives the store's attributes, with one file id on every node", async () => {
      const { attributes } = await a.ok('lookup', await a.place('/shared/on-b'));
      const real = fs.statSync(path.join(servers.cluster.node('b').dir, 'shared/on-b'), { bigint: true });
      const { type, mode, size, uid, mtime } = attributes;
      assert.deepEqual([type, mode, size, uid], ['file', Number(real.mode & 0o7777n), 6, Number(real.uid)]);
      assert.equal(BigInt(mtime.seconds) * 10n ** 9n + BigInt(mtime.nanoseconds), real.mtimeNs);
      assert.deepEqual(await b.stat(await b.find('/shared/on-b')), attributes);
    });

    it('goes up with "..", but not above the root', async () => {
      assert.deepEqual(await a.find('/shared/deep/.././../../..'), await a.find('/'));
    });

    it('reads a symbolic link and never follows it', async () => {
      const handle = await b.find('/shared/link');
      assert.equal((await b.ok('readlink', { handle })).target, '/etc/passwd');
      assert.equal(await b.status('read', { handle, count: 10 }), 'INVAL');
      assert.equal((await b.write(handle, 'x')).status, 'INVAL');
      assert.equal(await b.status('lookup', await b.place('/out/passwd')), 'NOTDIR');
      assert.equal(await b.status('readlink', { handle: here }), 'INVAL');
    });

    it('refuses names that no file can have', async () => {
      const expected = { '': 'ACCES', '../shared': 'ACCES', 'a\0': 'ACCES', ['n'.repeat(256)]: 'NAMETOOLONG' };
      for (const procedure of ['lookup', 'create', 'mkdir', 'remove', 'rmdir']) {
        for (const [name, status] of Object.entries(expected)) {
          assert.equal(await a.status(procedure, { handle: here, name }), status, `${procedure} "${name}"`);
        }
      }
      assert.equal(await a.status('mkdir', { handle: here, name: '..' }), 'EXIST');
      assert.equal(await a.status('rmdir', { handle: here, name: '.' }), 'INVAL');
      assert.equal(await a.status('rename', { handle: here, name: '..', to: { handle: here, name: 'x' } }), 'INVAL');
    });

    it('keeps names that are not UTF-8', async () => {
      await newFile('caf\xe9 \xff');
      for (const procedure of ['readdir', 'readdirplus']) {
        assert.deepEqual(await b.names(here, { procedure }), ['caf\xe9 \xff']);
      }
      assert.deepEqual(fs.readdirSync(inStore('.'), 'latin1'), ['caf\xe9 \xff']);
    });
  });

  describe('data', () => {
    it('moves 1 MiB at a time to and from another node', async () => {
      const handle = await newFile('large');
      const data = randomBytes(MIB + 3);
      assert.equal((await b.write(handle, data)).count, MIB);
      await b.write(handle, data.subarray(MIB), { offset: MIB });
      assert(fs.readFileSync(inStore('large')).equals(data));

      assert.equal((await b.ok('access', { handle, rights: 0x3f })).rights, 0x0d);
      const first = await b.ok('read', { handle, count: 2 * MIB });
      const rest = await b.ok('read', { handle, offset: MIB, count: 3 });
      assert.deepEqual([first.count, first.eof, rest.count, rest.eof], [MIB, false, 3, true]);
      assert(Buffer.concat([first.data, rest.data]).equals(data));
    });

    it('shows an UNSTABLE write on the other node, and commits it with the same verifier', async () => {
      const handle = await newFile('unstable');
      const first = await b.write(handle, 'one ', { stability: 'UNSTABLE' });
      const second = await b.write(handle, 'two', { stability: 'UNSTABLE', offset: 4 });
      assert.deepEqual([second.stability, second.change.after.size], ['UNSTABLE', 7]);
      assert.equal(await a.readText(handle), 'one two');
      const { verifier } = await b.ok('commit', { handle });
      assert.deepEqual([first.verifier, second.verifier], [verifier, verifier]);
      assert.equal(fs.readFileSync(inStore('unstable'), 'utf8'), 'one two');
    });

    it('works beyond 4 GiB, and stops at the largest offset', async () => {
      const handle = await newFile('sparse');
      await b.write(handle, 'far', { offset: 5 * 2 ** 30, stability: 'DATA_SYNC' });
      assert.equal((await a.ok('read', { handle, offset: 5 * 2 ** 30 - 1, count: 9 })).data.toString(), '\0far');
      assert.equal((await a.write(handle, 'x', { offset: 2n ** 63n })).status, 'FBIG');
      assert.equal(await a.status('setattr', { handle, set: { size: 2n ** 63n } }), 'FBIG');
      const beyond = await a.ok('read', { handle, offset: 2n ** 64n - 1n, count: 1 });
      assert.deepEqual([beyond.count, beyond.eof], [0, true]);
    });

    it('refuses a write that promises more than it brings, and I/O on a directory', async () => {
      const handle = await newFile('short');
      assert.equal(await a.status('write', { handle, count: 5, data: Buffer.from('x') }), 'INVAL');
      assert.equal((await a.stat(handle)).size, 0);
      assert.equal(await a.status('read', { handle: here, count: 1 }), 'ISDIR');
      assert.equal(await a.status('commit', { handle: here }), 'ISDIR');
    });
  });

  describe('changing', () => {
    it('sets size, mode and times, and heeds the guard', async () => {
      const handle = await newFile('file');
      const mtime = { seconds: 1_000_000_000, nanoseconds: 123_456_000 };
      const { ctime } = await b.stat(handle);
      const early = { ...ctime, seconds: ctime.seconds - 1 };
      assert.equal(await b.status('setattr', { handle, set: { size: 9 }, guard: early }), 'NOT_SYNC');
      const { after } = (await b.ok('setattr', { handle, set: { size: 3, mode: 0o640, mtime }, guard: ctime })).change;
      assert.deepEqual([after.size, after.mode, after.mtime], [3, 0o640, mtime]);
      assert.deepEqual(await a.stat(handle), after);
      assert((await a.ok('setattr', { handle, set: { mtime: 'now' } })).change.after.mtime.seconds >= ctime.seconds);
    });

    it('creates unchecked, guarded and exclusively', async () => {
      const place = { handle: here, name: 'file' };
      const handle = await newFile('file');
      await a.write(handle, 'kept');
      assert.equal(await b.status('create', { ...place, how: 'GUARDED' }), 'EXIST');
      assert.equal(await b.status('create', { ...place, how: 'EXCLUSIVE' }), 'EXIST');
      const { attributes: kept } = await b.ok('create', { ...place, set: { mode: 0o600 } });
      assert.deepEqual([kept.size, kept.mode], [4, 0o644]);
      assert.equal((await b.ok('create', { ...place, set: { size: 0 } })).attributes.size, 0);
      assert.equal(await b.status('create', await b.place('/shared/link')), 'EXIST');
    });

    it('lets one of many exclusive creates win, and knows its repeat on any node', async () => {
      const calls = [a, b, a, b, a, b].map((client) => ({ client, verifier: randomBytes(8) }));
      const create = ({ client, verifier }) =>
        client.call('create', { handle: here, name: 'lock', how: 'EXCLUSIVE', verifier });
      const replies = await Promise.all(calls.map(create));
      assert.deepEqual(replies.map(({ status }) => status).sort(), [...Array(5).fill('EXIST'), 'OK']);
      const won = replies.findIndex(({ status }) => status === 'OK');
      for (const client of [a, b]) {
        assert.deepEqual((await create({ client, verifier: calls[won].verifier })).handle, replies[won].handle);
      }
    });

    it('makes links and special files', async () => {
      const handle = await newFile('file');
      assert.equal((await b.ok('link', { handle, to: { handle: here, name: 'hard' } })).attributes.nlink, 2);
      assert.equal(await b.status('link', { handle, to: { handle: here, name: 'hard' } }), 'EXIST');
      await a.ok('symlink', { handle: here, name: 'soft', target: '../\xff' });
      assert.equal(fs.readlinkSync(inStore('soft'), 'latin1'), '../\xff');
      for (const type of ['fifo', 'socket']) {
        assert.equal((await a.ok('mknod', { handle: here, name: type, type })).attributes.type, type);
      }
      assert.equal(await a.status('mknod', { handle: here, name: 'x', type: 'file' }), 'BADTYPE');
    });

    it('makes a device, and does not open it', async function () {
      need(this, isRoot, 'root');
      const device = { major: 4000, minor: 70_000 };
      const { handle, attributes } = await a.ok('mknod', { handle: here, name: 'device', type: 'character', device });
      assert.deepEqual(attributes.device, device);
      assert.equal(await a.status('read', { handle, count: 1 }), 'INVAL');
    });

    it('renames and removes with the errors of a local disk', async () => {
      const at = (name) => ({ handle: here, name });
      await newFile('file');
      const { handle: full } = await b.ok('mkdir', at('full'));
      await b.ok('mkdir', { handle: full, name: 'inner' });
      assert.equal(await a.status('rename', { ...at('none'), to: at('x') }), 'NOENT');
      assert.equal(await a.status('rename', { ...at('file'), to: at('full') }), 'ISDIR');
      assert.equal(await a.status('rename', { ...at('full'), to: { handle: full, name: 'x' } }), 'INVAL');
      assert.equal(await a.status('rmdir', at('full')), 'NOTEMPTY');
      assert.equal(await a.status('rmdir', at('file')), 'NOTDIR');
      assert.equal(await a.status('remove', at('full')), 'ISDIR');
      assert.equal(await a.status('remove', at('none')), 'NOENT');

      await a.ok('rename', { ...at('file'), to: { handle: full, name: 'moved' } });
      assert.deepEqual(await b.names(full), ['inner', 'moved']);
      await b.ok('remove', { handle: full, name: 'moved' });
      await a.ok('rmdir', { handle: full, name: 'inner' });
      await a.ok('rmdir', at('full'));
      assert.deepEqual(await b.names(here), []);
    });

    it("gives a directory's attributes from after the change, and claims nothing of before", async () => {
      const old = { seconds: 1, nanoseconds: 0 };
      for (const [procedure, name] of [
        ['create', 'f'],
        ['mkdir', 'd'],
        ['remove', 'f'],
        ['rmdir', 'd'],
      ]) {
        await a.ok('setattr', { handle: here, set: { mtime: old } });
        const { change } = await b.ok(procedure, { handle: here, name });
        assert.equal(change.before, undefined);
        assert.notDeepEqual(change.after.mtime, old, procedure);
        assert.deepEqual(change.after.mtime, (await a.stat(here)).mtime, procedure);
      }
    });
  });

  describe('a call that is sent twice', () => {
    it('runs once and gets the same reply, also on a new connection', async () => {
      const again = await servers.connect('a');
      const place = { handle: here, name: 'once' };
      for (const procedure of ['mkdir', 'rmdir']) {
        const xid = nextXid();
        const replies = await Promise.all([a.ok(procedure, place, { xid }), again.ok(procedure, place, { xid })]);
        replies.push(await again.ok(procedure, place, { xid }));
        for (const { record } of replies) assert.deepEqual(record, replies[0].record);
      }
      assert.equal(await a.status('rmdir', place), 'NOENT');
    });

    it('does not undo a later write', async () => {
      const handle = await newFile('file');
      const xid = nextXid();
      await a.write(handle, 'old', { xid });
      await a.write(handle, 'new');
      await a.write(handle, 'old', { xid });
      assert.equal(await a.readText(handle), 'new');
    });

    it('is not mistaken for another with the same id', async () => {
      const xid = nextXid();
      for (const name of ['one', 'two']) await a.ok('mkdir', { handle: here, name }, { xid });
      assert.deepEqual(await a.names(here), ['one', 'two']);
    });
  });

  servers.checkCapture((answered) => {
    const all = (program, count) => Array.from({ length: count }, (_, number) => `${program}.${number}`);
    assert.deepEqual([...answered].sort(), [...all('nfs', 22), ...all('mount', 6)].sort());
  });
});
