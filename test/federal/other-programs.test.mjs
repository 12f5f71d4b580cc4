import assert from 'node:assert/strict';
import { LEASE_MS, simulate } from '../sim/simulation.mjs';
import { requestsDuring } from '../support/requests.mjs';
import { countersDuring, emptyFiles, sortedNames } from './support.mjs';

/** Keeps `look` running, so that the tokens stay in use, until `revalidate` after `change`. */
async function whileLooking(sim, look, change) {
  const lookFor = async (durationMs) => {
    for (const endMs = sim.scheduler.nowMs + durationMs; sim.scheduler.nowMs < endMs; await sim.sleep(20)) await look();
  };
  await lookFor(2.3 * LEASE_MS);
  await change();
  await lookFor(LEASE_MS);
}

const quietly = (work) => () => work().catch(() => undefined);

describe('within revalidate, every node sees', () => {
  for (const reader of ['a', 'b', 'c']) {
    it(`a deep directory that another program makes on one more node (from ${reader})`, () =>
      simulate({ a: { '/1/2/3/old': '' }, b: {}, c: {} }, async (sim) => {
        const list = () => sortedNames(sim.fs(reader), '/1/2/3');
        await whileLooking(sim, list, () => sim.disk('b').add({ '/1/2/3/new': '' }));
        assert.deepEqual(await list(), ['new', 'old']);
      }));

    it(`a directory that it renames (from ${reader})`, () =>
      simulate({ a: { '/d/e/f': 'x' }, b: { '/d/g': '' }, c: {} }, async (sim) => {
        const fs = sim.fs(reader);
        await whileLooking(
          sim,
          quietly(() => fs.stat('/d/e/f')),
          () => sim.disk('a').rename('/d/e', '/moved', false),
        );
        await assert.rejects(fs.stat('/d/e/f'), { code: 'ENOENT' });
        assert.equal(await fs.readFile('/moved/f', 'utf8'), 'x');
      }));

    it(`the bytes that it writes to an open file (from ${reader})`, () =>
      simulate({ a: { '/f': 'before' }, b: {}, c: {} }, async (sim) => {
        const file = await sim.fs(reader).open('/f');
        const read = async () => (await file.read(Buffer.alloc(6), 0, 6, 0)).buffer.toString();
        await whileLooking(sim, read, () => sim.disk('a').get('/f').write(Buffer.from('after!'), 0));
        assert.equal(await read(), 'after!');
      }));
  }

  it('a name that it takes on another node, even the node that is working alone in that directory', () =>
    simulate({ a: { '/d': {} }, b: { '/d': {} } }, async (sim) => {
      const fs = sim.fs('a');
      let count = 0;
      await whileLooking(
        sim,
        () => fs.writeFile(`/d/${count++}`, ''),
        () => sim.disk('b').add({ '/d/taken': 'b' }),
      );
      await assert.rejects(fs.writeFile('/d/taken', 'a', { flag: 'wx' }), { code: 'EEXIST' });
    }));

  it('its changes to a large directory that the federation is changing too', () =>
    simulate({ a: emptyFiles(3000, (index) => `/d/${index}`), b: {} }, async (sim) => {
      const fs = sim.fs('b');
      let removed = 0;
      await whileLooking(
        sim,
        () => fs.unlink(`/d/${removed++}`),
        () => {
          sim.disk('a').add({ '/d/outside': '' });
          sim.disk('a').remove('/d/2999', false);
        },
      );
      const names = await fs.readdir('/d');
      assert.deepEqual(
        [names.length, names.includes('outside'), names.includes('2999')],
        [3000 - removed, true, false],
      );
    }));

  it("its change to such a directory in the same tick as the federation's, however long that takes to read", () =>
    simulate({ a: emptyFiles(3000, (index) => `/d/${index}`), b: {} }, async (sim) => {
      const { store } = sim.member('a');
      const { openDirectory, unlink } = store;
      store.openDirectory = async (path) => {
        const reader = await openDirectory(path);
        return { ...reader, read: (count) => sim.sleep(count > 2000 ? 400 : 0).then(() => reader.read(count)) };
      };
      const fs = sim.fs('b');
      let removed = 0;
      const addWithNextRemoval = () => {
        store.unlink = async (path) => {
          await unlink(path);
          sim.disk('a').add({ '/d/outside': '' });
          store.unlink = unlink;
        };
        return fs.unlink('/d/2999');
      };
      await whileLooking(sim, () => fs.unlink(`/d/${removed++}`), addWithNextRemoval);
      assert.ok((await fs.readdir('/d')).includes('outside'));
    }));
});

describe('a revalidate longer than a lease', () => {
  const revalidateMs = 20_000;

  it('spares the homes most checks, and still shows a change in time', () =>
    simulate(
      { a: { '/1/2/3/old': '' }, b: { '/1/2/3': {} }, c: {} },
      async (sim) => {
        const list = () => sortedNames(sim.fs('c'), '/1/2/3');
        await list();
        sim.disk('b').add({ '/1/2/3/new': '' });
        const requests = await requestsDuring(async () => {
          for (const endMs = sim.scheduler.nowMs + revalidateMs; sim.scheduler.nowMs < endMs; await sim.sleep(100))
            await list();
        });

        assert.deepEqual(await list(), ['new', 'old']);
        assert.ok((requests.byMessage['toHomeNames.readDirectory'] ?? 0) <= 1, `${requests}`);
      },
      { config: { revalidateMs } },
    ));
});

describe('a file that another program has just removed', () => {
  it('is missing at once, though the directory table has it', () =>
    simulate({ a: { '/f': '' }, b: {}, c: {} }, async (sim) => {
      await sim.service('c').where('/f');
      sim.disk('a').remove('/f', false);
      await assert.rejects(sim.fs('c').readFile('/f'), { code: 'ENOENT' });
      assert.deepEqual(await sim.fs('b').readdir('/'), []);
    }));

  it('does not keep the other conflicts of its directory from being reported', () =>
    simulate({ a: { '/f': '1', '/g': '1' }, b: { '/f': '22', '/g': '22' } }, async (sim) => {
      await sim.sleep(LEASE_MS);
      const [first, second] = (await sim.fileSystem('a').list('/', 0)).entries.filter(({ name }) => name.length > 1);
      const [removed, kept] = [first, second].map(({ name }) => `/${name[0]}`);
      const { store } = sim.member('a');
      const { lstat } = store;
      // Its second look at the file is the report's own, after the comparison.
      let looks = 0;
      store.lstat = (path) => {
        if (path === removed && ++looks === 2) sim.disk('b').remove(removed, false);
        return lstat(path);
      };
      assert.deepEqual(
        (await sim.service('a').conflicts()).map(({ path }) => path),
        [kept],
      );
    }));
});

describe('a large directory', () => {
  it('lists each name that stays once, while the lister deletes and another node creates', () =>
    simulate(
      { a: emptyFiles(5000, (index) => `/d/a${index}`), b: emptyFiles(2000, (index) => `/d/b${index}`) },
      async (sim) => {
        const seen = [];
        let made = 0;
        for await (const { name } of await sim.fs('a').opendir('/d')) {
          seen.push(name);
          if (name.startsWith('a')) await sim.fs('a').unlink(`/d/${name}`);
          if (seen.length % 500 === 0) await sim.fs('b').writeFile(`/d/new${made++}`, '');
        }
        assert.equal(new Set(seen).size, seen.length);
        assert.equal(seen.filter((name) => !name.startsWith('new')).length, 7000);
        assert.deepEqual(sim.store('a'), { '/d': {} });
        assert.equal((await sim.fs('b').readdir('/d')).length, 2000 + made);
      },
    ));

  it("is fetched whole by a node that keeps missing, and then costs no lookup's message", () =>
    simulate({ a: emptyFiles(5000, (index) => `/d/${index}`), b: {}, c: {} }, async (sim) => {
      const { c } = await countersDuring(sim.service('c'), async () => {
        for (let index = 0; index < 5000; index++) await sim.service('c').where(`/d/${index}`);
      });
      assert.ok(c.table > 4800, `${c.table} lookups in the table`);
    }));
});
