// A federation of production nodes in virtual time, on simulated disks and a simulated network.
import assert from 'node:assert/strict';
import { fsOver } from '#dist/frontends/library/fs.js';
import { createOperations, DescriptorTable } from '#dist/frontends/library/operations.js';
import { succeedsWithin } from '#dist/base/clock.js';
import { loadHashes } from '#dist/base/hash.js';
import { assembleClient, assembleNode, assembleWitness } from '#dist/node/assemble.js';
import { evictNode, leaveNode } from '#dist/node/remove.js';
import { MemoryDisk } from './memory-disk.mjs';
import { openMemoryStore } from './memory-store.mjs';
import { Network } from './network.mjs';
import { Scheduler } from './scheduler.mjs';

export const LEASE_MS = 1000;
export const FAILURE_TIMEOUT_MS = 5000;
/** No call may take longer, whoever has died. */
export const HANG_MS = 4 * FAILURE_TIMEOUT_MS + LEASE_MS;

/** The name of the witness's process, for `start`, `crash` and the network. */
export const WITNESS = 'witness';

const DEFAULT_CONFIG = {
  name: 'simulated',
  secret: Buffer.alloc(32, 'simulated'),
  transport: 'tcp',
  replicas: 1,
  migration: 'off',
  placement: 'local',
  minFreeBytes: 0,
  degraded: 'fail',
  revalidateMs: LEASE_MS,
  failureTimeoutMs: FAILURE_TIMEOUT_MS,
  startTimeoutMs: 30_000,
  cacheSizeBytes: 16 << 20,
  nfsAllow: [],
  nfsRootSquash: true,
  nfsSecurePorts: true,
  policies: [],
};

const nodeConfigOf = (name) => ({ name, address: { host: name, port: 7000 }, dir: `/${name}` });

class Simulation {
  /** What the processes have logged: `{ atMs, name, level, message }`. */
  log = [];
  #disks = new Map();
  /** The latest `{ process, transport, store, service }` of each name. */
  #members = new Map();
  #diskDelayMs;
  #joined = new Set();
  #drifts = new Map();

  constructor(
    trees,
    { seed = 1, config, network, diskDelayMs = 0, capacityBytes = {}, maxDrift = 1e-4, skewsMs = {}, merge, watching },
  ) {
    Object.assign(this, { skewsMs, merge, watching });
    this.maxDrift = maxDrift;
    this.scheduler = new Scheduler(seed);
    this.network = new Network(this.scheduler, network);
    this.#diskDelayMs = diskDelayMs;
    const nodes = Object.keys(trees).map(nodeConfigOf);
    this.config = { ...DEFAULT_CONFIG, ...config, nodes };
    const { clock } = this.scheduler.spawn('set-up');
    for (const [name, tree] of Object.entries(trees)) {
      this.#disks.set(name, new MemoryDisk(clock, { id: name, tree, capacityBytes: capacityBytes[name], watching }));
    }
  }

  service(name) {
    return this.#members.get(name).service;
  }

  /** A new `FileSystem`, as a front end of that process gets it. */
  fileSystem(name) {
    return this.service(name).fileSystem();
  }

  /** The library's `fs`, without its pauses for the real event loop. */
  fs(name) {
    const operations = createOperations(this.fileSystem(name), new DescriptorTable());
    return fsOver({ call: async (method, ...args) => operations[method](...args), keep: (data) => Buffer.from(data) });
  }

  /** Its `{ process, transport, store, service }`. */
  member(name) {
    return this.#members.get(name);
  }

  process(name) {
    return this.#members.get(name).process;
  }

  /** The node's `MemoryDisk`, to change it as another program would. */
  disk(name) {
    return this.#disks.get(name);
  }

  /** The node's directory as a literal tree. */
  store(name) {
    return this.disk(name).dump();
  }

  /** Starts a node, or restarts it after `crash` or `stop`. Under any other name it starts a client of `localNode`. */
  async start(name, localNode = this.config.nodes[0].name, isNew = false) {
    const { scheduler } = this;
    // Every process is told of the nodes that have joined, since all the first ones may have left.
    const names = new Set([...this.config.nodes.map((node) => node.name), ...this.#joined]);
    const config = { ...this.config, nodes: [...names].map(nodeConfigOf) };
    // A host keeps its clock through restarts.
    if (!this.#drifts.has(name)) this.#drifts.set(name, scheduler.random.between(-this.maxDrift, this.maxDrift));
    const process = scheduler.spawn(name, { drift: this.#drifts.get(name), skewMs: this.skewsMs[name] });
    const member = { process, transport: this.network.transportFor(process) };
    this.#members.set(name, member);
    const log = (level, message) => this.log.push({ atMs: scheduler.nowMs, name, level, message });
    const parts = {
      config,
      transport: member.transport,
      clock: process.clock,
      random: process.random,
      log,
      merge: this.merge,
    };
    const disk = this.disk(name);
    const listen = () => member.transport.listen(nodeConfigOf(name).address);
    if (name === WITNESS) return void (member.service = await assembleWitness({ ...parts, listener: await listen() }));
    if (!disk) return void (member.service = await assembleClient({ ...parts, localNode }));

    disk.clock = process.clock;
    const store = (member.store = openMemoryStore(disk, () => this.#diskPause(process)));
    process.onCrash(store.abandon);
    member.service = await assembleNode({ ...parts, name, store, listener: await listen(), isJoining: isNew });
    // As the `node` command does. `left` fails if the node could not flush.
    member.left = member.service.dismissed.then(() => member.service.close()).finally(() => process.crash());
    member.left.catch(() => undefined);
  }

  /** For the next job: the configuration lists just these nodes, so their ids may change. Call while none runs. */
  relist(names) {
    this.config = { ...this.config, nodes: names.map(nodeConfigOf) };
    this.#joined.clear();
  }

  /** Adds a node to the running federation: on a new disk that holds `tree`, or on its own if it had one before. */
  join(name, tree = {}, { capacityBytes } = {}) {
    if (!this.#disks.has(name)) {
      const { clock } = this.scheduler.spawn('set-up');
      this.#disks.set(name, new MemoryDisk(clock, { id: name, tree, capacityBytes, watching: this.watching }));
    }
    this.#joined.add(name);
    return this.start(name, undefined, true);
  }

  /** As `fedfs leave`, run on the process `via`. */
  leave(name, via, { drain = false } = {}) {
    return leaveNode(this.service(via), name, { drain });
  }

  /** As `fedfs evict`, run on the process `via`. */
  evict(name, via, { force = false } = {}) {
    return evictNode(this.service(via), name, { force });
  }

  /** Closes a node or client in good order, and checks that it leaves no timer running and no file open. */
  async stop(name) {
    const { process, service, store, transport } = this.#members.get(name);
    await service.close();
    await transport.close();
    await this.sleep(100);
    assert.deepEqual(
      { name, timers: process.pendingTimers, files: store?.openCount ?? 0 },
      { name, timers: 0, files: 0 },
    );
    process.crash();
  }

  /** As SIGKILL. Its disk keeps all that was written to it. */
  crash(name) {
    this.process(name).crash();
  }

  sleep(delayMs) {
    return this.scheduler.sleep(delayMs);
  }

  /** The outcome of `work`, which must come within `limitMs`. */
  async within(limitMs, work, what = 'The call') {
    const clock = { after: (delayMs, callback) => this.scheduler.after(delayMs, callback) };
    assert.ok(
      await succeedsWithin(clock, limitMs, Promise.allSettled([work])),
      `${what} does not end within ${limitMs} ms`,
    );
    return work;
  }

  #diskPause(process) {
    const { random } = this.scheduler;
    if (process.isAlive && (this.#diskDelayMs === 0 || random.fraction() < 0.7)) return undefined;
    const delayMs = this.#diskDelayMs * random.fraction() ** 4;
    return new Promise((resolve) => this.scheduler.after(delayMs, () => process.perform(resolve)));
  }
}

/**
 * Starts a node on each literal tree of `trees`, and runs `scenario`. The same arguments give the same run.
 * @param {{ seed, config, clients, witness, network, diskDelayMs, capacityBytes }} [options] All optional: settings of `Config`,
 *   the names of clients to start, whether there is a witness, the delays of `Network`, the longest pause of a disk, and `{ node: bytes }`.
 */
export async function simulate(trees, scenario, options = {}) {
  await loadHashes();
  const sim = new Simulation(trees, options);
  const run = async () => {
    const nodes = Object.keys(trees);
    await Promise.all(nodes.map((name) => sim.start(name)));
    if (options.witness) await sim.start(WITNESS);
    await Promise.all((options.clients ?? []).map((name, index) => sim.start(name, nodes[index % nodes.length])));
    return scenario(sim);
  };

  // A rejection that nobody handles would end a real node.
  let onRejection;
  const unhandled = new Promise((_, reject) => process.on('unhandledRejection', (onRejection = reject)));
  try {
    return await sim.scheduler.run(Promise.race([run(), unhandled]));
  } finally {
    process.off('unhandledRejection', onRejection);
  }
}
