// After mdtest: a client on each mount creates, examines and removes empty files, all three at once.
import { rotated } from '../support/figures.mjs';
import { contest, DISTRIBUTED } from './contest.mjs';

const PRIVATE = { turns: 3, count: 3000, ageSeconds: 3 };
const SHARED = { turns: 3, count: 1000 };
const QUICK = { turns: 1, count: 100, ageSeconds: 0 };

const figure = (name, ...targets) => ({ name, unit: 'files/s', targets });

export function inPrivateDirectories(options) {
  const size = options.quick ? QUICK : PRIVATE;
  async function* workload(contender) {
    const folders = contender.mounts.map((mount, rank) => `${mount}/private-${rank}`);
    const files = folders.map((folder) => `${folder}/file-`);
    const rateOf = async (verb) => (await contender.load(verb, files, { count: size.count })).rate;
    await contender.run('mkdir', ...folders);
    yield { create: await rateOf('create') };

    await contender.rest(size.ageSeconds);
    yield { aged: await rateOf('stat'), warm: await rateOf('stat'), remove: await rateOf('remove') };
    // This fails if a file is left.
    await contender.run('rmdir', ...folders);
  }
  const judged = (name, overMergerfs) => figure(name, [overMergerfs, 'mergerfs'], [3, 'glusterfs'], [1.5, 'moosefs']);
  const figures = {
    create: judged('create, private directories', 1.3),
    aged: judged('stat after some seconds, private directories', 1),
    warm: figure('stat, warm, private directories'),
    remove: judged('remove, private directories', 1.2),
  };
  const entries = ['fedfs', 'user', 'local', 'floor', 'mergerfs', ...DISTRIBUTED];
  return contest(options, { entries, size, workload, figures });
}

/** @param naming.seed For random names, as load.c takes it. */
function inOneDirectory(options, { prefixOf, seed, ending, target }) {
  const size = options.quick ? QUICK : SHARED;
  async function* workload(contender) {
    const folders = contender.mounts.map((mount) => `${mount}/shared`);
    async function rateOf(verb, through) {
      const files = through.map((folder, rank) => `${folder}/${prefixOf(rank)}`);
      return (await contender.load(verb, files, { count: size.count, first: seed })).rate;
    }
    await contender.run('mkdir', folders[0]);
    yield { create: await rateOf('create', folders) };

    const neighbours = rotated(folders, 1);
    const [cold, warm] = [await rateOf('stat', neighbours), await rateOf('stat', neighbours)];
    yield { cold, warm, remove: await rateOf('remove', folders) };
    // This fails if a file is left.
    await contender.run('rmdir', folders[0]);
  }
  const figures = {
    create: figure(`create, one shared directory${ending}`, [target, ...DISTRIBUTED]),
    cold: figure(`stat of another node's files, cold${ending}`),
    warm: figure(`stat of another node's files, warm${ending}`),
    remove: figure(`remove, one shared directory${ending}`, [target, ...DISTRIBUTED]),
  };
  return contest(options, { size, workload, figures });
}

export const inSharedDirectory = (options) =>
  inOneDirectory(options, { prefixOf: (rank) => `file-${rank}-`, ending: '', target: 1.5 });

export const withRandomNames = (options) =>
  inOneDirectory(options, { prefixOf: () => '', seed: 1, ending: ', random names', target: 1 });
