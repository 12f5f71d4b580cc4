// Memberships on the simulated network, with a checker that sees every view of every process.
import assert from 'node:assert/strict';
import { isDeepStrictEqual } from 'node:util';
import { loadHashes } from '#dist/base/hash.js';
import { joinAsClient } from '#dist/cluster/client-membership.js';
import { joinAsNode } from '#dist/cluster/join.js';
import { numberNodes } from '#dist/cluster/roster.js';
import { createRpc } from '#dist/net/rpc/create-rpc.js';
import { WITNESS } from '#dist/net/rpc/rpc.js';
import { Network } from '../sim/network.mjs';
import { Scheduler } from '../sim/scheduler.mjs';

export const FAILURE_TIMEOUT_MS = 2000;
export const LEASE_MS = FAILURE_TIMEOUT_MS / 5;
/** Far below any timeout, in virtual time. */
export const AT_ONCE_MS = 150;

class Federation {
  /** The latest process of each name. */
  processes = new Map();
  violations = [];
  warnings = [];
  /** Every view that a process has had, by epoch. */
  #views = new Map();

  constructor(names, seed) {
    this.scheduler = new Scheduler(seed);
    this.network = new Network(this.scheduler);
    this.random = this.scheduler.random;
    this.names = names;
    this.nodes = numberNodes(names.map((name) => ({ name, address: { host: name, port: 7000 } })));
  }

  idOf(name) {
    return this.nodes.find((node) => node.name === name).id;
  }

  membership(name) {
    return this.processes.get(name).membership;
  }

  /** Resolves with the membership once the node has joined. */
  start(name, { listenAt = { host: name, port: 7000 }, ...overrides } = {}) {
    const self = (overrides.nodes ?? this.nodes).find((node) => node.name === name).id;
    return this.#startVoter(name, listenAt, self, overrides);
  }

  /** As `fedfs join`. */
  join(name, { host = name, port = 7000, ...overrides } = {}) {
    const nodes = numberNodes((overrides.nodes ?? this.nodes).filter((node) => node.name !== name));
    return this.#startVoter(name, { host, port }, undefined, { ...overrides, nodes, isUnlisted: true });
  }

  startWitness({ nodes = this.nodes } = {}) {
    return this.#startVoter('witness', { host: 'witness', port: 7000 }, WITNESS, { nodes: numberNodes(nodes) });
  }

  async #startVoter(name, address, self, overrides) {
    const { process, options } = this.#spawn(name, overrides);
    const listener = await this.network.transportFor(process).listen(address);
    const rpc = (process.rpc = createRpc({ ...options, self, name, listener }));
    return this.#follow(process, joinAsNode({ startTimeoutMs: 600_000, ...options, own: { name, address }, rpc }));
  }

  startAll() {
    return Promise.all(this.names.map((name) => this.start(name)));
  }

  connect(name, overrides = {}) {
    const { process, options } = this.#spawn(name, overrides);
    process.rpc = createRpc(options);
    return this.#follow(process, joinAsClient({ preferred: 1, ...options, rpc: process.rpc }));
  }

  crash(...names) {
    for (const name of names) this.processes.get(name).crash();
  }

  async stop(name) {
    const process = this.processes.get(name);
    process.membership.close();
    await process.rpc.close();
  }

  /** Has `via` change a node, as in `Membership.change`. */
  change(via, name, change, options) {
    const membership = this.membership(via);
    return membership.change(membership.view.idOf(name), change, options);
  }

  /** Waits until `witness` has its vote, as far as all of `names` know. */
  async witnessed(names, limitMs) {
    const { incarnation } = this.processes.get('witness').rpc;
    const knows = (name) => this.membership(name).roster.entries.some((entry) => entry.incarnation === incarnation);
    for (const endMs = this.scheduler.nowMs + limitMs; !names.every(knows); await this.scheduler.sleep(5))
      assert(this.scheduler.nowMs < endMs, `after ${limitMs} ms the witness has no vote`);
  }

  /** What must hold between any two views, whoever had them. */
  checkHistory() {
    const views = [...this.#views].sort(([a], [b]) => a - b);
    for (const [index, [epoch, { founded, origin, members }]] of views.entries()) {
      for (const [earlierEpoch, earlier] of views.slice(0, index)) {
        if (earlier.founded !== founded) continue;
        for (const { id, name, since, incarnation } of members) {
          const then = earlier.members.find((member) => member.id === id);
          const where = `${name} in epochs ${earlierEpoch} and ${epoch}`;
          if (incarnation !== 0 && since <= earlierEpoch)
            assert.equal(then?.incarnation, incarnation, `"since" hides a break for ${where}`);
          if (earlier.origin === origin && then) assert.equal(then.name, name, `another node has the id of ${where}`);
        }
      }
    }
  }

  /** Waits until `names` share a view in which exactly `lost` are lost. @returns the time that took. */
  async agree(names, lost, limitMs) {
    const startMs = this.scheduler.nowMs;
    const describe = (name) => {
      const view = this.membership(name)?.view;
      return view && `${view.epoch} without [${view.lost.map(view.nameOf).join()}]`;
    };
    const isCurrent = (name) =>
      this.membership(name).roster.entries.every(
        ({ id, name: recorded, incarnation }) =>
          id === WITNESS || incarnation === 0 || incarnation === this.processes.get(recorded).rpc.incarnation,
      );
    for (let stepMs = 1; ; stepMs = Math.min(stepMs + 1, 50)) {
      const views = names.map(describe);
      const isAgreed = views.every((view) => view === views[0] && view?.endsWith(`[${lost.join()}]`));
      if (isAgreed && isCurrent(names[0])) return this.scheduler.nowMs - startMs;
      assert(this.scheduler.nowMs - startMs < limitMs, `after ${limitMs} ms ${names} have views ${views.join('; ')}`);
      await this.scheduler.sleep(stepMs);
    }
  }

  /** One lease after the first process has learnt of a view, none that is still in an earlier one has a lease. */
  #checkLeasesBefore(epoch) {
    for (const { name, isAlive, clock, membership } of this.processes.values()) {
      if (isAlive && membership?.view.epoch < epoch && membership.lease?.untilMs > clock.nowMs())
        this.violations.push(`${name}'s lease outlasts the grace of epoch ${epoch}`);
    }
  }

  #spawn(name, { processName = name, wallOffsetMs = 0, ...overrides }) {
    const process = this.scheduler.spawn(processName, { drift: this.random.between(-1e-6, 1e-6) });
    this.processes.set(processName, process);
    const options = {
      federation: 'test',
      secret: Buffer.from('sixteen bytes or more'),
      nodes: this.nodes,
      transport: this.network.transportFor(process),
      clock: { ...process.clock, wallMs: () => process.clock.wallMs() + wallOffsetMs },
      random: process.random,
      log: (level, message) => ({ error: this.violations, warn: this.warnings })[level]?.push(`${name}: ${message}`),
      failureTimeoutMs: FAILURE_TIMEOUT_MS,
      leaseMs: LEASE_MS,
      ...overrides,
    };
    return { process, options };
  }

  async #follow(process, joining) {
    try {
      process.membership = await joining;
    } catch (error) {
      await process.rpc.close();
      throw error;
    }
    let lastEpoch = 0;
    const record = ({ epoch }) => {
      const { entries, founded, origin, lastId } = process.membership.roster;
      const roster = { founded, origin, lastId, members: entries.filter(({ id }) => id !== WITNESS) };
      if (epoch <= lastEpoch) this.violations.push(`${process.name} went from epoch ${lastEpoch} to ${epoch}`);
      if (!isDeepStrictEqual(this.#views.get(epoch) ?? roster, roster))
        this.violations.push(`epoch ${epoch} has two views`);
      if (!this.#views.has(epoch)) this.scheduler.after(1.001 * LEASE_MS, () => this.#checkLeasesBefore(epoch));
      this.#views.set(epoch, roster);
      lastEpoch = epoch;
    };
    record(process.membership.view);
    process.membership.onView(record);
    return process.membership;
  }
}

/** Runs `scenario` once for each seed. */
export async function simulate(names, scenario, { seeds = 10 } = {}) {
  await loadHashes();
  const only = process.env.FEDFS_SEED;
  for (const seed of only ? [Number(only)] : Array.from({ length: seeds }, (_, index) => index + 1)) {
    const federation = new Federation([...names], seed);
    try {
      await federation.scheduler.run(() => scenario(federation));
      assert.deepEqual(federation.violations, []);
      federation.checkHistory();
    } catch (error) {
      throw new Error(`With FEDFS_SEED=${seed}: ${error.message}`, { cause: error });
    }
  }
}
