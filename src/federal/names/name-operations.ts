import { andThen, type Awaitable, runSteps, type Steps, wait } from '../../base/awaitable';
import { FsError, hasCode } from '../../base/errors';
import { type Attributes, type NewFile, typeOf } from '../../base/files/attributes';
import type { Expectations } from '../../base/files/expected';
import { parentOf, type Path, ROOT } from '../../base/path';
import type { Context } from '../../cluster/context';
import { checkEpoch } from '../../cluster/epochs';
import type { NodeId } from '../../net/rpc/rpc';
import type { Lookups } from './lookups';
import type { LostNodeGuard } from './lost-node-guard';
import type { ManagerChanges } from './manager-changes';
import type { CreatedFile, CreateOptions, OwnStoreChanges } from './own-store-changes';
import type { Resolver } from './resolver';
import type { Progress, Retry } from './retry';
import type { Router } from './router';

/** Creates, removes, renames and links: in this node's own store under an exclusive token, and else through the manager. */
export class NameOperations {
  /** @param homeFor Chooses the node for a new file. */
  constructor(
    private readonly context: Pick<Context, 'rpc' | 'membership'>,
    private readonly router: Router,
    private readonly resolver: Resolver,
    private readonly lostNodeGuard: LostNodeGuard,
    private readonly ownStore: OwnStoreChanges,
    private readonly manager: ManagerChanges,
    private readonly lookups: Lookups,
    private readonly homeFor: (path: Path) => Awaitable<NodeId>,
  ) {}

  make(path: Path, file: NewFile, expected?: Expectations): Awaitable<Attributes> {
    const attempt = (retry?: Retry) => runSteps(this.tryCreate(path, file, { expected, progress: retry?.progress }));
    return andThen(this.router.retrier.run(attempt, [path]), ({ attributes }) => attributes);
  }

  remove(path: Path, isDirectory: boolean, expected?: Expectations): Awaitable<void> {
    const attempt = (retry?: Retry) => runSteps(this.tryRemove(path, isDirectory, expected, retry?.progress));
    return this.router.retrier.run(attempt, [path]);
  }

  rename(from: Path, to: Path, replace: boolean, expected?: Expectations): Awaitable<void> {
    const { retrier } = this.router;
    const attempt = (retry?: Retry) => runSteps(this.tryRename(from, to, replace, expected, retry?.progress));
    return retrier.run(attempt, [from, parentOf(to)], (progress) => retrier.checkParents([from, to], progress));
  }

  link(from: Path, to: Path, expected?: Expectations): Promise<Attributes> {
    const { context, router, lostNodeGuard, ownStore, manager, lookups } = this;
    const attempt = async (retry?: Retry) => {
      if (from === ROOT || to === ROOT) throw new FsError(to === ROOT ? 'EEXIST' : 'EPERM');
      const { epoch } = context.membership.view;
      if (lostNodeGuard.isInDoubt) await this.prepareTarget(from, to, false);
      if (!ownStore.has(from) || !ownStore.mayChange(to, expected))
        await ownStore.prepareToMove(from, to, expected, retry?.progress);
      checkEpoch(context.membership, epoch);
      if (ownStore.has(from) && ownStore.mayChange(to, expected))
        return (await ownStore.link(from, to, expected, retry?.progress)).attributes;
      return (await manager.renameOrLink(from, to, 'link', expected, retry?.progress)) as Attributes;
    };
    const explain = async (progress: Progress) => {
      await router.at(from, 'look', (location) => lookups.requireAt(from, location));
      await router.retrier.checkParents([to], progress);
    };
    return router.retrier.run(attempt, [from, parentOf(to)], explain);
  }

  /** One attempt, for a caller that retries. */
  *tryCreate(path: Path, file: NewFile, options: CreateOptions): Steps<CreatedFile> {
    if (path === ROOT) throw new FsError('EEXIST');
    const { lostNodeGuard, ownStore, context } = this;
    const { placeAs = path, replaces = false, expected } = options;
    const { epoch } = context.membership.view;
    const home = yield* wait(this.homeFor(placeAs));
    if (lostNodeGuard.isInDoubt) {
      const name = { isDirectory: typeOf(file.mode) === 'directory', replaces, hasRandomName: file.hasRandomName };
      yield* wait(lostNodeGuard.prepareName(path, name, home));
    }
    checkEpoch(context.membership, epoch);
    if (home === context.rpc.self) {
      if (ownStore.mayChange(path, expected)) return ownStore.create(path, file, options);
      yield* wait(this.router.prepareToChange(path, expected !== undefined, options.progress));
      if (ownStore.mayChange(path, expected)) return ownStore.create(path, file, options);
    }
    checkEpoch(context.membership, epoch);
    return this.manager.create(path, file, home, options);
  }

  private *tryRemove(path: Path, isDirectory: boolean, expected: Expectations, progress: Progress): Steps<void> {
    const { context, lostNodeGuard, ownStore, manager } = this;
    if (path === ROOT) throw new FsError(isDirectory ? 'EBUSY' : 'EISDIR');
    const { epoch } = context.membership.view;
    if (isDirectory && lostNodeGuard.isInDoubt) yield* wait(lostNodeGuard.checkWhole(path));
    if (!isDirectory) yield* wait(ownStore.prepareToUnlink(path, expected, progress));
    else if (!ownStore.mayChange(path, expected)) yield* wait(ownStore.prepareToChange(path, expected, progress));
    if (isDirectory) checkEpoch(context.membership, epoch);
    const changer = ownStore.mayChange(path, expected) ? ownStore : manager;
    yield* wait(changer.remove(path, isDirectory, expected, progress));
  }

  private *tryRename(from: Path, to: Path, replace: boolean, expected: Expectations, progress: Progress): Steps<void> {
    const { context, router, lostNodeGuard, ownStore, manager } = this;
    if (from === ROOT || to === ROOT) throw new FsError('EBUSY');
    const { epoch } = context.membership.view;
    try {
      if (lostNodeGuard.isInDoubt) for (const path of [from, to]) yield* wait(lostNodeGuard.checkWhole(path));
      if (lostNodeGuard.isInDoubt) yield* wait(this.prepareTarget(from, to, replace));
      if (!ownStore.mayChange(from, expected) || !ownStore.mayChange(to, expected))
        yield* wait(ownStore.prepareToMove(from, to, expected, progress));
      checkEpoch(context.membership, epoch);
      if (ownStore.mayChange(from, expected) && ownStore.mayChange(to, expected))
        yield* wait(ownStore.rename(from, to, replace, expected, progress));
      else yield* wait(manager.renameOrLink(from, to, replace ? 'rename' : 'rename-if-absent', expected, progress));
    } catch (error) {
      // rename(2) complains of either parent before it looks at the source.
      if (hasCode(error, 'ENOENT', 'EINVAL')) yield* wait(router.retrier.checkParents([from, to], progress));
      throw error;
    }
  }

  /** While a node is lost, checks that `to` may be made. If `from` is not there, the call fails for that instead. */
  private async prepareTarget(from: Path, to: Path, replaces: boolean): Promise<void> {
    const type = await this.resolver.typeOf(from, false);
    if (type === undefined) return;
    await this.lostNodeGuard.prepareName(to, { isDirectory: type === 'directory', replaces }, await this.homeFor(to));
  }
}
