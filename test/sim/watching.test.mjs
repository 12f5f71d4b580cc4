import assert from 'node:assert/strict';
import { emptyFiles, numbered, sortedNames } from '../federal/support.mjs';
import { requestsDuring } from '../support/requests.mjs';
import { LEASE_MS as REVALIDATE_MS, simulate } from './simulation.mjs';

/** Long enough for a file's pages to count as written back. */
const MINUTE_MS = 61_000;
/** The first files' times are whole seconds, which pass for those of a disk that keeps no fractions. */
const QUIET_MS = 3000;
const LONG_PATH = `/e/${'long'.repeat(20)}`;
const TREES = { a: { '/d/e/f': 'old', '/d/l': { target: 'old' }, '/x/e/f': 'other' }, b: {}, c: { '/d/g': '' } };
const LIMITS = {
  'with watches': {},
  'when the queue overflows': { maxEvents: 0 },
  'with few watches': { maxWatches: 12 },
  'when other programs have taken the watches': { watchesLeft: 3 },
  'with none': { maxWatches: 0 },
};

const write = (inode, text) => inode.write(Buffer.from(text), 0);
const text = (fs) => fs.readFile('/d/e/f', 'utf8');

/** What is looked at, the change, and what must be seen then. */
const CASES = {
  'a write': [text, (disk) => write(disk.get('/d/e/f'), 'new'), 'new'],
  'a removal': [text, (disk) => disk.remove('/d/e/f', false), 'ENOENT'],
  'a replacement': [text, (disk) => disk.rename('/x/e/f', '/d/e/f', true), 'other'],
  'another ancestor': [text, (disk) => (disk.rename('/d', '/y', false), disk.rename('/x', '/d', false)), 'other'],
  'a new link': [async (fs) => (await fs.stat('/d/e/f')).nlink, (disk) => disk.link('/d/e/f', '/x/h'), 2],
  'a new name': [(fs) => sortedNames(fs, '/d/e'), (disk) => disk.add({ '/d/e/h': '' }), ['f', 'h']],
  'a new target': [
    (fs) => fs.readlink('/d/l'),
    (disk) => (disk.remove('/d/l', false), disk.add({ '/d/l': { target: 'new' } })),
    'new',
  ],
  "a directory's mode": [
    async (fs) => (await fs.stat('/d/e')).mode,
    (disk) => disk.get('/d/e').setAttributes({ mode: 0o700 }),
    0o40700,
  ],
};

const countersOf = async (sim, name) => (await sim.service(name).stats()).nodes[name];

describe("another program's change shows within revalidate", () => {
  for (const [limits, watching] of Object.entries(LIMITS)) {
    for (const [title, [look, change, expected]] of Object.entries(CASES)) {
      it(`${title}, ${limits}`, async () => {
        for (const [seed, ageMs] of [0, 400, 2 * QUIET_MS, 2 * QUIET_MS + 300, 2 * MINUTE_MS].entries()) {
          const scenario = async (sim) => {
            const see = () => look(sim.fs('b')).catch(({ code }) => code);
            await sim.sleep(ageMs / 2);
            await see();
            await sim.sleep(ageMs / 2);
            await see();
            change(sim.disk('a'));
            await sim.sleep(REVALIDATE_MS);
            assert.deepEqual(await see(), expected, `after ${ageMs} ms`);
          };
          await simulate(TREES, scenario, { seed, watching, diskDelayMs: seed % 2 });
        }
      });
    }

    it(`each store to a mapping, and the last though the program then ends, ${limits}`, () =>
      simulate(
        TREES,
        async (sim) => {
          const fs = sim.fs('b');
          await sim.sleep(MINUTE_MS);
          await text(fs);
          await sim.sleep(REVALIDATE_MS);
          const mapping = sim.disk('a').get('/d/e/f').map();
          for (const word of ['one', 'two', 'end']) {
            mapping.store(word);
            if (word === 'end') mapping.unmap();
            await sim.sleep(REVALIDATE_MS);
            assert.equal(await text(fs), word);
          }
        },
        { watching },
      ));
  }

  it('each store to a mapping of a file that the reader has open for writing', () =>
    simulate(TREES, async (sim) => {
      await sim.sleep(MINUTE_MS);
      const file = await sim.fs('b').open('/d/e/f', 'r+');
      const read = async () => (await file.read(Buffer.alloc(3), 0, 3, 0)).buffer.toString();
      await read();
      const mapping = sim.disk('a').get('/d/e/f').map();
      for (const word of ['one', 'two', 'end']) {
        mapping.store(word);
        await sim.sleep(REVALIDATE_MS);
        assert.equal(await read(), word);
      }
    }));

  it('each store to a page that was dirty before the reader opened the file for writing', () =>
    simulate(TREES, async (sim) => {
      const mapping = sim.disk('a').get('/d/e/f').map();
      mapping.store('one');
      await sim.sleep(QUIET_MS);
      const file = await sim.fs('b').open('/d/e/f', 'r+');
      const read = async () => (await file.read(Buffer.alloc(3), 0, 3, 0)).buffer.toString();
      assert.equal(await read(), 'one');
      for (const word of ['two', 'end']) {
        mapping.store(word);
        await sim.sleep(REVALIDATE_MS);
        assert.equal(await read(), word);
      }
    }));

  it("a directory's times, set in a secondary's store just after a hidden copy was made there", () =>
    simulate(
      { a: { '/d': {} }, b: { '/d': {} }, c: {} },
      async (sim) => {
        const see = async () => (await sim.fs('c').stat('/d', { bigint: true })).mtimeNs;
        await sim.fs('a').writeFile('/d/first', '');
        await sim.sleep(QUIET_MS);
        await see();
        await sim.fs('a').writeFile('/d/second', '');
        await see();
        await sim.sleep(20);
        const directory = sim.disk('b').get('/d');
        directory.setAttributes({ atimeNs: 'now', mtimeNs: 'now' });
        await sim.sleep(REVALIDATE_MS);
        assert.equal(await see(), directory.mtimeNs);
      },
      { config: { replicas: 2 } },
    ));

  it('beyond what the node can poll, which it then counts', () =>
    simulate(
      { a: emptyFiles(2000, (index) => `/${index % 20}/${index}`), b: {} },
      async (sim) => {
        const paths = numbered(2000, (index) => `/${index % 20}/${index}`);
        const sizes = () => Promise.all(paths.map(async (path) => (await sim.fs('b').stat(path)).size));
        await sim.sleep(MINUTE_MS);
        await sizes();
        await sim.sleep(5 * REVALIDATE_MS);
        const { polled, unwatched } = await countersOf(sim, 'a');
        assert.ok(polled >= 256 && polled < 1000 && polled + unwatched >= 2000, `${polled} and ${unwatched}`);
        await sizes();
        for (const path of paths) write(sim.disk('a').get(path), 'x');
        await sim.sleep(REVALIDATE_MS);
        assert.deepEqual(new Set(await sizes()), new Set([1]));
      },
      { watching: { maxWatches: 0 }, diskDelayMs: 3 },
    ));

  it('in a large directory, which is not read again for it', () =>
    simulate({ a: emptyFiles(3000, (index) => `/d/${index}`), b: {} }, async (sim) => {
      await sim.sleep(QUIET_MS);
      await sim.fs('b').readdir('/d');
      await sim.sleep(MINUTE_MS);
      const requests = await requestsDuring(async () => {
        sim.disk('a').add({ '/d/new': '' });
        await sim.fs('b').unlink('/d/0');
        await sim.sleep(REVALIDATE_MS);
        await sim.fs('b').stat('/d/new');
      });
      requests.assertAtMost(15);
      assert.equal((await sim.fs('b').readdir('/d')).length, 3000);
    }));
});

describe('a home', () => {
  it("sends nothing for the federation's own changes, nor for other programs' reads and their writes to other files", () =>
    simulate({ a: { '/d/f': 'old', [LONG_PATH]: 'old', '/d/log': '' }, b: {} }, async (sim) => {
      const fs = sim.fs('b');
      await sim.sleep(QUIET_MS);
      await assert.rejects(fs.stat('/d/missing'));
      for (const path of ['/d/f', LONG_PATH]) await fs.readFile(path);
      await sim.fs('a').mkdir('/d/made');
      await sim.fs('a').rmdir('/d/made');
      await sim.sleep(20);
      const { recalls } = await countersOf(sim, 'a');
      const requests = await requestsDuring(async () => {
        for (let count = 0; count < 20; count++) {
          write(sim.disk('a').get('/d/log'), 'line');
          for (const path of ['/d/f', LONG_PATH]) sim.disk('a').get(path).tell('open');
          await sim.sleep(100);
        }
      });
      assert.deepEqual(
        Object.keys(requests.byMessage).filter((name) => name !== 'toBackupNode.keep'),
        [],
      );
      assert.equal((await countersOf(sim, 'a')).recalls, recalls);
    }));

  it('does not take the copies that it keeps for other nodes for changes', () =>
    simulate(
      { a: { '/d': {} }, b: { '/d': {} }, c: { '/d': {} } },
      async (sim) => {
        const fs = sim.fs('a');
        await fs.writeFile('/d/first', '');
        await sim.sleep(3 * REVALIDATE_MS);
        await sim.fs('c').readdir('/d');
        await sim.sleep(REVALIDATE_MS);
        const requests = await requestsDuring(async () => {
          for (let index = 0; index < 10; index++) {
            await fs.mkdir(`/d/${index}`);
            await fs.writeFile('/d/new', 'text');
            await fs.rename('/d/new', '/d/file');
            await (index % 2 === 0 ? fs.unlink('/d/file') : fs.rmdir(`/d/${index}`));
            await sim.sleep(200);
          }
        });
        assert.equal(requests.byMessage['partTokens.recall'], undefined, `${requests}`);
      },
      { config: { replicas: 2 } },
    ));

  it("takes at most half of the user's watches, and gives them to directories first", () =>
    simulate(
      { a: { ...emptyFiles(300, (index) => `/files/${index}`), '/1/2/3/4/5/6/7/8/9': {} }, b: {} },
      async (sim) => {
        await sim.sleep(QUIET_MS);
        for (let index = 0; index < 300; index++) await sim.fs('b').stat(`/files/${index}`);
        await sim.sleep(REVALIDATE_MS);
        await sim.fs('b').readdir('/1/2/3/4/5/6/7/8/9');
        await sim.sleep(3 * REVALIDATE_MS);
        const { watches } = await countersOf(sim, 'a');
        assert.ok(watches > 80 && watches <= 100, `${watches} watches`);
        assert.equal(sim.disk('a').get('/1/2/3/4/5/6/7/8/9').watchers.size, 2);
      },
      { watching: { maxWatches: 200 } },
    ));

  it('that has given nothing out watches nothing', () =>
    simulate({ a: { '/d/f': '' }, b: {} }, async (sim) => {
      const { watcher } = sim.member('a').store;
      await sim.sleep(MINUTE_MS);
      watcher.takeEvents = watcher.inspect = () => assert.fail('It looks for changes');
      await sim.sleep(MINUTE_MS);
      assert.equal(sim.disk('a').root.watchers.size, 0);
    }));
});
