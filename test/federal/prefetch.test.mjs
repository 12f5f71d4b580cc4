import assert from 'node:assert/strict';
import { simulate } from '../sim/simulation.mjs';
import { requestsDuring } from '../support/requests.mjs';
import { countersDuring, emptyFiles, numbered, shuffled } from './support.mjs';

/** A file's version settles a tick of its disk's clock after it was written, and a simulated tick is long. */
const SETTLE_MS = 3000;
const FILE_BYTES = 1000;
const textAt = (path) => path.padEnd(FILE_BYTES, '.');

/** Node a has nothing, and b, c and d have every third file each. */
function spread(paths, contentsAt = textAt) {
  const stores = { a: {}, b: {}, c: {}, d: {} };
  paths.forEach((path, index) => (stores['bcd'[index % 3]][path] = contentsAt(path)));
  return stores;
}

const settled = (stores, scenario, options) =>
  simulate(stores, (sim) => sim.sleep(SETTLE_MS).then(() => scenario(sim)), options);

async function readAll(fs, paths) {
  for (const path of paths) assert.equal(await fs.readFile(path, 'utf8'), textAt(path));
}

/** Like a random sample, and unlike a stride, it has several files in some directories and none in others. */
function sample(paths, share) {
  let state = 1;
  return paths.filter(() => (state = (state * 48271) % 2147483647) / 2147483647 < share);
}

const filesSent = async (sim, work) => (await countersDuring(sim.service('a'), work)).total.bytesRead / FILE_BYTES;

describe('the neighbours of a small file', () => {
  const PATHS = numbered(3000, (index) => `/set/${Math.floor(index / 100)}/${index}`);

  for (const share of [1, 0.7]) {
    it(`come with it, each once, in a shuffled pass over ${100 * share}% of a data set`, () =>
      settled(spread(PATHS), async (sim) => {
        const paths = shuffled(sample(PATHS, share));
        let requests;
        const sent = await filesSent(sim, async () => {
          requests = await requestsDuring(() => readAll(sim.fs('a'), paths));
        });
        requests.assertAtMost(0.3, paths.length);
        assert.ok(sent <= PATHS.length, `${sent} files`);
      }));
  }

  for (const parts of [100, 64]) {
    it(`stay away from a job that reads one file in ${parts}, though it has listed them all`, () =>
      settled(spread(PATHS), async (sim) => {
        const paths = shuffled(sample(PATHS, 1 / parts));
        await sim.fs('a').readdir('/set', { recursive: true });
        const sent = await filesSent(sim, () => readAll(sim.fs('a'), paths));
        assert.ok(sent <= PATHS.length / 10, `${sent} files for ${paths.length}`);
      }));
  }

  it('come with the first file of each directory once that has paid in others', () =>
    settled(spread(PATHS), async (sim) => {
      await readAll(sim.fs('a'), PATHS.slice(0, 300));
      const { byMessage } = await requestsDuring(() => readAll(sim.fs('a'), PATHS.slice(300)));
      assert.equal(byMessage['toHomeFiles.readSmall'], undefined);
      assert.equal(byMessage['toHomeBatches.fetch'], 27 * 3);
    }));

  it('stop coming soon after a job has turned to sampling', () =>
    settled(spread(PATHS), async (sim) => {
      await readAll(sim.fs('a'), PATHS.slice(0, 500));
      const paths = numbered(25, (index) => PATHS[500 + 100 * index]);
      const sent = await filesSent(sim, () => readAll(sim.fs('a'), paths));
      assert.ok(sent <= paths.length + 256, `${sent} files`);
    }));

  it('come in order for a program that goes through a listing, however small the cache', () => {
    const paths = numbered(3000, (index) => `/set/${index}`);
    const scenario = async (sim) => {
      const names = [];
      for await (const { name } of await sim.fs('a').opendir('/set')) names.push(`/set/${name}`);
      let requests;
      const sent = await filesSent(sim, async () => {
        requests = await requestsDuring(() => readAll(sim.fs('a'), names));
      });
      requests.assertAtMost(0.1, paths.length);
      assert.ok(sent <= 1.1 * paths.length, `${sent} files`);
    };
    return settled(spread(paths), scenario, { config: { cacheSizeBytes: 2 << 20 } });
  });

  it('do not push out what is in use', () => {
    const scenario = async (sim) => {
      const [hot, rest] = [PATHS.slice(0, 500), PATHS.slice(500)];
      await readAll(sim.fs('a'), hot);
      // A tenth of each directory is enough to have most of the rest fetched, and they are four times the cache.
      await readAll(
        sim.fs('a'),
        rest.filter((_, index) => index % 10 === 0),
      );
      assert.equal(await filesSent(sim, () => readAll(sim.fs('a'), hot)), 0);
    };
    return settled(spread(PATHS), scenario, { config: { cacheSizeBytes: 1_100_000 } });
  });

  it('leave alone a file that is being written, and never fail a read', () =>
    settled(spread(PATHS.slice(0, 100)), async (sim) => {
      const writer = await sim.fs('c').open(PATHS[99], 'r+');
      await sim.member('b').store.unlink(PATHS[96]);
      await readAll(sim.fs('a'), PATHS.slice(0, 90));
      const { byMessage } = await requestsDuring(() => writer.write('new', 0).then(() => writer.close()));
      assert.deepEqual(
        Object.keys(byMessage).filter((name) => name.startsWith('toHolder')),
        [],
      );
      assert.match(await sim.fs('a').readFile(PATHS[99], 'utf8'), /^new/);
    }));
});

describe('a listing', () => {
  it('fetches no attributes for a program that wants only names', () =>
    settled(spread(numbered(600, (index) => `/d/${index % 20}/${index}`)), async (sim) => {
      const { byMessage } = await requestsDuring(() => sim.fs('a').readdir('/d', { recursive: true }));
      assert.equal(byMessage['toHomeBatches.fetch'], undefined);
    }));

  it("brings links' targets with their attributes", () => {
    const paths = numbered(300, (index) => `/d/${index}`);
    return settled(
      spread(paths, (path) => ({ target: `${path}-target` })),
      async (sim) => {
        const fs = sim.fs('a');
        const names = await fs.readdir('/d');
        const requests = await requestsDuring(async () => {
          for (const name of names) assert.equal(await fs.readlink(`/d/${name}`), `/d/${name}-target`);
        });
        requests.assertAtMost(8);
        await sim.fs('b').symlink('other', '/d/new');
        await sim.fs('b').rename('/d/new', '/d/7');
        assert.equal(await fs.readlink('/d/7'), 'other');
      },
    );
  });

  it('of a directory that others are writing is looked up in few requests', () =>
    simulate(spread(numbered(3, (index) => `/d/${index}`)), async (sim) => {
      const names = numbered(200, (index) => `b${index}`);
      for (const name of names) await sim.fs('b').writeFile(`/d/${name}`, '');
      for (const round of numbered(6, String)) {
        for (const node of 'bcd') await sim.fs(node).writeFile(`/d/${node}-${round}`, '');
        await sim.fs('a').readdir('/d');
      }
      const { sent } = await requestsDuring(() =>
        Promise.all(names.map((name) => sim.fileSystem('a').lookup(`/d/${name}`))),
      );
      const own = sent.filter(
        ({ from }) =>
          from ===
          sim
            .service('a')
            .members()
            .find(({ name }) => name === 'a').id,
      );
      assert.ok(own.length > 0 && own.length <= 20, `${own.length} requests`);
    }));

  it('of a huge directory gives the inode numbers for one request to each home a page', () =>
    settled(spread(numbered(3000, (index) => `/d/${index}`)), async (sim) => {
      const tree = sim.fileSystem('a');
      let entries;
      const { byMessage } = await requestsDuring(
        async () => ({ entries } = await tree.list('/d', 0, { numbered: 2000 })),
      );
      assert.equal(byMessage['toHomeBatches.inodeNumbers'], 3);
      for (const { name, ino } of entries.slice(0, 2000)) assert.equal(ino, (await tree.stat(`/d/${name}`)).ino);
    }));
});

describe('a walk', () => {
  const PATHS = numbered(
    6 * 6 * 6 * 4,
    (index) => `/t/${index % 6}/${Math.floor(index / 6) % 6}/${Math.floor(index / 36) % 6}/${index}`,
  );
  const DIRECTORIES = 1 + 6 + 36 + 216;
  const LATENCY_MS = 1;
  const stores = { a: {}, b: emptyFiles(PATHS.length, (index) => PATHS[index]), c: {}, d: {} };

  /** As `du` does, taking a moment for each directory. @returns how many of them it had to wait for. */
  async function waitsOfWalk(sim, directory, isSorted) {
    const tree = sim.fileSystem('a');
    const startMs = sim.scheduler.nowMs;
    const entries = [...(await tree.list(directory, 0)).entries];
    if (isSorted) entries.sort((one, other) => (one.name < other.name ? -1 : 1));
    for (const { name, type } of entries) if (type === 'file') await tree.stat(`${directory}/${name}`);
    let waits = Number(sim.scheduler.nowMs - startMs >= LATENCY_MS);
    await sim.sleep(LATENCY_MS);
    for (const { name, type } of entries)
      if (type === 'directory') waits += await waitsOfWalk(sim, `${directory}/${name}`, isSorted);
    return waits;
  }

  for (const isSorted of [false, true]) {
    it(`in the order of ${isSorted ? 'names' : 'the listings'} seldom waits, and asks for many directories at once`, () =>
      settled(
        stores,
        async (sim) => {
          let waits;
          const requests = await requestsDuring(async () => (waits = await waitsOfWalk(sim, '/t', isSorted)));
          assert.ok(waits <= DIRECTORIES / 8, `${waits} waits`);
          requests.assertAtMost(2.5, DIRECTORIES);
        },
        { network: { minDelayMs: LATENCY_MS / 2, maxDelayMs: LATENCY_MS / 2, slowChance: 0 } },
      ));
  }

  it('takes no token from a node that works in a directory which it has not reached', () =>
    settled(
      { a: {}, b: emptyFiles(6, (index) => `/t/${index}/idle/file`), c: { '/t/0/busy/sub': {} } },
      async (sim) => {
        const write = async (round) => {
          for (const name of numbered(20, (index) => `${round}-${index}`))
            for (const directory of ['busy', 'busy/sub']) await sim.fs('c').writeFile(`/t/0/${directory}/${name}`, '');
        };
        await sim.fs('a').readdir('/t/0');
        await write('first');
        for (const directory of ['/t', ...numbered(6, (index) => `/t/${index}`), '/t/0'])
          await sim.fs('a').readdir(directory);
        await sim.sleep(100);
        assert.equal((await requestsDuring(() => sim.fs('a').readdir('/t/0/idle'))).total, 0);
        const { byMessage } = await requestsDuring(() => write('second'));
        assert.equal(byMessage['toManager.acquire'] ?? byMessage['toManager.create'], undefined);
        assert.equal((await countersDuring(sim.service('a'), () => write('third'))).total.recalls, 0);
      },
    ));

  it('is not failed by a directory that has gone before it is fetched', () =>
    settled(stores, async (sim) => {
      for (const directory of ['/t', '/t/0']) await sim.fs('a').readdir(directory);
      await sim.member('b').store.rename('/t/0/3', '/elsewhere', true);
      for (const index of [0, 1, 2, 4, 5]) assert.equal((await sim.fs('a').readdir(`/t/0/${index}`)).length, 6);
    }));
});
