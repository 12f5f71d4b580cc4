import { andThen, type Awaitable, lastly, orElse, trying } from '../../../base/awaitable';
import type { Timer } from '../../../base/clock';
import { FsError, hasCode } from '../../../base/errors';
import type { AccessMode, ShareReservation, Sharing } from '../../../base/files/attributes';
import type { Stripe } from '../../../base/files/stripe';
import type { Path } from '../../../base/path';
import { WorkUnderWay } from '../../../base/tasks';
import type { Context } from '../../../cluster/context';
import { patienceMsOf, patiently, succeedsWithinLease } from '../../../cluster/timing';
import type { Message } from '../../../net/rpc/message';
import type { OpenedHandle } from '../../../net/rpc/messages/fields';
import type { NodeId, PeerId } from '../../../net/rpc/rpc';
import type { StoreFile } from '../../../store/store';
import type { ReplicatedFile } from '../../replica/replicated-file';
import type { FileLocks } from '../locks/file-locks';
import type { FileState, FileTokens } from './file-tokens';
import { OpenMounts } from './open-mounts';

export class HomeHandle {
  /** Absent if a manager has opened it for a process, until that process first uses it. */
  owner: PeerId | undefined;
  unclaimedExpiry: Timer | undefined;
  /** Where the file was last known to be, if it has a name. */
  path: Path | undefined;
  /** Whether the kernel may get the descriptor. Not if this node must see all I/O, to replicate it or to count it. */
  mayPassThrough = false;
  isPassthrough = false;
  reservation: ShareReservation | undefined;
  /**
   * It was opened for writing while other nodes had files of its name: under that `name`, whose equal files its owner
   * unites before the first write, or under a conflict name.
   */
  collision: 'name' | 'alias' | undefined;
  isClosed = false;

  constructor(
    readonly id: number,
    readonly file: ReplicatedFile,
    readonly state: FileState,
    readonly access: AccessMode,
    readonly openedAtWallMs: number,
    /** The node whose copy its owner can read without the network. */
    public near: NodeId,
  ) {}
}

type Use = Pick<HomeHandle, 'mayPassThrough' | 'path'> & Partial<Pick<HomeHandle, 'owner' | 'near' | 'collision'>>;

type Work<T> = (file: ReplicatedFile) => Awaitable<T>;

const NO_HANDLES: readonly HomeHandle[] = [];

interface Owner {
  /** Its handles, by inode number. */
  readonly files: Map<number, Set<HomeHandle>>;
  readonly stopWatching: (() => void) | undefined;
}

/** The files that this node holds open for other processes. A handle is closed when its owner goes. */
export class HomeHandles {
  readonly mounts: OpenMounts;
  /** Told when a process has a file open no longer. Unless `isByOwner`, it may not know that. */
  onLastClose: ((ino: number, peer: PeerId, isByOwner: boolean) => void) | undefined;
  private readonly handles = new Map<number, HomeHandle>();
  private readonly owners = new Map<PeerId, Owner>();
  private readonly closing = new WorkUnderWay();
  /** Descriptors that have no handle yet, or none any more. They must not pass for another program's. */
  readonly openingOrClosing = new Set<ReplicatedFile>();
  /** From a random start, so that a handle from before a restart names nothing. */
  private nextId: number;

  constructor(
    private readonly context: Context,
    private readonly tokens: FileTokens,
    private readonly locks: FileLocks,
  ) {
    this.mounts = new OpenMounts(context, (ino) => this.ofFile(ino));
    this.nextId = Math.floor(context.random.fraction() * 2 ** 52);
  }

  add(file: ReplicatedFile, ino: number, access: AccessMode, use: Use): OpenedHandle {
    const { clock, config, counters, rpc } = this.context;
    const { owner, near = rpc.self, collision } = use;
    file.checkOpen();
    const state = this.tokens.hold(ino);
    const handle = new HomeHandle(this.nextId++, file, state, access, clock.wallMs(), near);
    handle.mayPassThrough = use.mayPassThrough && config.migration === 'off';
    handle.collision = collision;
    handle.path = use.path;
    this.handles.set(handle.id, handle);
    counters.openFiles++;
    state.handles++;
    if (access !== 'read') state.handlesToWrite++;
    if (collision) state[collision === 'name' ? 'handlesAmongEquals' : 'handlesByAlias']++;
    if (owner !== undefined) this.assign(handle, owner);
    else handle.unclaimedExpiry = clock.after(patienceMsOf(config), () => this.discard([handle]));
    return this.describe(handle);
  }

  describe(handle: HomeHandle): OpenedHandle {
    const { incarnation } = this.context.rpc;
    const { copy } = handle.file;
    const sharing = this.sharingOf(handle);
    return { handle: handle.id, incarnation, term: copy?.term ?? 0, secondaries: copy?.secondaries ?? [], sharing };
  }

  /** A file's handles, without those that have no owner yet. */
  ofFile(ino: number): readonly HomeHandle[] {
    if (!this.tokens.isOpen(ino)) return NO_HANDLES;
    return [...this.owners.values()].flatMap(({ files }) => [...(files.get(ino) ?? [])]);
  }

  /** Whether `file` is that of the file's one handle, for which the kernel has not opened it again. */
  isOnly(ino: number, file: StoreFile): boolean {
    const [handle] = this.ofFile(ino);
    return handle !== undefined && handle.file === file && handle.state.handles === 1 && !handle.isPassthrough;
  }

  /** Whether other processes have the file open, and if so whether a kernel writes to it unseen. */
  private sharingOf({ state, owner }: HomeHandle): Sharing | undefined {
    const own = owner === undefined ? 1 : (this.owners.get(owner)?.files.get(state.ino)?.size ?? 0);
    if (state.handles === own) return undefined;
    return state.passthroughWriters > 0 && owner !== this.context.rpc.self ? 'unseen' : 'seen';
  }

  ownersOf(ino: number): PeerId[] {
    return [...this.owners].flatMap(([peer, { files }]) => (files.has(ino) ? peer : []));
  }

  /** Those whose owners have a mount. */
  onMounts(): HomeHandle[] {
    const isOnMount = ({ state, owner }: HomeHandle) => owner !== undefined && this.mounts.has(state.ino, owner);
    return [...this.handles.values()].filter(isOnMount);
  }

  /** One handle for each open file: if there is one that can read, that one. */
  onePerFile(): HomeHandle[] {
    const writersFirst = [...this.handles.values()].sort((a, b) => +(a.access !== 'write') - +(b.access !== 'write'));
    return [...new Map(writersFirst.map((handle) => [handle.state, handle])).values()];
  }

  /** Tells those who have the file open. One that does not answer within a lease has to find out by itself. */
  async tellOwners<Request extends { ino: number }>(message: Message<Request, unknown>, request: Request) {
    const told = this.ownersOf(request.ino).map((peer) => this.context.rpc.call(peer, message, request));
    if (told.length > 0) await succeedsWithinLease(this.context, Promise.allSettled(told));
  }

  /** For a file that has another primary now. */
  async closeFile(ino: number): Promise<void> {
    if (!this.tokens.isOpen(ino)) return;
    const open = [...this.handles.values()].filter(({ state }) => state.ino === ino);
    await Promise.allSettled(open.map(async (handle) => this.close(handle, false)));
  }

  /** Like `closeFile`, but does not wait for the calls that are opening or closing it, which may wait for other nodes. */
  revokeFile(ino: number): Promise<unknown> {
    void this.closeFile(ino);
    const files = [...this.openingOrClosing].filter(({ copy }) => copy?.ino === ino);
    return Promise.allSettled(files.map(async (file) => file.close()));
  }

  find(id: number, peer: PeerId): HomeHandle | undefined {
    const handle = this.handles.get(id);
    if (handle && handle.owner === undefined) this.assign(handle, peer);
    return handle?.owner === peer ? handle : undefined;
  }

  /** @throws ESTALE if the handle is gone. */
  get(id: number, peer: PeerId): HomeHandle {
    return this.checkOpen(this.find(id, peer));
  }

  /** @throws EBADF unless it was opened with that access. */
  getFor(id: number, peer: PeerId, access: AccessMode): HomeHandle {
    const handle = this.get(id, peer);
    if (handle.access !== access && handle.access !== 'read-write') throw new FsError('EBADF');
    return handle;
  }

  /** Runs `work` if the handle is still open. A writer that was given up on while it waited must not write after all. */
  using<T>(handle: HomeHandle, work: Work<T>): Awaitable<T> {
    const working = trying(() => work(this.checkOpen(handle).file));
    return orElse(working, (error) => {
      if (hasCode(error, 'EBADF')) this.checkOpen(handle);
      throw error;
    });
  }

  /** Runs `work` once other processes' write tokens have been recalled. */
  reading<T>(handle: HomeHandle, progress: () => void, work: Work<T>): Awaitable<T> {
    return this.tokens.reading(handle.state.ino, handle.owner, () => this.using(handle, work), progress);
  }

  /** Runs `work` once other processes' read tokens, and their write tokens for `bytes`, have been recalled. */
  changing<T>(handle: HomeHandle, progress: () => void, work: Work<T>, bytes?: Stripe): Awaitable<T> {
    return this.tokens.changing(handle.state.ino, handle.owner, () => this.using(handle, work), progress, bytes);
  }

  /** Like `changing`, and then tells the other mounts that have the file open of a change before `end`. */
  changingData<T>(handle: HomeHandle, progress: () => void, work: Work<T>, bytes?: Stripe, end = bytes?.end) {
    return andThen(this.changing(handle, progress, work, bytes), (result) => {
      const announcing = this.mounts.announceChange(handle.state.ino, handle.owner, end);
      return announcing ? patiently(this.context, progress, announcing).then(() => result) : result;
    });
  }

  checkOpen(handle: HomeHandle | undefined): HomeHandle {
    if (handle?.isClosed === false) return handle;
    const home = this.context.membership.view.nameOf(this.context.rpc.self);
    throw new FsError('ESTALE', `node ${home} restarted, or lost touch with this process, after the file was opened`);
  }

  close(handle: HomeHandle, isByOwner = true): Awaitable<void> {
    const { id, state, owner: peer } = handle;
    handle.isClosed = true;
    handle.unclaimedExpiry?.cancel();
    this.handles.delete(id);
    this.context.counters.openFiles--;
    state.handles--;
    if (handle.access !== 'read') state.handlesToWrite--;
    if (handle.collision) state[handle.collision === 'name' ? 'handlesAmongEquals' : 'handlesByAlias']--;
    const unlocking = this.locks.releaseHandle(handle);
    if (handle.isPassthrough) state[handle.access === 'read' ? 'passthroughReaders' : 'passthroughWriters']--;
    if (peer !== undefined) this.unassign(handle, peer, isByOwner);
    this.tokens.release(state);
    const closeFile = () => handle.file.close();
    const closed = this.closing.run(unlocking ? () => unlocking.finally(closeFile) : closeFile);
    if (!handle.file.copy) return closed;
    this.openingOrClosing.add(handle.file);
    return lastly(closed, () => this.openingOrClosing.delete(handle.file));
  }

  closeAllOf(peer: PeerId): void {
    this.discard([...(this.owners.get(peer)?.files.values() ?? [])].flatMap((handles) => [...handles]));
  }

  closeAll(): Promise<void> {
    this.discard([...this.handles.values()]);
    return this.closing.finished();
  }

  private discard(handles: readonly HomeHandle[]): void {
    void Promise.allSettled(handles.map(async (handle) => this.close(handle, false)));
  }

  private assign(handle: HomeHandle, peer: PeerId): void {
    const { rpc } = this.context;
    handle.owner = peer;
    handle.unclaimedExpiry?.cancel();
    let owner = this.owners.get(peer);
    if (!owner) {
      owner = { files: new Map(), stopWatching: peer === rpc.self ? undefined : rpc.retain(peer) };
      this.owners.set(peer, owner);
    }
    const { ino } = handle.state;
    owner.files.set(ino, (owner.files.get(ino) ?? new Set()).add(handle));
  }

  private unassign(handle: HomeHandle, peer: PeerId, isByOwner: boolean): void {
    const { state } = handle;
    const owner = this.owners.get(peer);
    const siblings = owner?.files.get(state.ino);
    siblings?.delete(handle);
    if (!owner || siblings?.size !== 0) return;
    owner.files.delete(state.ino);
    state.writers?.remove(peer);
    this.mounts.remove(state.ino, peer);
    this.onLastClose?.(state.ino, peer, isByOwner);
    if (owner.files.size > 0) return;
    owner.stopWatching?.();
    this.owners.delete(peer);
  }
}
