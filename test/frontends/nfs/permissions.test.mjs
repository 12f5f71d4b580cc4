import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import path from 'node:path';
import { eventually } from '../../support/cluster.mjs';
import { isRoot, need } from '../../support/needs.mjs';
import { nextXid } from './client.mjs';
import { useServers } from './servers.mjs';

const TEAM = 3000;
const NOBODY = 65534;
const owner = { user: { uid: 1001, groups: [TEAM] } };
const member = { user: { uid: 1002, groups: [7, TEAM] } };
const stranger = { user: { uid: 1003 } };
const prepare = (context) => need(context, isRoot, 'root');

describe('NFS permissions on nodes that run as root @slow', () => {
  const servers = useServers({ a: {}, b: {} }, { prepare });
  servers.checkCapture();
  let b, here;
  const at = (name) => ({ handle: here, name });
  const make = async (procedure, name, set) =>
    (await servers.a.ok(procedure, { ...at(name), set: { gid: TEAM, ...set } }, owner)).handle;
  const setattr = (handle, set, who) => b.status('setattr', { handle, set }, who);

  beforeEach(async () => {
    ({ b } = servers);
    here = (await b.ok('mkdir', { handle: await b.find('/'), name: `t${nextXid()}`, set: { mode: 0o777 } })).handle;
  });

  it('makes files for the caller, whoever it asks for', async () => {
    const { attributes } = await b.ok('create', { ...at('f'), set: { uid: 0, gid: 0, mode: 0o6755 } }, stranger);
    assert.deepEqual([attributes.uid, attributes.gid], [1003, 1003]);
  });

  it('takes a caller without credentials, or with the id -1, for nobody', async () => {
    for (const user of [null, { uid: 2 ** 32 - 1 }]) {
      const { attributes } = await b.ok('create', at(`f${nextXid()}`), { user });
      assert.deepEqual([attributes.uid, attributes.gid], [NOBODY, NOBODY]);
    }
  });

  it('checks reads and writes by owner, group and others', async () => {
    const handle = await make('create', 'f', { mode: 0o640 });
    const outcome = async (who) => [
      await b.status('read', { handle, count: 1 }, who),
      (await b.write(handle, 'x', who)).status,
      await setattr(handle, { size: 1 }, who),
      await b.status('create', { ...at('f'), set: { size: 0 } }, who),
      (await b.ok('access', { handle, rights: 0x3f }, who)).rights,
    ];
    assert.deepEqual(await outcome(owner), ['OK', 'OK', 'OK', 'OK', 0x0d]);
    assert.deepEqual(await outcome(member), ['OK', 'ACCES', 'ACCES', 'ACCES', 0x01]);
    assert.deepEqual(await outcome(stranger), ['ACCES', 'ACCES', 'ACCES', 'ACCES', 0]);
  });

  it('lets an owner write its read-only file, and anyone read a program that it may run', async () => {
    const handle = await make('create', 'f', { mode: 0o111 });
    assert.equal((await b.write(handle, 'code', owner)).status, 'OK');
    assert.equal(await b.readText(handle, stranger), 'code');
    assert.equal((await b.ok('access', { handle, rights: 0x3f }, owner)).rights, 0x20);
  });

  it('checks search, list and write on a directory', async () => {
    const handle = await make('mkdir', 'd', { mode: 0o741 });
    const file = (await b.ok('create', { handle, name: 'f' }, owner)).handle;
    assert.equal(await b.status('lookup', { handle, name: 'f' }, member), 'ACCES');
    const listed = await b.list(handle, { procedure: 'readdirplus', ...member });
    assert.deepEqual(
      listed.map((entry) => entry.handle ?? entry.attributes ?? entry.name),
      ['.', '..', 'f'],
    );

    assert.equal(await b.status('lookup', { handle, name: 'f' }, stranger), 'OK');
    assert.equal(await b.status('readdir', { handle, count: 999 }, stranger), 'ACCES');
    assert.equal(await b.status('mkdir', { handle, name: 'f' }, stranger), 'EXIST');
    await b.ok('create', at('mine'), stranger);
    for (const [procedure, args] of [
      ['create', { handle, name: 'new' }],
      ['symlink', { handle, name: 'new', target: 'x' }],
      ['link', { handle: file, to: { handle, name: 'new' } }],
      ['remove', { handle, name: 'f' }],
      ['rename', { handle, name: 'f', to: at('out') }],
      ['rename', { ...at('mine'), to: { handle, name: 'in' } }],
    ]) {
      assert.equal(await b.status(procedure, args, stranger), 'ACCES', procedure);
    }
  });

  it("moves another's directory only within its parent", async () => {
    await make('mkdir', 'd', { mode: 0o755 });
    const { handle } = await b.ok('mkdir', at('mine'), stranger);
    assert.equal(await b.status('rename', { ...at('d'), to: { handle, name: 'd' } }, stranger), 'ACCES');
    assert.equal(await b.status('rename', { ...at('d'), to: at('e') }, stranger), 'OK');
  });

  it("keeps others' files in a sticky directory", async () => {
    await b.ok('setattr', { handle: here, set: { mode: 0o1777 } });
    await make('create', 'f', { mode: 0o666 });
    await b.ok('create', at('mine'), stranger);
    assert.equal(await b.status('remove', at('f'), stranger), 'PERM');
    assert.equal(await b.status('rename', { ...at('f'), to: at('g') }, stranger), 'PERM');
    assert.equal(await b.status('rename', { ...at('mine'), to: at('f') }, stranger), 'PERM');
    assert.equal(await b.status('remove', at('f'), owner), 'OK');
  });

  it('follows the rules of chmod, chown and utimes', async () => {
    const handle = await make('create', 'f', { mode: 0o664 });
    const time = { seconds: 5, nanoseconds: 0 };
    for (const [set, who, status] of [
      [{ mode: 0o777 }, member, 'PERM'],
      [{ gid: 7 }, member, 'PERM'],
      [{ mtime: time }, member, 'PERM'],
      [{ mtime: 'now', atime: 'now' }, member, 'OK'],
      [{ mtime: 'now', atime: 'now' }, stranger, 'ACCES'],
      [{ uid: 1002 }, owner, 'PERM'],
      [{ gid: 7 }, owner, 'PERM'],
      [{ uid: 1001, gid: 1001, mtime: time }, owner, 'OK'],
      [{ gid: 7 }, undefined, 'OK'],
      [{ mode: 0o2755 }, owner, 'OK'],
    ]) {
      assert.equal(await setattr(handle, set, who), status, JSON.stringify([set, who]));
    }
    const { uid, gid, mode } = await b.stat(handle);
    assert.deepEqual([uid, gid, mode], [1001, 7, 0o755]);
  });

  it('clears set-ID bits when a user writes or truncates', async () => {
    const handle = await make('create', 'f', { mode: 0o6777 });
    assert.equal((await b.write(handle, 'x')).change.after.mode, 0o6777);
    assert.equal((await b.write(handle, 'x', stranger)).change.after.mode, 0o777);
    await setattr(handle, { mode: 0o6777 }, owner);
    await setattr(handle, { size: 0 }, stranger);
    assert.equal((await b.stat(handle)).mode, 0o777);
  });

  it("hands down a set-group-ID directory's group, but no set-group-ID program to an outsider", async () => {
    await b.ok('setattr', { handle: here, set: { gid: TEAM, mode: 0o2777 } });
    const directory = (await b.ok('mkdir', { ...at('d'), set: { mode: 0o755 } }, stranger)).attributes;
    const file = (await b.ok('create', { ...at('f'), set: { mode: 0o2755 } }, stranger)).attributes;
    assert.deepEqual([directory.gid, directory.mode, file.gid, file.mode], [TEAM, 0o2755, TEAM, 0o755]);
  });

  it('leaves devices to root', async () => {
    assert.equal(await b.status('mknod', { ...at('d'), type: 'block', device: { major: 4000 } }, owner), 'PERM');
  });
});

describe('NFS with root squashed, on nodes that run as a user @slow', () => {
  const trees = { a: { '/private': 'secret' }, b: {} };
  const servers = useServers(trees, { prepare, uid: 1001, config: { nfsRootSquash: undefined } });

  it('takes root for nobody', async () => {
    const handle = await servers.b.find('/private');
    await servers.b.ok('setattr', { handle, set: { mode: 0o660 } }, owner);
    assert.equal(await servers.b.status('read', { handle, count: 6 }), 'ACCES');
    assert.equal(await servers.b.status('setattr', { handle, set: { mode: 0o777 } }), 'PERM');
  });

  it('lets the owner write a read-only file long after making it, and leaves its mode', async () => {
    const place = await servers.a.place('/object');
    const { handle } = await servers.a.ok('create', { ...place, how: 'EXCLUSIVE', verifier: randomBytes(8) }, owner);
    await servers.a.ok('setattr', { handle, set: { mode: 0o444 } }, owner);
    const writes = [0, 1, 2].map((offset) => servers.b.write(handle, 'x', { offset, ...owner }));
    assert.deepEqual(
      (await Promise.all(writes)).map(({ status }) => status),
      ['OK', 'OK', 'OK'],
    );
    const file = path.join(servers.cluster.node('a').dir, 'object');
    assert.deepEqual([fs.readFileSync(file, 'utf8'), fs.statSync(file).mode & 0o7777], ['xxx', 0o444]);
  });

  it("makes no file for another user, since it could not be that user's, and logs why", async () => {
    const handle = await servers.a.find('/');
    await servers.a.ok('setattr', { handle, set: { mode: 0o777 } }, owner);
    assert.equal(await servers.a.status('create', { handle, name: 'f', set: { mode: 0o4755 } }, stranger), 'ACCES');
    await eventually(() => /user 1003.*run the nodes as root/.test(servers.cluster.node('a').program.stderr));
  });
});
