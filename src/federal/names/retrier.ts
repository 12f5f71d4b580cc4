import { andThen, type Awaitable, orElse } from '../../base/awaitable';
import { Pacer, sleep } from '../../base/clock';
import { FsError, hasCode, interrupted, stalePath } from '../../base/errors';
import { parentOf, type Path } from '../../base/path';
import type { Context } from '../../cluster/context';
import { isIntact } from '../../cluster/epochs';
import type { View } from '../../cluster/membership';
import type { Message } from '../../net/rpc/message';
import type { NodeId } from '../../net/rpc/rpc';
import { Unreachable } from '../../net/rpc/unreachable';
import type { LostNodeGuard } from './lost-node-guard';
import type { Resolver } from './resolver';
import { type Progress, Retry } from './retry';

/** After this many locations in a row that a home has denied, the manager gets time to catch up. */
const MAX_STALE_LOCATIONS = 8;
/** A path that stays stale is tried this often at once, and then after growing pauses. */
const FAILURES_BEFORE_PAUSE = 3;
const MAX_PAUSE_MS = 50;

/** A home does not have what a lookup said. The next attempt comes at once, and its lookup believes no cache. */
export class StaleLocation extends FsError {
  constructor() {
    super('ESTALEPATH');
  }
}

/** A change that was sent in `view` and cut short, and that no node which is up remembers having made. */
export class NotMade extends FsError {
  constructor(readonly view: View) {
    super('ESTALE', 'a change was cut short');
  }
}

export function lostInTheMiddle(view: View, node: NodeId): FsError {
  return new FsError('EIO', `node ${view.nameOf(node)} was lost in the middle of the change`);
}

/**
 * The one loop that repeats a call by path. What it does before the next attempt depends on the failure:
 *
 * - `StaleLocation`: nothing.
 * - Any other ESTALEPATH: it checks the path's directories, and fails with ENOENT or ENOTDIR if one is not there.
 * - `Unreachable`, ESTALE or EINPROGRESS: it waits until the node is back, or a new view has done without it.
 * - ENOENT: that is the answer, unless the view has changed meanwhile or a lost node may have the name.
 */
export class Retrier {
  private readonly pacer: Pacer;
  private isClosed = false;
  private lastOperation: number;

  constructor(
    private readonly context: Pick<Context, 'config' | 'clock' | 'random' | 'rpc' | 'membership'>,
    private readonly resolver: Resolver,
    private readonly lostNodeGuard: LostNodeGuard,
  ) {
    this.lastOperation = Math.floor(context.random.fraction() * 2 ** 52);
    this.pacer = new Pacer(context.clock);
  }

  /**
   * Runs `attempt` until it gives an answer, or fails with EIO after four `failureTimeout`s without progress.
   * @param sought The paths that ENOENT may be about.
   * @param explain After ESTALEPATH, throws the reason if there still is one. By default it checks the parents of `sought`.
   * @param retry For a call that began earlier, or whose first attempt may rightly take long.
   */
  run<T>(
    attempt: (retry?: Retry) => Promise<T>,
    sought?: readonly Path[],
    explain?: (progress: Progress) => Promise<void>,
    retry?: Retry,
  ): Promise<T>;
  run<T>(
    attempt: (retry?: Retry) => Awaitable<T>,
    sought?: readonly Path[],
    explain?: (progress: Progress) => Promise<void>,
    retry?: Retry,
  ): Awaitable<T>;
  run<T>(
    attempt: (retry?: Retry) => Awaitable<T>,
    sought: readonly Path[] = [],
    explain?: (progress: Progress) => Promise<void>,
    retry?: Retry,
  ): Awaitable<T> {
    const { context } = this;
    const [startedMs, { epoch }] = [context.clock.nowMs(), context.membership.view];
    return orElse(this.runOnce(attempt, retry), (error) => {
      if (!this.mayPass(error, epoch)) throw this.answerFor(error, retry);
      return this.repeat(attempt, sought, explain, retry ?? new Retry(context, startedMs), { error, epoch });
    });
  }

  /** `run`, for a call on the names in a directory. */
  runIn<T>(directory: Path, attempt: (retry?: Retry) => Promise<T>, sought = [directory]): Promise<T> {
    return this.run(attempt, sought, (progress) => this.resolver.checkDirectory(directory, progress));
  }

  /** `run`, for a call that may take minutes: the progress of its first attempt counts too. */
  runLong<T>(attempt: (retry?: Retry) => Promise<T>, sought?: readonly Path[]): Promise<T>;
  runLong<T>(attempt: (retry?: Retry) => Awaitable<T>, sought?: readonly Path[]): Awaitable<T>;
  runLong<T>(attempt: (retry?: Retry) => Awaitable<T>, sought: readonly Path[] = []): Awaitable<T> {
    return this.run(attempt, sought, undefined, new Retry(this.context));
  }

  /** @throws ENOENT or ENOTDIR, for the first of `paths` whose parent is no directory. */
  async checkParents(paths: readonly Path[], progress?: Progress): Promise<void> {
    for (const path of paths) await this.resolver.checkDirectory(parentOf(path), progress);
  }

  /** Calls on a node's own store never wait for I/O, so a loop of them would keep the node from its peers. */
  pace(): Promise<void> | undefined {
    if (this.isClosed) return Promise.reject(new FsError('EIO', 'the federation has been closed'));
    return this.pacer.isDue() ? this.pacer.rest() : undefined;
  }

  /** Names a change, so that it is made once however often it is sent. */
  newOperation(): number {
    return ++this.lastOperation;
  }

  /** Sends a change. @throws EINPROGRESS if the node is out of reach, since it may have been made. */
  async sendChange<Request, Reply>(to: NodeId, message: Message<Request, Reply>, request: Request, progress: Progress) {
    const { rpc, membership } = this.context;
    try {
      return await rpc.call(to, message, request, progress);
    } catch (error) {
      if (!(error instanceof Unreachable)) throw error;
      membership.recover(membership.view.epoch, to).catch(() => undefined);
      throw interrupted(error.detail);
    }
  }

  close(): void {
    this.isClosed = true;
  }

  private runOnce<T>(attempt: (retry?: Retry) => Awaitable<T>, retry: Retry | undefined): Awaitable<T> {
    return andThen(this.pace(), () => (retry ? retry.beforeDeadline(() => attempt(retry)) : attempt()));
  }

  /** @param first The failure of the first attempt, and the epoch in which that began. */
  private async repeat<T>(
    attempt: (retry?: Retry) => Awaitable<T>,
    sought: readonly Path[],
    explain: ((progress: Progress) => Promise<void>) | undefined,
    retry: Retry,
    first: { error: FsError; epoch: number },
  ): Promise<T> {
    for (let { error, epoch } = first; ;) {
      const isAtOnce = error instanceof StaleLocation && ++retry.staleLocations < MAX_STALE_LOCATIONS;
      if (!isAtOnce) await this.recover(retry, error, epoch, sought);
      // After a new view the attempt comes first, since it may make up for a directory that only a lost node has.
      const isInOneView = epoch === this.context.membership.view.epoch;
      ({ epoch } = this.context.membership.view);
      try {
        if (!isAtOnce && isInOneView && hasCode(retry.failure, 'ESTALEPATH'))
          await retry.beforeDeadline(() => explain?.(retry.progress) ?? this.checkParents(sought, retry.progress));
        return await this.runOnce(attempt, retry);
      } catch (next) {
        if (!this.mayPass(next, epoch)) throw this.answerFor(next, retry);
        error = next;
      }
    }
  }

  /** Whether `error`, from an attempt that began in `epoch`, may not be the answer. */
  private mayPass(error: unknown, epoch: number): error is FsError {
    if (!hasCode(error, 'ENOENT')) return isTransient(error);
    return this.lostNodeGuard.isInDoubt || this.context.membership.view.epoch !== epoch;
  }

  /** Waits for whatever the next attempt needs. @throws the call's answer, if a miss turns out to be that. */
  private async recover(retry: Retry, error: FsError, epoch: number, sought: readonly Path[]): Promise<void> {
    const { clock, membership } = this.context;
    retry.noteFailure(error);
    if (error instanceof NotMade) retry.cutShortIn ??= error.view;
    const wait = async () => {
      const failure = (retry.failure =
        error.code === 'ENOENT' ? await this.checkMiss(error, epoch, sought, retry) : error);
      if (failure.code !== 'ESTALEPATH') await membership.recover(epoch, (failure as Partial<Unreachable>).peer);
      else if (retry.failures > FAILURES_BEFORE_PAUSE) await sleep(clock, Math.min(MAX_PAUSE_MS, retry.failures));
    };
    await retry.beforeDeadline(wait).catch((last: unknown) => {
      throw this.answerFor(last, retry);
    });
  }

  /** @returns a reason to try again. @throws the miss, or EIO if a lost node may have the name. */
  private async checkMiss(
    miss: FsError,
    epoch: number,
    sought: readonly Path[],
    { cutShortIn }: Retry,
  ): Promise<FsError> {
    const { lostNodeGuard } = this;
    try {
      for (const path of lostNodeGuard.isInDoubt ? sought : []) {
        await lostNodeGuard.checkMiss(path);
        if (!cutShortIn) continue;
        // That a lost node lacks the name may be the doing of the attempt that was cut short.
        const node = (await lostNodeGuard.suspectsIn(parentOf(path))).find((each) => cutShortIn.up.includes(each));
        if (node !== undefined) throw lostInTheMiddle(cutShortIn, node);
      }
    } catch (error) {
      if (hasCode(error, 'ENOENT')) return stalePath();
      if (isTransient(error)) return error;
      throw error;
    }
    if (this.context.membership.view.epoch === epoch) throw miss;
    return new FsError('ESTALE', 'the list of nodes keeps changing');
  }

  /** A node that has restarted has forgotten what it did, so ENOENT or EEXIST may be an earlier attempt's own doing. */
  private answerFor(error: unknown, retry: Retry | undefined): unknown {
    const cutShortIn = retry?.cutShortIn;
    if (!cutShortIn || !hasCode(error, 'ENOENT', 'EEXIST')) return error;
    const { view } = this.context.membership;
    const returned = view.up.find((node) => !isIntact(view, node, cutShortIn.epoch));
    return returned === undefined ? error : lostInTheMiddle(view, returned);
  }
}

function isTransient(error: unknown): error is FsError {
  return error instanceof Unreachable || hasCode(error, 'ESTALE', 'ESTALEPATH', 'EINPROGRESS');
}
