// Turns a seed into a plan: a federation, its stores, and bursts of concurrent steps. Steps are plain data, so it shrinks.
import { PLACEMENTS } from '#dist/config/config.js';
import { isWithin } from '#dist/base/path.js';
import { leaseMsOf } from '#dist/cluster/timing.js';
import { childOf, initialState, LOCKABLE_BYTES, predict } from './model.mjs';
import { seededRandom } from './scheduler.mjs';
import { FAILURE_TIMEOUT_MS, LEASE_MS } from './simulation.mjs';

const PLAIN_NAMES = ['x', 'y', 'z'];
/** Each node has a prefix, so that it earns a range of more than one name. */
const PREFIXED_NAMES = ['a.1', 'a.2', 'b.1', 'b.2', 'c.1', 'c.2', 'x'];
const MAX_DEPTH = 3;
const BURSTS = 24;
/** Across the edges of cached blocks, whichever power of two their size is. */
const FAR_OFFSETS = [2 ** 16 - 1, 2 ** 17 - 2, 2 ** 18 - 1];
const MODES = [0o700, 0o711, 0o750, 0o751, 0o770, 0o775, 0o777];

const NAME_WORK = {
  stat: 5,
  lookup: 1,
  list: 3,
  readlink: 1,
  mkdir: 3,
  symlink: 1,
  link: 1,
  rename: 5,
  unlink: 3,
  rmdir: 2,
  chmod: 1,
  open: 4,
};
const DATA_WORK = {
  stat: 2,
  open: 2,
  read: 6,
  write: 7,
  fstat: 2,
  truncate: 1,
  ftruncate: 1,
  flush: 1,
  close: 1,
  lock: 2,
};

const LOCK_WORK = { open: 1, lock: 8, close: 1, write: 1, read: 1 };
const MIXES = [
  [NAME_WORK],
  [NAME_WORK],
  [NAME_WORK],
  [DATA_WORK],
  [DATA_WORK],
  [NAME_WORK, DATA_WORK],
  [NAME_WORK, DATA_WORK],
  [LOCK_WORK],
];

const isReadOnly = (handle) => handle.endsWith('r');

export const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));

/** `count` nodes, but for one seed in 16 so many that leases pass through some of them on their way to others. */
export const nodesFor = (seed, count) => [...'abcdefghij'].slice(0, seed % 16 === 0 ? 10 : count);

/** The part of a plan that `simulate` takes, but for the stores. */
export function planFederation(random, minNodes) {
  return {
    nodes: [...'abcde'].slice(0, minNodes + random.below(3)),
    clients: ['k', 'l'].slice(0, random.below(3)),
    config: { placement: random.pick(PLACEMENTS) },
    network: {
      maxDelayMs: random.pick([0.1, 0.5, 3]),
      slowChance: random.pick([0, 0.02, 0.1]),
      slowDelayMs: random.pick([20, 100]),
    },
    diskDelayMs: random.pick([0, 0.3, 3, 30]),
  };
}

/** It follows one possible order in the model, so that most steps find what they are about. */
class Planner {
  #count = 0;
  #recent = [];

  constructor(seed) {
    const random = (this.random = seededRandom(seed));
    this.federation = planFederation(random, 2);
    this.federation.nodes = nodesFor(seed, this.federation.nodes.length);
    // A short lease often runs out while a message is on its way.
    const revalidateMs = random.pick([LEASE_MS, 100, 30]);
    this.leaseMs = leaseMsOf({ revalidateMs, failureTimeoutMs: FAILURE_TIMEOUT_MS });
    Object.assign(this.federation.config, {
      revalidateMs,
      cacheSizeBytes: random.pick([16 << 20, 100 << 10]),
    });
    this.federation.config.replicas = random.pick([1, 1, 2, 2, 3]);
    this.federation.isReshaped = random.fraction() < 0.4;
    this.hasWriters = seed % 5 === 2;
    this.names = this.hasWriters ? PREFIXED_NAMES : PLAIN_NAMES;
    if (this.hasWriters) this.federation.config.placement = 'local';
    this.processes = [...this.federation.nodes, ...this.federation.clients];
    this.#dealStores();
    this.usesFarOffsets = random.fraction() < 0.2;
    this.troubleChance = random.pick([0, 0.1, 0.3, 0.8]);
    // Each seed leaves out some kinds of operation, so that the others meet more often.
    const mix = random.pick(MIXES);
    const work = mix.flatMap(Object.entries);
    this.hasRanks = mix.includes(DATA_WORK);
    this.createChance = mix.includes(NAME_WORK) ? 0.6 : 0.1;
    this.kinds = work.flatMap(([kind, weight]) => (random.fraction() < 0.2 ? [] : times(weight, () => kind)));
    this.kinds.push('stat', 'open', ...(mix.includes(NAME_WORK) ? ['mkdir'] : []));
  }

  /** @param state One that the bursts so far may have left. */
  burst(state) {
    const { random } = this;
    this.state = state;
    const pauseMs = random.pick([
      0,
      0,
      0,
      0,
      5,
      0.5 * this.leaseMs,
      random.between(0.9, 1.1) * this.leaseMs,
      2.5 * this.leaseMs,
      LEASE_MS,
    ]);
    if (this.hasRanks && random.fraction() < 0.2) return { pauseMs, steps: this.#ranks() };
    if (this.hasWriters && random.fraction() < 0.6) return { pauseMs, steps: this.#writers() };
    // A process that works alone earns exclusive tokens, which the next burst must recall.
    const isAlone = random.fraction() < 0.3;
    const actors = new Set(
      times(isAlone ? 1 : 2 + random.below(3), () => random.pick(this.processes) + random.pick('112')),
    );
    const steps = [...actors].flatMap((actor) => times(isAlone ? 8 : 1 + random.below(3), () => this.#step(actor)));
    // Or an intruder does, in the middle of its work.
    if (isAlone && random.fraction() < 0.5) {
      steps.push({ ...this.#step(`${random.pick(this.processes)}3`), delayMs: random.between(0, 20) });
    }
    for (let count = random.below(6); count > 0; count--) {
      steps.push(
        this.#timed(`${random.pick(this.processes.slice(-2))}c`, { kind: 'cachedStat', path: this.#existing() }),
      );
    }
    if (random.fraction() < this.troubleChance) steps.push(this.#timed('!!', this.#trouble()));
    return { pauseMs, steps };
  }

  /**
   * Several processes write one file, in chunks or strided, so that they earn tokens for parts of it; then they read it
   * whole between changes, so that they share its block. Now and then one strays into another's part.
   */
  #ranks() {
    const { random } = this;
    const path = this.#existing('file');
    const actors = [...new Set(times(3, () => `${random.pick(this.processes)}1`))];
    const [isStrided, count] = [random.fraction() < 0.5, 6];
    const offsetOf = (rank, index) => 2 * (isStrided ? index * actors.length + rank : rank * count + index);
    const stepsOf = (actor, rank) => {
      const handle = `${actor}.w`;
      const step = (operation, delayMs = 0) => ({
        actor,
        delayMs,
        operation: { id: `#${++this.#count}`, handle, ...operation },
      });
      const write = (offset, delayMs) =>
        step({ kind: 'write', offset, text: String(10 + (this.#count % 90)) }, delayMs);
      const read = () => step({ kind: 'read', offset: 0, length: 2 ** 19 }, random.between(0, 30));
      const strayOffset = offsetOf(random.below(actors.length), count - 1);
      return [
        step({ kind: 'open', path, create: true, exclusive: false, truncate: false }),
        ...times(count, (index) => write(offsetOf(rank, index), index === 0 ? 10 : 0)),
        ...(random.fraction() < 0.5 ? [write(strayOffset, random.between(0, 10))] : []),
        read(),
        ...times(3, () => [...(rank === 0 ? [write(0)] : []), read()]).flat(),
        step({ kind: 'close' }),
      ];
    };
    const steps = actors.flatMap(stepsOf);
    const intruder = `${random.pick(this.processes)}3`;
    if (random.fraction() < 0.5) steps.push({ ...this.#step(intruder), delayMs: random.between(0, 20) });
    if (random.fraction() < this.troubleChance) steps.push(this.#timed('!!', this.#trouble()));
    return steps;
  }

  /** Nodes change names in one directory, mostly those with their own prefix, while another process looks on. */
  #writers() {
    const { random } = this;
    const directory = random.fraction() < 0.7 ? '/' : this.#existing('directory');
    const pathFor = (node) =>
      childOf(directory, random.fraction() < 0.8 ? `${node}.${random.pick('12')}` : random.pick(this.names));
    const stepOf = (actor, node, kinds) => {
      const [kind, id, path] = [random.pick(kinds), `#${++this.#count}`, pathFor(node)];
      const details = {
        symlink: { target: id },
        rename: { to: pathFor(node), replace: random.fraction() < 0.8 },
        link: { to: pathFor(node) },
        list: { path: directory },
        stat: { path: directory },
      };
      return this.#timed(actor, { kind, id, path, ...details[kind] });
    };
    const changes = ['symlink', 'symlink', 'symlink', 'mkdir', 'rename', 'link', 'unlink', 'unlink', 'rmdir', 'lookup'];
    const nodes = this.federation.nodes.slice(0, 3);
    const steps = nodes.flatMap((node) => times(4, () => stepOf(`${node}${random.pick('112')}`, node, changes)));
    const onlooker = `${random.pick(this.processes)}3`;
    steps.push(...times(random.below(4), () => stepOf(onlooker, random.pick(nodes), ['list', 'stat', 'lookup'])));
    if (random.fraction() < this.troubleChance) steps.push(this.#timed('!!', this.#trouble()));
    return steps;
  }

  #dealStores() {
    const { random } = this;
    const { nodes } = this.federation;
    this.trees = Object.fromEntries(nodes.map((node) => [node, {}]));
    this.state = initialState({});
    const union = {};
    for (let count = 2 + random.below(10); count > 0; count--) {
      const path = this.#fresh();
      if (predict(this.state, { kind: 'mkdir', path }).codes) continue;
      union[path] = random.pick([{}, {}, {}, {}, {}, `old${count}`, `old${count}`, `old${count}`, { target: 'x' }]);
      const copies = random.fraction() < (typeof union[path] === 'string' ? 0.1 : 0.3) ? 2 : 1;
      for (const node of times(copies, () => random.pick(nodes))) this.trees[node][path] = union[path];
      this.state = initialState(union);
    }
  }

  #trouble() {
    const { random } = this;
    const process = random.pick(this.processes);
    if (this.federation.isReshaped && random.fraction() < 0.7) {
      const [path, node] = [this.#existing(), random.pick(this.federation.nodes)];
      return {
        kind: random.pick(['migrate', 'migrate', 'replicate']),
        process,
        path,
        node,
        count: 1 + random.below(3),
      };
    }
    if (random.fraction() < 0.6) return { kind: 'cut', process };
    // A client that does not mend a cut connection within 600 ms counts as dead, and loses its open files.
    const longMs = Math.min(1.5 * this.leaseMs, this.federation.clients.includes(process) ? 150 : Infinity);
    return { kind: 'freeze', process, durationMs: random.pick([20, longMs]) };
  }

  #timed(actor, operation) {
    return { actor, delayMs: this.random.pick([0, 0, 0.3, 3]) * this.random.fraction(), operation };
  }

  #step(actor) {
    const { random } = this;
    const handle = `${actor}.${random.pick('001r')}`;
    let kind = random.pick(this.kinds);
    const isOpen = handle in this.state.handles;
    if (this.#onHandle[kind] && !isOpen) kind = 'open';
    else if (kind === 'open' && isOpen) kind = 'close';
    else if (isReadOnly(handle) && ['write', 'ftruncate'].includes(kind)) kind = 'read';
    const id = `#${++this.#count}`;
    const details = this.#onHandle[kind] ? { handle, ...this.#onHandle[kind]() } : this.#onPath[kind](handle, id);
    const operation = { kind, id, ...details };
    const { state } = predict(this.state, operation);
    if (!state && kind !== 'lock' && random.fraction() < 0.7) return this.#step(actor);
    this.state = state ?? this.state;
    return this.#timed(actor, operation);
  }

  #onPath = {
    stat: () => ({ path: this.#existing() }),
    lookup: () => ({ path: this.#existing() }),
    list: () => ({ path: this.random.fraction() < 0.3 ? '/' : this.#existing('directory') }),
    readlink: () => ({ path: this.#existing('symlink') }),
    mkdir: () => ({ path: this.#fresh() }),
    symlink: (handle, id) => ({ path: this.#fresh(), target: id }),
    link: () => ({ path: this.#existing('file'), to: this.#fresh() }),
    rename: () => ({
      path: this.#existing(),
      to: this.random.fraction() < 0.25 ? this.#existing() : this.#fresh(),
      replace: this.random.fraction() < 0.8,
    }),
    unlink: () => ({ path: this.#existing('file') }),
    rmdir: () => ({ path: this.#existing('directory') }),
    chmod: () => ({ path: this.#existing(), mode: this.random.pick(MODES) }),
    truncate: () => ({ path: this.#existing('file'), size: this.#offset() }),
    open: (handle) => {
      if (isReadOnly(handle)) return { path: this.#existing('file'), handle, readOnly: true };
      const create = this.random.fraction() < this.createChance;
      return {
        path: create && this.random.fraction() < 0.7 ? this.#fresh() : this.#existing('file'),
        handle,
        create,
        exclusive: create && this.random.fraction() < 0.4,
        truncate: this.random.fraction() < 0.15,
      };
    },
  };

  #onHandle = {
    read: () => (this.random.fraction() < 0.6 ? { offset: 0, length: 2 ** 19 } : { offset: this.#offset(), length: 4 }),
    write: () => ({ offset: this.random.fraction() < 0.35 ? 'end' : this.#offset(), text: `${this.#count};` }),
    ftruncate: () => ({ size: this.#offset() }),
    fstat: () => ({}),
    flush: () => ({}),
    close: () => ({}),
    lock: () => {
      const { random } = this;
      const start = random.below(LOCKABLE_BYTES);
      const range = { family: 'range', start, end: random.pick([start + 1, Infinity]) };
      return {
        ...random.pick([range, range, { family: 'whole', start: 0, end: Infinity }]),
        type: random.pick(['shared', 'exclusive', 'none']),
        waitMs: random.pick([undefined, undefined, 10]),
      };
    },
  };

  #offset() {
    return this.usesFarOffsets && this.random.fraction() < 0.3 ? this.random.pick(FAR_OFFSETS) : this.random.below(10);
  }

  #path() {
    return times(1 + this.random.below(MAX_DEPTH), () => `/${this.random.pick(this.names)}`).join('');
  }

  /** Mostly a path that is there, of `type` if that is given, and often one that a recent step was about. */
  #existing(type) {
    const { names, files } = this.state;
    const fits = (path) => path !== '/' && (!type || files[names[path]].type === type);
    return this.#among(Object.keys(names).filter(fits));
  }

  /** Mostly a free name in a directory that is there. */
  #fresh() {
    const { names, files } = this.state;
    const isParent = (path) => files[names[path]].type === 'directory' && path.split('/').length <= MAX_DEPTH;
    const paths = Object.keys(names)
      .filter(isParent)
      .flatMap((parent) => this.names.map((name) => childOf(parent, name)));
    return this.#among(paths.filter((path) => !(path in names)));
  }

  #among(paths) {
    const { random } = this;
    const chance = random.fraction();
    const related = paths.filter((path) => this.#recent.some((it) => isWithin(path, it) || isWithin(it, path)));
    // A recent path, fit or not, races with the step that is about to change it.
    const choices = [
      chance < 0.2 ? this.#recent : [],
      chance < 0.65 ? related : [],
      chance < 0.97 ? paths : [],
      [this.#path()],
    ];
    const path = random.pick(choices.find((some) => some.length > 0));
    this.#recent = [path, ...this.#recent.slice(0, 3)];
    return path;
  }
}

/**
 * An actor is named for its process and a digit, or `c` if it only looks through a cache; `!!` makes trouble. The
 * `crowded` nodes have so many idle names in their root that it is handled as a large directory.
 *
 * The first run fills `bursts` by calling `extend`, so that each burst is planned for what the last one really left.
 */
export function planHistory(seed) {
  const planner = new Planner(seed);
  const { federation, trees, names, random } = planner;
  const crowded = random.fraction() < 0.05 ? federation.nodes.filter(() => random.fraction() < 0.6) : [];
  const bursts = [];
  const extend = (state) => bursts.length < BURSTS && bursts.push(planner.burst(state));
  return { seed, ...federation, trees, names, crowded, bursts, extend };
}
