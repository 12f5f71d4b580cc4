import assert from 'node:assert/strict';
import { contentsOfBytes } from '#dist/policies/history/contents.js';
import { simulate } from '../../sim/simulation.mjs';
import { assertOneLine, complaintsOf, FILES, historyOn, storedAt, withHistory } from './support.mjs';

const ONE = { a: {} };
const TWO = { a: {}, b: {} };
const TWO_HOURS_NS = 7_200_000_000_000n;
const LARGE = 'data'.repeat(1 << 19);

async function whileCopying(sim, path) {
  while (![...sim.disk('a').walk()].some(([name]) => name.startsWith(`${FILES}${path}/.partial-`)))
    await sim.sleep(0.05);
}

/** Kills a client after its rename has changed the store `steps` times. @returns whether the rename had returned. */
async function renameAndKill(sim, from, to, steps) {
  let isDone = false;
  void sim
    .fs('client')
    .rename(from, to)
    .then(
      () => (isDone = true),
      () => undefined,
    );
  for (let left = steps, last = Object.keys(sim.store('a')).join(); left > 0 && !isDone; await sim.sleep(0.02)) {
    const now = Object.keys(sim.store('a')).join();
    if (now !== last) left--;
    last = now;
  }
  sim.crash('client');
  await sim.sleep(3000);
  return isDone;
}

describe('versions', () => {
  it('makes one on closing a changed file, with its parent and node', () =>
    withHistory(TWO, async ({ sim, fs, history }) => {
      await fs.writeFile('/h/f', 'one');
      await sim.fs('b').appendFile('/h/f', ' two');
      await fs.readFile('/h/f');
      await (await fs.open('/h/f', 'r+')).close();
      await fs.truncate('/h/f', 2);
      await sim.fileSystem('b').setAttributes('/h/f', { size: 1 });
      await fs.writeFile('/h/f', 'o');

      const versions = await history.list('/h/f');
      assert.deepEqual(await history.texts('/h/f'), ['one', 'one two', 'on', 'o', 'o']);
      assert.deepEqual(
        versions.map(({ node, state }) => `${node} ${state}`),
        ['a old', 'b old', 'a old', 'b old', 'a current'],
      );
      assertOneLine(versions);
      assert.deepEqual(storedAt(sim, 'b', '/h/f'), {}, 'versions lie with their file');
    }));

  it('keeps what was there before, or was changed outside, ahead of each kind of change', () => {
    const changes = {
      write: (fs, path) => fs.writeFile(path, 'new'),
      append: (fs, path) => fs.appendFile(path, 'new'),
      truncate: (fs, path) => fs.truncate(path),
      remove: (fs, path) => fs.unlink(path),
      replace: (fs, path) => fs.writeFile('/outside', 'new').then(() => fs.rename('/outside', path)),
      leave: (fs, path) => fs.rename(path, '/left'),
    };
    const b = Object.fromEntries(Object.keys(changes).map((name) => [`/h/${name}`, 'old']));
    return withHistory({ a: {}, b }, async ({ sim, fs, history }) => {
      for (const [name, change] of Object.entries(changes)) {
        await change(fs, `/h/${name}`);
        assert.equal((await history.texts(`/h/${name}`))[0], 'old', name);
      }
      sim.disk('b').get('/h/write').write(Buffer.from('NEW'), 0);
      await sim.sleep(2000);
      await fs.unlink('/h/write');
      assert.deepEqual(await history.texts('/h/write'), ['old', 'new', 'NEW']);
    });
  });

  it("keeps a killed writer's work ahead of the next change", () =>
    withHistory(
      ONE,
      async ({ sim, fs, history }) => {
        const file = await sim.fs('client').open('/h/f', 'w');
        await file.write('half');
        await file.sync();
        sim.crash('client');
        await fs.writeFile('/h/f', 'whole');
        assert.deepEqual(await history.texts('/h/f'), ['half', 'whole']);
      },
      { clients: ['client'] },
    ));

  it('go along with a file though its renamer is killed at any step', async () => {
    for (let steps = 0, isDone = false; !isDone; steps++) {
      const scenario = async ({ sim, fs, history }) => {
        for (const text of ['one', 'two', 'three']) await fs.writeFile('/h/old', text);
        await sim.sleep(5);
        const before = sim.process('a').clock.wallMs();
        await sim.sleep(5);
        isDone = await renameAndKill(sim, '/h/old', '/h/new', steps);
        const path = '/h/new' in sim.store('a') ? '/h/new' : '/h/old';
        assert.deepEqual(await history.texts(path), ['one', 'two', 'three'], `step ${steps}`);
        assert.deepEqual(await history.treeAt('/h', before), { '/h/old': 'three' }, `step ${steps}`);
        assert.deepEqual(await history.treeAt('/h', before + 3000), { [path]: 'three' }, `step ${steps}`);
      };
      await withHistory(ONE, scenario, { clients: ['client'], expectsComplaints: true });
    }
  });

  const SEQUELS = {
    'are listed': () => [],
    'get a version': (fs, top) => fs.writeFile(`${top}/sub/f`, 'three').then(() => ['three']),
    'see the old name used again': async (fs, top) => {
      if (top === '/h/old') return [];
      await fs.mkdir('/h/old/sub', { recursive: true });
      for (const name of ['other', 'f']) await fs.writeFile(`/h/old/sub/${name}`, 'stranger');
      return [];
    },
  };
  for (const [title, sequel] of Object.entries(SEQUELS)) {
    for (const hasHistory of [false, true]) {
      const target = hasHistory ? 'a path with a history' : 'a new path';
      it(`go along with a directory to ${target} though its renamer is killed at any step, and ${title}`, async () => {
        for (let steps = 0, isDone = false; !isDone; steps++) {
          const scenario = async ({ sim, fs, history }) => {
            for (const top of hasHistory ? ['/h/old', '/h/new'] : ['/h/old'])
              await fs.mkdir(`${top}/sub`, { recursive: true });
            for (const text of ['one', 'two']) await fs.writeFile('/h/old/sub/f', text);
            if (hasHistory) await fs.writeFile('/h/new/gone', '').then(() => fs.rm('/h/new', { recursive: true }));
            await sim.sleep(5);
            const before = sim.process('a').clock.wallMs();
            await sim.sleep(5);
            isDone = await renameAndKill(sim, '/h/old', '/h/new', steps);
            const top = '/h/new/sub/f' in sim.store('a') ? '/h/new' : '/h/old';
            const later = await sequel(fs, top);
            assert.deepEqual(await history.texts(`${top}/sub/f`), ['one', 'two', ...later], `step ${steps}`);
            assert.deepEqual(await history.treeAt('/h', before), { '/h/old/sub/f': 'two' }, `step ${steps}`);
            assert.deepEqual(await history.treeAt('/h', before + 2000), { [`${top}/sub/f`]: 'two' }, `step ${steps}`);
          };
          await withHistory(ONE, scenario, { clients: ['client'], expectsComplaints: true });
        }
      });
    }
  }

  it('follows a file that is renamed while it is open, and its directory', () =>
    withHistory(TWO, async ({ sim, fs, history }) => {
      await fs.mkdir('/h/d');
      await fs.writeFile('/h/d/f', 'one');
      const file = await fs.open('/h/d/f', 'a');
      await sim.fs('b').rename('/h/d/f', '/h/d/g');
      await sim.fs('b').rename('/h/d', '/h/e');
      await file.write(' two');
      await file.close();
      assert.deepEqual(await history.texts('/h/e/g'), ['one', 'one two']);
      assertOneLine(await history.list('/h/e/g'));
    }));

  for (const [how, save] of Object.entries({
    'a rename over it': async (fs, text) => {
      await fs.writeFile('/h/d/.tmp', text);
      await fs.rename('/h/d/.tmp', '/h/d/f');
    },
    'a backup that is then removed': async (fs, text) => {
      await fs.rename('/h/d/f', '/h/d/f~');
      await fs.writeFile('/h/d/f', text);
      await fs.unlink('/h/d/f~');
    },
    'a new directory in place of the old': async (fs, text) => {
      await fs.mkdir('/h/new');
      await fs.writeFile('/h/new/f', text);
      await fs.rm('/h/d', { recursive: true });
      await fs.rename('/h/new', '/h/d');
    },
  })) {
    it(`has one line of versions for a file that is saved by ${how}`, () =>
      withHistory({ a: { '/h/d/f': '0' } }, async ({ sim, fs, history }) => {
        for (const text of '123') await sim.sleep(5).then(() => save(fs, text));
        await fs.rename('/h/d', '/h/moved');
        assert.deepEqual(await history.texts('/h/moved/f'), [...'0123']);
        assertOneLine(await history.list('/h/moved/f'));
      }));
  }

  it('makes no version of the half-done work of another writer, and joins versions that were closed at once', () =>
    withHistory(TWO, async ({ sim, fs, history }) => {
      await fs.writeFile('/h/f', '....');
      const [first, second] = [await fs.open('/h/f', 'r+'), await fs.open('/h/f', 'r+')];
      await first.write('a', 0);
      await second.write('b', 1);
      await Promise.all([first.close(), second.close()]);
      assert.deepEqual(await history.texts('/h/f'), ['....', 'ab..']);

      await Promise.all(['a', 'b'].map((name) => sim.fs(name).appendFile('/h/f', name)));
      await fs.writeFile('/h/f', 'end');
      const versions = await history.list('/h/f');
      const heads = versions.filter(({ version }) => !versions.some(({ parents }) => parents.includes(version)));
      assert.deepEqual(
        heads.map(({ state }) => state),
        ['current'],
      );
    }));

  it('keeps symbolic links, and a hard link under each name', () =>
    withHistory(ONE, async ({ fs, history }) => {
      await fs.symlink('target', '/h/link');
      await fs.unlink('/h/link');
      await history.restore('/h/link', (await history.list('/h/link'))[0].version, '/h/link');
      assert.equal(await fs.readlink('/h/link'), 'target');

      await fs.writeFile('/h/f', 'one');
      await fs.link('/h/f', '/h/g');
      await fs.writeFile('/h/f', 'two');
      await fs.unlink('/h/g');
      assert.deepEqual(await history.texts('/h/g'), ['one', 'two']);
    }));

  it('works for the longest paths, and names that are not UTF-8', () =>
    withHistory(ONE, async ({ sim, fs, history }) => {
      const directory = Buffer.from(`/h${`/${'\xff'.repeat(255)}`.repeat(15)}`, 'latin1');
      const [path, other] = ['\xfe', '\n'].map((byte) =>
        Buffer.concat([directory, Buffer.from(`/${byte.repeat(252)}`, 'latin1')]),
      );
      await fs.mkdir(directory, { recursive: true });
      await fs.writeFile(path, 'one');
      await sim.sleep(5);
      const then = sim.process('a').clock.wallMs();
      await sim.sleep(5);
      await fs.writeFile(path, 'two');
      await fs.rename(path, other);
      assert.equal(other.length, 4095);
      assert.deepEqual(await history.texts(other), ['one', 'two']);
      assert.deepEqual(await history.treeAt('/h', then), { [path.toString('latin1')]: 'one' });
    }));

  it('copies a large file on its home, with its holes', () =>
    withHistory(
      ONE,
      async ({ sim, history }) => {
        const file = await sim.fs('client').open('/h/f', 'w');
        await file.write(Buffer.alloc(3 << 20, 'data'), 0, 3 << 20, 1 << 30);
        await file.close();
        const [{ version, size }] = await history.list('/h/f');
        assert.equal(size, (1 << 30) + (3 << 20));
        assert.equal((await sim.service('a').stats()).nodes.a.bytesWritten, 3 << 20, 'the client sends the bytes once');
        const kept = await sim.service('a').history.versions().open('/h/f', version);
        assert.ok(kept.attributes.blocks * 512 <= 4 << 20);
        assert.ok(Buffer.alloc(1 << 20, 'data').equals(await kept.read((1 << 30) + (1 << 20), 1 << 20)));
      },
      { clients: ['client'] },
    ));

  it('let a large file be truncated by path, or given a time, while its writer is closing it', () =>
    withHistory(
      ONE,
      async ({ sim, history }) => {
        const tree = sim.fileSystem('a');
        for (const [path, changes, texts] of [
          ['/h/cut', { size: 2 }, [LARGE, 'da']],
          ['/h/dated', { mtimeNs: 1_000_000_000n }, [LARGE]],
        ]) {
          const file = await tree.open(path, { access: 'write', create: { mode: 0o100644, uid: 0, gid: 0 } });
          for (const half of [0, 1]) await file.write(Buffer.from(LARGE.slice(0, 1 << 20)), half << 20);
          await Promise.all([file.close(), whileCopying(sim, path).then(() => tree.setAttributes(path, changes))]);
          assert.equal((await history.list(path)).at(-1)?.state, 'current', path);
          await tree.unlink(path);
          assert.ok((await history.texts(path)).join() === texts.join(), path);
        }
      },
      { diskDelayMs: 2 },
    ));

  it('keeps a large file ahead of a change, though it is touched meanwhile', () =>
    withHistory(
      { a: { '/h/f': LARGE }, b: {} },
      async ({ sim, fs, history }) => {
        const touch = () => sim.disk('a').get('/h/f').mtimeNs++;
        await Promise.all([sim.fs('b').writeFile('/h/f', 'new'), whileCopying(sim, '/h/f').then(touch)]);
        assert.equal(await fs.readFile('/h/f', 'utf8'), 'new');
        assert.ok((await history.texts('/h/f'))[0] === LARGE);
      },
      { diskDelayMs: 2 },
    ));

  it('tells a large file that comes from outside from the one it replaces, though both ends and the time are equal', () => {
    const other = `${LARGE.slice(0, 1 << 20)}!${LARGE.slice((1 << 20) + 1)}`;
    return withHistory({ a: { '/h/f': LARGE, '/other': other } }, async ({ fs, history }) => {
      for (const path of ['/h/f', '/other']) await fs.utimes(path, 1000, 1000);
      await fs.rename('/other', '/h/f');
      await fs.unlink('/h/f');
      assert.ok((await history.texts('/h/f')).join() === [LARGE, other].join());
    });
  });

  it('keeps a large file that was changed in its store, though its size, ends and time are as before', () =>
    withHistory(
      ONE,
      async ({ sim, fs, history }) => {
        const changed = `${LARGE.slice(0, 1 << 20)}!${LARGE.slice((1 << 20) + 1)}`;
        const client = sim.fs('client');
        const ends = {
          written: (path) => client.writeFile(path, 'new'),
          removed: (path) => client.unlink(path),
          replaced: (path) => fs.writeFile('/other', 'new').then(() => client.rename('/other', path)),
          'taken-out': (path) => client.rename(path, '/elsewhere'),
        };
        for (const [name, end] of Object.entries(ends)) {
          const path = `/h/${name}`;
          await fs.writeFile(path, LARGE);
          const inode = sim.disk('a').get(path);
          const { mtimeNs } = inode;
          inode.write(Buffer.from('!'), 1 << 20);
          inode.mtimeNs = mtimeNs;
          await end(path);
          assert.ok((await history.texts(path)).slice(0, 2).join() === [LARGE, changed].join(), name);
        }
      },
      { clients: ['client'] },
    ));

  it('refuses a change if there is no room to keep what it would destroy', () =>
    withHistory(
      { a: { '/h/f': 'x'.repeat(600_000) } },
      async ({ sim, fs }) => {
        await assert.rejects(fs.writeFile('/h/f', 'new'), { code: 'ENOSPC' });
        assert.equal((await fs.stat('/h/f')).size, 600_000);
        assert.deepEqual(storedAt(sim, 'a', '/h/f'), {});
      },
      { capacityBytes: { a: 1 << 20 } },
    ));

  it('are replicated and migrated with their file', () =>
    withHistory(
      { a: {}, b: {}, c: {} },
      async ({ sim, fs }) => {
        const texts = ['one', 'two'.repeat(500_000)];
        for (const text of texts) await fs.writeFile('/h/f', text);
        await sim.service('a').migrate('/h/f', 'c');
        await sim.sleep(3000);
        const holders = ['a', 'b', 'c'].filter((node) => '/h/f' in sim.store(node));
        assert.ok(holders.length === 2 && holders.includes('c'));
        for (const node of ['a', 'b', 'c'])
          assert.deepEqual(
            Object.values(storedAt(sim, node, '/h/f')).sort(),
            holders.includes(node) ? texts : [],
            node,
          );

        sim.crash('c');
        await sim.fs('b').writeFile('/h/f', 'three');
        await sim.fs('b').writeFile('/h/new', 'one');
        assert.deepEqual(await historyOn(sim, 'b').texts('/h/f'), [...texts, 'three']);
        assert.deepEqual(await historyOn(sim, 'b').texts('/h/new'), ['one']);
      },
      { policy: { replicas: 2 } },
    ));

  it('go on being made while a node is lost, and where they cannot be, nothing is overwritten', () =>
    withHistory({ a: { '/h/d/old': 'old' }, b: {}, c: {} }, async ({ sim, fs, history }) => {
      await fs.writeFile('/h/ours', '');
      await sim.fs('c').writeFile('/h/d/theirs', '');
      await fs.readdir('/h/d');
      await history.list('/h/d/theirs');
      await history.list('/h/d/old');
      sim.crash('c');
      await sim.sleep(3000);
      for (const text of ['one', 'two']) await fs.writeFile('/h/f', text);
      await fs.rename('/h/f', '/h/g');
      assert.deepEqual(await history.texts('/h/g'), ['one', 'two']);

      await assert.rejects(fs.writeFile('/h/d/old', 'new'), { code: 'EIO', message: /node c is lost.*history first/ });
      assert.equal(sim.store('a')['/h/d/old'], 'old');
    }));

  it('are made beneath an immutable root', () => {
    const policies = [
      { path: '/', immutable: true },
      { path: '/h', immutable: false, history: {} },
    ];
    const scenario = async (sim) => {
      await sim.fs('a').writeFile('/h/f', 'new');
      assert.deepEqual(await historyOn(sim, 'a').texts('/h/f'), ['old', 'new']);
    };
    return simulate({ a: { '/h/f': 'old' } }, scenario, { config: { policies } });
  });

  it('have the mode that their file had last', () =>
    withHistory(ONE, async ({ fs, history }) => {
      await fs.writeFile('/h/f', 'text');
      await fs.chmod('/h/f', 0o750);
      await fs.unlink('/h/f');
      const [{ version }, ...more] = await history.list('/h/f');
      await history.restore('/h/f', version, '/h/f');
      assert.deepEqual([(await fs.stat('/h/f')).mode & 0o777, more], [0o750, []]);
    }));

  it('cost a node that works alone no message', () =>
    withHistory(TWO, async ({ sim, fs }) => {
      const sent = async () => (await sim.service('a').stats()).nodes.a.requestsSent;
      await fs.writeFile('/h/first', '');
      const before = await sent();
      for (let index = 0; index < 100; index++) await fs.writeFile(`/h/${index % 50}`, `${index}`);
      assert.ok((await sent()) - before < 20);
    }));
});

describe('the history folder', () => {
  it('is hidden and reserved even without a policy, which makes none', () =>
    simulate({ a: { '/.fedfs-history/v1/note': 'x' }, b: {} }, async (sim) => {
      const fs = sim.fs('b');
      await fs.writeFile('/f', 'one');
      await fs.unlink('/f');
      assert.deepEqual(await fs.readdir('/'), []);
      await assert.rejects(fs.readFile('/.fedfs-history/v1/note'), { code: 'ENOENT' });
      await assert.rejects(fs.mkdir('/.fedfs-history'), { code: 'EINVAL' });
      await assert.rejects(fs.rename('/.fedfs-history', '/x'), { code: 'ENOENT' });
      assert.deepEqual([sim.store('a'), sim.store('b')], [{ '/.fedfs-history/v1/note': 'x' }, {}]);
    }));

  it('is no way around permissions', () =>
    withHistory(ONE, async ({ sim, fs, history }) => {
      const stranger = historyOn(sim, 'a', { uid: 4321, gid: 4321, groups: [] });
      await fs.chmod('/h', 0o755);
      await fs.mkdir('/h/d');
      await fs.chmod('/h/d', 0o755);
      await fs.writeFile('/h/d/f', 'text', { mode: 0o4644 });
      await fs.chmod('/h/d/f', 0o4644);
      await fs.writeFile('/h/d/f', 'text');
      const { version } = (await history.list('/h/d/f')).at(-1);
      assert.equal(await stranger.read('/h/d/f', version), 'text');
      await assert.rejects(stranger.restore('/h/d/f', version, '/h/d/f'), { code: 'EACCES' });
      assert.equal(
        sim
          .disk('a')
          .get(Object.keys(storedAt(sim, 'a', '/h/d/f')).find((name) => name.includes(`,${version},file`)))
          .stat().mode & 0o7777,
        0o644,
      );
      assert.equal(sim.disk('a').get('/.fedfs-history').stat().mode & 0o777, 0o700);

      for (const hide of [
        () => fs.chmod('/h/d/f', 0o600),
        () => fs.chmod('/h/d/f', 0o644).then(() => fs.chmod('/h/d', 0o700)),
        () => fs.chmod('/h/d', 0o755).then(() => fs.unlink('/h/d/f')),
      ]) {
        await hide();
        await assert.rejects(stranger.read('/h/d/f', version), { code: 'EACCES' });
      }
    }));
});

describe('retention', () => {
  it('keeps the latest versions, also of a file that is saved by renaming or is gone', () =>
    withHistory(
      ONE,
      async ({ sim, fs, history }) => {
        for (const text of '12345') await fs.writeFile('/h/f', text);
        assert.deepEqual(await history.texts('/h/f'), [...'345']);
        for (const text of '6789') {
          await sim.sleep(5);
          await fs.writeFile(`/h/tmp${text}`, text);
          await fs.rename(`/h/tmp${text}`, '/h/f');
        }
        await fs.unlink('/h/f');
        await sim.sleep(31_000);
        assert.deepEqual(await history.texts('/h/f'), [...'789']);
        assert.deepEqual(storedAt(sim, 'a', '/h/tmp6'), {});
      },
      { history: { versions: 3, ageMs: 60_000 } },
    ));

  it('counts age from when a version was replaced, and spares the current one and a branch', () =>
    withHistory(
      { a: { '/h/ancient': 'old' } },
      async ({ sim, fs, history }) => {
        await fs.utimes('/h/ancient', 1000, 1000);
        for (const name of ['ancient', 'gone', 'branched'])
          for (const text of '12') await fs.writeFile(`/h/${name}`, text);
        await fs.unlink('/h/gone');
        await branch(sim, '/h/branched', 'theirs');
        assert.deepEqual(await history.texts('/h/ancient'), ['old', '1', '2']);

        await sim.sleep(10_000);
        assert.deepEqual(await history.texts('/h/ancient'), ['2']);
        assert.deepEqual((await history.texts('/h/branched')).sort(), ['1', '2', 'theirs']);
        assert.deepEqual(
          Object.keys(sim.store('a')).filter((path) => path.includes('gone')),
          [],
        );
      },
      { history: { ageMs: 3000 } },
    ));

  it('keeps what has just been replaced, however old or much changed the file that took its place', () =>
    withHistory(
      { a: { '/h/f': 'replaced', '/h/ancient': 'ancient' } },
      async ({ sim, fs, history }) => {
        await fs.utimes('/h/f', 1000, 1000);
        await fs.utimes('/h/ancient', 2000, 2000);
        await fs.rename('/h/ancient', '/h/f');
        assert.deepEqual(await history.texts('/h/f'), ['replaced', 'ancient']);

        for (const text of '1234') await sim.sleep(5).then(() => fs.writeFile('/h/draft', text));
        await sim.sleep(5);
        await fs.rename('/h/draft', '/h/f');
        assert.deepEqual((await history.texts('/h/f')).sort(), ['3', '4', 'ancient']);

        await sim.sleep(7000);
        const outside = sim.disk('a').get('/h/f');
        outside.write(Buffer.from('5'), 0);
        outside.mtimeNs = 1n;
        await sim.sleep(2000);
        await fs.unlink('/h/f');
        assert.deepEqual(await history.texts('/h/f'), ['4', '5']);
      },
      { history: { versions: 3, ageMs: 5000 } },
    ));

  it('names the files that a tree of an earlier time lacks since their versions were cleaned', () =>
    withHistory(
      ONE,
      async ({ sim, fs }) => {
        const save = async () => {
          await sim.sleep(5);
          for (const name of ['in-place', 'tmp']) await fs.writeFile(`/h/${name}`, 'text');
          await fs.rename('/h/tmp', '/h/renamed');
          await sim.sleep(5);
          return sim.process('a').clock.wallMs();
        };
        const lacking = async (timeMs) => {
          const { unknown, doubtful } = await sim.service('a').history.treeAt('/h', timeMs);
          return [unknown, doubtful.filter((path) => path !== '/h/tmp')];
        };
        const [first, second, third] = [await save(), await save(), await save(), await save()];
        assert.deepEqual(await lacking(first), [['/h/in-place'], ['/h/renamed']]);
        assert.deepEqual(await lacking(second), [['/h/in-place', '/h/renamed'], []]);
        assert.deepEqual(await lacking(third), [[], []]);
      },
      { history: { versions: 2 } },
    ));

  it('lets the oldest version go first where the disk has no room for one more', () =>
    withHistory(
      ONE,
      async ({ fs, history }) => {
        for (const digit of '1234') await fs.writeFile('/h/f', digit.repeat(300_000));
        assert.deepEqual(
          (await history.texts('/h/f')).map((text) => text[0]),
          [...'34'],
        );
      },
      { history: { versions: 2 }, capacityBytes: { a: 1 << 20 } },
    ));

  it('sweeps what a crash has left half written, but not at once', () =>
    withHistory(
      { a: { [`${FILES}/h/f/.partial-0123456789abcdef`]: 'half' } },
      async ({ sim }) => {
        await sim.sleep(3000);
        assert.equal(Object.keys(storedAt(sim, 'a', '/h/f')).length, 1);
        for (const path of Object.keys(storedAt(sim, 'a', '/h/f'))) sim.disk('a').get(path).ctimeNs -= TWO_HOURS_NS;
        await sim.sleep(3000);
        assert.deepEqual(storedAt(sim, 'a', '/h/f'), {});
      },
      { history: { ageMs: 2000 } },
    ));

  it('leaves a damaged history as it is, and says so', () =>
    withHistory(
      ONE,
      async ({ sim, fs, history }) => {
        for (const text of ['one', 'two']) await fs.writeFile('/h/f', text);
        const [{ version }] = await history.list('/h/f');
        const [name] = Object.entries(storedAt(sim, 'a', '/h/f')).find(([, text]) => text === 'one');
        sim.disk('a').get(name).write(Buffer.from('O'), 0);
        await fs.writeFile('/h/f', 'three');
        await assert.rejects(history.read('/h/f', version), { code: 'EIO', message: /is damaged/ });
        assert.deepEqual(Object.values(storedAt(sim, 'a', '/h/f')).sort(), ['One', 'three', 'two']);
        assert.match(complaintsOf(sim)[0], /history of \/h\/f is left as it is.* is damaged/);
      },
      { history: { versions: 2 }, expectsComplaints: true },
    ));
});

describe('a history that cannot be used in full', () => {
  it('hides only the versions behind a damaged record of a rename, and names that', () =>
    withHistory({ a: { '/h/f': 'f', '/h/d/g': 'g' } }, async ({ sim, fs, history }) => {
      await fs.rename('/h/f', '/h/f~');
      await fs.writeFile('/h/f', 'new');
      await fs.rename('/h/d/g', '/h/g~');
      await fs.rename('/h/d', '/h/e');
      const damage = (part) => {
        const name = Object.keys(sim.store('a')).find((each) => part.test(each));
        sim.disk('a').get(name).write(Buffer.from('!'), 0);
        return name;
      };
      damage(/,moved,/);
      await sim.sleep(2000);
      assert.deepEqual(await history.texts('/h/f'), ['f', 'new']);
      assert.equal((await history.treeAt('/h', sim.process('a').clock.wallMs()))['/h/f'], 'new');

      const name = damage(/\/h\/f\/.*,left,/);
      await sim.sleep(2000);
      assert.deepEqual([await history.texts('/h/f'), (await history.history('/h/f')).strangers], [['new'], [name]]);
    }));

  it('does not let resolve drop a side that it cannot keep', () =>
    withHistory(
      { a: { '/h/f': 'from a', '/.fedfs-history/v2/x': '' }, b: { '/h/f': 'from b' } },
      async ({ sim, history }) => {
        await assert.rejects(history.resolveKeeping('/h/f', 'a'), { code: 'ENOTSUP' });
        assert.equal(sim.store('b')['/h/f'], 'from b');
      },
      { expectsComplaints: true },
    ));

  it('does not deny a version that may be on a lost node', () =>
    withHistory({ a: {}, b: {}, c: {} }, async ({ sim, history }) => {
      await sim.fs('c').writeFile('/h/f', 'text');
      const [{ version }] = await history.list('/h/f');
      sim.crash('c');
      await sim.sleep(10_000);
      await assert.rejects(history.read('/h/f', version), { code: 'EIO' });
    }));
});

/** As healing a partition does: a second child of the first version, shown under node b's name. */
async function branch(sim, path, text) {
  const { archive } = sim.service('a').history;
  const origin = { ...archive.originAfter([(await archive.ledgerOf(path)).records[0].id]), node: 'b' };
  const add = () => archive.import(path, origin, 'file', contentsOfBytes(Buffer.from(text)));
  const version = await add().then(add);
  await archive.markUnresolved(path, version.id, `${path}.fedfs-conflict-b`);
  await archive.checkOut(path, version, `${path}.fedfs-conflict-b`);
  return version.id;
}

describe('restore and resolve', () => {
  it('restores as a new version, to another path, and into directories that are gone', () =>
    withHistory(TWO, async ({ sim, fs, history }) => {
      await fs.mkdir('/h/d');
      for (const text of ['one', 'two']) await fs.writeFile('/h/d/f', text);
      await fs.chmod('/h/d/f', 0o640);
      assert.equal(await sim.fs('b').readFile('/h/d/f', 'utf8'), 'two');
      const [{ version }] = await history.list('/h/d/f');
      await history.restore('/h/d/f', version.slice(0, 6), '/h/d/f');
      assert.equal(await sim.fs('b').readFile('/h/d/f', 'utf8'), 'one');
      assert.equal((await fs.stat('/h/d/f')).mode & 0o777, 0o640);

      await fs.rm('/h/d', { recursive: true });
      await assert.rejects(history.restore('/h/d/f', 'ffffffff', '/h/d/f'), { code: 'ENOENT', message: /no version/ });
      await assert.rejects(history.restore('/h/d/f', version, '/h'), { code: 'EISDIR' });
      await assert.rejects(history.restore('/h/d/f', version, '/h/new/'), { code: 'EISDIR' });
      for (const to of ['/h/d/f', '/copy']) await history.restore('/h/d/f', version, to);
      assert.equal((await fs.stat('/h/d')).mode & 0o777, 0o700);
      assert.deepEqual(await history.texts('/h/d/f'), ['one', 'two', 'one', 'one']);
      assertOneLine(await history.list('/h/d/f'));
      assert.deepEqual([await fs.readFile('/copy', 'utf8'), await history.list('/copy')], ['one', []]);
    }));

  it('lists a branch as a conflict until it is resolved into a version with both parents', () =>
    withHistory(TWO, async ({ sim, fs, history }) => {
      for (const text of ['base', 'ours']) await fs.writeFile('/h/f', text);
      const theirs = await branch(sim, '/h/f', 'theirs');
      await fs.writeFile('/h/f', 'ours again');
      const ours = (await history.list('/h/f')).find(({ state }) => state === 'current').version;
      const [{ versions }] = await sim.service('b').conflicts();
      assert.deepEqual(
        versions.map(({ path, version }) => [path, version]),
        [
          ['/h/f', ours],
          ['/h/f.fedfs-conflict-b', theirs],
        ],
      );

      await history.resolveKeeping('/h/f', theirs);
      assert.deepEqual([await fs.readdir('/h'), await fs.readFile('/h/f', 'utf8')], [['f'], 'theirs']);
      assert.deepEqual((await history.list('/h/f')).at(-1).parents, [ours, theirs]);
      assert.deepEqual(await sim.service('b').conflicts(), []);
      await assert.rejects(history.resolveKeeping('/h/f', theirs), { code: 'EINVAL', message: /not in conflict/ });
    }));

  for (const directory of ['/h', '/plain']) {
    it(`ends a conflict between two nodes' files in ${directory}`, () => {
      const treeOf = (text) => Object.fromEntries([...'abw'].map((name) => [`${directory}/${name}`, text]));
      return withHistory({ a: treeOf('from a'), b: treeOf('from b') }, async ({ sim, fs, history }) => {
        await assert.rejects(history.resolveKeeping(`${directory}/a`, 'c'), { code: 'ENOENT', message: /neither/ });
        for (const node of 'ab') await history.resolveKeeping(`${directory}/${node}`, node);
        await history.resolveWithBytes(`${directory}/w`, Buffer.from('both'));

        assert.deepEqual((await fs.readdir(directory)).sort(), [...'abw']);
        const texts = await Promise.all([...'abw'].map((name) => fs.readFile(`${directory}/${name}`, 'utf8')));
        assert.deepEqual(texts, ['from a', 'from b', 'both']);
        assert.deepEqual(await sim.service('a').conflicts(), []);
        const parents = (await history.list(`${directory}/w`)).at(-1)?.parents ?? [];
        const joined = await Promise.all(parents.map((id) => history.read(`${directory}/w`, id)));
        assert.deepEqual(joined.sort(), directory === '/h' ? ['from a', 'from b'] : []);
      });
    });
  }
});
