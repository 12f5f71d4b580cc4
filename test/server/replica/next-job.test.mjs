// A second federation on the stores of a first, with real processes.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import path from 'node:path';
import { assertCopies, homesOf, passes, putTree, repaired, treeOf, useTrial } from './support.mjs';

const TREE = { '/top': 'top', '/d/one': 'one', '/d/e/two': 'two', '/d/link': { link: 'one' }, '/empty': null };
const journalOf = (node) => path.join(node.dir, '.fedfs-replicas/journal');
const killAll = (cluster) => Promise.all(cluster.nodes.map((node) => node.program && node.kill()));

describe('replicas in the next job @slow', () => {
  const trial = useTrial();

  /** Runs `work` with a client of node a, and then kills every node. */
  async function firstJob(work, { count = 3, replicas = 2, trees = count } = {}) {
    const cluster = await trial.start(trees, { config: { replicas } });
    const fed = await trial.connect(cluster, 'a');
    await work(fed, cluster);
    await fed.close();
    await killAll(cluster);
    return cluster;
  }

  /** @param stores By the new nodes' names. Their addresses, the federation's name and its secret are new too. */
  async function nextJob(stores, config = {}) {
    const each = (value) => Object.fromEntries(Object.entries(stores).map(([name, store]) => [name, value(store)]));
    const options = { nodes: each(({ dir }) => ({ dir })), config: { name: 'next', replicas: 2, ...config } };
    return trial.start(
      each(() => ({})),
      options,
    );
  }

  const sameStores = (cluster) => Object.fromEntries(cluster.nodes.map((node) => [node.name, node]));
  const bytesCopied = async (fed) =>
    Object.values((await fed.stats()).nodes).reduce((sum, it) => sum + it.bytesCopied, 0);

  /** Node `victim` dies, and the others go on to remove, rename and replace what it has. */
  const changesWithout = (victim) => async (fed, cluster) => {
    await putTree(fed.fs, {
      '/gone': 'g',
      '/old': 'o',
      '/dir/in': 'i',
      '/tree/f': 'f',
      '/good': 'good',
      '/best': 'bad',
    });
    // The bad one is the newer, so by the rule for the same path it would keep the name.
    await fed.fs.utimes('/good', 1000, 1000);
    await cluster.node(victim).kill();
    await fed.fs.unlink('/gone');
    await fed.fs.rename('/old', '/new');
    await fed.fs.rm('/dir', { recursive: true });
    await fed.fs.rename('/tree', '/moved');
    await fed.fs.rename('/good', '/best');
  };
  const CHANGED = { '/new': 'o', '/moved/f': 'f', '/best': 'good' };

  for (const victim of ['a', 'b']) {
    it(`survive the loss of ${victim} as soon as the job has started`, async () => {
      const cluster = await nextJob(sameStores(await firstJob((fed) => putTree(fed.fs, TREE))));
      await cluster.node(victim).kill();
      const fed = await trial.connect(cluster, 'c');
      assert.deepEqual(await treeOf(fed.fs), TREE);
      await fed.fs.writeFile('/d/new', 'new');
      await assert.rejects(fed.fs.stat('/d/e/none'), { code: 'ENOENT' });
      assert.equal((await fed.status()).complete, true);
    });
  }

  it('do not bring back what was removed, renamed or replaced while a node was dead', async () => {
    const cluster = await nextJob(sameStores(await firstJob(changesWithout('b'))));
    const fed = await trial.connect(cluster, 'b');
    assert.deepEqual(await treeOf(fed.fs), CHANGED);
    await repaired(fed);
    assertCopies(cluster.nodes, CHANGED, 2);
  });

  it('know a store whatever its node is called, also when it has missed a job', async () => {
    const { a, b, c } = sameStores(await firstJob(changesWithout('b')));
    const second = await nextJob({ x: c, y: a });
    const between = await trial.connect(second, 'x');
    await between.fs.rename('/new', '/newer');
    await between.close();
    await killAll(second);
    const fed = await trial.connect(await nextJob({ a: b, b: c, c: a }), 'a');
    assert.deepEqual(await treeOf(fed.fs), { '/newer': 'o', '/moved/f': 'f', '/best': 'good' });
  });

  it('go on without a store, and remove its old copies when it is back', async () => {
    const { a, b, c } = sameStores(await firstJob((fed) => putTree(fed.fs, TREE)));
    const second = await nextJob({ b, c });
    const between = await trial.connect(second, 'b');
    assert.deepEqual(await treeOf(between.fs), TREE);
    await between.fs.rm('/d', { recursive: true });
    await between.fs.writeFile('/top', 'changed');
    await between.close();
    await killAll(second);
    const fed = await trial.connect(await nextJob({ a, b, c }), 'a');
    assert.deepEqual(await treeOf(fed.fs), { '/top': 'changed', '/empty': null });
  });

  it('keep both files where two jobs have each changed their copy', async () => {
    const { a, b } = sameStores(await firstJob((fed) => fed.fs.writeFile('/f', 'first'), { count: 2 }));
    for (const [store, text] of [
      [a, 'by a'],
      [b, 'by b'],
    ]) {
      const alone = await nextJob({ n: store });
      const fed = await trial.connect(alone, 'n');
      await fed.fs.writeFile('/f', text);
      await fed.close();
      await killAll(alone);
    }
    const fed = await trial.connect(await nextJob({ a, b }), 'a');
    assert.deepEqual(await treeOf(fed.fs), { '/f': 'by b', '/f.fedfs-conflict-a': 'by a' });
  });

  for (const replicas of [2, 3]) {
    it(`keep hard links and inode numbers, and copy nothing, after ${replicas} copies were stopped in turn`, async () => {
      let ino;
      const work = async (fed, cluster) => {
        await putTree(fed.fs, TREE);
        await fed.fs.link('/top', '/d/also');
        ({ ino } = await fed.fs.stat('/top'));
        await fed.close();
        for (const node of cluster.nodes) await node.stop();
      };
      const stores = sameStores(await firstJob(work, { count: replicas, replicas }));
      const fed = await trial.connect(await nextJob({ ...stores, a: stores.b, b: stores.a }, { replicas }), 'a');
      await fed.fs.appendFile('/d/also', '+');
      const stat = await fed.fs.stat('/top');
      assert.deepEqual([await fed.fs.readFile('/top', 'utf8'), stat.nlink, stat.ino], ['top+', 2, ino]);
      await repaired(fed);
      assert.equal(await bytesCopied(fed), 0);
      assertCopies(Object.values(stores), { ...TREE, '/top': 'top+', '/d/also': 'top+' }, replicas);
    });
  }

  it('give no two files one inode number when the nodes change places', async () => {
    const others = Object.fromEntries(Array.from({ length: 20 }, (_, index) => [`/plain-${index}`, '']));
    const work = (fed) => fed.fs.appendFile('/found', '+');
    const { a, b } = sameStores(await firstJob(work, { trees: { a: { '/found': 'f' }, b: others } }));
    const fed = await trial.connect(await nextJob({ a: b, b: a }), 'a');
    const { ino } = await fed.fs.stat('/found');
    assert.deepEqual(await homesOf(fed, '/found'), ['b', 'a']);
    // The upper 12 bits are the id of the node whose disk the number is from.
    assert.equal(Math.floor(ino / 2 ** 41), 2);
  });

  it('leave alone a copy that another program has changed, replaced or removed', async () => {
    const names = ['/changed', '/replaced', '/removed', '/stale'];
    const work = async (fed, cluster) => {
      for (const name of names) await fed.fs.writeFile(name, 'first');
      await cluster.node('b').kill();
      await fed.fs.unlink('/stale');
    };
    const stores = sameStores(await firstJob(work));
    const [inA, inB] = [stores.a, stores.b].map(
      ({ dir }) =>
        (name) =>
          dir + name,
    );
    fs.appendFileSync(inB('/stale'), ', and mine');
    fs.appendFileSync(inB('/changed'), ', and mine');
    fs.rmSync(inB('/replaced'));
    fs.writeFileSync(inB('/replaced'), 'mine!');
    for (const { dir } of [stores.a, stores.c]) fs.rmSync(`${dir}/removed`, { force: true });
    assert.ok(fs.existsSync(inA('/changed')));
    const fed = await trial.connect(await nextJob(stores), 'c');
    assert.deepEqual(await treeOf(fed.fs), {
      '/stale': 'first, and mine',
      '/changed': 'first, and mine',
      '/changed.fedfs-conflict-a': 'first',
      '/replaced': 'mine!',
      '/replaced.fedfs-conflict-a': 'first',
      '/removed': 'first',
    });
  });

  it('keep the copies in step in a job that asks for none', async () => {
    const stores = sameStores(await firstJob(changesWithout('b')));
    const cluster = await nextJob(stores, { replicas: 1 });
    const fed = await trial.connect(cluster, 'c');
    await fed.fs.writeFile('/best', 'better');
    await fed.fs.writeFile('/single', 's');
    assert.deepEqual(await treeOf(fed.fs), { ...CHANGED, '/best': 'better', '/single': 's' });
    assert.deepEqual(await homesOf(fed, '/single'), ['c']);
  });

  it('remove the old copies of a node that was evicted and joins again', async () => {
    const cluster = await trial.start(3, { config: { replicas: 2 } });
    const fed = await trial.connect(cluster, 'a');
    await changesWithout('b')(fed, cluster);
    await cluster.output(['evict', 'b']);
    await cluster.node('b').start();
    await repaired(fed);
    assert.deepEqual(await treeOf(fed.fs), CHANGED);
    assertCopies(cluster.nodes, CHANGED, 2);
  });

  it('remember the count that `replicate` has set', async () => {
    const work = async (fed, cluster) => {
      await putTree(fed.fs, TREE);
      assert.ok(cluster.nodes.every((node) => !fs.existsSync(journalOf(node))));
      await fed.replicate('/', 2);
    };
    const cluster = await nextJob(sameStores(await firstJob(work, { replicas: 1 })), { replicas: 1 });
    const fed = await trial.connect(cluster, 'c');
    await repaired(fed);
    await cluster.node('a').kill();
    await passes(() => assertCopies(cluster.nodes.slice(1), TREE, 2));
  });

  describe('the journal', () => {
    it('is hidden, and cannot be made or reached through the tree', async () => {
      await firstJob(async (fed, cluster) => {
        await fed.fs.writeFile('/f', 'f');
        assert.ok(fs.existsSync(journalOf(cluster.node('a'))));
        assert.deepEqual(await fed.fs.readdir('/'), ['f']);
        await assert.rejects(fed.fs.readFile('/.fedfs-replicas/journal'), { code: 'ENOENT' });
        await assert.rejects(fed.fs.mkdir('/.fedfs-replicas'), { code: 'EINVAL' });
        await assert.rejects(fed.fs.rename('/f', '/.fedfs-replicas'), { code: 'EINVAL' });
      });
    });

    it('is read up to a line that a crash has cut short', async () => {
      const stores = sameStores(await firstJob(changesWithout('b')));
      for (const store of Object.values(stores)) fs.appendFileSync(journalOf(store), '0123abcd 77 {"kind":"fi');
      for (let job = 0; job < 2; job++) {
        const cluster = await nextJob(stores);
        assert.deepEqual(JSON.parse(await cluster.output(['conflicts', '--json'])), []);
        assert.doesNotMatch(cluster.node('a').program.stderr, /journal/);
        await killAll(cluster);
      }
    });

    const spoilings = {
      damaged: [(text) => text.replace('"file"', '"fill"'), /journal cannot be used \(.*damaged at byte \d+/],
      'from a later release': [(text) => text.replace('"version":1', '"version":2'), /version 2, of a later release/],
    };
    for (const [how, [spoil, report]] of Object.entries(spoilings)) {
      it(`is reported and left as it is if it is ${how}`, async () => {
        const stores = sameStores(await firstJob((fed) => putTree(fed.fs, TREE)));
        const spoilt = spoil(fs.readFileSync(journalOf(stores.a), 'utf8'));
        fs.writeFileSync(journalOf(stores.a), spoilt);
        const cluster = await nextJob(stores);
        const fed = await trial.connect(cluster, 'a');
        await fed.fs.appendFile('/top', '+');
        assert.deepEqual(await treeOf(fed.fs), { ...TREE, '/top': 'top+' });
        assert.match(cluster.node('a').program.stderr, report);
        assert.equal(fs.readFileSync(journalOf(stores.a), 'utf8'), spoilt);
      });
    }

    it('does not speak for a copy of its store', async () => {
      const first = await firstJob(changesWithout('b'));
      const copy = { dir: path.join(first.root, 'copy') };
      execFileSync('cp', ['-a', first.node('b').dir, copy.dir]);
      const fed = await trial.connect(await nextJob({ ...sameStores(first), d: copy }), 'a');
      assert.deepEqual([await homesOf(fed, '/gone'), await fed.fs.readFile('/gone', 'utf8')], [['d'], 'g']);
    });

    it('stays with the first of two federations that run at once', async () => {
      const first = await trial.start(3, { config: { replicas: 2 } });
      const fed = await trial.connect(first, 'a');
      await putTree(fed.fs, TREE);
      const second = await nextJob(sameStores(first));
      assert.deepEqual(await treeOf((await trial.connect(second, 'a')).fs), TREE);
      assert.match(second.node('a').program.stderr, /another federation is using it/);
      await killAll(second);
      await first.node('b').kill();
      await fed.fs.unlink('/top');
      await killAll(first);
      const third = await trial.connect(await nextJob(sameStores(first)), 'a');
      assert.deepEqual((await third.fs.readdir('/')).sort(), ['d', 'empty']);
    });
  });

  it('are united in the background in stores without a journal, and are not called safe before', async () => {
    const many = Object.fromEntries(Array.from({ length: 40 }, (_, index) => [`/many/${index}`, `${index}`]));
    const tree = { ...TREE, ...many, '/d/also': 'top' };
    const work = (fed) => putTree(fed.fs, { ...TREE, ...many }).then(() => fed.fs.link('/top', '/d/also'));
    const stores = sameStores(await firstJob(work));
    for (const store of Object.values(stores)) fs.rmSync(path.dirname(journalOf(store)), { recursive: true });
    const cluster = await nextJob(stores);
    const fed = await trial.connect(cluster, 'c');
    await passes(async () => assert.equal((await fed.status()).underReplicated, 0));
    assert.equal(await bytesCopied(fed), 0);
    await cluster.node('a').kill();
    assert.deepEqual(await treeOf(fed.fs), tree);
    assert.equal((await fed.status()).complete, true);
    await fed.fs.appendFile('/top', '+');
    assert.equal(await fed.fs.readFile('/d/also', 'utf8'), 'top+');
  });

  it('keep a hard link from before the federation, under a name that was never used', async () => {
    const cluster = await trial.prepare(
      { a: { '/x': 'old', '/far/away': null }, b: {}, c: {} },
      { config: { replicas: 2 } },
    );
    const a = cluster.node('a');
    fs.linkSync(`${a.dir}/x`, `${a.dir}/far/away/y`);
    await cluster.start();
    const fed = await trial.connect(cluster, 'c');
    await fed.fs.writeFile('/x', 'new');
    await repaired(fed);
    await a.kill();
    await fed.fs.appendFile('/x', 'er');
    await a.start();
    assert.deepEqual(await treeOf(fed.fs), { '/x': 'newer', '/far/away/y': 'newer' });
    assert.equal((await fed.fs.stat('/x')).nlink, 2);
  });
});
