/** A limit on how many things run at once. Those that wait go in order. */
export class Slots {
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

/** Tasks that run side by side, each in a slot. It forgets those that have ended, so there may be any number. */
export class TaskGroup {
  private readonly running = new Set<Promise<void>>();
  private failure: { error: unknown } | undefined;

  /** Resolves once `task` has started. @throws the failure of an earlier task, instead of starting another. */
  async start(slots: Slots, task: () => Promise<void>): Promise<void> {
    await slots.take();
    this.run(slots, task);
  }

  /** Runs `task` here and now if no slot is free. Tasks that start others need that, or all could wait for a slot. */
  async startOrRun(slots: Slots, task: () => Promise<void>): Promise<void> {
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

  private run(slots: Slots, task: () => Promise<void>): void {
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
