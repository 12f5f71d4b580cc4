import assert from 'node:assert/strict';
import fs from 'node:fs';
import { eventually, readTree, startCluster } from '../support/cluster.mjs';
import { assertRefused } from './helpers.mjs';

for (const [fate, signal] of [
  ['killed', 'SIGKILL'],
  ['frozen', 'SIGSTOP'],
]) {
  describe(`the commands, while a node is ${fate} @slow`, () => {
    let cluster;

    before(async () => {
      const trees = {
        a: { '/data/a': 'from a' },
        b: { '/data/b': 'from b' },
        c: { '/data/c': 'from c', '/archive': null },
      };
      cluster = await startCluster(trees, { config: { failureTimeout: '2s' } });
      cluster.node('c').signal(signal);
      await eventually(async () => (await cluster.fedfs(['status'])).status === 3);
    });
    after(async () => {
      await cluster?.node('c').kill();
      await cluster?.close();
    });

    async function partial(args) {
      const { status, stdout, stderr } = await cluster.fedfs(args);
      assert.equal(status, 3, stderr);
      assert.match(stderr, /^fedfs: Node c is lost, so .*; start it again/m);
      return stdout;
    }

    it('status and stats name it and exit 3', async () => {
      const { healthy, nodes } = JSON.parse(await partial(['status', '--json']));
      assert.deepEqual([healthy, ...nodes.map(({ state }) => state)], [false, 'up', 'up', 'lost']);
      assert.match(await partial(['stats', '--prometheus']), /^fedfs_node_up\{.*node="c"\} 0$/m);
    });

    it('ls and get give what there is, say so and exit 3', async () => {
      assert.match(await partial(['ls', '/data']), /^a\nb\n(c\n)?$/);
      await partial(['get', '/', 'out']);
      assert.deepEqual(readTree(`${cluster.root}/out`), { '/data/a': 'from a', '/data/b': 'from b' });
    });

    it("cat fails on its files, and reads the others'", async () => {
      assertRefused(await cluster.fedfs(['cat', '/data/c']), 1, /EIO/);
      assert.equal(await cluster.output(['cat', '/data/b']), 'from b');
    });

    it('put, mkdir and mv still make new names', async () => {
      await cluster.output(['put', 'out/data/a', '/single']);
      await cluster.output(['mkdir', '-p', '/made/deep']);
      await cluster.output(['mv', '/single', '/moved']);
      await cluster.output(['put', '--spread', 'out/data', '/again']);
      assert.equal(await cluster.output(['cat', '/again/a', '/again/b', '/moved']), 'from afrom bfrom a');
    });

    it('mv and put go into a directory of its own, and refuse a name that it has', async () => {
      await cluster.output(['mv', '/again/a', '/archive']);
      await cluster.output(['put', 'out/data/b', '/archive']);
      assert.equal(await cluster.output(['cat', '/archive/a', '/archive/b']), 'from afrom b');
      assertRefused(await cluster.fedfs(['mv', '/again/b', '/data/c']), 1, /EIO/);
      assertRefused(await cluster.fedfs(['put', 'out/data/a', '/data/c']), 1, /EIO/);
      await cluster.output(['mv', '/again/b', '/moved']);
      assert.equal(await cluster.output(['cat', '/moved']), 'from b');
    });

    it('all is whole once it is back', async () => {
      await cluster.node('c').restart();
      await eventually(async () => (await cluster.fedfs(['status'])).status === 0);
      assert.equal(await cluster.output(['ls', '/data']), 'a\nb\nc\n');
    });
  });
}

describe('a node that dies in the middle of a get @slow', () => {
  let cluster;
  after(() => cluster?.close());

  it('leaves no part of its file, and the rest is copied', async () => {
    const size = 256 << 20;
    cluster = await startCluster({ a: { '/small': 'whole' }, b: {}, c: { '/huge': Buffer.alloc(size, 1) } });
    const out = `${cluster.root}/out`;
    const get = cluster.spawn(['get', '/', out]);
    const hasBegun = (name) => fs.statSync(`${out}/${name}`, { throwIfNoEntry: false })?.size > 1 << 20;
    await eventually(() => fs.existsSync(out) && fs.readdirSync(out).some(hasBegun));
    await cluster.node('c').kill();
    const { status, stderr } = await get.ended;
    const sizes = Object.fromEntries(fs.readdirSync(out).map((name) => [name, fs.statSync(`${out}/${name}`).size]));
    // On a fast enough machine the copy wins the race.
    if ('huge' in sizes) return assert.deepEqual(sizes, { huge: size, small: 5 });
    assert.deepEqual({ status, sizes }, { status: 3, sizes: { small: 5 } }, stderr);
    assert.match(stderr, /Cannot copy \/huge to .*EIO/);
  });
});

describe('one of two nodes, lost before any view can say so @slow', () => {
  let cluster;
  after(() => cluster?.close());

  it('is named by ls, which exits 3', async () => {
    cluster = await startCluster({ a: { '/file': '' }, b: {} });
    await cluster.node('b').kill();
    const { status, stdout, stderr } = await cluster.fedfs(['ls', '/']);
    assert.deepEqual({ status, stdout }, { status: 3, stdout: '' }, stderr);
    assert.match(stderr, /EIO[^]*Node b is lost/);
  });
});
