import { MAX_BATCH } from '../core/batcher';
import type { Timer } from '../core/clock';
import type { Context } from '../membership/context';
import { toHomeBatches } from '../rpc/messages/batches';
import type { NodeId } from '../rpc/rpc';

const MAX_DELAY_MS = 20;
const NONE: readonly number[] = [];

/** Closes the remote handles that could only read. Nobody can see when that happens, so they go with the next open. */
export class Closer {
  private readonly due = new Map<NodeId, number[]>();
  private timer: Timer | undefined;
  private isClosed = false;

  constructor(private readonly context: Context) {}

  add(home: NodeId, handle: number): void {
    const handles = this.due.get(home) ?? [];
    this.due.set(home, handles);
    if (handles.push(handle) === MAX_BATCH || this.isClosed) void this.send(home);
    else this.timer ??= this.context.clock.after(MAX_DELAY_MS, () => void this.flush());
  }

  /** For a request to `home` that has room for them. */
  take(home: NodeId): readonly number[] {
    const handles = this.due.get(home);
    this.due.delete(home);
    return handles ?? NONE;
  }

  close(): Promise<unknown> {
    this.isClosed = true;
    return this.flush();
  }

  private flush(): Promise<unknown> {
    this.timer?.cancel();
    this.timer = undefined;
    return Promise.all([...this.due.keys()].map((home) => this.send(home)));
  }

  /** A home that cannot be reached closes them itself. */
  private send(home: NodeId): Promise<unknown> {
    return this.context.rpc.call(home, toHomeBatches.close, { handles: this.take(home) }).catch(() => undefined);
  }
}
