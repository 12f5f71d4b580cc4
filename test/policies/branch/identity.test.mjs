import assert from 'node:assert/strict';
import { identityOfPath } from '#dist/policies/branch/side/side-numbers.js';
import { cut } from '../../sim/branch-run.mjs';
import { FAILURE_TIMEOUT_MS, simulate } from '../../sim/simulation.mjs';

const CONFIG = { policies: [{ path: '/work', partition: 'branch' }] };

function apart(tree, scenario) {
  const run = async (sim) => {
    cut(sim, [['a'], ['b', 'c']]);
    await sim.sleep(2.4 * FAILURE_TIMEOUT_MS);
    await scenario(sim.fileSystem('a'));
  };
  return simulate({ a: tree, b: {}, c: {} }, run, { config: CONFIG });
}

describe('a side without a majority', () => {
  it('gives two directories whose paths hash alike a number each', () => {
    const paths = ['/work/119050', '/work/903559'];
    return apart({ [paths[0]]: {}, [paths[1]]: {} }, async (tree) => {
      assert.equal(identityOfPath(paths[0]).ino, identityOfPath(paths[1]).ino);
      const [one, other] = [await tree.stat(paths[0]), await tree.stat(paths[1])];
      assert.notEqual(one.ino, other.ino);
      await tree.rename(paths[0], '/work/moved');
      assert.deepEqual([(await tree.stat('/work/moved')).ino, (await tree.stat(paths[1])).ino], [one.ino, other.ino]);
    });
  });

  it('refuses a change in a directory that is no longer the one expected', () =>
    apart({ '/work/dir/file': '' }, async (tree) => {
      const { ino, generation } = await tree.stat('/work/dir');
      const expected = [{ path: '/work/dir', ino, generation }];
      await tree.rename('/work/dir/file', '/work/dir/renamed', true, expected);
      await tree.rename('/work/dir', '/work/moved', true);
      await tree.make('/work/dir', { mode: 0o40755, uid: 0, gid: 0 });
      await assert.rejects(tree.make('/work/dir/new', { mode: 0o40755, uid: 0, gid: 0 }, expected), { code: 'EIDRM' });
    }));
});
