// Four readers on the second mount go through a data set of 4 KiB files in a shuffled order, twice.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { makeScratch } from '../../test/support/cluster.mjs';
import { onOwnDisk } from '../support/disks.mjs';
import { loadCommand } from './contender.mjs';
import { contest, DISTRIBUTED } from './contest.mjs';

const FULL = { files: 5000, turns: 3 };
const QUICK = { files: 300, turns: 1 };
/** As load.c has it. */
const FILES_PER_DIRECTORY = 100;
const THREADS = 4;
const IMMUTABLE = JSON.stringify([{ path: '/set', immutable: true }]);

const forEachThread = (folder) => Array(THREADS).fill(`${folder}/set`);

/** Those who serve plain directories all serve this one. */
function makeStore(directories) {
  const store = makeScratch();
  fs.mkdirSync(`${store}/set`);
  const [program, ...args] = loadCommand('fill', forEachThread(store), { count: directories });
  execFileSync(program, args);
  return store;
}

function compete(options, size) {
  const directories = size.files / FILES_PER_DIRECTORY;
  const env = { PEER_STORE: makeStore(directories) };
  const entries = [
    { key: 'fedfs', env },
    { key: 'fedfs', name: 'FedFS, immutable', env: { ...env, FEDFS_POLICIES: IMMUTABLE } },
    ...['local', 'floor', 'mergerfs'].map((key) => ({ key, env })),
    ...DISTRIBUTED,
  ];

  async function prepare(contender) {
    if (!DISTRIBUTED.includes(contender.kind)) return;
    await contender.run('mkdir', `${contender.mounts[0]}/set`);
    await contender.load('fill', forEachThread(contender.mounts[0]), { count: directories });
  }

  async function* workload(contender) {
    const readers = forEachThread(contender.mounts[1]);
    const epoch = async () => (await contender.load('epoch', readers, { count: size.files })).rate;
    await contender.evict();
    yield { cold: await epoch(), warm: await epoch() };
  }

  const figure = (name) => ({ name, unit: 'files/s', targets: [[2, ...DISTRIBUTED]] });
  const figures = {
    cold: figure('shuffled epoch of remote files, cold'),
    warm: figure('shuffled epoch of remote files, again'),
  };
  return contest(options, { entries, size, prepare, workload, figures });
}

export const run = (options) => onOwnDisk(() => compete(options, options.quick ? QUICK : FULL));
