// This folder changes the names in this node's store: create, remove, rename and link. A manager, or the holder of an
// exclusive token, has decided on the change already. The other files finish renames that were cut short, find files
// that have moved, tell mounts of moved directories, and keep the inventory: the list of this node's names that other
// nodes consult if it is lost.
import { andThen, type Awaitable, orElse, runSteps, type Steps, wait } from '../../../base/awaitable';
import { FsError, hasCode, interrupted } from '../../../base/errors';
import { type FileType, isDirectory, typeOf } from '../../../base/files/attributes';
import { checkExpected, type Expected } from '../../../base/files/expected';
import { homeOfInode } from '../../../base/files/inode-number';
import type { PathLocks } from '../../../base/locks';
import { lruCache } from '../../../base/lru';
import { isWithin, nameOf, parentOf, type Path, ROOT } from '../../../base/path';
import type { Context } from '../../../cluster/context';
import { checkEpoch, isIntact } from '../../../cluster/epochs';
import { patiently } from '../../../cluster/timing';
import type { ReplyOf, RequestOf } from '../../../net/rpc/message';
import type { DirectoryStat } from '../../../net/rpc/messages/fields';
import { toHomeNames } from '../../../net/rpc/messages/home-names';
import type { IncomingCall } from '../../../net/rpc/rpc';
import { isPlainCopy } from '../../../store/in-use';
import { type LocalStat, statIfThere, statOrFail } from '../../../store/store';
import type { ReplicatedFile } from '../../replica/replicated-file';
import type { Replicas } from '../../replica/replicas';
import type { ReplicatedStore } from '../../replica/replicated-store';
import type { AdaptiveMigration } from '../copies/adaptive';
import type { FileTokens } from '../files/file-tokens';
import type { HomeHandles } from '../files/handles';
import type { StoreInodes } from '../inodes';
import type { ChangeLogs } from '../merge/change-logs';
import { InventoryUpdater } from './inventory-updater';
import { Locator } from './locator';
import { Subscribers } from './subscribers';

type Messages = typeof toHomeNames;
const MAX_UNSYNCED = 100_000;

export class NameChanges {
  /** The stand-ins whose names are not yet on disk, by inode number. One that drops out is old enough to be there. */
  private readonly unsyncedStandIns = lruCache<number, true>(MAX_UNSYNCED);

  private readonly store: ReplicatedStore;
  readonly locator: Locator;
  private readonly subscribers: Subscribers;
  private readonly inventory: InventoryUpdater;

  constructor(
    private readonly context: Pick<Context, 'clock' | 'config' | 'membership' | 'rpc'>,
    private readonly replicas: Replicas,
    private readonly inodes: StoreInodes,
    private readonly pathLocks: PathLocks,
    private readonly tokens: FileTokens,
    private readonly handles: HomeHandles,
    private readonly changeLogs: ChangeLogs,
    private readonly adaptive: AdaptiveMigration | undefined,
  ) {
    const { rpc, membership } = context;
    this.store = replicas.store;
    this.locator = new Locator(context, replicas, inodes);
    this.inventory = new InventoryUpdater(context, replicas);
    this.subscribers = new Subscribers(context, (ino) => [...handles.ownersOf(ino), ...tokens.readTokens.usersOf(ino)]);
    const inEpoch =
      <Request extends { epoch: number }, Reply>(
        handler: (request: Request, progress: () => void) => Awaitable<Reply>,
      ) =>
      (request: Request, { progress }: IncomingCall) =>
        request.epoch > membership.view.epoch
          ? membership.reach(request.epoch).then(() => handler(request, progress))
          : handler(request, progress);
    rpc.handle(toHomeNames.create, inEpoch(this.create.bind(this)));
    rpc.handle(toHomeNames.makeStandIn, inEpoch(this.makeStandIn.bind(this)));
    rpc.handle(toHomeNames.remove, inEpoch(this.remove.bind(this)));
    rpc.handle(toHomeNames.rename, inEpoch(this.rename.bind(this)));
    rpc.handle(toHomeNames.link, inEpoch(this.link.bind(this)));
    rpc.handle(toHomeNames.syncDirectory, ({ path }, call) =>
      patiently(context, call.progress, this.syncDirectory(path)),
    );
  }

  private create(request: RequestOf<Messages['create']>): Awaitable<ReplyOf<Messages['create']>> {
    const { path, file } = request;
    const { inventory } = this;
    const create = () => runSteps(this.createHeld(request));
    const announce = () => inventory.making(path, file);
    const made = this.holdingPaths([path], request.expected, () => this.fenced(request, create, announce));
    return typeOf(file.mode) === 'directory' ? orElse(made, (error) => inventory.retract(path, error)) : made;
  }

  private *createHeld(request: RequestOf<Messages['create']>): Steps<ReplyOf<Messages['create']>> {
    const { operation, path, file, open, isFromManager, wantsToken } = request;
    const { context, store, inodes, handles, tokens, locator, replicas } = this;
    let made = undefined as ReplicatedFile | undefined;
    const hold = (created: ReplicatedFile) => {
      handles.openingOrClosing.add(created);
      return (made = created);
    };
    const make = (): Awaitable<ReplicatedFile | LocalStat> =>
      open ? andThen(store.create(path, file, open, operation), hold) : store.make(path, file, operation);
    try {
      const outcome = yield* wait(this.recording(path, typeOf(file.mode), make));
      const stat = 'close' in outcome ? yield* wait(outcome.stat()) : outcome;
      if (isDirectory(stat)) inodes.forget(stat);
      const attributes = inodes.attributesOf(stat);
      // The backup nodes get a new directory's true attributes before any other node can know them.
      if (isDirectory(stat)) replicas.publisher.inventory.amend(path, attributes);
      locator.noteMade(attributes.ino);
      const parent = isFromManager ? yield* wait(this.parentOf(path)) : undefined;
      // A token's holder is this process. A manager asks for another, which owns the handle once it uses it.
      const use = { owner: isFromManager ? undefined : context.rpc.self, mayPassThrough: !made?.copy, path };
      const opened = made && open && handles.add(made, attributes.ino, open, use);
      // Only a mount wants a token for a file that it makes.
      if (opened && wantsToken && !isFromManager) handles.mounts.add(attributes.ino, context.rpc.self, 0);
      if (opened) this.adaptive?.noteOpen(attributes.ino, path, 0);
      replicas.applied.note(operation, attributes.ino, opened);
      const isToCache = wantsToken === true && !isFromManager;
      const hasToken = isToCache && tokens.grantOwnRead(attributes.ino);
      return { attributes, opened, parent, hasToken };
    } catch (error) {
      yield* wait(made?.close());
      throw error;
    } finally {
      if (made) handles.openingOrClosing.delete(made);
    }
  }

  remove(request: RequestOf<Messages['remove']>, progress?: () => void): Awaitable<ReplyOf<Messages['remove']>> {
    const { path } = request;
    if (request.readToken) this.tokens.readTokens.release(request.readToken);
    const remove = () => runSteps(this.removeHeld(request, progress));
    const announce = () => request.isDirectory && this.inventory.removingDirectory(path);
    return this.holdingPaths([path], request.expected, () => this.fenced(request, remove, announce));
  }

  private *removeHeld(
    request: RequestOf<Messages['remove']>,
    progress?: () => void,
  ): Steps<ReplyOf<Messages['remove']>> {
    const { epoch, operation, path, isFromManager, provenCtimeNs } = request;
    const { store, replicas } = this;
    if (provenCtimeNs !== undefined && (yield* wait(this.setAsideUnlessCopy(epoch, path, provenCtimeNs)))) {
      replicas.applied.note(operation);
      return { parent: yield* wait(this.parentOf(path)) };
    }
    const stat = yield* wait(statOrFail(store, path));
    const remove = () => (request.isDirectory ? store.rmdir(path, operation) : store.unlink(path, operation));
    yield* wait(this.changingLinks([stat], progress, () => this.recording(path, undefined, remove)));
    replicas.applied.note(operation);
    this.noteRemoved(stat, path);
    return { parent: isFromManager ? yield* wait(this.parentOf(path)) : undefined };
  }

  rename(request: RequestOf<Messages['rename']>, progress?: () => void): Awaitable<ReplyOf<Messages['rename']>> {
    const { store, pathLocks, inventory } = this;
    const { from, to, expected } = request;
    const rename = (source: LocalStat) => {
      const announce = () => inventory.moving(from, to, isDirectory(source));
      return this.fenced(request, () => runSteps(this.renameHeld(request, source, progress)), announce);
    };
    const asFile = () =>
      andThen(statOrFail(store, from), (source) => (isDirectory(source) ? undefined : rename(source)));
    const asAnything = () => this.ifAsExpected(expected, () => andThen(statOrFail(store, from), rename));
    return andThen(
      this.holdingPaths([from, to], expected, asFile),
      (reply) => reply ?? pathLocks.tree.writing(asAnything),
    );
  }

  private *renameHeld(
    request: RequestOf<Messages['rename']>,
    source: LocalStat,
    progress?: () => void,
  ): Steps<ReplyOf<Messages['rename']>> {
    const { epoch, operation, from, to, replace, isFromManager, provenCtimeNs } = request;
    const { store, inodes, locator, replicas } = this;
    const { publisher, applied } = replicas;
    if (provenCtimeNs !== undefined) yield* wait(this.setAsideUnlessCopy(epoch, to, provenCtimeNs));
    const target = yield* wait(store.lstat(to));
    if (target && inodes.inoOf(target) === inodes.inoOf(source)) {
      if (!replace) throw new FsError('EEXIST');
      return { isSameFile: true };
    }
    // Only a manager renames a directory that other nodes may have too.
    const isShared = isFromManager && isDirectory(source) && !isWithin(to, from) && !isWithin(from, to);
    if (isShared) publisher.noteMove(from, to);
    if (isShared) yield* wait(publisher.published());
    const move = () => locator.moving(source, from, to, store.rename(from, to, replace, operation));
    const moveAndRecord = () => this.recording(to, typeOf(source.mode), () => this.recording(from, undefined, move));
    yield* wait(this.changingLinks(target ? [source, target] : [source], progress, moveAndRecord));
    applied.note(operation);
    if (isShared) publisher.noteMoved(from);
    if (target) this.noteRemoved(target, to);
    for (const handle of this.handles.ofFile(inodes.inoOf(source))) handle.path = to;
    this.adaptive?.noteRename(inodes.inoOf(source), to);
    if (isDirectory(source)) this.subscribers.tell(to, { ino: inodes.inoOf(source), to });
    if (!isFromManager) return { isSameFile: false };
    return {
      isSameFile: false,
      sourceParent: yield* wait(this.parentOf(from)),
      parent: yield* wait(this.parentOf(to)),
    };
  }

  /**
   * For a file that is to go as a proven copy. If a program has opened or changed it since the proof, it gets a
   * conflict name instead. @returns whether it has.
   */
  private async setAsideUnlessCopy(epoch: number, path: Path, provenCtimeNs: bigint): Promise<boolean> {
    if (await isPlainCopy(this.store, this.context.clock, path, provenCtimeNs)) return false;
    const stat = await this.store.lstat(path);
    if (!stat) return false;
    const to = await this.replicas.disk.conflictPathFor(path);
    const request = { epoch, operation: 0, from: path, to, replace: false, isFromManager: false };
    await runSteps(this.renameHeld(request, stat));
    return true;
  }

  private link(request: RequestOf<Messages['link']>, progress: () => void): Awaitable<ReplyOf<Messages['link']>> {
    const { operation, from, to, isFromManager } = request;
    const { store, inodes, changeLogs, locator, replicas } = this;
    const link = async () => {
      const source = await statOrFail(store, from);
      const linked = await this.changingLinks([source], progress, () =>
        changeLogs.recording(parentOf(to), async (note) => {
          await store.link(from, to, operation);
          note(nameOf(to), typeOf(source.mode));
          replicas.applied.note(operation);
          return statOrFail(store, to);
        }),
      );
      locator.noteName(source, to);
      return { attributes: inodes.attributesOf(linked), parent: isFromManager ? await this.parentOf(to) : undefined };
    };
    return this.holdingPaths([from, to], request.expected, () =>
      this.fenced(request, link, () => this.inventory.moving(from, to, false)),
    );
  }

  /** Makes a stand-in: a local part of a directory that other nodes have. Its times and its parent's seem unchanged. */
  makeStandIn({ epoch, path, like }: RequestOf<Messages['makeStandIn']>) {
    const { context, store, inodes, changeLogs, pathLocks } = this;
    const parentPath = parentOf(path);
    const make = async () => {
      if (!isDirectory(await store.lstat(path))) {
        const before = inodes.directoryOf(await statOrFail(store, parentPath));
        const isUnranked = await changeLogs.recording(parentPath, async (note) => {
          const outcome = await store.makeStandIn(path, like).catch(async (error: unknown) => {
            // A hidden replica of the directory can come into view at any moment, and serves as well.
            if (hasCode(error, 'EEXIST') && isDirectory(await store.lstat(path))) return false;
            throw error;
          });
          note(nameOf(path), 'directory');
          return outcome;
        });
        const made = await statOrFail(store, path);
        inodes.showCtime(made, like.ctimeNs, isUnranked);
        // Programs that are in a lost node's directory know it by that node's inode number.
        if (context.membership.view.lost.includes(homeOfInode(like.ino)))
          inodes.setIdentity(inodes.attributesOf(made), like);
        this.unsyncedStandIns.set(inodes.inoOf(made), true);
        inodes.showCtime(await statOrFail(store, parentPath), before.attributes.ctimeNs, before.isStandIn);
      }
      return { parent: await this.parentOf(path) };
    };
    return pathLocks.tree.writing(() =>
      this.fenced({ epoch, operation: 0 }, make, () => this.inventory.making(path, like)),
    );
  }

  /** A program syncs the directories that it made. It knows nothing of stand-ins, so their names are synced for it. */
  private async syncDirectory(path: Path): Promise<void> {
    const { store, inodes } = this;
    await store.syncDirectory(path);
    for (let at = path; at !== ROOT && this.unsyncedStandIns.size > 0; at = parentOf(at)) {
      const ino = inodes.inoOf(await statOrFail(store, at));
      if (!this.unsyncedStandIns.has(ino)) continue;
      await store.syncDirectory(parentOf(at));
      this.unsyncedStandIns.delete(ino);
    }
  }

  /** Holds `paths`, and those at which the caller expects certain files. @throws EIDRM if it finds others. */
  private holdingPaths<T>(paths: readonly Path[], expected: readonly Expected[] | undefined, work: () => Awaitable<T>) {
    if (!expected) return this.pathLocks.holdingAll(paths, work);
    const all = paths.concat(expected.map(({ path }) => path));
    return this.pathLocks.holdingAll(all, () => this.ifAsExpected(expected, work));
  }

  private ifAsExpected<T>(expected: readonly Expected[] | undefined, work: () => Awaitable<T>): Awaitable<T> {
    return andThen(expected && runSteps(this.checkPaths(expected)), work);
  }

  /** Runs `change`, which leaves a file of `type` at `path`, or none, and enters that in the directory's log. */
  private recording<T>(path: Path, type: FileType | undefined, change: () => Awaitable<T>): Awaitable<T> {
    return this.changeLogs.recording(parentOf(path), (note) =>
      andThen(change(), (result) => {
        note(nameOf(path), type);
        return result;
      }),
    );
  }

  private *checkPaths(expected: readonly Expected[]): Steps<void> {
    for (const { path } of expected) {
      const stat = yield* wait(statIfThere(this.store, path));
      checkExpected(expected, path, stat && this.inodes.attributesOf(stat));
    }
  }

  /**
   * Runs a change unless its epoch is over, or its operation has been reported as not done. Once it has begun, no error
   * may invite a retry, since the change may have happened.
   * @param announce Enters the change in the inventory, and says whether the backup nodes must hear of it first.
   */
  private fenced<T>(
    { epoch, operation }: { epoch: number; operation: number },
    change: () => Awaitable<T>,
    announce: () => boolean,
  ): Awaitable<T> {
    return runSteps(this.fence({ epoch, operation }, change, announce));
  }

  private *fence<T>(
    { epoch, operation }: { epoch: number; operation: number },
    change: () => Awaitable<T>,
    announce: () => boolean,
  ): Steps<T> {
    const { context, replicas } = this;
    const { reservations } = replicas.publisher.inventory;
    const ticket = reservations.begin();
    try {
      if (announce()) yield* wait(replicas.publisher.published());
      checkEpoch(context.membership, epoch);
      replicas.applied.checkNotWithdrawn(operation);
    } catch (error) {
      reservations.end(ticket);
      throw error;
    }
    if (operation !== 0) replicas.applied.underWay.set(operation, epoch);
    try {
      return yield* wait(change());
    } catch (error) {
      if (hasCode(error, 'ESTALE')) throw interrupted((error as FsError).detail);
      // If this node has been voted out meanwhile, its secondaries may have completed the change that failed here.
      if (isIntact(context.membership.view, context.rpc.self, epoch)) throw error;
      throw interrupted('the node was voted out in the middle of the change');
    } finally {
      reservations.end(ticket);
      replicas.applied.underWay.delete(operation);
    }
  }

  /** Recalls the files' tokens, which cover link count and change time. Files are locked in order of inode number. */
  private changingLinks<T>(stats: readonly LocalStat[], progress: (() => void) | undefined, work: () => Awaitable<T>) {
    const inos = stats.filter((stat) => !isDirectory(stat)).map((stat) => this.inodes.inoOf(stat));
    inos.sort((a, b) => b - a);
    return inos.reduce((inner, ino) => () => this.tokens.changing(ino, undefined, inner, progress), work)();
  }

  private noteRemoved(stat: LocalStat, path: Path): void {
    if (isDirectory(stat) || stat.nlink === 1) this.locator.noteLastNameRemoved(stat);
    if (isDirectory(stat)) this.subscribers.tell(path, { ino: this.inodes.inoOf(stat) });
  }

  /** The change has happened, so a failure to describe its parent must not be reported as its own. */
  private parentOf(path: Path): Awaitable<DirectoryStat | undefined> {
    const examining = orElse(this.store.lstat(parentOf(path)), () => undefined);
    return andThen(examining, (stat) => stat && this.changeLogs.describe(parentOf(path), stat));
  }
}
