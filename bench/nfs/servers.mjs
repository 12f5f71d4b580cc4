// This folder has the servers and the client of the suite in ../nfs.mjs.
// NFS servers with the same files, each with a client (load.c) that is ready to offer it calls.
import { execFileSync, spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import path from 'node:path';
import { createInterface } from 'node:readline';
import { prepareCluster } from '../../test/support/cluster.mjs';
import { compile, Peer } from '../support/peer.mjs';

const FILES_EACH = 30;
const BLOCK_BYTES = 8192;
/** 25.6 KB on average. */
const BLOCKS_BY_FILE = [1, 1, 2, 2, 3, 4, 4, 8];

let program;

/** Deals the directories over `stores`. */
function fill(stores, directories) {
  const data = randomBytes(Math.max(...BLOCKS_BY_FILE) * BLOCK_BYTES);
  for (let index = 0; index < directories * FILES_EACH; index++) {
    const number = Math.floor(index / FILES_EACH);
    const directory = path.join(stores[number % stores.length], `d${number}`);
    if (index % FILES_EACH === 0) fs.mkdirSync(directory);
    const size = BLOCKS_BY_FILE[index % BLOCKS_BY_FILE.length] * BLOCK_BYTES;
    fs.writeFileSync(path.join(directory, `f${index % FILES_EACH}`), data.subarray(0, size));
  }
}

function clientCommand(directories, ...where) {
  program ??= compile(new URL('load.c', import.meta.url), '-lnfs', '-lm');
  return [program, directories, FILES_EACH, ...where].map(String);
}

async function withClient(server, command, args) {
  const child = spawn(command, args, { stdio: ['pipe', 'pipe', 'inherit'] });
  child.stdin.on('error', () => undefined);
  const lines = createInterface(child.stdout)[Symbol.asyncIterator]();
  async function nextLine() {
    const { value } = await lines.next();
    if (value === undefined) throw new Error('Its client ended.');
    return value;
  }
  await nextLine();
  return {
    async offer({ load, seconds, writes }) {
      child.stdin.write(`${load} ${seconds} ${writes}\n`);
      return JSON.parse(await nextLine());
    },
    close: () => (child.stdin.end(), server.close()),
  };
}

export async function startGanesha(directories) {
  const peer = await Peer.start('ganesha');
  const { pathname, hostname } = new URL(peer.nfsUrl);
  fill([pathname], directories);
  // Ganesha answers CREATE and REMOVE before they are on disk. With this attribute the kernel waits for that, as DNFS does.
  execFileSync('chattr', ['+D', ...fs.readdirSync(pathname).map((name) => path.join(pathname, name))]);
  return withClient(peer, ...peer.commandFor(...clientCommand(directories, pathname, hostname, 0)));
}

/** @param env More variables for the nodes. */
export async function startDnfs(directories, nodeCount, env) {
  const nodes = Object.fromEntries([...'abcd'].map((name) => [name, { nfs: true }]));
  const cluster = await prepareCluster(nodeCount, { nodes, env, config: { nfsRootSquash: false } });
  fill(
    cluster.nodes.map((node) => node.dir),
    directories,
  );
  // In a session of its own, as Ganesha is, since the scheduler shares the processors among sessions.
  await Promise.all(cluster.nodes.map((node) => node.start({ detached: true })));
  const [command, ...args] = clientCommand(directories, '/', '127.0.0.1', ...cluster.nodes.map((node) => node.nfsPort));
  return withClient(cluster, command, args);
}
