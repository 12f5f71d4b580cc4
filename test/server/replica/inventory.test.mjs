import assert from 'node:assert/strict';
import { partName, tagOf } from '#dist/base/files/part-name.js';
import { hash53 } from '#dist/base/hash.js';
import { toBackupNode } from '#dist/net/rpc/messages/inventory.js';
import { outcomeOf } from '../../frontends/library/federation.mjs';
import { emptyFiles, numbered } from '../../federal/support.mjs';
import { HANG_MS, LEASE_MS, simulate } from '../../sim/simulation.mjs';

const STORES = { a: { '/both/a': '' }, b: {}, c: { '/both/c': 'c', '/only/deep/c': 'c' } };
const FIVE = { ...STORES, d: {}, e: {} };
/** Made in a row, they put all new names of their directory in doubt. */
const UNNUMBERED = [...'abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMN'].map(
  (letter, index) => `/both/${letter.repeat(3 * index + 2)}`,
);

/** What `stat` on node a gives for each path of `expected`. */
async function assertOutcomes(sim, expected) {
  const found = {};
  for (const path of Object.keys(expected))
    found[path] = await sim
      .fs('a')
      .stat(path)
      .then(
        (stat) => (stat.isDirectory() ? 'directory' : 'file'),
        ({ code }) => code,
      );
  assert.deepEqual(found, expected);
}

describe('while a node with sole copies is lost', () => {
  it('its names give EIO and all others ENOENT, though it died right after the start', () =>
    simulate(STORES, async (sim) => {
      sim.crash('c');
      await assertOutcomes(sim, {
        '/both/c': 'EIO',
        '/only/deep/c': 'EIO',
        '/only/deep': 'directory',
        '/logs': 'ENOENT',
        '/logs/deeper': 'ENOENT',
        '/both/new': 'ENOENT',
        '/only/deep/new': 'ENOENT',
      });
      assert.deepEqual([sim.store('a'), sim.store('b')], [STORES.a, {}]);
    }));

  for (const wasListed of [false, true]) {
    it(`names can be made in a directory that only it has, ${wasListed ? 'listed' : 'not listed'} before`, () =>
      simulate(STORES, async (sim) => {
        await sim.fs('c').chmod('/only/deep', 0o750);
        await sim.fs('c').chown('/only/deep', 7, 8);
        await sim.sleep(2 * LEASE_MS);
        for (const path of wasListed ? ['/', '/only', '/only/deep'] : [])
          for (const node of 'ab') await sim.fs(node).readdir(path);
        sim.crash('c');
        const fs = sim.fs('a');
        assert.equal(await outcomeOf(fs.mkdir('/only/deep')), 'EEXIST');
        await fs.mkdir('/only/deep/run', { recursive: true });
        await fs.writeFile('/only/deep/run/temporary', 'new', { flag: 'wx' });
        await fs.rename('/only/deep/run', '/only/deep/saved');
        assert.deepEqual(await fs.readdir('/only/deep/saved'), ['temporary']);
        const { mode, uid, gid } = await sim.fs('b').stat('/only/deep');
        assert.deepEqual([mode, uid, gid], [0o40750, 7, 8]);
        for (const call of [fs.readdir('/only/deep'), fs.stat('/only/deep/c'), fs.rename('/only', '/other')].map(
          outcomeOf,
        ))
          assert.equal(await call, 'EIO');
        await sim.start('c');
        assert.deepEqual((await fs.readdir('/only/deep')).sort(), ['c', 'saved']);
      }));
  }

  it('a call that would show one of its names to be free fails, and one that replaces ends as a conflict', () =>
    simulate(STORES, async (sim) => {
      sim.crash('c');
      const fs = sim.fs('a');
      for (const call of [
        () => fs.open('/both/c', 'wx'),
        () => fs.open('/both/c', 'a'),
        () => fs.mkdir('/both/c'),
        () => fs.symlink('a', '/both/c'),
        () => fs.link('/both/a', '/both/c'),
        () => fs.rename('/both/a', '/only'),
      ])
        assert.equal(await outcomeOf(call()), 'EIO', String(call));
      await fs.writeFile('/both/c', 'newer');
      await sim.start('c');
      assert.equal(await fs.readFile('/both/c', 'utf8'), 'newer');
      assert.equal(await fs.readFile('/both/c.fedfs-conflict-c', 'utf8'), 'c');
    }));

  it('the few names that it made just before are taken, and their neighbours are free', () =>
    simulate(STORES, async (sim) => {
      await sim.fs('c').mkdir('/ckpt');
      for (const step of [1, 2]) await sim.fs('c').writeFile(`/ckpt/step-${step}`, '');
      sim.crash('c');
      await assertOutcomes(sim, { '/ckpt': 'directory', '/ckpt/step-2': 'EIO', '/ckpt/step-3': 'ENOENT' });
    }));

  it("a run of names that it was making is taken, and other ranks' names in that directory are free", () =>
    simulate(STORES, async (sim) => {
      for (let step = 0; step < 300; step++) {
        await sim.fs('c').writeFile(`/both/rank2-${step}.tmp`, '');
        await sim.fs('c').rename(`/both/rank2-${step}.tmp`, `/both/rank2-${step}.pt`);
        await sim.sleep(10);
      }
      sim.crash('c');
      await assertOutcomes(sim, {
        ...Object.fromEntries(numbered(300, (step) => [`/both/rank2-${step}.pt`, 'EIO'])),
        '/both/rank0-299.pt': 'ENOENT',
        '/both/rank2-final.pt': 'ENOENT',
      });
    }));

  for (const directories of [1, 60]) {
    it(`the random names that it was making in ${directories} directories are taken, and others are free`, () => {
      const tops = numbered(directories, (index) => (index === 0 ? '/logs' : `/shard-${index}`));
      const stores = { a: {}, b: {}, c: Object.fromEntries(tops.map((top) => [`${top}/old`, ''])) };
      return simulate(stores, async (sim) => {
        await sim.sleep(2 * LEASE_MS);
        const paths = numbered(600, (index) => `${tops[index % directories]}/${hash53(String(index)).toString(36)}`);
        for (const path of paths)
          await sim
            .fs('c')
            .writeFile(path, '')
            .then(() => sim.sleep(4));
        sim.crash('c');
        await assertOutcomes(sim, Object.fromEntries(paths.map((path) => [path, 'EIO'])));
        await assertOutcomes(sim, {
          '/logs/rescue': 'ENOENT',
          '/logs/emergency-checkpoint': 'ENOENT',
          '/new': 'ENOENT',
        });
        await sim.fs('a').mkdir('/logs/rescue');
        await sim.fs('a').writeFile('/logs/rescue/file', '', { flag: 'wx' });
        assert.deepEqual(await sim.fs('b').readdir('/logs/rescue'), ['file']);
      });
    });
  }

  it('what it removed or renamed a while before is free again, and a directory never comes back', () =>
    simulate(STORES, async (sim) => {
      const fs = sim.fs('c');
      await fs.rename('/both/c', '/both/moved');
      await fs.rename('/only', '/there');
      await fs.mkdir('/empty');
      await sim.sleep(2 * LEASE_MS);
      await fs.rmdir('/empty');
      await fs.rename('/there/deep', '/there/last');
      sim.crash('c');
      await assertOutcomes(sim, {
        '/both/c': 'ENOENT',
        '/both/moved': 'EIO',
        '/only': 'ENOENT',
        '/empty': 'EIO',
        '/there/deep': 'EIO',
        '/there/last/c': 'EIO',
        '/there/new': 'ENOENT',
      });
    }));

  it("another program's file in its store is taken within revalidate, or once it has been shown", () =>
    simulate(STORES, async (sim) => {
      await sim.sleep(3.3 * LEASE_MS);
      sim.disk('c').add({ '/only/deep/direct': '', '/made/by/hand': '' });
      await sim.sleep(LEASE_MS);
      sim.disk('c').add({ '/both/shown': '' });
      await sim.fs('a').stat('/both/shown');
      sim.crash('c');
      await sim.sleep(LEASE_MS);
      // So that no manager remembers.
      for (const node of 'ab') {
        await sim.join(`new-${node}`);
        sim.crash(node);
        await sim.start(node);
      }
      await assertOutcomes(sim, {
        '/only/deep/direct': 'EIO',
        '/made/by/hand': 'EIO',
        '/both/shown': 'EIO',
        '/both/new': 'ENOENT',
      });
    }));

  it('a listing that its manager remembers is not believed if another program has added to it since', () =>
    simulate(
      STORES,
      async (sim) => {
        const paths = numbered(6, (index) => `/dir-${index}`);
        for (const path of paths) await sim.fs('a').mkdir(path);
        for (const path of paths) await sim.fs('k').readdir(path);
        // A manager hears of the change, but reads a directory that nobody holds only at its next use.
        await sim.stop('k');
        for (const path of paths) sim.disk('c').add({ [`${path}/direct`]: '' });
        await sim.sleep(LEASE_MS);
        sim.crash('c');
        for (const path of paths) {
          assert.equal(await outcomeOf(sim.fs('a').readdir(path)), 'EIO');
          await assertOutcomes(sim, { [`${path}/direct`]: 'EIO', [`${path}/new`]: 'ENOENT' });
        }
      },
      { clients: ['k'] },
    ));

  it('a listing that nodes have cached never lacks what another program has added to it since', () =>
    simulate(STORES, async (sim) => {
      const paths = numbered(6, (index) => `/dir-${index}`);
      for (const path of paths) await sim.fs('a').mkdir(path);
      for (const path of paths) for (const node of 'ab') await sim.fs(node).readdir(path);
      for (const path of paths) sim.disk('c').add({ [`${path}/direct`]: '' });
      await sim.sleep(LEASE_MS);
      sim.crash('c');
      for (const path of paths) {
        const listed = await sim
          .fs('a')
          .readdir(path)
          .then(String, ({ code }) => code);
        assert.match(listed, /^(direct|EIO)$/);
        await assertOutcomes(sim, { [`${path}/direct`]: 'EIO', [`${path}/new`]: 'ENOENT' });
      }
    }));

  it('its backup nodes can be lost too, one after the other or one with it', () =>
    simulate({ ...FIVE, f: {}, g: {} }, async (sim) => {
      for (const nodes of ['cd', 'e']) {
        for (const node of nodes) sim.crash(node);
        await assertOutcomes(sim, { '/both/c': 'EIO', '/both/new': 'ENOENT', '/only': 'directory' });
        await sim.sleep(LEASE_MS);
      }
    }));

  it('every miss gives EIO if its inventory has gone with its backup nodes, and only a call that replaces makes a name', () =>
    simulate({ ...FIVE, f: {}, g: {} }, async (sim) => {
      for (const node of 'cde') sim.crash(node);
      await assertOutcomes(sim, { '/both/c': 'EIO', '/both/new': 'EIO' });
      assert.equal(await outcomeOf(sim.fs('a').writeFile('/both/new', '', { flag: 'wx' })), 'EIO');
      await sim.fs('a').writeFile('/both/new', '');
    }));

  it('a name in doubt is never shown to be free, but random names can be made beside it', () =>
    simulate(STORES, async (sim) => {
      for (const path of UNNUMBERED) await sim.fs('c').writeFile(path, '');
      sim.crash('c');
      const [fs, taken] = [sim.fs('a'), UNNUMBERED.at(-1)];
      for (const call of [
        () => fs.open(taken, 'wx'),
        () => fs.open(taken, 'a'),
        () => fs.mkdir(taken),
        () => fs.symlink('a', taken),
        () => fs.link('/both/a', taken),
      ])
        assert.equal(await outcomeOf(call()), 'EIO', String(call));
      const part = `/both/${partName(tagOf(''), 1)}`;
      await assertOutcomes(sim, { [part]: 'EIO', '/both/random': 'EIO' });
      await fs.writeFile(part, '', { flag: 'wx' });
      const temporary = await fs.mkdtemp('/both/');
      await fs.writeFile(`${temporary}/file`, '', { flag: 'wx' });
      assert.deepEqual(await sim.fs('b').readdir(temporary), ['file']);
    }));

  it('a directory renamed to a name that it may have had is not listed short', () =>
    simulate(STORES, async (sim) => {
      await sim.fs('a').mkdir('/old');
      for (const path of UNNUMBERED) await sim.fs('c').mkdir(path);
      await sim.fs('c').writeFile(`${UNNUMBERED.at(-1)}/file`, '');
      sim.crash('c');
      await sim.fs('a').rename('/old', UNNUMBERED.at(-1));
      assert.equal(await outcomeOf(sim.fs('b').readdir(UNNUMBERED.at(-1))), 'EIO');
      await assertOutcomes(sim, { [`${UNNUMBERED.at(-1)}/file`]: 'EIO' });
    }));

  it('a large directory is unknown until it has been read in the background @slow', async () => {
    const trees = { a: { '/large': {} }, b: {}, c: emptyFiles(40_000, (index) => `/large/${index}`) };
    for (const isRead of [false, true]) {
      await simulate(trees, async (sim) => {
        if (isRead) await sim.sleep(4 * LEASE_MS);
        sim.crash('c');
        await assertOutcomes(sim, { '/large/0': 'EIO', '/large/39999': 'EIO', '/new': 'ENOENT' });
        if (isRead) await assertOutcomes(sim, { '/large/40000': 'ENOENT' });
      });
    }
  });

  it('of more directories than it can watch, those in use are known and the others give EIO', () => {
    const c = emptyFiles(1000, (index) => `/data/${index}/file`);
    return simulate(
      { a: {}, b: {}, c },
      async (sim) => {
        await sim.sleep(LEASE_MS);
        await sim.fs('c').writeFile('/data/999/output', '');
        await sim.sleep(LEASE_MS);
        sim.crash('c');
        await assertOutcomes(sim, {
          ...Object.fromEntries(Object.keys(c).map((path) => [path, 'EIO'])),
          '/data/998/new': 'EIO',
          '/data/999/new': 'ENOENT',
          '/data/new': 'ENOENT',
        });
      },
      { config: { revalidateMs: 100 } },
    );
  });

  it('a file that has copies leaves its name free when it is removed, beside files that have none', () =>
    simulate(
      STORES,
      async (sim) => {
        await sim.fs('c').writeFile('/both/copied', '');
        await sim.sleep(2 * LEASE_MS);
        sim.crash('c');
        await sim.fs('a').unlink('/both/copied');
        await assertOutcomes(sim, { '/both/copied': 'ENOENT', '/both/c': 'EIO' });
      },
      { config: { replicas: 2 } },
    ));

  it('the log names each path that fails once, escaped, and at most ten in ten seconds', () =>
    simulate({ a: {}, b: {}, c: { '/new\nline': '', ...emptyFiles(20, (index) => `/${index}`) } }, async (sim) => {
      sim.crash('c');
      const paths = ['/new\nline', '/new\nline', ...numbered(20, (index) => `/${index}`)];
      for (const path of paths) await outcomeOf(sim.fs('a').stat(path));
      const named = () => sim.log.flatMap(({ message }) => /^(\S+) gives EIO: node c is lost/.exec(message)?.[1] ?? []);
      assert.deepEqual(named(), ['/new\\nline', ...paths.slice(2, 11)]);
      await sim.sleep(HANG_MS);
      await outcomeOf(sim.fs('a').stat('/19'));
      assert.equal(named().at(-1), '/19');
    }));
});

describe("the messages that keep a node's inventory", () => {
  /** How many pages the backup nodes get while `work` runs on node c. */
  async function pagesDuring(work) {
    const { read } = toBackupNode.keep.request;
    let pages = 0;
    await simulate(STORES, async (sim) => {
      await sim.sleep(2 * LEASE_MS);
      toBackupNode.keep.request.read = (reader) => (pages++, read(reader));
      await work(sim.fs('c'), sim).finally(() => (toBackupNode.keep.request.read = read));
    });
    return pages;
  }

  it('are none while nothing changes', async () => {
    assert.equal(await pagesDuring((_, sim) => sim.sleep(10 * LEASE_MS)), 0);
  });

  const scattered = (index) => (Math.imul(index + 1, 0x9e3779b1) >>> 0).toString(36);
  const runs = {
    'numbered files': (fs, index) => fs.writeFile(`/only/part-${index}.bin`, ''),
    'random names': (fs, index) => fs.writeFile(`/only/${scattered(index)}`, ''),
    'a tree': (fs, index) => fs.mkdir(`/only/${scattered(index)}/sub`, { recursive: true }),
  };
  for (const [title, make] of Object.entries(runs)) {
    it(`do not grow with a run of ${title}`, async () => {
      const [few, many] = [
        await pagesDuring(async (fs) => {
          for (let index = 0; index < 100; index++) await make(fs, index);
        }),
        await pagesDuring(async (fs) => {
          for (let index = 0; index < 1000; index++) await make(fs, index);
        }),
      ];
      assert.ok(few > 0 && many === few && many <= 100, `${few} and ${many} pages`);
    });
  }
});
