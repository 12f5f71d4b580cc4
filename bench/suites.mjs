// Every suite, in the order of running. A suite is a function of `{ quick, peers, cpu }`. It gives its rows, or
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

export const SUITES = {
  'mount-start': { file: 'mounts/start.mjs', seconds: 30, needs: MOUNT },
  'private-dirs': { file: 'mounts/metadata.mjs', entry: 'inPrivateDirectories', seconds: 50, needs: MOUNT },
  'shared-dir': { file: 'mounts/metadata.mjs', entry: 'inSharedDirectory', seconds: 50, needs: MOUNT },
  'own-file': { file: 'mounts/large-file.mjs', entry: 'ownFile', seconds: 55, needs: [...MOUNT, 'fio'] },
  'remote-file': { file: 'mounts/large-file.mjs', entry: 'remoteFile', seconds: 60, needs: [...MOUNT, 'fio'] },
  'one-file': { file: 'mounts/one-file.mjs', seconds: 30, needs: MOUNT },
  epoch: { file: 'mounts/epoch.mjs', seconds: 150, needs: MOUNT },
  'source-tree': { file: 'mounts/source-tree.mjs', seconds: 50, needs: [...MOUNT, 'make'] },
  history: { seconds: 45, needs: [...MOUNT, 'make'] },
  operations: { seconds: 20 },
  nfs: { seconds: 85, needs: ['root', 'namespaces', 'ip', 'gcc', 'chattr', '/usr/include/nfsc/libnfs.h'] },
  rdma: { seconds: 110, needs: ['root', 'qemu-system-x86_64', 'ib_read_bw'] },
  cooperative: { seconds: 30 },
  growth: { seconds: 60 },
  scale: { seconds: 90 },
  summaries: { seconds: 10 },
  remote: { seconds: 60, byName: true },
  dirmerge: { seconds: 40, byName: true },
  start: { seconds: 120, byName: true },
  memory: { seconds: 400, byName: true },
  replicas: { seconds: 330, byName: true, needs: [...MOUNT, 'make', 'ss'] },
};

function isPresent(need) {
  if (need === 'root') return isRoot;
  if (need === 'namespaces') return hasNamespaces();
  return need.startsWith('/') ? fs.existsSync(need) : hasProgram(need);
}

export const missingFor = (name) => (SUITES[name].needs ?? []).filter((need) => !isPresent(need));
