// This folder serves the paths that branch on a side of a partition that has no majority. One node of the side, its
// leader, shows the union of the stores in reach, and keeps all changes in an overlay, so that no store's file changes.
import type { Timer } from '../../../base/clock';
import { FsError, messageOf } from '../../../base/errors';
import { checkExpected, type Expectations } from '../../../base/files/expected';
import { ReadWriteLock } from '../../../base/locks';
import { isWithin } from '../../../base/path';
import type { Context } from '../../../cluster/context';
import { patiently } from '../../../cluster/timing';
import type { Message } from '../../../net/rpc/message';
import { toPartitionLeader } from '../../../net/rpc/messages/branch';
import type { Handled, Handler, IncomingCall, PeerId } from '../../../net/rpc/rpc';
import type { Store } from '../../../store/store';
import type { ReplayTarget } from '../healing/live-inspector';
import { Replay, type ReplayedFile } from '../healing/replay';
import { Overlay } from './overlay';
import type { PartitionSide } from './side';
import { SideFiles } from './side-files';
import { SideTree } from './side-tree';
import { StoreUnion } from './store-union';

const KEEPS_CHANGES = 'This node keeps the changes of a side without a majority, until the partition heals.';
const LOCK_WAIT_MS = 500;
/** How many `failureTimeout`s pass before changes that the federation could not take are tried again in the same view. */
const TIMEOUTS_TO_RETRY = 4;

/** A node's role as leader of its side: it serves the side's calls while it is apart, and replays them afterwards. */
export class PartitionLeader {
  /** Absent until this node has been in a view. */
  federation: ReplayTarget | undefined;
  private readonly overlay: Overlay;
  private readonly tree: SideTree;
  private readonly files: SideFiles;
  private readonly turns = new ReadWriteLock();
  private readonly stopping = new AbortController();
  /** Where the last replays put the files that were open. */
  private readonly replayedFiles = new Map<number, ReplayedFile>();
  /** Set if the overlay cannot be read. It is then left untouched. */
  private damage: FsError | undefined;
  private isLoaded = false;
  private readonly loading: Promise<void>;
  /** The overlay has been in use since it was last replayed. */
  private isFresh = true;
  private handingOver: Promise<void> | undefined;
  private lastReplay = { atMs: -Infinity, epoch: 0, complaint: '' };
  private timer: Timer | undefined;

  constructor(
    private readonly context: Pick<Context, 'config' | 'clock' | 'random' | 'log' | 'rpc'>,
    private readonly side: PartitionSide,
    store: Store,
  ) {
    this.overlay = new Overlay(context, store);
    this.tree = new SideTree(context, this.overlay, new StoreUnion(context.rpc, side));
    this.files = new SideFiles(context, this.tree);
    this.loading = this.load();
    this.serveNames();
    this.serveFiles();
    this.serveHandOver();
  }

  /** Whether this node must hand over before it uses the federation's paths that branch. */
  get mustHandOver(): boolean {
    return !this.isLoaded || (this.isFresh && this.isInUse && !this.stopping.signal.aborted);
  }

  async hasChanges(): Promise<boolean> {
    await this.loading;
    return !this.overlay.isEmpty;
  }

  /** Resolves once the federation has been offered every change, or this node turns out to be apart. */
  async handOver(): Promise<void> {
    await this.loading;
    if (this.mustHandOver) await this.replay();
  }

  /** Starts a replay if one is due, and keeps checking while there are changes. Call it when the view changes. */
  look(): void {
    this.timer?.cancel();
    this.timer = undefined;
    if (!this.isInUse || this.stopping.signal.aborted) return;
    const { clock, config } = this.context;
    this.timer = clock.after(this.side.pauseMs / 4, () => this.look());
    if (this.side.isApart) return void (this.isFresh = true);
    const { atMs, epoch } = this.lastReplay;
    const isDue = clock.nowMs() > atMs + TIMEOUTS_TO_RETRY * config.failureTimeoutMs;
    if (this.isFresh || isDue || epoch !== this.side.membership?.view.epoch) void this.replay();
  }

  async close(): Promise<void> {
    this.stopping.abort();
    this.timer?.cancel();
    await this.loading;
    await this.turns.writing(() => this.files.retireAll().then(() => this.overlay.close()));
  }

  private get isInUse(): boolean {
    return !this.damage && (!this.overlay.isEmpty || !this.files.isEmpty);
  }

  private async load(): Promise<void> {
    await this.overlay.load().catch((error: unknown) => {
      const cause = error instanceof FsError && error.detail ? error.detail : messageOf(error);
      this.damage = new FsError('EIO', `the changes from an earlier partition cannot be read: ${cause}`);
      const consequence = 'This node leaves its changes from a partition untouched, and takes no new ones';
      this.context.log('error', `${consequence}: ${cause}.`);
    });
    this.tree.suspectAll();
    this.isLoaded = true;
    this.look();
  }

  private replay(): Promise<void> {
    return (this.handingOver ??= this.turns
      .writing(() => this.replayInTurn())
      .catch((error: unknown) => this.complain(messageOf(error)))
      .finally(() => (this.handingOver = undefined)));
  }

  private async replayInTurn(): Promise<void> {
    const { context, side, overlay, files, federation } = this;
    const { signal } = this.stopping;
    const isOver = () => side.isApart || signal.aborted;
    if (!federation || isOver()) return;
    const { epoch } = federation.membership.view;
    try {
      await files.retireAll();
      const retired = [...files.retired.values()];
      const open = new Set(retired.flatMap(({ path }) => path ?? []));
      const beingWritten = new Set(retired.flatMap(({ path, mayWrite }) => (mayWrite && path) || []));
      const replay = new Replay(context, federation, overlay, { isOver, signal, open, beingWritten });
      await replay.run();
      for (const [handle, { path }] of files.retired) {
        const replayed = path && replay.replayedFiles.get(path);
        if (replayed && !this.replayedFiles.has(handle)) this.replayedFiles.set(handle, replayed);
      }
      this.tree.written.clear();
      await overlay.tidy();
      if (!isOver()) this.complain(replay.failures[0]);
    } finally {
      this.isFresh = isOver();
      Object.assign(this.lastReplay, { atMs: context.clock.nowMs(), epoch });
    }
  }

  private complain(complaint = ''): void {
    if (complaint !== '' && complaint !== this.lastReplay.complaint)
      this.context.log('warn', `Changes from a partition wait on this node, and will be tried again: ${complaint}.`);
    this.lastReplay.complaint = complaint;
  }

  private serveNames(): void {
    const { tree, files, overlay } = this;
    this.looking(toPartitionLeader.stat, async ({ path }) => ({ attributes: (await tree.require(path)).attributes }));
    this.looking(toPartitionLeader.list, ({ path, after }) => tree.list(path, after));
    this.looking(toPartitionLeader.readlink, async ({ path }) => ({ target: await tree.readlink(path) }));
    this.looking(toPartitionLeader.locate, ({ ino }) => ({ path: overlay.holding(ino)?.path }));
    this.looking(toPartitionLeader.space, () => overlay.store.space());
    this.changing(toPartitionLeader.make, async ({ path, file }) => ({
      attributes: (await tree.make(path, file)).attributes,
    }));
    this.changing(toPartitionLeader.rename, ({ from, to, replace }) => tree.rename(from, to, replace));
    this.changing(toPartitionLeader.remove, ({ path, isDirectory }) => tree.remove(path, isDirectory));
    this.changing(toPartitionLeader.setAttributes, async ({ path, changes }, peer) => {
      if (changes.size === undefined) return { attributes: await tree.setAttributes(path, changes) };
      const { handle } = await files.open({ path, access: 'write', exclusive: false, truncate: false }, peer);
      return { attributes: await files.setAttributes(handle, changes).finally(() => files.close(handle)) };
    });
    this.changing(toPartitionLeader.open, async (request, peer) => {
      return { incarnation: this.context.rpc.incarnation, ...(await files.open(request, peer)) };
    });
  }

  /** A handle works until the replay retires it. */
  private serveFiles(): void {
    const { files, overlay } = this;
    const { rpc } = this.context;
    const { locks } = files;
    rpc.handle(toPartitionLeader.read, (request) => files.read(request));
    rpc.handle(toPartitionLeader.write, ({ handle, offset, data }) =>
      files.write(handle, async (file) => file.write(data, offset ?? 'end')),
    );
    rpc.handle(toPartitionLeader.allocate, ({ handle, offset, length, mode }) =>
      files.write(handle, (file) => file.allocate(offset, length, mode)),
    );
    rpc.handle(toPartitionLeader.fstat, async ({ handle }) => ({ attributes: await files.stat(handle) }));
    rpc.handle(toPartitionLeader.fsetAttributes, ({ handle, changes }, call) =>
      this.inTurn(call, async () => ({ attributes: await files.setAttributes(handle, changes) })),
    );
    rpc.handle(toPartitionLeader.sync, ({ handle }, call) =>
      this.inTurn(call, async () => {
        if (handle !== undefined) await files.sync(handle);
        return overlay.sync();
      }),
    );
    rpc.handle(toPartitionLeader.lock, ({ handle, lock }, { from }) =>
      locks.set(files.inoOf(handle), from, handle, lock),
    );
    rpc.handle(toPartitionLeader.testLock, async ({ handle, lock, wait }, { from }) => {
      const ino = files.inoOf(handle);
      if (wait && locks.conflictWith(ino, from, lock)) await locks.changed(ino, LOCK_WAIT_MS);
      return { conflict: locks.conflictWith(ino, from, lock) };
    });
    const close = (handle: number) => {
      this.replayedFiles.delete(handle);
      return files.close(handle);
    };
    rpc.handle(toPartitionLeader.close, ({ handle }, call) => this.inTurn(call, () => close(handle)));
    rpc.onPeerGone((peer) => {
      for (const handle of files.handlesOf(peer)) this.turns.writing(() => close(handle)).catch(() => undefined);
    });
  }

  private serveHandOver(): void {
    const { context, side, files, overlay } = this;
    context.rpc.handle(toPartitionLeader.handOver, async (_request, { progress }) => {
      await patiently(context, progress, this.handOver());
      return { isApart: side.isApart, isDone: overlay.isEmpty && !this.damage };
    });
    context.rpc.handle(toPartitionLeader.countChanges, async ({ top }) => {
      await this.loading;
      return { count: this.damage ? undefined : overlay.all().filter(({ path }) => isWithin(path, top)).length };
    });
    context.rpc.handle(toPartitionLeader.follow, ({ handle }, call) =>
      this.inTurn(call, () => {
        const [replayed, path] = [this.replayedFiles.get(handle), files.retired.get(handle)?.path];
        const isHeldBack = path !== undefined && overlay.at(path) !== undefined && !side.isApart;
        return Promise.resolve(replayed ?? { path: isHeldBack ? undefined : path, ino: undefined });
      }),
    );
  }

  private looking<Request, Reply>(message: Message<Request, Reply>, answer: Handler<Request, NoInfer<Reply>>): void {
    this.context.rpc.handle(message, async (request, call) => {
      await this.loading;
      this.checkServing();
      return answer(request, call);
    });
  }

  private changing<Request extends { readonly expected?: Expectations }, Reply>(
    message: Message<Request, Reply>,
    change: (request: Request, peer: PeerId) => Promise<Handled<Reply>>,
  ): void {
    this.context.rpc.handle(message, (request, call) =>
      this.inTurn(call, async () => {
        await this.loading;
        this.checkServing();
        for (const { path } of request.expected ?? [])
          checkExpected(request.expected, path, (await this.tree.find(path))?.attributes);
        const wasEmpty = this.overlay.isEmpty;
        this.isFresh = true;
        return change(request, call.from).finally(() => {
          if (wasEmpty && !this.overlay.isEmpty) this.context.log('warn', KEEPS_CHANGES);
          if (!this.timer) this.look();
        });
      }),
    );
  }

  /** Reports progress while it waits, since the call ahead of it may be copying a large file. */
  private inTurn<T>({ progress }: IncomingCall, work: () => Promise<T>): Promise<T> {
    const turn = () => work().finally(() => this.overlay.discardUnclaimed());
    return patiently(this.context, progress, this.turns.writing(turn));
  }

  private checkServing(): void {
    if (!this.side.isApart || this.stopping.signal.aborted) throw new FsError('ESTALE', 'the partition is over');
    if (this.damage) throw this.damage;
  }
}
