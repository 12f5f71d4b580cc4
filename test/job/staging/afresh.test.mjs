import assert from 'node:assert/strict';
import fs from 'node:fs';
import { fileURLToPath } from 'node:url';
import { eventually, Program, readTree, startCluster, writeTree } from '../../support/cluster.mjs';

const LAUNCHER = fileURLToPath(new URL('launcher.mjs', import.meta.url));

describe('what a stage-out sees @slow', () => {
  let cluster;
  afterEach(() => cluster?.close());

  function stageOut(path) {
    const args = [LAUNCHER, JSON.stringify({ out: [`${path}:out`] })];
    const env = { FEDFS_CONFIG: cluster.configFile };
    return new Program(process.execPath, args, { cwd: cluster.root, env }).ended;
  }

  for (const [kind, config] of Object.entries({
    'a long revalidate': { revalidate: '1h' },
    'an immutable tree': { revalidate: '1h', policies: [{ path: '/results', immutable: true }] },
  })) {
    it(`has what was just done in the stores, despite ${kind}`, async () => {
      const trees = {
        a: { '/results/deep/gone': 'old', '/results/deep/changed': 'old' },
        b: { '/results/deep': null },
      };
      cluster = await startCluster(trees, { config });
      await cluster.output(['get', '/results', 'before']);
      const news = { '/deep/changed': 'new', '/deep/made/file': 'on a' };
      writeTree(`${cluster.node('a').dir}/results`, news);
      writeTree(`${cluster.node('b').dir}/results`, { '/deep/file': 'on b' });
      fs.unlinkSync(`${cluster.node('a').dir}/results/deep/gone`);
      const { status, stdout } = await stageOut('/results');
      assert.equal(status, 0, stdout);
      assert.deepEqual(readTree(`${cluster.root}/out`), { ...news, '/deep/file': 'on b' });
    });
  }

  it('has what was just written in a directory that a store had only for copies', async () => {
    cluster = await startCluster(2, { config: { replicas: 2, revalidate: '1h' } });
    writeTree(`${cluster.root}/results`, { '/copied': 'text' });
    await cluster.output(['put', 'results', '/']);
    for (const { name, dir } of cluster.nodes) fs.writeFileSync(`${dir}/results/${name}`, name);
    assert.equal((await stageOut('/results')).status, 0);
    assert.deepEqual(readTree(`${cluster.root}/out`), { '/copied': 'text', '/a': 'a', '/b': 'b' });
  });

  describe('on a path that branches', () => {
    const config = { policies: [{ path: '/work', partition: 'branch' }] };
    const file = '1'.repeat(32);
    const journal = [
      { format: 'fedfs-branch', version: 1 },
      [{ step: 'set', path: '/work/made', item: { file, ino: 1, generation: 0, type: 'file' } }],
    ];
    const withChange = (lines = journal) => ({
      '/.fedfs-branch/fedfs/journal': lines.map((line) => `${JSON.stringify(line)}\n`).join(''),
      [`/.fedfs-branch/fedfs/${file}`]: 'from the side',
    });
    const changesByNode = async () =>
      JSON.parse((await cluster.fedfs(['status', '--json'])).stdout).nodes.map((node) => node.branchChanges);

    it('has the changes that a node hands over', async () => {
      cluster = await startCluster({ a: { '/work': null }, b: withChange() }, { config });
      assert.equal((await stageOut('/work')).status, 0);
      assert.deepEqual(readTree(`${cluster.root}/out`), { '/made': 'from the side' });
      assert.deepEqual(await changesByNode(), [0, 0]);
    });

    it('fails for changes that cannot be handed over, as status shows, but not on other paths', async () => {
      // The history of the path, which a hand-over must write, has a file in place of its folder.
      const a = { '/work/old': 'old', '/other/file': 'text', '/.fedfs-history/v1/files/work/made': '' };
      cluster = await startCluster({ a, b: withChange() }, { config });
      const { status, stdout } = await stageOut('/work');
      assert.match(stdout, /error: Node "b" has 1 change from a partition that it has not handed over/);
      assert.deepEqual([status, readTree(`${cluster.root}/out`)], [1, { '/old': 'old' }]);
      assert.deepEqual(await changesByNode(), [0, 1]);
      assert.match(await cluster.output(['status']), /^Node b has 1 change from a partition to hand over$/m);
      assert.equal((await stageOut('/other')).status, 0);
    });

    it('fails while a node is lost, which may be working on the other side', async () => {
      cluster = await startCluster({ a: { '/work/old': 'old' }, b: {}, c: {} }, { config });
      await cluster.node('c').kill();
      await eventually(async () => (await changesByNode())[2] === null);
      const { status, stdout } = await stageOut('/work');
      assert.match(stdout, /error: Node "c" may have changes from a partition/);
      assert.deepEqual([status, readTree(`${cluster.root}/out`)], [1, { '/old': 'old' }]);
    });
  });
});
