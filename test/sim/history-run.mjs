// Runs a plan, in which nobody dies, and holds all that happens against the model.
import assert from 'node:assert/strict';
import { isDeepStrictEqual } from 'node:util';
import { Actor } from './actor.mjs';
import { Checker } from './checker.mjs';
import { abridge, describeFile, initialState, predict, treeOf } from './model.mjs';
import { times } from './plan.mjs';
import { HANG_MS, simulate } from './simulation.mjs';
import { show } from './trace.mjs';

const CROWD_NAMES = 1100;
const isOfCrowd = (name) => name.includes('idle-');

class HistoryRun {
  #actors = new Map();
  #events = 0;
  #reshapings = [];
  #reshapingErrors = [];

  constructor(sim, plan, trace) {
    Object.assign(this, { sim, plan, trace });
    this.checker = new Checker(initialState(Object.assign({}, ...Object.values(plan.trees))), plan.names);
  }

  async run() {
    const { sim, plan } = this;
    for (let index = 0; index < plan.bursts.length || plan.extend?.(this.checker.states[0]); index++) {
      const { pauseMs, steps } = plan.bursts[index];
      await sim.sleep(pauseMs);
      await this.#burst(steps);
    }
    const closing = ([actor, { files }]) =>
      [...files.keys()].map((handle) => ({ actor, operation: { kind: 'close', handle } }));
    for (const steps of [...this.#actors].map(closing)) await this.#burst(steps);
    await Promise.all(this.#reshapings);
    assert.deepEqual(this.#reshapingErrors, [], 'Moving or copying fails');
    await sim.within(HANG_MS, this.#repaired(), 'Repair');
    this.#compareStores();
    assert.deepEqual(
      sim.log.filter(({ level }) => level === 'error'),
      [],
      'An error is logged',
    );
    for (const name of [...plan.clients, ...plan.nodes]) await sim.within(HANG_MS, sim.stop(name), 'Stopping');
  }

  async #burst(steps) {
    const calls = [];
    const act = async (actor) => {
      for (const step of steps) if (step.actor === actor) await this.#perform(step, calls);
    };
    await Promise.all([...new Set(steps.map(({ actor }) => actor))].map(act));
    if (calls.length > 0) this.trace.push('');
    const misfit = this.checker.check(calls);
    if (misfit) assert.fail(explain(misfit));
  }

  async #perform({ actor: name, delayMs = 0, operation }, calls) {
    const { sim } = this;
    await sim.sleep(delayMs);
    if (name === '!!') return this.#makeTrouble(operation);
    const actor = this.#actor(name);
    await new Promise((resolve) => actor.process.perform(resolve));
    if (!actor.canPerform(operation)) return;

    const [start, startMs] = [this.#events++, sim.scheduler.nowMs];
    const line = this.trace.push(`${startMs.toFixed(2)} to never ${name} ${show(operation)}`) - 1;
    const performing = actor.perform(operation).then((result) => {
      if (operation.kind === 'list' && operation.path === '/' && result.entries) this.#dropCrowd(result);
      calls.push({ operation, result, start, end: this.#events++ });
      this.trace[line] =
        `${this.trace[line].replace('never', sim.scheduler.nowMs.toFixed(2))} -> ${show(result) || 'ok'}`;
    });
    await sim.within(HANG_MS, performing, operation.kind);
  }

  #dropCrowd(listing) {
    const entries = Object.entries(listing.entries);
    const others = entries.filter(([name]) => !isOfCrowd(name));
    assert.equal(entries.length - others.length, CROWD_NAMES * this.plan.crowded.length, 'A listing is short');
    listing.entries = Object.fromEntries(others);
  }

  #actor(name) {
    const { sim } = this;
    if (!this.#actors.has(name)) this.#actors.set(name, new Actor(sim.fileSystem(name[0]), sim.process(name[0])));
    return this.#actors.get(name);
  }

  #makeTrouble(trouble) {
    this.trace.push(`${this.sim.scheduler.nowMs.toFixed(2)} ${show(trouble)}`);
    if (trouble.kind === 'cut') this.sim.network.cut(trouble.process);
    else if (trouble.kind === 'freeze') this.sim.process(trouble.process).freeze(trouble.durationMs);
    else this.#reshapings.push(this.#reshape(trouble));
  }

  /** It runs beside the calls, and none of them may be able to tell. */
  async #reshape({ kind, process, path, node, count }) {
    await new Promise((resolve) => this.sim.process(process).perform(resolve));
    const service = this.sim.service(process);
    await service[kind](path, kind === 'migrate' ? node : count).catch((error) => {
      if (!['ENOENT', 'ENOTDIR', 'EMLINK', 'EBUSY'].includes(error.code))
        this.#reshapingErrors.push(`${kind}: ${error.message}`);
    });
  }

  /** A copy that is on its way in has a reserved name in its store. */
  async #repaired() {
    const { sim, plan } = this;
    while ((await sim.service(plan.nodes[0]).status()).underReplicated > 0) await sim.sleep(100);
  }

  #compareStores() {
    const union = { '/': describeFile('directory', 0o755, '') };
    for (const node of this.plan.nodes) {
      for (const [path, inode] of this.sim.disk(node).walk()) {
        if (isOfCrowd(path)) continue;
        const description = describeFile(inode.type, inode.permissions, inode.target ?? abridge(inode.text()));
        union[path] = [...new Set([union[path] ?? description, description])].join(` but on ${node} `);
      }
    }
    const trees = this.checker.states.map(treeOf);
    if (trees.some((tree) => isDeepStrictEqual(tree, union))) return;
    assert.fail(`The stores differ from the model\n  stores: ${show(union)}\n  model: ${show(trees[0])}`);
  }
}

function explain({ state, steps }) {
  const lines = steps.map(({ operation, result }) => {
    const { codes, value = {}, shows } = predict(state, operation);
    const { ino, oldVersions } = state.files[shows] ?? {};
    const expected = codes?.join(' or ') ?? (show({ ...value, ino, oldVersions }) || 'ok');
    return `  ${show(operation)} gave ${show(result) || 'ok'}; the model gives ${expected}`;
  });
  const kinds = [...new Set(steps.map(({ operation, result }) => `${operation.kind} ${result.code ?? 'ok'}`))];
  return [`No order of the last burst explains ${kinds.sort().join(', ')}`, ...lines].join('\n');
}

/** Adds a line to `trace` for each call. @throws if a promise is broken. */
export function runHistory(plan, trace) {
  const trees = { ...plan.trees };
  for (const node of plan.crowded) {
    trees[node] = {
      ...trees[node],
      ...Object.fromEntries(times(CROWD_NAMES, (index) => [`/idle-${node}${index}`, ''])),
    };
  }
  return simulate(trees, (sim) => new HistoryRun(sim, plan, trace).run().finally(() => trace.addLog(sim)), plan);
}
