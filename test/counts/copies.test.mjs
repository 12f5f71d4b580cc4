// How often a large file's bytes are copied on their way between a mount and its home, and how much new memory that takes.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import path from 'node:path';
import { ALL_MOUNTED, needMounts, shell } from '../frontends/fuse/mounts.mjs';
import { makeScratch, removeScratch, prepareCluster } from '../support/cluster.mjs';

const FILE_BYTES = 96 << 20;

describe("the copies of a large file's bytes @slow", () => {
  let cluster, folder, mounts, log, source;

  before(async function () {
    needMounts(this);
    folder = makeScratch();
    [log, source] = [path.join(folder, 'log'), path.join(folder, 'source')];
    // The pattern's length divides no block's, so a block in the wrong place shows.
    fs.writeFileSync(source, Buffer.alloc(FILE_BYTES, randomBytes(100_003)));
    const env = {
      NODE_OPTIONS: `${process.env.NODE_OPTIONS ?? ''} --import=${new URL('../support/copy-tap.mjs', import.meta.url)}`,
      FEDFS_TEST_COPY_LOG: log,
    };
    const nodes = { ...ALL_MOUNTED, d: { mount: true } };
    cluster = await prepareCluster({ a: { '/written': '' }, b: {}, c: {}, d: {} }, { nodes, env });
    for (const name of ['1M', '128k', 'shared']) fs.copyFileSync(source, path.join(cluster.node('a').dir, name));
    await cluster.start();
    mounts = Object.fromEntries(cluster.nodes.map(({ name, mount }) => [name, mount]));
  });

  after(async () => {
    await cluster?.close();
    if (folder) removeScratch(folder);
  });

  /** By node, in units of the file: what system calls have brought in and taken out, and what JavaScript did. */
  async function costsOf(script) {
    const pids = cluster.nodes.map(({ name, pid }) => [name, pid]);
    const moved = (pid) => fs.readFileSync(`/proc/${pid}/io`, 'latin1').match(/\d+/g).map(Number);
    const before = new Map(pids.map(([, pid]) => [pid, moved(pid)]));
    fs.writeFileSync(log, '');
    await shell(mounts, script, { env: { SOURCE: source, D: mounts.d, STORE: cluster.node('a').dir } });
    const lines = fs.readFileSync(log, 'latin1').split('\n').slice(0, -1);
    const costs = Object.fromEntries(
      pids.map(([name, pid]) => {
        const [taken, given] = moved(pid).map((bytes, index) => (bytes - before.get(pid)[index]) / FILE_BYTES);
        return [name, { pid, taken, given, copied: 0, allocated: 0 }];
      }),
    );
    for (const { pid, kind, bytes } of lines.map((line) => JSON.parse(line))) {
      const cost = Object.values(costs).find((each) => each.pid === pid);
      if (cost) cost[kind] += bytes / FILE_BYTES;
    }
    return costs;
  }

  /** A block's first 64 KiB may come in with its header, and be copied from there. */
  function assertPassedThrough(cost, mostCopied = 0.1) {
    const { taken, given, copied, allocated } = cost;
    assert.ok(taken > 0.99 && taken < 1.05 && given > 0.99 && given < 1.05, JSON.stringify(cost));
    assert.ok(copied < mostCopied && allocated < 0.3, JSON.stringify(cost));
  }

  it('are only those into and out of each process when it is written a block at a time', async () => {
    // Python's buffer begins no page, so the kernel cuts each write in two.
    const write = 'import sys\nwhile block := sys.stdin.buffer.read(1 << 20): sys.stdout.buffer.write(block)';
    const { a, b } = await costsOf(`python3 -c '${write}' <$SOURCE >$B/written; cmp $SOURCE $STORE/written`);
    for (const cost of [a, b]) assertPassedThrough(cost);
  });

  it('are one more for smaller writes, which are gathered', async () => {
    const { a, b } = await costsOf('dd if=$SOURCE of=$B/written bs=100k status=none; cmp $SOURCE $STORE/written');
    assertPassedThrough(a);
    assertPassedThrough(b, 1.1);
  });

  it('are kept by a reader once another node wants them too', async () => {
    const { a } = await costsOf('for mount in $B $C $D; do cmp $SOURCE $mount/shared; done');
    assert.ok(a.given < 2.05, JSON.stringify(a));
  });

  for (const step of ['1M', '128k']) {
    it(`are only those into and out of each process when it is read ${step} at a time, and none when it is read again`, async () => {
      const { a, b } = await costsOf(`dd if=$B/${step} bs=${step} status=none | cmp $SOURCE`);
      for (const cost of [a, b]) assertPassedThrough(cost);
      const again = await costsOf(`cmp $SOURCE $B/${step}`);
      assert.ok(again.a.given < 0.01, JSON.stringify(again.a));
    });
  }
});
