import assert from 'node:assert/strict';
import fs from 'node:fs';
import { connect } from 'fedfs';
import { eventually, readTree, startCluster, writeTree } from '../support/cluster.mjs';
import { hasProgram, isRoot, need } from '../support/needs.mjs';
import { assertRefused, shellOutput, snapshot } from './helpers.mjs';

const NOBODY = 65534;

/** Everything that a plain copy would lose. */
const AWKWARD_TREE = `
  mkdir -p tree/{read-only/inner,empty,$'caf\\xe9'} && cd tree
  echo text > plain; : > nothing; echo bytes > $'caf\\xe9/\\xff\\n'; echo long > $(printf 'n%.0s' {1..255})
  head -c 3500000 /dev/urandom > large
  echo locked > read-only/inner/file; chmod 400 read-only/inner/file
  echo linked > first; ln first read-only/second; ln first empty/../third
  ln -s ../nowhere dangling; ln -s read-only to-directory; mkfifo pipe
  echo start > sparse; truncate -s 20M sparse; echo middle >> sparse; truncate -s 40M sparse
  echo program > set-id; [ $UID != 0 ] || chown -h 1234:5678 set-id dangling empty; chmod 6755 set-id; chmod 1777 empty
  find . -depth -exec touch -h -d '2001-02-03 04:05:06.123456789' {} +
  chmod 555 read-only/inner read-only`;

describe('put and get @slow', () => {
  let cluster;
  let inShell;
  const at = (name) => `${cluster.root}/${name}`;

  before(async () => {
    const sampledAlike = (byte) => Buffer.alloc(8 << 20, 'x').fill(byte, 3_333_333, 3_333_334);
    cluster = await startCluster(
      {
        a: {
          '/own/file': 'mine',
          '/again/file': 'from a',
          '/again/file.fedfs-conflict-a': 'earlier a',
          '/clash/small': 'from a',
          '/subtle/large': sampledAlike('a'),
          '/alone/large': sampledAlike('a'),
        },
        b: {
          '/again/file': 'from b',
          '/again/file.fedfs-conflict-b': 'earlier b',
          '/clash/small': 'from b',
          '/subtle/large': sampledAlike('b'),
          '/alone/large': sampledAlike('b'),
        },
        c: {},
      },
      { config: { placement: 'manager' } },
    );
    inShell = { cwd: cluster.root, env: { FEDFS_CONFIG: cluster.configFile } };
    await shellOutput(AWKWARD_TREE, inShell);
  });
  after(() => cluster?.close());

  for (const flags of [[], ['--spread']]) {
    it(`keep all that cp -a keeps, also over an earlier copy ${flags}`, async () => {
      const name = `copy${flags}`;
      for (const contents of ['', '/.']) {
        await cluster.output(['put', ...flags, `tree${contents}`, `/${name}`]);
        await cluster.output(['get', `/${name}${contents}`, name]);
        assert.deepEqual(snapshot(at(name)), snapshot(at('tree')));
        assert.ok(fs.statSync(at(`${name}/sparse`)).blocks < 4096, 'the holes are kept');
      }
    });
  }

  it("keep users' extended attributes", async function () {
    need(this, hasProgram('setfattr'), 'setfattr');
    const script = `mkdir tagged; echo > tagged/f; setfattr -n user.a -v 1 tagged; setfattr -n user.b -v 2 tagged/f; chmod 444 tagged/f
      fedfs put tagged /; fedfs get /tagged tagged-out; getfattr --only-values -d tagged-out tagged-out/f`;
    assert.equal(await shellOutput(script, inShell), '12');
  });

  it('name their target as cp does', async () => {
    writeTree(at('naming'), { '/dir/f': 'f', '/g': 'g', '/out': null });
    const script = `cd naming; fedfs mkdir /naming; fedfs put dir /naming; fedfs put g /naming/; fedfs put g /naming/h
      fedfs put dir/. /naming; fedfs get /naming out; fedfs get /naming/g out; fedfs get /naming/g $'out/\\xff'; mv $'out/\\xff' out/i`;
    await shellOutput(script, inShell);
    assert.deepEqual(readTree(at('naming/out')), {
      '/g': 'g',
      '/i': 'g',
      '/naming/dir/f': 'f',
      '/naming/f': 'f',
      '/naming/g': 'g',
      '/naming/h': 'g',
    });
    assertRefused(await cluster.fedfs(['put', 'absent', '/']), 1, /no such file/);
    assertRefused(await cluster.fedfs(['put', 'naming/g', '/naming/new/']), 1, /not a directory/);
    assertRefused(await cluster.fedfs(['get', '/naming', 'naming/g']), 1, /a directory cannot replace a file/);
  });

  it('take no pipe or descriptor for a file to replace, or a link to copy', async () => {
    await shellOutput('mkfifo sink; ln -s sink to-sink; ln -s /proc/self/fd/1 output', inShell);
    for (const target of ['sink', 'to-sink', 'output']) {
      assertRefused(await cluster.fedfs(['get', '/own/file', target]), 1, /would replace a device, pipe or socket/);
      assert.ok(!fs.lstatSync(at(target)).isFile());
    }
    for (const source of ['/dev/stdin', '/dev/fd/0'])
      assertRefused(await cluster.fedfs(['put', source, '/own/file']), 1, /it is a stream/);
    assert.equal(await cluster.output(['cat', '/own/file']), 'mine');
  });

  it('put copies a file that gives its size as 0, but has contents', async () => {
    await cluster.output(['put', '/proc/version', '/']);
    assert.equal(await cluster.output(['cat', '/version']), fs.readFileSync('/proc/version', 'utf8'));
  });

  it('place a file by its final name, or deal files evenly with --spread', async () => {
    writeTree(at('many'), Object.fromEntries(Array.from({ length: 30 }, (_, index) => [`/${index}`, 'same size'])));
    await cluster.output(['put', '--spread', 'many', '/dealt']);
    assert.deepEqual(
      cluster.nodes.map(({ dir }) => fs.readdirSync(`${dir}/dealt`).length),
      [10, 10, 10],
    );
    await cluster.output(['put', 'many', '/placed']);
    for (const name of ['0', '1', '2', '3']) {
      const { manager, homes } = await cluster.json(['where', `/placed/${name}`]);
      assert.deepEqual(homes, [manager]);
    }
  });

  it('get copies both sides of a conflict and warns, even if samples of them are equal', async () => {
    fs.mkdirSync(at('alone'));
    for (const [source, target, folder] of [
      ['/clash', 'clash', 'clash'],
      ['/subtle', 'subtle', 'subtle'],
      ['/alone/large', 'alone', 'alone'],
    ]) {
      const { status, stderr } = await cluster.fedfs(['get', source, target]);
      assert.equal(status, 0, stderr);
      assert.match(stderr, /^fedfs: warning: .*\.fedfs-conflict-[ab] is in conflict/);
      assert.equal(new Set(Object.values(readTree(at(folder)))).size, 2);
    }
  });

  it('get copies a rival whose first name an earlier conflict has taken', async () => {
    fs.mkdirSync(at('again'));
    await cluster.output(['get', '/again/file', 'again']);
    assert.deepEqual(Object.values(readTree(at('again'))).sort(), ['earlier a', 'earlier b', 'from a', 'from b']);
  });

  it('refuse to copy onto or into the source through a store', async () => {
    fs.symlinkSync('a/own', at('shortcut'));
    const stores = () => cluster.nodes.map(({ dir }) => snapshot(dir, { isStore: true }));
    const before = stores();
    assertRefused(await cluster.fedfs(['put', 'a/own/file', '/own']), 1, /onto itself, through the store of node "a"/);
    assertRefused(await cluster.fedfs(['put', 'shortcut/', '/own/inner']), 1, /into itself/);
    assertRefused(await cluster.fedfs(['put', '.', '/backup']), 1, /into itself/);
    assertRefused(await cluster.fedfs(['get', '/own/file', 'shortcut']), 1, /onto itself/);
    assertRefused(await cluster.fedfs(['get', '/own', 'c']), 1, /onto itself, through the store of node "c"/);
    assertRefused(await cluster.fedfs(['get', '/', 'b/out']), 1, /into itself/);
    assert.deepEqual(stores(), before);
    await cluster.output(['put', 'a/own/file', '/own/twin']);
  });

  it('leave the old file, and no part of the new, when a write fails', async () => {
    writeTree(at('limited'), { '/large': 'old' });
    await cluster.output(['put', 'tree/large', '/large']);
    const stderr = await shellOutput(`trap '' XFSZ; ulimit -f 1000; ! fedfs get /large limited 2>&1`, inShell);
    assert.match(stderr, /Cannot copy \/large to .*: file too large/);
    assert.deepEqual(readTree(at('limited')), { '/large': 'old' });
  });

  it('leave no part of a file when interrupted', async () => {
    await shellOutput('head -c 300M /dev/zero > huge; fedfs mkdir /interrupted', inShell);
    const names = () =>
      cluster.nodes.flatMap(({ dir }) =>
        fs.existsSync(`${dir}/interrupted`) ? fs.readdirSync(`${dir}/interrupted`) : [],
      );
    const put = cluster.spawn(['put', 'huge', '/interrupted']);
    await eventually(() => names().length > 0);
    const { status } = await put.stop('SIGINT');
    // On a fast enough machine the copy wins the race.
    assert.deepEqual(
      { status, names: names() },
      status === 0 ? { status, names: ['huge'] } : { status: 130, names: [] },
    );
  });

  it('show a progress bar on a terminal', async function () {
    need(this, hasProgram('script'), 'script');
    const screen = await shellOutput(`script -qec '"$NODE" "$MAIN" put tree/large /shown' /dev/null`, inShell);
    assert.match(screen, /\[#{20}\] 100% 3\.3 MiB, 1 file/);
  });
});

describe('copies without the addon @slow', () => {
  let cluster;
  after(() => cluster?.close());

  it('take all of a sparse file', async () => {
    cluster = await startCluster(1, { env: { FEDFS_ADDON_DIR: '/nonexistent' } });
    await shellOutput('echo start > sparse; truncate -s 3M sparse; echo end >> sparse; cp sparse a/held', {
      cwd: cluster.root,
    });
    await cluster.output(['put', 'sparse', '/put']);
    await cluster.output(['get', '/held', 'got']);
    const federation = await connect({ config: cluster.configFile });
    await federation.fs.copyFile('/held', '/copied').finally(() => federation.close());
    await shellOutput('cmp sparse a/put; cmp sparse got; cmp sparse a/copied', { cwd: cluster.root });
  });

  it('name each FIFO that they cannot make, and warn of extended attributes', async () => {
    await shellOutput('mkdir tree; mkfifo tree/pipe; echo > tree/file', { cwd: cluster.root });
    const { status, stderr } = await cluster.fedfs(['put', 'tree', '/']);
    assert.match(stderr, /Cannot copy .*tree\/pipe/);
    assert.match(stderr, /warning: The extended attributes and ACLs of .* cannot be listed/);
    assert.equal(status, 1);
  });
});

describe('a file with an ACL @slow', () => {
  let cluster;
  after(() => cluster?.close());

  it('is copied with a warning and without its group gaining the mask, by put and by get', async function () {
    need(this, hasProgram('python3'), 'python3');
    cluster = await startCluster({ a: { '/stored': 'text' } });
    // The owner, user 1234, the group, the mask and others, as the kernel stores them.
    const entries = '1, 6, 0, 2, 4, 1234, 4, 0, 0, 16, 4, 0, 32, 0, 0';
    const acl = `struct.pack('<I' + 'HHI' * 5, 2, ${entries})`;
    const script = `import os, struct\nfor name in 'local', 'a/stored': os.setxattr(name, 'system.posix_acl_access', ${acl})`;
    await shellOutput(`echo text > local; python3 -c "${script}"`, { cwd: cluster.root });
    for (const args of [
      ['put', 'local', '/'],
      ['get', '/stored', 'got'],
    ]) {
      const { status, stderr } = await cluster.fedfs(args);
      assert.match(stderr, /warning: ACLs .* are left out/);
      assert.equal(status, 0);
    }
    assert.equal(await shellOutput('stat -c %a local a/local got', { cwd: cluster.root }), '640\n600\n600\n');
  });

  it('keeps the permissions that it gave to all of the group and to all others, whatever its type', async function () {
    need(this, hasProgram('python3'), 'python3');
    await cluster?.close();
    cluster = await startCluster({ a: { '/stored/directory': null, '/stored/file': '' } });
    await shellOutput('mkfifo a/stored/pipe; cp -a a/stored tree', { cwd: cluster.root });
    // Each entry is a tag, its permissions and an id. Tag 2 is a named user, 4 the owning group and 8 a named group.
    const script = `
import os, struct
for top in 'tree', 'a/stored':
  for name, entries in dict(directory=(2,7,9, 4,5,0), file=(2,0,9, 4,4,0), pipe=(4,6,0, 8,0,9)).items():
    os.setxattr(f'{top}/{name}', 'system.posix_acl_access', struct.pack('<I' + 'HHI' * 5, 2, 1,7,0, *entries, 16,7,0, 32,5,0))`;
    await shellOutput(`python3 -c "${script}"`, { cwd: cluster.root });
    for (const [args, copy] of [
      [['put', 'tree', '/'], 'a/tree'],
      [['get', '/stored', 'got'], 'got'],
    ]) {
      assert.equal((await cluster.fedfs(args)).status, 0);
      assert.equal(await shellOutput(`stat -c %a ${copy}/*`, { cwd: cluster.root }), '755\n700\n760\n');
    }
  });
});

describe('put and get by an ordinary user @slow', () => {
  let cluster;
  afterEach(() => cluster?.close());

  it('use a directory that they can enter but not list', async function () {
    need(this, isRoot, 'root');
    cluster = await startCluster(1, { uid: NOBODY });
    await shellOutput('mkdir -m 711 home; echo shared > home/file; mkdir -m 733 drop', { cwd: cluster.root });
    await cluster.output(['put', 'home/file', '/']);
    await cluster.output(['get', '/file', 'drop']);
    assert.deepEqual(readTree(`${cluster.root}/drop`), { '/file': 'shared\n' });
  });

  it('leave a read-only directory so when they cannot list its source', async function () {
    need(this, isRoot, 'root');
    cluster = await startCluster(1, { uid: NOBODY });
    await shellOutput('mkdir -p a/tree out/tree; mkdir -m 111 a/tree/blind; mkdir -m 555 out/tree/blind', {
      cwd: cluster.root,
      uid: NOBODY,
      gid: NOBODY,
    });
    assertRefused(await cluster.fedfs(['get', '/tree', 'out']), 1, /blind.*permission denied/);
    assert.equal(fs.statSync(`${cluster.root}/out/tree/blind`).mode & 0o777, 0o555);
  });

  it('fill read-only directories, and go on past what they cannot read', async function () {
    need(this, isRoot, 'root');
    cluster = await startCluster(3, { uid: NOBODY });
    const asUser = { cwd: cluster.root, uid: NOBODY, gid: NOBODY };
    await shellOutput(AWKWARD_TREE, asUser);
    for (const contents of ['', '/.']) {
      await cluster.output(['put', '--spread', `tree${contents}`, '/tree']);
      await cluster.output(['get', `/tree${contents}`, 'out']);
      assert.deepEqual(snapshot(`${cluster.root}/out`), snapshot(`${cluster.root}/tree`));
    }

    await shellOutput(
      'mkdir roots; echo > roots/secret; echo > roots/program; chmod 600 roots/secret; chmod 4755 roots/program',
      { cwd: cluster.root },
    );
    assertRefused(await cluster.fedfs(['put', 'roots', '/']), 1, /roots\/secret.*permission denied/);
    const copies = await cluster.json(['ls', '-l', '/roots']);
    assert.deepEqual(
      copies.map(({ name, uid, mode }) => [name, uid, mode]),
      [['program', NOBODY, 0o100755]],
    );
  });
});
