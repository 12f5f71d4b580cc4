// Four readers on the second mount go through a data set of 4 KiB files in a shuffled order, a slice of it each turn.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { makeScratch } from '../../test/support/cluster.mjs';
import { loadCommand } from './contender.mjs';
import { contest, DISTRIBUTED } from './contest.mjs';
import { useOwnDisk } from './own-disk.mjs';

const FULL = { files: 100_000, turns: 5, fillSeconds: 20, coldSeconds: 6, warmSeconds: 0.3 };
const QUICK = { files: 1000, turns: 2, fillSeconds: 1, coldSeconds: 0.5, warmSeconds: 0.1 };
/** As load.c has it. */
const FILES_PER_DIRECTORY = 100;
const THREADS = 4;
const IMMUTABLE = JSON.stringify([{ path: '/set', immutable: true }]);

const forEachThread = (folder) => Array(THREADS).fill(`${folder}/set`);
const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);

/** Those who serve plain directories all serve this one. */
function makeStore(directories) {
  const store = makeScratch();
  fs.mkdirSync(`${store}/set`);
  const [program, ...args] = loadCommand('fill', forEachThread(store), { count: directories });
  execFileSync(program, args);
  execFileSync('sync', ['-f', store]);
  return store;
}

export function run(options) {
  const size = options.quick ? QUICK : FULL;
  const directories = size.files / FILES_PER_DIRECTORY;
  if (!options.quick) useOwnDisk();
  const store = makeStore(directories);
  const env = { PEER_STORE: store };
  const entries = [
    { kind: 'fedfs', env },
    { kind: 'fedfs', name: 'FedFS, immutable', env: { ...env, FEDFS_POLICIES: IMMUTABLE } },
    { kind: 'local', env },
    { kind: 'mergerfs', env },
    ...DISTRIBUTED,
  ];

  const imported = new Map();
  async function prepare(contender) {
    if (!DISTRIBUTED.includes(contender.kind)) return;
    await contender.run('mkdir', `${contender.mounts[0]}/set`);
    const limits = { count: directories, seconds: size.fillSeconds };
    const { done } = await contender.load('fill', forEachThread(contender.mounts[0]), limits);
    imported.set(contender, done * FILES_PER_DIRECTORY);
  }

  async function* workload(contender, turn) {
    const total = imported.get(contender) ?? size.files;
    const count = Math.floor(total / size.turns);
    const slice = { total, first: turn * count, count };
    if (!imported.has(contender)) await contender.load('forget', forEachThread(store), slice);
    else if (turn === 0) await contender.evict();
    const readers = forEachThread(contender.mounts[1]);
    const cold = await contender.load('epoch', readers, { ...slice, seconds: size.coldSeconds });
    const warm = await contender.load('epoch', readers, { ...slice, count: cold.done, seconds: size.warmSeconds });
    yield { cold: cold.rate, warm: warm.rate, total, read: cold.done, seconds: cold.seconds };
  }

  const figures = {
    cold: {
      name: 'shuffled epoch of remote files, cold',
      unit: 'files/s',
      targets: [[1.5, ...DISTRIBUTED]],
      // A median would leave out what the first slice pays for the rest.
      summarise: ({ read, seconds }) => sum(read) / sum(seconds),
    },
    warm: { name: 'the same files again, warm', unit: 'files/s' },
    total: { name: 'size of the data set', unit: 'files', isAside: true },
    read: { name: 'read in the time allowed', unit: 'files', isAside: true, summarise: ({ read }) => sum(read) },
  };
  return contest(options, { entries, size, prepare, workload, figures });
}
