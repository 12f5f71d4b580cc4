import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { startNode } from 'fedfs';
import { eventually, fedfs, mountsUnder, prepareCluster, Program } from '../../support/cluster.mjs';
import { needMounts, NOBODY, outputOf, startPython } from './mounts.mjs';

const KEEP_BUSY = `
  os.chdir(args[0]); fd = os.open('file', os.O_RDWR); os.write(fd, b'unflushed'); say('busy'); signal.pause()`;

describe('the life of a mount @slow', () => {
  let cluster;
  let node;
  const mounted = () => mountsUnder(cluster.root);

  beforeEach(async function () {
    needMounts(this, 'python3');
    cluster = await prepareCluster({ a: {}, b: { '/file': 'text' } }, { nodes: { a: { mount: true } } });
    node = cluster.node('a');
  });
  afterEach(() => cluster?.close());

  async function whileBusy(directory, act) {
    const user = startPython(KEEP_BUSY, [directory]);
    try {
      await user.printed(/busy/);
      await act();
    } finally {
      await user.stop();
    }
  }

  it('ends with its node, busy or not, and loses no write', async () => {
    await cluster.start();
    await whileBusy(node.mount, async () => {
      assert.equal((await node.stop()).status, 0);
      assert.deepEqual(mounted(), []);
      assert.deepEqual(cluster.node('b').tree(), { '/file': 'unflushed' });
    });
  });

  it('gives errors after SIGKILL, and comes back with its node, busy or not', async () => {
    await cluster.start();
    await whileBusy(node.mount, async () => {
      await node.kill();
      assert.throws(() => fs.readdirSync(node.mount), { code: 'ENOTCONN' });
      await node.start();
      assert.deepEqual([mounted(), fs.readdirSync(node.mount)], [[node.mount], ['file']]);
    });
  });

  it('takes the place of a dead one', async () => {
    const device = fs.openSync('/dev/fuse', 'r+');
    const options = ['-i', '-t', 'fuse.fedfs', '-o', 'fd=3,rootmode=40000,user_id=0,group_id=0'];
    execFileSync('mount', [...options, 'dead', node.mount], { stdio: ['ignore', 'ignore', 'pipe', device] });
    fs.closeSync(device);
    assert.throws(() => fs.readdirSync(node.mount), { code: 'ENOTCONN' });
    await cluster.start();
    assert.deepEqual([mounted(), fs.readdirSync(node.mount)], [[node.mount], ['file']]);
  });

  it('does not keep run from ending while it is busy', async () => {
    const script = 'cd "$FEDFS_MOUNT"; setsid sleep 600 > /dev/null 2>&1 < file & echo $!';
    const options = ['--dir', cluster.node('b').dir, '--mount', node.mount];
    const { status, stdout, stderr } = await fedfs(['run', ...options, '--', 'sh', '-c', script]);
    assert.equal(status, 0, stderr);
    process.kill(Number(stdout));
    assert.deepEqual(mounted(), []);
  });

  it('is served from the worker thread of a linked program, which can use it', async () => {
    const options = { config: cluster.configFile, name: 'a' };
    const [federation] = await Promise.all([startNode(options), cluster.node('b').start()]);
    try {
      assert.equal(fs.readFileSync(`${node.mount}/file`, 'utf8'), 'text');
      await federation.fs.writeFile('/file', 'from the library');
      assert.equal(fs.readFileSync(`${node.mount}/file`, 'utf8'), 'from the library');
    } finally {
      await federation.close();
    }
    assert.deepEqual(mounted(), []);
  });

  it('lets fedfs mount end when someone else unmounts', async () => {
    await cluster.start();
    const point = `${cluster.root}/made, with "odd" $characters`;
    const client = cluster.spawn(['mount', point]);
    await eventually(() => fs.existsSync(`${point}/file`));
    await outputOf(new Program('umount', [point]));
    await outputOf(client);
  });

  it('says why it cannot mount, and what works without', async () => {
    await cluster.start();
    for (const [point, cause] of [
      [node.mount, /is mounted there|mount point of node/],
      [cluster.configFile, /not a directory/],
      [`${node.dir}/inside`, /store/],
    ]) {
      const { status, stderr } = await cluster.fedfs(['mount', point]);
      assert.notEqual(status, 0);
      assert.match(stderr, cause);
    }
    assert.deepEqual(mounted(), [node.mount]);
  });

  it('tells a user who may not mount there what works without', async () => {
    await cluster.close();
    cluster = await prepareCluster(1, { nodes: { a: { mount: true } }, uid: NOBODY });
    fs.chownSync(cluster.node('a').mount, 0, 0);
    const { status, stderr } = await cluster.fedfs(['node', '--name', 'a']);
    assert.equal(status, 1);
    assert.match(stderr, /^fedfs: Cannot mount .*(\/dev\/fuse|fusermount3).* work without a mount\.$/m);
  });
});
