// Every suite, in the order of running. A suite is a function of `{ quick, peers, busy, turns, cpu }`. It gives its rows, or
// `{ rows, charts, problems }`.
//
//   file, entry  where that function is; by default `run` of NAME.mjs
//   seconds      about how long it takes on two slow cores
//   needs        what it needs beyond Node
//   byName       it is left out of the default run
import fs from 'node:fs';
import { hasProgram, isRoot } from '../test/support/needs.mjs';
import { hasNamespaces } from './support/isolation.mjs';

const MOUNT = ['root', 'namespaces', '/dev/fuse', 'ip', 'gcc'];
const NFS = ['root', 'namespaces', 'ip', 'gcc', 'chattr', '/usr/include/nfsc/libnfs.h'];
const PYTHON = '/usr/bin/python3';

export const SUITES = {
  'mount-start': { file: 'mounts/start.mjs', seconds: 30, needs: MOUNT },
  'private-dirs': { file: 'mounts/metadata.mjs', entry: 'inPrivateDirectories', seconds: 60, needs: MOUNT },
  'shared-dir': { file: 'mounts/metadata.mjs', entry: 'inSharedDirectory', seconds: 50, needs: MOUNT },
  'random-names': { file: 'mounts/metadata.mjs', entry: 'withRandomNames', seconds: 50, needs: MOUNT },
  'own-file': { file: 'mounts/large-file.mjs', entry: 'ownFile', seconds: 55, needs: [...MOUNT, 'fio'] },
  'remote-file': { file: 'mounts/large-file.mjs', entry: 'remoteFile', seconds: 60, needs: [...MOUNT, 'fio'] },
  'one-file': { file: 'mounts/one-file.mjs', seconds: 40, needs: MOUNT },
  'mpi-io': { file: 'mounts/mpi-io.mjs', seconds: 60, needs: [...MOUNT, 'mpicc.openmpi', 'mpirun.openmpi'] },
  epoch: { file: 'mounts/epoch.mjs', seconds: 70, needs: MOUNT },
  imports: { file: 'mounts/imports.mjs', seconds: 35, needs: [...MOUNT, PYTHON] },
  'remote-tree': { file: 'mounts/remote-tree.mjs', entry: 'listAndRemove', seconds: 40, needs: MOUNT },
  'git-status': { file: 'mounts/remote-tree.mjs', entry: 'gitStatus', seconds: 40, needs: [...MOUNT, 'git'] },
  'source-tree': { file: 'mounts/source-tree.mjs', seconds: 50, needs: [...MOUNT, 'make'] },
  history: { file: 'mounts/source-tree.mjs', entry: 'withHistory', seconds: 45, needs: [...MOUNT, 'make'] },
  'two-copies': { file: 'mounts/source-tree.mjs', entry: 'withTwoCopies', seconds: 45, needs: [...MOUNT, 'make'] },
  'busy-host': { file: 'mounts/busy-suite.mjs', seconds: 400, needs: [...MOUNT, 'fio', PYTHON, 'taskset'] },
  operations: { seconds: 20 },
  nfs: { seconds: 85, needs: NFS },
  'slow-disks': {
    file: 'nfs/slow-disks.mjs',
    seconds: 70,
    needs: [...NFS, '/dev/fuse', '/dev/loop-control', 'mkfs.ext4'],
  },
  rdma: { seconds: 110, needs: ['root', 'qemu-system-x86_64', 'ib_read_bw'] },
  cooperative: { seconds: 30 },
  growth: { seconds: 60 },
  scale: { seconds: 90 },
  summaries: { seconds: 10 },
  remote: { seconds: 60, byName: true },
  dirmerge: { seconds: 40, byName: true },
  start: { seconds: 120, byName: true },
  memory: { seconds: 600, byName: true },
  replicas: { seconds: 250, byName: true, needs: [...MOUNT, 'ss'] },
};

export async function runSuite(name, options) {
  const { file = `${name}.mjs`, entry = 'run' } = SUITES[name];
  return (await import(`./${file}`))[entry](options);
}

function isPresent(need) {
  if (need === 'root') return isRoot;
  if (need === 'namespaces') return hasNamespaces();
  return need.startsWith('/') ? fs.existsSync(need) : hasProgram(need);
}

export const missingFor = (name) => (SUITES[name].needs ?? []).filter((need) => !isPresent(need));
