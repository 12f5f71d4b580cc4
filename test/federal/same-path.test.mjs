import assert from 'node:assert/strict';
import { fail } from '../sim/memory-disk.mjs';
import { HANG_MS, LEASE_MS, simulate } from '../sim/simulation.mjs';
import { numbered, sortedNames } from './support.mjs';

/** Equal in every sample that the quick comparison takes. */
const LARGE = 'x'.repeat(1 << 20);
const LARGE_VARIANT = `${LARGE.slice(0, 10_000)}y${LARGE.slice(10_001)}`;

/** `b` has the newer `/f`. */
function withConflict(scenario) {
  return simulate({ a: { '/f': 'old' }, b: {}, c: {} }, async (sim) => {
    await sim.sleep(100);
    sim.disk('b').add({ '/f': 'new' });
    await sim.sleep(LEASE_MS);
    await scenario(sim, sim.fs('c'));
  });
}

describe('the same path on several nodes', () => {
  it('is one file with several homes if the files are equal', () =>
    simulate({ a: { '/f': 'same' }, b: { '/f': 'same' }, c: {} }, async (sim) => {
      assert.deepEqual(await sim.fs('c').readdir('/'), ['f']);
      assert.deepEqual((await sim.service('c').where('/f')).homes, ['a', 'b']);
      assert.deepEqual(await sim.service('c').conflicts(), []);
    }));

  it('has all its equal copies renamed, changed in mode and removed together', () =>
    simulate({ a: { '/f': 'same' }, b: { '/f': 'same' }, c: {} }, async (sim) => {
      const fs = sim.fs('c');
      await fs.rename('/f', '/h');
      await fs.chmod('/h', 0o600);
      for (const node of ['a', 'b']) {
        assert.deepEqual(sim.store(node), { '/h': 'same' });
        assert.equal(sim.disk(node).get('/h').stat().mode & 0o777, 0o600);
      }
      await fs.unlink('/h');
      assert.deepEqual([sim.store('a'), sim.store('b')], [{}, {}]);
    }));

  it('keeps every copy current when it is written, through any link', () =>
    simulate({ a: { '/f': 'same', '/g': 'same' }, b: { '/f': 'same', '/g': 'same' }, c: {} }, async (sim) => {
      await sim.fs('b').appendFile('/f', '!');
      await sim.fs('c').link('/g', '/h');
      await sim.fs('c').appendFile('/h', '?');
      const tree = { '/f': 'same!', '/g': 'same?', '/h': 'same?' };
      assert.deepEqual([sim.store('a'), sim.store('b')], [tree, tree]);
    }));

  it('goes to the newest, and reading the others under their aliases changes no store', () =>
    withConflict(async (sim, fs) => {
      assert.deepEqual(await sortedNames(fs, '/'), ['f', 'f.fedfs-conflict-a']);
      assert.equal(await fs.readFile('/f', 'utf8'), 'new');
      assert.equal(await sim.fs('a').readFile('/f.fedfs-conflict-a', 'utf8'), 'old');
      const [{ path, versions }] = await sim.service('a').conflicts();
      assert.deepEqual([path, ...versions.map(({ nodes }) => nodes)], ['/f', ['b'], ['a']]);
      assert.deepEqual([sim.store('a'), sim.store('b')], [{ '/f': 'old' }, { '/f': 'new' }]);
    }));

  it('tells apart files of equal size and time, by node name', () =>
    simulate({ b: { '/rank': '1' }, a: { '/rank': '0' } }, async (sim) => {
      assert.equal(await sim.fs('b').readFile('/rank', 'utf8'), '0');
      assert.equal(await sim.fs('b').readFile('/rank.fedfs-conflict-b', 'utf8'), '1');
    }));

  const changes = {
    'the winner is removed': [(fs) => fs.unlink('/f'), { '/f.fedfs-conflict-a': 'old' }, {}],
    'the winner is rewritten': [(fs) => fs.writeFile('/f', '3'), { '/f.fedfs-conflict-a': 'old' }, { '/f': '3' }],
    'the winner is made older': [(fs) => fs.utimes('/f', 1, 1), { '/f.fedfs-conflict-a': 'old' }, { '/f': 'new' }],
    'the winner is renamed': [(fs) => fs.rename('/f', '/g'), { '/f.fedfs-conflict-a': 'old' }, { '/g': 'new' }],
    'the winner is replaced': [
      (fs) => fs.writeFile('/tmp', '3').then(() => fs.rename('/tmp', '/f')),
      { '/f.fedfs-conflict-a': 'old' },
      {},
    ],
    'the alias is removed': [(fs) => fs.unlink('/f.fedfs-conflict-a'), {}, { '/f': 'new' }],
    'the alias is renamed over the winner': [(fs) => fs.rename('/f.fedfs-conflict-a', '/f'), { '/f': 'old' }, {}],
    'the alias is written': [
      (fs) => fs.appendFile('/f.fedfs-conflict-a', '!'),
      { '/f.fedfs-conflict-a': 'old!' },
      { '/f': 'new' },
    ],
  };
  for (const [what, [change, onA, onB]] of Object.entries(changes)) {
    it(`keeps the other file when ${what}`, () =>
      withConflict(async (sim, fs) => {
        await change(fs);
        assert.deepEqual([sim.store('a'), sim.store('b')], [onA, onB]);
        assert.deepEqual(await sim.service('c').conflicts(), []);
      }));
  }

  it('compares in full before it removes or reports, since samples can miss a difference', () =>
    simulate({ a: { '/f': LARGE, '/g': LARGE }, b: { '/f': LARGE_VARIANT, '/g': LARGE_VARIANT } }, async (sim) => {
      await sim.sleep(LEASE_MS);
      const fs = sim.fs('a');
      await fs.unlink('/f');
      assert.deepEqual(
        (await sim.service('a').conflicts()).map(({ path }) => path),
        ['/g'],
      );
      await sim.sleep(3 * LEASE_MS);
      assert.deepEqual(await sortedNames(fs, '/'), ['f.fedfs-conflict-b', 'g', 'g.fedfs-conflict-b']);
      assert.ok((await fs.readFile('/f.fedfs-conflict-b', 'utf8')) === LARGE_VARIANT);
    }));

  it('is read from the newest of the files that samples cannot tell apart, which is the one that a change takes', () =>
    simulate({ a: { '/f': LARGE }, b: {}, c: {} }, async (sim) => {
      await sim.sleep(100);
      sim.disk('b').add({ '/f': LARGE_VARIANT });
      await sim.sleep(LEASE_MS);
      const fs = sim.fs('c');
      const isNewest = async (path) => (await fs.readFile(path, 'utf8')) === LARGE_VARIANT;
      const before = await isNewest('/f');
      await fs.rename('/f', '/g');
      assert.deepEqual([before, await isNewest('/g')], [true, true]);
    }));

  it('goes to a directory before a file, whose node can still get files in it', () =>
    simulate({ a: { '/p': 'file' }, b: { '/p/inner': '' } }, async (sim) => {
      assert.deepEqual(await sim.fs('a').readdir('/p'), ['inner']);
      await sim.fs('a').writeFile('/p/new', 'x');
      assert.deepEqual(sim.store('a'), { '/p.fedfs-conflict-a': 'file', '/p/new': 'x' });
    }));

  it('gets an alias that fits, and that no real file has', () => {
    const long = `/${'é'.repeat(127)}`;
    const a = { [long]: '1', '/f': '1', '/f.fedfs-conflict-b': 'real' };
    return simulate({ a, b: { [long]: '2', '/f': '2' } }, async (sim) => {
      const fs = sim.fs('a');
      const names = await sortedNames(fs, '/');
      assert.deepEqual(names.slice(0, 3), ['f', 'f.fedfs-conflict-b', 'f.fedfs-conflict-b-2']);
      assert.equal(await fs.readFile('/f.fedfs-conflict-b', 'utf8'), 'real');
      const shortened = names.find((name) => /^é+~[0-9a-f]+\.fedfs-conflict-b$/.test(name));
      assert.equal(await fs.readFile(`/${shortened}`, 'utf8'), '2');
    });
  });

  it('becomes a conflict when another program changes one of two equal copies', () =>
    simulate({ a: { '/f': 'same' }, b: { '/f': 'same' }, c: {} }, async (sim) => {
      assert.deepEqual(await sim.fs('c').readdir('/'), ['f']);
      await sim.sleep(100);
      sim.disk('b').get('/f').write(Buffer.from('SAME'), 0);
      await sim.sleep(LEASE_MS);
      assert.equal(await sim.fs('c').readFile('/f', 'utf8'), 'SAME');
      assert.deepEqual(await sortedNames(sim.fs('c'), '/'), ['f', 'f.fedfs-conflict-a']);
    }));

  it('is no copy while it is open for writing', () =>
    simulate({ a: {}, b: {} }, async (sim) => {
      const log = await sim.fs('b').open('/log', 'w');
      await sim.sleep(100);
      sim.disk('a').add({ '/log': '' });
      await sim.sleep(LEASE_MS);
      await sim.fs('a').appendFile('/log', 'from a');
      await log.write('from b');
      await log.close();
      assert.deepEqual([sim.store('a'), sim.store('b')], [{ '/log': 'from a' }, { '/log.fedfs-conflict-b': 'from b' }]);
    }));

  it('can be replaced by a rename, however long its copies take to compare', () => {
    const huge = LARGE.repeat(6);
    return simulate({ a: { '/f': huge, '/new': 'new' }, b: { '/f': huge } }, async (sim) => {
      await sim.sleep(LEASE_MS);
      const { store } = sim.member('b');
      const { open } = store;
      store.open = async (...args) => {
        const file = await open(...args);
        const pause = (buffer) => sim.sleep(buffer.length < LARGE.length ? 0 : HANG_MS / 5);
        return { ...file, read: (buffer, offset) => pause(buffer).then(() => file.read(buffer, offset)) };
      };
      await sim.fs('a').rename('/new', '/f');
      assert.deepEqual([sim.store('a'), sim.store('b')], [{ '/f': 'new' }, {}]);
    });
  });

  it('is listed in full however long the comparison takes, also across a new view, while other names work', () => {
    const huge = LARGE.repeat(9);
    return simulate({ a: { '/f': huge + LARGE }, b: { '/f': huge + LARGE_VARIANT }, c: {} }, async (sim) => {
      await sim.sleep(LEASE_MS);
      const { store } = sim.member('b');
      const { open } = store;
      store.open = async (...args) => {
        const file = await open(...args);
        const pause = (buffer) => sim.sleep(buffer.length < LARGE.length ? 0 : HANG_MS / 3);
        return { ...file, read: (buffer, offset) => pause(buffer).then(() => file.read(buffer, offset)) };
      };
      await sim.join('d');
      const listing = sortedNames(sim.fs('c'), '/');
      await sim.sleep(3 * LEASE_MS);
      await sim.within(LEASE_MS, sim.fs('a').stat('/f'));
      await sim.within(LEASE_MS, sim.fs('a').writeFile('/g', ''));
      await sim.join('e');
      assert.deepEqual(await listing, ['f', 'f.fedfs-conflict-b', 'g']);
      assert.ok(sim.log.filter(({ name, message }) => name === 'b' && /^Comparing \/f /.test(message)).length > 5);
    });
  });

  it('is compared in the background in an immutable tree, whose listing then shows both', () =>
    simulate(
      { a: { '/d/f': LARGE }, b: { '/d/f': LARGE_VARIANT } },
      async (sim) => {
        await sim.sleep(LEASE_MS);
        assert.deepEqual(await sortedNames(sim.fs('a'), '/d'), ['f']);
        await sim.sleep(5 * LEASE_MS);
        assert.deepEqual(await sortedNames(sim.fs('a'), '/d'), ['f', 'f.fedfs-conflict-b']);
      },
      { config: { policies: [{ path: '/d', immutable: true }] } },
    ));

  it('stays as a conflict where there is no telling whether it is open, or its mode differs', () =>
    simulate({ a: { '/f': 'same' }, b: { '/f': 'same' }, c: { '/f': 'same' } }, async (sim) => {
      sim.member('b').store.isInUse = async () => fail('ENOTSUP');
      sim.disk('c').get('/f').setAttributes({ mode: 0o600 });
      await sim.fs('a').appendFile('/f', '!');
      assert.deepEqual(
        [...'abc'].map((node) => sim.store(node)),
        [{ '/f': 'same!' }, { '/f.fedfs-conflict-b': 'same' }, { '/f.fedfs-conflict-c': 'same' }],
      );
    }));

  for (const [writer, expected] of [
    ['a', { '/f.fedfs-conflict-b': 'same!' }],
    ['b', { '/f': 'SAME!' }],
  ]) {
    it(`survives an unlink after a write on ${writer} that keeps the size and the time of the united files`, () =>
      simulate({ a: { '/f': 'same' }, b: { '/f': 'same' } }, async (sim) => {
        await sim.fs('a').appendFile('/f', '!');
        await sim.sleep(LEASE_MS / 2);
        const file = sim.disk(writer).get('/f');
        const { mtimeNs } = file;
        file.write(Buffer.from('SAME'), 0);
        file.setAttributes({ mtimeNs });
        await sim.fs('a').unlink('/f');
        assert.deepEqual([sim.store('a'), sim.store('b')], [{}, expected]);
      }));
  }

  it("keeps another program's write to a united file that is open, whose node is killed at once", () =>
    simulate({ a: { '/f': 'same' }, b: { '/f': 'same' }, c: {} }, async (sim) => {
      const log = await sim.fs('a').open('/f', 'a');
      await log.write('!');
      await log.sync();
      sim.disk('b').get('/f').write(Buffer.from('mine'), 5);
      sim.crash('b');
      await log.write('?');
      await log.close();
      await sim.start('b');
      await sim.sleep(3 * LEASE_MS);
      assert.deepEqual([sim.store('a'), sim.store('b')], [{ '/f': 'same!?' }, { '/f': 'same!mine' }]);
    }));

  it("shows another program's write to a united file in time, however many there are", () => {
    const tree = Object.fromEntries(numbered(400, (index) => [`/${index}`, 'same']));
    return simulate({ a: tree, b: tree }, async (sim) => {
      for (const path of Object.keys(tree)) await sim.fs('a').appendFile(path, '!');
      // A round of the background check would now take 7 s.
      const { store } = sim.member('b');
      const { lstat } = store;
      store.lstat = (path) => sim.sleep(path in tree ? 1 : 0).then(() => lstat(path));
      await sim.sleep(25 * LEASE_MS);
      for (const path of Object.keys(tree)) sim.disk('b').get(path).write(Buffer.from('?'), 5);
      // The few that are still united wait for the next round, and then for their manager's next look.
      await sim.sleep(2.5 * LEASE_MS);
      assert.equal((await sim.fs('a').readdir('/')).length, 800);
    });
  });

  it('is read and removed under its alias without a look at the other conflicts', () => {
    const ranks = (text) => Object.fromEntries(numbered(100, (index) => [`/d/${index}`, text]));
    return simulate({ a: ranks('a'), b: ranks('b') }, async (sim) => {
      const { store } = sim.member('a');
      const { lstat } = store;
      const examined = new Set();
      store.lstat = (path) => (examined.add(path), lstat(path));
      assert.equal(await sim.fs('b').readFile('/d/7.fedfs-conflict-b', 'utf8'), 'b');
      await sim.fs('b').unlink('/d/8.fedfs-conflict-b');
      assert.deepEqual(
        [...examined].filter((path) => path.startsWith('/d/')),
        ['/d/7', '/d/8'],
      );
    });
  });
});

describe('two nodes that have one and the same directory', () => {
  it('serve nothing, since removing a copy there would remove the file', () =>
    simulate({ a: { '/f': 'only' }, b: {}, c: {} }, async (sim) => {
      await sim.stop('b');
      const { id, root } = sim.disk('a');
      Object.assign(sim.disk('b'), { id, root });
      await sim.start('b');
      await sim.sleep(2 * LEASE_MS);
      const outcome = await sim
        .fs('c')
        .appendFile('/f', '!')
        .catch((error) => error.message);
      assert.deepEqual(sim.store('a'), { '/f': 'only' });
      assert.match(outcome, /nodes a and b have one and the same directory/);
    }));
});
