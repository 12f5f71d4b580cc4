import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { connect } from 'fedfs';
import { needMounts, python, shell } from '../../frontends/fuse/mounts.mjs';
import { Client } from '../../frontends/nfs/client.mjs';
import { TRUSTING } from '../../frontends/nfs/servers.mjs';
import { eventually, startCluster } from '../../support/cluster.mjs';

const RETAINED = 15;

describe('history through the mount and NFS @slow', () => {
  let cluster, fed, mount;
  const contentsOf = async (path) =>
    Promise.all((await fed.history(path)).map(({ version }) => fed.readVersion(path, version)));
  const textsOf = async (path) => (await contentsOf(path)).map(String);
  const open = async (config = cluster.configFile) => (fed = await connect({ config, inline: true }));

  before(async function () {
    needMounts(this, 'python3');
    const policies = [{ path: '/work', replicas: 2, history: { versions: RETAINED } }];
    const nodes = { a: { mount: true }, b: { nfs: true } };
    cluster = await startCluster({ a: { '/work': null }, b: {}, c: {} }, { config: { ...TRUSTING, policies }, nodes });
    mount = `${cluster.node('a').mount}/work`;
    await open();
  });
  after(async () => {
    await fed?.close();
    await cluster?.close();
  });

  it("makes one version of each of a shell's redirections, and none that is empty", async () => {
    await shell({ a: mount }, 'cd $A; for i in 1 2 3 4 5; do echo $i > f; done; { /bin/echo 6; /bin/echo 7; } >> f');
    await eventually(async () => (await fed.history('/work/f')).at(-1).state === 'current');
    assert.deepEqual(await textsOf('/work/f'), ['1\n', '2\n', '3\n', '4\n', '5\n', '5\n6\n7\n']);
    assert.deepEqual(fs.readdirSync(cluster.node('a').mount), ['work']);
  });

  it('sees what is written through a shared mapping, after the descriptor is closed', async () => {
    const script = `
      with open(args[0], 'w') as file: file.write('before')
      with open(args[0]) as reader, open(args[0], 'r+') as file: mapping = mmap.mmap(file.fileno(), 0)
      mapping[:] = b'mapped'
      mapping.close()`;
    await python(script, [`${mount}/mapped`]);
    await eventually(async () => (await fed.history('/work/mapped')).length === 2);
    assert.deepEqual(await textsOf('/work/mapped'), ['before', 'mapped']);
  });

  it('makes the version of a large file whose time is set just after it is closed', async () => {
    const script = `
      with open(args[0], 'wb') as file: file.write(b'x' * (32 << 20))
      fd = os.open(args[0], os.O_WRONLY)
      for second in range(20): os.utime(fd, (second, second)); time.sleep(0.005)`;
    await python(script, [`${mount}/touched`]);
    await eventually(async () => (await fed.history('/work/touched')).at(-1)?.state === 'current');
  });

  it('makes a version over NFS when a file is emptied, and when its writer pauses', async () => {
    const client = await Client.connect(cluster.node('b').nfsPort);
    try {
      const { handle } = await client.ok('create', {
        handle: await client.find('/work'),
        name: 'nfs',
        set: { mode: 0o644 },
      });
      for (const text of ['one', 'two', 'three']) {
        await client.ok('setattr', { handle, set: { size: 0 } });
        await client.write(handle, text);
      }
      await eventually(async () => (await fed.history('/work/nfs')).at(-1)?.size === 5);
      // The server may have taken a slow test's pause for the end of a change.
      assert.deepEqual((await textsOf('/work/nfs')).filter(Boolean), ['one', 'two', 'three']);
    } finally {
      await client.close();
    }
  });

  it('brings each retained version back after a restart, also without the node of one copy', async () => {
    const [path, file] = ['/work/model', `${mount}/model`];
    const written = Array.from({ length: 22 }, (_, index) => randomBytes(index % 7 === 3 ? 1_500_000 : 100 + index));
    for (const data of written.slice(0, 20)) fs.writeFileSync(file, data);
    fs.writeFileSync(`${file}.tmp`, written[20]);
    fs.renameSync(`${file}.tmp`, file);
    fs.renameSync(file, `${file}~`);
    fs.writeFileSync(file, written[21]);
    fs.unlinkSync(`${file}~`);
    fs.unlinkSync(file);
    // The backup's name has its own count.
    const retained = written.slice(-RETAINED - 1);
    const assertRetained = async () => {
      const found = await contentsOf(path);
      assert.deepEqual(
        found.map((data) => written.findIndex((each) => each.equals(data))),
        retained.map((data) => written.indexOf(data)),
      );
    };

    const restart = async (nodes) => {
      await fed.close();
      await Promise.all(cluster.nodes.map((node) => node.stop()));
      const names = nodes.map(({ name }) => name);
      fs.writeFileSync(
        cluster.configFile,
        JSON.stringify({ ...cluster.config, nodes: cluster.config.nodes.filter(({ name }) => names.includes(name)) }),
      );
      await Promise.all(nodes.map((node) => node.start()));
      await open();
    };
    await restart(cluster.nodes);
    await assertRetained();

    await restart(cluster.nodes.filter(({ name }) => name !== 'a'));
    await assertRetained();
    await fed.restore(path, (await fed.history(path))[1].version);
    assert.ok(retained[1].equals(await fed.fs.readFile(path)));
  });
});
