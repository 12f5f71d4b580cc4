import assert from 'node:assert/strict';
import fs from 'node:fs';
import { useServers } from '../../frontends/nfs/servers.mjs';
import { eventually, readTree } from '../../support/cluster.mjs';

const config = { replicas: 2, policies: [{ path: '/work', partition: 'branch' }] };

describe('NFS on a node that has lost its majority @slow', function () {
  this.timeout(120_000);
  const servers = useServers(
    { a: { '/work/dir/file': 'old', '/work/dir/other': 'other', '/stops': 'old' }, b: {} },
    { config },
  );

  it('goes on with the handles that it gave out, and keeps those of directories when the other node is back', async () => {
    const { a: client, cluster } = servers;
    const [a, b] = cluster.nodes;
    const [directory, file, stops] = await Promise.all(
      ['/work/dir', '/work/dir/file', '/stops'].map((path) => client.find(path)),
    );
    await client.write(file, 'one');
    await b.kill();
    await eventually(() => /stopped serving/.test(a.program.stderr));

    await client.write(file, ' two', { offset: 3 });
    await client.ok('rename', {
      ...(await client.place('/work/dir/other')),
      to: await client.place('/work/dir/moved'),
    });
    assert.equal(await client.readText(file), 'one two');
    assert.deepEqual(await client.names(directory), ['file', 'moved']);
    assert.notEqual(await client.status('read', { handle: stops, offset: 0, count: 1 }), 'OK');
    assert.deepEqual(readTree(`${a.dir}/work`), { '/dir/file': 'one', '/dir/other': 'other' });

    await b.start();
    await eventually(() => !fs.existsSync(`${a.dir}/.fedfs-branch`));
    assert.deepEqual(await client.names(directory), ['file', 'moved']);
    assert.equal(await client.readText(await client.find('/work/dir/file')), 'one two');
  });
});
