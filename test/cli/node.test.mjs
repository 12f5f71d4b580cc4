import assert from 'node:assert/strict';
import { once } from 'node:events';
import fs from 'node:fs';
import net from 'node:net';
import os from 'node:os';
import { eventually, prepareCluster, startCluster } from '../support/cluster.mjs';
import { need } from '../support/needs.mjs';
import { assertRefused } from './helpers.mjs';

describe('fedfs node @slow', () => {
  let cluster;
  afterEach(() => cluster?.close());

  it('prints only "ready", tells how to mount its NFS, and exits 0 on SIGTERM', async () => {
    cluster = await startCluster(2, { nodes: { a: { nfs: true } } });
    const { status, stdout, stderr } = await cluster.node('a').stop();
    assert.deepEqual({ status, stdout }, { status: 0, stdout: 'ready\n' });
    assert.match(stderr, new RegExp(`mount .*port=${cluster.node('a').nfsPort}`));
  });

  it("warns of a user's files that a reserved name hides", async () => {
    cluster = await startCluster({
      a: { '/.fedfs-history/notes': '', '/.fedfs-history/v1': null, '/.fedfs-branch': '' },
    });
    const { stderr } = await cluster.node('a').stop();
    assert.deepEqual(stderr.match(/".*"(?= in this store is not in the tree)/g), [
      '"/.fedfs-branch"',
      '"/.fedfs-history/notes"',
    ]);
  });

  it('exits 0 on SIGTERM while it waits for the others', async () => {
    cluster = await prepareCluster(2);
    const program = cluster.spawn(['node', '--name', 'a']);
    await eventually(async () => {
      const socket = net.connect(Number(cluster.node('a').address.split(':')[1]), '127.0.0.1');
      return once(socket, 'connect').then(
        () => socket.destroy(),
        () => undefined,
      );
    });
    const { status, stdout } = await program.stop();
    assert.deepEqual({ status, stdout }, { status: 0, stdout: '' });
  });

  it('opens no debugger on SIGUSR1', async () => {
    cluster = await startCluster(1, { env: { NODE_OPTIONS: '--inspect-port=0' } });
    cluster.node('a').signal('SIGUSR1');
    await cluster.output(['status']);
    const { status, stderr } = await cluster.node('a').stop();
    assert.equal(status, 0);
    assert.doesNotMatch(stderr, /debugger|inspector/i);
  });

  it('takes a short time slice, and keeps the priority that it was given', async function () {
    const schedulingOf = (pid) => fs.readFileSync(`/proc/${pid}/sched`, 'utf8');
    need(this, fs.existsSync('/proc/self/sched') && /^se\.slice/m.test(schedulingOf('self')), 'Linux 6.12');
    const env = { NODE_OPTIONS: '--import=data:text/javascript,(await%20import(%22node:os%22)).setPriority(19)' };
    cluster = await startCluster(1, { env });
    const { pid } = cluster.node('a');
    assert.match(schedulingOf(pid), /^se\.slice +: +100000$/m);
    assert.equal(os.getPriority(pid), 19);
  });

  it('names the nodes that do not come', async () => {
    cluster = await prepareCluster({ first: {}, second: {} }, { config: { startTimeout: '300ms' } });
    assertRefused(await cluster.fedfs(['node', '--name', 'first', '--log-level', 'error']), 1, /second/);
  });

  it('refuses an unknown name and a missing directory', async () => {
    cluster = await prepareCluster(2);
    assertRefused(await cluster.fedfs(['node', '--name', 'z']), 2, /no node named "z"/);
    fs.rmdirSync(cluster.node('a').dir);
    assertRefused(await cluster.fedfs(['node', '--name', 'a']), 2, /\/a does not exist/);
  });

  it('refuses a taken port', async () => {
    cluster = await startCluster(1);
    assertRefused(await cluster.fedfs(['node', '--name', 'a']), 1, new RegExp(cluster.node('a').address));
  });

  it('and a client end at once on a wrong secret', async () => {
    cluster = await startCluster(3, { config: { startTimeout: '1h' } });
    await cluster.node('c').stop();
    fs.writeFileSync(cluster.config.secretFile, 'another secret altogether');
    assertRefused(await cluster.fedfs(['ls']), 1, /secret/);
    assertRefused(await cluster.fedfs(['node', '--name', 'c', '--log-level', 'error']), 1, /secret/);
  });

  it('is missed by a client when none runs', async () => {
    cluster = await prepareCluster(2);
    assertRefused(await cluster.fedfs(['status']), 1, /node/);
  });
});
