import assert from 'node:assert/strict';
import { constants } from 'node:fs';
import { FAILURE_TIMEOUT_MS, LEASE_MS, simulate } from '../sim/simulation.mjs';
import { countersDuring, numbered, shuffled } from './support.mjs';

const LARGE = 'large '.repeat(50_000);
const POLICIES = [
  { path: '/in/set', immutable: true },
  { path: '/in/set/scratch', immutable: false },
];
const STORES = {
  a: { '/in/set/local': 'local', '/out/file': 'out', '/out/tree/file': '' },
  b: { '/in/set/small': 'small', '/in/set/empty': '', '/in/set/deep/large': LARGE, '/in/set/hollow': {} },
  c: { '/in/set/link': { target: 'small' }, '/in/set/exit': { target: '/out' }, '/in/set/scratch': {} },
};

/** A file's version settles a tick of its disk's clock after it was written, and a simulated tick is long. */
const SETTLE_MS = 3000;

const withSet = (scenario, stores = STORES, config = {}) =>
  simulate(stores, (sim) => sim.sleep(SETTLE_MS).then(() => scenario(sim)), {
    config: { policies: POLICIES, ...config },
    clients: ['client'],
  });

async function through(fs, path, use) {
  const file = await fs.open(path);
  return use(file).finally(() => file.close());
}

const textOf = (fs, path) => through(fs, path, (file) => file.readFile('utf8'));

describe('an immutable tree', () => {
  const changes = {
    'a write': (fs, file) => fs.writeFile(file, 'new'),
    'an append': (fs, file) => fs.appendFile(file, 'new'),
    'an open to update': (fs, file) => fs.open(file, 'r+'),
    'an open that only truncates': (fs, file) => fs.open(file, constants.O_RDONLY | constants.O_TRUNC),
    truncate: (fs, file) => fs.truncate(file),
    chmod: (fs, file) => fs.chmod(file, 0o600),
    fchmod: (fs, file) => through(fs, file, (handle) => handle.chmod(0o600)),
    utimes: (fs, file) => fs.utimes(file, 1, 1),
    'chown of the top': (fs) => fs.chown('/in/set', 1, 1),
    setxattr: (_, file, tree) => tree.setXattr(file, 'user.key', Buffer.from('value'), 'any'),
    removexattr: (_, file, tree) => tree.removeXattr(file, 'user.key'),
    unlink: (fs, file) => fs.unlink(file),
    rmdir: (fs) => fs.rmdir('/in/set/hollow'),
    'rmdir of an exception': (fs) => fs.rmdir('/in/set/scratch'),
    'a new file': (fs) => fs.writeFile('/in/set/new', ''),
    'an exclusive create': (fs) => fs.writeFile('/in/set/new', '', { flag: 'wx' }),
    mkdir: (fs) => fs.mkdir('/in/set/deep/new/newer', { recursive: true }),
    symlink: (fs) => fs.symlink('small', '/in/set/new'),
    'a link in': (fs) => fs.link('/out/file', '/in/set/new'),
    'a link out': (fs, file) => fs.link(file, '/out/new'),
    'a rename in': (fs, file) => fs.rename('/out/file', file),
    'a rename out': (fs, file) => fs.rename(file, '/out/new'),
    'a rename of the top': (fs) => fs.rename('/in/set', '/in/moved'),
    'a rename of an ancestor': (fs) => fs.rename('/in', '/moved'),
    'a rename onto an ancestor': (fs) => fs.rename('/out/tree', '/in'),
    'a write through a symbolic link': (fs) => fs.writeFile('/in/set/link', 'new'),
  };

  it('refuses every change with EROFS, on a home, another node and a client', () =>
    withSet(async (sim) => {
      const stores = () => ['a', 'b', 'c'].map((node) => sim.store(node));
      const before = stores();
      for (const node of ['a', 'b', 'client'])
        for (const file of ['/in/set/local', '/in/set/small'])
          for (const [what, change] of Object.entries(changes))
            await assert.rejects(
              change(sim.fs(node), file, sim.fileSystem(node)),
              { code: 'EROFS' },
              `${what} on ${node}`,
            );
      assert.deepEqual(stores(), before);
    }));

  it('allows what changes nothing in it', () =>
    withSet(async (sim) => {
      const fs = sim.fs('a');
      await fs.mkdir('/in/set/deep', { recursive: true });
      await assert.rejects(fs.mkdir('/in/set/deep'), { code: 'EEXIST' });
      await assert.rejects(fs.open('/in/set/none', 'r+'), { code: 'ENOENT' });
      await (await fs.open('/in/set/small', constants.O_CREAT)).close();
      for (const path of ['/in/settled', '/in/set/scratch/new', '/in/set/exit/new']) {
        await fs.writeFile(path, 'first');
        assert.equal(await sim.fs('b').readFile(path, 'utf8'), 'first');
        await fs.writeFile(path, 'second');
        assert.equal(await sim.fs('b').readFile(path, 'utf8'), 'second');
        await fs.unlink(path);
      }
    }));

  it('has locks that hold across nodes', () =>
    withSet(async (sim) => {
      const lock = { family: 'whole', owner: 'me', type: 'exclusive', start: 0, end: Infinity, pid: 1 };
      const open = (node) => sim.fileSystem(node).open('/in/set/small', { access: 'read' });
      const [first, second] = [await open('a'), await open('c')];
      await first.lock(lock);
      await assert.rejects(second.lock(lock), { code: 'EAGAIN' });
      await first.close();
      await second.lock(lock);
    }));

  it('costs no message once it has been read, however much later', () =>
    withSet(async (sim) => {
      const fs = sim.fs('a');
      const readAll = async () => {
        assert.equal((await fs.readdir('/in/set')).length, 8);
        assert.ok((await fs.stat('/in/set/deep')).isDirectory());
        await assert.rejects(fs.stat('/in/set/none'), { code: 'ENOENT' });
        assert.equal(await fs.readlink('/in/set/link'), 'small');
        for (const [name, text] of Object.entries({ local: 'local', small: 'small', empty: '', 'deep/large': LARGE })) {
          assert.equal((await fs.stat(`/in/set/${name}`)).size, text.length);
          assert.equal(await textOf(fs, `/in/set/${name}`), text);
          assert.equal(await fs.readFile(`/in/set/${name}`, 'utf8'), text);
        }
      };
      await readAll();
      const held = await fs.open('/in/set/deep/large');
      await held.lock('shared');
      await sim.sleep(60 * LEASE_MS);
      const { total } = await countersDuring(sim.service('a'), async () => {
        await readAll();
        assert.equal(await held.readFile('utf8'), LARGE);
        await sim.sleep(LEASE_MS);
      });
      assert.equal(total.requestsSent, 0);
    }));

  it('shows a write through a name that a file already had outside it', () =>
    simulate(STORES, async (sim) => {
      await sim.fs('b').link('/in/set/small', '/out/other');
      sim.config.policies = POLICIES;
      await sim.start('client', 'a');
      const fs = sim.fs('client');
      assert.equal(await textOf(fs, '/in/set/small'), 'small');
      await sim.fs('c').writeFile('/out/other', 'changed');
      assert.equal(await textOf(fs, '/in/set/small'), 'changed');
    }));

  it('can be migrated, replicated and drained under a reader', () =>
    withSet(async (sim) => {
      const [fs, service] = [sim.fs('client'), sim.service('client')];
      assert.equal(await textOf(fs, '/in/set/small'), 'small');
      const held = await fs.open('/in/set/deep/large');
      await sim.sleep(2 * LEASE_MS);
      await sim.service('a').migrate('/in/set', 'c');
      assert.deepEqual((await service.where('/in/set/small')).homes, ['c']);
      assert.equal(await held.readFile('utf8'), LARGE);
      assert.equal(await textOf(fs, '/in/set/local'), 'local');
      await service.replicate('/in/set/small', 2);
      assert.equal((await service.where('/in/set/small')).homes.length, 2);
      await sim.leave('c', 'client', { drain: true });
      assert.equal(await textOf(sim.fs('b'), '/in/set/deep/large'), LARGE);
      assert.equal(await textOf(fs, '/in/set/local'), 'local');
    }));

  it('shows what a joining node brings, and what was staged in after a look', () =>
    withSet(async (sim) => {
      const names = () => sim.fs('a').readdir('/in/set/hollow');
      assert.deepEqual(await names(), []);
      await sim.join('d', { '/in/set/hollow/joined': '' });
      await sim.sleep(2 * LEASE_MS);
      assert.deepEqual(await names(), ['joined']);
      assert.equal(await textOf(sim.fs('a'), '/in/set/small'), 'small');
      await sim.sleep(2 * LEASE_MS);
      sim.config.policies = [];
      await sim.start('stager', 'b');
      for (const name of ['hollow/staged', 'small']) await sim.fs('stager').writeFile(`/in/set/${name}`, 'staged');
      await sim.service('stager').announceStaged();
      assert.deepEqual((await names()).sort(), ['joined', 'staged']);
      assert.equal(await textOf(sim.fs('a'), '/in/set/small'), 'staged');
    }));

  describe('with copies', () => {
    const FILES = { '/in/set/small': 'small', '/in/set/large': LARGE };
    const readAll = async (fs) => {
      for (const [path, text] of Object.entries(FILES)) {
        assert.equal(await textOf(fs, path), text);
        assert.equal(await fs.readFile(path, 'utf8'), text);
      }
    };

    it("is read from the reader's own replica", () =>
      withSet(
        async (sim) => {
          await sim.service('client').replicate('/in/set', 2);
          const { a } = await countersDuring(sim.service('b'), () => readAll(sim.fs('b')));
          assert.equal(a.bytesRead, 0);
        },
        { a: FILES, b: {} },
      ));

    it("is read from the reader's own equal file, once that is proven equal", () =>
      withSet(
        async (sim) => {
          for (const node of ['a', 'b', 'c']) {
            const { ino } = await sim.fs(node).stat('/in/set/large');
            await through(sim.fs(node), '/in/set/large', async () => undefined);
            await sim.sleep(LEASE_MS);
            const counters = await countersDuring(sim.service(node), () => readAll(sim.fs(node)));
            assert.ok(counters[node].bytesRead > LARGE.length);
            assert.equal(counters.total.bytesRead, counters[node].bytesRead);
            assert.equal((await through(sim.fs(node), '/in/set/large', (file) => file.stat())).ino, ino);
          }
        },
        { a: FILES, b: FILES, c: FILES },
      ));

    it('is never read from a file that only its samples make equal', () => {
      const other = `${LARGE.slice(0, 5000)}!${LARGE.slice(5001)}`;
      const scenario = async (sim) => {
        const texts = new Set();
        for (const node of ['a', 'b', 'a', 'b']) {
          texts.add(await textOf(sim.fs(node), '/in/set/large'));
          await sim.sleep(LEASE_MS);
        }
        assert.equal(texts.size, 1);
      };
      return withSet(scenario, { a: { '/in/set/large': LARGE }, b: { '/in/set/large': other } });
    });

    it('is read from another replica when a node is lost', () =>
      withSet(
        async (sim) => {
          await sim.service('client').replicate('/in/set', 2);
          const held = await sim.fs('client').open('/in/set/large');
          sim.crash('b');
          await sim.sleep(FAILURE_TIMEOUT_MS);
          assert.equal(await held.readFile('utf8'), LARGE);
          await readAll(sim.fs('client'));
        },
        { a: {}, b: FILES, c: {} },
      ));
  });

  it('is read whole where a directory has more small files than several batches hold', () => {
    const paths = numbered(1100, (index) => `/in/set/${index}`);
    const scenario = async (sim) => {
      await sim.fs('a').readdir('/in/set');
      for (const path of paths) assert.equal(await textOf(sim.fs('a'), path), path);
    };
    return withSet(scenario, { a: {}, b: Object.fromEntries(paths.map((path) => [path, path])) });
  });

  describe('in a shuffled epoch @slow', () => {
    const paths = numbered(1000, (index) => `/in/set/${index % 2}/${index}`);
    const epoch = (bytes, config) => {
      const textAt = (path) => path.padEnd(bytes, '.');
      const scenario = (sim) =>
        countersDuring(sim.service('a'), async () => {
          for (const path of shuffled(paths)) assert.equal(await textOf(sim.fs('a'), path), textAt(path));
        });
      return withSet(scenario, { a: {}, b: Object.fromEntries(paths.map((path) => [path, textAt(path)])) }, config);
    };

    it('costs a request for every 20 files or more, and each is sent once', async () => {
      const { a, b } = await epoch(100);
      assert.ok(a.requestsSent < paths.length / 20, `${a.requestsSent} requests`);
      assert.equal(b.bytesRead, paths.length * 100);
    });

    it('wastes little where the cache is a quarter of it', async () => {
      const { a, b } = await epoch(4096, { cacheSizeBytes: 1 << 20 });
      assert.ok(a.requestsSent < paths.length, `${a.requestsSent} requests`);
      assert.ok(b.bytesRead < 2 * paths.length * 4096, `${b.bytesRead} bytes`);
    });
  });
});
