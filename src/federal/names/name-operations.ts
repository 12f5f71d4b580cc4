import { settingAt } from '../../config/policies';
import {
  type AccessMode,
  type AttributeChanges,
  type Attributes,
  type NewFile,
  typeOf,
} from '../../base/files/attributes';
import { FsError, hasCode } from '../../base/errors';
import { checkExpected, type Expected } from '../../base/files/expected';
import { nameOf, parentOf, type Path, ROOT } from '../../base/path';
import { checkEpoch, isIntact } from '../../cluster/epochs';
import type { Message, ReplyOf } from '../../net/rpc/message';
import { toHomeFiles } from '../../net/rpc/messages/home-files';
import { toHomeNames } from '../../net/rpc/messages/home-names';
import { toManager } from '../../net/rpc/messages/manager';
import { subscriptions } from '../../net/rpc/messages/subscriptions';
import type { NodeId } from '../../net/rpc/rpc';
import type { Validity, Watcher } from '../file-system';
import type { RemoteHandle } from '../data/home-link';
import type { FederalParts } from '../parts';
import { lostInTheMiddle, NotMade } from './retrier';
import type { Router } from './router';
import type { CallOrigin } from '../cache/watchers';

export interface Created {
  readonly attributes: Attributes;
  readonly remoteHandle?: RemoteHandle | undefined;
  readonly validity?: Validity | undefined;
}

interface Creation {
  readonly open?: AccessMode | undefined;
  readonly placeAs?: Path | undefined;
  /** The caller would have emptied a file that had the name. */
  readonly replaces?: boolean | undefined;
  readonly expected?: readonly Expected[] | undefined;
}

type Outcome = ReplyOf<typeof toManager.outcome>;

/** A change that a manager makes. If that is cut short and it turns out to have been made, `recover` gives its reply. */
interface Order<Request, Reply> {
  readonly message: Message<Request, Reply>;
  readonly fields: Omit<Request, 'epoch' | 'directory' | 'name' | 'by' | 'operation'>;
  /** The name that it makes, if that is not the one it is about. */
  readonly target?: Path;
  /** The node that alone can know that it was made. */
  readonly onlyAt?: NodeId | undefined;
  /** Then no node can have made it and forgotten, unless `onlyAt`: the secondaries go first. */
  readonly isCreation?: boolean;
  readonly recover: (outcome: Outcome) => Reply | Promise<Reply>;
}

/** One attempt at each change of a name: in the node's own store under an exclusive token, else through the manager. */
export class NameOperations {
  constructor(
    private readonly parts: FederalParts,
    private readonly router: Router,
    private readonly origin: CallOrigin,
    private readonly local: NodeId,
    private readonly stat: (path: Path) => Promise<Attributes>,
  ) {}

  async create(
    path: Path,
    file: NewFile,
    { open, placeAs = path, replaces = false, expected }: Creation,
  ): Promise<Created> {
    if (path === ROOT) throw new FsError('EEXIST');
    const { context, placer, table, lostNodeGuard } = this.parts;
    const { rpc } = context;
    const { epoch } = this;
    const home = await placer.homeFor(placeAs, this.local);
    if (lostNodeGuard.isInDoubt) {
      const { mode, hasRandomName } = file;
      await lostNodeGuard.prepareName(
        path,
        { isDirectory: typeOf(mode) === 'directory', replaces, hasRandomName },
        home,
      );
    }
    checkEpoch(context.membership, epoch);
    if (home === rpc.self) {
      if (!this.router.exclusiveTokenFor(path)) await this.router.prepare(path, true);
      if (this.mayActAlone(path, expected)) return this.createAlone(path, file, { open, expected });
    }
    let holder = home;
    const recover = async ({ handle }: Outcome) => {
      holder = handle?.home ?? home;
      // Without a handle, the first use of the file finds its next primary.
      const orphan = { handle: 0, incarnation: 0, term: 0, secondaries: [] };
      return { attributes: await this.stat(path), opened: open && (handle?.opened ?? orphan) };
    };
    checkEpoch(context.membership, epoch);
    const onlyAt = settingAt(context.config, path, 'replicas') === 1 ? home : undefined;
    const order = {
      message: toManager.create,
      fields: { file, home, open, expected },
      onlyAt,
      isCreation: true,
      recover,
    };
    const { attributes, opened } = await this.throughManager(path, order);
    if (home === rpc.self) table.allowUpgrade(parentOf(path));
    // Any other call on the handle claims it too, so none has to wait for this one.
    const claim = opened && { handle: opened.handle, near: this.local, isMounted: this.parts.listeners.hasMount };
    if (claim) rpc.call(holder, toHomeFiles.claim, claim).catch(() => undefined);
    return { attributes, remoteHandle: opened && { home: holder, epoch, ...opened } };
  }

  async remove(path: Path, isDirectory: boolean, expected?: readonly Expected[]): Promise<void> {
    if (path === ROOT) throw new FsError(isDirectory ? 'EBUSY' : 'EISDIR');
    const { context, lostNodeGuard } = this.parts;
    const { rpc } = context;
    const { epoch } = this;
    if (isDirectory && lostNodeGuard.isInDoubt) await lostNodeGuard.checkWhole(path);
    if (!this.router.exclusiveTokenFor(path)) await this.prepareToChange(path);
    if (isDirectory) checkEpoch(context.membership, epoch);
    if (!this.mayActAlone(path, expected)) {
      await this.throughManager(path, {
        message: toManager.remove,
        fields: { isDirectory, expected },
        recover: () => ({}),
      });
      return;
    }
    const request = { path, isDirectory, ...this.ownChange(expected) };
    await this.alone([path], () => rpc.call(rpc.self, toHomeNames.remove, request));
    if (isDirectory) await rpc.call(rpc.self, subscriptions.awaitSubscribers, { path });
  }

  async rename(from: Path, to: Path, replace: boolean, expected?: readonly Expected[]): Promise<void> {
    if (from === ROOT || to === ROOT) throw new FsError('EBUSY');
    const { context, lostNodeGuard } = this.parts;
    const { rpc } = context;
    const { epoch } = this;
    if (lostNodeGuard.isInDoubt) for (const path of [from, to]) await lostNodeGuard.checkWhole(path);
    if (lostNodeGuard.isInDoubt) await this.prepareTarget(from, to, replace);
    if (!this.areBothExclusive(from, to)) await this.prepareToMove(from, to);
    checkEpoch(context.membership, epoch);
    if (!this.mayActAlone(from, expected) || !this.mayActAlone(to, expected)) {
      await this.move(from, to, replace ? 'rename' : 'rename-if-absent', expected);
      return;
    }
    const request = { from, to, replace, ...this.ownChange(expected) };
    const { ownRenames } = this.parts.table;
    ownRenames.begin(to);
    try {
      await this.alone([from, to], () => rpc.call(rpc.self, toHomeNames.rename, request));
    } finally {
      ownRenames.end(to);
    }
    await rpc.call(rpc.self, subscriptions.awaitSubscribers, { path: to });
  }

  async link(from: Path, to: Path, expected?: readonly Expected[]): Promise<Attributes> {
    if (from === ROOT || to === ROOT) throw new FsError(to === ROOT ? 'EEXIST' : 'EPERM');
    const { context, lostNodeGuard } = this.parts;
    const { rpc } = context;
    const { epoch } = this;
    if (lostNodeGuard.isInDoubt) await this.prepareTarget(from, to, false);
    if (!this.areBothExclusive(from, to)) await this.prepareToMove(from, to);
    checkEpoch(context.membership, epoch);
    if (!this.router.exclusiveTokenFor(from) || !this.mayActAlone(to, expected))
      return (await this.move(from, to, 'link', expected)) as Attributes;
    const request = { from, to, ...this.ownChange(expected) };
    return (await this.alone([to], () => rpc.call(rpc.self, toHomeNames.link, request))).attributes;
  }

  async setDirectoryAttributes(
    directory: Path,
    changes: AttributeChanges,
    expected?: readonly Expected[],
  ): Promise<Attributes> {
    if (changes.size !== undefined) throw new FsError('EISDIR');
    const { context, retrier, table } = this.parts;
    const { view } = context.membership;
    const request = { epoch: view.epoch, directory, by: context.rpc.incarnation, operation: 0, changes, expected };
    const order = () => retrier.order(view.managerOf(directory), toManager.setAttributes, request);
    return (await table.changing(this.origin, directory, [], order)).attributes;
  }

  private get epoch(): number {
    return this.parts.context.membership.view.epoch;
  }

  private async createAlone(path: Path, file: NewFile, { open, expected }: Creation): Promise<Created> {
    const { rpc, clock } = this.parts.context;
    const { origin } = this;
    const [{ moment }, askedMs] = [origin, clock.nowMs()];
    const request = { path, file, open, wantsToken: open && origin.watchers.size > 0, ...this.ownChange(expected) };
    const { attributes, opened, validMs } = await this.alone([path], () =>
      rpc.call(rpc.self, toHomeNames.create, request),
    );
    const exclusiveToken =
      validMs > 0 && origin.isUndisturbedSince(moment) ? this.router.exclusiveTokenFor(path) : undefined;
    return {
      attributes,
      remoteHandle: opened && { home: rpc.self, epoch: request.epoch, ...opened },
      validity: exclusiveToken && { nameUntilMs: exclusiveToken.untilMs, attributesUntilMs: askedMs + validMs },
    };
  }

  /** Only a node that has the file, or may have, stands to gain from an exclusive token. */
  private prepareToChange(path: Path): Promise<void> | undefined {
    const { context, table } = this.parts;
    const { self } = context.rpc;
    const known = table.held(parentOf(path))?.get(nameOf(path));
    const isElsewhere = typeof known === 'object' && known.homes.some((home) => home !== self);
    return self === this.local && !isElsewhere ? this.router.prepare(path, true) : undefined;
  }

  /** While a node is lost. A source that is not there is the call's first complaint. */
  private async prepareTarget(from: Path, to: Path, replaces: boolean): Promise<void> {
    const { resolver, placer, lostNodeGuard } = this.parts;
    const type = await resolver.typeOf(from, false);
    if (type === undefined) return;
    await lostNodeGuard.prepareName(
      to,
      { isDirectory: type === 'directory', replaces },
      await placer.homeFor(to, this.local),
    );
  }

  /** The token's holder needs a description of the parent to tell whether its store alone can vouch for that. */
  private mayActAlone(path: Path, expected: readonly Expected[] | undefined): boolean {
    const exclusiveToken = this.router.exclusiveTokenFor(path);
    return (
      exclusiveToken !== undefined &&
      (!expected || exclusiveToken.directory !== parentOf(path) || exclusiveToken.description !== undefined)
    );
  }

  /** Checks the directories that have other homes too, whose identities the token keeps. @returns the rest, for the store. */
  private leftToStore(expected: readonly Expected[]): Expected[] {
    return expected.filter(({ path }) => {
      const description = this.parts.table.held(path)?.description;
      const isOwn = !description || (description.homes.length === 1 && !description.hasMoreHomes);
      if (!isOwn) checkExpected(expected, path, description.attributes);
      return isOwn;
    });
  }

  private areBothExclusive(from: Path, to: Path): boolean {
    return this.router.exclusiveTokenFor(from) !== undefined && this.router.exclusiveTokenFor(to) !== undefined;
  }

  private async prepareToMove(from: Path, to: Path): Promise<void> {
    if (!this.router.exclusiveTokenFor(from)) await this.prepareToChange(from);
    if (this.router.exclusiveTokenFor(from) && !this.router.exclusiveTokenFor(to)) await this.prepareToChange(to);
  }

  private async move(
    from: Path,
    to: Path,
    kind: 'rename' | 'rename-if-absent' | 'link',
    expected?: readonly Expected[],
  ) {
    const recover = async () => ({ attributes: kind === 'link' ? await this.stat(to) : undefined });
    const send = () =>
      this.throughManager(from, {
        message: toManager.renameOrLink,
        fields: { to, kind, expected },
        target: to,
        recover,
      });
    return (await this.parts.table.changing(this.origin, parentOf(to), [nameOf(to)], send)).attributes;
  }

  /** If this process is lost, so is whoever could ask how it went. */
  private ownChange(expected: readonly Expected[] | undefined) {
    return { epoch: this.epoch, operation: 0, isFromManager: false, expected: expected && this.leftToStore(expected) };
  }

  /** Call in the same turn as the check that `paths` are covered. */
  private alone<T>(paths: readonly Path[], work: () => Promise<T>): Promise<T> {
    const { table, watchers } = this.parts;
    const tell = async (watcher: Watcher) => {
      await Promise.all(paths.flatMap((path) => watcher.names(parentOf(path), [nameOf(path)]) ?? []));
    };
    return table.usingExclusiveToken(() => watchers.changing(this.origin, tell, work)).catch(giveUpIfCutShort);
  }

  /** A change that is cut short is asked after, and starts over, with all of its checks, only if no node has made it. */
  private async throughManager<Request, Reply>(path: Path, order: Order<Request, Reply>): Promise<Reply> {
    const { context, retrier, table } = this.parts;
    const { rpc, membership, clock } = context;
    const { view } = membership;
    const [directory, name, operation, startedMs] = [
      parentOf(path),
      nameOf(path),
      retrier.newOperation(),
      clock.nowMs(),
    ];
    const request = { epoch: view.epoch, directory, name, by: rpc.incarnation, operation, ...order.fields } as Request;
    const send = async (): Promise<{ reply: Reply } | Outcome> => {
      try {
        return { reply: await retrier.order(view.managerOf(directory), order.message, request) };
      } catch (error) {
        if (!hasCode(error, 'EINPROGRESS')) throw error;
        return this.outcomeOf(order.target ?? path, operation, startedMs);
      }
    };
    const outcome = await table.changing(this.origin, directory, [name], send);
    if ('reply' in outcome) return outcome.reply;
    if (outcome.isDone) return order.recover(outcome);

    if (order.onlyAt !== undefined && !isIntact(membership.view, order.onlyAt, view.epoch))
      throw lostInTheMiddle(view, order.onlyAt);
    throw order.isCreation ? new FsError('ESTALE', 'a change was cut short') : new NotMade(view);
  }

  private outcomeOf(path: Path, operation: number, startedMs: number): Promise<Outcome> {
    const { context, retrier } = this.parts;
    const [directory, name] = [parentOf(path), nameOf(path)];
    const ask = () => {
      const { view } = context.membership;
      return context.rpc.call(view.managerOf(directory), toManager.outcome, {
        epoch: view.epoch,
        directory,
        name,
        operation,
      });
    };
    return retrier.retrying(ask, () => Promise.resolve(), [], startedMs);
  }
}

function giveUpIfCutShort(error: unknown): never {
  throw hasCode(error, 'EINPROGRESS') ? new FsError('EIO', (error as FsError).detail) : error;
}
