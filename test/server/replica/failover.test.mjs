import assert from 'node:assert/strict';
import { startNode } from 'fedfs';
import { needMounts } from '../../frontends/fuse/mounts.mjs';
import { Client } from '../../frontends/nfs/client.mjs';
import { TRUSTING } from '../../frontends/nfs/servers.mjs';
import { assertCopies, directoryManagedBy, homesOf, passes, putTree, repaired, treeOf, useTrial } from './support.mjs';
import { advance, assertWritten, libraryWriter, LONG_LEASE, mountWriter, nfsWriter, startingTree } from './writers.mjs';

describe('writers on a library node, a client, a mount and NFS, with two copies @slow', function () {
  this.timeout(300_000);
  const trial = useTrial();

  for (const [role, first] of Object.entries({ primary: 'b', secondary: 'c', manager: 'd' })) {
    it(`lose nothing and see no error when their ${role} is killed, and then the next primary`, async function () {
      needMounts(this, 'python3');
      const options = { config: { replicas: 2, ...LONG_LEASE, ...TRUSTING }, nodes: { a: { mount: true, nfs: true } } };
      const cluster = await trial.prepare(5, options);
      const [embedded] = await Promise.all([
        startNode({ config: cluster.configFile, name: 'e' }).then(trial.closing),
        ...cluster.nodes.slice(0, 4).map((node) => node.start()),
      ]);
      const fed = await trial.connect(cluster, 'b');
      const directory = await directoryManagedBy(fed, 'd');
      await putTree(fed.fs, startingTree(directory, ['node', 'client', 'mount', 'nfs']));
      assert.deepEqual(await homesOf(fed, `${directory}/log`), ['b', 'c']);
      const { mount, nfsPort } = cluster.node('a');
      const writers = [
        libraryWriter('node', embedded.fs, directory),
        libraryWriter('client', fed.fs, directory),
        mountWriter('mount', mount + directory),
        nfsWriter('nfs', trial.closing(await Client.connect(nfsPort)), directory),
      ];
      for (const writer of writers) trial.closing(writer, () => void writer.stop().catch(() => undefined));
      await advance(writers);

      const lost = [];
      const survive = async (name) => {
        lost.push(name);
        await cluster.node(name).kill();
        await advance(writers);
        await repaired(fed, lost);
      };
      await survive(first);
      const homes = await homesOf(fed, `${directory}/log`);
      assert.equal(homes.length, 2);
      await survive(homes[0]);
      await Promise.all(writers.map((writer) => writer.stop()));

      const tree = await treeOf(fed.fs);
      assertWritten(tree, directory, writers);
      const survivors = cluster.nodes.filter(({ name }) => !lost.includes(name));
      await passes(() => assertCopies(survivors, tree, 2));
      assert.equal((await fed.status()).complete, true);
    });
  }
});
