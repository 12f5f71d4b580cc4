import { KeyedMutex, ReadWriteLock } from '../../base/locks';
import type { Path } from '../../base/path';

/**
 * Orders this process's work on the history of each path. A mount learns of a close only after the program has gone on,
 * and this keeps its next call behind that version. Processes need no order: records are only added, under new names.
 */
export class Turns {
  private readonly tree = new ReadWriteLock();
  private readonly paths = new KeyedMutex<Path>();

  at<T>(path: Path, work: () => Promise<T>): Promise<T> {
    return this.tree.reading(() => this.paths.holding(path, work));
  }

  atBoth<T>(a: Path, b: Path, work: () => Promise<T>): Promise<T> {
    const [first, second] = a < b ? [a, b] : [b, a];
    return this.at(first, a === b ? work : () => this.paths.holding(second, work));
  }

  everywhere<T>(work: () => Promise<T>): Promise<T> {
    return this.tree.writing(work);
  }
}
