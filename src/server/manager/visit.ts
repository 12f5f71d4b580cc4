import { FsError } from '../../base/errors';
import { type Name, type Path, ROOT } from '../../base/path';
import { toManager } from '../../net/rpc/messages/manager';
import type { NodeId } from '../../net/rpc/rpc';
import type { Directories } from './directories';
import type { EpochScope } from './epoch-scope';
import { dirmerge } from './merge/dirmerge';
import type { VirtualDirectory } from './virtual-directory';

/** Returned by work that found the directory changed while it waited, to be run again. */
export const AGAIN = Symbol('again');
type Work<T> = (directory: VirtualDirectory) => T | typeof AGAIN | Promise<T | typeof AGAIN>;

/** The first may have begun before the request came. More would let a program that keeps changing a store starve it. */
const MAX_REFRESHES = 2;

/** One request's use of a directory. */
export class Visit {
  /** No call waits for it. */
  isAhead = false;

  /** @param need What the request must know: only which nodes have the directory, or also the names in it. */
  constructor(
    readonly directories: Directories,
    readonly path: Path,
    readonly need: 'homes' | 'names',
    readonly progress: () => void,
  ) {}

  get scope(): EpochScope {
    return this.directories.scope;
  }

  /** Runs `work` with no lock held, after asking the homes if need be. @throws ESTALEPATH if no store has `path`. */
  async run<T>(work: Work<T>): Promise<T> {
    const { directories, scope, progress } = this;
    if (!scope.hasLease) await scope.renewLease();
    let refreshes = 0;
    for (;;) {
      const directory = directories.ensure(this.path);
      directory.lastUsedMs = scope.nowMs();
      directory.idleReadings = 0;
      directory.isNeeded ||= !this.isAhead;
      if (directory.isRetired) {
        await directories.retire(directory);
        continue;
      }
      if (!directory.isUsable || (!directories.isSettled(directory) && refreshes < MAX_REFRESHES)) {
        await directories.refresh(directory, progress);
        refreshes++;
        continue;
      }
      if (this.need === 'names' && !(directory.wantsNames && directory.isMerged))
        await directories.mergeNames(directory, progress);
      directory.visitors.add(progress);
      try {
        const result = directory.isRetired ? AGAIN : await work(directory);
        if (result !== AGAIN) return result;
      } finally {
        directory.visitors.delete(progress);
        // The work may have given it its first holder.
        directories.keepCurrent(directory);
      }
    }
  }

  /** Runs `work` with the name's lock held, once what is known of the name is exact. `keeper` is as in `revalidate`. */
  withName<T>(name: Name, work: Work<T>, keeper?: NodeId): Promise<T> {
    return this.run((directory) =>
      directory.lock.reading(() =>
        directory.nameLocks.holding(name, async () => {
          if (!this.canUse(directory)) return AGAIN;
          await directory.revalidate(name, keeper);
          return work(directory);
        }),
      ),
    );
  }

  /** Runs `work` while nothing else happens in the directory. */
  withWhole<T>(work: Work<T>): Promise<T> {
    return this.run((directory) => directory.lock.writing(() => (this.canUse(directory) ? work(directory) : AGAIN)));
  }

  /** Has the directory made on `home`, as a stand-in, unless it is there. Call with no lock held. */
  addHome(home: NodeId): Promise<void> {
    const { scope, path, progress } = this;
    const extendTo = async (directory: VirtualDirectory) => {
      if (directory.isRetired) return AGAIN;
      if (directory.parts.has(home)) return undefined;
      if (path === ROOT || !scope.view.up.includes(home))
        throw new FsError('EIO', `the directory of node ${scope.view.nameOf(home)} is out of reach`);
      const request = { home, like: directory.describe().attributes, ...directory.inParent };
      const manager = scope.view.managerOf(request.directory);
      await scope.ask(manager, toManager.addSubdirectoryHome, request, progress).catch((error: unknown) => {
        // It may have been made all the same.
        directory.markStale([home]);
        throw error;
      });
      await directory.lock.writing(() =>
        directory.isRetired ? undefined : dirmerge(directory, [home], true, progress),
      );
      return directory.parts.has(home) && !directory.isRetired ? undefined : AGAIN;
    };
    return this.run((directory) =>
      directory.parts.has(home) ? undefined : this.directories.modeLocks.holding(path, () => extendTo(directory)),
    );
  }

  private canUse(directory: VirtualDirectory): boolean {
    return !directory.isRetired && (this.need === 'homes' || directory.isMerged);
  }
}
