// This folder has the servers and the client of the suite in ../nfs.mjs, and the suite on slow disks.
// NFS servers with the same files, each with a client (load.c) that is ready to offer it calls.
import assert from 'node:assert/strict';
import { execFileSync, spawn } from 'node:child_process';
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { createInterface } from 'node:readline';
import { prepareCluster } from '../../test/support/cluster.mjs';
import { takeTurns } from '../support/figures.mjs';
import { compile, Peer } from '../support/peer.mjs';

const FILES_EACH = 30;
const BLOCK_BYTES = 8192;
/** 25.6 KB on average. */
const BLOCKS_BY_FILE = [1, 1, 2, 2, 3, 4, 4, 8];
const MAX_BLOCKS = Math.max(...BLOCKS_BY_FILE);
const BLOCK_WORDS = BLOCK_BYTES / Int32Array.BYTES_PER_ELEMENT;

export const GANESHA = 'NFS-Ganesha';

/** Each file's place, with the directories dealt over `stores`, and the numbers that load.c gives its blocks. */
function* filesOf({ stores, directories }) {
  for (let index = 0; index < directories * FILES_EACH; index++) {
    const number = Math.floor(index / FILES_EACH);
    const length = BLOCKS_BY_FILE[index % BLOCKS_BY_FILE.length];
    yield {
      file: path.join(stores[number % stores.length], `d${number}`, `f${index % FILES_EACH}`),
      blocks: Array.from({ length }, (_, block) => index * MAX_BLOCKS + block + 1),
    };
  }
}

const blockOf = (number) => Buffer.from(new Int32Array(BLOCK_WORDS).fill(number).buffer);

function fill(dataSet) {
  for (const { file, blocks } of filesOf(dataSet)) {
    fs.mkdirSync(path.dirname(file), { recursive: true });
    fs.writeFileSync(file, Buffer.concat(blocks.map(blockOf)));
  }
}

/** What has changed in the stores, as load.c counts it. */
function changesIn(dataSet) {
  let writtenBlocks = 0;
  for (const { file, blocks } of filesOf(dataSet)) {
    const data = fs.readFileSync(file);
    const isWritten = (number, at) => blockOf(-number).equals(data.subarray(at * BLOCK_BYTES, (at + 1) * BLOCK_BYTES));
    writtenBlocks += blocks.filter(isWritten).length;
  }
  const names = dataSet.stores.flatMap((store) => fs.readdirSync(store, { recursive: true }));
  return { writtenBlocks, newFiles: names.filter((name) => /^d\d+\/new\d+$/.test(name)).length };
}

function clientCommand(directories, ...where) {
  const program = compile(new URL('load.c', import.meta.url), { flags: ['-lnfs', '-lm'] });
  return [program, directories, FILES_EACH, ...where].map(String);
}

async function withClient(server, dataSet, command, args) {
  const child = spawn(command, args, { stdio: ['pipe', 'pipe', 'inherit'] });
  child.stdin.on('error', () => undefined);
  const lines = createInterface(child.stdout)[Symbol.asyncIterator]();
  async function nextLine() {
    const { value } = await lines.next();
    if (value === undefined) throw new Error('Its client ended.');
    return value;
  }
  await nextLine();
  let latest;
  return {
    async offer({ load, seconds, writes }) {
      child.stdin.write(`${load} ${seconds} ${writes}\n`);
      return (latest = JSON.parse(await nextLine()));
    },
    /** So that each of several servers has been asked for every file. */
    async lookUpEverywhere() {
      child.stdin.write('0 0 look\n');
      await nextLine();
    },
    /** Throws unless the stores have every change that was answered. It holds only before any unstable write. */
    check() {
      assert.deepEqual(changesIn(dataSet), { writtenBlocks: latest.writtenBlocks, newFiles: latest.newFiles });
    },
    close: () => (child.stdin.end(), server.close()),
  };
}

/** @param disk Where its store is made. */
export async function startGanesha(directories, disk = os.tmpdir()) {
  const peer = await Peer.start('ganesha', { TMPDIR: disk });
  const { pathname, hostname } = new URL(peer.nfsUrl);
  const dataSet = { stores: [pathname], directories };
  fill(dataSet);
  // Ganesha answers CREATE and REMOVE before they are on disk. With this attribute the kernel waits for that, as DNFS does.
  execFileSync('chattr', ['+D', ...fs.readdirSync(pathname).map((name) => path.join(pathname, name))]);
  return withClient(peer, dataSet, ...peer.commandFor(...clientCommand(directories, pathname, hostname, 0)));
}

/**
 * @param options.env More variables for the nodes.
 * @param options.disks For each node, where its store is made.
 */
export async function startDnfs(directories, nodeCount, { env, disks } = {}) {
  const settingsOf = (rank) => ({ nfs: true, ...(disks && { dir: `${disks[rank]}/store` }) });
  const nodes = Object.fromEntries([...'abcd'].map((name, rank) => [name, settingsOf(rank)]));
  const cluster = await prepareCluster(nodeCount, { nodes, env, config: { nfsRootSquash: false } });
  const dataSet = { stores: cluster.nodes.map((node) => node.dir), directories };
  fill(dataSet);
  // In a session of its own, as Ganesha is, since the scheduler shares the processors among sessions.
  await Promise.all(cluster.nodes.map((node) => node.start({ detached: true })));
  const [command, ...args] = clientCommand(directories, '/', '127.0.0.1', ...cluster.nodes.map((node) => node.nfsPort));
  return withClient(cluster, dataSet, command, args);
}

/** Servers that take turns. One that fails is named in `problems`, and left out from then on. */
export class Servers {
  problems = [];
  #running = new Map();

  /** @param starts By name, a function that starts one. */
  async start(starts) {
    for (const [name, start] of Object.entries(starts)) {
      this.#running.set(name, undefined);
      await this.#attempt(name, async () => this.#running.set(name, await start()));
    }
  }

  async #attempt(name, work) {
    try {
      return this.#running.has(name) ? await work(this.#running.get(name)) : {};
    } catch (error) {
      this.problems.push(`${name} failed: ${error.message}`);
      this.#running.delete(name);
      return {};
    }
  }

  /** @returns `samples[name][figure]`, of `work(server)` in each turn. */
  takeTurns(work, turns) {
    const turnOf = (name) => [name, () => this.#attempt(name, work)];
    return takeTurns(Object.fromEntries([...this.#running.keys()].map(turnOf)), { turns });
  }

  check() {
    return this.takeTurns((server) => (server.check(), {}), 1);
  }

  /** The samples of a server that has not failed, then or since. */
  samplesOf(samples, name, figure) {
    return this.#running.has(name) ? samples[name][figure] : undefined;
  }

  close() {
    return Promise.all([...this.#running.values()].map((server) => server.close()));
  }
}
