// Part of a fault run: other programs put equal and unequal files of one name into the stores, write to them, link them
// and hold them open, while the federation works on the same names. No byte of theirs is lost or changed unasked.
import assert from 'node:assert/strict';
import { lastly, trying } from '#dist/base/awaitable.js';
import { nameOf } from '#dist/base/path.js';
import { isCopyName } from '#dist/server/replica/hidden-names.js';
import { times } from './plan.mjs';
import { seededRandom } from './scheduler.mjs';
import { LEASE_MS } from './simulation.mjs';
import { unlessInterrupted } from './workload.mjs';

export const SHARED_DIRECTORY = '/u';

/** A family is a name with all that comes of it: `f0.moved`, `f0.fedfs-conflict-b`. Its files' text begins with it. */
const FAMILIES = ['f0', 'f1'];
/** Nothing changes its large files, so only a listing has them compared. */
const IDLE_FAMILY = 'idle';
const PROGRAM_WORK = ['write', 'write', 'hold', 'hold', 'hold', 'link', 'chmod', 'replace', 'remove'];
const FEDERAL_WORK = ['open', 'list', 'append', 'append', 'append', 'chmod', 'touch', 'link', 'rename'];
/** Each of these may destroy one version of a file. */
const DESTRUCTIVE = ['unlink', 'empty'];
/** These may take a file out of a store, though not out of the federation. */
const RESHAPING = ['migrate', 'replicate'];
/** What a call may meet while other programs change its file, or a node with the only copy is away. */
const REFUSALS = ['ENOENT', 'EEXIST', 'EBUSY', 'EMLINK', 'ENOSPC', 'EIO'];
/** In a file of this size, no sample covers the bytes just after the first 4 KiB. */
const [LARGE_BYTES, UNSAMPLED_AT] = [80_000, 4200];

/** Adds steps to some plans, from a random stream of its own. */
export function addOtherPrograms(plan) {
  const random = seededRandom(plan.seed + 2 ** 40);
  // Their work can leave a file with two copies of three, and an orderly run strikes no more nodes than it can spare.
  const strikesTwo = ({ steps }) => steps.filter(({ actor }) => actor === '!!').length > 1;
  if (random.fraction() < 0.6 || (plan.isOrderly && plan.bursts.some(strikesTwo))) return plan;
  const step = (actor, kind, delaysMs) => ({
    actor,
    delayMs: random.pick(delaysMs) * random.fraction(),
    operation: { isShared: true, kind, family: random.pick(FAMILIES), choices: times(3, random.fraction) },
  });
  const delaysMs = [0, 1, 30, 300, 2 * LEASE_MS];
  const steps = () => {
    const [program, ...callers] = times(3, random.fraction);
    const kinds = [...FEDERAL_WORK, ...DESTRUCTIVE, ...RESHAPING];
    return [
      ...times(1 + random.below(5), () => step(program, `program ${random.pick(PROGRAM_WORK)}`, delaysMs)),
      ...callers.flatMap((caller) => times(1 + random.below(3), () => step(caller, random.pick(kinds), delaysMs))),
    ];
  };
  const planting = [...FAMILIES, IDLE_FAMILY].map((family) => {
    const { operation, ...rest } = step(0, 'program plant', [0]);
    return { ...rest, operation: { ...operation, family } };
  });
  // As ranks do with their logs.
  planting.push(...times(random.below(4), () => step(0, 'program hold', [0])));
  // A drain rightly gives up on files that keep changing.
  const isDrain = (burst) => burst.steps.some(({ operation }) => operation.kind === 'leave');
  const bursts = plan.bursts.map((burst) =>
    isDrain(burst) ? burst : { ...burst, steps: [...burst.steps, ...steps()] },
  );
  return { ...plan, bursts: [{ pauseMs: 0, steps: planting }, { pauseMs: 1.2 * LEASE_MS, steps: steps() }, ...bursts] };
}

const familyOf = (path) => nameOf(path).split('.')[0];
const isShared = (path) => path.startsWith(`${SHARED_DIRECTORY}/`);
const append = (inode, text) => inode.write(Buffer.from(text), inode.size);
const abridged = (text) => text.replace(/-{9,}/g, '-');

/** Watches what FedFS does to the files that programs have made or written. */
class Witness {
  /** By inode: `{ family, inUseSinceMs }`. */
  files = new Map();
  /** What programs have written and have not removed again, each unique. */
  tokens = new Set();
  /** The changes through FedFS: `{ family, kind, startedMs, isOver }`. */
  calls = [];
  #destroyed = [];
  #problem;
  #isProgramAtWork = false;

  /**
   * @param isCalm Whether no fault has struck yet. After one, a node may carry out a change long after the call.
   * @param mayMoveAll Whether a drain, or a repair after a fault, may have moved files that no call has named.
   */
  constructor(disks, isCalm, mayMoveAll) {
    Object.assign(this, { disks, isCalm, mayMoveAll });
  }

  asProgram(work) {
    this.#isProgramAtWork = true;
    try {
      work();
    } finally {
      this.#isProgramAtWork = false;
    }
  }

  watchDisk(disk) {
    this.#before(disk, 'remove', (path) => this.#noteRemoval(disk.find(path), path));
    this.#before(disk, 'rename', (from) => {
      // A parked link is FedFS's own name for a copy, and must not stay once a program has made that copy its file.
      if (!isCopyName(nameOf(from))) this.#checkAsked(disk.find(from), `renamed from ${from}`);
    });
  }

  watchFile(inode, family) {
    if (this.files.has(inode)) return;
    this.files.set(inode, { family });
    this.#before(inode, 'write', (data, offset) => {
      this.#checkAsked(inode, 'written');
      this.#checkMayFollow(inode, Buffer.from(data).toString());
      if (offset < inode.size) this.noteDestroyed(inode);
    });
    this.#before(inode, 'setAttributes', ({ size = inode.size, mode = inode.permissions }) => {
      if (size !== inode.size || (mode & 0o777) !== inode.permissions) this.#checkAsked(inode, 'changed');
      if (size < inode.size) this.noteDestroyed(inode);
    });
  }

  noteDestroyed(inode) {
    this.#destroyed.push({ family: this.files.get(inode).family, text: inode.text() });
  }

  check() {
    assert.ok(!this.#problem, this.#problem);
    const kept = this.#texts().join();
    const lost = [...this.tokens].filter((token) => !kept.includes(token));
    for (const family of FAMILIES) {
      const versions = this.#destroyed
        .filter((each) => each.family === family && lost.some((token) => each.text.includes(token)))
        .map(({ text }) => text);
      // The copies of one file may lag behind each other.
      const latest = new Set(versions.filter((text) => !versions.some((it) => it !== text && it.startsWith(text))));
      assert.ok(
        latest.size <= this.#callsOn(family, DESTRUCTIVE).length,
        `A program's bytes are lost\n  ${lost} of ${[...latest].map(abridged).join(' and ')}`,
      );
    }
  }

  #texts() {
    return this.disks().flatMap((disk) => [...disk.walk()].map(([, inode]) => inode.text()));
  }

  #callsOn(family, kinds) {
    return this.calls.filter((call) => call.family === family && (!kinds || kinds.includes(call.kind)));
  }

  #before(object, method, observe) {
    const original = object[method].bind(object);
    object[method] = (...args) => {
      if (!this.#isProgramAtWork) observe(...args);
      return original(...args);
    };
  }

  #complain(what, inode, detail) {
    this.#problem ??= `${what}\n  ${abridged(inode.text())} on ${inode.disk.id}, ${detail}`;
  }

  #checkAsked(inode, what) {
    const file = this.files.get(inode);
    if (!file || this.mayMoveAll()) return;
    if (this.#callsOn(file.family).some(({ isOver }) => !isOver || !this.isCalm())) return;
    this.#complain("A program's file is changed unasked", inode, what);
  }

  /** The primary is written first, so a file that gets the bytes later follows it as a copy. */
  #checkMayFollow(inode, token) {
    const { inUseSinceMs = Infinity } = this.files.get(inode);
    const call = this.calls.find((each) => each.token === token);
    if (this.isCalm() && inUseSinceMs < call?.startedMs && this.#texts().some((text) => text.includes(token)))
      this.#complain('A change reaches a copy that a program has open or has linked', inode, token);
  }

  #noteRemoval(inode, path) {
    const file = this.files.get(inode);
    if (!file) return;
    this.#checkAsked(inode, `removed from ${path}`);
    if (this.isCalm() && this.#callsOn(file.family, ['unlink', ...RESHAPING]).length === 0)
      this.#complain("A program's file is removed unasked", inode, path);
    if (inode.nlink === 1) this.noteDestroyed(inode);
  }
}

export class OtherPrograms {
  #held = [];
  /** By disk: when FedFS last called it. */
  #lastUseMs = new Map();
  #count = 0;

  /** @param callerOf Gives the `call` of a process, as `Workload` describes it. */
  constructor(sim, troubles, note, callerOf) {
    Object.assign(this, { sim, troubles, note, callerOf });
    this.witness = new Witness(
      () => [...this.#lastUseMs.keys()],
      () => troubles.isCalm,
      () => troubles.leavers.size > 0 || (!troubles.isCalm && troubles.plan.config.replicas > 1),
    );
  }

  async perform(name, { kind, family, choices }) {
    const picks = choices.map((choice) => (among) => among[Math.floor(choice * among.length)]);
    const [who, what] = kind.split(' ');
    for (const node of this.troubles.nodes) this.#watch(this.sim.disk(node));
    if (who !== 'program') return this.#call(name, kind, family, ...picks);
    if (what === 'plant') return this.#plant(family, ...picks);
    const node = picks[0](this.troubles.nodes);
    const disk = this.sim.disk(node);
    await this.#awaitPause(node);
    const found = picks[1]([...disk.walk()].filter(([path]) => isShared(path) && familyOf(path) === family));
    if (!found) return;
    this.note(`a program on ${node}: ${what} ${found[0]} ${abridged(found[1].text())}`);
    this.witness.asProgram(() => this.#programs[what]({ node, disk, family, path: found[0], inode: found[1] }));
  }

  /**
   * A file cannot get its copies while the other nodes have files of its name that differ or are open. So the programs
   * end, and each name gets a change that moves those out of its way.
   */
  async clearTheWay() {
    await this.#closeAll();
    const { sim, troubles } = this;
    const fileSystem = sim.fileSystem(troubles.nodes[0]);
    for (const path of new Set(this.#stored().map(([each]) => each))) {
      const call = { family: familyOf(path), kind: 'touch' };
      this.witness.calls.push(call);
      await fileSystem.setAttributes(path, { mtimeNs: 'now' }).catch(() => undefined);
      call.isOver = true;
    }
  }

  /** Call when all is repaired. */
  async check() {
    if (this.#lastUseMs.size === 0) return;
    await this.#closeAll();
    // Long enough for each node to have looked at its copies, and for the managers to have heard of it.
    await this.sim.sleep(5 * LEASE_MS);
    this.witness.check();
    const stored = this.#stored().map(([, inode]) => inode.text());
    const fs = this.sim.fs(this.troubles.nodes[0]);
    const names = stored.length === 0 ? [] : await fs.readdir(SHARED_DIRECTORY);
    const shown = await Promise.all(names.map((name) => fs.readFile(`${SHARED_DIRECTORY}/${name}`, 'utf8')));
    const hidden = stored.filter((text) => !shown.includes(text));
    assert.ok(hidden.length === 0, `A file in a store is not listed\n  ${hidden.map(abridged).join(' and ')}`);
  }

  #stored() {
    return this.troubles.nodes.flatMap((node) => [...this.sim.disk(node).walk()].filter(([path]) => isShared(path)));
  }

  #watch(disk) {
    if (this.#lastUseMs.has(disk)) return;
    this.#lastUseMs.set(disk, -Infinity);
    this.witness.watchDisk(disk);
    const find = disk.find.bind(disk);
    disk.find = (path) => {
      if (isShared(path)) this.#lastUseMs.set(disk, this.sim.scheduler.nowMs);
      return find(path);
    };
  }

  /**
   * No system call both checks a file and changes it, so a program keeps out of the moment between FedFS's two. Nor can
   * a node that was killed in mid-change tell its own write from one that follows within seconds.
   */
  async #awaitPause(node) {
    const { sim, troubles } = this;
    const pauseMs = 1 + 4 * troubles.plan.diskDelayMs;
    const isPaused = () =>
      sim.scheduler.nowMs > this.#lastUseMs.get(sim.disk(node)) + (sim.process(node).isAlive ? pauseMs : 3 * LEASE_MS);
    while (!isPaused() || sim.process(node).isFrozen) await sim.sleep(pauseMs);
  }

  #token(prefix) {
    return `${prefix}${++this.#count};`;
  }

  #programsToken() {
    const token = this.#token('p');
    this.witness.tokens.add(token);
    return token;
  }

  #add(disk, family, path, text) {
    this.witness.asProgram(() => disk.add({ [path]: text }));
    this.witness.watchFile(disk.get(path), family);
  }

  #plant(family, pickCount, pickKind, pickSize) {
    const { nodes } = this.troubles;
    const [common, isLarge] = [this.#programsToken(), family === IDLE_FAMILY || pickSize([false, false, false, true])];
    const differing = pickKind([[], [], [1], [0, 1, 2]]);
    for (const [at, node] of nodes.slice(0, pickCount([2, 2, 3])).entries()) {
      const token = differing.includes(at) ? this.#programsToken() : common;
      const text = isLarge
        ? (`${family}:`.padEnd(UNSAMPLED_AT, '-') + token).padEnd(LARGE_BYTES, '-')
        : `${family}:${token}`;
      this.note(`a program on ${node}: plant ${abridged(text)}`);
      this.#add(this.sim.disk(node), family, `${SHARED_DIRECTORY}/${family}`, text);
    }
  }

  #write({ family, inode }) {
    if (inode.disk.capacityBytes - inode.disk.bytesUsed < LARGE_BYTES) return;
    this.witness.watchFile(inode, family);
    append(inode, this.#programsToken());
    if (inode.nlink === 0) this.witness.noteDestroyed(inode);
  }

  #noteUse(inode) {
    const file = this.witness.files.get(inode);
    if (file) file.inUseSinceMs ??= this.sim.scheduler.nowMs;
  }

  #programs = {
    write: (file) => this.#write(file),
    hold: (file) => {
      file.inode.opens++;
      this.#noteUse(file.inode);
      this.#held.push(file);
    },
    link: ({ disk, path, inode, family }) => {
      disk.link(path, `${SHARED_DIRECTORY}/${family}.linked${++this.#count}`);
      this.#noteUse(inode);
    },
    chmod: ({ inode }) => inode.setAttributes({ mode: 0o600 }),
    replace: (file) => {
      const { disk, family, path } = file;
      if (disk.capacityBytes - disk.bytesUsed < LARGE_BYTES) return;
      this.#programs.remove(file);
      this.#add(disk, family, path, `${family}:${this.#programsToken()}`);
    },
    remove: ({ disk, path, inode }) => {
      const { tokens } = this.witness;
      for (const token of tokens) if (inode.text().includes(token)) tokens.delete(token);
      for (const file of this.#held) file.isRemoved ||= file.inode === inode;
      disk.remove(path, false);
      const file = this.witness.files.get(inode);
      if (file && inode.opens === 0 && inode.nlink === 1) file.inUseSinceMs = undefined;
    },
  };

  /** Each program writes before it closes its file, as a rank does with a log that it opened at its start. */
  async #closeAll() {
    for (const file of this.#held.splice(0)) {
      const { node, disk, inode, path, isRemoved } = file;
      await this.#awaitPause(node);
      this.note(`a program on ${node}: write and close ${path}`);
      if (!isRemoved) this.witness.asProgram(() => this.#write(file));
      if (this.witness.files.has(inode)) this.witness.files.get(inode).inUseSinceMs = undefined;
      inode.opens--;
      disk.freeIfUnused(inode);
    }
  }

  async #call(name, kind, family, pickName, pickNode) {
    if (!this.sim.service(name) || !this.sim.process(name).isAlive) return;
    const own = `${SHARED_DIRECTORY}/${family}`;
    const stored = this.#stored().flatMap(([path]) => (familyOf(path) === family ? path : []));
    const node = pickNode(this.troubles.nodes);
    const path = pickName([own, own, own, own, `${own}.fedfs-conflict-${node}`, ...stored]);
    const token = this.#token('t');
    const open = async (fs, use) => {
      const file = await fs.open(path, { access: 'write' });
      await lastly(
        trying(() => use(file)),
        () => file.close(),
      );
    };
    const start = {
      open: (fs) => open(fs, (file) => file.stat()),
      list: (fs) => fs.list(SHARED_DIRECTORY, 0),
      append: (fs) => open(fs, (file) => file.write(Buffer.from(token), 'end')),
      empty: (fs) => fs.setAttributes(path, { size: family.length + 1 }),
      chmod: (fs) => fs.setAttributes(path, { mode: 0o640 }),
      touch: (fs) => fs.setAttributes(path, { mtimeNs: 'now' }),
      link: (fs) => fs.link(path, `${own}.link${this.#count}`),
      rename: (fs) => fs.rename(path, `${own}.moved${this.#count}`, false),
      unlink: (fs) => fs.unlink(path),
      migrate: async (fs, service) => service.members().some((it) => it.name === node) && service.migrate(path, node),
      replicate: (fs, service) => service.replicate(path, pickNode([1, 2, 2])),
    }[kind];
    const call = { family, kind, token, startedMs: this.sim.scheduler.nowMs };
    if (kind !== 'open' && kind !== 'list') this.witness.calls.push(call);
    const what = `${kind} ${path} ${kind === 'migrate' ? node : token}`;
    await this.callerOf(name)(what, start, ...REFUSALS).catch(unlessInterrupted);
    call.isOver = true;
  }
}
