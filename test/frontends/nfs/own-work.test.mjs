import assert from 'node:assert/strict';
import { nextXid } from './client.mjs';
import { useServers } from './servers.mjs';

describe('an NFS connection that is resumed after a SIGKILL of its server @slow', () => {
  const servers = useServers({ a: {}, b: {}, c: {} });
  let handle, file;

  /** The calls are the connection's first, and go out together, as unanswered ones do. */
  async function resume(calls) {
    const client = await servers.connect('a');
    return Promise.all(calls.map((call) => client.status(...call)));
  }

  const repeated = [];

  before(async () => {
    handle = await servers.a.find('/');
    file = (await servers.a.ok('create', { handle, name: 'file' })).handle;
    const full = await servers.a.ok('mkdir', { handle, name: 'full' });
    await servers.a.ok('create', { handle: full.handle, name: 'file' });
    repeated.push(
      ['mkdir', { handle, name: 'empty' }, { xid: nextXid() }],
      ['symlink', { handle, name: 'soft', target: 'here' }, { xid: nextXid() }],
      ['create', { handle, name: 'guarded', how: 'GUARDED' }, { xid: nextXid() }],
      ['link', { handle: file, to: { handle, name: 'hard' } }, { xid: nextXid() }],
    );
    for (const call of repeated) await servers.a.ok(...call);
    await servers.cluster.node('a').restart();
  });

  it('gets an I/O error where a name may be taken by the work of the call itself', async () => {
    assert.deepEqual(await resume(repeated), ['IO', 'IO', 'IO', 'IO']);
  });

  it('is told that a name is taken where the call cannot have made that file', async () => {
    await servers.b.ok('mkdir', { handle, name: 'later' });
    const calls = [
      ['mkdir', { handle, name: 'full' }],
      ['mkdir', { handle, name: 'later' }],
      ['mkdir', { handle, name: 'file' }],
      ['symlink', { handle, name: 'soft', target: 'elsewhere' }],
      ['create', { handle, name: 'empty', how: 'GUARDED' }],
      ['create', { handle, name: 'empty', how: 'EXCLUSIVE' }],
      ['link', { handle: file, to: { handle, name: 'guarded' } }],
    ];
    assert.deepEqual(await resume(calls), Array(calls.length).fill('EXIST'));
  });
});
