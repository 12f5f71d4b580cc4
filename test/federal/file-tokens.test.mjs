import assert from 'node:assert/strict';
import { systemClock } from '#dist/base/clock.js';
import { shrinkAll } from '#dist/base/shrinking.js';
import { Arena } from '#dist/federal/cache/arena.js';
import { FileCache } from '#dist/federal/cache/file-cache.js';
import { ReadTokens } from '#dist/server/home/files/read-tokens.js';
import { FAILURE_TIMEOUT_MS, LEASE_MS, simulate } from '../sim/simulation.mjs';
import { requestsDuring } from '../support/requests.mjs';
import { numbered } from './support.mjs';

const MINUTE_MS = 60_000;
/** A file's version settles a tick of its disk's clock after it was written, and a simulated tick is long. */
const SETTLE_MS = 3000;
const STORES = {
  a: { '/d/file': 'first', '/d/other': 'other', '/d/empty': '', '/d/link': { target: 'file' }, '/e': {} },
  b: {},
  c: {},
};

const settled = (scenario, options, stores = STORES) =>
  simulate(stores, (sim) => sim.sleep(SETTLE_MS).then(() => scenario(sim)), options);

const textOf = async (file) => Buffer.from(await file.read(0, 100)).toString();
const handlesAt = async (sim, node) => (await sim.service(node).stats()).nodes[node].openFiles;

async function readThroughHandle(fs, path) {
  const file = await fs.open(path);
  return file.readFile('utf8').finally(() => file.close());
}

describe('a read token', () => {
  const useAll = async (fs, read) => {
    assert.equal((await fs.stat('/d/file')).size, 5);
    assert.equal(await read('/d/file'), 'first');
    assert.equal(await read('/d/empty'), '');
    assert.equal(await fs.readlink('/d/link'), 'file');
  };

  it("serves a stat, a link's target, and an open, read and close after a minute, with no request", () =>
    settled(async (sim) => {
      const fs = sim.fs('b');
      const use = () => useAll(fs, (path) => readThroughHandle(fs, path));
      await use();
      await sim.sleep(MINUTE_MS);
      (await requestsDuring(() => use().then(() => sim.sleep(100)))).assertAtMost(0);
    }));

  it('serves with no request, and is still recalled, after all nodes have shrunk what they keep', () =>
    settled(async (sim) => {
      const fs = sim.fs('b');
      const use = () => useAll(fs, (path) => fs.readFile(path, 'utf8'));
      // Without a pause, during which simulated time would run on.
      const shrink = () => shrinkAll({ ...systemClock, nowMs: () => 0 });
      await use();
      await shrink();
      (await requestsDuring(() => use().then(() => sim.sleep(100)))).assertAtMost(0);
      await shrink();
      await sim.fs('c').writeFile('/d/file', 'second');
      await shrink();
      await sim.fs('c').rename('/d/other', '/d/moved');
      assert.equal(await fs.readFile('/d/file', 'utf8'), 'second');
      assert.deepEqual((await fs.readdir('/d')).sort(), ['empty', 'file', 'link', 'moved']);
    }));

  it('serves a client after a minute for the renewals of its leases alone', () =>
    settled(
      async (sim) => {
        const fs = sim.fs('client');
        const use = () => useAll(fs, (path) => fs.readFile(path, 'utf8'));
        await use();
        await use();
        await sim.sleep(MINUTE_MS);
        const requests = await requestsDuring(use);
        assert.deepEqual(Object.keys(requests.byMessage), ['renewLease'], `${requests}`);
      },
      { clients: ['client'] },
    ));

  it('comes with the contents for one request, after which there is nothing to close', () =>
    settled(async (sim) => {
      const fs = sim.fs('b');
      await fs.stat('/d/other');
      const read = () => readThroughHandle(fs, '/d/file').then(() => sim.sleep(100));
      (await requestsDuring(read)).assertAtMost(1);
    }));

  const changes = {
    'a write': (fs) => fs.appendFile('/d/file', ' and second'),
    truncate: (fs) => fs.truncate('/d/file', 2),
    chmod: (fs) => fs.chmod('/d/file', 0o600),
    utimes: (fs) => fs.utimes('/d/file', 1, 1),
    setxattr: (_, tree) => tree.setXattr('/d/file', 'user.key', Buffer.from('value'), 'any'),
    'a link': (fs) => fs.link('/d/file', '/e/second'),
    'a rename over it': (fs) => fs.rename('/d/other', '/d/file'),
    'a new file of its name': (fs) => fs.unlink('/d/file').then(() => fs.writeFile('/d/file', 'fresh')),
    'a new directory in the place of its own': async (fs) => {
      await fs.rename('/d', '/old');
      await fs.mkdir('/d');
      await fs.writeFile('/d/file', 'fresh');
    },
    'a write after a migration': async (fs, _, sim) => {
      await sim.service('a').migrate('/d/file', 'c');
      await fs.writeFile('/d/file', 'moved');
    },
  };
  for (const [what, change] of Object.entries(changes)) {
    it(`is recalled for ${what}, by its home, its holder or a third node`, async () => {
      for (const changer of ['a', 'b', 'c']) {
        const scenario = async (sim) => {
          const look = async (node) => {
            const { ino, mode, nlink, size, mtimeNs, ctimeNs } = await sim.fileSystem(node).stat('/d/file');
            return { ino, mode, nlink, size, mtimeNs, ctimeNs, text: await readThroughHandle(sim.fs(node), '/d/file') };
          };
          const before = await look('b');
          await look('client');
          await sim.sleep(10 * LEASE_MS);
          await change(sim.fs(changer), sim.fileSystem(changer), sim);
          const seen = await Promise.all([look('b'), look('client')]);
          assert.notDeepEqual(seen[0], before);
          assert.deepEqual(seen, [await look('a'), await look('a')], `changed by ${changer}`);
        };
        await settled(scenario, { clients: ['client'] });
      }
    });
  }

  it('leaves no data behind of a file that is changed or removed', () =>
    settled(async (sim) => {
      const { add } = Arena.prototype;
      const extents = [];
      Arena.prototype.add = function (key, ...rest) {
        extents.push(() => this.has(key));
        add.call(this, key, ...rest);
      };
      const readBoth = () => Promise.all(['/d/file', '/d/other'].map((path) => sim.fs('b').readFile(path)));
      await readBoth().finally(() => (Arena.prototype.add = add));
      await sim.fs('b').appendFile('/d/file', '.');
      await sim.fs('c').unlink('/d/other');
      assert.ok(extents.length >= 2 && !extents.some((isCached) => isCached()));
    }));

  it('is void once the file has another primary', () =>
    settled(async (sim) => {
      await sim.service('a').replicate('/d/file', 2);
      const [, secondary] = (await sim.service('a').where('/d/file')).homes;
      const reader = sim.fs(secondary === 'b' ? 'c' : 'b');
      assert.equal(await reader.readFile('/d/file', 'utf8'), 'first');
      sim.crash('a');
      await sim.fs(secondary).writeFile('/d/file', 'second');
      assert.equal(await reader.readFile('/d/file', 'utf8'), 'second');
    }));

  it('does not lead from a name that another program has replaced to the file, which has another link', () =>
    settled(async (sim) => {
      const fs = sim.fs('b');
      await sim.fs('a').link('/d/file', '/e/second');
      assert.equal(await fs.readFile('/d/file', 'utf8'), 'first');
      sim.disk('a').rename('/d/other', '/d/file', true);
      assert.equal(await fs.readFile('/e/second', 'utf8'), 'first');
      await sim.sleep(LEASE_MS);
      assert.equal(await fs.readFile('/e/second', 'utf8'), 'first');
      assert.equal(await fs.readFile('/d/file', 'utf8'), 'other');
    }));
});

describe('a file that is open under its read token', () => {
  const withOpenFile = (scenario, prepare) =>
    settled(async (sim) => {
      const reader = (await prepare?.(sim)) ?? 'b';
      await sim.fs(reader).readFile('/d/file');
      const file = await sim.fileSystem(reader).open('/d/file', { access: 'read' });
      assert.equal(await handlesAt(sim, 'a'), 0);
      await scenario(sim, file);
      await file.close();
    });

  for (const writer of ['a', 'b', 'c']) {
    it(`outlives its name, and sees later writes (from ${writer})`, () =>
      withOpenFile(async (sim, file) => {
        const fs = sim.fs(writer);
        const appender = await fs.open('/d/file', 'a');
        await fs.rename('/d', '/moved');
        await fs.unlink('/moved/file');
        assert.equal((await file.stat()).attributes.nlink, 0);
        await appender.write(' and second');
        assert.equal(await textOf(file), 'first and second');
      }));

    it(`is not the old contents after a write and a removal (from ${writer})`, () =>
      withOpenFile(async (sim, file) => {
        await sim.fs(writer).writeFile('/d/file', 'second');
        await sim.fs(writer).rename('/d/other', '/d/file');
        assert.equal(await textOf(file), 'second');
      }));
  }

  it('is not opened so if it loses its name while its home opens it', () =>
    settled(async (sim) => {
      const tree = sim.fileSystem('b');
      const appender = await tree.open('/d/file', { access: 'write' });
      const { store } = sim.member('a');
      const { open } = store;
      store.open = async (...args) => {
        store.open = open;
        const file = await open(...args);
        return sim
          .fs('c')
          .rename('/d/other', '/d/file')
          .then(() => file);
      };
      const file = await tree.open('/d/file', { access: 'read' });
      await appender.write(Buffer.from(' and second'), 'end');
      assert.match(await textOf(file), /^(first and second|other)$/);
    }));

  it('gives back the handle that a recall has made it take', () =>
    withOpenFile(async (sim, file) => {
      await sim.fs('c').chmod('/d/file', 0o600);
      assert.equal(await handlesAt(sim, 'a'), 1);
      await file.close();
      await sim.sleep(LEASE_MS);
      assert.equal(await handlesAt(sim, 'a'), 0);
    }));

  it('takes a handle for a lock', () =>
    withOpenFile(async (sim, file) => {
      const lock = { family: 'whole', owner: 'me', type: 'exclusive', start: 0, end: Infinity, pid: 1 };
      await file.lock(lock);
      const rival = await sim.fileSystem('c').open('/d/file', { access: 'read' });
      await assert.rejects(rival.lock(lock), { code: 'EAGAIN' });
    }));

  it('follows a migration', () =>
    withOpenFile(async (sim, file) => {
      await sim.service('a').migrate('/d/file', 'c');
      await sim.fs('a').writeFile('/d/file', 'moved');
      await sim.fs('a').unlink('/d/file');
      assert.equal(await textOf(file), 'moved');
    }));

  it('follows a failover', () => {
    let secondary;
    const replicate = async (sim) => {
      await sim.service('a').replicate('/d/file', 2);
      [, secondary] = (await sim.service('a').where('/d/file')).homes;
      return secondary === 'b' ? 'c' : 'b';
    };
    return withOpenFile(async (sim, file) => {
      sim.crash('a');
      await sim.fs(secondary).writeFile('/d/file', 'second');
      await sim.fs(secondary).unlink('/d/file');
      assert.equal(await textOf(file), 'second');
    }, replicate);
  });

  it('fails, and gives no old contents, once its only home is lost', () =>
    withOpenFile(async (sim, file) => {
      sim.crash('a');
      await sim.sleep(2 * FAILURE_TIMEOUT_MS);
      await assert.rejects(textOf(file), { code: 'EIO' });
    }));

  const removals = {
    removes: (disk) => disk.remove('/d/file', false),
    replaces: (disk) => disk.rename('/d/other', '/d/file', true),
    'removes, and makes a new file in its place': (disk) => {
      disk.remove('/d/file', false);
      disk.add({ '/d/file': 'fresh' });
    },
  };
  for (const [what, remove] of Object.entries(removals)) {
    it(`stays readable when another program ${what} it`, () =>
      withOpenFile(async (sim, file) => {
        remove(sim.disk('a'));
        await sim.sleep(LEASE_MS);
        await sim.fs('b').readFile('/d/file').catch(Boolean);
        assert.equal(await textOf(file), 'first');
        const { nlink, size } = (await file.stat()).attributes;
        assert.deepEqual([nlink, size, await file.seek(0, 'hole')], [0, 5, 5]);
      }));
  }

  for (const [to, openMs] of [
    ['/d/file.1', 0],
    ['/e/file', 20 * LEASE_MS],
  ]) {
    it(`sees what another program appends after renaming it to ${to}, ${openMs} ms after the opening`, () =>
      withOpenFile(async (sim, file) => {
        await sim.sleep(openMs);
        sim.disk('a').rename('/d/file', to, false);
        await sim.sleep(LEASE_MS);
        sim.disk('a').get(to).write(Buffer.from(' and second'), 5);
        await sim.sleep(LEASE_MS);
        assert.equal(await textOf(file), 'first and second');
      }));
  }
});

describe('more read tokens than fit', () => {
  const BOUND = 32;
  const paths = numbered(5 * BOUND, (index) => `/d/${index}`);
  const stores = { a: Object.fromEntries(paths.map((path) => [path, 'old'])), b: {}, c: {} };

  /** Runs `scenario` with a smaller bound, and gives it the home's count of its tokens. */
  async function withBound(Class, method, field, scenario) {
    const [original, { grant }] = [Class.prototype[method], ReadTokens.prototype];
    let home;
    ReadTokens.prototype.grant = function (...args) {
      home = this.table;
      return grant.apply(this, args);
    };
    const inner = Class.prototype[method];
    Class.prototype[method] = function (...args) {
      return inner.apply(Object.assign(this, { [field]: BOUND }), args);
    };
    try {
      await settled((sim) => scenario(sim, () => home.size), undefined, stores);
    } finally {
      Class.prototype[method] = original;
      ReadTokens.prototype.grant = grant;
    }
  }

  const staysBoundedAndRight = async (sim, tokensOut) => {
    const fs = sim.fs('b');
    const held = await sim.fileSystem('b').open(paths[0], { access: 'read' });
    for (const path of paths) assert.equal(await fs.readFile(path, 'utf8'), 'old');
    await sim.sleep(LEASE_MS);
    assert.ok(tokensOut() <= BOUND + 2, `${tokensOut()} tokens`);
    await fs.stat(paths[1]);
    (await requestsDuring(() => fs.stat(paths[1]))).assertAtMost(0);
    for (const path of paths) await sim.fs('c').writeFile(path, 'new');
    await sim.fs('c').unlink(paths[0]);
    assert.equal(await textOf(held), 'new');
    for (const path of paths.slice(1)) assert.equal(await fs.readFile(path, 'utf8'), 'new');
  };

  it('are given back by their holder', () => withBound(FileCache, 'admit', 'maxFiles', staysBoundedAndRight));
  it('are recalled by their home, which goes on granting', () =>
    withBound(ReadTokens, 'grant', 'maxTokens', staysBoundedAndRight));
});
