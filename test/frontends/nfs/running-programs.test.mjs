import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { needMounts, startPython } from '../fuse/mounts.mjs';
import { eventually, Program } from '../../support/cluster.mjs';
import { useServers } from './servers.mjs';

describe('NFS and the programs on a mount @slow', () => {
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

  it("gives the size after a write to sendfile on the server's own mount", async () => {
    const { b, cluster } = servers;
    const { handle } = await b.ok('create', { handle: await b.find('/'), name: 'log', set: { mode: 0o644 } });
    const script = `
      fd = os.open(args[0], os.O_RDONLY)
      signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1]); say('open'); signal.sigwait([signal.SIGUSR1])
      say(os.sendfile(os.pipe()[1], fd, 0, 100), os.copy_file_range(fd, os.open(args[0] + '2', os.O_CREAT | os.O_WRONLY), 100))`;
    const reader = startPython(script, [`${cluster.node('b').mount}/log`]);
    await reader.printed(/open/);
    await b.write(handle, 'text');
    assert.equal((await reader.stop('SIGUSR1')).stdout, 'open\n4 4\n');
  });
});
