import { orElse } from '../../../base/awaitable';
import { asNoAnswer } from '../../../base/errors';
import { type LockFamily, needsWriting } from '../../../base/files/held-locks';
import { lruCache } from '../../../base/lru';
import type { Context } from '../../../cluster/context';
import { CONTENDED_MS, patiently, sleepUntil } from '../../../cluster/timing';
import type { ReplyOf } from '../../../net/rpc/message';
import type { OpenedAt } from '../../../net/rpc/messages/copy-locks';
import type { WireLock } from '../../../net/rpc/messages/fields';
import { BURST_GAP_MS, type LockToken, recallLocks, returnLocks } from '../../../net/rpc/messages/lock-tokens';
import type { PeerId } from '../../../net/rpc/rpc';
import type { LockableFile } from '../../../store/store';
import type { HomeHandle, HomeHandles } from '../files/handles';
import type { FileLocks } from './file-locks';

/** Each keeps two descriptors open. */
const MAX_TOKENS = 1024;
const MAX_HISTORIES = 4096;

type HolderState = ReplyOf<typeof recallLocks>;

interface Token {
  readonly id: number;
  readonly holder: PeerId;
  /** The descriptor with the kernel's lease. Without one the token is never given. */
  readonly leased: Promise<LockableFile | undefined>;
  ending?: Promise<void> | undefined;
}

/** How a file has been locked of late. */
interface History {
  /** The last process that freed a lock, and when it did so in each family. */
  freed?: { readonly peer: PeerId } & Partial<Record<LockFamily, number>>;
  /** That process has locked again soon after. */
  isEarned: boolean;
  needsWriting: boolean;
  recalledAtMs: number;
  contendedUntilMs: number;
}

const NO_HISTORY: History = {
  isEarned: false,
  needsWriting: false,
  recalledAtMs: -Infinity,
  contendedUntilMs: -Infinity,
};

/**
 * Gives a file's locks over to the one process that uses them. While it has the token, the locks here and in the store
 * are out of date, and nobody can see them: a lock call first recalls the token, and the kernel's lease on the file makes
 * whoever opens it in the store wait for a recall too. An open with O_NONBLOCK fails instead, so a token lasts only for a
 * burst of locks.
 */
export class LockTokens {
  private readonly tokens = new Map<number, Token>();
  /** The calls under way that use a file's locks. */
  private readonly calls = new Map<number, number>();
  private readonly histories = lruCache<number, History>(MAX_HISTORIES);
  /** Tokens that this node gave before a restart may be in use until then. */
  private readonly graceEndMs: number;
  /** From a random start, so that a recall from before a restart names nothing. */
  private nextId: number;
  private isStopping = false;

  constructor(
    private readonly context: Pick<Context, 'clock' | 'config' | 'counters' | 'leases' | 'random' | 'rpc'>,
    private readonly handles: HomeHandles,
    private readonly locks: FileLocks,
  ) {
    this.graceEndMs = context.leases.graceEndMs;
    this.nextId = Math.floor(context.random.fraction() * 2 ** 52);
    context.rpc.handle(returnLocks, async ({ ino, tokenId, ...state }, { from }) => {
      const token = this.tokens.get(ino);
      if (token?.id === tokenId && token.holder === from) await this.end(ino, token, state);
    });
    handles.onLastClose = (ino, peer, isByOwner) => {
      const token = this.tokens.get(ino);
      // A holder that has closed all its handles has no use of the token left.
      if (token?.holder === peer) this.end(ino, token, isByOwner ? { unused: [] } : undefined).catch(asNoAnswer);
    };
  }

  has(ino: number): boolean {
    return this.tokens.has(ino);
  }

  /** Runs `work` once the file's locks are all here. No other call gives a token meanwhile. */
  async without<T>(ino: number, progress: () => void, work: () => Promise<T>): Promise<T> {
    const { calls } = this;
    calls.set(ino, (calls.get(ino) ?? 0) + 1);
    try {
      if (this.context.clock.nowMs() < this.graceEndMs) await sleepUntil(this.context.clock, this.graceEndMs);
      const recall = this.recall(ino);
      if (recall) await patiently(this.context, progress, recall);
      return await work();
    } finally {
      const left = (calls.get(ino) ?? 1) - 1;
      if (left > 0) calls.set(ino, left);
      else calls.delete(ino);
    }
  }

  /** Also closes the handles that the holder has kept for the token. A file without one costs no promise. */
  recall(ino: number): Promise<void> | undefined {
    const token = this.tokens.get(ino);
    return token && this.end(ino, token);
  }

  /** Call for each lock that has been set or freed. */
  noteLock(ino: number, peer: PeerId, lock: Pick<WireLock, 'family' | 'type' | 'excludesStore'>): void {
    const { clock, rpc } = this.context;
    if (peer === rpc.self) return;
    const history = this.historyOf(ino);
    if (history.freed?.peer !== peer) Object.assign(history, { freed: { peer }, isEarned: false });
    if (lock.type === 'none') history.freed = { ...history.freed, peer, [lock.family]: clock.nowMs() };
    else history.isEarned = clock.nowMs() < (history.freed?.[lock.family] ?? -Infinity) + BURST_GAP_MS;
    history.needsWriting ||= needsWriting(lock);
  }

  /** Call within `without`, after an unlock. */
  async grant(handle: HomeHandle, holder: PeerId, openedAt: OpenedAt | undefined): Promise<LockToken | undefined> {
    const { ino } = handle.state;
    if (!this.mayGrant(ino, holder) || (await this.locks.hasOtherCopies(handle, openedAt))) return undefined;
    if (handle.isClosed || !this.mayGrant(ino, holder)) return undefined;
    const all = this.handles.ofFile(ino);
    const history = this.historyOf(ino);
    const isWritable = history.needsWriting || all.some(({ access }) => access !== 'read');
    const isToReopen = isWritable && handle.access !== 'read-write';
    // The locks in the store would keep a second description open.
    if (this.locks.isLocked(ino) && (isToReopen || all.length > 1)) return undefined;

    const token: Token = { id: this.nextId++, holder, leased: this.lease(handle, all, isToReopen) };
    this.tokens.set(ino, token);
    if (!(await token.leased)) {
      this.tokens.delete(ino);
      history.contendedUntilMs = this.context.clock.nowMs() + CONTENDED_MS;
      return undefined;
    }
    const handles = all.filter(({ owner }) => owner === holder).map(({ id }) => id);
    return { id: token.id, handles, isWritable, isAlone: handles.length === all.length };
  }

  /** Before this node stops, while its peers can still be reached. */
  recallAll(): Promise<unknown> {
    this.isStopping = true;
    return Promise.allSettled([...this.tokens.keys()].map(async (ino) => this.recall(ino)));
  }

  close(): Promise<unknown> {
    const tokens = [...this.tokens.values()];
    this.isStopping = true;
    this.tokens.clear();
    return Promise.allSettled(tokens.map(async ({ leased }) => (await leased)?.close()));
  }

  private mayGrant(ino: number, holder: PeerId): boolean {
    const { clock, leases } = this.context;
    const history = this.histories.get(ino);
    if (!history?.isEarned || history.freed?.peer !== holder || this.isStopping || this.tokens.size >= MAX_TOKENS)
      return false;
    const isContended = this.calls.get(ino) !== 1 || clock.nowMs() < history.contendedUntilMs;
    return !isContended && this.locks.areAllOf(ino, holder) && leases.mayGrant(holder);
  }

  /** The kernel gives a lease only on a file's sole description, so all handles move to one. */
  private async lease({ file, state: { ino } }: HomeHandle, all: readonly HomeHandle[], isToReopen: boolean) {
    const sole = await (isToReopen ? file.reopenToWrite() : file.duplicate()).catch(asNoAnswer);
    if (!sole) return undefined;
    await Promise.allSettled(all.map((other) => other.file.redirectTo(sole)));
    if (await sole.lease(() => void this.recall(ino)?.catch(asNoAnswer)).catch(asNoAnswer)) return sole;
    await orElse(sole.close(), asNoAnswer);
    return undefined;
  }

  /** @param state Unless the holder has to be asked for it. */
  private end(ino: number, token: Token, state?: HolderState): Promise<void> {
    return (token.ending ??= this.takeBack(ino, token, state).finally(() => (token.ending = undefined)));
  }

  private async takeBack(ino: number, { id, holder, leased }: Token, returned: HolderState | undefined): Promise<void> {
    const { leases, rpc } = this.context;
    const sole = await leased;
    if (!sole) return;
    if (!returned) this.noteRecall(ino);
    const ask = () => rpc.call(holder, recallLocks, { ino, tokenId: id });
    try {
      const state = returned ?? (await ask().catch(asNoAnswer));
      if (state) await this.restore(ino, holder, state);
      else {
        // It loses the locks that it may have, as any silent process does, and must be unable to take more.
        await this.closeAll(this.handlesOf(ino, holder));
        await leases.recall(holder, ask);
      }
      this.tokens.delete(ino);
    } finally {
      await orElse(sole.close(), asNoAnswer);
    }
  }

  private noteRecall(ino: number): void {
    const nowMs = this.context.clock.nowMs();
    const history = this.historyOf(ino);
    if (nowMs < history.recalledAtMs + CONTENDED_MS) history.contendedUntilMs = nowMs + CONTENDED_MS;
    history.recalledAtMs = nowMs;
    this.context.counters.recalls++;
  }

  /** Puts the holder's locks in place of those that it had when it got the token. */
  private async restore(ino: number, holder: PeerId, { locks, unused }: HolderState): Promise<void> {
    await this.closeAll(this.handlesOf(ino, holder).filter(({ id }) => unused.includes(id)));
    if (!locks) return;
    const open = this.handlesOf(ino, holder);
    await Promise.allSettled(open.map(async (handle) => this.locks.releaseHandle(handle)));
    for (const handle of open) {
      const own = locks.filter((held) => held.handle === handle.id).map(({ lock }) => lock);
      const reclaiming = this.locks.reclaim(handle, holder, own, () => this.handles.checkOpen(handle));
      // The kernel ends a lease by force if this process stands still for long, and a program may have been quicker.
      await reclaiming.catch(() => this.closeAll([handle]));
    }
  }

  private handlesOf(ino: number, holder: PeerId): HomeHandle[] {
    return this.handles.ofFile(ino).filter(({ owner }) => owner === holder);
  }

  private closeAll(handles: readonly HomeHandle[]): Promise<unknown> {
    return Promise.allSettled(
      handles.filter(({ isClosed }) => !isClosed).map(async (handle) => this.handles.close(handle)),
    );
  }

  private historyOf(ino: number): History {
    const history = this.histories.get(ino) ?? { ...NO_HISTORY };
    this.histories.set(ino, history);
    return history;
  }
}
