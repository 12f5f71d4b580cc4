import { andThen, type Awaitable, lastly, trying } from '../../base/awaitable';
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
type Work<T> = (directory: VirtualDirectory) => Awaitable<T | typeof AGAIN>;
type AsyncWork<T> = (directory: VirtualDirectory) => Promise<T | typeof AGAIN>;

/** The first may have begun before the request came. More would let a program that keeps changing a store starve it. */
const MAX_REFRESHES = 2;

/** One request's use of a directory. If that is current and its locks are free, the work runs in the same turn. */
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
  run<T>(work: AsyncWork<T>): Promise<T>;
  run<T>(work: Work<T>): Awaitable<T>;
  run<T>(work: Work<T>): Awaitable<T> {
    const { scope } = this;
    return andThen(scope.hasLease ? undefined : scope.renewLease(), () => this.attempt(work, 0));
  }

  /** Runs `work` with the name's lock held, once what is known of the name is exact. `keeper` is as in `revalidate`. */
  withName<T>(name: Name, work: AsyncWork<T>, keeper?: NodeId): Promise<T>;
  withName<T>(name: Name, work: Work<T>, keeper?: NodeId): Awaitable<T>;
  withName<T>(name: Name, work: Work<T>, keeper?: NodeId): Awaitable<T> {
    return this.run<T>((directory) =>
      directory.lock.reading(() =>
        directory.nameLocks.holding(name, () =>
          this.canUse(directory) ? andThen(directory.revalidate(name, keeper), () => work(directory)) : AGAIN,
        ),
      ),
    );
  }

  /** Runs `work` while nothing else happens in the directory. */
  withWhole<T>(work: AsyncWork<T>): Promise<T>;
  withWhole<T>(work: Work<T>): Awaitable<T>;
  withWhole<T>(work: Work<T>): Awaitable<T> {
    return this.run<T>((directory) => directory.lock.writing(() => (this.canUse(directory) ? work(directory) : AGAIN)));
  }

  /** Has the directory made on `home`, as a stand-in, unless it is there. Call with no lock held. */
  addHome(home: NodeId): Awaitable<void> {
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

  private attempt<T>(work: Work<T>, refreshes: number): Awaitable<T> {
    const { directories, scope, progress } = this;
    const directory = directories.ensure(this.path);
    directory.lastUsedMs = scope.nowMs();
    directory.idleReadings = 0;
    directory.isNeeded ||= !this.isAhead;
    if (directory.isRetired) return directories.retire(directory).then(() => this.attempt(work, refreshes));
    if (!directory.isUsable || (!directories.isSettled(directory) && refreshes < MAX_REFRESHES))
      return directories.refresh(directory, progress).then(() => this.attempt(work, refreshes + 1));
    const lacksNames = this.need === 'names' && !(directory.wantsNames && directory.isMerged);
    const outcome = lacksNames
      ? directories.mergeNames(directory, progress).then(() => this.enter(directory, work))
      : this.enter(directory, work);
    return andThen(outcome, (result) => (result === AGAIN ? this.attempt(work, refreshes) : result));
  }

  private enter<T>(directory: VirtualDirectory, work: Work<T>): Awaitable<T | typeof AGAIN> {
    const { directories, progress } = this;
    directory.visitors.add(progress);
    return lastly(directory.isRetired ? AGAIN : trying(() => work(directory)), () => {
      directory.visitors.delete(progress);
      // The work may have given it its first holder.
      directories.keepCurrent(directory);
    });
  }

  private canUse(directory: VirtualDirectory): boolean {
    return !directory.isRetired && (this.need === 'homes' || directory.isMerged);
  }
}
