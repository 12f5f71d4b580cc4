import assert from 'node:assert/strict';
import { simulate } from '../sim/simulation.mjs';
import { requestsDuring } from '../support/requests.mjs';
import { emptyFiles, numbered } from './support.mjs';

describe('a directory whose names all nodes keep looking up', () => {
  const NODES = ['a', 'b', 'c'];
  const PATHS = numbered(40, (index) => `/d/${index}`);
  const withReaders = (scenario) =>
    simulate({ a: {}, b: {}, c: emptyFiles(PATHS.length, (index) => PATHS[index]) }, async (sim) => {
      const lookUpAll = async () => {
        for (const name of NODES) for (const path of PATHS) await sim.fileSystem(name).stat(path);
      };
      for (let round = 0; round < 3; round++) await lookUpAll();
      await scenario(sim, lookUpAll);
    });

  it('stays cached through a change now and then', () =>
    withReaders(async (sim, lookUpAll) => {
      for (const [index, name] of [...NODES, ...NODES].entries()) {
        await sim.fs(name).writeFile(`/d/new-${index}`, '');
        (await requestsDuring(lookUpAll)).assertAtMost(0);
      }
    }));

  it('still lets one of them make a run of files with few requests', () =>
    withReaders(async (sim) => {
      const requests = await requestsDuring(async () => {
        for (let index = 0; index < 1000; index++) await sim.fs('a').writeFile(`/d/a.${index}`, '');
      });
      requests.assertAtMost(0.1, 1000);
      assert.equal((await sim.fs('b').readdir('/d')).length, PATHS.length + 1000);
    }));
});
