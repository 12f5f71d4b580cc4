// Work goes on while processes crash, restart, freeze, are cut off, join and leave, disks fill up and clocks drift. No
// call hangs, no listing is silently short, no flushed byte is lost, and nothing old or removed comes back.
//
// An orderly run has no more faults at a time than there are spare copies, and waits for repair between them. Then a
// process that a fault has not struck itself sees no error. In any other run, calls may fail, but only with EIO.
import assert from 'node:assert/strict';
import { isWithin, nameOf } from '#dist/base/path.js';
import { checkLostNames } from './lost-names.mjs';
import { addOtherPrograms, OtherPrograms, SHARED_DIRECTORY } from './other-programs.mjs';
import { nodesFor, planFederation, times } from './plan.mjs';
import { seededRandom } from './scheduler.mjs';
import { FAILURE_TIMEOUT_MS, HANG_MS, LEASE_MS, simulate } from './simulation.mjs';
import { cutsOffHolder, planStaleTokens } from './stale-tokens.mjs';
import { Troubles } from './troubles.mjs';
import { contentsOf, DIRECTORIES, Interrupted, PIECE_BYTES, unlessInterrupted, Workload } from './workload.mjs';

const NAME_WORK = [
  'create',
  'create',
  'extend',
  'mkdir',
  'rename',
  'rename',
  'replace',
  'remove',
  'list',
  'stat',
  'read',
];
const OPEN_WORK = ['writeOpen', 'writeOpen', 'writeOpen', 'readOpen', 'readOpen', 'readOpen', 'lockOpen'];
const RANGE_WORK = [...times(6, () => 'createInRange'), 'rename', 'remove', 'stat'];
const MISHAPS = ['crash', 'crash', 'crash', 'isolate', 'block', 'freeze'];
const RESHAPINGS = ['fill', 'join', 'leave', 'evict'];
const DURATIONS_MS = [10, 1.5 * LEASE_MS, 1.5 * LEASE_MS, 1.3 * FAILURE_TIMEOUT_MS, 1.3 * FAILURE_TIMEOUT_MS];
/** Stands for the first file's primary where a process is chosen. */
const PRIMARY = -1;
/** Within what leases allow for. */
const MAX_DRIFT = 0.02;
const WATCH_LIMITS = [{}, {}, {}, { maxWatches: 0 }, { maxWatches: 24 }, { watchesLeft: 5 }, { maxEvents: 2 }];

export function planFaults(seed) {
  const random = seededRandom(seed);
  const replicas = random.pick([1, 1, 2, 2, 2, 2, 2, 3]);
  const isOrderly = replicas > 1 || random.fraction() < 0.5;
  const federation = planFederation(random, 3);
  const hasWriters = seed % 10 === 7;
  if (hasWriters) federation.config.placement = 'local';
  const nodes = nodesFor(seed, replicas === 3 ? 5 : 3 + random.below(2));
  const clients = federation.clients.slice(0, 1);
  const trees = Object.fromEntries(nodes.map((node) => [node, {}]));
  for (const directory of DIRECTORIES) {
    const id = `old-${nameOf(directory)}`;
    trees[random.pick(nodes)][`${directory}/${id}`] = contentsOf(id, PIECE_BYTES);
  }
  const step = (actor, operation, delaysMs) => ({
    actor,
    delayMs: random.pick(delaysMs) * random.fraction(),
    operation,
  });
  const fault = (kinds) => {
    const durationMs = random.pick(isOrderly ? DURATIONS_MS : [...DURATIONS_MS, 1.2 * HANG_MS]);
    return step('!!', { kind: random.pick(kinds), choices: times(2, random.fraction), durationMs }, [1, 5, 30]);
  };
  const burst = (faults) => {
    const kinds = [
      ...random.pick(hasWriters ? [RANGE_WORK] : [NAME_WORK, NAME_WORK, OPEN_WORK, [...NAME_WORK, ...OPEN_WORK]]),
    ];
    if (isOrderly) kinds.push('migrate');
    const work = (actor) => {
      // Much of what can go wrong does so just after a new view.
      const afterView = faults.length > 0 && random.fraction() < 0.1;
      return step(
        actor,
        { kind: random.pick(kinds), choices: times(2, random.fraction), afterView },
        [0, 0, 1, 10, 300],
      );
    };
    const actors = hasWriters ? times(5, (index) => index / 5) : times(2 + random.below(2), () => random.fraction());
    const steps = actors.flatMap((actor) => times(2 + random.below(5), () => work(actor)));
    return { pauseMs: random.pick([0, 0, 0, 50, 300, 1.5 * LEASE_MS]), steps: [...steps, ...faults] };
  };
  // The first file's primary is struck while it and two others use the file, before the next view and after.
  const duel = () => {
    const kind = random.pick(['crash', 'crash', 'block', 'isolate', 'freeze']);
    const strike = step('!!', { kind, choices: [PRIMARY, random.fraction()], durationMs: DURATIONS_MS.at(-1) }, [20]);
    const use = (actor, kind, afterView = false) => step(actor, { kind, choices: [0, 0], afterView }, [0, 1, 30, 200]);
    const turns = (actor) =>
      [false, true].flatMap((afterView) =>
        times(2, (index) => use(actor, random.pick(['writeOpen', ...OPEN_WORK]), afterView && index === 0)),
      );
    const actors = [PRIMARY, ...times(2, random.fraction)];
    return [
      { pauseMs: 0, steps: actors.map((actor) => use(actor, 'readOpen')) },
      { pauseMs: 0, steps: [...actors.flatMap(turns), strike] },
    ];
  };
  const faults = () => {
    if (!isOrderly) return times(1 + random.below(2), () => fault(MISHAPS));
    if (replicas === 3 && random.fraction() < 0.5) return times(2, () => fault(['crash', 'freeze']));
    return [fault(random.fraction() < 0.75 ? MISHAPS : RESHAPINGS)];
  };
  const isDuel = replicas > 1 && random.fraction() < 0.25;
  const bursts = isDuel ? duel() : [burst([]), ...times(random.pick([1, 1, 1, 2]), () => burst(faults()))];
  // Every node is killed in the midst of work, often while one is lost. That returns with the others, or joins them later.
  const restarts = () => {
    if (replicas === 1) return [{ pauseMs: 300, steps: [fault(['restartAll'])] }];
    const loss = { ...burst([fault(['lose'])]), isToRepair: random.fraction() < 0.5 };
    return random.pick([
      () => [burst([fault(['restartAll'])])],
      () => [loss, burst([fault(['restartAll'])])],
      () => [loss, burst([fault(['restartOthers'])]), burst([]), burst([fault(['comeBack', 'restartAll'])])],
    ])();
  };
  if (isOrderly && !isDuel && random.fraction() < (replicas > 1 ? 0.3 : 0.08)) bursts.splice(1, 0, ...restarts());
  if (isOrderly && cutsOffHolder(seed)) bursts.splice(isDuel ? 2 : 1, 0, ...planStaleTokens(random));
  // With a short lease, a new primary is at work before the old one's next heartbeat tells it so.
  const config = { ...federation.config, replicas, revalidateMs: isDuel ? random.pick([100, LEASE_MS]) : LEASE_MS };
  return addOtherPrograms({
    seed,
    ...federation,
    nodes,
    clients,
    config,
    maxDrift: random.pick([1e-4, MAX_DRIFT]),
    watching: random.pick(WATCH_LIMITS),
    isOrderly,
    trees,
    bursts,
  });
}

class FaultRun {
  #sessions = new Map();
  #burstStart;

  constructor(sim, plan, trace) {
    Object.assign(this, { sim, plan, trace });
    const note = (text) => this.#note(text);
    this.troubles = new Troubles(sim, plan, note, () => this.programs.clearTheWay());
    this.programs = new OtherPrograms(sim, this.troubles, note, (name) => this.#caller(name));
    this.workload = new Workload(Object.values(plan.trees).flatMap(Object.keys), () => this.troubles.nodes);
  }

  async run() {
    const { sim, plan, troubles } = this;
    if (plan.config.replicas > 1) await sim.service(plan.nodes[0]).replicate('/', plan.config.replicas);
    for (const { pauseMs, steps, isToRepair } of plan.bursts) {
      await sim.sleep(pauseMs);
      const { processes } = troubles;
      this.#burstStart = { members: this.#members(), atMs: sim.scheduler.nowMs };
      const primary = steps.some(({ actor }) => actor === PRIMARY) && (await this.#firstPrimary());
      const act = async (actor) => {
        const name = actor === PRIMARY || actor === '!!' ? primary : processes[Math.floor(actor * processes.length)];
        for (const step of steps) if (step.actor === actor) await this.#perform(name, step);
      };
      await Promise.all([...new Set(steps.map(({ actor }) => actor))].map(act));
      if (plan.isOrderly) await troubles.ended(isToRepair);
    }
    await troubles.ended();
    // A call that has failed may still be under way.
    if (this.hasFailed) await sim.sleep(plan.isOrderly ? 2 * LEASE_MS : HANG_MS);
    await troubles.repaired();
    await this.#checkRecovery();
    await this.programs.check();
    this.#checkDisks();
    if (plan.config.replicas === 1) await checkLostNames(sim, plan.seed, troubles.nodes, (text) => this.#note(text));
    assert.deepEqual(
      sim.log.filter(({ level }) => level === 'error'),
      [],
      'An error is logged',
    );
  }

  async #perform(name, { actor, delayMs, operation }) {
    const { sim } = this;
    if (operation.afterView) await this.#nextView();
    else await sim.sleep(delayMs);
    if (actor === '!!') return this.troubles.start(operation, operation.choices[0] === PRIMARY ? name : undefined);
    if (operation.isShared) return this.programs.perform(name, operation);
    if (!sim.service(name) || !sim.process(name).isAlive) return;
    const [first, second] = operation.choices.map((choice) => (among) => among[Math.floor(choice * among.length)]);
    await this.workload.work[operation.kind](this.#caller(name), first, second).catch(unlessInterrupted);
  }

  async #firstPrimary() {
    return (await this.sim.service(this.plan.nodes[0]).where(this.workload.items[0].paths[0])).homes[0];
  }

  #members() {
    return this.troubles.nodes.map((name) => this.sim.service(name)?.members());
  }

  /** Until any node has had one since the burst began. */
  async #nextView() {
    const { members: before, atMs } = this.#burstStart;
    const untilMs = atMs + 1.3 * FAILURE_TIMEOUT_MS;
    while (this.#members().every((list, at) => list === before[at]) && this.sim.scheduler.nowMs < untilMs)
      await this.sim.sleep(50);
  }

  #note(text) {
    return this.trace.push(`${this.sim.scheduler.nowMs.toFixed(2)} ${text}`) - 1;
  }

  /** What a process has open. It is given up, and never used again, once that may have been taken from it. */
  #sessionOf(name) {
    const { troubles, plan, sim } = this;
    const process = sim.process(name);
    let session = this.#sessions.get(name);
    if (session?.process !== process || (!session.isSound() && troubles.watch(name)() && plan.config.replicas > 1)) {
      const isSpared = troubles.watch(name);
      const isUnharmed = () => isSpared() && troubles.fullDisks === 0;
      const isSound = () => isUnharmed() && plan.config.replicas > 1;
      this.#sessions.set(name, (session = { process, files: new Map(), isSpared, isUnharmed, isSound }));
    }
    return session;
  }

  #caller(name, isStrict = false) {
    const { sim, troubles, plan } = this;
    const [process, service, session] = [sim.process(name), sim.service(name), this.#sessionOf(name)];
    const fileSystem = service.fileSystem();
    const death = new Promise((resolve) => process.onCrash(() => resolve({ error: { code: 'died' } })));
    const frozenMs = () => troubles.frozenMs.get(name) ?? 0;
    const perform = async (allowed, what, start, codes) => {
      await Promise.race([new Promise((resolve) => process.perform(resolve)), death]);
      if (!process.isAlive) throw new Interrupted();
      const [line, frozenBeforeMs] = [this.#note(`${name} ${what}`), frozenMs()];
      const outcome = Promise.resolve(start(fileSystem, service)).then(
        (value) => ({ value }),
        (error) => ({ error }),
      );
      const settled = Promise.race([outcome, death]);
      const { value, error } = await sim.within(HANG_MS / (1 - MAX_DRIFT), settled).catch((hang) => {
        // The time for which the caller itself was frozen does not count.
        if (frozenMs() === frozenBeforeMs) throw hang;
        return sim.within(frozenMs() - frozenBeforeMs, settled);
      });
      this.trace[line] += ` -> ${error?.message ?? error?.code ?? 'ok'} at ${sim.scheduler.nowMs.toFixed(2)}`;
      if (!error || codes.includes(error.code)) return value;
      const isShielded = isStrict || (plan.config.replicas > 1 && session.isSpared());
      const excuses = [
        'died',
        ...allowed,
        ...(troubles.leavers.has(name) ? ['EBADF'] : []),
        ...(isShielded ? [] : ['EIO']),
        ...(troubles.fullDisks > 0 ? ['ENOSPC'] : []),
      ];
      assert.ok(
        excuses.includes(error.code),
        `${what.split(' ')[0]} fails with ${error.code}\n  ${name} ${what}: ${error.stack}`,
      );
      this.hasFailed = true;
      throw new Interrupted(error.message);
    };
    const others = () =>
      [...this.#sessions.keys()]
        .filter((it) => it !== name && sim.process(it).isAlive && sim.service(it))
        .map((it) => this.#caller(it));
    const watchAll = () => {
      const watches = plan.config.replicas > 1 ? [] : troubles.nodes.map((node) => troubles.watch(node));
      return () => watches.every((isSpared) => isSpared());
    };
    const mayFail = (what, start) => perform(['EIO', 'EBUSY', 'ENOSPC'], what, start, []);
    return Object.assign((what, start, ...codes) => perform([], what, start, codes), {
      session,
      mayFail,
      others,
      watchAll,
    });
  }

  #checkDisks() {
    const { items } = this.workload;
    const found = this.troubles.nodes.flatMap((node) => [...this.sim.disk(node).walk()]);
    for (const { id, type, paths, flushedBytes } of items) {
      const isIt = ([path, inode]) =>
        paths.includes(path) &&
        inode.type === type &&
        (type !== 'file' || paths.length === 1 || inode.text().startsWith(contentsOf(id, Math.max(1, flushedBytes))));
      const copies = found.filter(isIt);
      if (paths.length > 1 && paths.some((path) => this.workload.contested.has(path))) continue;
      assert.ok(new Set(copies.map(([path]) => path)).size <= 1, `A file has two names\n  ${paths}`);
      assert.ok(
        new Set(copies.map(([, inode]) => inode.text())).size <= 1,
        `A file's copies differ\n  ${paths}: ${copies.map(([, inode]) => `${inode.disk.id} ${JSON.stringify(inode.text())}`)}`,
      );
      if (paths.includes(undefined) || (paths.length > 1 && flushedBytes === 0)) continue;
      assert.ok(
        copies[0]?.[1].text().startsWith(contentsOf(id, flushedBytes)),
        `No disk has what was flushed\n  ${paths}`,
      );
      assert.ok(
        copies.length >= Math.min(this.plan.config.replicas, this.troubles.nodes.length),
        `A file is short of copies\n  ${paths}`,
      );
    }
    const known = new Set([...DIRECTORIES, ...items.flatMap(({ paths }) => paths)]);
    // A copy waits under a hidden name for as long as a file of the user's has its own.
    const isParked = (path, copy) =>
      path.startsWith('/.fedfs-copy-') &&
      found.some(([name, { disk }]) => {
        const rival = isWithin(name, SHARED_DIRECTORY) && disk !== copy.disk && copy.disk.find(name);
        return rival && disk.get(name).text() === copy.text();
      });
    for (const [path, inode] of found)
      assert.ok(
        known.has(path) || isWithin(path, SHARED_DIRECTORY) || isParked(path, inode),
        `A disk has a name that should be gone\n  ${path}`,
      );
  }

  /** With every process back, each of them sees everything. */
  async #checkRecovery() {
    const { workload, troubles } = this;
    const files = workload.settled('file');
    for (const [index, name] of troubles.processes.entries()) {
      const call = this.#caller(name, true);
      await workload.list(call, DIRECTORIES[index % DIRECTORIES.length]);
      for (const item of files.filter((_, at) => at % troubles.processes.length === index))
        await workload.read(call, item);
    }
  }
}

/** Adds a line to `trace` for each call and fault. @throws if a promise is broken. */
export function runFaults(plan, trace) {
  return simulate(plan.trees, (sim) => new FaultRun(sim, plan, trace).run().finally(() => trace.addLog(sim)), plan);
}
