// One directory that all nodes change at once, each under its own ranges of names.
import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { WRITERS_PAUSE_MS } from '#dist/cluster/timing.js';
import { simulate } from '../sim/simulation.mjs';
import { requestsDuring } from '../support/requests.mjs';
import { emptyFiles, numbered } from './support.mjs';

const NODES = ['a', 'b', 'c', 'd'];
const READER = 'e';
const TREES = { a: { '/dir': {} }, b: {}, c: {}, d: {}, [READER]: {} };
const FILES_IN_ALL = 3000;
const HOUR_MS = 3_600_000;

const padded = (number, width) => String(number).padStart(width, '0');
const scattered = (rank, index) => createHash('md5').update(`${rank} ${index}`).digest('hex');

/** Makes the calls that a kernel makes around each change: it checks the directory's mode, and looks the names up. */
function likeMount(sim, node) {
  const tree = sim.fileSystem(node);
  const reach = async (...paths) => {
    const { ino, generation } = (await tree.lookup('/dir')).attributes;
    for (const path of paths) await tree.lookup(path);
    return [{ path: '/dir', ino, generation }];
  };
  const create = { mode: 0o100644, uid: 0, gid: 0 };
  return {
    async create(path) {
      const expected = await reach(path);
      await (await tree.open(path, { access: 'write', create, exclusive: true, expected })).close();
    },
    rename: async (from, to) => tree.rename(from, to, true, await reach(from, to)),
    unlink: async (path) => tree.unlink(path, await reach(path)),
  };
}

function likeLibrary(sim, node) {
  const fs = sim.fs(node);
  return {
    create: (path) => fs.writeFile(path, '', { flag: 'wx' }),
    rename: (from, to) => fs.rename(from, to),
    unlink: (path) => fs.unlink(path),
  };
}

/** The ranks go round the nodes. Each works at its own pace, so some run ahead. */
function onAllRanks(sim, ranks, work) {
  return Promise.all(
    ranks.map(async (rank, place) => {
      for (let index = 0; index < FILES_IN_ALL / ranks.length; index++) {
        await work(NODES[place % NODES.length], rank, index);
        await sim.sleep(1 + (place % 3));
      }
    }),
  );
}

const ranksBelow = (count) => numbered(count, (rank) => rank);
const NAMINGS = {
  'rank3.17': { limit: 0.1, nameOf: (rank, index) => `rank${rank}.${index}` },
  'out-0003-000017': { limit: 0.1, nameOf: (rank, index) => `out-${padded(rank, 4)}-${padded(index, 6)}` },
  '3-17 beside 30-17 and 300-17': { limit: 0.1, ranks: [3, 30, 300, 31], nameOf: (rank, index) => `${rank}-${index}` },
  'rank3.17, with three ranks on a node': {
    limit: 0.1,
    ranks: ranksBelow(12),
    nameOf: (rank, index) => `rank${rank}.${index}`,
  },
  '0003000017': { limit: 0.1, nameOf: (rank, index) => padded(rank, 4) + padded(index, 6) },
  'random ones': { limit: 1.2, nameOf: scattered },
  'file.17.3': { limit: 1.2, nameOf: (rank, index) => `file.${index}.${rank}` },
  'file.17.3, with three ranks on a node': {
    limit: 1.2,
    ranks: ranksBelow(12),
    nameOf: (rank, index) => `file.${index}.${rank}`,
  },
};

for (const [frontEnd, callsOf] of Object.entries({ 'the library': likeLibrary, 'a mount': likeMount })) {
  describe(`the requests of nodes that fill one directory as ${frontEnd} does @slow`, () => {
    for (const [naming, { limit, nameOf, ranks = ranksBelow(4) }] of Object.entries(NAMINGS)) {
      it(`are at most ${limit} for a create and for a later removal, with names like ${naming}`, () =>
        simulate(TREES, async (sim) => {
          const costOf = (call) =>
            requestsDuring(() =>
              onAllRanks(sim, ranks, (node, rank, index) => callsOf(sim, node)[call](`/dir/${nameOf(rank, index)}`)),
            );
          (await costOf('create')).assertAtMost(limit, FILES_IN_ALL);
          await sim.sleep(2 * WRITERS_PAUSE_MS);
          for (const node of [READER, 'a']) assert.equal((await sim.fs(node).readdir('/dir')).length, FILES_IN_ALL);
          (await costOf('unlink')).assertAtMost(limit, FILES_IN_ALL);
          assert.deepEqual(await sim.fs(READER).readdir('/dir'), []);
        }));
    }

    for (const temporary of ['NAME.tmp', '.NAME.part']) {
      it(`are at most 0.1 for a file that is written as ${temporary} and then renamed`, () =>
        simulate(TREES, async (sim) => {
          const write = async (node, rank, index) => {
            const [calls, name] = [callsOf(sim, node), `rank${rank}.${index}`];
            await calls.create(`/dir/${temporary.replace('NAME', name)}`);
            await calls.rename(`/dir/${temporary.replace('NAME', name)}`, `/dir/${name}`);
          };
          (await requestsDuring(() => onAllRanks(sim, ranksBelow(4), write))).assertAtMost(0.1, FILES_IN_ALL);
          assert.equal((await sim.fs(READER).readdir('/dir')).length, FILES_IN_ALL);
        }));
    }

    it("are at most 0.1 beside a reader that polls the directory's times, a missing name and the listing", () =>
      simulate(TREES, async (sim) => {
        let [isDone, made] = [false, 0];
        const poll = async (fs) => {
          for (let round = 0; !isDone; round++, await sim.sleep(1)) {
            await fs.stat('/dir');
            await assert.rejects(fs.stat('/dir/rank1.done'), { code: 'ENOENT' });
            const madeBefore = made;
            if (round % 300 === 299) assert.ok((await fs.readdir('/dir')).length >= madeBefore);
          }
        };
        const create = async (node, rank, index) => {
          await callsOf(sim, node).create(`/dir/rank${rank}.${index}`);
          made++;
        };
        const work = () => onAllRanks(sim, ranksBelow(4), create).finally(() => (isDone = true));
        (await requestsDuring(() => Promise.all([poll(sim.fs(READER)), work()]))).assertAtMost(0.1, FILES_IN_ALL);
      }));
  });
}

describe("nodes that write files, examine each other's at once, and remove their own", () => {
  const COUNT = 500;
  for (const naming of ['rank3.17', 'random ones']) {
    it(`send few requests for each, with names like ${naming}`, () =>
      simulate(TREES, async (sim) => {
        const pathOf = (rank, index) => `/dir/${NAMINGS[naming].nameOf(rank % NODES.length, index)}`;
        const costOf = (call) => {
          const work = async (node, rank) => {
            for (let index = 0; index < COUNT; index++) await call(node, rank, index);
          };
          return requestsDuring(() => Promise.all(NODES.map(work)));
        };
        await costOf((node, rank, index) => likeMount(sim, node).create(pathOf(rank, index)));
        const examining = await costOf((node, rank, index) => sim.fs(node).stat(pathOf(rank + 1, index)));
        examining.assertAtMost(0.5, NODES.length * COUNT);
        await sim.sleep(2 * WRITERS_PAUSE_MS);
        await costOf((node, rank, index) => sim.fs(node).stat(pathOf(rank + 1, index)));
        const removing = await costOf((node, rank, index) => likeMount(sim, node).unlink(pathOf(rank, index)));
        removing.assertAtMost(0.2, NODES.length * COUNT);
        assert.deepEqual(await sim.fs(READER).readdir('/dir'), []);
        for (const node of NODES) assert.deepEqual(sim.store(node), { '/dir': {} });
      }));
  }
});

describe('a directory that all nodes read, and change now and then', () => {
  it('stays cached', () =>
    simulate({ ...TREES, a: emptyFiles(100, (index) => `/dir/old${index}`) }, async (sim) => {
      const lookAtAll = () =>
        Promise.all(NODES.flatMap((node) => numbered(100, (index) => sim.fs(node).stat(`/dir/old${index}`))));
      await lookAtAll();
      await lookAtAll();
      for (let index = 0; index < 20; index++, await sim.sleep(400)) {
        await sim.fs(NODES[index % NODES.length]).writeFile(`/dir/new${index}`, '');
        assert.equal((await requestsDuring(lookAtAll)).byMessage['toManager.lookup'], undefined);
      }
    }));
});

describe('a directory that one node changes and another reads', () => {
  const timeOn = async (sim, node) => (await sim.fileSystem(node).stat('/dir')).mtimeNs;

  it('has exact times after each single change, which are soon cached', () =>
    simulate(TREES, async (sim) => {
      for (let index = 0; index < 50; index++, await sim.sleep(2)) {
        await sim.fs('a').writeFile(`/dir/${index}`, '');
        const look = async (count) => {
          while (count-- > 0) assert.equal(await timeOn(sim, 'b'), sim.disk('a').find('/dir').mtimeNs);
        };
        await look(6);
        const { byMessage } = await requestsDuring(() => look(20));
        assert.equal(byMessage['toManager.describe'], undefined);
      }
    }));

  it('keeps exact times if both go on and on, for two requests a look', () =>
    simulate(TREES, async (sim) => {
      const last = { a: 0n, b: 0n };
      const look = async (stepNs) => {
        for (const node of ['a', 'b']) {
          const timeNs = await timeOn(sim, node);
          assert.ok(timeNs >= last[node] + stepNs, `on ${node}`);
          assert.equal(timeNs, sim.disk('a').find('/dir').mtimeNs, `on ${node}`);
          last[node] = timeNs;
        }
      };
      const requests = await requestsDuring(async () => {
        for (let index = 0; index < 2000; index++, await sim.sleep(2)) {
          await sim.fs('a').writeFile(`/dir/${index}`, '');
          await look(1000n);
        }
      });
      requests.assertAtMost(2.1, 2000);
      await look(0n);
      await sim.sleep(2 * WRITERS_PAUSE_MS);
      for (let round = 0; round < 2; round++) await look(0n);
      assert.equal(last.a, last.b);
      await sim.fs('a').unlink('/dir/0');
      await look(1000n);
    }));
});

describe('a directory that several nodes hold ranges of', () => {
  /** Each node has made `/dir/NODE.0` to `/dir/NODE.4`, and holds their range. */
  const withRanges = (scenario, options) =>
    simulate(
      TREES,
      async (sim) => {
        for (let index = 0; index < 5; index++) {
          for (const node of NODES) await likeMount(sim, node).create(`/dir/${node}.${index}`);
          await sim.fs(READER).stat('/dir');
        }
        const again = () => Promise.all(NODES.map((node) => sim.fs(node).writeFile(`/dir/${node}.4`, node)));
        const { byMessage } = await requestsDuring(again);
        assert.deepEqual(
          Object.keys(byMessage).filter((name) => name.startsWith('toManager')),
          [],
        );
        await scenario(sim);
      },
      options,
    );

  it('lets one of all nodes make a name, in whichever range it lies', () =>
    withRanges(async (sim) => {
      for (const name of ['a.9', 'b.9', 'other']) {
        const make = (node) =>
          sim
            .fs(node)
            .mkdir(`/dir/${name}`)
            .then(
              () => 'made',
              ({ code }) => code,
            );
        assert.deepEqual((await Promise.all(NODES.map(make))).sort(), ['EEXIST', 'EEXIST', 'EEXIST', 'made']);
      }
    }));

  it('renames and links from one range into another', () =>
    withRanges(async (sim) => {
      await sim.fs('a').rename('/dir/a.4', '/dir/b.4');
      await sim.fs('c').link('/dir/c.4', '/dir/d.9');
      await sim.fs('c').rename('/dir/d.4', '/dir/a.9');
      for (const node of NODES) {
        const read = (name) =>
          sim
            .fs(node)
            .readFile(`/dir/${name}`, 'utf8')
            .catch(({ code }) => code);
        assert.deepEqual(await Promise.all(['a.4', 'b.4', 'd.9', 'd.4', 'a.9'].map(read)), [
          'ENOENT',
          'a',
          'c',
          'ENOENT',
          'd',
        ]);
      }
    }));

  it('shares a subdirectory that was made in a range, and never counts too few', () =>
    withRanges(async (sim) => {
      for (const node of NODES) await sim.fs(node).mkdir(`/dir/${node}.sub/deep`, { recursive: true });
      for (const node of [...NODES, READER]) assert.equal((await sim.fs(node).stat('/dir')).nlink, 1);
      await sim.fs('b').writeFile('/dir/a.sub/deep/file', '');
      await assert.rejects(sim.fs('a').rmdir('/dir/a.sub/deep'), { code: 'ENOTEMPTY' });
      await sim.sleep(2 * WRITERS_PAUSE_MS);
      for (const node of [...NODES, READER]) assert.equal((await sim.fs(node).stat('/dir')).nlink, 2 + NODES.length);
    }));

  it('is not removed while a holder has a name, and takes no names once it has been renamed', () =>
    withRanges(async (sim) => {
      for (const node of NODES)
        for (let index = 0; index < 5; index++) await sim.fs(node).unlink(`/dir/${node}.${index}`);
      await sim.fs('d').writeFile('/dir/d.last', '');
      await assert.rejects(sim.fs(READER).rmdir('/dir'), { code: 'ENOTEMPTY' });
      await sim.fs(READER).rename('/dir', '/moved');
      for (const node of NODES) await assert.rejects(sim.fs(node).writeFile(`/dir/${node}.9`, ''), { code: 'ENOENT' });
      assert.deepEqual(await sim.fs('a').readdir('/moved'), ['d.last']);
    }));

  it('shows a new mode at once, and one that another program has set within revalidate', () =>
    withRanges(async (sim) => {
      const modes = async () =>
        new Set(await Promise.all(NODES.map(async (node) => (await sim.fs(node).stat('/dir')).mode)));
      const workFor = async (ms, first) => {
        for (let index = first; index < first + ms / 100; index++, await sim.sleep(100))
          for (const node of NODES) await likeMount(sim, node).create(`/dir/${node}.${index}`);
      };
      await sim.fs(READER).chmod('/dir', 0o750);
      assert.deepEqual(await modes(), new Set([0o40750]));
      await workFor(500, 100);
      sim.disk('a').find('/dir').setAttributes({ mode: 0o700 });
      await workFor(1000, 200);
      assert.deepEqual(await modes(), new Set([0o40700]));
    }));

  it("shows a name that another program makes in one store to the holder of that name's range", () =>
    withRanges(async (sim) => {
      sim.disk('b').add({ '/dir/a.9': 'direct', '/dir/a.4': 'other' });
      for (let index = 10; index < 20; index++, await sim.sleep(100))
        await sim.fs('a').writeFile(`/dir/a.${index}`, '');
      assert.equal(await sim.fs('a').readFile('/dir/a.9', 'utf8'), 'direct');
      const contents = ['a.4', 'a.4.fedfs-conflict-a', 'a.4.fedfs-conflict-b'].map((name) =>
        sim
          .fs('a')
          .readFile(`/dir/${name}`, 'utf8')
          .catch(() => []),
      );
      assert.deepEqual((await Promise.all(contents)).flat().sort(), ['a', 'other']);
    }));

  it('lets no name that a lost holder made look absent', () =>
    withRanges(async (sim) => {
      await sim.fs('b').writeFile('/dir/b.last', '');
      sim.crash('b');
      await assert.rejects(sim.fs('a').stat('/dir/b.last'), { code: 'EIO' });
      await assert.rejects(sim.fs('a').writeFile('/dir/b.last', '', { flag: 'wx' }), { code: 'EIO' });
    }));

  const CLOCKS = {
    equal: {},
    'hours apart': { a: HOUR_MS, c: -HOUR_MS },
    'hours ahead at the reader': { [READER]: HOUR_MS },
  };
  for (const [clocks, skewsMs] of Object.entries(CLOCKS)) {
    it(`has times that move on with every change and stay put after the last, with clocks ${clocks}`, () =>
      withRanges(
        async (sim) => {
          const timesOn = async (node) => {
            const { mtimeNs, ctimeNs } = await sim.fileSystem(node).stat('/dir');
            return [mtimeNs, ctimeNs];
          };
          const last = new Map();
          const look = async (hasChanged) => {
            for (const node of [READER, ...NODES]) {
              const [times, before] = [await timesOn(node), last.get(node) ?? [0n, 0n]];
              for (const at of [0, 1]) assert.ok(times[at] - before[at] >= (hasChanged ? 1000n : 0n), `on ${node}`);
              last.set(node, times);
            }
          };
          for (let step = 0; step < 60; step++) {
            await sim.fs(NODES[step % 3]).writeFile(`/dir/${NODES[step % 3]}.${10 + step}`, '');
            await look(true);
            await sim.sleep(step % 20 === 9 ? 3 * WRITERS_PAUSE_MS : step % 3);
            await look(false);
          }
          await sim.sleep(WRITERS_PAUSE_MS);
          await look(false);
          const settled = last.get(READER);
          await sim.sleep(60_000);
          const lookAgain = async () => {
            for (const node of [READER, ...NODES]) assert.deepEqual(await timesOn(node), settled);
          };
          (await requestsDuring(lookAgain)).assertAtMost(0);
          // The next manager knows only the stores' times, and what the nodes tell it.
          await sim.join('newcomer');
          await look(false);
        },
        { skewsMs, maxDrift: 0 },
      ));
  }

  it('has the time of its last change, if nobody was shown a later one', () =>
    withRanges(async (sim) => {
      await sim.sleep(100);
      await sim.fs('c').writeFile('/dir/c.last', '');
      await sim.sleep(60_000);
      const { mtimeNs } = await sim.member('c').store.lstat('/dir');
      for (const node of [READER, 'a']) assert.equal((await sim.fileSystem(node).stat('/dir')).mtimeNs, mtimeNs);
    }));

  it('keeps a modification time that is set', () =>
    withRanges(async (sim) => {
      for (const node of NODES) await sim.fs(node).stat('/dir');
      await sim.fs('b').utimes('/dir', 5, 5);
      for (const node of [READER, ...NODES]) assert.equal((await sim.fs(node).stat('/dir')).mtimeMs, 5000);
    }));
});
