// Virtual time for many processes in one. The same seed gives the same run.
import { setImmediate } from 'node:timers';

const WALL_ORIGIN_MS = Date.UTC(2030, 0, 1);
const DEFAULT_LIMIT_MS = 3_600_000;
/** What a turn of the event loop costs, so that a loop of `yield`s lets time pass. */
const YIELD_MS = 0.01;
const EVENTS_PER_TURN = 64;

/** A `Random` (sfc32), with `below`, `between` and `pick` for tests. */
export function seededRandom(seed) {
  let [a, b, c, counter] = [0x9e3779b9, seed >>> 0, Math.floor(seed / 2 ** 32), 1];
  const next = () => {
    const result = (a + b + counter++) | 0;
    a = b ^ (b >>> 9);
    b = (c + (c << 3)) | 0;
    c = (((c << 21) | (c >>> 11)) + result) | 0;
    return result >>> 0;
  };
  for (let round = 0; round < 15; round++) next();
  const fraction = () => (next() * 2 ** 21 + (next() >>> 11)) / 2 ** 53;
  const below = (limit) => Math.floor(fraction() * limit);
  return {
    fraction,
    below,
    bytes: (count) => Buffer.alloc(count).map(next),
    between: (low, high) => low + fraction() * (high - low),
    pick: (choices) => choices[below(choices.length)],
  };
}

const isBefore = (a, b) => a.atMs < b.atMs || (a.atMs === b.atMs && a.order < b.order);

/** A binary heap. */
class EventQueue {
  #events = [];

  push(event) {
    const events = this.#events;
    let index = events.length;
    for (let parent; index > 0 && isBefore(event, events[(parent = (index - 1) >> 1)]); index = parent) {
      events[index] = events[parent];
    }
    events[index] = event;
  }

  pop() {
    const events = this.#events;
    const [first] = events;
    const last = events.pop();
    if (first === last) return first;
    let index = 0;
    for (let child; (child = 2 * index + 1) < events.length; index = child) {
      if (child + 1 < events.length && isBefore(events[child + 1], events[child])) child++;
      if (!isBefore(events[child], last)) break;
      events[index] = events[child];
    }
    events[index] = last;
    return first;
  }
}

/** One run of a program: a restart is a new process. */
class Process {
  isAlive = true;
  /** Timers that have neither fired nor been cancelled. */
  pendingTimers = 0;
  #scheduler;
  #crashListeners = [];
  /** What fell due while it was frozen. */
  #held;

  constructor(scheduler, name, drift, skewMs) {
    this.#scheduler = scheduler;
    this.name = name;
    this.random = seededRandom(scheduler.random.below(2 ** 53));
    const originMs = scheduler.random.below(1e6);
    const rate = 1 + drift;
    this.clock = {
      nowMs: () => originMs + scheduler.nowMs * rate,
      wallMs: () => Math.floor(WALL_ORIGIN_MS + skewMs + scheduler.nowMs * rate),
      // As in Node, no timer is shorter than a millisecond.
      after: (delayMs, callback) => this.#startTimer(Math.max(delayMs, 1) / rate, callback),
      yield: () => new Promise((resolve) => this.#startTimer(YIELD_MS, resolve)),
    };
  }

  get isFrozen() {
    return this.#held !== undefined;
  }

  /** Runs `callback` as this process: now, or when it thaws, or never if it has crashed. */
  perform(callback) {
    if (this.#held) this.#held.push(callback);
    else if (this.isAlive) callback();
  }

  /** As SIGKILL: none of its timers fires again, and its connections are reset. */
  crash() {
    if (!this.isAlive) return;
    this.isAlive = false;
    for (const listener of this.#crashListeners) listener();
  }

  onCrash(listener) {
    this.#crashListeners.push(listener);
  }

  /** As SIGSTOP, or a blocked event loop: its clock runs on, and its timers and messages wait. */
  freeze(durationMs) {
    if (this.#held) return;
    this.#held = [];
    this.#scheduler.after(durationMs, () => {
      const held = this.#held;
      this.#held = undefined;
      for (const callback of held) this.#scheduler.after(0, () => this.perform(callback));
    });
  }

  #startTimer(delayMs, callback) {
    let isPending = true;
    const end = () => {
      if (isPending) this.pendingTimers--;
      isPending = false;
    };
    const fire = () => {
      if (!isPending) return;
      end();
      callback();
    };
    this.pendingTimers++;
    const event = this.#scheduler.after(delayMs, () => this.perform(fire));
    return {
      cancel() {
        end();
        event.cancel();
      },
    };
  }
}

export class Scheduler {
  /** True time, which no process sees. */
  nowMs = 0;
  #queue = new EventQueue();
  #order = 0;

  constructor(seed) {
    this.seed = seed;
    this.random = seededRandom(seed);
  }

  /**
   * A process with a `clock` and a `random` of its own.
   * @param {{ drift?: number, skewMs?: number }} [options] With a `drift` of 0.01 its clock runs 1% fast; `skewMs` sets it ahead.
   */
  spawn(name, { drift = 0, skewMs = 0 } = {}) {
    return new Process(this, name, drift, skewMs);
  }

  after(delayMs, callback) {
    return this.at(this.nowMs + delayMs, callback);
  }

  /** Events of one time run in the order in which they were made. */
  at(atMs, callback) {
    const event = { atMs: Math.max(atMs, this.nowMs), order: this.#order++, callback };
    this.#queue.push(event);
    return { cancel: () => void (event.callback = undefined) };
  }

  sleep(delayMs) {
    return new Promise((resolve) => this.after(delayMs, resolve));
  }

  /**
   * Runs events until `work` (a promise, or a function that returns one) settles, and gives its outcome. It fails if
   * an event throws, if nothing is left that could settle `work`, or after `limitMs` of virtual time. `work` must not
   * wait for real I/O.
   */
  run(work, { limitMs = DEFAULT_LIMIT_MS } = {}) {
    const endMs = this.nowMs + limitMs;
    return new Promise((resolve, reject) => {
      let isOver = false;
      const finish = (settle) => (outcome) => {
        isOver = true;
        settle(outcome);
      };
      const step = () => {
        try {
          if (!isOver) this.#runNextEvent(endMs);
        } catch (error) {
          finish(reject)(error);
        }
      };
      // Node drains microtasks after each immediate, so one turn of its loop can serve many events.
      const turn = () => {
        if (isOver) return;
        for (let count = 0; count < EVENTS_PER_TURN; count++) setImmediate(step);
        setImmediate(turn);
      };
      (async () => (typeof work === 'function' ? work() : work))().then(finish(resolve), finish(reject));
      turn();
    });
  }

  #runNextEvent(endMs) {
    let event;
    do event = this.#queue.pop();
    while (event && !event.callback);
    if (!event) throw new Error(`Deadlock at ${this.nowMs} ms with seed ${this.seed}: nothing is left to happen`);
    if (event.atMs > endMs) {
      this.#queue.push(event);
      throw new Error(`Still running at the limit of ${endMs} ms with seed ${this.seed}`);
    }
    this.nowMs = event.atMs;
    event.callback();
  }
}
