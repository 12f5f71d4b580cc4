import type { Clock } from './clock';

/** The most items in one message. */
export const MAX_BATCH = 256;

/** `undefined` for an item that would have failed, or held up the others, and has to be sent alone. */
type Results<Result> = readonly (Result | undefined)[];

/** Makes one request of all the items that one turn of the event loop has for the same key. */
export class Batcher<Key, Item, Result> {
  private readonly gathering = new Map<Key, { readonly items: Item[]; readonly results: Promise<Results<Result>> }>();
  /** The keys with an item on its way alone. */
  private readonly busy = new Set<Key>();

  constructor(
    private readonly clock: Clock,
    private readonly send: (key: Key, items: readonly Item[]) => Promise<Results<Result>>,
  ) {}

  /** The first leaves at once, so that a caller who has no company loses no time. */
  async call(key: Key, item: Item, alone: () => Promise<Result>): Promise<Result> {
    if (this.busy.has(key)) return (await this.inBatch(key, item)) ?? alone();
    this.busy.add(key);
    try {
      return await alone();
    } finally {
      this.busy.delete(key);
    }
  }

  async inBatch(key: Key, item: Item): Promise<Result | undefined> {
    let batch = this.gathering.get(key);
    if (!batch || batch.items.length === MAX_BATCH) {
      const items: Item[] = [];
      this.gathering.set(key, (batch = { items, results: this.sendSoon(key, items) }));
    }
    const index = batch.items.push(item) - 1;
    return (await batch.results)[index];
  }

  private async sendSoon(key: Key, items: readonly Item[]): Promise<Results<Result>> {
    await this.clock.yield();
    if (this.gathering.get(key)?.items === items) this.gathering.delete(key);
    return this.send(key, items);
  }
}
