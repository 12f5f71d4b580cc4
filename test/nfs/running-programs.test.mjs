import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { needMounts } from '../fuse/mounts.mjs';
import { eventually, Program } from '../support/cluster.mjs';
import { useServers } from './servers.mjs';

describe('NFS and a program that runs from a mount @slow', () => {
  const servers = useServers({ a: {}, b: {} }, { prepare: needMounts, nodes: { b: { mount: true } } });
  let running;
  after(() => running?.stop('SIGKILL'));

  it('runs a file at once that NFS has written, and refuses to write it while it runs', async () => {
    const { a, cluster } = servers;
    const [file, data] = [`${cluster.node('b').mount}/sleep`, fs.readFileSync('/bin/sleep')];
    const { handle } = await a.ok('create', { handle: await a.find('/'), name: 'sleep', set: { mode: 0o755 } });
    await a.ok('write', { handle, count: data.length, data });
    assert.equal(spawnSync(file, ['0']).status, 0);

    running = new Program(file, ['600']);
    await eventually(() => fs.readlinkSync(`/proc/${running.child.pid}/exe`) === file);
    assert.equal(await a.status('write', { handle, count: 4, data: Buffer.from('text') }), 'ACCES');
    assert.equal(await a.status('setattr', { handle, set: { size: 0 } }), 'ACCES');
    assert.deepEqual(fs.readFileSync(file), data);
  });
});
