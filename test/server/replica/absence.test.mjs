import assert from 'node:assert/strict';
import fs from 'node:fs';
import { outcomeOf } from '../../frontends/library/federation.mjs';
import { needMounts } from '../../frontends/fuse/mounts.mjs';
import { eventually, readTree } from '../../support/cluster.mjs';
import { assertCopies, homesOf, passes, putTree, repaired, treeOf, useTrial } from './support.mjs';

async function bytesCopied(fed) {
  return Object.values((await fed.stats()).nodes).reduce((sum, node) => sum + node.bytesCopied, 0);
}

function hasOpen({ pid, dir }, name) {
  const isFile = (fd) => {
    try {
      return fs.readlinkSync(`/proc/${pid}/fd/${fd}`) === dir + name;
    } catch {
      return false;
    }
  };
  return fs.readdirSync(`/proc/${pid}/fd`).some(isFile);
}

describe('a node that returns @slow', function () {
  this.timeout(300_000);
  const trial = useTrial();

  for (const [role, absent] of Object.entries({ primary: 'a', secondary: 'b' })) {
    it(`revives no name and no old contents of the files whose ${role} it was`, async () => {
      const cluster = await trial.start(3, { config: { replicas: 2 } });
      const fed = await trial.connect(cluster, 'a');
      const names = [
        'changed',
        'same-size',
        'deleted',
        'renamed',
        'replaced',
        'made-again',
        'open',
        'moved/file',
        'gone/file',
      ];
      await putTree(fed.fs, { ...Object.fromEntries(names.map((name) => [`/${name}`, 'old'])), '/empty': null });
      const open = trial.closing(await fed.fs.open('/open', 'a'));
      await open.write(' and');
      await open.sync();
      const { mtime } = await fed.fs.stat('/same-size');

      await cluster.node(absent).kill();
      await open.write(' new');
      await open.close();
      await fed.fs.appendFile('/changed', ' and new');
      await fed.fs.writeFile('/same-size', 'new');
      await fed.fs.utimes('/same-size', mtime, new Date(0));
      await fed.fs.unlink('/deleted');
      await fed.fs.rename('/renamed', '/replaced');
      await fed.fs.unlink('/made-again');
      await fed.fs.mkdir('/made-again');
      await fed.fs.rename('/moved', '/there');
      await fed.fs.rm('/gone', { recursive: true });
      await fed.fs.rmdir('/empty');
      await cluster.node(absent).start();

      const tree = {
        '/changed': 'old and new',
        '/open': 'old and new',
        '/same-size': 'new',
        '/replaced': 'old',
        '/made-again': null,
        '/there/file': 'old',
      };
      assert.deepEqual(await treeOf(fed.fs), tree);
      assert.deepEqual(await fed.conflicts(), []);
      await repaired(fed);
      await passes(() => assertCopies(cluster.nodes, tree, 2));
    });
  }

  it('keeps a copy that is unchanged, and a file that was edited in its store meanwhile', async () => {
    const cluster = await trial.start(3, { config: { replicas: 'all' } });
    const [fed, absent] = [await trial.connect(cluster, 'a'), cluster.node('a')];
    const large = 'unchanged\n'.repeat(100_000);
    await putTree(fed.fs, { '/unchanged': large, '/edited': 'old', '/edited-and-deleted': 'old' });
    const identify = () => ['ino', 'birthtimeMs'].map((key) => fs.statSync(`${absent.dir}/unchanged`)[key]);
    const before = identify();
    // A secondary lets go of a file once it has been told that all copies are the same.
    const names = ['/unchanged', '/edited', '/edited-and-deleted'];
    await eventually(() => !cluster.nodes.some((node) => names.some((name) => hasOpen(node, name))));

    await absent.kill();
    await fed.fs.appendFile('/edited', ' and new');
    await fed.fs.unlink('/edited-and-deleted');
    for (const name of ['edited', 'edited-and-deleted']) fs.writeFileSync(`${absent.dir}/${name}`, `${name} by hand`);
    await absent.start();

    await passes(async () => assert.equal((await homesOf(fed, '/unchanged')).length, 3));
    assert.deepEqual(identify(), before);
    assert((await bytesCopied(fed)) < large.length);
    const contents = Object.values(await treeOf(fed.fs)).filter((text) => text !== large);
    assert.deepEqual(contents.sort(), ['edited by hand', 'edited-and-deleted by hand', 'old and new']);
  });

  it('finds the replicas again when every node has been restarted', async () => {
    const cluster = await trial.start(3, { config: { replicas: 2 } });
    const tree = { '/dir/kept': 'kept', '/dir/written': 'old', '/dir/link': { link: 'kept' }, '/removed': '' };
    const first = await trial.connect(cluster, 'a');
    await putTree(first.fs, tree);
    await first.close();
    await Promise.all(cluster.nodes.map((node) => node.kill()));
    await cluster.start();

    const fed = await trial.connect(cluster, 'c');
    assert.deepEqual([await treeOf(fed.fs), await fed.conflicts()], [tree, []]);
    assert.deepEqual((await homesOf(fed, '/dir/kept')).sort(), ['a', 'b']);
    await fed.fs.appendFile('/dir/written', ' and new');
    await fed.fs.unlink('/removed');
    await fed.replicate('/', 2);
    const changed = { '/dir/kept': 'kept', '/dir/written': 'old and new', '/dir/link': { link: 'kept' } };
    assertCopies(cluster.nodes, changed, 2);
    assert.equal(await bytesCopied(fed), 0);
    await cluster.node('a').kill();
    assert.deepEqual(await treeOf(fed.fs), changed);
  });
});

describe('the loss of a node that has sole copies @slow', function () {
  this.timeout(300_000);
  const trial = useTrial();
  const STORES = {
    a: { '/mixed/a': 'a', '/safe/a': 'a' },
    b: { '/mixed/b': 'b', '/safe/b': 'b' },
    c: { '/mixed/c': 'c', '/lost/c': 'c' },
  };
  const WHOLE = Object.assign({}, ...Object.values(STORES));
  /** Nobody looks into it before the loss, so no manager knows what the lost node had there. */
  const TOP = '/job';
  const beneathTop = (tree) => Object.fromEntries(Object.entries(tree).map(([name, text]) => [TOP + name, text]));

  /** The library and the mount, as functions that make the same call through each. */
  async function loseNode(context, config) {
    needMounts(context);
    const stores = Object.fromEntries(Object.entries(STORES).map(([node, tree]) => [node, beneathTop(tree)]));
    const cluster = await trial.start(stores, { config, nodes: { a: { mount: true } } });
    const fed = await trial.connect(cluster, 'b');
    await cluster.node('c').kill();
    await repaired(fed, ['c']);
    return {
      cluster,
      fed,
      ways: [
        [fed.fs, TOP],
        [fs.promises, cluster.node('a').mount + TOP],
      ],
    };
  }

  async function assertAllComeBack({ cluster, ways }, made) {
    await cluster.node('c').start();
    for (const [each, top] of ways)
      await passes(async () => assert.deepEqual(await treeOf(each, top), { ...WHOLE, ...made }));
    await eventually(async () => (await cluster.fedfs(['ls', '-R', '/'])).status === 0);
  }

  it('makes its files and the listings that could lack them fail with EIO, until it is back', async function () {
    const loss = await loseNode(this, {});
    const { cluster, fed, ways } = loss;
    for (const [each, top] of ways) {
      for (const name of ['/mixed/c', '/lost/c']) assert.equal(await outcomeOf(each.readFile(top + name)), 'EIO');
      for (const name of ['/', '/mixed', '/lost']) assert.equal(await outcomeOf(each.readdir(top + name)), 'EIO');
      for (const name of ['/mixed/a', '/safe/b']) await each.appendFile(top + name, '+');
      assert.equal(await each.readFile(`${top}/mixed/b`, 'utf8'), 'b');
    }
    await fed.fs.writeFile(`${TOP}/mixed/new`, 'new');
    assert.equal((await fed.status()).complete, false);

    const [ls, get] = await Promise.all([
      cluster.fedfs(['ls', `${TOP}/mixed`]),
      cluster.fedfs(['get', `${TOP}/mixed`, 'out']),
    ]);
    assert.deepEqual([ls.status, ls.stdout, get.status], [3, 'a\nb\nnew\n', 3]);
    assert.deepEqual(readTree(`${cluster.root}/out`), { '/a': 'a++', '/b': 'b', '/new': 'new' });
    await assertAllComeBack(loss, { '/mixed/a': 'a++', '/safe/b': 'b++', '/mixed/new': 'new' });
  });

  it('leaves them out of listings with degraded: partial', async function () {
    const loss = await loseNode(this, { degraded: 'partial' });
    for (const [each, top] of loss.ways) {
      assert.deepEqual(await treeOf(each, top), { ...STORES.a, ...STORES.b });
      await each.writeFile(`${top}/mixed/new`, 'new', { flag: 'wx' });
      await each.unlink(`${top}/mixed/new`);
    }
    await assertAllComeBack(loss, {});
  });
});
