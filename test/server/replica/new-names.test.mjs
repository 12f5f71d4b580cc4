import assert from 'node:assert/strict';
import fs from 'node:fs';
import { outcomeOf } from '../../frontends/library/federation.mjs';
import { needMounts, python, shell } from '../../frontends/fuse/mounts.mjs';
import { Client } from '../../frontends/nfs/client.mjs';
import { TRUSTING } from '../../frontends/nfs/servers.mjs';
import { passes, treeOf, useTrial } from './support.mjs';

const STORES = { a: { '/shared/a': 'a' }, b: {}, c: { '/shared/c': 'c', '/only/c': 'c' } };
/** One that every node has, one that the lost node shares, and one that is its alone. */
const DIRECTORIES = ['', '/shared', '/only'];

/** What each front end makes in each of `DIRECTORIES`. */
const MADE = {
  '/logs/deep': null,
  '/exclusive': 'new',
  '/saved': 'new',
  '/link': 'new',
  '/symlink': { link: 'saved' },
};
const WHOLE = Object.assign(
  {},
  ...Object.values(STORES),
  ...DIRECTORIES.map((top) => Object.fromEntries(Object.entries(MADE).map(([name, it]) => [top + name, it]))),
);

describe('with one of three nodes killed and no replicas, new names are made in every directory @slow', function () {
  this.timeout(120_000);
  const trial = useTrial();

  async function assertWholeOnceBack(cluster, tree = WHOLE) {
    await cluster.node('c').start();
    const fed = await trial.connect(cluster, 'b');
    await passes(async () => assert.deepEqual(await treeOf(fed.fs), tree));
  }

  it('through a mount, and the log names the path of what is refused', async function () {
    needMounts(this, 'python3');
    const cluster = await trial.start(STORES, { nodes: { a: { mount: true } } });
    const { mount, program } = cluster.node('a');
    await cluster.node('c').kill();
    await python(
      `
      import tempfile
      for top in args:
          os.makedirs(top + '/logs/deep', exist_ok=True)
          with open(top + '/exclusive', 'x') as file: file.write('new')
          with tempfile.NamedTemporaryFile('w', dir=top, delete=False) as file:
              file.write('new')
              file.flush()
              os.fsync(file.fileno())
          os.rename(file.name, top + '/saved')
          os.fsync(os.open(top, os.O_RDONLY))
          os.link(top + '/saved', top + '/link')
          os.symlink('saved', top + '/symlink')
          assert error_of(os.stat, top + '/never') == 'ENOENT'
      for top in args[1:]:
          assert error_of(os.listdir, top) == 'EIO'
          assert [error_of(os.stat, top + '/c'), error_of(open, top + '/c', 'x')] == ['EIO', 'EIO']
      `,
      DIRECTORIES.map((directory) => mount + directory),
    );
    await passes(() => assert.match(program.stderr, /warn: \/only\/c gives EIO: node c is lost/));
    await assertWholeOnceBack(cluster);
  });

  it('through a mount, where the dead node was writing checkpoints and a survivor has its working directory', async function () {
    needMounts(this);
    const cluster = await trial.start(3, { nodes: { a: { mount: true }, c: { mount: true } } });
    const mounts = { a: cluster.node('a').mount, c: cluster.node('c').mount };
    await shell(
      mounts,
      `mkdir -p $C/run/ckpt
      cd $A/run/ckpt
      for step in $(seq 50); do echo c > $C/run/ckpt/rank2-$step.tmp; mv $C/run/ckpt/rank2-$step.{tmp,pt}; done
      kill -9 ${cluster.node('c').pid}
      echo a > rank0-50.tmp
      mv rank0-50.{tmp,pt}
      mkdir -p $A/run/ckpt/emergency $A/logs
      for step in 1 50; do (stat rank2-$step.pt 2>&1 || true) | grep -q 'Input/output error'; done`,
    );
    assert.equal(fs.readFileSync(`${cluster.node('a').dir}/run/ckpt/rank0-50.pt`, 'utf8'), 'a\n');
  });

  it('through NFS', async () => {
    const cluster = await trial.start(STORES, { config: TRUSTING, nodes: { a: { nfs: true } } });
    await cluster.node('c').kill();
    const client = trial.closing(await Client.connect(cluster.node('a').nfsPort));
    for (const directory of DIRECTORIES) {
      const handle = await client.find(directory);
      // As a kernel's client does.
      const vacant = async (name) => {
        assert.equal(await client.status('lookup', { handle, name }), 'NOENT');
        return { handle, name };
      };
      const logs = await client.ok('mkdir', await vacant('logs'));
      await client.ok('mkdir', { handle: logs.handle, name: 'deep' });
      let file;
      for (const name of ['exclusive', 'temporary']) {
        file = await client.ok('create', { ...(await vacant(name)), how: 'GUARDED' });
        assert.equal((await client.write(file.handle, 'new')).status, 'OK');
      }
      await client.ok('rename', { handle, name: 'temporary', to: await vacant('saved') });
      await client.ok('link', { handle: file.handle, to: await vacant('link') });
      await client.ok('symlink', { ...(await vacant('symlink')), target: 'saved' });
    }
    await assertWholeOnceBack(cluster);
  });

  it('through the library', async () => {
    const cluster = await trial.start(STORES);
    await cluster.node('c').kill();
    const { fs } = await trial.connect(cluster, 'a');
    for (const top of DIRECTORIES) {
      await fs.mkdir(`${top}/logs/deep`, { recursive: true });
      await fs.writeFile(`${top}/exclusive`, 'new', { flag: 'wx' });
      await fs.writeFile(`${top}/temporary`, 'new');
      await fs.rename(`${top}/temporary`, `${top}/saved`);
      await fs.link(`${top}/saved`, `${top}/link`);
      await fs.symlink('saved', `${top}/symlink`);
      assert.equal(await outcomeOf(fs.stat(`${top}/never`)), 'ENOENT');
    }
    assert.equal(await outcomeOf(fs.appendFile('/only/c', 'more')), 'EIO');
    await assertWholeOnceBack(cluster);
  });
});
