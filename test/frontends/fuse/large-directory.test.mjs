import assert from 'node:assert/strict';
import fs from 'node:fs';
import { prepareCluster } from '../../support/cluster.mjs';
import { ALL_MOUNTED, needMounts, python, shell } from './mounts.mjs';

const ENTRIES = 200_000;

describe('a directory of 200,000 entries @slow', function () {
  this.timeout(600_000);
  let cluster;
  let mounts;

  before(async function () {
    needMounts(this, 'python3');
    cluster = await prepareCluster(3, { nodes: ALL_MOUNTED });
    const fill = `
      for store in args: os.mkdir(store + '/large')
      for index in range(${ENTRIES}): os.mknod(f'{args[index % 3]}/large/entry-{index}')`;
    await python(
      fill,
      cluster.nodes.map(({ dir }) => dir),
    );
    await cluster.start();
    mounts = Object.fromEntries(cluster.nodes.map(({ name, mount }) => [name, mount]));
  });
  after(() => cluster?.close());

  it('is listed completely, with no duplicates', () => {
    const numbers = fs.readdirSync(`${mounts.a}/large`).map((name) => Number(name.slice('entry-'.length)));
    assert.deepEqual(Uint32Array.from(numbers).sort(), Uint32Array.from(Array(ENTRIES).keys()));
  });

  it('is removed by rm -r', async () => {
    await shell(mounts, 'rm -r "$B/large"');
    assert.deepEqual(fs.readdirSync(mounts.c), []);
    for (const node of cluster.nodes) assert.deepEqual(node.tree(), {});
  });
});
