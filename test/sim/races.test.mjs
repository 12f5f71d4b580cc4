// Faults that strike between two steps of one change.
import { FsError } from '#dist/base/errors.js';
import assert from 'node:assert/strict';
import { Copier } from '#dist/server/home/copies/copier.js';
import { LinkFinder } from '#dist/server/home/copies/link-finder.js';
import { ReplicatedStore } from '#dist/server/replica/replicated-store.js';
import { paxosPrepare } from '#dist/net/rpc/messages/membership.js';
import { toBackupNode } from '#dist/net/rpc/messages/inventory.js';
import { toSecondary } from '#dist/net/rpc/messages/replicas.js';
import { FAILURE_TIMEOUT_MS, HANG_MS, LEASE_MS, simulate } from './simulation.mjs';

const VOTED_OUT_MS = 1.5 * FAILURE_TIMEOUT_MS;
const LOCK = { family: 'range', start: 0, end: Infinity, pid: 1, owner: 'one', type: 'exclusive' };

const nodes = (names) => Object.fromEntries([...names].map((name) => [name, {}]));
const copiesOf = (sim, path) => sim.config.nodes.flatMap(({ name }) => sim.store(name)[path] ?? []);

/** Holds up the next call of a method, or only its result, until `meanwhile` has ended. Resolves then. */
function before(object, method, meanwhile, isMadeAtOnce = false) {
  const original = object[method];
  return new Promise((resolve) => {
    object[method] = async function (...args) {
      object[method] = original;
      const result = isMadeAtOnce && (await original.apply(this, args));
      const done = meanwhile();
      resolve(done);
      await done;
      return isMadeAtOnce ? result : original.apply(this, args);
    };
  });
}

/** Until the node has been voted out, has woken, and has caught up. */
function absence(sim, name) {
  sim.process(name).freeze(VOTED_OUT_MS);
  return sim.sleep(VOTED_OUT_MS + 2 * LEASE_MS);
}

/** The next file that the node opens in its store. */
function nextFileOf(sim, name) {
  const { store } = sim.member(name);
  const { open } = store;
  return new Promise((resolve) => {
    store.open = (...args) => {
      store.open = open;
      const file = open(...args);
      resolve(file);
      return file;
    };
  });
}

describe('a primary that is voted out, and is back before its disk answers', () => {
  for (const replicas of [2, 3]) {
    it(`has its write made by its successor, on all ${replicas} copies`, () =>
      simulate(
        nodes('abcd'),
        async (sim) => {
          await sim.fs('a').writeFile('/log', '1');
          const [stored, log] = await Promise.all([nextFileOf(sim, 'a'), sim.fs('a').open('/log', 'a')]);
          const written = before(stored, 'write', () => void before(stored, 'stat', () => absence(sim, 'a'), true));
          await Promise.all([written, log.write('2')]);
          await log.write('3');
          await log.close();
          await sim.sleep(LEASE_MS);
          assert.deepEqual(copiesOf(sim, '/log'), Array(replicas).fill('123'));
        },
        { config: { replicas } },
      ));
  }

  it('does not make a file that its caller has made elsewhere meanwhile', () =>
    simulate(
      nodes('abcd'),
      async (sim) => {
        const returned = before(ReplicatedStore.prototype, 'create', () => absence(sim, 'a'));
        await Promise.all([returned, sim.fs('client').writeFile('/result', 'kept')]);
        await sim.sleep(2 * LEASE_MS);
        assert.deepEqual(await sim.fs('b').readdir('/'), ['result']);
        assert.deepEqual(copiesOf(sim, '/result'), ['kept', 'kept']);
      },
      { config: { replicas: 2 }, clients: ['client'] },
    ));
});

describe('a directory whose home is voted out after telling one backup node of it', () => {
  for (const [home, unheard] of ['ac', 'bd', 'ca', 'db']) {
    it(`is not found in its own way, if ${home} cannot reach ${unheard}`, () =>
      simulate(
        nodes('abcd'),
        async (sim) => {
          const fs = sim.fs('client');
          await fs.readdir('/');
          sim.network.block(home, unheard);
          const made = await Promise.allSettled([...'0123456789'].map((name) => fs.mkdir(`/${name}`)));
          assert.deepEqual(
            made.filter(({ reason }) => reason && reason.code !== 'EIO'),
            [],
          );
        },
        { config: { placement: 'manager' }, clients: ['client'] },
      ));
  }
});

describe('a directory that a node is to get', () => {
  for (const [maker, mirror] of ['ab', 'bc', 'cd', 'da']) {
    it(`may come into view on ${mirror} meanwhile, because ${maker} is lost`, () =>
      simulate(
        nodes('abcd'),
        async (sim) => {
          await sim.fs(maker).mkdir('/out');
          const lost = before(ReplicatedStore.prototype, 'makeStandIn', () => {
            sim.crash(maker);
            return sim.sleep(LEASE_MS / 2);
          });
          await Promise.all([lost, sim.fs(mirror).writeFile('/out/new', 'text', { flag: 'wx' })]);
          assert.deepEqual(copiesOf(sim, '/out/new'), ['text', 'text']);
        },
        { config: { replicas: 2 } },
      ));
  }
});

describe('a change that is cut short', () => {
  it('is checked again for what a lost node may hold, whichever that is', async () => {
    for (const lost of 'bc') {
      await simulate(
        { ...nodes('abc'), a: { '/r/shared': {} }, [lost]: { '/r/shared/sole': 'text' } },
        async (sim) => {
          await sim.fs('client').readdir('/r');
          sim.crash(lost);
          await assert.rejects(sim.fs('client').rmdir('/r/shared'), { code: 'EIO' });
        },
        { clients: ['client'] },
      );
    }
  });

  it('is given up in time if its manager stays out of reach, whichever that is', async () => {
    const outcomes = [];
    for (const silent of 'bc') {
      await simulate(
        { ...nodes('abc'), a: { '/p/q/file': 'text', '/r': {}, '/s': {} } },
        async (sim) => {
          sim.network.block('client', silent);
          const renames = [
            ['/p/q/file', '/s/1'],
            ['/r', '/p/r'],
            ['/s/1', '/p/q/1'],
          ];
          const codeOf = (paths) =>
            sim
              .fs('client')
              .rename(...paths)
              .catch(({ code }) => code);
          outcomes.push(...(await sim.within(HANG_MS, Promise.all(renames.map(codeOf)))));
        },
        { clients: ['client'] },
      );
    }
    assert.ok(outcomes.includes('EIO'));
  });
});

describe('an open file', () => {
  for (const reader of ['a', 'client']) {
    it(`can be read by ${reader} as soon as the majority is back`, () =>
      simulate(
        { ...nodes('abc'), a: { '/file': 'text' } },
        async (sim) => {
          const file = await sim.fileSystem(reader).open('/file', { access: 'read' });
          sim.network.partition(['a', 'client'], ['b', 'c']);
          sim.network.partition(['b'], ['c']);
          await sim.sleep(2 * VOTED_OUT_MS);
          await assert.rejects(file.read(0, 4), { code: 'EIO' });
          // As if the others' ballots kept it from having one.
          sim.network.heal();
          sim.network.lose('a', paxosPrepare);
          await sim.sleep(LEASE_MS / 4);
          assert.equal(Buffer.from(await file.read(0, 4)).toString(), 'text');
        },
        { clients: ['client'] },
      ));
  }
});

describe('a lock on a file that is handed over', () => {
  const strikes = {
    'dies before it hears of it': (sim) => {
      sim.network.lose('a', toSecondary.takeOver);
      return sim.sleep(LEASE_MS / 10).then(() => sim.crash('c'));
    },
    'is voted out before it hears of it': (sim) => {
      sim.network.lose('a', toSecondary.takeOver);
      return sim.sleep(LEASE_MS / 10).then(() => sim.process('c').freeze(2 * VOTED_OUT_MS));
    },
    'takes over, and dies long after without having answered': (sim) => {
      sim.network.lose('c', toBackupNode.keep);
      return sim.sleep(4 * LEASE_MS).then(() => sim.crash('c'));
    },
  };
  for (const [what, strike] of Object.entries(strikes)) {
    it(`is kept if the successor ${what}`, () =>
      simulate(
        nodes('abcd'),
        async (sim) => {
          await sim.fs('a').writeFile('/file', 'text');
          await sim.fs('c').writeFile('/other', '');
          const open = (name) => sim.fileSystem(name).open('/file', { access: 'read-write' });
          const [holder, rival] = [await open('b'), await open('d')];
          await holder.lock(LOCK);
          await Promise.allSettled([strike(sim), sim.service('a').migrate('/file', 'c')]);
          await sim.sleep(VOTED_OUT_MS);
          await assert.rejects(rival.lock(LOCK), { code: 'EAGAIN' });
          assert.equal(Buffer.from(await holder.read(0, 4)).toString(), 'text');
        },
        { config: { replicas: 2 } },
      ));
  }
});

describe('a directory whose maker and one mirror are lost in two views', () => {
  it('is not revived by that mirror', () =>
    simulate(
      nodes('abcde'),
      async (sim) => {
        await sim.fs('b').mkdir('/old');
        await sim.sleep(LEASE_MS);
        // So it counts as up in the view without b, and never hears of that.
        sim.process('c').freeze(HANG_MS);
        sim.crash('b');
        await sim.sleep(LEASE_MS);
        sim.crash('c');
        await sim.fs('e').rename('/old', '/new');
        await Promise.all([sim.start('b'), sim.start('c')]);
        assert.deepEqual(await sim.fs('a').readdir('/'), ['new']);
      },
      { config: { replicas: 3 } },
    ));
});

describe('a rename over a file of another node, with three copies', () => {
  it('is finished though both primaries die in the middle', () =>
    simulate(
      nodes('abcde'),
      async (sim) => {
        await sim.fs('e').writeFile('/source', 'new');
        await sim.fs('d').writeFile('/target', 'old');
        const died = before(sim.member('e').store, 'rename', () => {
          for (const name of 'de') sim.crash(name);
        });
        await Promise.all([died, sim.fs('c').rename('/source', '/target')]);
        assert.deepEqual(await sim.fs('c').readdir('/'), ['target']);
        assert.equal(await sim.fs('c').readFile('/target', 'utf8'), 'new');
      },
      { config: { replicas: 3 } },
    ));
});

describe('a loss that others hear of late or never', () => {
  const config = { replicas: 2, revalidateMs: 100 };

  it('leaves an idle client its lock, though another asks as soon as there is a new primary', async () => {
    for (const phaseMs of [0, 300, 600]) {
      await simulate(
        nodes('abc'),
        async (sim) => {
          await sim.fs('a').writeFile('/f', 'one');
          const [held, rival] = await Promise.all(
            ['k', 'c'].map((name) => sim.fileSystem(name).open('/f', { access: 'read-write' })),
          );
          await held.lock(LOCK);
          await sim.sleep(phaseMs);
          sim.network.block('a', 'b');
          sim.network.block('a', 'c');
          while (sim.service('c').lostNodes().length === 0) await sim.sleep(10);
          await assert.rejects(sim.within(HANG_MS, rival.lock({ ...LOCK, owner: 'other' })), { code: 'EAGAIN' });
          await sim.within(HANG_MS, held.lock({ ...LOCK, type: 'none' }));
        },
        { config, clients: ['k'] },
      );
    }
  });

  for (const name of 'abc')
    it(`hides nothing if ${name} has only just come back, once status says that all has its copies`, () =>
      simulate(
        nodes('abcde'),
        async (sim) => {
          await sim.fs('d').writeFile('/f', 'one');
          sim.crash(name);
          await sim.sleep(2 * LEASE_MS);
          await sim.start(name);
          for (let status; !status?.healthy || status.underReplicated > 0; await sim.sleep(1))
            status = await sim.service('d').status();
          sim.crash(name);
          assert.deepEqual(await sim.within(HANG_MS, sim.fs('d').readdir('/')), ['f']);
        },
        { config, diskDelayMs: 30 },
      ));

  it('does not give a node that was voted out EEXIST for its own mkdir', () =>
    simulate(
      nodes('abc'),
      async (sim) => {
        await sim.fs('a').mkdir('/own');
        const { store } = sim.member('a');
        const refusing = before(store, 'make', async () => {
          await absence(sim, 'a');
          throw new FsError('ENOENT');
        });
        refusing.catch(() => undefined);
        await assert.rejects(sim.within(2 * HANG_MS, sim.fs('a').mkdir('/own/new')), { code: 'EIO' });
      },
      { config: { replicas: 2 } },
    ));
});

describe('a process that dies in the middle of a call', () => {
  it('has its write copied, if it was the writer', () =>
    simulate(
      nodes('abc'),
      async (sim) => {
        await sim.fs('a').writeFile('/f', 'one');
        const opening = nextFileOf(sim, 'a');
        const file = await sim.fs('k').open('/f', 'r+');
        const dying = () => (sim.crash('k'), sim.sleep(2 * LEASE_MS));
        const written = before(await opening, 'write', dying, true);
        file.write('two').catch(() => undefined);
        await written;
        await sim.sleep(LEASE_MS / 10);
        assert.deepEqual(copiesOf(sim, '/f'), ['two', 'two']);
      },
      { config: { replicas: 2 }, clients: ['k'] },
    ));

  it('has given no lock that its successor lacks, if it was the primary and its answer comes late', () =>
    simulate(
      nodes('abc'),
      async (sim) => {
        await sim.fs('a').writeFile('/f', 'one');
        const open = (name) => sim.fileSystem(name).open('/f', { access: 'read-write' });
        const [held, rival] = [await open('b'), await open('c')];
        const dying = () => (sim.crash('a'), sim.sleep(LEASE_MS / 2));
        void before(held.state.link, 'call', dying, true);
        await sim.within(HANG_MS, held.lock(LOCK));
        await assert.rejects(sim.within(HANG_MS, rival.lock({ ...LOCK, owner: 'other' })), { code: 'EAGAIN' });
      },
      { config: { replicas: 2 } },
    ));
});

describe('an open with O_TRUNC that gives a file its copies', () => {
  it('truncates it once, since another node may append in between', () =>
    simulate(
      { a: { '/f': 'old' }, b: {}, c: {} },
      async (sim) => {
        const inode = sim.disk('a').get('/f');
        const setAttributes = inode.setAttributes.bind(inode);
        const sizes = [];
        inode.setAttributes = (changes) => {
          if (changes.size !== undefined) sizes.push(changes.size);
          return setAttributes(changes);
        };
        await sim.fs('c').writeFile('/f', 'new');
        assert.deepEqual([sizes, sim.store('a'), sim.store('b')], [[0], { '/f': 'new' }, { '/f': 'new' }]);
      },
      { config: { replicas: 2 } },
    ));
});

describe('a rename across directories whose home stalls until the managers have given up', () => {
  it('does not return while another node still has the old name cached', () =>
    simulate({ a: { '/in/f': 'data', '/out': {} }, b: {}, c: {} }, async (sim) => {
      const { store } = sim.member('a');
      const { lstat } = store;
      const slowDown = () =>
        (store.lstat = (path) => (path === '/in' ? sim.sleep(100).then(() => lstat(path)) : lstat(path)));
      void before(store, 'rename', () => sim.sleep(HANG_MS + LEASE_MS).then(slowDown));
      const renaming = sim.fs('b').rename('/in/f', '/out/f');
      await sim.sleep(HANG_MS - 2 * LEASE_MS);
      assert.deepEqual(await sim.fs('c').readdir('/in'), ['f']);
      await renaming;

      assert.deepEqual(await sim.fs('c').readdir('/in'), []);
    }));
});

describe('a name that is placed on a node which has died, and is not yet voted out', () => {
  it('is made on another, if the request never left', () =>
    simulate(
      nodes('abc'),
      async (sim) => {
        const { manager } = await sim.service('a').where('/');
        const [caller, victim] = [...'abc'].filter((name) => name !== manager);
        await sim.sleep(3 * LEASE_MS);
        await sim.fs(caller).mkdir('/first');
        await sim.sleep(LEASE_MS / 2);
        sim.crash(victim);
        // The end of its connections has arrived.
        await sim.sleep(1.5);
        await Promise.all([...'0123456789'].map((name) => sim.fs(caller).mkdir(`/${name}`)));
      },
      { config: { placement: 'most-free' }, network: { minDelayMs: 1, maxDelayMs: 1, slowChance: 0 } },
    ));
});

describe('a home that opens a file for a node which has given the call up', () => {
  it('closes it again', () =>
    simulate({ a: {}, b: { '/file': 'text' }, c: {} }, async (sim) => {
      await sim.fs('a').stat('/file');
      const { store } = sim.member('b');
      const open = store.open;
      store.open = async (...args) => {
        store.open = open;
        sim.network.partition(['b'], ['a', 'c']);
        await sim.sleep(VOTED_OUT_MS);
        sim.network.heal();
        await sim.sleep(LEASE_MS);
        return store.open(...args);
      };
      await assert.rejects(sim.fs('a').open('/file', 'r+'), { code: 'EIO' });
      await sim.sleep(HANG_MS);
      assert.equal((await sim.service('b').stats()).nodes.b.openFiles, 0);
    }));
});

describe('a call that goes on into a view without some node', () => {
  it('does not call a file absent which it has itself removed there', () =>
    simulate(nodes('abcd'), async (sim) => {
      const { manager } = await sim.service('a').where('/');
      const caller = manager === 'a' ? 'b' : 'a';
      sim.disk(manager).add({ '/file': '', '/other': '' });
      await sim.sleep(3 * LEASE_MS);
      await sim.fs(caller).stat('/');
      sim.network.block(manager, caller);
      await assert.rejects(sim.fs(caller).unlink('/file'), { code: 'EIO' });
      assert.deepEqual(sim.store(manager), { '/other': '' });
    }));

  for (const caller of 'abd') {
    it(`makes a file in a directory that only that node has, on ${caller}`, () =>
      simulate({ ...nodes('abd'), c: { '/p/q/old': '' } }, async (sim) => {
        await sim.fs(caller).stat('/p/q/old');
        await sim.sleep(3 * LEASE_MS);
        sim.network.partition([caller], [...'abcd'.replace(caller, '')]);
        await sim.sleep(VOTED_OUT_MS);
        sim.crash('c');
        await sim.sleep(LEASE_MS / 2);
        const writing = sim.fs(caller).writeFile('/p/q/new', 'text');
        sim.network.heal();
        await writing;
        assert.equal(sim.store(caller)['/p/q/new'], 'text');
      }));
  }
});

describe('a node that makes its copy of a new file only after it was voted out', () => {
  it('does not bring the file back', () =>
    simulate(
      nodes('abc'),
      async (sim) => {
        const { manager } = await sim.service('a').where('/');
        const [writer, late] = [...'abc'].filter((name) => name !== manager);
        await sim.fs(writer).writeFile('/first', '');
        const away = absence(sim, late);
        await sim.fs(writer).writeFile('/file', 'text');
        await sim.fs(writer).unlink('/file');
        await away;
        assert.deepEqual(copiesOf(sim, '/file'), []);
      },
      { config: { replicas: 3 } },
    ));
});

describe('an rmdir whose home is voted out after reaching only one of two mirrors', () => {
  for (const unreached of [0, 1]) {
    it(`leaves no directory behind, if that is mirror ${1 - unreached}`, () =>
      simulate(
        nodes('abcde'),
        async (sim) => {
          const { manager } = await sim.service('a').where('/');
          const home = manager === 'a' ? 'b' : 'a';
          await sim.fs(home).mkdir('/dir');
          await sim.sleep(3 * LEASE_MS);
          const mirrors = [...'abcde'].filter((name) => name !== home && '/dir' in sim.store(name));
          sim.network.block(home, mirrors[unreached]);
          const removing = sim.fs(mirrors[1 - unreached]).rmdir('/dir');
          await sim.sleep(100);
          sim.crash(home);
          await removing;
          await assert.rejects(sim.fs(manager).stat('/dir'), { code: 'ENOENT' });
        },
        { config: { replicas: 3 } },
      ));
  }
});

describe('a file that is linked while it is being moved', () => {
  it('stays where it is, under both names', () =>
    simulate({ a: { '/one/file': 'text', '/two/other': '' }, b: {}, c: {} }, async (sim) => {
      const linked = before(Copier.prototype, 'add', () => sim.fs('c').link('/one/file', '/two/link'));
      await assert.rejects(sim.service('c').migrate('/one/file', 'b'), /several links/);
      await linked;
      for (const path of ['/one/file', '/two/link']) assert.equal(await sim.fs('c').readFile(path, 'utf8'), 'text');
    }));
});

describe('the last file that lacks copies', () => {
  it('leaves no repair pending if it is removed while its links are sought', () =>
    simulate(
      nodes('ab'),
      async (sim) => {
        await sim.fs('a').mkdir('/dir');
        await sim.sleep(3 * LEASE_MS);
        sim.disk('a').add({ '/dir/file': 'text' });
        sim.disk('a').link('/dir/file', '/dir/link');
        const removed = before(LinkFinder.prototype, 'run', async () => {
          await sim.sleep(LEASE_MS);
          for (const path of ['/dir/link', '/dir/file']) await sim.fs('a').unlink(path);
        });
        await sim.sleep(2 * LEASE_MS);
        await sim.fs('a').link('/dir/file', '/dir/third');
        await sim.fs('a').unlink('/dir/third');
        await removed;
        await sim.sleep(3 * LEASE_MS);
        assert.equal((await sim.service('a').status()).underReplicated, 0);
      },
      { config: { replicas: 2 } },
    ));
});

describe('a hard link that is found while its file gets its first copy', () => {
  it('reaches that copy', () =>
    simulate({ a: { '/one/file': 'text', '/two/other': '' }, b: {} }, async (sim) => {
      sim.disk('a').link('/one/file', '/two/link');
      const [{ complete }, { run }] = [Copier.prototype, LinkFinder.prototype];
      let found;
      Copier.prototype.complete = function (...args) {
        // The names for the new copy have been listed by the time that their directories are made there.
        void before(this.replicas.folders, 'ensure', () => {
          found = this.ensureRecord('/two/link');
          return sim.sleep(1);
        });
        return complete.apply(this, args);
      };
      LinkFinder.prototype.run = () => sim.sleep(LEASE_MS);
      try {
        await sim.service('a').replicate('/one/file', 2);
        await found;
      } finally {
        Copier.prototype.complete = complete;
        LinkFinder.prototype.run = run;
      }
      assert.equal(sim.store('b')['/two/link'], 'text');
    }));
});
