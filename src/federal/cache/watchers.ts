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
  tellAll(tell: Tell): Promise<unknown> | undefined {
    return this.watching.length === 0 ? undefined : this.tell(this.watching, tell);
  }

  /** For news of a change that has been made, which voids nothing that is cached. */
  announce(tell: Tell, origin?: CallOrigin): Promise<unknown> | undefined {
    const others = this.watching.filter((frontEnd) => frontEnd !== origin);
    const waits = others.flatMap(({ watchers }) => [...watchers].flatMap((watcher) => tell(watcher) ?? []));
    return waits.length === 0 ? undefined : Promise.all(waits);
  }

  /** Runs a change, and tells the other front ends first. No manager or home recalls a process's own change from it. */
  changing<T>(origin: CallOrigin, tell: Tell, work: () => Promise<T>): Promise<T> {
    const { watching } = this;
    const isAlone = origin.isUnseen || watching.length === 0 || (watching.length === 1 && watching[0] === origin);
    return isAlone ? work() : this.changingBeside(origin, tell, work);
  }

  private async changingBeside<T>(origin: CallOrigin, tell: Tell, work: () => Promise<T>): Promise<T> {
    const others = this.watching.filter((other) => other !== origin);
    for (const other of others) other.othersChanging++;
    try {
      await this.tell(others, tell);
      return await work();
    } finally {
      for (const other of others) {
        other.othersChanging--;
        other.moment++;
      }
    }
  }

  private tell(frontEnds: readonly CallOrigin[], tell: Tell): Promise<unknown> {
    for (const frontEnd of frontEnds) frontEnd.moment++;
    return Promise.all(frontEnds.flatMap(({ watchers }) => [...watchers].flatMap((watcher) => tell(watcher) ?? [])));
  }
}
