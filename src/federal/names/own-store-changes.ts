import { andThen, type Awaitable, lastly, orElse } from '../../base/awaitable';
import { FsError, hasCode } from '../../base/errors';
import type { AccessMode, Attributes, NewFile } from '../../base/files/attributes';
import { checkExpected, type Expectations, type Expected } from '../../base/files/expected';
import { nameOf, parentOf, type Path } from '../../base/path';
import { allOf } from '../../base/tasks';
import type { Context } from '../../cluster/context';
import type { Message } from '../../net/rpc/message';
import { toHomeNames } from '../../net/rpc/messages/home-names';
import { subscriptions } from '../../net/rpc/messages/subscriptions';
import type { NodeId } from '../../net/rpc/rpc';
import type { ChangeNotifier } from '../change-notifier';
import type { RemoteHandle } from '../data/home-link';
import type { Validity, Watcher } from '../file-system';
import type { DirectoryTable } from './directory-table';
import type { Progress } from './retry';
import type { Router } from './router';

export interface CreatedFile {
  readonly attributes: Attributes;
  readonly remoteHandle?: RemoteHandle | undefined;
  readonly validity?: Validity | undefined;
}

export interface CreateOptions {
  readonly open?: AccessMode | undefined;
  readonly placeAs?: Path | undefined;
  /** The caller would have emptied a file that had the name. */
  readonly replaces?: boolean | undefined;
  readonly expected?: Expectations;
  readonly progress: Progress;
}

/**
 * Changes names in this node's own store, with no message, where an exclusive token makes that store the whole truth.
 * Call each change in the same turn as `mayChange`.
 */
export class OwnStoreChanges {
  /** @param local The node that counts as local for the front end. */
  constructor(
    private readonly context: Pick<Context, 'leases' | 'rpc' | 'membership'>,
    private readonly table: DirectoryTable,
    private readonly router: Router,
    private readonly notifier: ChangeNotifier,
    private readonly local: NodeId,
  ) {}

  /** Asks for a range, if this node has the file or may have it, and so stands to gain from one. */
  prepareToChange(path: Path, expected: Expectations, progress: Progress): Promise<void> | undefined {
    const mayGain = this.context.rpc.self === this.local && !this.router.isElsewhere(path);
    return mayGain ? this.router.prepareToChange(path, expected !== undefined, progress) : undefined;
  }

  /** Call before each removal of a file. It asks for no range while most of the files are other nodes', as in `rm -r`. */
  prepareToUnlink(path: Path, expected: Expectations, progress: Progress): Promise<void> | undefined {
    const token = this.table.held(parentOf(path));
    token?.noteRemoval(this.router.isElsewhere(path));
    if (token?.isRemovingOthers || this.mayChange(path, expected)) return undefined;
    return this.prepareToChange(path, expected, progress);
  }

  async prepareToMove(from: Path, to: Path, expected: Expectations, progress: Progress): Promise<void> {
    if (!this.mayChange(from, expected)) await this.prepareToChange(from, expected, progress);
    if (this.has(from) && !this.mayChange(to, expected)) await this.prepareToChange(to, expected, progress);
  }

  /** Whether an exclusive token covers `path`. */
  has(path: Path): boolean {
    return this.router.exclusiveTokenFor(path) !== undefined;
  }

  /** To check an `expected` parent, the token must have its description, since other nodes may have parts of it. */
  mayChange(path: Path, expected: Expectations): boolean {
    const token = this.router.exclusiveTokenFor(path);
    return token !== undefined && (!expected || token.directory !== parentOf(path) || token.description !== undefined);
  }

  create(path: Path, file: NewFile, { open, expected, progress }: CreateOptions): Awaitable<CreatedFile> {
    const { rpc, leases } = this.context;
    const { origin } = this.notifier;
    const { moment } = origin;
    const attributesUntilMs = leases.untilMs(rpc.self);
    const request = { path, file, open, wantsToken: open && origin.watchers.size > 0, ...this.commonFields(expected) };
    return andThen(this.change([path], toHomeNames.create, request, progress), ({ attributes, opened, hasToken }) => {
      const token = hasToken && origin.isUndisturbedSince(moment) ? this.router.exclusiveTokenFor(path) : undefined;
      return {
        attributes,
        remoteHandle: opened && { home: rpc.self, epoch: request.epoch, ...opened },
        validity: token && { nameUntilMs: token.untilMs, attributesUntilMs },
      };
    });
  }

  remove(path: Path, isDirectory: boolean, expected: Expectations, progress: Progress): Awaitable<void> {
    const request = { path, isDirectory, ...this.commonFields(expected) };
    const removed = this.change([path], toHomeNames.remove, request, progress);
    return andThen(removed, () => (isDirectory ? this.awaitSubscribers(path) : undefined));
  }

  rename(from: Path, to: Path, replace: boolean, expected: Expectations, progress: Progress): Awaitable<void> {
    const request = { from, to, replace, ...this.commonFields(expected) };
    const { ownRenames } = this.table;
    ownRenames.begin(to);
    const renamed = lastly(this.change([from, to], toHomeNames.rename, request, progress), () => ownRenames.end(to));
    return andThen(renamed, () => this.awaitSubscribers(to));
  }

  link(from: Path, to: Path, expected: Expectations, progress: Progress): Awaitable<{ attributes: Attributes }> {
    return this.change([to], toHomeNames.link, { from, to, ...this.commonFields(expected) }, progress);
  }

  private awaitSubscribers(path: Path): Awaitable<void> {
    const { rpc } = this.context;
    return andThen(rpc.invoke(rpc.self, subscriptions.awaitSubscribers, { path }), () => undefined);
  }

  /** The change needs no operation id: if this process is lost, so is the only one who could ask how it went. */
  private commonFields(expected: Expectations) {
    const { epoch } = this.context.membership.view;
    return { epoch, operation: 0, isFromManager: false, expected: expected && this.leftToStore(expected) };
  }

  /** Checks the directories that have other homes too, whose identities the token keeps. @returns the rest, for the store. */
  private leftToStore(expected: readonly Expected[]): Expected[] {
    return expected.filter(({ path }) => {
      const description = this.table.held(path)?.description;
      const isOwn = !description || (description.homes.length === 1 && !description.hasMoreHomes);
      if (!isOwn) checkExpected(expected, path, description.attributes);
      return isOwn;
    });
  }

  private change<Fields, Reply>(paths: Path[], message: Message<Fields, Reply>, request: Fields, progress: Progress) {
    for (const path of paths) this.table.noteOwnChange(parentOf(path));
    const work = () => this.context.rpc.invoke(this.context.rpc.self, message, request, progress);
    const tell = (watcher: Watcher) => allOf(paths.map((path) => watcher.names(parentOf(path), [nameOf(path)])));
    return orElse(
      this.table.usingExclusiveToken(() => this.notifier.changing(tell, work)),
      giveUpIfCutShort,
    );
  }
}

function giveUpIfCutShort(error: unknown): never {
  throw hasCode(error, 'EINPROGRESS') ? new FsError('EIO', (error as FsError).detail) : error;
}
