// A node removes a copy only if nothing of another program's can be in it, and keeps track of one that it parks.
import assert from 'node:assert/strict';
import { Copier } from '#dist/server/home/copies/copier.js';
import { Migration } from '#dist/server/home/copies/migration.js';
import { Election } from '#dist/server/replica/failover/election.js';
import { JOURNAL_FOLDER } from '#dist/server/replica/hidden-names.js';
import { ReplicatedFile } from '#dist/server/replica/replicated-file.js';
import { FAILURE_TIMEOUT_MS, HANG_MS, LEASE_MS, simulate } from './simulation.mjs';

const REPLICATED = { config: { replicas: 2 } };
const VOTED_OUT_MS = 1.3 * FAILURE_TIMEOUT_MS;

const append = (inode, text) => inode.write(Buffer.from(text), inode.size);

async function contentsIn(fs, directory) {
  const names = await fs.readdir(directory);
  return (await Promise.all(names.map((name) => fs.readFile(`${directory}/${name}`, 'utf8')))).sort();
}

/** Replaces the next call of a method. `replacement` gets a function that makes that call. */
function once(object, method, replacement) {
  const original = object[method];
  object[method] = function (...args) {
    object[method] = original;
    return replacement(() => original.apply(this, args));
  };
}

async function restart(sim, node) {
  await sim.sleep(LEASE_MS);
  await sim.start(node);
  await sim.sleep(3 * LEASE_MS);
}

describe('a copy that FedFS made and was writing when its node was killed', () => {
  const withoutJournal = (sim, node) => sim.disk(node).rename(JOURNAL_FOLDER, '/journal', false);

  it('keeps what a program then writes to it, after a move to that node', () =>
    simulate({ a: { '/d/f': 'old' }, b: {}, c: {} }, async (sim) => {
      once(Migration.prototype, 'dropOwnCopy', async () => {
        await sim.fs('c').appendFile('/d/f', '+');
        sim.crash('b');
        append(sim.disk('b').get('/d/f'), 'direct');
      });
      await Promise.allSettled([sim.service('c').migrate('/d/f', 'b')]);
      await restart(sim, 'b');

      assert.deepEqual(await contentsIn(sim.fs('c'), '/d'), ['old+', 'old+direct']);
    }));

  it('goes if it has only missed the write that was on its way', () =>
    simulate({ a: { '/d/f': 'old' }, b: {}, c: {} }, async (sim) => {
      const file = await sim.fs('a').open('/d/f', 'a');
      once(Copier.prototype, 'add', async (add) => {
        await add();
        await file.write('1').then(() => file.sync());
        sim.crash('b');
        await file.write('2').then(() => file.close());
      });
      await Promise.allSettled([sim.service('c').migrate('/d/f', 'b')]);
      await restart(sim, 'b');

      assert.deepEqual(await contentsIn(sim.fs('c'), '/d'), ['old12']);
    }));

  for (const [role, node] of Object.entries({ primary: 'a', secondary: 'b' })) {
    it(`keeps what a program then writes to it, on a ${role} that comes back without its journal`, () =>
      simulate(
        { a: { '/d': {} }, b: {}, c: {} },
        async (sim) => {
          await sim.fs('a').writeFile('/d/f', 'old');
          sim.crash(node);
          append(sim.disk(node).get('/d/f'), ' and direct');
          withoutJournal(sim, node);
          await restart(sim, node);

          assert.deepEqual(await contentsIn(sim.fs('c'), '/d'), ['old', 'old and direct']);
        },
        REPLICATED,
      ));
  }

  it("is not confused with a program's new file, if the node had yet to make it", () =>
    simulate(
      { a: { '/d/first': '' }, b: {}, c: {} },
      async (sim) => {
        const disk = sim.disk('b');
        const make = disk.make.bind(disk);
        disk.make = (path, file) => {
          if (path === '/d/f') sim.crash('a');
          if (path === '/d/f') sim.disk('a').add({ '/d/f': 'direct' });
          return make(path, file);
        };
        sim
          .fs('a')
          .writeFile('/d/f', '')
          .catch(() => undefined);
        await sim.sleep(LEASE_MS);
        await restart(sim, 'a');

        assert.equal(sim.store('a')['/d/f'], 'direct');
      },
      REPLICATED,
    ));
});

describe("a rename onto a file that the source's primary has a copy of", () => {
  const TREES = { a: { '/out/f': 'old' }, b: { '/in/f': 'new' }, c: {} };

  it('keeps that copy if all nodes are killed as it is parked', () =>
    simulate(
      TREES,
      async (sim) => {
        await sim.service('a').replicate('/', 2);
        await sim.sleep(3 * LEASE_MS);
        const disk = sim.disk('b');
        const [rename, parked] = [disk.rename.bind(disk), disk.get('/out/f')];
        disk.rename = (from, to, ...rest) => {
          rename(from, to, ...rest);
          if (from !== '/out/f') return;
          disk.rename = rename;
          for (const node of 'abc') sim.crash(node);
        };
        sim
          .fs('b')
          .rename('/in/f', '/out/f')
          .catch(() => undefined);
        await sim.sleep(LEASE_MS);
        assert.equal(sim.process('b').isAlive, false);
        sim.relist(['b']);
        await restart(sim, 'b');

        const found = [...(await contentsIn(sim.fs('b'), '/in')), ...(await contentsIn(sim.fs('b'), '/out'))];
        assert.deepEqual([found, parked.nlink], [['new', 'old'], 1]);
      },
      REPLICATED,
    ));

  it('keeps that copy if a program has it open', () =>
    simulate(
      TREES,
      async (sim) => {
        await sim.service('a').replicate('/', 2);
        await sim.sleep(3 * LEASE_MS);
        const held = sim.disk('b').get('/out/f');
        held.opens++;
        await sim.fs('c').rename('/in/f', '/out/f');
        append(held, ' and direct');
        await sim.sleep(3 * LEASE_MS);

        assert.deepEqual(await contentsIn(sim.fs('c'), '/out'), ['new', 'old and direct']);
      },
      REPLICATED,
    ));
});

describe('a copy that a program writes to and closes while its node waits to see it closed', () => {
  const onTwoNodes = (scenario) =>
    simulate(
      { a: { '/d': {} }, b: {}, c: {} },
      async (sim) => {
        await sim.fs('a').writeFile('/d/f', 'old');
        await sim.sleep(LEASE_MS);
        await scenario(sim);
      },
      REPLICATED,
    );

  /** The program has it open until just after the node has first asked. */
  function holdBriefly(sim, inode) {
    const letGo = () => {
      Object.defineProperty(inode, 'opens', { value: 0, writable: true });
      void sim.sleep(1).then(() => append(inode, ' and direct'));
      return 1;
    };
    Object.defineProperty(inode, 'opens', { get: letGo });
  }

  it('stays, though it is no longer wanted', () =>
    onTwoNodes(async (sim) => {
      holdBriefly(sim, sim.disk('b').get('/d/f'));
      await sim.service('a').replicate('/d/f', 1);
      await sim.sleep(3 * LEASE_MS);

      assert.deepEqual(await contentsIn(sim.fs('c'), '/d'), ['old', 'old and direct']);
    }));

  for (const journal of ['with', 'without']) {
    it(`stays on a node that comes back ${journal} its journal`, () =>
      onTwoNodes(async (sim) => {
        sim.crash('b');
        if (journal === 'without') sim.disk('b').rename(JOURNAL_FOLDER, '/journal', false);
        await sim.fs('a').appendFile('/d/f', ' and new');
        holdBriefly(sim, sim.disk('b').get('/d/f'));
        await restart(sim, 'b');

        assert.deepEqual(await contentsIn(sim.fs('c'), '/d'), ['old and direct', 'old and new']);
      }));
  }
});

describe('a primary that is voted out while its disk holds up a close', () => {
  for (const [outcome, isHeld] of [
    ['keeps its old copy if a program has that open too', true],
    ['removes its old copy afterwards', false],
  ]) {
    it(outcome, () =>
      simulate(
        { a: {}, b: {}, c: {} },
        async (sim) => {
          const file = await sim.fs('a').open('/file', 'w');
          await file.write('old').then(() => file.sync());
          const held = sim.disk('a').get('/file');
          if (isHeld) held.opens++;
          const { prototype } = ReplicatedFile;
          const { close } = prototype;
          const { store } = sim.member('a');
          prototype.close = function () {
            const isHeldUp = this.disk.store === store;
            return isHeldUp ? sim.sleep(3 * LEASE_MS).then(() => close.call(this)) : close.call(this);
          };
          sim.process('a').freeze(VOTED_OUT_MS + LEASE_MS);
          await sim.fs('c').appendFile('/file', ' and new');
          await sim.sleep(HANG_MS).finally(() => Object.assign(prototype, { close }));
          if (isHeld) append(held, ' and direct');
          await sim.sleep(3 * LEASE_MS);

          assert.deepEqual(await contentsIn(sim.fs('c'), '/'), [...(isHeld ? ['old and direct'] : []), 'old and new']);
        },
        REPLICATED,
      ),
    );
  }
});

describe('a primary that is back long before its successor is chosen', () => {
  for (const flags of ['r', 'r+']) {
    it(`does not hide later writes from a program that has the file open with ${flags}`, () =>
      simulate(
        { a: { '/file': 'old' }, b: {}, c: {} },
        async (sim) => {
          await sim.service('c').replicate('/file', 2);
          await sim.sleep(LEASE_MS);
          const file = await sim.fs('c').open('/file', flags);
          const { decideAll } = Election.prototype;
          const stalled = sim.sleep(3 * LEASE_MS);
          Election.prototype.decideAll = async function (view) {
            if (this.undecided.size > 0) await stalled;
            return decideAll.call(this, view);
          };
          sim.crash('a');
          await sim.sleep(10);
          await sim.start('a');
          await stalled.finally(() => Object.assign(Election.prototype, { decideAll }));
          await sim.sleep(3 * LEASE_MS);

          await sim.fs('b').appendFile('/file', ' and new');
          assert.equal(await file.readFile('utf8'), 'old and new');
          assert.equal(await sim.fs('a').readFile('/file', 'utf8'), 'old and new');
        },
        REPLICATED,
      ));
  }
});

describe('of two files with one name, size and time', () => {
  it('one that was open for writing before the other came keeps the name', () =>
    simulate({ a: {}, b: { '/file': 'old' }, c: {} }, async (sim) => {
      const file = await sim.fs('c').open('/file', 'r+');
      sim.disk('a').add({ '/file': 'old' });
      sim
        .disk('a')
        .get('/file')
        .setAttributes({ mtimeNs: sim.disk('b').get('/file').mtimeNs });
      await sim.sleep(LEASE_MS);

      await sim.fs('a').appendFile('/file', ' and new');
      assert.equal(await file.readFile('utf8'), 'old and new');
    }));

  it('one that is opened for writing under its conflict name does not get the name', () =>
    simulate({ a: { '/file': 'one' }, b: { '/file': 'two' }, c: {} }, async (sim) => {
      await sim.fs('c').open('/file.fedfs-conflict-b', 'r+');
      await sim.sleep(2 * LEASE_MS);

      assert.equal(await sim.fs('a').readFile('/file', 'utf8'), 'one');
    }));
});

describe('a node that is killed while its journal is behind, for want of room', () => {
  for (const [when, pauseMs] of Object.entries({ 'just after a change': 0, later: 3 * LEASE_MS }))
    it(`leaves no conflict for a copy that is as the others last saw it, ${when}`, () =>
      simulate(
        { a: { '/file': 'old' }, b: {}, c: {} },
        async (sim) => {
          await sim.fs('a').appendFile('/file', ', newer');
          await sim.sleep(3 * LEASE_MS);
          const disk = sim.disk('a');
          const { capacityBytes } = disk;
          disk.capacityBytes = disk.bytesUsed;
          while (!sim.log.some(({ message }) => /journal cannot be written/.test(message)))
            await sim.fs('a').writeFile('/file', 'OLD', { flag: 'r+' });
          await sim.sleep(3 * LEASE_MS);
          await sim.fs('a').writeFile('/file', 'NEW', { flag: 'r+' });
          await sim.sleep(pauseMs);
          sim.crash('a');
          disk.capacityBytes = capacityBytes;
          await sim.fs('b').appendFile('/file', ', newest');
          await sim.start('a');
          await sim.sleep(3 * LEASE_MS);
          assert.deepEqual(await contentsIn(sim.fs('a'), '/'), ['NEW, newer, newest']);
        },
        REPLICATED,
      ));
});
