import { FsError, hasCode } from '../../base/errors';
import type { AttributeChanges, Attributes, NewFile } from '../../base/files/attributes';
import type { Expectations } from '../../base/files/expected';
import { nameOf, parentOf, type Path } from '../../base/path';
import type { Context } from '../../cluster/context';
import { isIntact } from '../../cluster/epochs';
import { settingAt } from '../../config/policies';
import type { Message, ReplyOf } from '../../net/rpc/message';
import { toHomeFiles } from '../../net/rpc/messages/home-files';
import { toManager } from '../../net/rpc/messages/manager';
import type { NodeId } from '../../net/rpc/rpc';
import type { FileCache } from '../cache/file-cache';
import type { ChangeNotifier } from '../change-notifier';
import type { DirectRemovals } from './direct-removals';
import type { DirectoryTable } from './directory-table';
import type { CreatedFile, CreateOptions } from './own-store-changes';
import { askManager } from './asking';
import { lostInTheMiddle, NotMade, type Retrier } from './retrier';
import { type Progress, Retry } from './retry';

type RenameKind = 'rename' | 'rename-if-absent' | 'link';
type Outcome = ReplyOf<typeof toManager.outcome>;

/** A change that a manager makes. If that is cut short and it turns out to have been made, `recover` gives its reply. */
interface ChangeRequest<Request, Reply> {
  readonly message: Message<Request, Reply>;
  readonly fields: Omit<Request, 'epoch' | 'directory' | 'name' | 'by' | 'operation'>;
  /** The name that it makes, if that is not the one it is about. */
  readonly target?: Path;
  /** The node that alone can know that it was made. */
  readonly onlyAt?: NodeId | undefined;
  /** A creation reaches the secondaries first, so no node but `onlyAt` can have made it and forgotten. */
  readonly isCreation?: boolean;
  /** Makes it without the manager, or else gives `undefined`. */
  readonly shortcut?: ((operation: number) => Promise<Reply | undefined>) | undefined;
  readonly progress: Progress;
  readonly recover: (outcome: Outcome) => Reply | Promise<Reply>;
}

/** Has a directory's manager change its names or attributes, and finds out how a change went that was cut short. */
export class ManagerChanges {
  /** @param local The node that counts as local for the front end. */
  constructor(
    private readonly context: Pick<Context, 'config' | 'clock' | 'rpc' | 'membership'>,
    private readonly table: DirectoryTable,
    private readonly retrier: Retrier,
    private readonly cache: Pick<FileCache, 'giveUpAt'>,
    private readonly removals: DirectRemovals,
    private readonly notifier: ChangeNotifier,
    private readonly local: NodeId,
    private readonly stat: (path: Path) => Promise<Attributes>,
  ) {}

  async create(path: Path, file: NewFile, home: NodeId, options: CreateOptions): Promise<CreatedFile> {
    const { open, expected, progress } = options;
    const { config, rpc, membership } = this.context;
    const { epoch } = membership.view;
    let holder = home;
    const recover = async ({ handle }: Outcome) => {
      holder = handle?.home ?? home;
      // Without a handle, the first use of the file finds its next primary.
      const orphan = { handle: 0, incarnation: 0, term: 0, secondaries: [] };
      return { attributes: await this.stat(path), opened: open && (handle?.opened ?? orphan) };
    };
    const onlyAt = settingAt(config, path, 'replicas') === 1 ? home : undefined;
    const fields = { file, home, open, expected };
    const change = { message: toManager.create, fields, onlyAt, isCreation: true, progress, recover };
    const { attributes, opened } = await this.send(path, change);
    // Any other call on the handle claims it too, so none has to wait for this one.
    const claim = opened && { handle: opened.handle, near: this.local, isMounted: this.notifier.listeners.hasMount };
    if (claim) rpc.call(holder, toHomeFiles.claim, claim).catch(() => undefined);
    return { attributes, remoteHandle: opened && { home: holder, epoch, ...opened } };
  }

  async remove(path: Path, isDirectory: boolean, expected: Expectations, progress: Progress): Promise<void> {
    const { removals } = this;
    const readToken = isDirectory ? undefined : await this.cache.giveUpAt(path);
    if (!isDirectory) await removals.prepare(path, progress);
    const route = isDirectory ? undefined : removals.routeTo(path);
    const shortcut = route && ((operation: number) => route({ operation, expected, readToken, progress }));
    const fields = { isDirectory, expected, readToken };
    await this.send(path, { message: toManager.remove, fields, shortcut, progress, recover: () => true as const });
    if (!isDirectory && !route) removals.noteRemoved(path);
  }

  async renameOrLink(from: Path, to: Path, kind: RenameKind, expected: Expectations, progress: Progress) {
    const recover = async () => ({ attributes: kind === 'link' ? await this.stat(to) : undefined });
    const change = { message: toManager.renameOrLink, fields: { to, kind, expected }, target: to, progress, recover };
    const send = () => this.send(from, change);
    return (await this.table.changing(this.notifier.origin, parentOf(to), [nameOf(to)], send)).attributes;
  }

  async setDirectoryAttributes(directory: Path, changes: AttributeChanges, expected: Expectations, progress: Progress) {
    if (changes.size !== undefined) throw new FsError('EISDIR');
    const { context, retrier, table } = this;
    const { view } = context.membership;
    const request = { epoch: view.epoch, directory, by: context.rpc.incarnation, operation: 0, changes, expected };
    const send = () => retrier.sendChange(view.managerOf(directory), toManager.setAttributes, request, progress);
    return (await table.changing(this.notifier.origin, directory, [], send)).attributes;
  }

  /** If it is cut short, it asks whether any node has made the change. Only if none has is the call tried again. */
  private async send<Request, Reply>(path: Path, change: ChangeRequest<Request, Reply>): Promise<Reply> {
    const { retrier, table } = this;
    const { rpc, membership, clock } = this.context;
    const { view } = membership;
    const [directory, name] = [parentOf(path), nameOf(path)];
    const [operation, startedMs] = [retrier.newOperation(), clock.nowMs()];
    const request = { epoch: view.epoch, directory, name, by: rpc.incarnation, operation, ...change.fields } as Request;
    const send = async (): Promise<{ reply: Reply } | Outcome> => {
      try {
        const reply = change.shortcut && (await change.shortcut(operation));
        if (reply) return { reply };
        return { reply: await retrier.sendChange(view.managerOf(directory), change.message, request, change.progress) };
      } catch (error) {
        if (!hasCode(error, 'EINPROGRESS')) throw error;
        const { target = path, progress } = change;
        const outcome = await this.outcomeOf(target, operation, startedMs, progress);
        // Asking a manager also has it recall what it gave out meanwhile, and a rename concerns two.
        if (outcome.isDone && parentOf(target) !== directory)
          await this.outcomeOf(path, operation, clock.nowMs(), progress);
        return outcome;
      }
    };
    const outcome = await table.changing(this.notifier.origin, directory, [name], send);
    if ('reply' in outcome) return outcome.reply;
    if (outcome.isDone) return change.recover(outcome);

    if (change.onlyAt !== undefined && !isIntact(membership.view, change.onlyAt, view.epoch))
      throw lostInTheMiddle(view, change.onlyAt);
    throw change.isCreation ? new FsError('ESTALE', 'a change was cut short') : new NotMade(view);
  }

  private outcomeOf(path: Path, operation: number, startedMs: number, outer: Progress): Promise<Outcome> {
    const request = { name: nameOf(path), operation };
    const retry = new Retry(this.context, startedMs);
    const progress = () => {
      retry.progress();
      outer?.();
    };
    const ask = () => askManager(this.context, parentOf(path), toManager.outcome, request, progress);
    return this.retrier.run(ask, [], undefined, retry);
  }
}
