import assert from 'node:assert/strict';
import path from 'node:path';
import { fileURLToPath } from 'node:url';
import { eventually, Program, startCluster, writeTree } from '../support/cluster.mjs';
import { Hosts, needHosts } from '../support/namespaces.mjs';

const WITNESS = fileURLToPath(new URL('witness.mjs', import.meta.url));
const config = { startTimeout: '100s' };

describe('nodes on several hosts @slow', () => {
  let hosts, cluster, witness;

  beforeEach(function () {
    hosts = cluster = witness = undefined;
    needHosts(this);
    hosts = new Hosts(['a', 'b', 'c']);
  });

  afterEach(async () => {
    hosts?.heal();
    await witness?.stop();
    await cluster?.close();
    hosts?.close();
  });

  const succeedsOn = async (on, ...args) => (await cluster.fedfs(args, { on })).status === 0;
  const votedOut = () => cluster.nodes.find(({ program }) => /voted out, and cannot reach/.test(program.stderr));

  it('go on as one of two when a one-way cut parts them, and as two once it is mended', async () => {
    cluster = await startCluster(2, { hosts, config });
    const command = hosts.commandOn('c', process.execPath, [WITNESS, hosts.address('c')]);
    witness = new Program(...command, { env: { FEDFS_CONFIG: cluster.configFile } });
    await witness.printed(/ready/);

    hosts.block('a', 'b');
    const out = await eventually(votedOut);
    const other = cluster.nodes.find((node) => node !== out);
    await eventually(() => succeedsOn(other.name, 'mkdir', '-p', '/meanwhile'));
    assert.deepEqual([other.tree(), out.tree()], [{ '/meanwhile': null }, {}]);
    hosts.heal();
    await eventually(() => succeedsOn(out.name, 'ls', '/meanwhile'));
  });

  it('take in a node from another host, which finds its own address', async () => {
    cluster = await startCluster(2, { hosts, config: { ...config, failureTimeout: '60s' } });
    const dir = path.join(cluster.root, 'joined');
    writeTree(dir, { '/file': 'text' });
    await cluster.output(['join', '--dir', `j=${dir}`], { on: 'c', env: { TMPDIR: cluster.root } });
    try {
      const { nodes } = await cluster.json(['status']);
      assert.equal(nodes.at(-1).address.split(':')[0], hosts.address('c'));
      assert.equal(await cluster.output(['cat', '/file']), 'text');
    } finally {
      await cluster.output(['leave', 'j']);
    }
  });
});
