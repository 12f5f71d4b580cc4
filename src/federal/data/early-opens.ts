import type { Clock, Timer } from '../../base/clock';
import type { NodeId } from '../../net/rpc/rpc';
import type { CachedFile } from '../cache/file-cache';
import type { DeferredCloses } from './home-link';
import type { OpenResult } from './open-file';

/** A read after a `stat` earns two, and a `stat` costs one. The cap bounds the opens wasted when the reading stops. */
const CREDIT = { earned: 2, needed: 3, most: 32 };
const KEEP_MS = 100;

/**
 * The kernel and NFS clients `stat` a file before they open it. While reads keep following, each `stat` opens the file
 * in the same request, and the handle waits here. It may be taken while the read token that came with it lasts.
 */
export class EarlyOpens {
  private readonly kept = new Map<CachedFile, { readonly opening: OpenResult; readonly untilMs: number }>();
  private credit = 0;
  private timer: Timer | undefined;
  private isClosed = false;

  constructor(
    private readonly clock: Clock,
    private readonly deferredCloses: DeferredCloses,
  ) {}

  /** Call for each `stat` of a remote file that takes a request. @returns whether a read is likely to follow. */
  noteLook(): boolean {
    const isLikely = this.credit >= CREDIT.needed;
    this.credit = Math.max(0, this.credit - 1);
    return isLikely;
  }

  /** Call when a remote file that was looked at is opened for reading. */
  noteRead(): void {
    this.credit = Math.min(CREDIT.most, this.credit + CREDIT.earned);
  }

  /** @param file `undefined` if no token came. */
  keep(file: CachedFile | undefined, opening: OpenResult): void {
    if (!file || this.kept.has(file) || this.isClosed) {
      this.discard(opening);
      return;
    }
    this.kept.set(file, { opening, untilMs: this.clock.nowMs() + KEEP_MS });
    this.sweepLater();
  }

  take(file: CachedFile, near: NodeId, epoch: number): OpenResult | undefined {
    const opening = this.kept.get(file)?.opening;
    if (opening?.near !== near || opening.remoteHandle.epoch !== epoch) return undefined;
    this.kept.delete(file);
    return opening;
  }

  close(): void {
    this.isClosed = true;
    this.timer?.cancel();
    this.sweep(Infinity);
  }

  private sweepLater(): void {
    this.timer ??= this.clock.after(KEEP_MS, () => this.sweep(this.clock.nowMs()));
  }

  private sweep(nowMs: number): void {
    this.timer = undefined;
    for (const [file, { opening, untilMs }] of this.kept) {
      if (untilMs > nowMs) break;
      this.kept.delete(file);
      this.discard(opening);
    }
    if (this.kept.size > 0) this.sweepLater();
  }

  private discard({ remoteHandle }: OpenResult): void {
    this.deferredCloses.add(remoteHandle.home, remoteHandle.handle);
  }
}
