import { setTimeout as sleep } from 'node:timers/promises';
import { compile, Peer } from '../support/peer.mjs';

/** By the names that `--peers` takes. */
export const CONTENDERS = {
  fedfs: { name: 'FedFS' },
  local: { name: 'plain directory' },
  mergerfs: { name: 'mergerfs' },
  glusterfs: { name: 'GlusterFS' },
  moosefs: { name: 'MooseFS' },
};

/** All of them let the kernel keep names and attributes for a second. */
const KERNEL_CACHE_MS = 1200;
/** No layout beforehand, which would make the file anew, and no eviction: the workloads see to both. */
const FIO_OPTIONS = {
  name: 'job',
  'output-format': 'json',
  ioengine: 'psync',
  thread: 1,
  fallocate: 'none',
  create_on_open: 1,
  invalidate: 0,
  disk_util: 0,
  clocksource: 'clock_gettime',
};

let loadProgram;

/** The command line of load.c. */
export function loadCommand(verb, paths, { seconds = 3600, count = 1, first = 0, total = 0 } = {}) {
  loadProgram ??= compile(new URL('load.c', import.meta.url), '-pthread');
  return [loadProgram, verb, seconds, count, first, total, ...paths].map(String);
}

/** A running file system with three mounts, and the means to time work on it. */
export class Contender {
  #peer;
  #countsProcessor;
  #lastLoadMs = 0;

  /** @param options.cpu Time is that which the processors spend on the servers and the client, not the clock's. */
  static async start({ kind, env }, { cpu }) {
    return new Contender(await Peer.start(kind, env), cpu);
  }

  constructor(peer, countsProcessor) {
    [this.#peer, this.#countsProcessor] = [peer, countsProcessor];
    Object.assign(this, { kind: peer.kind, mounts: peer.mounts, stores: peer.stores });
  }

  run(...command) {
    return this.#peer.run(...command);
  }

  close() {
    return this.#peer.close();
  }

  /** `work` gives `{ done, seconds }`, to which this adds `rate`. */
  async #measure(work) {
    const before = this.#countsProcessor && this.#peer.processorSeconds();
    const result = await work();
    // The kernel counts in hundredths.
    const seconds = this.#countsProcessor ? Math.max(0.01, this.#peer.processorSeconds() - before) : result.seconds;
    return { ...result, seconds, rate: result.done / seconds };
  }

  async secondsOf(...command) {
    const { seconds } = await this.#measure(async () => {
      const startMs = performance.now();
      await this.run(...command);
      return { seconds: (performance.now() - startMs) / 1000 };
    });
    return seconds;
  }

  /** @returns `{ done, least, seconds, rate }`; see load.c. */
  async load(verb, paths, options) {
    const command = loadCommand(verb, paths, options);
    const result = await this.#measure(async () => JSON.parse(await this.run(...command)));
    this.#lastLoadMs = performance.now();
    return result;
  }

  /**
   * Writes are timed until they are on disk. The fsync of MooseFS does not wait for that, so the disk is synced too.
   *
   * @returns `{ bytes, rate }`, the rate in calls a second.
   */
  fio(filename, { rw, bs, seconds, ...more }) {
    const isWrite = rw.endsWith('write');
    const limit = { runtime: `${Math.round(1000 * seconds)}ms`, end_fsync: Number(isWrite) };
    const options = Object.entries({ ...FIO_OPTIONS, filename, rw, bs, ...limit, ...more });
    return this.#measure(async () => {
      const output = await this.run('fio', ...options.map(([key, value]) => `--${key}=${value}`));
      const job = JSON.parse(output.slice(output.indexOf('{'))).jobs[0][isWrite ? 'write' : 'read'];
      if (job.io_bytes === 0) throw new Error(`fio moved nothing with --rw=${rw}.`);
      const syncSeconds = isWrite ? await this.syncDisk() : 0;
      return { done: job.total_ios, bytes: job.io_bytes, seconds: Math.max(1, job.runtime) / 1000 + syncSeconds };
    });
  }

  /** @returns the seconds that it took. */
  syncDisk() {
    return this.secondsOf('sync', '-f', this.stores[0]);
  }

  /** Makes the stores' files cold, and the pages that mounts have of `files`. */
  async evict(...files) {
    await this.syncDisk();
    await this.load('evict', [...files, ...this.stores]);
  }

  /** Usually the others' turns have taken that long already. */
  untilKernelForgets() {
    return sleep(Math.max(0, this.#lastLoadMs + KERNEL_CACHE_MS - performance.now()));
  }
}
