import { setTimeout as sleep } from 'node:timers/promises';
import { compile, Peer } from '../support/peer.mjs';

const NOBODY = '65534';

/** By the names that `--peers` takes, which are also with-peer's unless there is a `kind`. */
export const CONTENDERS = {
  fedfs: { name: 'FedFS' },
  user: { name: 'FedFS, ordinary user', kind: 'fedfs', env: { FEDFS_UID: NOBODY } },
  local: { name: 'plain directory' },
  floor: { name: 'FUSE floor' },
  mergerfs: { name: 'mergerfs' },
  glusterfs: { name: 'GlusterFS' },
  moosefs: { name: 'MooseFS' },
};

/** Runs a command, and adds a line with the times before and after. */
const TIMER = 'before=$EPOCHREALTIME; "$@" && printf "\\n%s %s" $before $EPOCHREALTIME';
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

/** The command line of load.c. */
export function loadCommand(verb, paths, { count = 1, first = 0, total = 0 } = {}) {
  const program = compile(new URL('load.c', import.meta.url), { flags: ['-pthread'] });
  return [program, verb, count, first, total, ...paths].map(String);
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

  /**
   * Times a program that works on `done` things. Entering the namespaces is left out, since it takes as long as some do.
   *
   * @returns `{ output, seconds, rate }`.
   */
  time(command, done = 1) {
    return this.#measure(async () => {
      const lines = (await this.run('env', 'LC_ALL=C', 'bash', '-c', TIMER, 'bash', ...command)).split('\n');
      const [before, after] = lines.pop().split(' ').map(Number);
      return { output: lines.join('\n'), done, seconds: after - before };
    });
  }

  /** Runs a program that times itself, and prints `{ done, seconds }`. @returns those, and `rate`. */
  async ask(command) {
    const result = await this.#measure(async () => JSON.parse(await this.run(...command)));
    this.#lastLoadMs = performance.now();
    return result;
  }

  /** See load.c. */
  load(verb, paths, options) {
    return this.ask(loadCommand(verb, paths, options));
  }

  /**
   * Writes are timed until they are on disk. The fsync of MooseFS does not wait for that, so the disk is synced too.
   *
   * @param options.seconds It stops after these, if there are any.
   * @returns `{ bytes, rate }`, the rate in calls a second.
   */
  fio(filename, { rw, bs, seconds = 0, ...more }) {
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
  async syncDisk() {
    return (await this.time(['sync', '-f', this.stores[0]])).seconds;
  }

  /** Makes the stores' files cold, and the pages that mounts have of `files`. */
  async evict(...files) {
    await this.syncDisk();
    await this.load('evict', [...files, ...this.stores]);
  }

  /**
   * Waits until the last load is `seconds` old, as it usually is after the others' turns. The peers let the kernel keep
   * names and attributes for one second.
   */
  rest(seconds = 1.2) {
    return sleep(Math.max(0, this.#lastLoadMs + 1000 * seconds - performance.now()));
  }
}
