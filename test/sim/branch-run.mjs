// Partitions, one after another, on a path that branches. Each side works, and after healing nothing may be lost.
import assert from 'node:assert/strict';
import { HISTORY_FILES } from '#dist/base/files/history-paths.js';
import { times } from './plan.mjs';
import { seededRandom } from './scheduler.mjs';
import { FAILURE_TIMEOUT_MS, simulate } from './simulation.mjs';
import { show } from './trace.mjs';

const TOP = '/work';
const PATHS = ['f', 'g', 'h', 'd/f', 'd/g', 'e/f'].map((name) => `${TOP}/${name}`);
const KINDS = ['write', 'write', 'write', 'append', 'save', 'remove', 'rename', 'move', 'restart'];
/** What befalls the healing: nothing, a node's death, or the same cut again. */
const UPSETS = [undefined, undefined, 'crash', 'cut'];
const CONFLICT = /(\.fedfs-conflict-[a-e](-\d+)?)+$/;
/** Joins what the merge command has merged. */
const JOINT = '|';
const NOTICE_MS = 2.4 * FAILURE_TIMEOUT_MS;
const DAY_MS = 86_400_000;

export function planBranches(seed) {
  const random = seededRandom(seed);
  const nodes = ['a', 'b', 'c', 'd', 'e'].slice(0, 2 + random.below(4));
  const clients = random.fraction() < 0.3 ? ['client'] : [];
  const trees = Object.fromEntries(nodes.map((node) => [node, {}]));
  for (const path of PATHS) if (random.fraction() < 0.4) trees[random.pick(nodes)][path] = `found at ${path}`;
  trees.a[`${TOP}/d/kept`] = 'kept';

  let serial = 0;
  const step = () => {
    const [kind, process, path] = [random.pick(KINDS), random.pick([...nodes, ...clients]), random.pick(PATHS)];
    return { kind, process, path, to: kind === 'rename' ? random.pick(PATHS) : undefined, text: `v${++serial}` };
  };
  const round = () => {
    const count = Math.min(nodes.length, random.pick([2, 2, 3]));
    const sides = times(count, () => []);
    const shuffled = nodes.map((node) => [random.fraction(), node]).sort(([a], [b]) => a - b);
    shuffled.forEach(([, node], index) => sides[index < count ? index : random.below(count)].push(node));
    sides.find((side) => side.includes('a')).push(...clients);
    return {
      sides: sides.map((side) => side.sort()),
      before: times(random.below(4), step).filter(({ kind }) => kind !== 'restart'),
      steps: times(3 + random.below(10), step),
      upset: random.pick(UPSETS),
      victim: random.pick(nodes),
      pauseMs: random.below(40),
    };
  };
  const policy = { path: TOP, partition: 'branch', merge: random.fraction() < 0.4 ? ['join'] : undefined };
  return {
    seed,
    trees,
    clients,
    config: { replicas: random.pick([1, 2, 2, nodes.length]), startTimeoutMs: 8000, policies: [policy] },
    diskDelayMs: random.pick([0, 5]),
    maxDrift: 0.02,
    skewsMs: Object.fromEntries(nodes.map((node) => [node, Math.round(random.between(-DAY_MS, DAY_MS))])),
    bursts: times(3, round),
  };
}

/** Every file beneath `folder` by its path; one that only a lost node has is `null`. */
export async function filesIn(fs, folder = TOP) {
  const files = {};
  const entries = await fs.readdir(folder, { withFileTypes: true }).catch(onlyIf('ENOENT', []));
  for (const entry of entries.sort((a, b) => (a.name < b.name ? -1 : 1))) {
    const path = `${folder}/${entry.name}`;
    if (entry.isDirectory()) Object.assign(files, await filesIn(fs, path).catch(onlyIf('EIO', {})));
    else files[path] = await fs.readFile(path, 'utf8').catch(onlyIf('EIO', null));
  }
  return files;
}

const onlyIf = (code, value) => (error) => (error.code === code ? value : Promise.reject(error));

/** The contents of every version that the history has, under any path. */
export async function versionsIn({ archive }, folder = HISTORY_FILES) {
  const ledger = await archive.ledgerIn(folder);
  const texts = [];
  for (const record of ledger.records.filter(({ kind }) => kind === 'file'))
    texts.push(Buffer.from(await archive.read(folder, record)).toString());
  for (const child of ledger.children) texts.push(...(await versionsIn({ archive }, `${folder}/${child}`)));
  return texts;
}

/** Waits until every node is back, and none has changes left to hand over. */
export async function healed(sim) {
  const nodes = sim.config.nodes.map(({ name }) => name);
  const isDone = (node) => {
    const members = sim.service(node).members();
    const hasChanges = Object.keys(sim.store(node)).some((path) => path.startsWith('/.fedfs-branch'));
    return members.length > 0 && members.every(({ state }) => state === 'up') && !hasChanges;
  };
  for (let waitedMs = 0; waitedMs < 2000 || !nodes.every(isDone); waitedMs += 1000) {
    assert.ok(waitedMs < 120_000, 'The partition does not heal');
    await sim.sleep(1000);
  }
}

export function cut(sim, sides) {
  sides.forEach((side, index) => sim.network.partition(side, sides.slice(index + 1).flat()));
}

const piecesOf = (texts) => [...new Set(texts.flatMap((text) => text.split(JOINT)))].sort();

/** As git merges lines: a piece of the base goes if either side has dropped it. One in ten merges fails. */
async function merge(_command, _path, texts) {
  const [base, ours, theirs] = [texts.base, texts.ours, texts.theirs].map((bytes) =>
    `${Buffer.from(bytes)}`.split(JOINT),
  );
  if (theirs.at(-1).endsWith('0')) throw new Error('the changes overlap');
  const stays = (piece) => !base.includes(piece) || (ours.includes(piece) && theirs.includes(piece));
  return Buffer.from([...new Set([...ours, ...theirs])].filter(stays).join(JOINT));
}

class BranchRun {
  /** The contents of every file that has been closed. */
  closed = new Set();

  constructor(sim, plan, trace) {
    Object.assign(this, { sim, plan, trace });
    this.processes = [...Object.keys(plan.trees), ...plan.clients];
  }

  note(text) {
    this.trace.push(`${this.sim.scheduler.nowMs.toFixed(2)} ${text}`);
  }

  async round({ sides, before, steps, upset, victim, pauseMs }) {
    const { sim } = this;
    const start = await filesIn(sim.fs('a'));
    for (const step of before) await this.perform(step, start);
    await sim.sleep(1500);

    this.note(`cut ${sides.join(' | ')}`);
    cut(sim, sides);
    await sim.sleep(NOTICE_MS);
    const outcomes = await Promise.all(sides.map((side) => this.work(side, steps, start)));

    this.note(`heal${upset ? `, with a ${upset}` : ''}`);
    sim.network.heal();
    if (upset) await this.upset(upset, sides, victim, pauseMs);
    await healed(sim);
    const end = await this.agreedFiles();
    this.note(`all have ${JSON.stringify(end)}`);
    this.checkOutcome(start, outcomes, end, { isUpset: upset !== undefined });
    await this.checkAndEndConflicts(end);
  }

  /** Does the side's share of `steps`, after which each of its processes must see what they have led to. */
  async work(side, steps, start) {
    const found = await filesIn(this.sim.fs(side[0]));
    for (const [path, text] of Object.entries(found))
      assert.ok(text === null || text === start[path], `A side finds other contents in ${path}`);
    if (this.plan.config.replicas >= Object.keys(this.plan.trees).length) {
      const copied = Object.keys(start).filter(
        (path) => this.closed.has(start[path]) && !start[path].startsWith('found'),
      );
      for (const path of copied) assert.ok(path in found, `A side lacks ${path}, of which it has a copy`);
    }
    const files = { ...found };
    for (const step of steps) if (side.includes(step.process)) await this.perform(step, files);
    const readable = (tree) => Object.fromEntries(Object.entries(tree).filter(([, text]) => text !== null));
    for (const process of side)
      assert.deepEqual(
        readable(await filesIn(this.sim.fs(process))),
        readable(files),
        'A side does not see its own tree',
      );
    return { found, files };
  }

  /** @param files What the process should see. It is kept up to date. */
  async perform(step, files) {
    const { kind, process, path, to, text } = step;
    if (kind === 'restart') return this.plan.trees[process] && this.restart(process);
    if (kind === 'move') return this.moveDirectory(step, files);
    const needsFile = ['append', 'remove', 'rename'].includes(kind);
    if (files[path] === null || files[to] === null || (needsFile && !(path in files)) || path === to) return;
    this.note(show(step));
    const fs = this.sim.fs(process);
    await fs.mkdir((to ?? path).replace(/\/\w+$/, ''), { recursive: true });
    if (kind === 'write') await fs.writeFile(path, text);
    if (kind === 'append') await fs.appendFile(path, `+${text}`);
    if (kind === 'save') await fs.writeFile(`${path}~`, text).then(() => fs.rename(`${path}~`, path));
    if (kind === 'remove') await fs.unlink(path);
    if (kind === 'rename') await fs.rename(path, to);

    if (kind === 'rename') files[to] = files[path];
    if (kind === 'rename' || kind === 'remove') return void delete files[path];
    files[path] = kind === 'append' ? `${files[path]}+${text}` : text;
    this.closed.add(files[path]);
  }

  /** Renames `d` or `e` to the other, if that has no files. */
  async moveDirectory({ process }, files) {
    const filesOf = (directory) => Object.keys(files).filter((path) => path.startsWith(`${directory}/`));
    const [from, to] = [`${TOP}/d`, `${TOP}/e`].sort((a, b) => filesOf(b).length - filesOf(a).length);
    if (filesOf(to).length > 0 || filesOf(from).length === 0 || Object.values(files).includes(null)) return;
    this.note(`move ${process} ${from} ${to}`);
    await this.sim.fs(process).rename(from, to);
    for (const path of filesOf(from)) {
      files[path.replace(from, to)] = files[path];
      delete files[path];
    }
  }

  async restart(node) {
    this.note(`restart ${node}`);
    this.sim.crash(node);
    await this.sim.start(node);
    await this.sim.sleep(NOTICE_MS);
  }

  /** Strikes `pauseMs` after the first replay has begun. */
  async upset(upset, sides, victim, pauseMs) {
    const { sim } = this;
    const journalSizes = () =>
      Object.keys(this.plan.trees).map((node) => sim.store(node)['/.fedfs-branch/simulated/journal']?.length);
    const sizes = journalSizes();
    const replaying = () => Object.keys(this.plan.trees).find((_, index) => journalSizes()[index] !== sizes[index]);
    for (let waitedMs = 0; sizes.some(Boolean) && !replaying() && waitedMs < 5000; waitedMs += 20) await sim.sleep(20);
    const target = replaying() ?? victim;
    await sim.sleep(pauseMs);
    if (upset === 'crash') return this.restart(target);
    this.note('cut again');
    cut(sim, sides);
    await sim.sleep(NOTICE_MS);
    sim.network.heal();
  }

  async agreedFiles() {
    const [first, ...others] = await Promise.all(this.processes.map((process) => filesIn(this.sim.fs(process))));
    for (const other of others) assert.deepEqual(other, first, 'The processes do not agree after healing');
    assert.ok(!Object.values(first).includes(null), 'A file cannot be read after healing');
    return first;
  }

  /**
   * Each path, with its conflicts, must hold what the sides made of it and no more.
   * @param isUpset A replay that is cut short can leave a side's file both under its name and as a conflict.
   */
  checkOutcome(start, outcomes, end, { isUpset }) {
    const subjectOf = (path) => path.replace(CONFLICT, '');
    for (const path of new Set([...PATHS, ...Object.keys(start), ...Object.keys(end).map(subjectOf)])) {
      const changes = outcomes.filter(({ found, files }) => files[path] !== found[path]);
      const isSuperseded = changes.some(({ found }) => typeof found[path] === 'string');
      const old = path in start ? [start[path]] : [];
      const wanted = [...changes.flatMap(({ files }) => files[path] ?? []), ...(isSuperseded ? [] : old)];
      const got = Object.keys(end).flatMap((each) => (subjectOf(each) === path ? end[each] : []));
      const mayMerge = changes.length > 1 && this.plan.config.policies[0].merge !== undefined;
      const mayBeDropped = isSuperseded && mayMerge ? old : [];
      const lost = piecesOf(wanted).filter((piece) => !piecesOf([...got, ...mayBeDropped]).includes(piece));
      assert.deepEqual(lost, [], `A side's last change is lost from ${path}`);
      // A side that had no copy has made the file anew, and may be merged with the old one before another side is back.
      const mayJoinOld = mayMerge && changes.some(({ found }) => !(path in found));
      const allowed = piecesOf(mayJoinOld ? [...wanted, ...old] : wanted);
      const extra = piecesOf(got).filter((piece) => !allowed.includes(piece));
      assert.deepEqual(extra, [], `Superseded contents remain at ${path}`);
      if (!isUpset) assert.ok(got.length <= new Set(wanted).size, `There is a needless conflict at ${path}`);
    }
  }

  async checkVersions() {
    const kept = new Set(await versionsIn(this.sim.service('a').history));
    const lost = [...this.closed].filter((text) => !kept.has(text));
    assert.deepEqual(lost, [], 'A closed version is not in the history');
  }

  async checkAndEndConflicts(end) {
    const { sim } = this;
    const losers = Object.keys(end).filter((path) => CONFLICT.test(path));
    const listed = (await sim.service('a').conflicts()).flatMap(({ versions }) => versions.map(({ path }) => path));
    for (const path of losers) {
      if (path.replace(CONFLICT, '') in end) assert.ok(listed.includes(path), `conflicts does not list ${path}`);
      await sim.fs('a').unlink(path);
    }
  }
}

export async function runBranches(plan, trace) {
  const { seed, trees, clients, config, diskDelayMs, maxDrift, skewsMs } = plan;
  const scenario = async (sim) => {
    const run = new BranchRun(sim, plan, trace);
    try {
      for (const round of plan.bursts) await run.round(round);
      await run.checkVersions();
      for (const process of run.processes.reverse()) await sim.stop(process);
      assert.deepEqual(
        sim.log.filter(({ level }) => level === 'error'),
        [],
      );
    } finally {
      trace.addLog(sim);
    }
  };
  await simulate(trees, scenario, { seed, clients, config, diskDelayMs, maxDrift, skewsMs, merge });
}
