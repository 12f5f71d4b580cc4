import assert from 'node:assert/strict';
import { FsError } from '#dist/base/errors.js';
import { parentOf } from '#dist/base/path.js';
import { DirectRemovals } from '#dist/federal/names/direct-removals.js';
import { FileTokens } from '#dist/server/home/files/file-tokens.js';
import { attempt, parseSeeds, RUNS } from '../sim/seeds.mjs';
import { FAILURE_TIMEOUT_MS, simulate } from '../sim/simulation.mjs';
import { requestsDuring } from '../support/requests.mjs';
import { emptyFiles, numbered } from './support.mjs';

/** Longer than a tick of a simulated disk's clock. */
const SETTLE_MS = 3000;
const NODES = ['a', 'b', 'c', 'd'];
const storesWith = (tree) => Object.fromEntries(NODES.map((node) => [node, node === 'b' ? tree : {}]));

describe("the removal of another node's files", () => {
  it('takes a request for every ten files or more, where a recursive removal knows them in advance', () =>
    simulate(storesWith(emptyFiles(2000, (index) => `/tree/${index % 4}/${index}`)), async (sim) => {
      const requests = await requestsDuring(() => sim.fs('a').rm('/tree', { recursive: true }));
      requests.assertAtMost(0.1, 2000);
      assert.deepEqual(sim.store('b'), {});
    }));

  it('gives each of many at once its own result', () =>
    simulate(storesWith({ ...emptyFiles(20, (index) => `/d/${index}`), '/d/sub': {} }), async (sim) => {
      const { store } = sim.member('b');
      const unlink = store.unlink.bind(store);
      store.unlink = (path, ...rest) =>
        path === '/d/7' ? Promise.reject(new FsError('EPERM')) : unlink(path, ...rest);
      const names = [...numbered(20, String), 'none', 'sub'];
      for (const node of ['a', 'c']) await sim.fs(node).readdir('/d');
      const results = await Promise.allSettled(names.map((name) => sim.fileSystem('a').unlink(`/d/${name}`)));
      const failures = results.flatMap(({ reason }, index) => (reason ? [[names[index], reason.code]] : []));
      assert.deepEqual(Object.fromEntries(failures), { 7: 'EPERM', none: 'ENOENT', sub: 'EISDIR' });
      for (const node of NODES) assert.deepEqual((await sim.fs(node).readdir('/d')).sort(), ['7', 'sub']);
    }));

  describe('one after another', () => {
    /** Enough for some to have a manager that is neither the remover nor the home, and some not. */
    const DIRECTORIES = numbered(6, (index) => `/d${index}`);
    const FILES = 40;
    const stores = storesWith(emptyFiles(6 * FILES, (index) => `${DIRECTORIES[index % 6]}/${Math.floor(index / 6)}`));
    const inEach = (scenario) =>
      simulate(stores, async (sim) => {
        for (const directory of DIRECTORIES) {
          for (const node of ['c', 'a'])
            for (const name of await sim.fs(node).readdir(directory))
              if (node === 'a') await sim.fs(node).stat(`${directory}/${name}`);
          const remove = async (from, to) => {
            for (let index = from; index < to; index++) await sim.fs('a').unlink(`${directory}/${index}`);
          };
          await remove(0, 10);
          await scenario(sim, directory, remove);
        }
      });

    it('takes one request for each, though the remover and another node had cached them', () =>
      inEach(async (sim, directory, remove) => {
        (await requestsDuring(() => remove(10, FILES))).assertAtMost(1, FILES - 10);
        await sim.fs('a').rmdir(directory);
      }));

    it('shows at once on every node, in the names and in the times', () =>
      inEach(async (sim, directory, remove) => {
        for (const [round, node] of NODES.entries()) {
          const { ctimeMs } = await sim.fs(node).stat(directory);
          await sim.sleep(SETTLE_MS);
          const end = 17 + 7 * round;
          await remove(end - 7, end);
          await assert.rejects(sim.fs(node).stat(`${directory}/${end - 1}`), { code: 'ENOENT' });
          assert.equal((await sim.fs(node).readdir(directory)).length, FILES - end);
          assert.ok((await sim.fs(node).stat(directory)).ctimeMs > ctimeMs);
        }
      }));

    it('shows at once after one that has outlasted the recall of its token', () =>
      inEach(async (sim, directory, remove) => {
        const { prototype } = FileTokens;
        const { changing } = prototype;
        prototype.changing = async function (ino, actor, work, progress) {
          prototype.changing = changing;
          for (let step = 0; step < 5; step++) await sim.sleep(FAILURE_TIMEOUT_MS).then(progress);
          return changing.call(this, ino, actor, work, progress);
        };
        const look = () => sim.fs('c').readdir(directory);
        const removing = remove(10, 11);
        await sim.sleep(5 * FAILURE_TIMEOUT_MS - 50);
        look().catch(() => undefined);
        await removing;
        assert.equal((await look()).length, FILES - 11);
      }));

    it('lets another node take a freed name, and rename the directory', () =>
      inEach(async (sim, directory, remove) => {
        await sim.fs('c').writeFile(`${directory}/9`, 'new', { flag: 'wx' });
        await remove(10, 20);
        await sim.fs('d').rename(directory, `${directory}-moved`);
        await assert.rejects(remove(20, 21), { code: 'ENOENT' });
        assert.equal((await sim.fs('a').readdir(`${directory}-moved`)).length, FILES - 19);
      }));

    it("reports a store's refusal, and a file that another program has removed", () =>
      inEach(async (sim, directory, remove) => {
        const { store } = sim.member('b');
        const { unlink } = store;
        store.unlink = () => Promise.reject(new FsError('EPERM'));
        await assert.rejects(remove(10, 11), { code: 'EPERM' });
        store.unlink = unlink;
        await store.unlink(`${directory}/11`);
        await assert.rejects(remove(11, 12), { code: 'ENOENT' });
        assert.equal((await sim.fs('c').readdir(directory)).length, FILES - 11);
      }));

    it('leaves a file readable where the remover has it open', () =>
      simulate(storesWith({ '/d/file': 'text' }), async (sim) => {
        await sim.sleep(SETTLE_MS);
        await sim.fs('a').readFile('/d/file');
        const file = await sim.fs('a').open('/d/file');
        await sim.fs('a').unlink('/d/file');
        await sim.sleep(SETTLE_MS);
        assert.deepEqual([await file.readFile('utf8'), (await file.stat()).nlink], ['text', 0]);
      }));

    it('shows in the link count under another name', () =>
      simulate(storesWith({ '/d/file': '' }), async (sim) => {
        await sim.fs('b').link('/d/file', '/other');
        for (const path of ['/d/file', '/other']) assert.equal((await sim.fs('a').stat(path)).nlink, 2);
        await sim.fs('a').unlink('/d/file');
        assert.equal((await sim.fs('a').stat('/other')).nlink, 1);
      }));
  });

  for (const victim of ['a', 'c', 'd']) {
    it(`leaves all nodes agreeing with the store when node ${victim} dies in the middle of it`, () =>
      simulate(storesWith(emptyFiles(600, (index) => `/d/${index}`)), async (sim) => {
        const left = () => Object.keys(sim.store('b')).filter((path) => path.startsWith('/d/'));
        const removeAll = async () => {
          for (let start = 0; start < 600; start += 50)
            await Promise.all(numbered(50, (index) => sim.fileSystem('a').unlink(`/d/${start + index}`)));
        };
        const removing = removeAll();
        removing.catch(() => undefined);
        while (left().length > 400) await sim.sleep(0.05);
        sim.crash(victim);
        if (victim !== 'a') await removing;
        await sim.sleep(2 * FAILURE_TIMEOUT_MS);
        assert.equal(left().length === 0, victim !== 'a');
        for (const node of NODES.filter((each) => each !== victim)) {
          const { entries } = await sim.fileSystem(node).list('/d', 0, { partial: true });
          assert.deepEqual(entries.map(({ name }) => `/d/${name}`).sort(), left().sort());
        }
      }));
  }
});

// The seeded runs seldom remove enough files in a row for a token.
describe('seeded runs in which every removal asks for a removal token @slow', function () {
  this.timeout(0);
  const { prototype } = DirectRemovals;
  const { prepare, remove } = prototype;
  let count;

  beforeEach(() => {
    count = 0;
    prototype.prepare = function (path, progress) {
      this.countdowns.set(parentOf(path), 0);
      this.gainsFromToken = () => true;
      return prepare.call(this, path, progress);
    };
    prototype.remove = function (...given) {
      count++;
      return remove.apply(this, given);
    };
  });
  afterEach(() => Object.assign(prototype, { prepare, remove }));

  for (const [kind, seeds] of Object.entries({ history: '1-20', faults: '1-40' })) {
    it(`keep the promises of the ${kind} runs`, async () => {
      for (const seed of parseSeeds(process.env.FEDFS_SIM_SEEDS ?? seeds)) {
        const { error } = await attempt(kind, RUNS[kind].plan(seed));
        assert.ok(!error, `Seed ${seed}: ${error?.message}`);
      }
      assert.ok(count > 0);
    });
  }
});
