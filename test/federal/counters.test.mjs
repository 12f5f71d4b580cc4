import assert from 'node:assert/strict';
import { startNode } from 'fedfs';
import { prepareCluster } from '../support/cluster.mjs';
import { countersDuring, numbered } from './support.mjs';

/** The node whose requests are counted. */
const OWN = 'n1';

describe('the counters of 16 real nodes @slow', () => {
  let cluster;
  let node;

  before(async () => {
    const holds = (index) => (index === 3 || index === 11 ? { [`/rare/${index}`]: '' } : {});
    const trees = Object.fromEntries(
      numbered(16, (index) => [`n${index}`, `n${index}` === OWN ? { '/own': null } : holds(index)]),
    );
    cluster = await prepareCluster(trees, {
      config: { revalidate: '2s', minFree: 0, startTimeout: '100s' },
    });
    const others = cluster.nodes.filter(({ name }) => name !== OWN).map((other) => other.start());
    [node] = await Promise.all([startNode({ config: cluster.configFile, name: OWN, inline: true }), ...others]);
    await node.fs.readdir('/');
    assert.notEqual((await node.where('/')).manager, OWN, "the root's manager asks every node");
  });

  after(async () => {
    await node?.close();
    await cluster?.close();
  });

  it('show a cold dirmerge asking only the 2 that hold the directory', async () => {
    const { total } = await countersDuring(node, async () => {
      assert.deepEqual((await node.fs.readdir('/rare')).sort(), ['11', '3']);
    });
    assert.deepEqual([total.dirmerges, total.dirmergeAsks], [1, 2]);
  });

  it('show 1,000 repeated lookups sending nothing', async () => {
    // The name alone says that it is no link. `where` would also ask the home about copies.
    const lookUp = () => assert.rejects(node.fs.readlink('/rare/3'), { code: 'EINVAL' });
    await lookUp();
    const { [OWN]: own } = await countersDuring(node, async () => {
      for (let count = 0; count < 1000; count++) await lookUp();
    });
    assert.ok(own.table >= 1000);
    assert.equal(own.requestsSent, 0);
  });

  it("show 1,000 creates in a node's own directory sending fewer than 10 requests", async () => {
    const { [OWN]: own } = await countersDuring(node, async () => {
      for (let index = 0; index < 1000; index++) await node.fs.writeFile(`/own/${index}`, '');
    });
    assert.ok(own.requestsSent < 10, `${own.requestsSent} requests`);
  });
});
