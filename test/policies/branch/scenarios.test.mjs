import assert from 'node:assert/strict';
import { FileReplay } from '#dist/policies/branch/healing/file-replay.js';
import { Overlay } from '#dist/policies/branch/side/overlay.js';
import { FsError } from '#dist/base/errors.js';
import { cut, filesIn, healed, versionsIn } from '../../sim/branch-run.mjs';
import { FAILURE_TIMEOUT_MS, simulate } from '../../sim/simulation.mjs';

const POLICIES = [
  { path: '/work', partition: 'branch' },
  { path: '/work/strict', partition: 'stop' },
];
const JOURNAL = '/.fedfs-branch/simulated/journal';
const THREE = { a: {}, b: {}, c: {} };
const A_ALONE = [['a'], ['b', 'c']];

const MERGING = [{ ...POLICIES[0], merge: ['join'] }];

const codeOf = (work) =>
  work.then(
    () => 'ok',
    (error) => error.code,
  );

/** Runs `scenario` once `files` have been written through the first node, with a copy on every node. */
function withFiles(files, scenario, { trees = THREE, config, ...options } = {}) {
  const run = async (sim) => {
    for (const [path, text] of Object.entries(files)) {
      await sim.fs('a').mkdir(path.replace(/\/[^/]+$/, ''), { recursive: true });
      await sim.fs('a').writeFile(path, text);
    }
    await sim.sleep(3000);
    await scenario(sim);
  };
  return simulate(trees, run, {
    config: { replicas: 5, startTimeoutMs: 8000, policies: POLICIES, ...config },
    ...options,
  });
}

async function part(sim, sides = A_ALONE) {
  cut(sim, sides);
  await sim.sleep(2.4 * FAILURE_TIMEOUT_MS);
}

async function heal(sim) {
  sim.network.heal();
  await healed(sim);
}

/** Runs `test` with a function that heals, and holds the replay at its first call of `method` until it is let go. */
function holdingAt({ prototype }, method, test) {
  const original = prototype[method];
  const restore = () => (prototype[method] = original);
  const healUntilHeld = (sim) =>
    new Promise((resolve) => {
      prototype[method] = function (...args) {
        restore();
        return new Promise((letGo) => resolve(letGo)).then(() => original.apply(this, args));
      };
      sim.network.heal();
    });
  return test(healUntilHeld).finally(restore);
}

describe('a side without a majority', () => {
  it('leaves its live files alone, and stops on paths that do not branch', () =>
    withFiles({ '/work/f': 'old', '/work/strict/f': 'old', '/other/f': 'old' }, async (sim) => {
      await part(sim);
      const [fs, before] = [sim.fs('a'), sim.store('a')];
      await fs.writeFile('/work/f', 'new');
      const refused = [
        fs.readFile('/other/f'),
        fs.readFile('/work/strict/f'),
        fs.writeFile('/work/strict/g', ''),
        fs.readdir('/'),
        fs.rename('/work/f', '/other/g'),
        fs.rename('/work', '/work2'),
      ];
      assert.deepEqual(new Set(await Promise.all(refused.map(codeOf))), new Set(['EIO']));
      const live = Object.entries(sim.store('a')).filter(([path]) => !path.startsWith('/.fedfs-branch/'));
      assert.deepEqual(Object.fromEntries(live), before);
    }));

  it('gives the errors of a file system', () =>
    withFiles({ '/work/f': 'old', '/work/d/f': 'old' }, async (sim) => {
      await part(sim);
      const fs = sim.fs('a');
      const calls = {
        EEXIST: [() => fs.writeFile('/work/f', '', { flag: 'wx' }), () => fs.mkdir('/work/d')],
        ENOENT: [
          () => fs.readFile('/work/g'),
          () => fs.writeFile('/work/e/f', ''),
          () => fs.rename('/work/f', '/work/e/f'),
        ],
        ENOTDIR: [() => fs.stat('/work/f/g'), () => fs.rmdir('/work/f'), () => fs.rename('/work/d', '/work/f')],
        EISDIR: [() => fs.unlink('/work/d'), () => fs.writeFile('/work/d', ''), () => fs.rename('/work/f', '/work/d')],
        ENOTEMPTY: [() => fs.rmdir('/work/d')],
        EINVAL: [() => fs.rename('/work/d', '/work/d/e')],
        EPERM: [() => fs.link('/work/f', '/work/g')],
      };
      for (const [code, each] of Object.entries(calls))
        for (const call of each) assert.equal(await codeOf(call()), code, `${call}`);
      await heal(sim);
      assert.deepEqual(await filesIn(fs), { '/work/d/f': 'old', '/work/f': 'old' });
    }));

  it('has one tree and one set of locks for its nodes and clients, with the files of each', () => {
    const trees = { a: { '/work/a': 'on a' }, b: { '/work/b': 'on b' }, c: { '/work/c': 'on c' }, d: {}, e: {} };
    const scenario = async (sim) => {
      await part(sim, [
        ['a', 'b', 'client'],
        ['c', 'd', 'e'],
      ]);
      await sim.start('client', 'b');
      await sim.fs('client').appendFile('/work/b', ', and more');
      const exclusive = ['a', 'b'].map((node) => codeOf(sim.fs(node).writeFile('/work/new', 'once', { flag: 'wx' })));
      assert.deepEqual((await Promise.all(exclusive)).sort(), ['EEXIST', 'ok']);
      const seen = { '/work/a': 'on a', '/work/b': 'on b, and more', '/work/new': 'once' };
      for (const name of ['a', 'b', 'client']) assert.deepEqual(await filesIn(sim.fs(name)), seen);

      const [first, second] = await Promise.all(['a', 'b'].map((node) => sim.fs(node).open('/work/a')));
      await first.lock('exclusive');
      let isLocked = false;
      const locking = second.lock('exclusive').then(() => (isLocked = true));
      await sim.sleep(2000);
      assert.equal(isLocked, false);
      await first.close();
      await locking.then(() => second.close());
      await heal(sim);
      assert.deepEqual(await filesIn(sim.fs('client')), { '/work/c': 'on c', ...seen });
    };
    return withFiles({}, scenario, { trees, config: { replicas: 1 } });
  });

  it('lists a directory of many pages, from several stores and its own changes @slow', () => {
    const names = (prefix) => Array.from({ length: 4200 }, (_, index) => `${prefix}${index}`);
    const treeOf = (prefix) => Object.fromEntries(names(prefix).map((name) => [`/work/${name}`, '']));
    const scenario = async (sim) => {
      await part(sim, [
        ['a', 'b'],
        ['c', 'd'],
      ]);
      await sim.fs('a').rename('/work/b7', '/work/moved');
      const expected = [...names('a'), ...names('b').with(7, 'moved')];
      assert.deepEqual((await sim.fs('b').readdir('/work')).sort(), expected.sort());
    };
    return withFiles({}, scenario, { trees: { a: treeOf('a'), b: treeOf('b'), c: {}, d: {} } });
  });

  it('answers a call that the cut has caught, and never goes back on an answer as it heals', () =>
    withFiles({ '/work/f': 'old' }, async (sim) => {
      const fs = sim.fs('a');
      cut(sim, A_ALONE);
      await sim.sleep(2500);
      await sim.within(6 * FAILURE_TIMEOUT_MS, fs.writeFile('/work/f', 'new'));
      sim.network.heal();
      for (let look = 0; look < 200; look++, await sim.sleep(40))
        assert.equal(await fs.readFile('/work/f', 'utf8'), 'new');
      assert.equal(await sim.fs('c').readFile('/work/f', 'utf8'), 'new');
    }));

  it('carries open files into the partition and out of it, to the branch that is theirs', () =>
    withFiles({ '/work/log': '', '/work/both': '' }, async (sim) => {
      const files = await Promise.all(['log', 'both'].map((name) => sim.fs('a').open(`/work/${name}`, 'a')));
      const append = (text) => Promise.all(files.map((file) => file.write(text)));
      await append('before ');
      await sim.sleep(100);
      await part(sim);
      await append('during ');
      await sim.fs('b').appendFile('/work/both', 'other');
      await heal(sim);
      await append('after');
      await Promise.all(files.map((file) => file.close()));
      assert.deepEqual(await filesIn(sim.fs('c')), {
        '/work/both': 'before other',
        '/work/both.fedfs-conflict-a': 'before during after',
        '/work/log': 'before during after',
      });
    }));

  it('carries the locks of files that are idle', () =>
    withFiles({ '/work/f': 'old' }, async (sim) => {
      const holder = await sim.fs('a').open('/work/f', 'r+');
      await holder.lock('exclusive');
      const isLockedFor = async (node) => {
        const file = await sim.fileSystem(node).open('/work/f', { access: 'read' });
        const lock = { owner: 'other', family: 'whole', type: 'exclusive', start: 0, end: Infinity, pid: 0 };
        return (await codeOf(file.lock(lock)).finally(() => file.close())) === 'EAGAIN';
      };
      await part(sim);
      assert.ok(await isLockedFor('a'));
      await holder.write('new');
      await heal(sim);
      assert.ok(await isLockedFor('b'));
      await holder.close();
      assert.equal(await sim.fs('b').readFile('/work/f', 'utf8'), 'new');
    }));

  it('never lets a writer into another file that takes the name of its own after healing', async () => {
    for (const pauseMs of [0, 2000]) {
      await withFiles({ '/work/log': '' }, async (sim) => {
        await part(sim);
        const [file, fs] = [await sim.fs('a').open('/work/log', 'w'), sim.fs('b')];
        await file.write('during ');
        sim.network.heal();
        while (JOURNAL in sim.store('a')) await sim.sleep(5);
        await sim.sleep(pauseMs);
        await fs.rename('/work/log', '/work/log.1');
        await fs.writeFile('/work/log', 'a file of someone else');
        const outcome = await codeOf(file.write('after').finally(() => file.close()));
        assert.ok(outcome === 'ok' || (outcome === 'EIO' && pauseMs === 0));
        assert.deepEqual(await filesIn(fs), {
          '/work/log': 'a file of someone else',
          '/work/log.1': outcome === 'ok' ? 'during after' : 'during ',
        });
      });
    }
  });

  it('keeps no more versions than the policy does, so that a disk has room for any number of saves', () => {
    const scenario = async (sim) => {
      await part(sim);
      const fs = sim.fs('a');
      for (let count = 0; count < 20; count++) {
        await fs.writeFile('/work/f', `${count}`.padEnd(50_000));
        await fs.writeFile('/work/g~', `g${count}`.padEnd(50_000));
        await fs.rename('/work/g~', '/work/g');
      }
      sim.crash('a');
      await sim.start('a');
      await heal(sim);
      const versions = (await versionsIn(sim.service('b').history)).map((text) => text.trim());
      assert.deepEqual(versions.sort(), ['18', '19', 'g18', 'g19']);
    };
    const policies = [{ ...POLICIES[0], history: { versions: 2 } }];
    const options = { trees: { ...THREE, a: { '/work': {} } }, config: { policies }, capacityBytes: { a: 1_000_000 } };
    return withFiles({}, scenario, options);
  });

  it('keeps what a killed writer had synced, ahead of the next change', () =>
    withFiles({ '/work/f': 'old' }, async (sim) => {
      await part(sim);
      const file = await sim.fs('a').open('/work/f', 'w');
      await file.write('synced');
      await file.sync();
      sim.crash('a');
      await sim.start('a');
      await sim.fs('a').writeFile('/work/f', 'next');
      await heal(sim);
      assert.deepEqual((await versionsIn(sim.service('b').history)).sort(), ['next', 'old', 'synced']);
    }));

  it('has its room back after a rename that did not fit', () => {
    const scenario = async (sim) => {
      await part(sim);
      assert.equal(await codeOf(sim.fs('a').rename('/work/d', '/work/e')), 'ENOSPC');
      await sim.fs('a').writeFile('/work/f', 'x'.repeat(120_000));
    };
    const a = Object.fromEntries([...'123456'].map((name) => [`/work/d/${name}`, name.repeat(100_000)]));
    return withFiles({}, scenario, {
      trees: { ...THREE, a },
      config: { replicas: 1 },
      capacityBytes: { a: 1_000_000 },
    });
  });

  it('keeps the inode numbers of files and directories, so that a mount and NFS can go on', () =>
    withFiles({ '/work/d/f': 'old' }, async (sim) => {
      const fs = sim.fs('a');
      const numbers = (...paths) => Promise.all(paths.map(async (path) => (await fs.stat(path)).ino));
      const before = await numbers('/work', '/work/d', '/work/d/f');
      await part(sim);
      await fs.appendFile('/work/d/f', '!');
      await fs.mkdir('/work/new');
      assert.deepEqual(await numbers('/work', '/work/d', '/work/d/f'), before);
      const during = await numbers('/work/d', '/work/new');
      await heal(sim);
      assert.deepEqual(await numbers('/work/d', '/work/new'), during);
    }));

  it('serves alone after a restart, also to a client, and stops cleanly while alone', () =>
    withFiles({ '/work/f': 'old', '/other/f': 'old' }, async (sim) => {
      await part(sim, [
        ['a', 'client'],
        ['b', 'c'],
      ]);
      await sim.fs('a').writeFile('/work/f', 'first');
      sim.crash('a');
      await sim.start('a');
      await sim.start('client', 'a');
      await sim.fs('client').appendFile('/work/f', ' second');
      assert.equal(await codeOf(sim.fs('client').readFile('/other/f')), 'EIO');
      const { nodes } = await sim.service('client').status();
      assert.deepEqual(
        nodes.map(({ state }) => state),
        ['up', 'lost', 'lost'],
      );
      await sim.stop('client');
      await sim.stop('a');
      await sim.start('a');
      await heal(sim);
      assert.deepEqual(await filesIn(sim.fs('b')), { '/work/f': 'first second' });
      assert.equal(await sim.fs('a').readFile('/other/f', 'utf8'), 'old');
    }));

  it('fails with ENOSPC on a full disk, and loses nothing', () => {
    const scenario = async (sim) => {
      await part(sim);
      await sim.fs('a').writeFile('/work/small', 'kept');
      assert.equal(await codeOf(sim.fs('a').appendFile('/work/large', 'more')), 'ENOSPC');
      await heal(sim);
      assert.equal((await sim.fs('b').stat('/work/large')).size, 600_000);
      assert.equal(await sim.fs('b').readFile('/work/small', 'utf8'), 'kept');
    };
    const trees = { ...THREE, a: { '/work/large': 'x'.repeat(600_000) } };
    return withFiles({}, scenario, { trees, config: { replicas: 1 }, capacityBytes: { a: 1_000_000 } });
  });
});

describe('the healing of a partition', () => {
  it('joins directories, links, modes and renames', () =>
    withFiles({ '/work/d/f': 'f', '/work/d/sub/g': 'g', '/work/gone/f': 'f', '/work/mode': 'old' }, async (sim) => {
      const [minority, majority] = [sim.fs('a'), sim.fs('b')];
      const { ino } = await majority.stat('/work/d/f');
      await part(sim);
      await minority.rename('/work/d', '/work/e');
      await minority.symlink('e/f', '/work/link');
      await minority.chmod('/work/mode', 0o700);
      await minority.writeFile('/work/gone/new', 'new');
      await minority.mkdir('/work/clash');
      await minority.writeFile('/work/clash/f', 'inside');
      await minority.chmod('/work/clash', 0o550);
      await majority.writeFile('/work/d/late', 'late');
      await majority.writeFile('/work/mode', 'new');
      await majority.rm('/work/gone', { recursive: true });
      await majority.writeFile('/work/clash', 'a file');
      await heal(sim);
      assert.deepEqual(await filesIn(majority), {
        '/work/clash/f': 'inside',
        '/work/clash.fedfs-conflict-b': 'a file',
        '/work/d/late': 'late',
        '/work/e/f': 'f',
        '/work/e/sub/g': 'g',
        '/work/gone/new': 'new',
        '/work/link': 'f',
        '/work/mode': 'new',
      });
      const modes = ['/work/mode', '/work/clash'].map(async (path) => (await majority.stat(path)).mode & 0o777);
      assert.deepEqual(await Promise.all(modes), [0o700, 0o550]);
      assert.equal((await majority.stat('/work/e/f')).ino, ino);
      assert.deepEqual(await majority.readdir('/work/d'), ['late']);
    }));

  it('keeps changes beneath a directory that the federation has made a link or a file, and the reverse', () => {
    const files = Object.fromEntries(
      ['l/f', 'l/g', 'p/f', 'p/g', 'r/f', 't/f', 't/g'].map((it) => [`/work/${it}`, 'old']),
    );
    return withFiles(files, async (sim) => {
      const [minority, majority] = [sim.fs('a'), sim.fs('b')];
      await part(sim);
      for (const name of ['l', 'p']) {
        await minority.writeFile(`/work/${name}/f`, 'new');
        await minority.unlink(`/work/${name}/g`);
        await majority.rm(`/work/${name}`, { recursive: true });
      }
      await majority.symlink('t', '/work/l');
      await majority.writeFile('/work/p', 'a file');
      await minority.rm('/work/r', { recursive: true });
      await minority.writeFile('/work/r', 'a file');
      await majority.writeFile('/work/r/f', 'new');
      await heal(sim);
      assert.equal(await majority.readlink('/work/l.fedfs-conflict-b'), 't');
      await majority.unlink('/work/l.fedfs-conflict-b');
      assert.deepEqual(await filesIn(majority), {
        '/work/l/f': 'new',
        '/work/p/f': 'new',
        '/work/p.fedfs-conflict-b': 'a file',
        '/work/r/f': 'new',
        '/work/r.fedfs-conflict-a': 'a file',
        '/work/t/f': 'old',
        '/work/t/g': 'old',
      });
    });
  });

  it('records two branches from one parent, whatever the clocks say', () => {
    const scenario = async (sim) => {
      await part(sim);
      for (const text of ['a1', 'a2']) await sim.fs('a').writeFile('/work/f', text);
      await sim.fs('b').writeFile('/work/f', 'b1');
      await sim.fs('a').writeFile('/work/one', 'a');
      for (const node of ['a', 'b']) await sim.fs(node).writeFile('/work/same', 'equal');
      await heal(sim);
      const files = { '/work/f': 'b1', '/work/f.fedfs-conflict-a': 'a2', '/work/one': 'a', '/work/same': 'equal' };
      assert.deepEqual(await filesIn(sim.fs('c')), files);
      const { archive } = sim.service('c').history;
      const ledger = await archive.ledgerOf('/work/f');
      const textOf = async (id) =>
        `${Buffer.from(await archive.read('/.fedfs-history/v1/files/work/f', ledger.get(id)))}`;
      const edges = ledger.records.flatMap(({ id, parents }) =>
        parents.map((parent) => Promise.all([parent, id].map(textOf))),
      );
      assert.deepEqual((await Promise.all(edges)).sort(), [
        ['a1', 'a2'],
        ['old', 'a1'],
        ['old', 'b1'],
      ]);
      assert.deepEqual(
        (await sim.service('c').conflicts()).map(({ path }) => path),
        ['/work/f'],
      );
    };
    return withFiles({ '/work/f': 'old', '/work/one': 'old' }, scenario, { skewsMs: { a: -86_400_000 } });
  });

  it('does not take a file from a program that is writing it', () =>
    withFiles({ '/work/f': 'old' }, async (sim) => {
      await part(sim);
      await sim.fs('a').writeFile('/work/f', 'minority');
      const file = await sim.fs('b').open('/work/f', 'a');
      await heal(sim);
      await file.write(' and later');
      await file.close();
      assert.deepEqual(await filesIn(sim.fs('c')), {
        '/work/f': 'old and later',
        '/work/f.fedfs-conflict-a': 'minority',
      });
    }));

  for (const [how, change, end] of [
    ['replaced', (fs) => fs.writeFile('/work/f', 'new'), { '/work/f': 'new', '/work/f.fedfs-conflict-b': 'old, late' }],
    ['deleted', (fs) => fs.unlink('/work/f'), { '/work/f': 'old, late' }],
  ]) {
    it(`keeps the writes of a program that opens a file at the moment when it is ${how}`, () => {
      const { checkStillReplaceable } = FileReplay.prototype;
      const restore = () => (FileReplay.prototype.checkStillReplaceable = checkStillReplaceable);
      return withFiles({ '/work/f': 'old' }, async (sim) => {
        await part(sim);
        await change(sim.fs('a'));
        let file;
        FileReplay.prototype.checkStillReplaceable = async function (...args) {
          restore();
          await checkStillReplaceable.apply(this, args);
          file = await sim.fs('c').open('/work/f', 'a');
        };
        await heal(sim);
        await file.write(', late');
        await file.close();
        assert.deepEqual(await filesIn(sim.fs('b')), end);
      }).finally(restore);
    });

    it(`keeps a file that is renamed to a name at the moment when that is ${how}`, () => {
      const { checkStillReplaceable } = FileReplay.prototype;
      const restore = () => (FileReplay.prototype.checkStillReplaceable = checkStillReplaceable);
      return withFiles({ '/work/f': 'old' }, async (sim) => {
        await part(sim);
        await change(sim.fs('a'));
        FileReplay.prototype.checkStillReplaceable = async function (...args) {
          restore();
          await checkStillReplaceable.apply(this, args);
          await sim.fs('b').writeFile('/work/f~', 'saved');
          await sim.fs('b').rename('/work/f~', '/work/f');
        };
        await heal(sim);
        const branch = how === 'deleted' ? {} : { '/work/f.fedfs-conflict-a': end['/work/f'] };
        assert.deepEqual(await filesIn(sim.fs('b')), { '/work/f': 'saved', ...branch });
      }).finally(restore);
    });
  }

  for (const [when, { prototype }, method] of [
    ['before', FileReplay, 'install'],
    ['after', Overlay, 'record'],
  ]) {
    it(`merges a change once, though the node dies just ${when} the result gets the name`, () => {
      const original = prototype[method];
      const restore = () => (prototype[method] = original);
      const merge = async (_command, _path, { ours, theirs }) => Buffer.concat([ours, theirs]);
      const scenario = async (sim) => {
        await part(sim);
        for (const node of ['a', 'b']) await sim.fs(node).writeFile('/work/f', node);
        await new Promise((resolve) => {
          prototype[method] = () => new Promise(() => resolve(restore()));
          sim.network.heal();
        });
        sim.crash('a');
        await sim.start('a');
        await healed(sim);
        assert.deepEqual(await filesIn(sim.fs('c')), { '/work/f': 'ba' });
        assert.deepEqual((await versionsIn(sim.service('c').history)).sort(), ['a', 'b', 'ba', 'old']);
      };
      return withFiles({ '/work/f': 'old' }, scenario, { config: { policies: MERGING }, merge }).finally(restore);
    });
  }

  it('never shows the old contents of a renamed and changed file under its new name', () =>
    holdingAt(FileReplay, 'install', (healUntilHeld) =>
      withFiles({ '/work/f': 'old' }, async (sim) => {
        const tree = sim.fileSystem('b');
        await tree.setXattr('/work/f', 'user.k', Buffer.from('v'), 'any');
        await part(sim);
        await sim.fs('a').rename('/work/f', '/work/g');
        await sim.fs('a').writeFile('/work/g', 'new');
        const letGo = await healUntilHeld(sim);
        assert.deepEqual(await filesIn(sim.fs('b')), { '/work/f': 'old' });
        letGo();
        await healed(sim);
        assert.deepEqual(await filesIn(sim.fs('b')), { '/work/g': 'new' });
        assert.equal(`${Buffer.from(await tree.getXattr('/work/g', 'user.k'))}`, 'v');
        const { archive } = sim.service('b').history;
        const kindsAt = async (path) => (await archive.ledgerOf(path)).records.map(({ kind }) => kind);
        assert.deepEqual(await kindsAt('/work/f'), ['left']);
        assert.deepEqual(await kindsAt('/work/g'), ['file', 'arrived', 'file']);
      }),
    ));

  it('leaves a file under its name if it is saved at the moment when a rename of it is repeated', () => {
    const { checkStillReplaceable } = FileReplay.prototype;
    const restore = () => (FileReplay.prototype.checkStillReplaceable = checkStillReplaceable);
    return withFiles({ '/work/f': 'old' }, async (sim) => {
      await part(sim);
      await sim.fs('a').rename('/work/f', '/work/g');
      FileReplay.prototype.checkStillReplaceable = async function (...args) {
        restore();
        await checkStillReplaceable.apply(this, args);
        await sim.fs('b').writeFile('/work/f~', 'saved');
        await sim.fs('b').rename('/work/f~', '/work/f');
      };
      await heal(sim);
      assert.deepEqual(await filesIn(sim.fs('b')), { '/work/f': 'saved', '/work/g': 'old' });
    }).finally(restore);
  });

  it('keeps the old name of a renamed file while there is no room for its new contents', () => {
    const { install } = FileReplay.prototype;
    const restore = () => (FileReplay.prototype.install = install);
    return withFiles({ '/work/f': 'old' }, async (sim) => {
      await part(sim);
      await sim.fs('a').rename('/work/f', '/work/g');
      await sim.fs('a').writeFile('/work/g', 'new');
      FileReplay.prototype.install = () => Promise.reject(new FsError('ENOSPC'));
      sim.network.heal();
      await sim.sleep(10 * FAILURE_TIMEOUT_MS);
      assert.deepEqual(await filesIn(sim.fs('b')), { '/work/f': 'old' });
      restore();
      await healed(sim);
      assert.deepEqual(await filesIn(sim.fs('b')), { '/work/g': 'new' });
      assert.deepEqual((await versionsIn(sim.service('b').history)).sort(), ['new', 'old']);
    }).finally(restore);
  });

  it('does not replace a file under a lock that a second cut has ended', () =>
    holdingAt(FileReplay, 'install', (healUntilHeld) => {
      const scenario = async (sim) => {
        await part(sim);
        await sim.fs('a').writeFile('/work/f', 'new');
        const letGo = await healUntilHeld(sim);
        await part(sim);
        const file = await sim.fs('b').open('/work/f');
        await file.lock('exclusive');
        sim.network.heal();
        await sim.sleep(10_000);
        letGo();
        await sim.sleep(10_000);
        assert.deepEqual(await filesIn(sim.fs('b')), { '/work/f': 'old' });
        await file.close();
        await healed(sim);
        assert.deepEqual(await filesIn(sim.fs('b')), { '/work/f': 'new' });
      };
      return withFiles({ '/work/f': 'old' }, scenario);
    }));

  for (const [how, other, end] of [
    ['another file', 'other', { '/work/f': 'other', '/work/f.fedfs-conflict-a': 'new' }],
    ['the same contents', 'new', { '/work/f': 'new' }],
    ['no file', undefined, { '/work/f': 'new' }],
  ]) {
    it(`supersedes a base that has become a conflict, where its name has ${how}`, () => {
      const merge = async (_command, _path, { ours, theirs }) => Buffer.concat([ours, theirs]);
      const scenario = async (sim) => {
        await part(sim);
        await sim.fs('a').writeFile('/work/f', 'new');
        await sim.fs('b').rename('/work/f', '/work/f.fedfs-conflict-a');
        if (other) await sim.fs('b').writeFile('/work/f', other);
        await heal(sim);
        assert.deepEqual(await filesIn(sim.fs('c')), end);
      };
      return withFiles({ '/work/f': 'old' }, scenario, { config: { policies: MERGING }, merge });
    });
  }

  it('removes the empty folders that a crash at its very end leaves', () =>
    withFiles({}, healed, { trees: { a: { '/.fedfs-branch/simulated': {} }, b: { '/.fedfs-branch': {} } } }));

  it('holds a change back while a program has the file locked, and goes on with the rest', () =>
    withFiles({ '/work/f': 'old' }, async (sim) => {
      await part(sim);
      for (const name of ['f', 'g']) await sim.fs('a').writeFile(`/work/${name}`, 'new');
      const file = await sim.fs('b').open('/work/f');
      await file.lock('shared');
      sim.network.heal();
      await sim.sleep(30_000);
      assert.deepEqual(await filesIn(sim.fs('a')), { '/work/f': 'old', '/work/g': 'new' });
      assert.match(sim.log.map(({ message }) => message).join('\n'), /wait on this node.*"\/work\/f".*locked/);
      await assert.rejects(sim.leave('a', 'b', { drain: true }), /node a still has changes from a partition/);
      await file.close();
      await healed(sim);
      assert.deepEqual(await filesIn(sim.fs('a')), { '/work/f': 'new', '/work/g': 'new' });
    }));

  it('comes to the same end if the node dies before any one of its notes in the journal @slow', async () => {
    const { record } = Overlay.prototype;
    const end = { '/work/both': 'b', '/work/both.fedfs-conflict-a': 'a', '/work/d/moved': 'moved', '/work/one': 'a2' };
    let hasDied = true;
    let deaths = 0;
    for (; hasDied; deaths++) {
      const files = { '/work/both': 'old', '/work/one': 'old', '/work/from': 'moved', '/work/gone': 'old' };
      await withFiles(files, async (sim) => {
        await part(sim);
        const fs = sim.fs('a');
        for (const text of ['a1', 'a2']) await fs.writeFile('/work/one', text);
        for (const node of ['a', 'b']) await sim.fs(node).writeFile('/work/both', node);
        await fs.mkdir('/work/d');
        await fs.rename('/work/from', '/work/d/moved');
        await fs.unlink('/work/gone');
        let left = deaths;
        hasDied = false;
        Overlay.prototype.record = function (steps) {
          if (left-- !== 0) return record.call(this, steps);
          hasDied = true;
          sim.crash('a');
          return new Promise(() => undefined);
        };
        sim.network.heal();
        await sim.sleep(8000);
        if (hasDied) await sim.start('a');
        await healed(sim);
        assert.deepEqual(await filesIn(sim.fs('c')), end);
        const versions = await versionsIn(sim.service('c').history);
        assert.deepEqual(versions.filter((text) => /^a/.test(text)).sort(), ['a', 'a1', 'a2']);
      }).finally(() => (Overlay.prototype.record = record));
    }
    assert.ok(deaths > 8);
  });

  const journals = {
    'from a later release': (text) => text.replace('"version":1', '"version":2'),
    'damaged in the middle': (text) => text.replace('"step"', '"stop"'),
  };
  for (const [how, spoil] of Object.entries(journals)) {
    it(`reports a journal that is ${how}, and leaves it`, () =>
      withFiles({ '/work/f': 'old' }, async (sim) => {
        await part(sim);
        await sim.fs('a').writeFile('/work/f', 'new');
        sim.crash('a');
        const text = spoil(sim.store('a')[JOURNAL]);
        sim.disk('a').get(JOURNAL).write(Buffer.from(text), 0);
        await sim.start('a');
        assert.equal(await codeOf(sim.fs('a').writeFile('/work/g', '')), 'EIO');
        sim.network.heal();
        await sim.sleep(30_000);
        assert.deepEqual(await filesIn(sim.fs('a')), { '/work/f': 'old' });
        assert.equal(sim.store('a')[JOURNAL], text);
        assert.match(sim.log.find(({ level }) => level === 'error').message, /line \d of .*journal is damaged/);
      }));
  }

  it('passes over a last line that a crash has cut short', () =>
    withFiles({ '/work/f': 'old' }, async (sim) => {
      await part(sim);
      await sim.fs('a').writeFile('/work/f', 'new');
      sim.crash('a');
      const journal = sim.disk('a').get(JOURNAL);
      journal.write(Buffer.from(`[{"step":"set","path":"/work/${'f'.repeat(200)}`), journal.size);
      await sim.start('a');
      await sim.fs('a').writeFile('/work/g', 'later');
      sim.crash('a');
      await sim.start('a');
      await heal(sim);
      assert.deepEqual(await filesIn(sim.fs('b')), { '/work/f': 'new', '/work/g': 'later' });
    }));
});
