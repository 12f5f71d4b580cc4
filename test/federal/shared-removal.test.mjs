import assert from 'node:assert/strict';
import { simulate } from '../sim/simulation.mjs';
import { requestsDuring } from '../support/requests.mjs';
import { emptyFiles } from './support.mjs';

const NODES = ['a', 'b', 'c', 'd'];
const FILES = 600;
const SETTLE_MS = 3000;
const partOf = (node) => emptyFiles(FILES / NODES.length, (index) => `/d/${node}.${index}`);

describe('`rm -r` of a directory that all nodes have filled', () => {
  for (const remover of NODES) {
    it(`takes about one request for each file, though node ${remover} begins with one of its own`, () =>
      simulate(Object.fromEntries(NODES.map((node) => [node, partOf(node)])), async (sim) => {
        await sim.sleep(SETTLE_MS);
        const tree = sim.fileSystem(remover);
        const names = (await tree.list('/d', 0)).entries.map(({ name }) => name);
        const requests = await requestsDuring(async () => {
          for (const name of new Set([`${remover}.0`, ...names])) {
            // As a kernel does.
            await tree.lookup(`/d/${name}`);
            await tree.unlink(`/d/${name}`);
          }
        });
        requests.assertAtMost(1.2, FILES);
        for (const node of NODES) assert.deepEqual(sim.store(node), { '/d': {} });
      }));
  }
});

describe('`rm -r` of one directory by all nodes at once', () => {
  it('removes each file once, for a few requests', () =>
    simulate(Object.fromEntries(NODES.map((node) => [node, partOf(node)])), async (sim) => {
      await sim.sleep(SETTLE_MS);
      let removed = 0;
      const removeAll = async (tree) => {
        for (const { name } of (await tree.list('/d', 0)).entries) {
          try {
            if (!(await tree.lookup(`/d/${name}`)).attributes) continue;
            await tree.unlink(`/d/${name}`);
            removed++;
          } catch (error) {
            assert.equal(error.code, 'ENOENT');
          }
        }
      };
      const requests = await requestsDuring(() => Promise.all(NODES.map((node) => removeAll(sim.fileSystem(node)))));
      requests.assertAtMost(5, FILES);
      assert.equal(removed, FILES);
      for (const node of NODES) assert.deepEqual(sim.store(node), { '/d': {} });
    }));
});

describe("a home's changes to files that another node has cached", () => {
  const paths = Object.keys(partOf('a'));
  const scenario = (work) =>
    simulate({ a: partOf('a'), b: {} }, async (sim) => {
      await sim.sleep(SETTLE_MS);
      const examine = (some) => Promise.all(some.map((path) => sim.fs('b').stat(path)));
      await examine(paths);
      await work(sim, examine);
    });

  it('share their recalls if they come one after another', () =>
    scenario(async (sim, examine) => {
      const { byMessage } = await requestsDuring(async () => {
        for (const path of paths) await sim.fs('a').chmod(path, 0o600);
      });
      assert.ok(byMessage['toHolder.recallReads'] <= paths.length / 6, JSON.stringify(byMessage));
      for (const { mode } of await examine(paths)) assert.equal(mode & 0o777, 0o600);
    }));

  for (const [how, between] of Object.entries({
    'they are slow': (sim) => sim.sleep(200),
    'that node reads each again': (sim, path) => sim.fs('b').stat(path),
  })) {
    it(`leave the other files cached if ${how}`, () =>
      scenario(async (sim, examine) => {
        for (const path of paths.slice(0, 20)) {
          await sim.fs('a').chmod(path, 0o600);
          await between(sim, path);
        }
        (await requestsDuring(() => examine(paths.slice(20)))).assertAtMost(0);
      }));
  }
});
