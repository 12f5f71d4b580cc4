// This folder finds and changes names. A process caches a directory's names under a token from its manager
// (directory-table.ts). A token lets it answer lookups, and is exclusive for its ranges of names, which it changes in
// its own store. This file leads from a path to the nodes that have the file, and retrier.ts repeats a call when that changes.
import { type Awaitable, orElse, runSteps, type Steps, trying, wait } from '../../base/awaitable';
import { FsError, hasCode, ignoring, stalePath } from '../../base/errors';
import type { FileType } from '../../base/files/attributes';
import { join, nameOf, parentOf, type Path, ROOT } from '../../base/path';
import type { Context } from '../../cluster/context';
import { settingAt } from '../../config/policies';
import type { Binding } from '../../net/rpc/messages/fields';
import { toHomeFiles } from '../../net/rpc/messages/home-files';
import { toManager } from '../../net/rpc/messages/manager';
import type { NodeId } from '../../net/rpc/rpc';
import type { DirectoryTable } from './directory-table';
import type { DirectoryToken } from './directory-token';
import type { LostNodeGuard } from './lost-node-guard';
import type { Resolver } from './resolver';
import { askManager } from './asking';
import { type Retrier, StaleLocation } from './retrier';
import type { Progress, Retry } from './retry';

/** What a call will do to the file: look at it, or change its attributes, its times, its contents or where its copies are. */
export type Purpose = 'look' | 'change' | 'touch' | 'rewrite' | 'relocate';

/** Where a file is. */
export interface FileLocation {
  /** Absent under `exclusiveToken`, since the store has not been asked yet. */
  readonly type: FileType | undefined;
  /** Empty for a directory, unless under `exclusiveToken`. */
  readonly homes: readonly NodeId[];
  /** The path in the homes' stores. For a conflict's alias it is not the one that was asked for. */
  readonly path: Path;
  readonly binding?: Binding;
  /** The exclusive token under which this node's store is the whole truth. */
  readonly exclusiveToken: DirectoryToken | undefined;
  /** For the requests that this attempt sends there. */
  readonly progress: Progress;
}

/** The directory is there, and lacks the name. */
export class MissingName extends FsError {
  constructor() {
    super('ENOENT');
  }
}

export function primaryOf({ homes }: Pick<FileLocation, 'homes'>): NodeId {
  return homes[0] as NodeId;
}

function storedPathOf(path: Path, { realName }: Binding): Path {
  return realName ? join(parentOf(path), realName) : path;
}

/** Brings a call by path to the file's homes. */
export class Router {
  private readonly self: readonly NodeId[];

  constructor(
    private readonly context: Pick<Context, 'config' | 'rpc' | 'membership' | 'counters'>,
    private readonly table: DirectoryTable,
    private readonly resolver: Resolver,
    private readonly lostNodeGuard: LostNodeGuard,
    readonly retrier: Retrier,
  ) {
    this.self = [context.rpc.self];
  }

  /**
   * Runs `work` on the file's location, again and again until it gives an answer.
   * @param miss The answer in place of `MissingName` where that is certain at once, which spares a throw.
   */
  at<T>(path: Path, purpose: Purpose, work: (location: FileLocation) => Promise<T>): Promise<T>;
  at<T>(path: Path, purpose: Purpose, work: (location: FileLocation) => Awaitable<T>, miss?: T): Awaitable<T>;
  at<T>(path: Path, purpose: Purpose, work: (location: FileLocation) => Awaitable<T>, miss?: T): Awaitable<T> {
    const attempt = (retry?: Retry) => this.route(path, purpose, work, retry, miss);
    return purpose === 'relocate' ? this.retrier.runLong(attempt, [path]) : this.retrier.run(attempt, [path]);
  }

  exclusiveTokenFor(path: Path): DirectoryToken | undefined {
    return path === ROOT ? undefined : this.table.exclusiveTokenFor(parentOf(path), nameOf(path));
  }

  prepare(path: Path, toChange: boolean, progress: Progress): Promise<void> | undefined {
    return path === ROOT ? undefined : this.table.prepare(parentOf(path), nameOf(path), toChange, progress);
  }

  /** Asks for a range that covers `path`. To check an `expected` parent, the token needs its description too. */
  async prepareToChange(path: Path, isParentExpected: boolean, progress: Progress): Promise<void> {
    // Otherwise most new files go to other nodes, and each would first have to be taken out of the range.
    const mayAsk = settingAt(this.context.config, path, 'placement') === 'local';
    if (mayAsk && !this.exclusiveTokenFor(path)) await this.prepare(path, true, progress);
    // No range covers a subdirectory that has a token of its own.
    const mayBeOwn = !this.isElsewhere(path) && !this.table.held(path);
    if (mayAsk && mayBeOwn && !this.exclusiveTokenFor(path)) await this.resolver.claim(path, progress);
    const token = isParentExpected ? this.exclusiveTokenFor(path) : undefined;
    if (token?.directory === parentOf(path) && !token.description)
      await this.resolver.directories.describe(token.directory, progress);
  }

  /** Whether the table knows that another node has the file. */
  isElsewhere(path: Path): boolean {
    return this.cachedBinding(path)?.homes.some((home) => home !== this.context.rpc.self) ?? false;
  }

  /** What the table has cached of the name, if that is a file or directory. */
  cachedBinding(path: Path): Binding | undefined {
    const known = this.table.held(parentOf(path))?.get(nameOf(path));
    return typeof known === 'object' ? known : undefined;
  }

  /** Until when a front end may cache what it has just found: that the name is there, or that it is not. */
  nameUntilMs(path: Path, isThere: boolean): number {
    if (path === ROOT) return -Infinity;
    const exclusiveToken = this.exclusiveTokenFor(path);
    if (exclusiveToken) return exclusiveToken.untilMs;
    const token = this.table.held(parentOf(path));
    const known = token?.get(nameOf(path));
    const agrees = known !== undefined && (typeof known === 'object') === isThere;
    return token && agrees ? token.untilMs : -Infinity;
  }

  /** One attempt of `at`. @throws StaleLocation if `work` does not find what the lookup said. */
  route<T>(
    path: Path,
    purpose: Purpose,
    work: (location: FileLocation) => Awaitable<T>,
    retry: Retry | undefined,
    miss?: T,
  ): Awaitable<T> {
    const token = this.exclusiveTokenFor(path);
    if (token) return this.inOwnStore(path, purpose, work, token, retry?.progress);
    return runSteps(this.lookUpAndRun(path, purpose, work, retry, miss));
  }

  private inOwnStore<T>(
    path: Path,
    purpose: Purpose,
    work: (location: FileLocation) => Awaitable<T>,
    exclusiveToken: DirectoryToken,
    progress: Progress,
  ): Awaitable<T> {
    this.context.counters.lookups.table++;
    const run = () => work({ type: undefined, homes: this.self, path, exclusiveToken, progress });
    if (purpose !== 'relocate') return this.table.usingExclusiveToken(run);
    // It takes long and may call the manager, so no recall must have to wait for it.
    return orElse(trying(run), (error) => {
      throw hasCode(error, 'ENOENT', 'ENOTDIR') && !this.exclusiveTokenFor(path) ? new StaleLocation() : error;
    });
  }

  private *lookUpAndRun<T>(
    path: Path,
    purpose: Purpose,
    work: (location: FileLocation) => Awaitable<T>,
    retry: Retry | undefined,
    miss: T | undefined,
  ): Steps<T> {
    const { resolver, context, lostNodeGuard } = this;
    const progress = retry?.progress;
    const preparing = this.prepare(path, false, progress);
    if (preparing) {
      yield* wait(preparing);
      const token = this.exclusiveTokenFor(path);
      if (token) return this.inOwnStore(path, purpose, work, token, progress);
    }

    const { epoch } = context.membership.view;
    let binding = yield* wait(resolver.bindingOf(path, (retry?.staleLocations ?? 0) > 0, progress));
    if (binding?.collides && binding.type !== 'directory' && purpose !== 'look') {
      if (purpose === 'rewrite' && binding.type === 'file') yield* wait(this.checkWritable(path, binding));
      binding = yield* wait(this.resolveConflicts(path, purpose !== 'change', progress));
    }
    const { view } = context.membership;
    if (!binding && miss !== undefined && view.epoch === epoch && !lostNodeGuard.isInDoubt) return miss;
    if (!binding) throw new MissingName();
    const { type, homes } = binding;
    const [lost] = view.lost.length === 0 ? [] : homes.filter((home) => view.lost.includes(home));
    if (lost !== undefined && view.epoch !== epoch) throw new FsError('ESTALE', `node ${view.nameOf(lost)} is lost`);
    if (lost !== undefined) lostNodeGuard.refuseFor([lost], path);
    try {
      return yield* wait(
        work({ type, homes, path: storedPathOf(path, binding), binding, exclusiveToken: undefined, progress }),
      );
    } catch (error) {
      throw hasCode(error, 'ENOENT', 'ENOTDIR', 'ESTALEPATH') ? new StaleLocation() : error;
    }
  }

  /** A truncation that is going to be refused must not change a file's copies. */
  private async checkWritable(path: Path, binding: Binding): Promise<void> {
    await this.context.rpc
      .call(primaryOf(binding), toHomeFiles.checkWritable, { path: storedPathOf(path, binding) })
      .catch(ignoring('ENOENT', 'ENOTDIR', 'EISDIR', 'ELOOP', 'ENXIO'));
  }

  /** Before a change to a name that several nodes have: gives aliases real names, and with `unite` makes equal files one. */
  private async resolveConflicts(path: Path, unite: boolean, progress: Progress): Promise<Binding | undefined> {
    await askManager(this.context, parentOf(path), toManager.resolveConflicts, { name: nameOf(path), unite }, progress);
    const binding = await this.resolver.bindingOf(path, true, progress);
    if (binding?.realName ?? (unite && binding?.collides)) throw stalePath();
    return binding;
  }
}
