import { Pacer, sleep, succeedsWithin } from '../../base/clock';
import { FsError, hasCode, interrupted } from '../../base/errors';
import type { Path } from '../../base/path';
import type { Context } from '../../cluster/context';
import { isIntact } from '../../cluster/epochs';
import { patienceMsOf } from '../../cluster/timing';
import type { View } from '../../cluster/membership';
import type { Message } from '../../net/rpc/message';
import type { NodeId, PeerId } from '../../net/rpc/rpc';
import { Unreachable } from '../../net/rpc/unreachable';
import type { LostNodeGuard } from './lost-node-guard';

const MAX_PAUSE_MS = 50;
/** A first attempt that took long, but made progress, still gets a second. */
const MIN_RETRY_MS = 500;

/** A change that was sent in `view` and cut short, and that no node which is up remembers having made. */
export class NotMade extends FsError {
  constructor(readonly view: View) {
    super('ESTALE', 'a change was cut short');
  }
}

export function lostInTheMiddle(view: View, node: NodeId): FsError {
  return new FsError('EIO', `node ${view.nameOf(node)} was lost in the middle of the change`);
}

interface Retries {
  failure: FsError;
  epoch: number;
  isOver: boolean;
  /** Of the first attempt that was `NotMade`. */
  cutShortIn?: View;
}

/** What becomes of a call when a node is lost, a view changes, or a directory is not there. */
export class Retrier {
  private readonly pacer: Pacer;
  private isClosed = false;
  private lastOperation: number;

  constructor(
    private readonly context: Context,
    private readonly lostNodeGuard: LostNodeGuard,
  ) {
    this.lastOperation = Math.floor(context.random.fraction() * 2 ** 52);
    this.pacer = new Pacer(context.clock);
  }

  /** Calls on a node's own store never wait for I/O, so a loop of them would keep the node from its peers. */
  pace(): Promise<void> | undefined {
    if (this.isClosed) throw new FsError('EIO', 'the federation has been closed');
    return this.pacer.isDue() ? this.pacer.rest() : undefined;
  }

  /** Names a change, so that it is made once however often it is sent. */
  newOperation(): number {
    return ++this.lastOperation;
  }

  /**
   * Runs `attempt` until it gives an answer. Where a lost node may hold what is not found, ENOENT is no answer.
   * @param attempt Calls `progress` while work that may rightly take long advances, so that it is not given up.
   * @param explain Called when a manager finds no directory; throws the reason, or returns if there is none any more.
   * @param sought The paths that ENOENT may be about.
   */
  async retrying<T>(
    attempt: (progress?: () => void) => Promise<T>,
    explain: () => Promise<void>,
    sought: readonly Path[],
    startedMs = this.context.clock.nowMs(),
  ): Promise<T> {
    const { clock, config, membership } = this.context;
    const { epoch } = membership.view;
    try {
      const rest = this.pace();
      if (rest) await rest;
      return await attempt();
    } catch (error) {
      const isInDoubt = hasCode(error, 'ENOENT') && this.lostNodeGuard.isInDoubt;
      const failure = isInDoubt ? (error as FsError) : this.passing(error, epoch);
      let untilMs = Math.max(clock.nowMs() + MIN_RETRY_MS, startedMs + patienceMsOf(config));
      const again = () => attempt(() => (untilMs = clock.nowMs() + patienceMsOf(config)));
      const state: Retries = { failure, epoch, isOver: false };
      const retries = this.retry(state, again, explain, sought).catch((last: unknown) => this.doubt(last, state));
      const ended = retries.finally(() => (state.isOver = true));
      for (let awaitedMs = -Infinity; !state.isOver && awaitedMs < untilMs;) {
        awaitedMs = untilMs;
        await succeedsWithin(clock, untilMs - clock.nowMs(), ended);
      }
      if (state.isOver) return retries;
      state.isOver = true;
      throw new FsError('EIO', state.failure.detail);
    }
  }

  /** Sends a change. @throws EINPROGRESS if the peer is out of reach, since it may have been made. */
  async order<Request, Reply>(peer: PeerId, message: Message<Request, Reply>, request: Request): Promise<Reply> {
    const { rpc, membership } = this.context;
    try {
      return await rpc.call(peer, message, request);
    } catch (error) {
      if (!(error instanceof Unreachable)) throw error;
      membership.recover(membership.view.epoch, peer).catch(() => undefined);
      throw interrupted(error.detail);
    }
  }

  lostNodes(): string[] {
    const { view } = this.context.membership;
    return view.lost.map((node) => view.nameOf(node));
  }

  close(): void {
    this.isClosed = true;
  }

  private async retry<T>(
    state: Retries,
    attempt: () => Promise<T>,
    explain: () => Promise<void>,
    sought: readonly Path[],
  ): Promise<T> {
    const { clock, membership } = this.context;
    for (let failures = 1; ; failures++) {
      if (state.failure instanceof NotMade) state.cutShortIn ??= state.failure.view;
      if (state.failure.code === 'ENOENT') state.failure = await this.checkMiss(state.failure, state.epoch, sought);
      const isUnexplained = state.failure.code === 'ENOLINK';
      if (!isUnexplained) await membership.recover(state.epoch, (state.failure as Partial<Unreachable>).peer);
      else if (failures > 3) await sleep(clock, Math.min(MAX_PAUSE_MS, failures));
      state.epoch = membership.view.epoch;
      try {
        if (isUnexplained) await explain();
        if (state.isOver) throw new FsError('EIO');
        await this.pace();
        return await attempt();
      } catch (error) {
        state.failure = hasCode(error, 'ENOENT') ? (error as FsError) : this.passing(error, state.epoch);
      }
    }
  }

  /** A node that is back has forgotten what it did, so the answer may be an earlier attempt's own doing. */
  private doubt(error: unknown, { cutShortIn }: Retries): never {
    if (!cutShortIn || !hasCode(error, 'ENOENT', 'EEXIST')) throw error;
    const { view } = this.context.membership;
    const returned = view.up.find((node) => !isIntact(view, node, cutShortIn.epoch));
    throw returned === undefined ? error : lostInTheMiddle(view, returned);
  }

  /** Returns a reason to look again, or throws the miss, or what a lost node makes of it. */
  private async checkMiss(miss: FsError, epoch: number, sought: readonly Path[]): Promise<FsError> {
    try {
      if (this.lostNodeGuard.isInDoubt) for (const path of sought) await this.lostNodeGuard.checkMiss(path);
    } catch (error) {
      return hasCode(error, 'ENOENT') ? new FsError('ENOLINK') : this.passing(error, epoch);
    }
    return this.passing(miss, epoch);
  }

  /** Returns an error that another attempt may not meet, and throws one that is the answer. */
  private passing(error: unknown, epoch: number): FsError {
    if (hasCode(error, 'ENOENT') && this.context.membership.view.epoch !== epoch) {
      return new FsError('ESTALE', 'the list of nodes keeps changing');
    }
    if (error instanceof Unreachable || hasCode(error, 'ESTALE', 'ENOLINK', 'EINPROGRESS')) return error as FsError;
    throw error;
  }
}
