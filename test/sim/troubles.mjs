// What happens to a federation in a fault run.
import assert from 'node:assert/strict';
import { SetupError } from '#dist/base/errors.js';
import { FAILURE_TIMEOUT_MS, LEASE_MS } from './simulation.mjs';
import { show } from './trace.mjs';

const MIN_NODES = 3;
const MAX_REPAIR_MS = 120_000;
/** These may strike before the last has been repaired. */
const RESTARTS = ['lose', 'restartAll', 'restartOthers', 'comeBack'];

export class Troubles {
  /** By process: how often it has been struck. */
  #strikes = new Map();
  #current = new Map();
  /** The node that `lose` has taken, until it is back. */
  #away;
  frozenMs = new Map();
  /** They close their files as they stop. */
  leavers = new Set();
  fullDisks = 0;

  /** @param onSlowRepair Awaited again and again once a repair has taken some seconds. */
  constructor(sim, plan, note, onSlowRepair) {
    Object.assign(this, { sim, plan, note, onSlowRepair, nodes: [...plan.nodes] });
  }

  get processes() {
    return [...this.nodes, ...this.plan.clients];
  }

  get isCalm() {
    return this.#strikes.size === 0;
  }

  /** @returns a function that says whether the process has been spared from now until then. */
  watch(name) {
    const [strikes, wasSpared] = [this.#strikes.get(name), !this.#current.has(name)];
    return () => wasSpared && this.#strikes.get(name) === strikes;
  }

  start(fault, victim) {
    const { nodes } = this;
    const [process, other] = [this.processes, nodes].map((all, at) => all[Math.floor(fault.choices[at] * all.length)]);
    const name =
      victim ?? (['crash', 'isolate', 'part', 'strand', 'block', 'freeze'].includes(fault.kind) ? process : other);
    const all = [...this.processes, ...(this.#away ? [this.#away] : [])];
    const whom = {
      block: [name, other],
      part: [name, other],
      strand: [name, ...this.plan.clients],
      join: [],
      fill: [],
      comeBack: [],
      restartAll: all,
      restartOthers: all,
    };
    const struck = whom[fault.kind] ?? [name];
    const isBusy =
      struck.some((it) => this.#current.has(it)) || (this.plan.isOrderly && this.#current.size > 0 && nodes.length < 5);
    if (isBusy && !RESTARTS.includes(fault.kind)) return;
    const what = `${fault.kind} ${name}${['block', 'part'].includes(fault.kind) ? ` ${other}` : ''}`;
    this.note(`${what} ${show({ durationMs: fault.durationMs })}`);
    const done = this.#faults[fault.kind](name, fault.durationMs, other).then(() => this.note(`end of ${what}`));
    done.catch(() => undefined);
    for (const it of struck.length > 0 ? struck : [what]) {
      this.#strikes.set(it, (this.#strikes.get(it) ?? 0) + 1);
      this.#current.set(it, done);
      if (!this.plan.isOrderly)
        done.then(
          () => this.#current.delete(it),
          () => undefined,
        );
    }
  }

  /** Waits until every fault has ended, every process knows that all are up, and every file has its copies. */
  async ended(isToRepair = true) {
    if (this.#current.size === 0) return;
    await Promise.all(this.#current.values());
    if (!isToRepair) return;
    await this.repaired();
    this.#current.clear();
  }

  async repaired() {
    const { sim } = this;
    const untilMs = sim.scheduler.nowMs + MAX_REPAIR_MS;
    for (let pauseMs = 100, status; ; pauseMs = Math.min(2 * pauseMs, LEASE_MS)) {
      await sim.sleep(pauseMs);
      const views = this.processes.map((name) =>
        show(
          sim
            .service(name)
            .members()
            .map(({ name, state, since }) => [name, state, since].join()),
        ),
      );
      status = await sim.service(this.nodes[0]).status();
      const isAsExpected = status.nodes.every(({ name, state }) => (state === 'up') === (name !== this.#away));
      if (new Set(views).size === 1 && isAsExpected && status.underReplicated === 0) return;
      assert.ok(sim.scheduler.nowMs < untilMs, `The copies are not restored\n  ${show(status)}`);
      if (sim.scheduler.nowMs > untilMs - MAX_REPAIR_MS + 2 * FAILURE_TIMEOUT_MS) await this.onSlowRepair?.();
    }
  }

  #faults = {
    crash: async (name, durationMs) => {
      this.sim.crash(name);
      await this.sim.sleep(durationMs);
      await this.#restart(name);
    },
    lose: async (name, durationMs) => {
      this.sim.crash(name);
      this.#away = name;
      this.nodes = this.nodes.filter((it) => it !== name);
      await this.sim.sleep(durationMs);
    },
    restartAll: (_name, durationMs) => this.#nextJob(durationMs, true),
    restartOthers: (_name, durationMs) => this.#nextJob(durationMs, false),
    comeBack: async () => {
      const name = this.#away;
      if (!name) return;
      await this.sim.join(name);
      this.nodes.push(name);
      this.#away = undefined;
    },
    isolate: async (name, durationMs) => {
      this.sim.network.partition(
        [name],
        this.processes.filter((it) => it !== name),
      );
      await this.#heal(durationMs);
    },
    part: async (name, durationMs, other) => {
      if (name !== other) this.sim.network.partition([name], [other]);
      await this.#heal(durationMs);
    },
    /** With the clients, which can then still renew their leases with it. */
    strand: async (name, durationMs) => {
      this.sim.network.partition(
        [name, ...this.plan.clients],
        this.nodes.filter((it) => it !== name),
      );
      await this.#heal(durationMs);
    },
    block: async (name, durationMs, other) => {
      this.sim.network.block(name, other);
      await this.#heal(durationMs);
    },
    freeze: async (name, durationMs) => {
      this.sim.process(name).freeze(durationMs);
      this.frozenMs.set(name, (this.frozenMs.get(name) ?? 0) + durationMs);
      await this.sim.sleep(durationMs);
    },
    fill: async (name, durationMs) => {
      const disk = this.sim.disk(name);
      const { capacityBytes } = disk;
      disk.capacityBytes = disk.bytesUsed;
      this.fullDisks++;
      await this.sim.sleep(durationMs);
      disk.capacityBytes = capacityBytes;
    },
    join: async () => {
      const name = `j${this.#strikes.size}${this.nodes.length}`;
      await this.sim.join(name);
      this.nodes.push(name);
    },
    leave: async (name) => {
      if (this.nodes.length <= MIN_NODES) return;
      this.leavers.add(name);
      const via = this.nodes.find((it) => it !== name);
      await this.sim.leave(name, via, { drain: true });
      this.nodes = this.nodes.filter((it) => it !== name);
    },
    evict: async (name, durationMs) => {
      if (this.nodes.length <= MIN_NODES || this.plan.config.replicas === 1) return;
      this.sim.crash(name);
      this.nodes = this.nodes.filter((it) => it !== name);
      await this.sim.sleep(durationMs);
      await this.sim.evict(name, this.nodes[0]);
    },
  };

  /** Kills every process, and starts a new federation on the same stores, with or without that of the lost node. */
  async #nextJob(afterMs, isWithAll) {
    const { sim } = this;
    for (const each of this.processes) sim.crash(each);
    await sim.sleep(afterMs);
    const nodes = isWithAll && this.#away ? [...this.nodes, this.#away] : this.nodes;
    sim.relist(nodes);
    for (const group of [nodes, this.plan.clients]) await Promise.all(group.map((each) => this.#restart(each)));
    this.nodes = nodes;
    if (isWithAll) this.#away = undefined;
  }

  /** A suspicion can outlast its cause. */
  async #heal(afterMs) {
    await this.sim.sleep(afterMs);
    this.sim.network.heal();
    await this.sim.sleep(afterMs < FAILURE_TIMEOUT_MS / 2 ? 0 : 2 * LEASE_MS);
  }

  /** Again and again, as a service manager would. */
  async #restart(name) {
    for (let attempt = 1; ; attempt++) {
      try {
        return await this.sim.start(name, this.nodes[0]);
      } catch (error) {
        if (!(error instanceof SetupError) || attempt === 20) throw error;
        this.sim.crash(name);
        await this.sim.sleep(FAILURE_TIMEOUT_MS);
      }
    }
  }
}
