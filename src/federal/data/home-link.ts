import { type Awaitable, runSteps, type Steps, wait } from '../../base/awaitable';
import { Batcher } from '../../base/batcher';
import { succeedsWithin } from '../../base/clock';
import { FsError, hasCode } from '../../base/errors';
import type { AccessMode, Identity, Rights, ShareReservation } from '../../base/files/attributes';
import type { Stripe } from '../../base/files/stripe';
import type { Context } from '../../cluster/context';
import { isIntact } from '../../cluster/epochs';
import type { View } from '../../cluster/membership';
import { patienceMsOf } from '../../cluster/timing';
import { isNotServing } from '../../net/rpc/handlers';
import type { Message, ReplyOf } from '../../net/rpc/message';
import { toHomeBatches } from '../../net/rpc/messages/batches';
import type { OpenedAt } from '../../net/rpc/messages/copy-locks';
import type { OpenedHandle, WireLock } from '../../net/rpc/messages/fields';
import { toHolder } from '../../net/rpc/messages/holder';
import { toHomeCopies } from '../../net/rpc/messages/home-copies';
import { toHomeFiles } from '../../net/rpc/messages/home-files';
import { closeLocking } from '../../net/rpc/messages/lock-tokens';
import type { NodeId } from '../../net/rpc/rpc';
import { Unreachable } from '../../net/rpc/unreachable';
import { LockCache } from './lock-cache';

/** A handle at a file's primary, which may be this node. */
export interface RemoteHandle extends OpenedHandle {
  readonly home: NodeId;
  secondaries: OpenedHandle['secondaries'];
  /** A view in which that node was the primary. */
  readonly epoch: number;
}

/**
 * Closes remote handles, and gives the failure of each. Nobody can see when one that could only read is closed, so those
 * go with the next open, or a moment later. A home that cannot be reached closes them itself.
 */
export type DeferredCloses = Batcher<NodeId, number, FsError>;

export interface LinkedFile {
  /** With the rights under which it was opened. */
  readonly identity: Identity & Rights;
  readonly access: AccessMode;
  /** The node that counts as local. */
  readonly near: NodeId;
  /** Whether this process has a mount. */
  readonly isMounted: boolean;
  readonly openedAt: OpenedAt | undefined;
  /** The stripes in which it holds writes back, or has a token to. */
  claimedStripes(): readonly Stripe[];
  /** Told in the same turn as the file gets another primary. */
  moved(): void;
  /** Told of the version that the home has found, before a lock or a lock token is used. */
  noteVersion(version: number | undefined): void;
  close(): Awaitable<void>;
}

/** This process's open files by number, so that they follow their primaries without waiting to be used. */
export class HomeLinks {
  readonly byFile = new Map<number, Set<HomeLink>>();
  readonly deferredCloses: DeferredCloses;
  readonly locks: LockCache<RemoteHandle>;
  lastLinkId = 0;

  constructor(readonly context: Pick<Context, 'config' | 'clock' | 'leases' | 'rpc' | 'membership'>) {
    const { clock, rpc, membership } = context;
    this.deferredCloses = new Batcher(clock, (home, handles) =>
      rpc.call(home, toHomeBatches.close, { handles }).then(({ failures }) => failures),
    );
    this.locks = new LockCache<RemoteHandle>(
      context,
      (ino) => this.byFile.get(ino) ?? [],
      ({ home, handle }) => this.deferredCloses.add(home, handle),
    );
    rpc.handle(toHolder.followFile, async ({ ino, node }) => {
      await Promise.allSettled([...(this.byFile.get(ino) ?? [])].map((link) => link.follow(node)));
    });
    rpc.handle(toHolder.noteCopies, ({ ino, secondaries }, { from }) => {
      for (const { remoteHandle } of this.byFile.get(ino) ?? [])
        if (remoteHandle.home === from) remoteHandle.secondaries = secondaries;
    });
    // A new primary keeps locks and write tokens for their old holders only briefly, so those must claim them at once.
    membership.onView((view) => {
      for (const links of this.byFile.values()) for (const link of links) link.notice(view);
    });
  }

  get openFiles(): LinkedFile[] {
    return [...this.byFile.values()].flatMap((links) => [...links].map(({ file }) => file));
  }
}

/** An open file's connection to its primary. When that node is lost or hands over, it opens the file at the next one. */
export class HomeLink {
  readonly id: number;
  private reservation: ShareReservation | undefined;
  private moving: Promise<void> | undefined;
  private release: (() => void) | undefined;
  private isClosed = false;
  /** A primary has given its locks or tokens to others, so it must not claim them from a later one. */
  private isRefused = false;

  constructor(
    private readonly links: HomeLinks,
    readonly file: LinkedFile,
    public remoteHandle: RemoteHandle,
  ) {
    const { byFile, context } = links;
    const { ino } = file.identity;
    this.id = ++links.lastLinkId;
    byFile.set(ino, (byFile.get(ino) ?? new Set()).add(this));
    if (remoteHandle.home !== context.rpc.self) this.release = context.rpc.retain(remoteHandle.home);
  }

  get isLocal(): boolean {
    return this.remoteHandle.home === this.links.context.rpc.self;
  }

  /** A change must carry an `operation`, since it may be sent twice. */
  call<Request extends { handle: number }, Reply>(
    message: Message<Request, Reply>,
    fields: Omit<Request, 'handle'>,
  ): Awaitable<Reply> {
    return runSteps(this.callPrimary(message, fields));
  }

  private *callPrimary<Request extends { handle: number }, Reply>(
    message: Message<Request, Reply>,
    fields: Omit<Request, 'handle'>,
  ): Steps<Reply> {
    const { rpc, membership, clock, config } = this.links.context;
    const startMs = clock.nowMs();
    for (let deadlineMs: number | undefined; ;) {
      if (this.moving) {
        deadlineMs ??= clock.nowMs() + patienceMsOf(config);
        yield* wait(
          this.awaitEnd(this.moving, deadlineMs, new FsError('EIO', "the file's next primary does not answer")),
        );
      }
      const { remoteHandle } = this;
      try {
        if (membership.view.lost.includes(remoteHandle.home))
          throw new FsError('ESTALE', `node ${membership.view.nameOf(remoteHandle.home)} is lost`);
        return yield* wait(
          rpc.invoke(remoteHandle.home, message, { handle: remoteHandle.handle, ...fields } as Request),
        );
      } catch (error) {
        if (!isOutage(error)) throw error;
        // Finding out that a node is silent, or that it has no majority, takes a part of the time.
        deadlineMs ??= Math.max(startMs, clock.nowMs() - config.failureTimeoutMs) + patienceMsOf(config);
        if (clock.nowMs() >= deadlineMs || (error as Partial<Unreachable>).reason === 'stalled')
          throw finalError(error);
        if (this.remoteHandle !== remoteHandle) continue;
        const moving = this.move(error, deadlineMs);
        yield* wait(this.awaitEnd(moving, deadlineMs, error));
        yield* wait(moving);
      }
    }
  }

  async lock(lock: WireLock, mayWait: boolean): Promise<void> {
    const { file } = this;
    const { locks } = this.links;
    await locks.renew(this);
    if (this.isClosed) throw new FsError('EBADF');
    if (locks.trySet(this, lock)) return;
    const ask = () => this.call(toHomeFiles.lock, { lock, mayWait, openedAt: file.openedAt });
    await locks.ask(this, async () => {
      const reply = await this.acquire(ask, () => this.noteLock(lock)).catch((error: unknown) => {
        // As with flock(2), a conversion that fails has given up the old lock.
        if (hasCode(error, 'EAGAIN') && lock.family === 'whole') this.noteLock({ ...lock, type: 'none' });
        throw error;
      });
      if (lock.type !== 'none' || reply.token) file.noteVersion(reply.version);
      return reply;
    });
  }

  /** A lock that would conflict with `lock`. */
  async testLock(lock: WireLock): Promise<WireLock | undefined> {
    const { locks } = this.links;
    await locks.renew(this);
    if (locks.isFree(this, lock)) return undefined;
    return (await this.call(toHomeFiles.testLock, { lock, wait: false, openedAt: this.file.openedAt })).conflict;
  }

  async reserve(use: ShareReservation): Promise<void> {
    const ask = () => this.call(toHomeFiles.reserve, { use });
    await this.acquire(ask, () => (this.reservation = use));
  }

  notice(view: View): void {
    const { home, epoch, secondaries } = this.remoteHandle;
    const isAtStake = secondaries.length > 0 || this.links.locks.locksOf(this).length > 0;
    if (isAtStake && !isIntact(view, home, epoch)) this.follow().catch(() => undefined);
  }

  follow(to?: NodeId): Promise<void> {
    const { clock, config } = this.links.context;
    if (to === this.remoteHandle.home) return Promise.resolve();
    return this.move(new FsError('ESTALE', 'the file has another primary'), clock.nowMs() + patienceMsOf(config), to);
  }

  /**
   * Even to a home that counts as lost: it may come back with the file still open.
   * @param mayWait Nothing depends on when the handle is closed, so that can go with a later request.
   */
  close(mayWait: boolean): Awaitable<void> {
    return runSteps(this.closeHandle(mayWait));
  }

  private *closeHandle(mayWait: boolean): Steps<void> {
    const { byFile, context, deferredCloses, locks } = this.links;
    const { ino } = this.file.identity;
    this.isClosed = true;
    if (byFile.get(ino)?.delete(this) && byFile.get(ino)?.size === 0) byFile.delete(ino);
    const hasLocksAtHome = locks.free(this);
    if (this.moving) yield* wait(this.moving.catch(() => undefined));
    const { home, handle, secondaries } = this.remoteHandle;
    try {
      // A reservation lasts as long as its handle.
      if (!this.isLocal && secondaries.length === 0 && !this.reservation) {
        const isOpen = !hasLocksAtHome || (yield* wait(this.closeUnlessGivenToken()));
        if (!isOpen || locks.tryKeeping(this)) return;
      }
      if (mayWait) deferredCloses.add(home, handle);
      else if (this.isLocal) yield* wait(context.rpc.invoke(home, toHomeFiles.close, { handle }));
      else {
        const failure = yield* wait(deferredCloses.inBatch(home, handle));
        if (failure) throw failure;
      }
    } catch (error) {
      if (!(error instanceof Unreachable) && !hasCode(error, 'ESTALE')) throw error;
      if (error instanceof Unreachable)
        context.membership.recover(context.membership.view.epoch, home).catch(() => undefined);
      // What was flushed is on the other holders too.
      if (secondaries.length === 0) throw finalError(error as FsError);
    } finally {
      this.release?.();
    }
  }

  /** @returns whether the handle may still be open. */
  private async closeUnlessGivenToken(): Promise<boolean> {
    const { context, locks } = this.links;
    const { home, handle } = this.remoteHandle;
    const ask = async () => {
      const reply = await context.rpc.call(home, closeLocking, { handle, openedAt: this.file.openedAt });
      if (reply.token) this.file.noteVersion(reply.version);
      return reply;
    };
    try {
      return (await locks.ask(this, ask)).token !== undefined;
    } catch (error) {
      if (error instanceof FsError && !(error instanceof Unreachable)) return true;
      throw error;
    }
  }

  /** A lock that arrives after the close has gone with the handle. */
  private noteLock(lock: WireLock): void {
    this.links.locks.note(this, this.isClosed ? { ...lock, type: 'none' } : lock);
  }

  /** Asks again if the file has got another primary meanwhile, since that one does not know what the old one granted. */
  private async acquire<Reply>(ask: () => Awaitable<Reply>, note: () => void): Promise<Reply> {
    let remoteHandle, reply;
    do {
      ({ remoteHandle } = this);
      reply = await ask();
    } while (this.moving ?? this.remoteHandle !== remoteHandle);
    note();
    return reply;
  }

  private move(cause: FsError, deadlineMs: number, hint?: NodeId): Promise<void> {
    return (this.moving ??= this.search(cause, deadlineMs, hint).finally(() => (this.moving = undefined)));
  }

  /** One stuck node can keep a search going past a call's deadline. The call then fails, and the search goes on. */
  private async awaitEnd(search: Promise<void>, deadlineMs: number, cause: FsError): Promise<void> {
    const { clock } = this.links.context;
    if (!(await succeedsWithin(clock, deadlineMs - clock.nowMs(), Promise.allSettled([search]))))
      throw finalError(cause);
  }

  private async search(cause: FsError, deadlineMs: number, hint: NodeId | undefined): Promise<void> {
    const { clock, membership } = this.links.context;
    const { home, secondaries } = this.remoteHandle;
    // A home that has just been silent is not asked again in this view, since that would only delay the news of the next.
    const silentIn = isSilence(cause) ? membership.view.epoch : undefined;
    while (!this.isClosed && !this.isRefused && clock.nowMs() < deadlineMs) {
      const { epoch, up } = membership.view;
      const others = up.filter((node) => node !== home);
      const isLikely = (node: NodeId) => node === hint || secondaries.includes(node);
      const rounds = [
        others.filter(isLikely),
        epoch !== silentIn && up.includes(home) ? [home] : [],
        others.filter((node) => !isLikely(node)),
      ];
      const answers: Answer[] = [];
      for (const nodes of rounds) {
        answers.push(...(await Promise.all(nodes.map((node) => this.reopenAt(node)))));
        if (answers.includes('opened')) return;
        this.isRefused = answers.includes('refused');
        if (this.isRefused) throw finalError(cause);
      }
      const recovered = membership.recover(epoch, cause instanceof Unreachable ? home : undefined);
      recovered.catch(() => undefined);
      if (!answers.includes('secondary') && !answers.includes('busy')) break;
      await recovered;
    }
    throw finalError(cause);
  }

  private async reopenAt(node: NodeId): Promise<Answer> {
    const { rpc, membership } = this.links.context;
    const { identity, access, near, isMounted } = this.file;
    const { remoteHandle } = this;
    const { handle, term } = remoteHandle;
    const { ino, generation } = identity;
    const { epoch } = membership.view;
    const locks = this.links.locks.locksOf(this);
    const claims = { isMounted, reservation: this.reservation, locks, stripes: this.file.claimedStripes() };
    const request = { epoch, ino, generation, handle, term, access, near, ...claims };
    try {
      const { outcome, opened } = await rpc.call(node, toHomeCopies.reopen, request);
      if (!opened) return outcome;
      if (this.remoteHandle.term > opened.term) return 'unknown';
      this.release?.();
      this.release = node === rpc.self ? undefined : rpc.retain(node);
      this.remoteHandle = { home: node, epoch, ...opened };
      this.file.moved();
      return outcome;
    } catch (error) {
      if (error instanceof Unreachable) membership.recover(epoch, node).catch(() => undefined);
      const mayHaveIt =
        remoteHandle.secondaries.length > 0 && (node === remoteHandle.home || remoteHandle.secondaries.includes(node));
      return mayHaveIt && isOutage(error) ? 'busy' : 'unknown';
    }
  }
}

type Answer = ReplyOf<typeof toHomeCopies.reopen>['outcome'] | 'busy';

/** Whether the same call may succeed at the file's next primary. */
function isOutage(error: unknown): error is FsError {
  return error instanceof Unreachable || hasCode(error, 'ESTALE', 'EINPROGRESS');
}

function isSilence(error: unknown): boolean {
  return error instanceof Unreachable && error.reason === 'silent';
}

function finalError(error: FsError): FsError {
  return new FsError('EIO', isNotServing(error) ? "the file's home has restarted" : error.detail);
}
