import type { Awaitable } from '../../base/awaitable';
import { succeedsWithin } from '../../base/clock';
import { NO_DATA } from '../../base/files/attributes';
import { lruCache } from '../../base/lru';
import type { Context } from '../../cluster/context';
import type { ReplyOf, RequestOf } from '../../net/rpc/message';
import { blocks } from '../../net/rpc/messages/blocks';
import type { NodeId } from '../../net/rpc/rpc';
import { compacted } from './arena';
import { BLOCK_BYTES, blockKey } from './cached-data';
import type { FileCache } from './file-cache';
import type { CachedFile } from './file-records';

/** A holder may be silent for this share of `failureTimeout`. */
const PATIENCE = 1 / 5;
/** How often a holder is asked that says the block is coming. It answers after half the patience. */
const MAX_ASKS = 8;
const MAX_REFERRALS = 2;
const MAX_SHARED_FILES = 4096;

type BorrowRequest = RequestOf<typeof blocks.borrow>;

/** An open file's way to its primary. */
export interface BlockSource {
  fetch(request: Omit<RequestOf<typeof blocks.fetch>, 'handle'>): Awaitable<ReplyOf<typeof blocks.fetch>>;
  home(): NodeId;
}

interface Fetch {
  /** This node's position in the order in which the home listed the block's holders, once the home has answered. */
  turn: number | undefined;
  /** Peers' requests that wait for it to get further. */
  readonly waiters: (() => void)[];
}

/** Gets whole blocks from the peers that hold them, or else from their home, and lends this node's to others. */
export class BlockExchange {
  private readonly fetches = new Map<string, { fetch: Fetch; done: Promise<unknown> }>();
  /** Nodes that did not answer are not asked again until these times. */
  private readonly avoidedUntilMs = new Map<NodeId, number>();
  private readonly lastHeardMs = new Map<NodeId, number>();
  private readonly sharedFiles = lruCache<number, true>(MAX_SHARED_FILES);
  private readonly patienceMs: number;

  constructor(
    private readonly context: Pick<Context, 'config' | 'clock' | 'rpc' | 'counters'>,
    private readonly cache: FileCache,
  ) {
    this.patienceMs = context.config.failureTimeoutMs * PATIENCE;
    context.rpc.handle(blocks.borrow, (loan) => this.lend(loan));
  }

  /** Whether another node reads the file too: it has asked this one for a block, or this one was referred to it. */
  isShared(ino: number): boolean {
    return this.sharedFiles.has(ino);
  }

  /** Resolves, and never fails, when the fetch that is under way for this block has ended. */
  underWay(ino: number, index: number): Promise<unknown> | undefined {
    return this.fetches.get(`${ino}:${index}`)?.done;
  }

  /** Brings a block that is not under way into the cache. @returns the file that it belongs to, if that can be cached. */
  fetch(ino: number, index: number, source: BlockSource): Promise<CachedFile | undefined> {
    const key = `${ino}:${index}`;
    const fetch: Fetch = { turn: undefined, waiters: [] };
    const fetched = this.bringIn(fetch, ino, index, source);
    const end = () => {
      this.fetches.delete(key);
      wake(fetch);
    };
    this.fetches.set(key, { fetch, done: fetched.then(end, end) });
    return fetched;
  }

  private async bringIn(fetch: Fetch, ino: number, index: number, source: BlockSource) {
    const { cache } = this;
    const start = index * BLOCK_BYTES;
    const missed: NodeId[] = [];
    for (let referrals = 0; ; referrals++) {
      const { moment } = cache;
      fetch.turn = undefined;
      const reply = await source.fetch({ index, missed, mustSend: referrals === MAX_REFERRALS });
      const { attributes, dataVersion, holders, data } = reply;
      const { file } = cache.admit(reply, moment, source.home());
      if (!file || !dataVersion) return undefined;
      file.dataVersion = dataVersion.id;
      const key = blockKey(ino, dataVersion.id, index);
      if (holders.length === 0) {
        cache.data.arena.add(key, { start, data: compacted(data) });
        return file;
      }
      this.sharedFiles.set(ino, true);
      if (cache.data.arena.get(key)) return file;
      fetch.turn = dataVersion.turn;
      wake(fetch);
      for (const holder of holders) {
        const borrowed = await this.borrow(holder, { ino, dataVersion: dataVersion.id, index, turn: dataVersion.turn });
        if (borrowed?.length === Math.min(BLOCK_BYTES, attributes.size - start)) {
          this.context.counters.bytesBorrowed += borrowed.length;
          // The bytes are that data version's, whatever has happened since. A read checks that it has a token for it.
          cache.data.arena.add(key, { start, data: compacted(borrowed), isBorrowed: true });
          return file;
        }
        this.context.counters.borrowsMissed++;
        missed.push(holder);
      }
    }
  }

  private async borrow(holder: NodeId, loan: BorrowRequest): Promise<Uint8Array | undefined> {
    const { rpc, clock, config } = this.context;
    for (let asks = 0; asks < MAX_ASKS && clock.nowMs() >= (this.avoidedUntilMs.get(holder) ?? -Infinity); asks++) {
      const reply = await this.unlessSilent(holder, rpc.call(holder, blocks.borrow, loan));
      if (!reply) this.avoidedUntilMs.set(holder, clock.nowMs() + config.failureTimeoutMs);
      if (reply?.outcome !== 'coming') return reply?.outcome === 'lent' ? reply.data : undefined;
    }
    return undefined;
  }

  /** A holder that answers other requests is not silent: this one may be queued behind them. */
  private async unlessSilent<Reply>(holder: NodeId, call: Promise<Reply>): Promise<Reply | undefined> {
    const { clock } = this.context;
    const answer = call.catch(() => undefined);
    let waitMs = this.patienceMs;
    while (!(await succeedsWithin(clock, waitMs, answer))) {
      // After a stall of this process, timers come before the answers that have arrived meanwhile.
      await clock.yield();
      waitMs = (this.lastHeardMs.get(holder) ?? -Infinity) + this.patienceMs - clock.nowMs();
      if (waitMs <= 0 && !(await succeedsWithin(clock, 1, answer))) return undefined;
    }
    this.lastHeardMs.set(holder, clock.nowMs());
    return answer;
  }

  private async lend({ ino, dataVersion, index, turn }: BorrowRequest): Promise<ReplyOf<typeof blocks.borrow>> {
    const { clock, counters } = this.context;
    const endMs = clock.nowMs() + this.patienceMs / 2;
    this.sharedFiles.set(ino, true);
    for (;;) {
      const data = this.cache.data.arena.get(blockKey(ino, dataVersion, index))?.data;
      if (data) {
        counters.bytesLent += data.length;
        return { outcome: 'lent', data };
      }
      const fetch = this.fetches.get(`${ino}:${index}`)?.fetch;
      if (!fetch || (fetch.turn ?? 0) > turn) return { outcome: 'gone', data: NO_DATA };
      const advanced = new Promise<void>((resolve) => fetch.waiters.push(resolve));
      if (!(await succeedsWithin(clock, endMs - clock.nowMs(), advanced))) return { outcome: 'coming', data: NO_DATA };
    }
  }
}

function wake({ waiters }: Fetch): void {
  for (const waiter of waiters.splice(0)) waiter();
}
