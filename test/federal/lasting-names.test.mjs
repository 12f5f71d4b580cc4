import assert from 'node:assert/strict';
import { Rendezvous } from '#dist/cluster/rendezvous.js';
import { partTokens } from '#dist/net/rpc/messages/parts.js';
import { LEASE_MS as REVALIDATE_MS, simulate } from '../sim/simulation.mjs';
import { requestsDuring } from '../support/requests.mjs';
import { emptyFiles, numbered, sortedNames } from './support.mjs';

const MINUTE_MS = 60_000;
/** Long enough for a call that waits for nobody, and too short for a vote. */
const AT_ONCE_MS = 500;

const countOf = (requests, ...messages) => messages.reduce((sum, name) => sum + (requests.byMessage[name] ?? 0), 0);
const managerAmong = (names, path) => new Rendezvous(names.map((name) => ({ id: name, name }))).ownerOf(path);

/** Runs `scenario` with `/d` on node `home`, which is not its manager, and read by `reader`, which is neither. */
async function withRemotePart(tree, scenario, options) {
  const nodes = { a: {}, b: {}, c: {} };
  const manager = managerAmong(Object.keys(nodes), '/d');
  const [home, reader] = Object.keys(nodes).filter((name) => name !== manager);
  const run = (sim) => scenario(sim, { home, manager, reader, disk: sim.disk(home), fs: sim.fs(reader) });
  await simulate({ ...nodes, [home]: tree }, run, options);
}

describe('names that have been looked at', () => {
  const stores = { a: {}, b: { '/d/e/one': '' }, c: { '/d/e/two': '' } };
  const look = async (fs) => {
    assert.deepEqual(await sortedNames(fs, '/d/e'), ['one', 'two']);
    for (const path of ['/none', '/d/none/deeper', '/d/e/none'])
      await assert.rejects(fs.stat(path), { code: 'ENOENT' });
  };

  it('cost a node nothing a minute later, nor meanwhile', () =>
    simulate(stores, async (sim) => {
      await look(sim.fs('a'));
      await sim.sleep(2 * REVALIDATE_MS);
      (await requestsDuring(() => sim.sleep(MINUTE_MS).then(() => look(sim.fs('a'))))).assertAtMost(0);
    }));

  it('cost a client one renewal with each manager, which brings the recalls that it has missed', () =>
    simulate(
      stores,
      async (sim) => {
        await look(sim.fs('k'));
        await sim.sleep(5 * REVALIDATE_MS);
        const requests = await requestsDuring(() => look(sim.fs('k')));
        assert.equal(countOf(requests, 'renewLease'), requests.total, `${requests}`);
        await sim.sleep(5 * REVALIDATE_MS);
        await sim.fs('a').writeFile('/d/e/three', '');
        assert.deepEqual(await sortedNames(sim.fs('k'), '/d/e'), ['one', 'three', 'two']);
      },
      { clients: ['k'] },
    ));

  it('cost a bounded number of recalls once their holder has lost interest', () =>
    withRemotePart({ '/d/old': '' }, async (sim, { fs, manager }) => {
      await fs.readdir('/d');
      const change = async (prefix) => {
        for (const name of numbered(15, (index) => `/d/${prefix}${index}`)) {
          await sim.fileSystem(manager).unlink(name);
          await sim.sleep(REVALIDATE_MS / 2);
        }
      };
      for (const name of numbered(30, (index) => `/d/${'xy'[index % 2]}${index >> 1}`)) await fs.writeFile(name, '');
      await fs.readdir('/d');
      await change('x');
      const recalls = (await requestsDuring(() => change('y'))).byMessage['toHolder.recallDirectory'];
      assert.equal(recalls, undefined);
      assert.deepEqual(await fs.readdir('/d'), ['old']);
    }));
});

describe('the first use of a directory', () => {
  it('takes three requests, if it is small', () =>
    withRemotePart({ '/d/file': '' }, async (sim, { fs, reader }) => {
      await fs.stat('/');
      await sim.sleep(2 * REVALIDATE_MS);
      (await requestsDuring(() => sim.fileSystem(reader).list('/d', 0))).assertAtMost(3);
    }));

  for (const missingAt of [1, 100, 199]) {
    it(`takes requests in proportion to the depth, for a path that ends at level ${missingAt} of 200`, () =>
      simulate({ a: {}, b: { [`${'/d'.repeat(missingAt - 1)}/other`]: '' }, c: {} }, async (sim) => {
        const miss = () => assert.rejects(sim.fs('a').stat('/d'.repeat(200)), { code: 'ENOENT' });
        (await requestsDuring(miss)).assertAtMost(4, 200);
      }));
  }
});

for (const [how, watching] of [
  ['with inotify', {}],
  ['with no watches left', { watchesLeft: 0 }],
]) {
  describe(`${how}, a holder that does not ask learns within revalidate of`, () => {
    const options = { watching };
    const settle = (sim) => sim.sleep(3 * REVALIDATE_MS);
    const large = (node) => emptyFiles(1100, (index) => `/large/${node}${index}`);

    for (const hasSummaries of [false, true]) {
      it(`a new home beneath a parent that was never listed, ${hasSummaries ? 'with' : 'without'} summaries`, () =>
        simulate(
          { a: { ...large('a'), '/large/x/y/old': '' }, b: large('b'), c: large('c'), d: {} },
          async (sim) => {
            await settle(sim);
            if (hasSummaries)
              await sim
                .fs('d')
                .stat('/large')
                .then(() => settle(sim));
            const list = async () => (await sim.fileSystem('d').list('/large/x/y', 0)).entries.map(({ name }) => name);
            assert.deepEqual(await list(), ['old']);
            await settle(sim);
            const requests = await requestsDuring(async () => {
              sim.disk('b').add({ '/large/x/y/new': '' });
              await sim.sleep(REVALIDATE_MS);
              assert.deepEqual((await list()).sort(), ['new', 'old']);
            });
            assert.equal(countOf(requests, 'toManager.lookup'), 0);
          },
          options,
        ));
    }

    it('a directory that appears in the store of the node which has its parent alone', () =>
      simulate(
        { a: { '/p': {} }, b: { '/p/sub/old': '' }, c: {} },
        async (sim) => {
          await sim.fs('c').readdir('/p/sub');
          await sim.fs('a').writeFile('/p/mine', '');
          await settle(sim);
          sim.disk('a').add({ '/p/sub/new': '' });
          await sim.sleep(REVALIDATE_MS);
          assert.deepEqual(await sortedNames(sim.fs('c'), '/p/sub'), ['new', 'old']);
        },
        options,
      ));

    it('a tree that is replaced by one with the same names', () =>
      withRemotePart(
        { '/d/e/f/file': 'old', '/next/e/f/file': 'new' },
        async (sim, { fs, disk }) => {
          await settle(sim);
          assert.equal(await fs.readFile('/d/e/f/file', 'utf8'), 'old');
          disk.rename('/d', '/last', false);
          disk.rename('/next', '/d', false);
          await sim.sleep(REVALIDATE_MS);
          assert.equal(await fs.readFile('/last/e/f/file', 'utf8'), 'old');
          assert.equal(await fs.readFile('/d/e/f/file', 'utf8'), 'new');
        },
        options,
      ));

    it('a file that is replaced, though the old one is cached under its new name', () =>
      withRemotePart(
        { '/d/log': 'old', '/elsewhere': {} },
        async (sim, { fs, disk }) => {
          await settle(sim);
          assert.equal((await fs.stat('/d/log')).size, 3);
          disk.rename('/d/log', '/elsewhere/log', false);
          disk.add({ '/d/log': 'longer' });
          await sim.sleep(REVALIDATE_MS);
          assert.equal((await fs.stat('/elsewhere/log')).size, 3);
          assert.equal((await fs.stat('/d/log')).size, 6);
        },
        options,
      ));

    it('a file that is replaced just before the manager reads its directory for another reason', () =>
      withRemotePart(
        { '/d/log': 'old', '/d/full/file': '', '/elsewhere': {} },
        async (sim, { fs, disk }) => {
          await settle(sim);
          for (const round of numbered(5, Number)) {
            const { ino } = await fs.stat('/d/log');
            disk.rename('/d/log', `/elsewhere/${round}`, false);
            disk.add({ '/d/log': 'new' });
            await sim.sleep(REVALIDATE_MS / 20);
            await assert.rejects(fs.rmdir('/d/full'), { code: 'ENOTEMPTY' });
            await sim.sleep(REVALIDATE_MS);
            assert.equal((await fs.stat(`/elsewhere/${round}`)).ino, ino);
            assert.notEqual((await fs.stat('/d/log')).ino, ino);
          }
        },
        options,
      ));

    it('a part that goes and comes back', () =>
      simulate(
        { a: { '/d/a': '' }, b: { '/d/b': '' }, c: {} },
        async (sim) => {
          await sim.fs('c').readdir('/d');
          for (const [from, to, names] of [
            ['/d', '/away', ['a']],
            ['/away', '/d', ['a', 'b']],
          ]) {
            sim.disk('b').rename(from, to, false);
            await sim.sleep(REVALIDATE_MS);
            assert.deepEqual(await sortedNames(sim.fs('c'), '/d'), names);
          }
        },
        options,
      ));

    it('equal files that have come to differ', () =>
      simulate(
        { a: { '/d/f': 'same' }, b: { '/d/f': 'same' }, c: {} },
        async (sim) => {
          const fs = sim.fs('c');
          await settle(sim);
          assert.deepEqual(await fs.readdir('/d'), ['f']);
          await assert.rejects(fs.stat('/d/f.fedfs-conflict-a'), { code: 'ENOENT' });
          sim.disk('b').get('/d/f').write(Buffer.from('else'), 0);
          await sim.sleep(REVALIDATE_MS);
          assert.equal(await fs.readFile('/d/f.fedfs-conflict-a', 'utf8'), 'same');
          assert.equal(await fs.readFile('/d/f', 'utf8'), 'else');
          assert.deepEqual(await sortedNames(fs, '/d'), ['f', 'f.fedfs-conflict-a']);
        },
        options,
      ));
  });
}

describe("a home's report of another program's change", () => {
  it('is repeated until it arrives', () =>
    withRemotePart({ '/d/old': '' }, async (sim, { fs, disk, home, manager }) => {
      await fs.readdir('/d');
      sim.network.lose(home, partTokens.recall);
      disk.add({ '/d/new': '' });
      await sim.sleep(REVALIDATE_MS);
      assert.deepEqual(await fs.readdir('/d'), ['old']);
      sim.network.heal();
      sim.network.cut(home, manager);
      await sim.sleep(REVALIDATE_MS);
      assert.deepEqual(await sortedNames(fs, '/d'), ['new', 'old']);
    }));

  it('counts though it overtakes the answer that it is about', () =>
    withRemotePart({ '/d/old': '' }, async (sim, { fs, disk, home }) => {
      await sim.sleep(3 * REVALIDATE_MS);
      const { store } = sim.member(home);
      const { openDirectory } = store;
      store.openDirectory = async (path) => {
        const reader = await openDirectory(path);
        if (path !== '/d') return reader;
        store.openDirectory = openDirectory;
        const close = async () => {
          disk.add({ '/d/new': '' });
          await sim.sleep(REVALIDATE_MS).then(() => reader.close());
        };
        return { ...reader, close };
      };
      await fs.readdir('/d');
      await sim.sleep(REVALIDATE_MS / 10);
      assert.deepEqual(await sortedNames(fs, '/d'), ['new', 'old']);
    }));

  it('brings only the names that have changed in a large directory, which the federation is changing too', () =>
    withRemotePart(
      emptyFiles(10_000, (index) => `/d/${index}`),
      async (sim, { fs, disk }) => {
        await sim.sleep(3 * REVALIDATE_MS);
        await fs.readdir('/d');
        const requests = await requestsDuring(async () => {
          for (const index of numbered(12, Number)) {
            await fs.unlink(`/d/${index}`);
            disk.add({ [`/d/new${index}`]: '' });
            await sim.sleep(REVALIDATE_MS);
            await fs.stat(`/d/new${index}`);
          }
        });
        assert.equal(countOf(requests, 'toHomeNames.readNextPage'), 0, `${requests}`);
      },
    ));

  it('ends once nobody uses the directory, however long the program goes on', () =>
    withRemotePart({ '/d/old': '' }, async (sim, { fs, disk }) => {
      await fs.readdir('/d');
      let count = 0;
      const keepChanging = async () => {
        for (const end = count + 100; count < end; await sim.sleep(REVALIDATE_MS / 10))
          disk.add({ [`/d/${count++}`]: '' });
      };
      await keepChanging();
      const requests = await requestsDuring(keepChanging);
      assert.equal(countOf(requests, 'partTokens.recall', 'toHomeNames.readDirectory'), 0, `${requests}`);
      await sim.sleep(REVALIDATE_MS);
      assert.equal((await fs.readdir('/d')).length, 1 + count);
    }));
});

describe('a home stops watching', () => {
  const tree = Object.fromEntries(numbered(20, (index) => [`/d/${index}`, {}]));
  const endings = {
    'what its managers have dropped': (sim, { fs }) => fs.rename('/d', '/e'),
    'at a new view': (sim) => sim.join('d'),
  };
  for (const [what, end] of Object.entries(endings)) {
    it(what, () =>
      withRemotePart(tree, async (sim, roles) => {
        const { home, reader } = roles;
        const watches = async () => (await sim.service(reader).stats()).nodes[home].watches;
        for (const path of Object.keys(tree)) await sim.fileSystem(reader).list(path, 0);
        await sim.sleep(REVALIDATE_MS);
        assert.ok((await watches()) > 20);
        await end(sim, roles);
        await sim.sleep(10 * REVALIDATE_MS);
        assert.ok((await watches()) <= 2);
      }),
    );
  }
});

describe('a silent node', () => {
  it('stops no name that it does not have, manage or hold', async () => {
    const nodes = Object.fromEntries([...'abcdefgh'].map((name) => [name, { [`/all/${name}`]: name }]));
    await simulate({ ...nodes, a: { '/all/a': 'a', '/all/unused/file': '', '/all/full/file': '' } }, async (sim) => {
      const managers = ['/', '/all', '/all/unused', '/all/full', '/all/new'].map((path) =>
        managerAmong(Object.keys(nodes), path),
      );
      const silent = [...'defgh'].find((name) => !managers.includes(name));
      const fs = sim.fs('b');
      await fs.readdir('/all');
      await sim.sleep(MINUTE_MS);
      sim.process(silent).freeze(MINUTE_MS);
      await sim.sleep(2 * REVALIDATE_MS);
      const work = async () => {
        assert.equal(await fs.readFile('/all/c', 'utf8'), 'c');
        await assert.rejects(fs.rmdir('/all/full'), { code: 'ENOTEMPTY' });
        assert.deepEqual(await fs.readdir('/all/unused'), ['file']);
        await fs.mkdir('/all/new');
        await fs.writeFile('/all/new/file', '');
        await fs.rename('/all/new/file', '/all/file');
        assert.equal((await sim.fs('c').readdir('/all')).length, 12);
      };
      await sim.within(AT_ONCE_MS, work());
      assert.deepEqual(sim.service('b').lostNodes(), []);
    });
  });
});
