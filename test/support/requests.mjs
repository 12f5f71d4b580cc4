// Counts the requests that processes send each other. All count but heartbeats, so unlike `requestsSent` of `stats` it
// takes in `background` messages, and a client's too. Counting sends nothing.
//
//   const requests = await requestsDuring(() => sim.fs('a').stat('/file'));   // In this process: a simulation.
//
//   const log = new RequestLog();                                             // Real processes.
//   const cluster = await startCluster(trees, { env: log.env });
//   const requests = await log.during(() => shell(mounts, 'cat $B/file'));
//
//   requests.assertAtMost(0.05, files.length);                                // A failure lists them by message.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { createRequire } from 'node:module';
import path from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { makeScratch, removeScratch } from './cluster.mjs';
import { onRequest } from './request-tap.mjs';

/** What work leaves behind, such as deferred closes, has been sent once nothing has been for this long. */
const QUIET_MS = 300;
const MAX_QUIET_TRIES = 10;

/** Such as `toHomeFiles.open`, by the message's id. */
function messageNames() {
  const require = createRequire(import.meta.url);
  const folder = path.dirname(require.resolve('#dist/net/rpc/messages/membership.js'));
  const files = fs.readdirSync(folder).filter((file) => file.endsWith('.js'));
  const exported = files.flatMap((file) => Object.entries(require(path.join(folder, file))));
  const rows = exported.flatMap(([table, value]) =>
    value.retry ? [[table, value]] : Object.entries(value).map(([name, row]) => [`${table}.${name}`, row]),
  );
  return new Map(rows.filter(([, row]) => row?.retry).map(([name, { id }]) => [id, name]));
}

class Requests {
  /** @param sent The `id`, `from` and `to` of each. */
  constructor(sent) {
    this.sent = sent;
    this.total = sent.length;
  }

  /** Counts by the message's name, the highest first. */
  get byMessage() {
    const [names, counts] = [messageNames(), new Map()];
    for (const { id } of this.sent) counts.set(names.get(id), (counts.get(names.get(id)) ?? 0) + 1);
    return Object.fromEntries([...counts].sort(([, one], [, other]) => other - one));
  }

  /** The requests that the process with the most has sent or been sent. */
  get ofBusiest() {
    const byProcess = new Map();
    for (const request of this.sent) {
      for (const id of [request.from, request.to]) (byProcess.get(id) ?? byProcess.set(id, []).get(id)).push(request);
    }
    return new Requests([...byProcess.values()].reduce((most, each) => (each.length > most.length ? each : most), []));
  }

  toString() {
    const counts = Object.entries(this.byMessage).map(([name, count]) => `${count} ${name}`);
    return `${this.total} requests (${counts.join(', ')})`;
  }

  /** With FEDFS_SHOW_COUNTS it also prints the counts that pass. */
  assertAtMost(limit, operations = 1) {
    const each = Number((this.total / operations).toFixed(3));
    const summary = `${each} for each of ${operations}, where ${limit} are allowed: ${this}`;
    assert.ok(this.total <= limit * operations, summary);
    if (process.env.FEDFS_SHOW_COUNTS) console.log(`      ${summary}`);
  }
}

/** Of all the nodes and clients that run in this process. */
export async function requestsDuring(work) {
  const sent = [];
  const stop = onRequest((request) => sent.push(request));
  try {
    await work();
  } finally {
    stop();
  }
  return new Requests(sent);
}

/** The requests of all the processes that are started with `env`. */
export class RequestLog {
  #folder = makeScratch();
  #file = path.join(this.#folder, 'requests');
  env = {
    NODE_OPTIONS: `${process.env.NODE_OPTIONS ?? ''} --import=${new URL('request-tap.mjs', import.meta.url)}`,
    FEDFS_TEST_REQUEST_LOG: this.#file,
  };

  constructor() {
    fs.writeFileSync(this.#file, '');
    fs.chmodSync(this.#file, 0o666);
  }

  /** Leaves out what earlier work has left behind, and takes in what `work` does. */
  async during(work) {
    const start = await this.#lengthOnceQuiet();
    await work();
    const end = await this.#lengthOnceQuiet();
    const lines = fs.readFileSync(this.#file, 'latin1').slice(start, end).split('\n').slice(0, -1);
    return new Requests(lines.map((line) => JSON.parse(line)));
  }

  close() {
    removeScratch(this.#folder);
  }

  async #lengthOnceQuiet() {
    for (let tries = 1; ; tries++) {
      const { size } = fs.statSync(this.#file);
      await sleep(QUIET_MS);
      if (fs.statSync(this.#file).size === size || tries === MAX_QUIET_TRIES) return size;
    }
  }
}
