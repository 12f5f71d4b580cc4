import assert from 'node:assert/strict';
import fs from 'node:fs';
import { connect } from 'fedfs';
import { assertRefused } from '../cli/helpers.mjs';
import { startCluster } from '../support/cluster.mjs';

const POLICIES = [
  { path: '/set', immutable: true },
  { path: '/work', history: { versions: 3 } },
];

describe('settings that must be alike @slow', () => {
  let cluster;
  before(async () => {
    const trees = { a: { '/set/file': 'text' }, b: {}, c: {} };
    cluster = await startCluster(trees, { config: { policies: POLICIES } });
    await cluster.node('c').stop();
  });
  after(() => cluster?.close());

  function fileWith(changes) {
    const file = `${cluster.root}/changed.json`;
    fs.writeFileSync(file, JSON.stringify({ ...cluster.config, ...changes }));
    return file;
  }

  it('a node with others is refused, and told the key', async () => {
    const start = (changes) => cluster.fedfs(['node', '--name', 'c', '--config', fileWith(changes)]);
    assertRefused(await start({ replicas: 2 }), 1, /has a different "replicas";/);
    assertRefused(await start({ policies: POLICIES.slice(1) }), 1, /has a different "immutable" under "policies";/);
  });

  it('so is join', async () => {
    const args = ['join', '--dir', cluster.node('c').dir, '--config', fileWith({ replicas: 3 })];
    assertRefused(await cluster.fedfs(args), 1, /has a different "replicas";/);
  });

  for (const [key, changes] of Object.entries({
    '"migration"': { migration: 'adaptive' },
    '"revalidate"': { revalidate: '2s' },
    '"failureTimeout"': { failureTimeout: '6s' },
    '"replicas" under "policies"': { policies: [...POLICIES, { path: '/more', replicas: 2 }] },
    '"history" under "policies"': { policies: [POLICIES[0], { path: '/work', history: { versions: 4 } }] },
    '"partition" under "policies"': { policies: [...POLICIES, { path: '/more', partition: 'branch' }] },
  })) {
    it(`so is a client with another ${key}`, async () => {
      const config = { ...cluster.config, ...changes };
      await assert.rejects(connect({ config, inline: true }), { message: new RegExp(`has a different ${key};`) });
    });
  }

  it("a process's own settings may differ, as may spelling and the order of policies", async () => {
    const own = { cacheSize: '8MiB', degraded: 'partial', minFree: 0, placement: 'manager', startTimeout: '1m' };
    const file = fileWith({ ...own, revalidate: '1000ms', policies: POLICIES.toReversed() });
    assert.equal(await cluster.output(['cat', '/set/file', '--config', file]), 'text');
  });

  it('they change when all nodes have stopped', async () => {
    await Promise.all(cluster.nodes.map((node) => node.stop()));
    fs.renameSync(fileWith({ policies: [] }), cluster.configFile);
    await cluster.start();
    await cluster.output(['rm', '/set/file']);
  });
});
