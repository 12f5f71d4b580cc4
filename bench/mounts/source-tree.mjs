// Unpacking and building a C project on one mount.
import { execFileSync } from 'node:child_process';
import { makeScratch, writeTree } from '../../test/support/cluster.mjs';
import { sourceTree } from '../replicas/source-tree.mjs';
import { contest } from './contest.mjs';

const FULL = { modules: 12, turns: 5, rehearsalSeconds: 6, seconds: 25 };
const QUICK = { modules: 2, turns: 1 };

export function run(options) {
  const size = options.quick ? QUICK : FULL;
  const [scratch, tree] = [makeScratch(), sourceTree(size.modules)];
  writeTree(`${scratch}/source`, tree);
  execFileSync('tar', ['-cf', `${scratch}/source.tar`, '-C', `${scratch}/source`, '.']);

  async function* workload(contender, turn) {
    const folder = `${contender.mounts[0]}/source-${turn}`;
    await contender.run('mkdir', folder);
    const unpack = await contender.secondsOf('tar', '-xf', `${scratch}/source.tar`, '-C', folder);
    const build = await contender.secondsOf('make', '-j2', '-C', folder);
    await contender.run('test', '-x', `${folder}/program`);
    yield { unpack: 1000 * unpack, build: 1000 * build };
  }
  const figures = {
    unpack: { name: `unpack ${Object.keys(tree).length} files`, unit: 'ms' },
    build: { name: 'build them', unit: 'ms' },
  };
  return contest(options, { size, workload, figures });
}
