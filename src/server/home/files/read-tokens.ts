import { Batcher } from '../../../base/batcher';
import type { Timer } from '../../../base/clock';
import type { Path } from '../../../base/path';
import { layoutOf, NO_SLOT, RecordTable } from '../../../base/record-table';
import { allFinished } from '../../../base/tasks';
import type { Context } from '../../../cluster/context';
import { isImmutable } from '../../../config/policies';
import type { ReadToken } from '../../../net/rpc/messages/fields';
import { MAX_TOKENS_AT_ONCE, toHolder } from '../../../net/rpc/messages/holder';
import { NO_TOKEN, toHomeFiles } from '../../../net/rpc/messages/home-files';
import type { PeerId } from '../../../net/rpc/rpc';
import type { LocalStat } from '../../../store/store';
import type { StoreMonitor } from '../watch/monitor';
import { RecallRuns } from './recall-runs';
import { RecentReaders } from './recent-readers';

/** About 55 MiB. */
const MAX_TOKENS = 2_000_000;
/** How many tokens a recall within a run takes along, and how far from its own slot it looks for them. */
const AHEAD = { tokens: 32, slots: 1024 };
const { at: AT, bytes: RECORD_BYTES } = layoutOf({ tokenId: 8, holder: 4 });

type Recalls = Map<PeerId, number[]>;

/**
 * The read tokens that other processes have for this node's files, by inode number. A record stays until its holder has
 * answered the recall, so that a change waits for a recall that began before it.
 */
export class ReadTokens {
  readonly recentReaders: RecentReaders;
  private readonly table = new RecordTable(RECORD_BYTES);
  private readonly maxTokens = MAX_TOKENS;
  private readonly counts = new Map<PeerId, number>();
  /** The files that are not watched, each with the id up to which its tokens are soon to be recalled. */
  private unwatched = new Map<number, number>();
  private readonly runs: RecallRuns;
  private timer: Timer | undefined;
  private readonly concurrentRecalls: Batcher<PeerId, number, true>;
  /** From a random start, so that a token from before a restart is never taken for a later one. */
  private lastTokenId: number;
  /** How many tokens are being recalled to make room. */
  private evicting = 0;
  private isClosed = false;

  /** @param onUnwatched Another program may have changed the file, or may do so unnoticed from now on. */
  constructor(
    private readonly context: Pick<Context, 'clock' | 'config' | 'counters' | 'leases' | 'random' | 'rpc'>,
    private readonly monitor: Pick<StoreMonitor, 'onFiles' | 'watchFile' | 'unwatchFile'>,
    private readonly onUnwatched: (ino: number) => void,
  ) {
    const { clock, leases, random, rpc } = context;
    this.recentReaders = new RecentReaders(clock, leases.leaseMs);
    this.runs = new RecallRuns(clock);
    this.lastTokenId = Math.floor(random.fraction() * 2 ** 52);
    this.concurrentRecalls = new Batcher(clock, (holder, inos) =>
      this.takeBack(holder, inos, true).then(() => inos.map(() => true as const)),
    );
    monitor.onFiles((inos) => {
      for (const ino of inos) onUnwatched(ino);
      this.recallInBackground(inos);
    });
    rpc.handle(toHomeFiles.giveBack, ({ tokens }) => tokens.forEach((token) => this.release(token)));
  }

  /** For a token that its holder has given up. It may have got a later one since. */
  release({ ino, tokenId }: ReadToken): void {
    const slot = this.slotsOf(ino).find((each) => this.tokenIdAt(each) === tokenId);
    if (slot === undefined) return;
    this.recentReaders.note(ino, this.holderAt(slot));
    this.remove(slot);
  }

  /** @param path Where the file was found, if it has a name. @returns the token's id. */
  grant(ino: number, holder: PeerId, stat: LocalStat, path: Path | undefined, askedAtWallMs: number): number {
    const { table, context } = this;
    if (!context.leases.mayGrant(holder)) return NO_TOKEN;
    let slot = this.slotOf(ino, holder);
    if (slot === NO_SLOT) {
      this.evictIfFull();
      this.runs.end(holder);
      slot = table.add(ino);
      table.viewOf(slot).setUint32(table.startOf(slot) + AT.holder, holder);
      this.counts.set(holder, (this.counts.get(holder) ?? 0) + 1);
    }
    table.viewOf(slot).setFloat64(table.startOf(slot) + AT.tokenId, ++this.lastTokenId);
    if (path === undefined || stat.nlink === 0) this.recallSoon(ino);
    // Another of its names may lie outside the immutable tree.
    else if (stat.nlink > 1 || !isImmutable(context.config, path)) this.monitor.watchFile(path, stat, askedAtWallMs);
    return this.lastTokenId;
  }

  /** Those whose kernels may have the file's name. */
  usersOf(ino: number): PeerId[] {
    return [...this.holdersOf(ino), ...this.recentReaders.of(ino)];
  }

  /**
   * Before the federation changes the file. The `actor` drops its own cache, so its token is recalled only afterwards.
   * @throws if a holder may still use its token.
   */
  recall(ino: number, actor: PeerId | undefined): Promise<unknown> | undefined {
    if (this.table.find(ino) === NO_SLOT) return undefined;
    this.monitor.unwatchFile(ino);
    this.recallSoon(ino);
    const others = this.holdersOf(ino).filter((holder) => holder !== actor);
    for (const holder of others)
      if (this.runs.noteRecall(holder)) void this.recallSlots(this.slotsNear(this.slotOf(ino, holder)));
    const alone = (holder: PeerId) => this.takeBack(holder, [ino], true).then(() => true as const);
    const recalls = others.map((holder) => this.concurrentRecalls.call(holder, ino, () => alone(holder)));
    return recalls.length === 0 ? undefined : allFinished(recalls);
  }

  /** For tokens that no change waits for. */
  recallInBackground(inos: readonly number[]): void {
    void this.recallSlots(inos.flatMap((ino) => this.slotsOf(ino)));
  }

  forgetHolder(holder: PeerId): void {
    this.runs.end(holder);
    if (!this.counts.has(holder)) return;
    this.table.forEach((slot) => this.holderAt(slot) === holder && this.remove(slot));
  }

  close(): void {
    this.isClosed = true;
    this.timer?.cancel();
  }

  private evictIfFull(): void {
    if (this.table.size - this.evicting < this.maxTokens) return;
    const oldest = this.table.oldest(Math.min(MAX_TOKENS_AT_ONCE, Math.ceil(this.maxTokens / 16)));
    this.evicting += oldest.length;
    void this.recallSlots(oldest).then((areAllBack) => {
      this.evicting -= oldest.length;
      // Some may have been given again meanwhile.
      if (areAllBack) this.evictIfFull();
    });
  }

  /** Ends the file's present tokens by the time at which another program's change would have to show. */
  private recallSoon(ino: number): void {
    const { clock, config } = this.context;
    if (this.isClosed) return;
    this.unwatched.set(ino, this.lastTokenId);
    this.timer ??= clock.after(config.revalidateMs / 2, () => {
      const due = [...this.unwatched];
      [this.unwatched, this.timer] = [new Map<number, number>(), undefined];
      void this.recallSlots(
        due.flatMap(([key, upTo]) => this.slotsOf(key).filter((slot) => this.tokenIdAt(slot) <= upTo)),
      );
    });
  }

  /** @returns whether all have been answered. The others are recalled again. */
  private async recallSlots(slots: readonly number[]): Promise<boolean> {
    const recalls: Recalls = new Map();
    for (const slot of slots) {
      const [holder, ino] = [this.holderAt(slot), this.table.keyOf(slot)];
      if (!recalls.get(holder)?.push(ino)) recalls.set(holder, [ino]);
    }
    const batches = [];
    let areAllBack = true;
    for (const [holder, all] of recalls) {
      for (let start = 0; start < all.length; start += MAX_TOKENS_AT_ONCE) {
        const inos = all.slice(start, start + MAX_TOKENS_AT_ONCE);
        const tryAgain = () => {
          areAllBack = false;
          for (const ino of inos) this.recallSoon(ino);
        };
        batches.push(this.takeBack(holder, inos, false).catch(tryAgain));
      }
    }
    await Promise.all(batches);
    return areAllBack;
  }

  private async takeBack(holder: PeerId, inos: readonly number[], isForChange: boolean): Promise<void> {
    const { lastTokenId } = this;
    await this.context.leases.recall(holder, () => this.send(holder, inos, isForChange));
    for (const ino of inos) {
      const slot = this.slotOf(ino, holder);
      // A later token may have come after the recall.
      if (slot === NO_SLOT || this.tokenIdAt(slot) > lastTokenId) continue;
      this.recentReaders.note(ino, holder);
      this.remove(slot);
    }
  }

  private send(holder: PeerId, inos: readonly number[], isForChange: boolean): Promise<unknown> {
    this.context.counters.recalls++;
    return this.context.rpc.call(holder, toHolder.recallReads, { inos, isForChange });
  }

  private remove(slot: number): void {
    const [ino, holder] = [this.table.keyOf(slot), this.holderAt(slot)];
    const left = (this.counts.get(holder) ?? 1) - 1;
    if (left === 0) this.counts.delete(holder);
    else this.counts.set(holder, left);
    this.table.remove(slot);
    if (this.table.find(ino) !== NO_SLOT) return;
    this.monitor.unwatchFile(ino);
    this.unwatched.delete(ino);
    this.onUnwatched(ino);
  }

  private holdersOf(ino: number): PeerId[] {
    return this.slotsOf(ino).map((slot) => this.holderAt(slot));
  }

  private slotsOf(ino: number): number[] {
    const slots = [];
    for (let slot = this.table.find(ino); slot !== NO_SLOT; slot = this.table.find(ino, slot)) slots.push(slot);
    return slots;
  }

  /** The holder's tokens that were given at about the same time, which mostly means for files of one directory. */
  private slotsNear(slot: number): number[] {
    const holder = this.holderAt(slot);
    const near = [];
    for (let distance = 1; distance <= AHEAD.slots && near.length < AHEAD.tokens; distance++) {
      if (this.isHoldersAt(slot + distance, holder)) near.push(slot + distance);
      if (this.isHoldersAt(slot - distance, holder)) near.push(slot - distance);
    }
    return near;
  }

  private isHoldersAt(slot: number, holder: PeerId): boolean {
    return slot >= 0 && this.table.has(slot) && this.holderAt(slot) === holder;
  }

  private slotOf(ino: number, holder: PeerId): number {
    let slot = this.table.find(ino);
    while (slot !== NO_SLOT && this.holderAt(slot) !== holder) slot = this.table.find(ino, slot);
    return slot;
  }

  private holderAt(slot: number): PeerId {
    return this.table.viewOf(slot).getUint32(this.table.startOf(slot) + AT.holder);
  }

  private tokenIdAt(slot: number): number {
    return this.table.viewOf(slot).getFloat64(this.table.startOf(slot) + AT.tokenId);
  }
}
