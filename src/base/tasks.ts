// Ways to run work side by side, and to wait until all of it has ended.
import { type Awaitable, lastly, trying } from './awaitable';
import type { Semaphore } from './locks';

/** Tasks that run side by side, each in a slot. It forgets those that have ended, so there may be any number. */
export class TaskGroup {
  private readonly running = new Set<Promise<void>>();
  private failure: { error: unknown } | undefined;

  /** Resolves once `task` has started. @throws the failure of an earlier task, instead of starting another. */
  async start(slots: Semaphore, task: () => Promise<void>): Promise<void> {
    await slots.take();
    this.run(slots, task);
  }

  /** Runs `task` here and now if no slot is free. Tasks that start others need that, or all could wait for a slot. */
  async startOrRun(slots: Semaphore, task: () => Promise<void>): Promise<void> {
    if (slots.tryTake()) this.run(slots, task);
    else await task();
  }

  /** Runs `starter`, then waits for every task, whatever has failed. @throws the first failure. */
  static async of(starter: (group: TaskGroup) => Promise<void>): Promise<void> {
    const group = new TaskGroup();
    try {
      await starter(group);
    } finally {
      await Promise.all(group.running);
    }
    if (group.failure) throw group.failure.error;
  }

  private run(slots: Semaphore, task: () => Promise<void>): void {
    if (this.failure) {
      slots.release();
      throw this.failure.error;
    }
    const running: Promise<void> = task()
      .catch((error: unknown) => void (this.failure ??= { error }))
      .finally(() => {
        this.running.delete(running);
        slots.release();
      });
    this.running.add(running);
  }
}

/** Lets a caller wait for the work that is under way now, without waiting for any that starts later. */
export class WorkUnderWay {
  private current: { count: number; ended?: () => void } = { count: 0 };
  private earlier: Promise<unknown> = Promise.resolve();

  run<T>(work: () => Promise<T>): Promise<T>;
  run<T>(work: () => Awaitable<T>): Awaitable<T>;
  run<T>(work: () => Awaitable<T>): Awaitable<T> {
    const batch = this.current;
    batch.count++;
    return lastly(trying(work), () => {
      if (--batch.count === 0) batch.ended?.();
    });
  }

  async finished(): Promise<void> {
    const batch = this.current;
    if (batch.count > 0) {
      this.current = { count: 0 };
      const ended = new Promise<void>((resolve) => (batch.ended = resolve));
      this.earlier = this.earlier.then(() => ended);
    }
    await this.earlier;
  }
}

/** Runs work once at a time for each key. Whoever asks meanwhile shares its result, and hears of its progress. */
export class SingleFlight<Key, Result> {
  private readonly running = new Map<Key, { result: Promise<Result>; listeners: Set<() => void> }>();

  has(key: Key): boolean {
    return this.running.has(key);
  }

  run(key: Key, work: (progress: () => void) => Promise<Result>, onProgress?: () => void): Promise<Result> {
    let flight = this.running.get(key);
    if (!flight) {
      const listeners = new Set<() => void>();
      const result = work(() => listeners.forEach((tell) => tell())).finally(() => this.running.delete(key));
      this.running.set(key, (flight = { result, listeners }));
    }
    if (onProgress) flight.listeners.add(onProgress);
    return flight.result;
  }
}

/** `Promise.all`, except that it lets all of `work` settle before it throws, so no lock is left while any runs. */
export async function allFinished<T>(work: readonly Awaitable<T>[]): Promise<T[]> {
  await Promise.allSettled(work);
  return Promise.all(work);
}

/** The end of all of `waits`, or `undefined` if there is nothing to wait for. */
export function allOf(waits: readonly (Promise<unknown> | undefined)[]): Promise<void> | undefined {
  const pending = waits.filter((wait) => wait !== undefined);
  return pending.length === 0 ? undefined : Promise.all(pending).then(() => undefined);
}

/** Runs `work` on each item, `limit` at a time and starting in order. It throws only when none is running any more. */
export function inParallel<T>(
  items: readonly T[],
  limit: number,
  work: (item: T, index: number) => Promise<unknown>,
): Promise<unknown> {
  const queue = items.entries();
  const worker = async () => {
    for (const [index, item] of queue) await work(item, index);
  };
  return allFinished(Array.from({ length: limit }, worker));
}

/** Closes a file, a connection or the like after `use`, however that ends. */
export async function using<Resource extends { close(): Awaitable<void> }, T>(
  opening: Awaitable<Resource>,
  use: (resource: Resource) => Awaitable<T>,
): Promise<T> {
  const resource = await opening;
  try {
    return await use(resource);
  } finally {
    await resource.close();
  }
}
