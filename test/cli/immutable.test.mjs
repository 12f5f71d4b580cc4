import assert from 'node:assert/strict';
import fs from 'node:fs';
import { connect } from 'fedfs';
import {
  eventually,
  fedfs,
  freePort,
  makeScratch,
  readTree,
  removeScratch,
  spawnFedfs,
  startCluster,
  writeTree,
} from '../support/cluster.mjs';
import { Client } from '../frontends/nfs/client.mjs';
import { needMounts, python } from '../frontends/fuse/mounts.mjs';
import { assertRefused, canMount } from './helpers.mjs';

const SAMPLES = Object.fromEntries(Array.from({ length: 200 }, (_, index) => [`/deep/${index}`, `sample ${index}`]));

describe('--immutable @slow', () => {
  let root, run, env, nfs;
  const command = (...args) => fedfs(args, { env, cwd: root });

  before(async () => {
    root = makeScratch();
    writeTree(`${root}/source`, SAMPLES);
    const config = {
      nfsRootSquash: false,
      nfsSecurePorts: false,
      policies: [{ path: '/in/set', placement: 'manager' }],
    };
    const port = await freePort();
    config.nodes = [
      { name: 'a', dir: 'a', nfs: port, mount: canMount() ? 'mnt' : undefined },
      { name: 'b', dir: 'b' },
    ];
    writeTree(root, { '/a/outside': '', '/b': null, '/config.json': JSON.stringify(config) });
    const flags = [
      '--config',
      'config.json',
      '--stage-in',
      'source:/in/set',
      '--immutable',
      '/in/set/',
      '--immutable',
      '/more',
    ];
    run = spawnFedfs(['run', ...flags, '--', 'sh', '-c', 'echo "$FEDFS_CONFIG"; exec sleep 600'], { cwd: root });
    await run.printed(/\n/);
    env = { FEDFS_CONFIG: run.stdout.trim() };
    nfs = await Client.connect(port);
  });

  after(async () => {
    await nfs?.close();
    await run?.stop();
    const stored = Object.assign({}, ...['a', 'b'].map((node) => readTree(`${root}/${node}/in/set`)));
    removeScratch(root);
    assert.deepEqual(stored, SAMPLES);
  });

  it("joins the file's policies", () => {
    assert.deepEqual(JSON.parse(fs.readFileSync(env.FEDFS_CONFIG, 'utf8')).policies, [
      { path: '/in/set', placement: 'manager', immutable: true },
      { path: '/more', immutable: true },
    ]);
  });

  it('lets the stage-in through, and then refuses a command', async () => {
    assert.equal((await command('cat', '/in/set/deep/7')).stdout, 'sample 7');
    const { status, stderr } = await command('rm', '/in/set/deep/7');
    assert.equal(status, 1);
    assert.match(stderr, /immutable/);
  });

  it('gives EROFS through the mount', async function () {
    needMounts(this, 'python3');
    const script = `
      os.chdir(args[0])
      for n in range(200): assert open(f'in/set/deep/{n}').read() == f'sample {n}'
      os.makedirs('in/set/deep', exist_ok=True)
      errors = set()
      for file in (f'in/set/deep/{n}' for n in range(8)):
        errors |= {error_of(*call) for call in [
          (os.open, file, os.O_WRONLY), (os.open, file, os.O_RDONLY | os.O_TRUNC), (os.truncate, file, 0),
          (os.chmod, file, 0o600), (os.fchmod, os.open(file, os.O_RDONLY), 0o600), (os.utime, file),
          (os.setxattr, file, 'user.key', b''), (os.unlink, file), (os.link, file, 'linked'), (os.rename, file, 'moved'),
          (os.rename, 'outside', file), (os.rename, 'in', 'moved'), (os.mkdir, 'in/set/new'), (os.mkdir, 'more'),
          (os.open, 'in/set/new', os.O_CREAT), (os.symlink, 'x', 'in/set/new'), (os.rmdir, 'in/set/deep')]}
      say(errors)`;
    assert.equal(await python(script, [`${root}/mnt`]), "{'EROFS'}\n");
  });

  it('gives ROFS over NFS', async () => {
    const [file, place, outside] = [
      await nfs.find('/in/set/deep/7'),
      await nfs.place('/in/set/deep/7'),
      await nfs.place('/new'),
    ];
    const fresh = { ...place, name: 'new', set: { mode: 0o644 } };
    assert.equal(await nfs.readText(file), 'sample 7');
    assert.equal((await nfs.write(file, 'new')).status, 'ROFS');
    for (const [procedure, args] of [
      ['setattr', { handle: file, set: { mode: 0o600 } }],
      ['setattr', { handle: file, set: { size: 0 } }],
      ['create', fresh],
      ['mkdir', fresh],
      ['remove', place],
      ['rename', { ...place, to: outside }],
      ['rename', { ...(await nfs.place('/outside')), to: place }],
      ['rename', { ...(await nfs.place('/in')), to: outside }],
      ['link', { handle: file, to: outside }],
    ]) {
      assert.equal(await nfs.status(procedure, args), 'ROFS', procedure);
    }
  });

  it('does not call the tree writable through the library or NFS, and keeps its modes', async () => {
    const federation = await connect({ config: env.FEDFS_CONFIG });
    const { R_OK, W_OK } = fs.constants;
    try {
      await federation.fs.symlink('in/set/deep', '/shortcut');
      for (const path of ['/in/set', '/in/set/deep/7', '/shortcut/7']) {
        await assert.rejects(federation.fs.access(path, W_OK), { code: 'EROFS', syscall: 'access', path });
        await federation.fs.access(path, R_OK);
      }
      await federation.fs.access('/in', W_OK);
      assert.equal((await federation.fs.stat('/in/set/deep/7')).mode, fs.statSync(`${root}/source/deep/7`).mode);
    } finally {
      await federation.close();
    }
    const CHANGES = 0x1c;
    const granted = async (path) => (await nfs.ok('access', { handle: await nfs.find(path), rights: CHANGES })).rights;
    assert.deepEqual(
      [await granted('/in/set'), await granted('/in/set/deep/7'), await granted('/in')],
      [0, 0, CHANGES],
    );
  });

  it('warns of a path that is misspelt or leads through a link, and not of one that was staged in', async () => {
    assert.deepEqual(run.stderr.match(/immutable path \S+/g), ['immutable path /more']);
    writeTree(`${root}/other`, { '/data/train/0': '', '/logs': null, '/latest': { link: 'data' } });
    const flags = ['--dir', 'other', '--immutable', '/data/trian', '--immutable', '/latest/train'];
    const { stderr } = await command('run', ...flags, '--', 'true');
    assert.match(stderr, /warn: .*\/data\/trian does not exist.*the nearest is \/data\/train/);
    assert.match(stderr, /warn: .*\/latest\/train leads through a symbolic link.*name \/data\/train/);

    const cluster = await startCluster(1, { config: { policies: [{ path: '/dtaa', immutable: true }] } });
    const { program } = cluster.node('a');
    await eventually(() => /warn: .*\/dtaa does not exist/.test(program.stderr)).finally(() => cluster.close());
  });

  it('refuses a path that does not start at the root', async () => {
    assertRefused(await command('up', '--dir', 'b', '--immutable', 'set'), 2, /--immutable.*starts with "\/"/);
  });
});
