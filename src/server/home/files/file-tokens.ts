import { andThen, type Awaitable, runSteps, type Steps, wait } from '../../../base/awaitable';
import { type Stripe, WHOLE_FILE } from '../../../base/files/stripe';
import { ReadWriteLock } from '../../../base/locks';
import type { Path } from '../../../base/path';
import type { Context } from '../../../cluster/context';
import { CONTENDED_MS, patiently, sleepUntil } from '../../../cluster/timing';
import { toHolder } from '../../../net/rpc/messages/holder';
import { NO_TOKEN, type WriteToken } from '../../../net/rpc/messages/home-files';
import type { PeerId } from '../../../net/rpc/rpc';
import type { LocalStat } from '../../../store/store';
import type { GracePeriod } from '../../replica/records';
import type { Replicas } from '../../replica/replicas';
import type { StoreMonitor } from '../watch/monitor';
import { BlockHolders } from './block-holders';
import { ReadTokens } from './read-tokens';
import { RecentReaders } from './recent-readers';
import { type WriteTokenHolder, WriteTokens } from './write-tokens';

/** This node's own tokens need no ids, since it gives none back. */
const OWN_TOKEN = 1;
const NO_WRITERS: readonly WriteTokenHolder[] = [];
export const NO_WRITE_TOKEN: WriteToken = { stripes: [] };

type Work<T> = (file: FileState) => Awaitable<T>;

/** The write tokens and the users of a file that is in use. */
export class FileState {
  /** Orders the file's I/O. */
  readonly ioLock = new ReadWriteLock();
  /** Made when another process first writes. */
  writers: WriteTokens | undefined;
  /** Calls that wait for write tokens to come back. No new ones are given meanwhile. */
  recallers = 0;
  handles = 0;
  handlesToWrite = 0;
  /** Those of `handlesToWrite` whose writes will also reach the equal files that other nodes have under this name. */
  handlesAmongEquals = 0;
  /** Those of `handlesToWrite` that were opened under a conflict name. */
  handlesByAlias = 0;
  /** Descriptors on which the kernel does I/O that the home does not see. */
  passthroughReaders = 0;
  passthroughWriters = 0;
  lastUser: PeerId | undefined;
  lastUseMs = -Infinity;
  contendedUntilMs = -Infinity;
  /** Open handles and calls under way. */
  users = 0;
  /** The `progress` callbacks of the calls that wait for `ioLock`, which may take long behind many writers. */
  waiters: Set<() => void> | undefined;
  waitersToldMs = -Infinity;

  constructor(readonly ino: number) {}
}

/**
 * The read and write tokens of this node's files. A read token lets a process cache a file, and a write token lets it
 * hold writes back. Every access to a file passes through here, and first recalls the tokens in its way.
 */
export class FileTokens {
  readonly blockHolders: BlockHolders;
  readonly readTokens: ReadTokens;
  /** How many changes have ended. Read it before asking the store, and pass it to `isUnchangedSince` afterwards. */
  changeCount = 0;
  private readonly files = new Map<number, FileState>();
  /** This node's own front ends cache its files for a lease at most, so their tokens need neither a watch nor a record for longer. */
  private readonly ownReads: RecentReaders;
  /** Before a restart this node may have given out read tokens, so nothing changes until they have run out. */
  private readonly graceEndMs: number;
  private isStopping = false;

  /** @param abandon Cuts off a writer that does not answer, so that what it wrote behind fails rather than lands late. */
  constructor(
    private readonly context: Context,
    private readonly replicas: Pick<Replicas, 'catalog' | 'peers'>,
    monitor: StoreMonitor,
    private readonly abandon: (peer: PeerId) => void,
  ) {
    this.blockHolders = new BlockHolders(context);
    this.readTokens = new ReadTokens(context, monitor, (ino) => this.blockHolders.noteChange(ino));
    this.ownReads = new RecentReaders(context.clock, context.leases.leaseMs);
    this.graceEndMs = context.leases.graceEndMs;
  }

  /** Whether what the store has said of a file since `changeCount` still holds, though no lock was held. */
  isUnchangedSince(ino: number, changeCount: number): boolean {
    const file = this.files.get(ino);
    if (this.isInGrace(ino)) return false;
    return changeCount === this.changeCount && (!file || (!file.writers?.holders.length && !file.ioLock.hasWriter));
  }

  /** Keeps the file's state until `release`. */
  hold(ino: number): FileState {
    let file = this.files.get(ino);
    if (!file) this.files.set(ino, (file = new FileState(ino)));
    file.users++;
    return file;
  }

  release(file: FileState): void {
    if (--file.users === 0) this.files.delete(file.ino);
  }

  /** Runs `work` once no peer but `actor` holds writes back. A call by path has no actor: its caller may hold some. */
  reading<T>(ino: number, actor: PeerId | undefined, work: Work<T>, progress?: () => void): Awaitable<T> {
    return runSteps(this.access(ino, actor, undefined, progress, work));
  }

  /** Runs `work` once no peer but `actor` has a read token, or a write token for any of the `bytes` that it changes. */
  changing<T>(ino: number, actor: PeerId | undefined, work: Work<T>, progress?: () => void, bytes = WHOLE_FILE) {
    const change = (file: FileState) => runSteps(this.change(file, actor, work, progress));
    return runSteps(this.access(ino, actor, bytes, progress, change));
  }

  /** Some work on the file has succeeded, so the calls behind it are not stuck. */
  noteProgress(file: FileState): void {
    if (!file.waiters?.size) return;
    const { clock, config } = this.context;
    if (clock.nowMs() < file.waitersToldMs + config.failureTimeoutMs / 2) return;
    file.waitersToldMs = clock.nowMs();
    for (const progress of file.waiters) progress();
  }

  /** Gives a read token for the file as `stat` has found it at `path`. @returns its id. */
  grantRead(ino: number, peer: PeerId, stat: LocalStat, path: Path | undefined, askedAtWallMs: number): number {
    if (peer === this.context.rpc.self) return this.grantOwnRead(ino) ? OWN_TOKEN : NO_TOKEN;
    if (!this.isIssuer(ino)) return NO_TOKEN;
    if (!this.hasPassthroughWriter(ino)) return this.readTokens.grant(ino, peer, stat, path, askedAtWallMs);
    this.readTokens.recentReaders.note(ino, peer);
    return NO_TOKEN;
  }

  /** @returns whether this node's own front ends may cache the file. */
  grantOwnRead(ino: number): boolean {
    return this.isIssuer(ino) && this.ownReads.note(ino, this.context.rpc.self);
  }

  /** Records who has used the file since a failover. A late reclaim by anyone else is then refused. */
  noteUser(ino: number, peer: PeerId | undefined): void {
    const grace = this.gracePeriodOf(ino);
    if (grace) grace.usedBy = (grace.usedBy ?? peer) === peer ? (peer ?? 'several') : 'several';
  }

  isOpen(ino: number): boolean {
    return (this.files.get(ino)?.handles ?? 0) > 0;
  }

  hasPassthrough(ino: number): boolean {
    const file = this.files.get(ino);
    return file !== undefined && file.passthroughReaders + file.passthroughWriters > 0;
  }

  isOpenToWrite(ino: number): boolean {
    return (this.files.get(ino)?.handlesToWrite ?? 0) > 0;
  }

  /** Whether it is open for writes that other nodes' files of its name will not get. */
  isWrittenAlone(ino: number): boolean {
    const file = this.files.get(ino);
    return file !== undefined && file.handlesToWrite > file.handlesAmongEquals;
  }

  /** Whether it has been open for writing since a time when no other node had a file of its name. */
  isWrittenSinceUnique(ino: number): boolean {
    const file = this.files.get(ino);
    return file !== undefined && file.handlesToWrite > file.handlesAmongEquals + file.handlesByAlias;
  }

  hasPassthroughWriter(ino: number): boolean {
    return (this.files.get(ino)?.passthroughWriters ?? 0) > 0;
  }

  /**
   * Gives a write token; call within `changing`. A process that has the file to itself gets all of it. Any other gets
   * as much of `wantedStripe` as is clear of the other writers. Neither gets a byte from `end` on.
   */
  grantWrite(
    file: FileState,
    peer: PeerId,
    written: Stripe | undefined,
    wantedStripe: Stripe | undefined,
    end: number,
  ): WriteToken {
    const { clock, rpc } = this.context;
    const writesThrough = peer === rpc.self && !this.mayHoldBackHere(file);
    if (writesThrough && !file.writers) return NO_WRITE_TOKEN;
    const writers = (file.writers ??= new WriteTokens());
    const writer = writers.of(peer);
    writer.lastWrite = written;
    if (this.isStopping || writer.recall || file.passthroughReaders + file.passthroughWriters > 0 || writesThrough)
      return NO_WRITE_TOKEN;
    if (file.recallers === 0) {
      const isAlone = clock.nowMs() >= file.contendedUntilMs && writers.holders.every((other) => other === writer);
      const stripe = isAlone
        ? WHOLE_FILE
        : wantedStripe && !writer.isThrashing(clock.nowMs()) && writers.clip(writer, wantedStripe);
      if (stripe && stripe.start < end && !writer.add(stripe.end <= end ? stripe : { ...stripe, end })) {
        // It has too many stripes, and starts afresh. The recall is not awaited, since its flush needs `ioLock`.
        void this.recallWriter(file, writer);
        return NO_WRITE_TOKEN;
      }
    }
    return this.isIssuer(file.ino) && this.context.leases.mayGrant(peer) ? { stripes: writer.stripes } : NO_WRITE_TOKEN;
  }

  reclaimWrite(file: FileState, peer: PeerId, stripes: readonly Stripe[]): void {
    if (stripes.length > 0) (file.writers ??= new WriteTokens()).reclaim(peer, stripes);
  }

  /** Brings in all that others have written behind, before this node stops. */
  async recallAllWriters(): Promise<void> {
    this.isStopping = true;
    const written = [...this.files.values()].filter((file) => file.writers?.holders.length);
    await Promise.all(written.map(async ({ ino }) => this.reading(ino, undefined, () => undefined)));
  }

  private *change<T>(file: FileState, actor: PeerId | undefined, work: Work<T>, progress?: () => void): Steps<T> {
    const { clock } = this.context;
    if (clock.nowMs() < this.graceEndMs) yield* wait(sleepUntil(clock, this.graceEndMs));
    this.noteUser(file.ino, actor);
    yield* wait(this.recallReaders(file.ino, actor, progress));
    try {
      return yield* wait(work(file));
    } finally {
      this.changeCount++;
      this.blockHolders.noteChange(file.ino);
    }
  }

  /** @param changed Absent for a read. */
  private *access<T>(
    ino: number,
    actor: PeerId | undefined,
    changed: Stripe | undefined,
    progress: (() => void) | undefined,
    work: Work<T>,
  ): Steps<T> {
    const file = this.hold(ino);
    let isRecaller = false;
    const setRecaller = (is: boolean) => {
      file.recallers += Number(is) - Number(isRecaller);
      isRecaller = is;
    };
    const enter = () => {
      if (rivalsOf(file, actor, changed).length > 0 || this.isInGrace(ino)) return undefined;
      setRecaller(false);
      if (progress) file.waiters?.delete(progress);
      return andThen(work(file), (result) => {
        this.noteProgress(file);
        return { result };
      });
    };
    try {
      if (progress && (file.writers || !file.ioLock.isIdle)) (file.waiters ??= new Set()).add(progress);
      if (actor !== undefined) this.noteUse(file, actor);
      for (;;) {
        if (this.isInGrace(ino))
          yield* wait(sleepUntil(this.context.clock, this.gracePeriodOf(ino)?.tokensUntilMs ?? 0));
        const rivals = rivalsOf(file, actor, changed);
        if (rivals.length > 0) {
          setRecaller(true);
          // With `ioLock` not held, since they need it to flush.
          yield* wait(Promise.all(rivals.map((writer) => this.recallWriter(file, writer))));
        }
        const outcome = yield* wait(changed ? file.ioLock.writing(enter) : file.ioLock.reading(enter));
        if (outcome) return outcome.result;
      }
    } finally {
      setRecaller(false);
      if (progress) file.waiters?.delete(progress);
      this.release(file);
    }
  }

  /** Whether this node may hold its writes back, to spare trips to the secondaries. A second handle might miss them. */
  private mayHoldBackHere({ ino, handles }: FileState): boolean {
    return handles === 1 && (this.replicas.catalog.copies.get(ino)?.holders.length ?? 1) > 1;
  }

  private gracePeriodOf(ino: number): GracePeriod | undefined {
    const { copies } = this.replicas.catalog;
    return copies.size === 0 ? undefined : copies.get(ino)?.grace;
  }

  /** After a failover, the last primary may still be serving for a while, and its tokens be in use. */
  private isInGrace(ino: number): boolean {
    const untilMs = this.gracePeriodOf(ino)?.tokensUntilMs;
    return untilMs !== undefined && this.context.clock.nowMs() < untilMs;
  }

  /** Only a file's primary gives its tokens. */
  private isIssuer(ino: number): boolean {
    const { catalog, peers } = this.replicas;
    const copy = catalog.copies.size === 0 ? undefined : catalog.copies.get(ino);
    return !copy || peers.hasLease(copy);
  }

  private noteUse(file: FileState, peer: PeerId): void {
    const nowMs = this.context.clock.nowMs();
    if (file.lastUser !== peer && nowMs - file.lastUseMs < CONTENDED_MS) file.contendedUntilMs = nowMs + CONTENDED_MS;
    file.lastUser = peer;
    file.lastUseMs = nowMs;
  }

  private recallWriter(file: FileState, writer: WriteTokenHolder): Promise<void> {
    const takeBack = async () => {
      writer.noteRecall(this.context.clock.nowMs());
      await this.recall(file, writer.peer).catch(() => this.abandon(writer.peer));
      writer.stripes = [];
      writer.recall = undefined;
    };
    return (writer.recall ??= takeBack());
  }

  private recallReaders(ino: number, actor: PeerId | undefined, progress?: () => void): Awaitable<object | boolean> {
    const { context } = this;
    const { self } = context.rpc;
    const others = this.readTokens.recall(ino, actor);
    const own =
      actor !== self &&
      this.ownReads.take(ino) &&
      context.rpc.invoke(self, toHolder.recallReads, { inos: [ino], isForChange: true });
    if (!others) return own;
    // A silent holder is waited for until it is voted out, and that wait has a limit of its own.
    const all = Promise.all([others, own]);
    return progress ? patiently(context, progress, all) : all;
  }

  private recall(file: FileState, peer: PeerId): Promise<unknown> {
    this.context.counters.recalls++;
    return this.context.rpc.call(peer, toHolder.recallFile, { ino: file.ino });
  }
}

/** The writers to recall first. */
function rivalsOf({ writers }: FileState, actor: PeerId | undefined, bytes = WHOLE_FILE) {
  return writers ? writers.holders.filter((writer) => writer.peer !== actor && writer.meets(bytes)) : NO_WRITERS;
}
