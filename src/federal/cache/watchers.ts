import { andThen, type Awaitable, lastly, trying } from '../../base/awaitable';
import { allOf } from '../../base/tasks';
import type { Watcher } from '../file-system';

export type Tell = (watcher: Watcher) => Promise<void> | undefined;

/** Where calls come from: one front end of this process, such as the library, the mount or the NFS server. */
export class CallOrigin {
  readonly watchers = new Set<Watcher>();
  /** Counts the recalls, and the starts and ends of others' changes, that it has been told of. */
  moment = 0;
  othersChanging = 0;

  /** @param isUnseen It changes only the history folder, which no front end shows, so none needs telling. */
  constructor(readonly isUnseen = false) {}

  get followsDirectories(): boolean {
    for (const watcher of this.watchers) if (watcher.directoryMoved) return true;
    return false;
  }

  /** Whether what it learned since `moment` may still be cached. */
  isUndisturbedSince(moment: number): boolean {
    return this.moment === moment && this.othersChanging === 0;
  }
}

/** The front ends of this process that keep caches of their own. */
export class Watchers {
  private watching: readonly CallOrigin[] = [];

  add(frontEnd: CallOrigin, watcher: Watcher): () => void {
    frontEnd.watchers.add(watcher);
    if (!this.watching.includes(frontEnd)) this.watching = [...this.watching, frontEnd];
    return () => {
      frontEnd.watchers.delete(watcher);
      if (frontEnd.watchers.size === 0) this.watching = this.watching.filter((other) => other !== frontEnd);
    };
  }

  /** For a recall: tells every watcher, and makes the lookups that are under way uncacheable. */
  tellAll(tell: Tell): Promise<void> | undefined {
    return this.watching.length === 0 ? undefined : this.tell(this.watching, tell);
  }

  /** For news of a change that has been made, which voids nothing that is cached. */
  announce(tell: Tell, origin?: CallOrigin): Promise<void> | undefined {
    return tellEach(
      this.watching.filter((frontEnd) => frontEnd !== origin),
      tell,
    );
  }

  /** Runs a change, and tells the other front ends first. No manager or home recalls a process's own change from it. */
  changing<T>(origin: CallOrigin, tell: Tell, work: () => Promise<T>): Promise<T>;
  changing<T>(origin: CallOrigin, tell: Tell, work: () => Awaitable<T>): Awaitable<T>;
  changing<T>(origin: CallOrigin, tell: Tell, work: () => Awaitable<T>): Awaitable<T> {
    const { watching } = this;
    const isAlone = origin.isUnseen || watching.length === 0 || (watching.length === 1 && watching[0] === origin);
    return isAlone ? trying(work) : this.changingBeside(origin, tell, work);
  }

  private changingBeside<T>(origin: CallOrigin, tell: Tell, work: () => Awaitable<T>): Awaitable<T> {
    const others = this.watching.filter((other) => other !== origin);
    for (const other of others) other.othersChanging++;
    const told = trying(() => this.tell(others, tell));
    return lastly(andThen(told, work), () => {
      for (const other of others) {
        other.othersChanging--;
        other.moment++;
      }
    });
  }

  private tell(frontEnds: readonly CallOrigin[], tell: Tell): Promise<void> | undefined {
    for (const frontEnd of frontEnds) frontEnd.moment++;
    return tellEach(frontEnds, tell);
  }
}

function tellEach(frontEnds: readonly CallOrigin[], tell: Tell): Promise<void> | undefined {
  const waits = [];
  for (const { watchers } of frontEnds) for (const watcher of [...watchers]) waits.push(tell(watcher));
  return allOf(waits);
}
