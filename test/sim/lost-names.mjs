// Ends a fault run without replicas. One node changes names and dies in the midst of that. None of its names may look
// absent, no directory that it removed may come back, and the others can make new names in every directory.
import assert from 'node:assert/strict';
import { isWithin, parentOf } from '#dist/base/path.js';
import { seededRandom } from './scheduler.mjs';
import { HANG_MS, LEASE_MS } from './simulation.mjs';

const TOP = '/busy';
const CHANGES = ['create', 'create', 'create', 'mkdir', 'mkdir', 'rename', 'rename', 'link', 'remove', 'direct'];
/** Its reservations have ended by then. On the simulated disk, a time in whole seconds counts as coarse for two more. */
const QUIET_MS = 5 * LEASE_MS;

class LostNames {
  /** Each path with its type, and since when others may rely on it. */
  #names = new Map([[TOP, { type: 'directory', sinceMs: 0 }]]);
  #removedDirectories = new Set();
  /** The paths of the change under way. */
  #uncertain = [];
  #count = 0;

  constructor(sim, seed, nodes, note) {
    const random = seededRandom(seed ^ 0x5eed);
    const victim = random.pick(nodes);
    Object.assign(this, { sim, random, victim, note, survivors: nodes.filter((node) => node !== victim) });
    // Numbered files make narrow reservations. Anything else may reserve whole directories.
    this.isNumbered = random.fraction() < 0.4;
  }

  async run() {
    const { sim, random, victim } = this;
    await sim.fs(victim).mkdir(TOP);
    const isQuiet = random.fraction() < 0.3;
    const work = this.#work(1 + random.below(60));
    if (isQuiet) await work.then(() => sim.sleep(QUIET_MS));
    else await Promise.race([work, sim.sleep(random.pick([5, 50, 2 * LEASE_MS]) * random.fraction())]);
    this.note(`crash ${victim}`);
    sim.crash(victim);
    this.diedAtMs = sim.scheduler.nowMs;
    await this.#checkTaken();
    const made = isQuiet || this.isNumbered ? await this.#makeNames() : [];
    await sim.start(victim);
    await sim.sleep(LEASE_MS);
    for (const path of [...made, ...this.#certain().map(([path]) => path)])
      assert.equal(
        await this.#outcome((fs) => fs.lstat(path)),
        'ok',
        `A name is gone once its node is back\n  ${path}`,
      );
  }

  async #work(changes) {
    const { sim, random } = this;
    const pauseMs = random.pick([0, 1, 100]);
    for (let count = 0; count < changes && this.diedAtMs === undefined; count++) {
      await this.#change(this.isNumbered ? 'create' : random.pick(CHANGES));
      await sim.sleep(pauseMs * random.fraction());
    }
  }

  async #change(kind) {
    const { sim, random, victim } = this;
    const { nowMs } = sim.scheduler;
    const shown = [...this.#names].filter(([, { sinceMs }]) => sinceMs <= nowMs);
    const [directory] = random.pick(shown.filter(([, { type }]) => type === 'directory'));
    const name = this.isNumbered ? `part-${this.#count++}` : `${random.below(1e9).toString(36)}.${this.#count++}`;
    const [path, [old, { type }]] = [`${directory}/${name}`, random.pick(shown)];
    const tree = [...this.#names].filter(([each]) => isWithin(each, old));
    const act = async (paths, call, record) => {
      this.note(`${victim} ${kind} ${paths.join(' ')}`);
      this.#uncertain = paths;
      await call(sim.fs(victim));
      if (this.diedAtMs !== undefined) return;
      record();
      this.#uncertain = [];
    };
    const add = (type, sinceMs = 0) => this.#names.set(path, { type, sinceMs });
    const forget = () => {
      for (const [each, entry] of tree)
        if (this.#names.delete(each) && entry.type === 'directory') this.#removedDirectories.add(each);
    };
    if (kind === 'create')
      await act(
        [path],
        (fs) => fs.writeFile(path, ''),
        () => add('file'),
      );
    if (kind === 'mkdir')
      await act(
        [path],
        (fs) => fs.mkdir(path),
        () => add('directory'),
      );
    if (kind === 'link' && type === 'file')
      await act(
        [path],
        (fs) => fs.link(old, path),
        () => add('file'),
      );
    if (kind === 'direct')
      await act(
        [path],
        () => sim.disk(victim).add({ [path]: '' }),
        () => add('file', nowMs + 1.05 * LEASE_MS),
      );
    if (old === TOP || tree.some(([, { sinceMs }]) => sinceMs > nowMs)) return;
    if (kind === 'remove' && tree.length === 1)
      await act([old], (fs) => (type === 'file' ? fs.unlink(old) : fs.rmdir(old)), forget);
    if (kind !== 'rename' || isWithin(path, old)) return;
    await act(
      [old, path],
      (fs) => fs.rename(old, path),
      () => {
        forget();
        for (const [each, entry] of tree) this.#names.set(path + each.slice(old.length), entry);
      },
    );
  }

  #certain() {
    const isCertain = (path) => !this.#uncertain.some((top) => isWithin(path, top));
    return [...this.#names].filter(([path, { sinceMs }]) => sinceMs <= this.diedAtMs && isCertain(path));
  }

  #outcome(call) {
    const outcome = call(this.sim.fs(this.random.pick(this.survivors))).then(
      () => 'ok',
      (error) => error.code ?? Promise.reject(error),
    );
    return this.sim.within(2 * HANG_MS, outcome);
  }

  async #checkTaken() {
    for (const [path] of this.#certain())
      assert.match(
        await this.#outcome((fs) => fs.lstat(path)),
        /^(ok|EIO)$/,
        `A lost node's name looks absent\n  ${path}`,
      );
    for (const path of this.#removedDirectories)
      assert.notEqual(await this.#outcome((fs) => fs.lstat(path)), 'ok', `A removed directory is back\n  ${path}`);
  }

  /** As through a mount, which looks each name up first. */
  async #makeNames() {
    const directories = this.#certain().filter(([, { type }]) => type === 'directory');
    const made = [];
    for (const directory of ['', ...directories.map(([path]) => path)]) {
      const [temporary, saved] = [`${directory}/new/temporary`, `${directory}/saved`];
      const steps = [
        [parentOf(temporary), (fs) => fs.mkdir(parentOf(temporary))],
        [temporary, (fs) => fs.writeFile(temporary, '', { flag: 'wx' })],
        [saved, (fs) => fs.rename(temporary, saved)],
      ];
      for (const [path, make] of steps) {
        const outcomes = [await this.#outcome((fs) => fs.lstat(path)), await this.#outcome(make)];
        assert.deepEqual(
          outcomes,
          ['ENOENT', 'ok'],
          `A new name cannot be made while a node is lost\n  ${path}: ${outcomes}`,
        );
      }
      made.push(saved);
    }
    for (const [path] of this.#certain()) {
      let names;
      await this.#outcome(async (fs) => (names = await fs.readdir(parentOf(path))));
      assert.ok(names?.includes(path.split('/').at(-1)) ?? true, `A listing is silently short\n  ${path}`);
    }
    return made;
  }
}

/** Call once all of `nodes` are up. */
export function checkLostNames(sim, seed, nodes, note) {
  return new LostNames(sim, seed, nodes, note).run();
}
