// What becomes of a copy when its node is away, or another program takes it over.
import assert from 'node:assert/strict';
import { Copier } from '#dist/server/home/copies/copier.js';
import { Election } from '#dist/server/replica/failover/election.js';
import { Migration } from '#dist/server/home/copies/migration.js';
import { NameMirror } from '#dist/server/replica/primary/name-mirror.js';
import { ReplicatedFile } from '#dist/server/replica/replicated-file.js';
import { ShownNames } from '#dist/server/replica/shown-names.js';
import { FAILURE_TIMEOUT_MS, HANG_MS, LEASE_MS, simulate } from './simulation.mjs';

const REPLICATED = { config: { replicas: 2 } };
const VOTED_OUT_MS = 1.3 * FAILURE_TIMEOUT_MS;

function appendInStore(sim, node, path, text) {
  const inode = sim.disk(node).get(path);
  inode.write(Buffer.from(text), inode.size);
}

async function cutOff(sim, node, others, meanwhile = () => undefined) {
  sim.network.partition([node], others);
  meanwhile();
  await sim.sleep(VOTED_OUT_MS);
  sim.network.heal();
  await sim.sleep(3 * LEASE_MS);
}

async function contentsIn(fs, directory) {
  const names = await fs.readdir(directory);
  return (await Promise.all(names.map((name) => fs.readFile(`${directory}/${name}`, 'utf8')))).sort();
}

/** Makes the next call of a method wait first. */
function delayOnce(prototype, method, wait) {
  const original = prototype[method];
  prototype[method] = async function (...args) {
    prototype[method] = original;
    await wait();
    return original.apply(this, args);
  };
}

describe('a primary that is voted out while it makes a file', () => {
  it("does not take the new file's descriptor for another program's, and so leaves no conflict", () =>
    simulate(
      { a: {}, b: {}, c: {} },
      async (sim) => {
        delayOnce(ReplicatedFile.prototype, 'stat', () => {
          sim.process('a').freeze(VOTED_OUT_MS + LEASE_MS);
          return sim.sleep(2 * VOTED_OUT_MS);
        });
        const making = Promise.allSettled([sim.fs('a').open('/file', 'a')]);
        await sim.sleep(VOTED_OUT_MS);
        await sim.fs('c').appendFile('/file', 'new');
        await making;
        await sim.sleep(HANG_MS);
        assert.deepEqual(await contentsIn(sim.fs('c'), '/'), ['new']);
      },
      REPLICATED,
    ));
});

describe('a primary that is back before its successor is chosen', () => {
  it("has the user's file taken back as a copy, so that those who have it open see later writes", () =>
    simulate(
      { a: { '/file': 'old' }, b: {}, c: {} },
      async (sim) => {
        await sim.service('c').replicate('/file', 2);
        await sim.sleep(LEASE_MS);
        const file = await sim.fs('c').open('/file', 'r+');
        const { decideAll } = Election.prototype;
        Election.prototype.decideAll = async function (view) {
          if (this.undecided.size > 0) await sim.sleep(LEASE_MS / 2);
          return decideAll.call(this, view);
        };
        sim.crash('a');
        await sim.sleep(10);
        await sim.start('a');
        await sim.sleep(3 * LEASE_MS).finally(() => Object.assign(Election.prototype, { decideAll }));

        await sim.fs('b').appendFile('/file', ' and new');
        assert.equal(await file.readFile('utf8'), 'old and new');
        assert.deepEqual(await sim.fs('c').readdir('/'), ['file']);
      },
      REPLICATED,
    ));
});

describe('a primary that is voted out while it sends a copy', () => {
  async function outvoteWhileSending(sim) {
    delayOnce(Copier.prototype, 'sendContents', () => sim.sleep(2 * VOTED_OUT_MS));
    sim
      .service('a')
      .replicate('/file', 3)
      .catch(() => undefined);
    await sim.sleep(LEASE_MS / 10);
    sim.process('a').freeze(VOTED_OUT_MS + LEASE_MS);
    await sim.fs('e').appendFile('/file', ' and new');
    await sim.sleep(HANG_MS);
  }

  it('keeps its old copy if a program has that open too', () =>
    simulate(
      { a: {}, b: {}, c: {}, d: {}, e: {} },
      async (sim) => {
        await sim.fs('a').writeFile('/file', 'old');
        const held = sim.disk('a').get('/file');
        held.opens++;
        await outvoteWhileSending(sim);
        held.write(Buffer.from(' and direct'), held.size);
        await sim.sleep(3 * LEASE_MS);
        assert.deepEqual(await contentsIn(sim.fs('e'), '/'), ['old and direct', 'old and new']);
      },
      REPLICATED,
    ));

  it("does not take its own descriptor for another program's, and so leaves no conflict", () =>
    simulate(
      { a: {}, b: {}, c: {}, d: {}, e: {} },
      async (sim) => {
        await sim.fs('a').writeFile('/file', 'old');
        await outvoteWhileSending(sim);
        assert.deepEqual(await contentsIn(sim.fs('e'), '/'), ['old and new']);
      },
      REPLICATED,
    ));
});

describe('a directory that loses a name while its node checks that all have copies', () => {
  it('can be listed once that node is lost', () =>
    simulate(
      { a: {}, b: {}, c: {} },
      async (sim) => {
        const fs = sim.fs('a');
        await fs.mkdir('/d');
        await fs.writeFile('/d/gone', '');
        await fs.writeFile('/d/kept', '');
        await sim.sleep(LEASE_MS);
        const { prototype } = ShownNames;
        const { read } = prototype;
        const removed = new Promise((resolve) => {
          prototype.read = async function (...args) {
            const page = await read.apply(this, args);
            if (!page.names.includes('gone')) return page;
            prototype.read = read;
            await fs.unlink('/d/gone').then(resolve);
            return page;
          };
        });
        await Promise.all([removed, sim.service('a').replicate('/d/kept', 3)]);
        while ((await sim.service('b').status()).underReplicated > 0) await sim.sleep(10);
        sim.crash('a');

        assert.deepEqual(await sim.fs('c').readdir('/d'), ['kept']);
      },
      REPLICATED,
    ));
});

describe('a copy that another program writes to', () => {
  it('gets a number of its own, though the file had taken its number', () =>
    simulate(
      { a: { '/d/f': 'same' }, b: { '/d/f': 'same' }, c: {} },
      async (sim) => {
        const fs = sim.fs('c');
        await sim.service('c').migrate('/d/f', 'b');
        await fs.appendFile('/d/f', '+');
        appendInStore(sim, 'a', '/d/f', 'direct');
        await sim.sleep(3 * LEASE_MS);

        const stats = await Promise.all((await fs.readdir('/d')).map((name) => fs.stat(`/d/${name}`)));
        assert.equal(new Set(stats.map(({ ino }) => ino)).size, 2);
        assert.deepEqual(await contentsIn(fs, '/d'), ['same+', 'same+direct']);
      },
      REPLICATED,
    ));

  it('stays, though its node is cut off before it can tell the primary', () =>
    simulate(
      { a: { '/d': {} }, b: {}, c: {} },
      async (sim) => {
        const file = await sim.fs('a').open('/d/f', 'w');
        await file.write('written');
        await file.sync();
        await cutOff(sim, 'b', ['a', 'c'], () => appendInStore(sim, 'b', '/d/f', ' direct'));
        await file.close();

        assert.deepEqual(await contentsIn(sim.fs('c'), '/d'), ['written', 'written direct']);
      },
      REPLICATED,
    ));
});

describe('a primary that another program writes to as a change begins', () => {
  it('is copied again', () =>
    simulate(
      { a: { '/d': {} }, b: {}, c: {} },
      async (sim) => {
        await sim.fs('a').writeFile('/d/f', 'data');
        await sim.sleep(LEASE_MS);
        // The secondary looks at its copy when it hears that the file is about to change.
        const disk = sim.disk('b');
        const find = disk.find.bind(disk);
        disk.find = (path) => {
          if (path !== '/d/f') return find(path);
          disk.find = find;
          appendInStore(sim, 'a', '/d/f', ' direct');
          return find(path);
        };
        await sim.fs('a').chmod('/d/f', 0o600);
        await sim.sleep(3 * LEASE_MS);

        assert.deepEqual([sim.store('a'), sim.store('b')], [{ '/d/f': 'data direct' }, { '/d/f': 'data direct' }]);
      },
      REPLICATED,
    ));
});

describe('a node that was voted out', () => {
  it("keeps the user's file as a copy of one that is open, through the loss of its primary", () =>
    simulate(
      { a: {}, b: { '/d/f': 'data' }, c: {}, d: {} },
      async (sim) => {
        await sim.service('a').replicate('/', 2);
        await sim.sleep(LEASE_MS);
        const opening = sim.sleep(VOTED_OUT_MS - 200).then(() => sim.fs('a').open('/d/f', 'r+'));
        await cutOff(sim, 'b', ['a', 'c', 'd']);
        sim.crash('c');
        const file = await opening;
        await file.write('more');
        await file.close();

        assert.deepEqual([sim.store('b'), sim.store('d')], [{ '/d/f': 'more' }, { '/d/f': 'more' }]);
      },
      REPLICATED,
    ));

  it('still hides the copies in a mirror that it was about to make its own', () =>
    simulate(
      { a: {}, b: {}, c: { '/d/f': 'data' } },
      async (sim) => {
        await sim.service('c').replicate('/', 2);
        // Node a mirrors /d for c. To make a name there it needs a part of its own, which b is to mirror.
        const disk = sim.disk('b');
        const make = disk.make.bind(disk);
        let absence;
        disk.make = (path, file) => {
          if (path === '/d') absence ??= cutOff(sim, 'a', ['b', 'c']);
          return make(path, file);
        };
        await sim.fs('a').mkdir('/d/new');
        await absence;
        await sim.fs('b').chmod('/d/f', 0o600);

        assert.deepEqual((await sim.fs('b').readdir('/d')).sort(), ['f', 'new']);
      },
      REPLICATED,
    ));
});

describe('without replicas', () => {
  for (const when of ['while its node is lost', 'after its node is back']) {
    it(`a united file keeps a write that hides its time, ${when}`, () =>
      simulate({ a: { '/d/f': 'same' }, b: { '/d/f': 'same' }, c: {} }, async (sim) => {
        const overwrite = () => {
          const inode = sim.disk('b').get('/d/f');
          const { mtimeNs } = inode.stat();
          inode.write(Buffer.from('other'), 0);
          inode.setAttributes({ mtimeNs });
        };
        const fs = sim.fs('c');
        await fs.appendFile('/d/f', '+');
        await sim.sleep(LEASE_MS);
        sim.crash('b');
        await sim.sleep(3 * LEASE_MS);
        if (when === 'while its node is lost') overwrite();
        else
          await sim
            .start('b')
            .then(() => sim.sleep(3 * LEASE_MS))
            .then(overwrite);
        await fs.appendFile('/d/f', '+');
        if (when === 'while its node is lost') await sim.start('b');
        await sim.sleep(3 * LEASE_MS);

        assert.deepEqual(await contentsIn(fs, '/d'), ['other', 'same++']);
      }));
  }

  it('a united file keeps what a program writes to it after its node was killed in a change', () =>
    simulate({ a: { '/d/f': 'same' }, b: { '/d/f': 'same' }, c: {} }, async (sim) => {
      await sim.fs('c').appendFile('/d/f', '+');
      sim.crash('a');
      await sim.sleep(10);
      appendInStore(sim, 'a', '/d/f', 'direct');
      await sim.sleep(LEASE_MS);
      await sim.start('a');
      await sim.sleep(2 * LEASE_MS);

      assert.deepEqual(await contentsIn(sim.fs('c'), '/d'), ['same+', 'same+direct']);
    }));

  it('a file that is being moved keeps what a program writes to it after its node was killed in a change', () =>
    simulate({ a: { '/d/f': 'old' }, b: {}, c: {} }, async (sim) => {
      const { prototype } = Copier;
      const { add } = prototype;
      prototype.add = async function (...args) {
        prototype.add = add;
        await add.apply(this, args);
        await sim.fs('c').appendFile('/d/f', '+');
        sim.crash('a');
        appendInStore(sim, 'a', '/d/f', 'direct');
      };
      await Promise.allSettled([sim.service('c').migrate('/d/f', 'b')]);
      await sim.sleep(LEASE_MS);
      await sim.start('a');
      await sim.sleep(2 * LEASE_MS);

      assert.deepEqual(await contentsIn(sim.fs('c'), '/d'), ['old+', 'old+direct']);
    }));

  it('a move whose old node was killed just before its end is complete when that node is back', () =>
    simulate({ a: { '/d/f': 'data' }, b: {}, c: {} }, async (sim) => {
      const { prototype } = Migration;
      const { dropOwnCopy } = prototype;
      prototype.dropOwnCopy = async () => {
        prototype.dropOwnCopy = dropOwnCopy;
        await sim.sleep(3 * LEASE_MS);
        sim.crash('a');
      };
      await Promise.allSettled([sim.service('c').migrate('/d/f', 'b')]);
      await sim.sleep(LEASE_MS);
      await sim.start('a');
      await sim.sleep(2 * LEASE_MS);

      assert.deepEqual([sim.store('a')['/d/f'], sim.store('b')['/d/f']], [undefined, 'data']);
    }));

  it('a file stays in the tree if the node that it is moving to is drained before the move ends', () =>
    simulate({ a: { '/d/f': 'data' }, b: {}, c: {}, d: {} }, async (sim) => {
      const service = sim.service('b');
      const { id } = service.members().find(({ name }) => name === 'c');
      const disk = sim.disk('c');
      const make = disk.make.bind(disk);
      let draining;
      disk.make = (path, file) => {
        draining ??= service.change(id, 'leaving').then(() => service.drain('c'));
        return make(path, file);
      };
      await Promise.allSettled([service.migrate('/d/f', 'c')]);
      await draining;
      await service.change(id, 'remove');

      assert.equal(await sim.fs('b').readFile('/d/f', 'utf8'), 'data');
    }));
});

describe("a rename onto a file of its secondary's own", () => {
  it('loses nothing if all nodes are killed as that secondary puts its copy aside', () =>
    simulate(
      { a: { '/in/f': 'new' }, b: { '/out/f': 'old' }, c: {} },
      async (sim) => {
        await sim.service('a').replicate('/', 2);
        await sim.sleep(3 * LEASE_MS);
        const disk = sim.disk('b');
        const rename = disk.rename.bind(disk);
        disk.rename = (from, to, ...rest) => {
          rename(from, to, ...rest);
          if (from !== '/in/f') return;
          disk.rename = rename;
          for (const node of 'abc') sim.crash(node);
        };
        sim
          .fs('a')
          .rename('/in/f', '/out/f')
          .catch(() => undefined);
        await sim.sleep(LEASE_MS);
        assert.equal(sim.process('b').isAlive, false);
        await Promise.all([...'abc'].map((node) => sim.start(node)));
        await sim.sleep(3 * LEASE_MS);

        const fs = sim.fs('c');
        const found = [...(await contentsIn(fs, '/in')), ...(await contentsIn(fs, '/out'))];
        assert(found.includes('new'), `only ${found} is left`);
      },
      REPLICATED,
    ));
});

describe("a rename whose target's primary dies in the middle", () => {
  it("takes effect, though the source's primary has taken the target over", () =>
    simulate(
      { a: { '/in/f': 'new' }, b: {}, c: {}, d: {}, e: { '/out/f': 'old' } },
      async (sim) => {
        // The source is on a, b and c, and the target on e, a and b.
        await sim.service('a').replicate('/', 3);
        await sim.sleep(LEASE_MS);
        const { prototype } = NameMirror;
        const { rename } = prototype;
        prototype.rename = async function (...args) {
          prototype.rename = rename;
          sim.crash('e');
          await sim.sleep(LEASE_MS / 2);
          return rename.apply(this, args);
        };
        const fs = sim.fs('d');
        await fs.rename('/in/f', '/out/f');

        assert.equal(sim.process('e').isAlive, false);
        assert.deepEqual([await contentsIn(fs, '/in'), await contentsIn(fs, '/out')], [[], ['new']]);
      },
      { config: { replicas: 3 } },
    ));
});

describe('a node that comes back with a hidden mirror', () => {
  it('leaves no name there in doubt when it is lost again', () =>
    simulate(
      { a: {}, b: {}, c: { '/d/f': 'old' }, d: {}, e: {} },
      async (sim) => {
        await sim.service('a').replicate('/', 3);
        await sim.sleep(LEASE_MS);
        sim.process('b').freeze(VOTED_OUT_MS);
        sim.crash('d');
        await sim.sleep(10);
        await sim.start('d');
        await sim.sleep(VOTED_OUT_MS + 2 * LEASE_MS);
        sim.crash('d');

        await sim.fs('a').writeFile('/d/new', 'new', { flag: 'wx' });
        assert.deepEqual(await contentsIn(sim.fs('a'), '/d'), ['new', 'old']);
      },
      { config: { replicas: 3 } },
    ));
});

describe('a primary that has handed a file over', () => {
  it("does not take a descriptor that it is still closing for another program's", () =>
    simulate(
      { a: {}, b: {}, c: {} },
      async (sim) => {
        const file = await sim.fs('c').open('/f', 'w');
        const { prototype } = ReplicatedFile;
        const { close } = prototype;
        prototype.close = function () {
          prototype.close = close;
          return sim.sleep(LEASE_MS).then(() => close.call(this));
        };
        const migrating = sim.service('c').migrate('/f', 'a');
        await sim.sleep(LEASE_MS / 2);
        await file.write('data');
        await file.close();
        await migrating;

        assert.deepEqual([sim.store('a'), sim.store('c')], [{ '/f': 'data' }, { '/f': 'data' }]);
      },
      REPLICATED,
    ));
});
