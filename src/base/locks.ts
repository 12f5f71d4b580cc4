import { type Awaitable, lastly, trying } from './awaitable';
import { LazyMap } from './lazy-collections';
import type { Path } from './path';

/** Many readers or one writer, first come first served. */
export class ReadWriteLock {
  /** Readers inside, or -1 for a writer. */
  private holders = 0;
  private readonly queue: { readonly isWriter: boolean; readonly enter: () => void }[] = [];

  /** For a holder that keeps the lock only while nobody else wants it. It is called whenever someone begins to wait. */
  onWanted: (() => void) | undefined;

  get isIdle(): boolean {
    return this.holders === 0;
  }

  /** Whether a writer is inside or waiting. */
  get hasWriter(): boolean {
    return this.holders < 0 || this.queue.length > 0;
  }

  get isWanted(): boolean {
    return this.queue.length > 0;
  }

  reading<T>(work: () => Promise<T>): Promise<T>;
  reading<T>(work: () => Awaitable<T>): Awaitable<T>;
  reading<T>(work: () => Awaitable<T>): Awaitable<T> {
    if (this.hasWriter) return this.queueUp(false, work);
    this.holders++;
    return this.runInside(work);
  }

  writing<T>(work: () => Promise<T>): Promise<T>;
  writing<T>(work: () => Awaitable<T>): Awaitable<T>;
  writing<T>(work: () => Awaitable<T>): Awaitable<T> {
    if (!this.isIdle) return this.queueUp(true, work);
    this.holders = -1;
    return this.runInside(work);
  }

  private queueUp<T>(isWriter: boolean, work: () => Awaitable<T>): Promise<T> {
    return this.wait(isWriter).then(() => this.runInside(work));
  }

  private runInside<T>(work: () => Awaitable<T>): Awaitable<T> {
    return lastly(trying(work), () => this.leave());
  }

  private wait(isWriter: boolean): Promise<void> {
    this.onWanted?.();
    return new Promise((enter) => this.queue.push({ isWriter, enter }));
  }

  private leave(): void {
    this.holders = Math.max(0, this.holders - 1);
    for (let next = this.queue[0]; next && this.holders >= 0; next = this.queue[0]) {
      if (next.isWriter && this.holders > 0) return;
      this.holders = next.isWriter ? -1 : this.holders + 1;
      this.queue.shift();
      next.enter();
    }
  }
}

/** A mutex for each key, first come first served. */
export class KeyedMutex<Key> {
  private readonly queues = new LazyMap<Key, (() => void)[]>();

  isHeld(key: Key): boolean {
    return this.queues.has(key);
  }

  holding<T>(key: Key, work: () => Promise<T>): Promise<T>;
  holding<T>(key: Key, work: () => Awaitable<T>): Awaitable<T>;
  holding<T>(key: Key, work: () => Awaitable<T>): Awaitable<T> {
    const queue = this.queues.get(key);
    if (queue) return new Promise<void>((enter) => queue.push(enter)).then(() => this.runInside(key, work));
    this.queues.set(key, []);
    return this.runInside(key, work);
  }

  private runInside<T>(key: Key, work: () => Awaitable<T>): Awaitable<T> {
    return lastly(trying(work), () => {
      const next = this.queues.get(key)?.shift();
      if (next) next();
      else this.queues.delete(key);
    });
  }
}

/** A mutex for each path of a tree, and a lock on the whole tree for a change that moves many paths at once. */
export class PathLocks {
  /** Read while any path is held. Taken before `paths`. */
  readonly tree = new ReadWriteLock();
  readonly paths = new KeyedMutex<Path>();

  holding<T>(path: Path, work: () => Promise<T>): Promise<T>;
  holding<T>(path: Path, work: () => Awaitable<T>): Awaitable<T>;
  holding<T>(path: Path, work: () => Awaitable<T>): Awaitable<T> {
    return this.tree.reading(() => this.paths.holding(path, work));
  }

  /** Takes them in one order for all callers, so that no two wait for each other. */
  holdingAll<T>(paths: readonly Path[], work: () => Promise<T>): Promise<T>;
  holdingAll<T>(paths: readonly Path[], work: () => Awaitable<T>): Awaitable<T>;
  holdingAll<T>(paths: readonly Path[], work: () => Awaitable<T>): Awaitable<T> {
    const sorted = paths.length > 1 ? [...new Set(paths)].sort() : paths;
    return this.tree.reading(sorted.reduceRight((inner, path) => () => this.paths.holding(path, inner), work));
  }
}

/** A limit on how many things run at once. Those that wait go in order. */
export class Semaphore {
  private readonly waiters: (() => void)[] = [];

  constructor(private freeCount: number) {}

  get waitingCount(): number {
    return this.waiters.length;
  }

  tryTake(): boolean {
    if (this.freeCount === 0) return false;
    this.freeCount--;
    return true;
  }

  async take(): Promise<void> {
    if (!this.tryTake()) await new Promise<void>((resolve) => this.waiters.push(resolve));
  }

  release(): void {
    const next = this.waiters.shift();
    if (next) next();
    else this.freeCount++;
  }
}
