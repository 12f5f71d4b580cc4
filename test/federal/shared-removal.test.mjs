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
