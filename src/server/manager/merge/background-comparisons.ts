import type { VirtualDirectory } from '../virtual-directory';

const idle = () => undefined;

/** Compares in full, one directory at a time, the files that a listing of an immutable tree did not wait for. */
export class BackgroundComparisons {
  private readonly queue = new Set<VirtualDirectory>();

  add(directory: VirtualDirectory): void {
    const isRunning = this.queue.size > 0;
    this.queue.add(directory);
    if (!isRunning) void this.run();
  }

  private async run(): Promise<void> {
    for (const directory of this.queue) {
      // After a failure, the next listing adds the directory again.
      await compareSampled(directory).catch(idle);
      this.queue.delete(directory);
    }
  }
}

async function compareSampled(directory: VirtualDirectory): Promise<void> {
  const { scope, collisions, lock } = directory;
  const due = () => (scope.isOver || directory.isRetired ? [] : [...collisions.sampled]);
  await collisions.compareAhead(due(), 'full', idle);
  await lock.writing(() => collisions.judge(due(), 'full', idle));
}
