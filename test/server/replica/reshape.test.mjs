import assert from 'node:assert/strict';
import fs from 'node:fs';
import { needMounts, NOBODY, shell } from '../../frontends/fuse/mounts.mjs';
import { makeSource } from '../../frontends/fuse/workloads.mjs';
import { Client } from '../../frontends/nfs/client.mjs';
import { TRUSTING } from '../../frontends/nfs/servers.mjs';
import { fedfs } from '../../support/cluster.mjs';
import { isRoot, need } from '../../support/needs.mjs';
import { assertCopies, homesOf, passes, putTree, repaired, treeOf, useTrial } from './support.mjs';
import { advance, assertWritten, libraryWriter, LONG_LEASE, mountWriter, startingTree } from './writers.mjs';

const OVERLAYFS = 0x794c7630;

/** A tree with all that copies tend to lose, in the store of `node` and as `original` beside it. */
async function furnish(cluster, node, { hasLinks }) {
  const original = `${cluster.root}/original`;
  await makeSource(original, 20);
  if (!hasLinks) fs.rmSync(`${original}/dir-0/same`);
  const script = `
    cd "$SOURCE"; mkdir -m 2750 empty; mkfifo fifo; setfattr -n user.kind -v directory dir-1
    truncate -s 32M sparse; echo island | dd of=sparse bs=1M seek=9 conv=notrunc status=none
    chown 12:34 large; chmod 4751 large; touch -d '2002-03-04 05:06:07.123456789' sparse empty .
    cp -a . "$STORE/tree"`;
  await shell({}, script, { env: { SOURCE: original, STORE: cluster.node(node).dir } });
  return original;
}

async function assertSameTree(original, copy) {
  const script = 'rsync -aHXcni --modify-window=-1 --delete "$ORIGINAL/" "$COPY/"';
  assert.equal(await shell({}, script, { env: { ORIGINAL: original, COPY: copy } }), '');
  assert((await fs.promises.stat(`${copy}/sparse`)).blocks < 1000, 'the holes are filled');
}

describe('migrate @slow', function () {
  this.timeout(300_000);
  const trial = useTrial();

  it('keeps holes, times, modes, owners, attributes, inode numbers and NFS handles of a tree', async function () {
    needMounts(this, 'python3', 'rsync', 'setfattr');
    const cluster = await trial.prepare(3, { config: TRUSTING, nodes: { c: { mount: true, nfs: true } } });
    const original = await furnish(cluster, 'a', { hasLinks: false });
    await cluster.start();
    const { mount, nfsPort } = cluster.node('c');
    const [fed, nfs] = [await trial.connect(cluster, 'c'), trial.closing(await Client.connect(nfsPort))];
    const paths = ['', ...fs.readdirSync(original, { recursive: true })].map((name) => `/tree/${name}`);
    const handles = await Promise.all(paths.map((name) => nfs.find(name)));
    const numbers = async () => ({
      library: await Promise.all(paths.map(async (name) => (await fed.fs.lstat(name)).ino)),
      nfs: await Promise.all(handles.map(async (handle) => (await nfs.stat(handle)).fileid)),
    });
    const before = await numbers();

    for (const [node, move] of [
      ['b', () => cluster.output(['migrate', '/tree', 'b'])],
      ['a', () => fed.migrate('/tree', 'a')],
    ]) {
      await move();
      await assertSameTree(original, `${cluster.node(node).dir}/tree`);
      await assertSameTree(original, `${mount}/tree`);
      assert.deepEqual(await numbers(), before);
      assertCopies(
        cluster.nodes.filter(({ name }) => name !== node),
        {},
        0,
      );
    }
  });

  it('moves files that programs are writing, which see nothing of it', async function () {
    needMounts(this, 'python3');
    const cluster = await trial.start(3, { config: LONG_LEASE, nodes: { c: { mount: true } } });
    const fed = await trial.connect(cluster, 'a');
    await putTree(fed.fs, startingTree('/dir', ['client', 'mount']));
    const writers = [libraryWriter('client', fed.fs, '/dir'), mountWriter('mount', `${cluster.node('c').mount}/dir`)];
    for (const writer of writers) trial.closing(writer, () => void writer.stop().catch(() => undefined));
    for (const node of ['b', 'a']) {
      await advance(writers);
      for (const file of ['/dir/log', '/dir/counter']) await fed.migrate(file, node);
      assert.deepEqual(await homesOf(fed, '/dir/log'), [node]);
    }
    await advance(writers);
    await Promise.all(writers.map((writer) => writer.stop()));
    const tree = await treeOf(fed.fs);
    assertWritten(tree, '/dir', writers);
    assertCopies(cluster.nodes, tree, 1);
  });

  it('names each file that it must not move, and moves the rest', async function () {
    needMounts(this);
    const store = { '/dir/free': '', '/dir/linked': '', '/dir/held': '', '/dir/direct': '' };
    const cluster = await trial.start({ a: store, b: {} }, { nodes: { a: { mount: true } } });
    const { dir, mount } = cluster.node('a');
    fs.linkSync(`${dir}/dir/linked`, `${dir}/other-name`);
    const held = trial.closing(await fs.promises.open(`${dir}/dir/held`));
    const { passthrough } = JSON.parse((await fedfs(['doctor', '--json'])).stdout);
    // Without passthrough, or on a stacked file system, the file is open like any other and moves.
    const isPassthrough = passthrough.ok && fs.statfsSync(dir).type !== OVERLAYFS;
    const direct = trial.closing(await fs.promises.open(`${mount}/dir/direct`, 'r+'));

    const { status, stderr } = await cluster.fedfs(['migrate', '/dir', 'b']);
    assert.equal(status, 1);
    assert.match(stderr, /\/dir\/linked: it has several links/);
    assert.match(stderr, /\/dir\/held: another program has it open/);
    assert.equal(/\/dir\/direct: it is open with passthrough/.test(stderr), isPassthrough, stderr);
    assert.deepEqual(cluster.node('b').tree(), { '/dir/free': '', ...(!isPassthrough && { '/dir/direct': '' }) });

    const fed = await trial.connect(cluster, 'b');
    await assert.rejects(fed.migrate('/dir/linked', 'b'), { code: 'EMLINK', path: '/dir/linked' });
    await assert.rejects(fed.migrate('/dir/held', 'b'), { code: 'EBUSY', path: '/dir/held' });
    await Promise.all([held.close(), direct.close(), fed.fs.unlink('/other-name')]);
    await passes(() => fed.migrate('/dir', 'b'));
    assert.deepEqual(cluster.node('b').tree(), store);
  });
});

describe('replicate @slow', () => {
  const trial = useTrial();

  it('says so when it is asked for more copies than there are nodes', async () => {
    const cluster = await trial.start({ a: { '/file': '' }, b: {} });
    const warningFor = async (count) => (await cluster.fedfs(['replicate', '/file', count])).stderr;
    assert.match(await warningFor('3'), /^fedfs: warning: 3 copies need 3 nodes, so each file gets 2 until/);
    assert.equal(await warningFor('all'), '');
  });

  it('raises and lowers the count of files that were there before, and changes reach every copy', async () => {
    const tree = { '/dir/file': 'old', '/dir/sub/link': { link: '../file' } };
    const cluster = await trial.start({ a: tree, b: {}, c: {} });
    const fed = await trial.connect(cluster, 'c');
    await cluster.output(['replicate', '/dir', 'all']);
    assertCopies(cluster.nodes, tree, 3);
    await fed.fs.appendFile('/dir/file', ' and new');
    const changed = { ...tree, '/dir/file': 'old and new' };
    assertCopies(cluster.nodes, changed, 3);
    for (const count of [1, 2]) {
      await fed.replicate('/dir', count);
      assertCopies(cluster.nodes, changed, count);
    }
    await cluster.node('a').kill();
    assert.deepEqual(await treeOf(fed.fs, '/dir'), { '/file': 'old and new', '/sub/link': { link: '../file' } });
    await passes(() => assertCopies(cluster.nodes.slice(1), changed, 2));
  });
});

describe('leave --drain @slow', function () {
  this.timeout(300_000);
  const trial = useTrial();

  for (const replicas of [1, 2]) {
    it(`lets the disk be wiped with nothing lost while programs run, with replicas: ${replicas}`, async function () {
      needMounts(this, 'python3', 'rsync', 'setfattr');
      const cluster = await trial.prepare(3, { config: { replicas, ...LONG_LEASE }, nodes: { a: { mount: true } } });
      const original = await furnish(cluster, 'c', { hasLinks: true });
      await cluster.start();
      const [{ mount }, leaver] = [cluster.node('a'), cluster.node('c')];
      const fed = await trial.connect(cluster, 'c');
      await putTree(fed.fs, startingTree('/dir', ['client', 'mount']));
      const writers = [libraryWriter('client', fed.fs, '/dir'), mountWriter('mount', `${mount}/dir`)];
      for (const writer of writers) trial.closing(writer, () => void writer.stop().catch(() => undefined));
      await advance(writers);

      await cluster.output(['leave', '--drain', 'c']);
      assert.equal((await leaver.program.ended).status, 0);
      fs.rmSync(leaver.dir, { recursive: true });
      await advance(writers);
      await Promise.all(writers.map((writer) => writer.stop()));

      await assertSameTree(original, `${mount}/tree`);
      await fed.fs.rm('/tree', { recursive: true });
      const tree = await treeOf(fed.fs);
      assertWritten(tree, '/dir', writers);
      await passes(() => assertCopies(cluster.nodes.slice(0, 2), tree, replicas));
    });
  }
});

describe("an ordinary user's nodes @slow", () => {
  const trial = useTrial();

  it('copy, move and drain read-only files in read-only directories', async function () {
    need(this, isRoot, 'root, to start nodes as another user');
    const cluster = await trial.prepare(4, { config: { replicas: 2 }, uid: NOBODY });
    const asUser = (script) => shell({}, script, { cwd: cluster.root, uid: NOBODY, gid: NOBODY });
    await asUser(`
      mkdir -p in/sealed/deep; echo one > in/sealed/file; echo two > in/sealed/deep/file; ln -s file in/sealed/link
      setfattr -n user.kind -v sealed in/sealed/file in/sealed; chmod -R a-w in/sealed`);
    await cluster.start();
    const tree = { '/in/sealed/file': 'one\n', '/in/sealed/deep/file': 'two\n', '/in/sealed/link': { link: 'file' } };
    const fed = await trial.connect(cluster, 'a');
    const assertSealed = async (nodes) => {
      await passes(() => assertCopies(nodes, tree, 2));
      for (const store of Object.values((await fed.where('/in/sealed/file')).localPaths)) {
        const script = `rsync -dlptXcni --existing in/sealed/file in/sealed/. "${store.slice(0, -'file'.length)}"`;
        assert.equal(await asUser(script), '');
      }
    };

    await cluster.output(['put', '--node', 'a', 'in', '/in']);
    await assertSealed(cluster.nodes);
    await cluster.output(['migrate', '/in', 'c']);
    await assertSealed(cluster.nodes);
    await cluster.node('c').kill();
    await repaired(fed, ['c']);
    await cluster.node('c').start();
    await assertSealed(cluster.nodes);
    const [primary] = await homesOf(fed, '/in/sealed/file');
    await cluster.output(['leave', '--drain', primary]);
    await assertSealed(cluster.nodes.filter(({ name }) => name !== primary));
    assert.deepEqual(await treeOf(fed.fs), tree);
  });
});

describe('leave --drain @slow', function () {
  this.timeout(120_000);
  const trial = useTrial();

  it('takes along a file without a name that is open only for writing', async () => {
    const cluster = await trial.start(4);
    const fed = await trial.connect(cluster, 'd');
    const file = trial.closing(await fed.fs.open('/log', 'a'));
    await file.write('before');
    await fed.fs.unlink('/log');
    await cluster.output(['leave', '--drain', 'd']);
    await cluster.node('d').program.ended;
    await file.write(' and after');
    await file.sync();
    assert.equal((await file.stat()).size, 'before and after'.length);
  });
});
