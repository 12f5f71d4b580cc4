import { MAX_BATCH } from '../../base/batcher';
import type { Timer } from '../../base/clock';
import type { Context } from '../../cluster/context';
import { toHomeBatches } from '../../net/rpc/messages/batches';
import type { NodeId } from '../../net/rpc/rpc';

/** A handle waits for an open for at least this long, and at most twice as long. */
const DELAY_MS = 10;
const NONE: readonly number[] = [];

/** Closes the remote handles that could only read. Nobody can see when that happens, so they go with the next open. */
export class Closer {
  private readonly waiting = new Map<NodeId, { readonly handles: number[]; readonly dueMs: number }>();
  private timer: Timer | undefined;
  private isClosed = false;

  constructor(private readonly context: Context) {}

  add(home: NodeId, handle: number): void {
    const batch = this.waiting.get(home) ?? { handles: [], dueMs: this.context.clock.nowMs() + DELAY_MS };
    this.waiting.set(home, batch);
    if (batch.handles.push(handle) === MAX_BATCH || this.isClosed) void this.send(home);
    else this.sweepLater();
  }

  /** For a request to `home` that has room for them. */
  take(home: NodeId): readonly number[] {
    const batch = this.waiting.get(home);
    this.waiting.delete(home);
    return batch?.handles ?? NONE;
  }

  close(): Promise<unknown> {
    this.isClosed = true;
    this.timer?.cancel();
    return Promise.all([...this.waiting.keys()].map((home) => this.send(home)));
  }

  private sweepLater(): void {
    const { clock } = this.context;
    this.timer ??= clock.after(DELAY_MS, () => {
      this.timer = undefined;
      for (const [home, { dueMs }] of this.waiting) if (dueMs <= clock.nowMs()) void this.send(home);
      if (this.waiting.size > 0) this.sweepLater();
    });
  }

  /** A home that cannot be reached closes them itself. */
  private send(home: NodeId): Promise<unknown> {
    return this.context.rpc.call(home, toHomeBatches.close, { handles: this.take(home) }).catch(() => undefined);
  }
}
