import { lastly, trying } from './awaitable';
import type { Clock, Timer } from './clock';

/** The most items in one message. */
export const MAX_BATCH = 256;
/** An item that nobody awaits stays for at least this long, and at most twice as long. */
const DELAY_MS = 10;
const NO_ITEMS: readonly never[] = [];

/** `undefined` for an item that would have failed, or held up the others, and has to be sent alone. */
type Results<Result> = readonly (Result | undefined)[];

interface Batch<Item, Result> {
  readonly items: Item[];
  /** When it leaves, unless someone awaits it or takes it first. */
  dueMs?: number;
  /** Set once it is on its way. */
  results?: Promise<Results<Result>>;
}

/** Gathers items by key, such as the node that they are for, and makes one request of each key's. */
export class Batcher<Key, Item, Result> {
  private readonly gathering = new Map<Key, Batch<Item, Result>>();
  /** The keys with an item on its way alone. */
  private readonly busy = new Set<Key>();
  private timer: Timer | undefined;
  private isClosed = false;

  constructor(
    private readonly clock: Clock,
    private readonly send: (key: Key, items: readonly Item[]) => Promise<Results<Result>>,
    private readonly maxItems = MAX_BATCH,
  ) {}

  /** As `inBatch`, but the first item leaves at once through `alone`, so that a single caller loses no time. */
  call(key: Key, item: Item, alone: () => Promise<Result>): Promise<Result> {
    if (this.busy.has(key)) return this.inBatch(key, item).then((result) => result ?? alone());
    this.busy.add(key);
    return lastly(trying(alone), () => this.busy.delete(key)) as Promise<Result>;
  }

  /** The item leaves with all that this turn of the event loop has for `key`. */
  async inBatch(key: Key, item: Item): Promise<Result | undefined> {
    const batch = this.batchFor(key);
    const index = batch.items.push(item) - 1;
    return (await (batch.results ??= this.sendSoon(key, batch)))[index];
  }

  /** For an item that is in no hurry, and whose failure does not matter. It waits a moment for others, or for `take`. */
  add(key: Key, item: Item): void {
    const batch = this.batchFor(key);
    batch.dueMs ??= this.clock.nowMs() + DELAY_MS;
    if (batch.items.push(item) === this.maxItems || this.isClosed) void this.sendNow(key, batch);
    else this.sendDueLater();
  }

  /** Removes the items that wait, for another request to `key` that has room for them. */
  take(key: Key): readonly Item[] {
    const batch = this.gathering.get(key);
    if (!batch || batch.results) return NO_ITEMS;
    this.gathering.delete(key);
    return batch.items;
  }

  /** Sends what waits. Later items leave at once. */
  close(): Promise<unknown> {
    this.isClosed = true;
    this.timer?.cancel();
    return Promise.all([...this.gathering].map(([key, batch]) => this.sendNow(key, batch)));
  }

  private batchFor(key: Key): Batch<Item, Result> {
    let batch = this.gathering.get(key);
    if (!batch || batch.items.length === this.maxItems) this.gathering.set(key, (batch = { items: [] }));
    return batch;
  }

  private async sendSoon(key: Key, batch: Batch<Item, Result>): Promise<Results<Result>> {
    await this.clock.yield();
    if (this.gathering.get(key) === batch) this.gathering.delete(key);
    return this.send(key, batch.items);
  }

  private sendNow(key: Key, batch: Batch<Item, Result>): Promise<unknown> {
    this.gathering.delete(key);
    return (batch.results ??= this.send(key, batch.items)).catch(() => undefined);
  }

  /** One timer serves all keys, since most batches are taken long before they are due. */
  private sendDueLater(): void {
    this.timer ??= this.clock.after(DELAY_MS, () => {
      this.timer = undefined;
      for (const [key, batch] of this.gathering)
        if ((batch.dueMs ?? Infinity) <= this.clock.nowMs()) void this.sendNow(key, batch);
      if (this.gathering.size > 0) this.sendDueLater();
    });
  }
}
