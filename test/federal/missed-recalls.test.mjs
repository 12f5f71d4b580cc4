// A token has no deadline, so a recall that is missed once gives a stale answer for ever. Each scenario opens one narrow gap.
import assert from 'node:assert/strict';
import { FsError } from '#dist/base/errors.js';
import { loadHashes } from '#dist/base/hash.js';
import { Rendezvous } from '#dist/cluster/rendezvous.js';
import { DirectoryToken } from '#dist/federal/names/directory-token.js';
import { DirectoryTokens } from '#dist/server/manager/directory-tokens.js';
import { HANG_MS, LEASE_MS as REVALIDATE_MS, simulate } from '../sim/simulation.mjs';
import { emptyFiles, sortedNames } from './support.mjs';

await loadHashes();

const SETTLE_MS = 3000;
const NODES = ['a', 'b', 'c'];
const manager = new Rendezvous(NODES.map((name) => ({ id: name, name }))).ownerOf('/d');
const [home, reader] = NODES.filter((name) => name !== manager);

/** Runs `scenario` with `tree` on the node `home`, once its times can be trusted. */
function withTree(tree, scenario) {
  const run = (sim) => sim.sleep(SETTLE_MS).then(() => scenario(sim, sim.fs(reader), sim.disk(home)));
  return simulate({ [manager]: {}, [reader]: {}, [home]: tree }, run);
}

/** Has the next call of a method run `instead`, which gets that call and its `this`. */
function once(object, method, instead) {
  const original = object[method];
  object[method] = function (...args) {
    object[method] = original;
    return instead(() => original.apply(this, args), this);
  };
}

describe('a range that is granted again, to a holder that has dropped it', () => {
  it('leaves out a name that is being taken from it', () =>
    withTree({ '/d/old': '' }, async (sim, fs) => {
      let token;
      await fs.stat('/d');
      once(DirectoryToken.prototype, 'addRange', (add, self) => ((token = self), add()));
      await sim.fs(home).writeFile('/d/first', '');
      // As when the recall of another range has crossed the grant.
      token.endRanges(['']);
      const slowKernel = { names: () => undefined, file: () => undefined, tree: () => sim.sleep(100) };
      const stopWatching = sim.fileSystem(home).watch(slowKernel);
      const missed = assert.rejects(fs.stat('/d/name'), { code: 'ENOENT' });
      await sim.sleep(30);
      await Promise.all([missed, sim.fs(home).writeFile('/d/second', '')]);
      stopWatching();
      await sim.fs(home).writeFile('/d/name', 'one', { flag: 'wx' });
      assert.equal(await fs.readFile('/d/name', 'utf8'), 'one');
    }));
});

describe("another program's change", () => {
  it('shows though it has the change time of a slow stat', () =>
    withTree({ '/d/file': 'old' }, async (sim, fs, disk) => {
      await fs.readdir('/d');
      const { store } = sim.member(home);
      const file = disk.get('/d/file');
      const { lstat } = store;
      store.lstat = async (path) => {
        if (path !== '/d/file') return lstat(path);
        store.lstat = lstat;
        file.setAttributes({ size: 0 });
        const stat = file.stat();
        file.write(Buffer.from('longer'), 0);
        return sim.sleep(100).then(() => stat);
      };
      assert.equal((await fs.stat('/d/file')).size, 0);
      await sim.sleep(REVALIDATE_MS);
      assert.equal((await fs.stat('/d/file')).size, 6);
    }));

  it("of a directory's times shows after its home has refused a change there", () =>
    withTree({ '/d/sub/file': '' }, async (sim, fs, disk) => {
      await fs.readdir('/d');
      await sim.sleep(REVALIDATE_MS);
      await assert.rejects(fs.rmdir('/d/sub'), { code: 'ENOTEMPTY' });
      await sim.sleep(SETTLE_MS);
      const before = await fs.stat('/d');
      disk.get('/d').setAttributes({ mtimeNs: 'now' });
      await sim.sleep(REVALIDATE_MS);
      assert((await fs.stat('/d')).mtimeMs > before.mtimeMs);
    }));

  for (const remover of [reader, home]) {
    it(`of a directory's times shows though ${remover === home ? 'its home' : 'another node'} has just removed a name`, () =>
      withTree({ '/d/one': '', '/d/two': '' }, async (sim, fs, disk) => {
        await fs.readdir('/d');
        await sim.sleep(SETTLE_MS + 10);
        await sim.fs(remover).unlink('/d/one');
        const before = await fs.stat('/d');
        await sim.sleep(50);
        disk.get('/d').setAttributes({ mtimeNs: 'now' });
        await sim.sleep(REVALIDATE_MS);
        assert((await fs.stat('/d')).mtimeMs > before.mtimeMs);
      }));
  }

  for (const [key, changes] of Object.entries({ mode: { mode: 0o700 }, mtimeMs: { mtimeNs: 'now' } })) {
    it(`of a directory's ${key} shows though a stand-in is made there just after it`, () =>
      simulate({ a: { '/d': {} }, b: { '/d/sub': {} }, c: {} }, async (sim) => {
        await sim.sleep(SETTLE_MS);
        await sim.fs('a').readdir('/d/sub');
        const before = await sim.fs('c').stat('/d');
        await sim.sleep(SETTLE_MS);
        sim.disk('a').get('/d').setAttributes(changes);
        await sim.fs('a').writeFile('/d/sub/file', '');
        await sim.sleep(REVALIDATE_MS);
        assert.notEqual((await sim.fs('c').stat('/d'))[key], before[key]);
      }));
  }

  it('shows in a directory whose tokens could not be recalled for a rename', () =>
    withTree({ '/d/old': '' }, async (sim, fs, disk) => {
      await fs.readdir('/d');
      once(DirectoryTokens.prototype, 'recallAll', () => Promise.reject(new FsError('EIO')));
      await assert.rejects(sim.fs(home).rename('/d', '/e'), { code: 'EIO' });
      disk.add({ '/d/new': '' });
      await sim.sleep(REVALIDATE_MS);
      assert.deepEqual(await sortedNames(fs, '/d'), ['new', 'old']);
    }));
});

describe('a rename', () => {
  it('replaces a file that another program has made a moment before', () =>
    withTree({ '/d/source': 'new' }, async (sim, fs, disk) => {
      await fs.readdir('/d');
      disk.add({ '/d/target': 'old' });
      await fs.rename('/d/source', '/d/target');
      assert.deepEqual(sim.store(home), { '/d/target': 'new' });
    }));
});

describe('a change that its manager has given up waiting for', () => {
  for (const [step, change, names] of [
    ['unlink', (fs) => fs.unlink('/d/old'), []],
    ['rename', (fs) => fs.rename('/d/old', '/d/new'), ['new']],
    ['rename', (fs) => fs.rename('/d/old', '/out/new'), []],
  ]) {
    it(`shows once the ${step} has returned, which leaves [${names}]`, () =>
      withTree({ '/d/old': '', '/out': {} }, async (sim, fs) => {
        const other = sim.fs(home);
        for (const each of [fs, other]) await each.readdir('/d');
        const { store } = sim.member(home);
        const original = store[step];
        store[step] = (...args) => sim.sleep(HANG_MS + 6200).then(() => original(...args));
        const listing = Promise.allSettled([sim.sleep(10).then(() => other.readdir('/d'))]);
        await change(fs);
        assert.deepEqual(await Promise.all([other, fs].map((each) => sortedNames(each, '/d'))), [names, names]);
        await listing;
      }));
  }
});

describe("a directory's extended attribute", () => {
  it('moves the change time on every node at once', () =>
    withTree({ '/d': {} }, async (sim, fs) => {
      const before = await fs.stat('/d');
      await sim.fileSystem(manager).setXattr('/d', 'user.key', Buffer.from('value'), 'create');
      assert((await fs.stat('/d')).ctimeMs > before.ctimeMs);
    }));
});

describe('a file that is open without a handle', () => {
  const COUNT = 1100;

  it("sees later writes though its directory's rename is followed by many more", () =>
    withTree({ '/d/file': 'old', ...emptyFiles(COUNT, (index) => `/in/${index}/file`) }, async (sim, fs) => {
      await fs.readFile('/d/file');
      const file = await fs.open('/d/file');
      const own = sim.fs(home);
      await own.rename('/d', '/e');
      for (let index = 0; index < COUNT; index++) await own.rename(`/in/${index}`, `/in/done${index}`);
      await own.writeFile('/e/file', 'new');
      assert.equal(await file.readFile('utf8'), 'new');
      await file.close();
    }));

  for (const [from, to, path] of [
    ['/d', '/out/e', '/out/e/file'],
    ['/d/file', '/out/other', '/out/other'],
  ]) {
    it(`sees later writes after another program has moved ${from} to ${to}`, () =>
      withTree({ '/d/file': 'old', '/out': {} }, async (sim, fs) => {
        await sim.sleep(11 * 60_000); // So that no directory counts as recently changed.
        await fs.readFile('/d/file');
        const file = await fs.open('/d/file');
        await sim.member(home).store.rename(from, to, false);
        await sim.sleep(REVALIDATE_MS);
        await sim.fs(home).writeFile(path, 'new');
        assert.equal(await file.readFile('utf8'), 'new');
        await file.close();
      }));
  }
});
