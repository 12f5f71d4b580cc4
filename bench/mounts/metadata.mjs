// After mdtest: a client on each mount creates, examines and removes empty files, all three at once.
import { rotated } from '../support/figures.mjs';
import { contest, DISTRIBUTED } from './contest.mjs';

const FULL = { turns: 5, rehearsalSeconds: 12, seconds: 30, phase: { count: 3000, seconds: 0.7 } };
const QUICK = { turns: 1, phase: { count: 200, seconds: 0.3 } };
const PRIVATE_TARGETS = [
  [1, 'mergerfs'],
  [3, 'glusterfs'],
  [1.5, 'moosefs'],
];

const figure = (name, targets) => ({ name, unit: 'files/s', targets });

export function inPrivateDirectories(options) {
  const size = options.quick ? QUICK : FULL;
  async function* workload(contender, turn) {
    const folders = contender.mounts.map((mount, rank) => `${mount}/private-${turn}-${rank}`);
    const files = folders.map((folder) => `${folder}/file-`);
    await contender.run('mkdir', ...folders);
    const made = await contender.load('create', files, size.phase);
    yield { create: made.rate };

    await contender.untilKernelForgets();
    const cold = await contender.load('stat', files, { ...size.phase, count: made.least });
    const warm = await contender.load('stat', files, { ...size.phase, count: cold.least });
    const removed = await contender.load('remove', files, { ...size.phase, count: made.least });
    yield { cold: cold.rate, warm: warm.rate, remove: removed.rate };
  }
  const figures = {
    create: figure('create, private directories', PRIVATE_TARGETS),
    cold: figure('stat, cold, private directories', PRIVATE_TARGETS),
    warm: figure('stat, warm, private directories'),
    remove: figure('remove, private directories', PRIVATE_TARGETS),
  };
  return contest(options, { size, workload, figures });
}

export function inSharedDirectory(options) {
  const size = options.quick ? QUICK : FULL;
  async function* workload(contender, turn) {
    const { mounts } = contender;
    const filesThrough = (some) => some.map((mount, rank) => `${mount}/shared-${turn}/file-${rank}-`);
    const [own, neighbours] = [filesThrough(mounts), filesThrough(rotated(mounts, 1))];
    await contender.run('mkdir', `${mounts[0]}/shared-${turn}`);
    const made = await contender.load('create', own, size.phase);
    yield { create: made.rate };

    const cold = await contender.load('stat', neighbours, { ...size.phase, count: made.least });
    const warm = await contender.load('stat', neighbours, { ...size.phase, count: cold.least });
    const removed = await contender.load('remove', own, { ...size.phase, count: made.least });
    yield { cold: cold.rate, warm: warm.rate, remove: removed.rate };
  }
  const figures = {
    create: figure('create, one shared directory', [[1, ...DISTRIBUTED]]),
    cold: figure("stat of another node's files, cold"),
    warm: figure("stat of another node's files, warm"),
    remove: figure('remove, one shared directory'),
  };
  return contest(options, { size, workload, figures });
}
