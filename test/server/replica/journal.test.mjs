// The replica journal as a file, and its format.
import assert from 'node:assert/strict';
import xxhash from 'xxhash-wasm';
import { loadHashes } from '#dist/base/hash.js';
import { JournalFile } from '#dist/server/replica/journal/file.js';
import { numbered } from '../../federal/support.mjs';
import { outcomeOf } from '../../frontends/library/federation.mjs';
import { MemoryDisk } from '../../sim/memory-disk.mjs';
import { openMemoryStore } from '../../sim/memory-store.mjs';
import { LEASE_MS, simulate } from '../../sim/simulation.mjs';
import { treeOf } from './support.mjs';

const FOLDER = '/.fedfs-replicas';
const JOURNAL = `${FOLDER}/journal`;
const { h32, h64 } = await xxhash();

describe('a replica journal of format 1', () => {
  const [A, B, C] = [1001, 1002, 1003];
  const issued = (serial) => ({ ino: 3848290697216 + serial, generation: serial, birthtime: '1767225600000000000' });
  const TREES = {
    a: { '/d/f': 'linked', '/new': 'renamed', '/from/in': 'moved', '/cut': 'whole write' },
    b: { '/d/f': 'linked', '/old': 'renamed', '/gone': 'removed', '/from/in': 'moved', '/cut': 'whole' },
  };

  // As docs/reference/formats.md describes it. Every later release must read this, so it never changes.
  function journalsFor(sim) {
    const markOf = (node, path) => {
      const { ino, generation } = sim.disk(node).get(path).stat();
      return Number(h64(`${ino}:${generation}`) >> 11n);
    };
    const file = (node, path, serial, names, more) => {
      const { ino, generation, size, mtimeNs, mode, uid, gid } = sim.disk(node).get(path).stat();
      const local = { local: [`${ino}`, generation], size, mtime: `${mtimeNs}`, rights: [mode, uid, gid] };
      const holders = [A, B].map((store) => [store, 0, 'made']);
      return {
        kind: 'file',
        id: issued(serial),
        type: 'file',
        ...local,
        sequence: 1,
        turn: 0,
        holders,
        names,
        ...more,
      };
    };
    const directory = (name, serial, more) => ({
      ...{ kind: 'directory', parent: 1, name, id: issued(serial), mirrors: [], primaries: [] },
      ...more,
    });
    const debt = (path, serial, subject) => {
      const { size, mtimeNs } = sim.disk('b').get(path).stat();
      const copy = { id: issued(serial), path, mark: markOf('b', path), contents: [size, `${mtimeNs}`], sequence: 1 };
      return { kind: 'debt', store: B, by: A, ...copy, lostAtMs: 1767225700000, subject };
    };
    const links = [
      [2, 'f'],
      [1, 'odd \udcff'],
    ];
    const job = [0, { kind: 'job', origin: 1767225600000, isSearched: true }];
    const changing = { what: 'contents', atMs: Number(sim.disk('a').get('/cut').ctimeNs / 1_000_000n) };
    const rename = { kind: 'rename', operation: 7, from: '/from', to: '/to', isDirectory: true };
    const shared = (node) => [
      [3, file(node, '/d/f', 3, links)],
      [7, file(node, '/from/in', 7, [[6, 'in']])],
    ];
    return {
      a: [
        job,
        [2, directory('d', 2, { mirrors: [B] })],
        [6, directory('from', 6, { mirrors: [B] })],
        ...shared('a'),
        [4, file('a', '/new', 4, [[1, 'old']])],
        [
          4,
          file('a', '/new', 4, [[1, 'new']], {
            sequence: 2,
            holders: [
              [A, 0, 'made'],
              [C, 0, 'made'],
            ],
          }),
        ],
        [8, file('a', '/cut', 8, [[1, 'cut']], { size: 5, sequence: 2, isHot: true, changing })],
        [5, { kind: 'gone', sequence: 2 }],
        [10, { kind: 'account', store: B, openedAtMs: 1767225700000, moves: [] }],
        [11, debt('/old', 4, 4)],
        [12, debt('/gone', 5, 5)],
        [13, debt('/d/f', 3, 5)],
        [13],
        [14, { ...rename, sources: [], targets: [], stores: [A], isOwed: false }],
      ],
      b: [
        job,
        [2, directory('d', 2, { isHidden: true, primaries: [A] })],
        [6, directory('from', 6, { isHidden: true, primaries: [A] })],
        ...shared('b'),
        [4, file('b', '/old', 4, [[1, 'old']])],
        [5, file('b', '/gone', 5, [[1, 'gone']])],
        [8, file('b', '/cut', 8, [[1, 'cut']], { isHot: true })],
      ],
    };
  }

  function write(disk, store, entries) {
    disk.add({ [FOLDER]: {} });
    const { ino, generation } = disk.get(FOLDER).stat();
    const header = `{"format":"fedfs-replicas","version":1,"store":${store},"folder":"${ino}:${generation}"}\n`;
    const texts = entries.map(([key, entry]) => (entry ? `${key} ${JSON.stringify(entry)}` : `${key}`));
    disk.add({
      [JOURNAL]: header + texts.map((text) => `${h32(text).toString(16).padStart(8, '0')} ${text}\n`).join(''),
    });
  }

  it('gives back the files, their links and numbers, what a lost node has missed, and a rename that was cut short', () =>
    simulate({ a: {}, b: {} }, async (sim) => {
      for (const node of 'ab') sim.crash(node);
      for (const node of 'ab') sim.disk(node).add(TREES[node]);
      for (const node of 'ab') sim.disk(node).link('/d/f', '/odd \xff');
      const journals = journalsFor(sim);
      write(sim.disk('a'), A, journals.a);
      write(sim.disk('b'), B, journals.b);
      sim.config.replicas = 2;
      await Promise.all([sim.start('a'), sim.start('b')]);

      const [fs, odd] = [sim.fs('b'), Buffer.from('/odd \xff', 'latin1')];
      await fs.appendFile(odd, '+');
      const { ino, nlink } = await fs.stat('/d/f');
      assert.deepEqual({ ino, nlink }, { ino: issued(3).ino, nlink: 2 });
      await fs.unlink(odd);
      await sim.sleep(LEASE_MS);
      const tree = { '/d/f': 'linked+', '/new': 'renamed', '/to/in': 'moved', '/cut': 'whole write' };
      assert.deepEqual([await treeOf(fs), sim.store('a'), sim.store('b')], [tree, tree, tree]);
    }));
});

describe('a replica journal that takes longer to restore than a call may wait without progress', () => {
  it('lets the nodes start, and fails no call', () => {
    const scenario = async (sim) => {
      for (const path of numbered(1000, (index) => `/${index}`)) await sim.fs('a').writeFile(path, 'old');
      await sim.sleep(3 * LEASE_MS);
      for (const node of 'abc') sim.crash(node);
      await Promise.all([...'abc'].map((node) => sim.start(node)));
      const [fs, { clock }] = [sim.fs('c'), sim.process('c')];
      const startMs = clock.nowMs();
      const calls = [fs.readFile('/999', 'utf8'), outcomeOf(fs.stat('/absent')), fs.mkdir('/new')];
      assert.deepEqual(await Promise.all(calls), ['old', 'ENOENT', undefined]);
      assert.ok(clock.nowMs() - startMs > 4 * sim.config.failureTimeoutMs);
    };
    return simulate({ a: {}, b: {}, c: {} }, scenario, {
      config: { replicas: 2, failureTimeoutMs: 1000 },
      diskDelayMs: 100,
    });
  });
});

describe('the file of a replica journal', () => {
  const clock = { wallMs: () => 0, yield: () => Promise.resolve() };
  const open = (disk, log = assert.fail) => JournalFile.open({ clock, log }, openMemoryStore(disk));

  async function contentsOf(disk) {
    const journal = await open(disk);
    const found = {};
    for await (const lines of journal.read()) for (const { key, value } of lines) found[key] = value;
    await journal.close();
    return found;
  }

  before(loadHashes);

  it('is compacted while lines are appended, and loses none', async () => {
    const disk = new MemoryDisk(clock);
    const journal = await open(disk);
    const expected = {};
    let largest = 0;
    for (let number = 0; number < 1500; number++) {
      const lines = [
        { key: number % 10, value: `"${`${number}`.repeat(3000)}"` },
        { key: 100 + number, value: `${number}` },
        { key: 100 + (number >> 1), value: undefined },
      ];
      await journal.append(1, lines);
      // An append takes no turn of its own, so these let the compaction get some steps further.
      for (let turn = 0; turn < 8; turn++) await clock.yield();
      for (const { key, value } of lines) {
        if (value === undefined) delete expected[key];
        else expected[key] = value;
      }
      largest = Math.max(largest, disk.get(JOURNAL).size);
    }
    await journal.close();
    assert.ok(largest < 6 << 20, `it grew to ${largest} bytes`);
    assert.deepEqual(await contentsOf(disk), expected);
  });

  it('keeps no part of an append that fills the disk', async () => {
    const disk = new MemoryDisk(clock, { capacityBytes: 8192 });
    const journal = await open(disk);
    const many = Array.from({ length: 1000 }, (_, key) => ({ key, value: '"failed"' }));
    await assert.rejects(journal.append(1, many), { code: 'ENOSPC' });
    await journal.append(1, [{ key: 1, value: '1' }]);
    await journal.close();
    assert.deepEqual(await contentsOf(disk), { 1: '1' });
  });

  it('is not believed if a stranger has put it into a store that all may write to', async () => {
    const disk = new MemoryDisk(clock);
    const journal = await open(disk);
    await journal.append(1, [{ key: 1, value: '1' }]);
    await journal.close();
    disk.get(FOLDER).uid = 54321;
    const logged = [];
    assert.equal((await open(disk, (_level, message) => logged.push(message))).storeId, undefined);
    assert.match(logged.join(), /belongs to another user/);
  });
});

describe('a node that keeps a replica journal', () => {
  const TWO_COPIES = { config: { replicas: 2 } };

  async function restartAll(sim) {
    for (const node of 'abc') sim.crash(node);
    await Promise.all([...'abc'].map((node) => sim.start(node)));
  }

  it('removes files on a full disk, says that the journal is behind, and catches up when there is room', () =>
    simulate(
      { a: {}, b: {}, c: {} },
      async (sim) => {
        const names = Array.from({ length: 30 }, (_, index) => `/empty-${index}`);
        for (const name of names) await sim.fs('a').writeFile(name, '');
        await sim.sleep(LEASE_MS);
        const disk = sim.disk('a');
        disk.capacityBytes = disk.bytesUsed;
        sim.crash('b');
        for (const name of names) await sim.fs('a').unlink(name);
        assert.ok(sim.log.some(({ name, message }) => name === 'a' && /journal cannot be written/.test(message)));
        disk.capacityBytes = Infinity;
        await sim.sleep(2 * LEASE_MS);
        await restartAll(sim);
        assert.deepEqual(await sim.fs('b').readdir('/'), []);
      },
      TWO_COPIES,
    ));

  it('syncs it on every holder when a program syncs, and only then', () =>
    simulate(
      { a: {}, b: {} },
      async (sim) => {
        const { sync } = JournalFile.prototype;
        const synced = new Set();
        JournalFile.prototype.sync = function () {
          synced.add(this);
          return sync.call(this);
        };
        try {
          const file = await sim.fs('a').open('/f', 'w');
          await file.write('text');
          await sim.sleep(LEASE_MS);
          assert.equal(synced.size, 0);
          await file.sync();
          assert.equal(synced.size, 2);
        } finally {
          JournalFile.prototype.sync = sync;
        }
      },
      TWO_COPIES,
    ));

  it('keeps none for `migrate` under the default settings', () =>
    simulate({ a: { '/d/f': 'text' }, b: {} }, async (sim) => {
      await sim.service('a').migrate('/d/f', 'b');
      await sim.sleep(LEASE_MS);
      for (const node of 'ab') assert.equal(sim.disk(node).find(FOLDER), undefined);
    }));

  it('gives EIO for a copy whose other holder is lost, and removes it once that one says so', () =>
    simulate(
      { a: {}, b: {}, c: {}, d: {}, e: {} },
      async (sim) => {
        await sim.fs('a').writeFile('/f', 'old');
        sim.crash('b');
        await sim.fs('a').unlink('/f');
        sim.crash('a');
        await sim.sleep(LEASE_MS);
        await sim.start('b');
        await assert.rejects(sim.fs('c').readFile('/f'), { code: 'EIO' });
        await sim.start('a');
        await sim.sleep(LEASE_MS);
        assert.deepEqual([await sim.fs('c').readdir('/'), sim.store('b')], [[], {}]);
      },
      TWO_COPIES,
    ));
});
