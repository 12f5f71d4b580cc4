import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { connect } from 'fedfs';
import { fedfs, prepareCluster, writeTree } from '../support/cluster.mjs';
import { isRoot, need } from '../support/needs.mjs';

const mountEmpty = (dir) => execFileSync('mount', ['-t', 'tmpfs', 'empty', dir]);

const MISHAPS = {
  'removed and made again': {
    strike(dir) {
      fs.rmSync(dir, { recursive: true });
      fs.mkdirSync(dir);
    },
  },
  'renamed away': {
    strike(dir) {
      fs.renameSync(dir, `${dir}.old`);
      fs.mkdirSync(dir);
    },
  },
  'mounted over': { needsRoot: true, strike: mountEmpty },
  unmounted: { needsRoot: true, prepare: mountEmpty, strike: (dir) => execFileSync('umount', ['-l', dir]) },
};

describe('a store that is no longer at its path @slow', () => {
  let cluster;
  beforeEach(async () => (cluster = await prepareCluster({ a: { '/one': '' }, b: {}, c: {} })));
  afterEach(() => cluster.close());

  for (const [mishap, { needsRoot, prepare, strike }] of Object.entries(MISHAPS)) {
    it(`makes its node lost when it is ${mishap}`, async function () {
      need(this, isRoot || !needsRoot, 'root');
      const node = cluster.node('b');
      prepare?.(node.dir);
      writeTree(node.dir, { '/two': '' });
      await cluster.start();
      await cluster.output(['ls', '/']);
      strike(node.dir);
      writeTree(node.dir, { '/new': '' });

      const report = await cluster.fedfs(['status', '--json']);
      assert.deepEqual([report.status, JSON.parse(report.stdout).healthy], [3, false]);
      const { status, stderr } = await node.program.ended;
      assert.equal(status, 2);
      assert.match(stderr, /The store .*\/b was removed, renamed, unmounted or mounted over/);
      assert.equal((await cluster.fedfs(['ls', '/'])).status, 3);

      await node.start();
      assert.equal(await cluster.output(['ls', '/']), 'new\none\n');
    });
  }

  it('stops its node though nobody asks', async () => {
    await cluster.start();
    MISHAPS['renamed away'].strike(cluster.node('b').dir);
    assert.equal((await cluster.node('b').program.ended).status, 2);
  });

  it('is not taken for an empty one before its node has stopped', async () => {
    const node = cluster.node('b');
    writeTree(node.dir, { '/two': '' });
    await cluster.start();
    const federation = await connect({ config: cluster.configFile, node: 'a' });
    const tree = federation.fs;
    try {
      // Otherwise it could see the store between the removal of the file and that of the directory.
      node.program.child.kill('SIGSTOP');
      MISHAPS['removed and made again'].strike(node.dir);
      node.program.child.kill('SIGCONT');
      await assert.rejects(tree.readdir('/'), { code: 'EIO' });
      await node.program.ended;
      await assert.rejects(tree.readdir('/'), { code: 'EIO' });
      await tree.mkdir('/logs');
    } finally {
      await federation.close();
    }
  });

  it('fails the run', async () => {
    const command = ['sh', '-c', 'rm -r b && mkdir b'];
    const { status, stderr } = await fedfs(['run', '--dir', 'a', '--dir', 'b', '--', ...command], {
      cwd: cluster.root,
    });
    assert.equal(status, 125);
    assert.match(stderr, /The store .*\/b was removed/);
  });
});
