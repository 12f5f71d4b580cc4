import { Batcher } from '../base/batcher';
import type { Message } from '../net/rpc/message';
import type { NodeId } from '../net/rpc/rpc';
import type { Unreachable } from '../net/rpc/unreachable';
import type { Context } from './context';
import { Waits } from './waits';

const RETRY_MS = 100;

/** News that must reach a node for as long as one epoch lasts. It is gathered by node, and repeated until answered. */
export class Notices<Item> {
  private readonly batcher: Batcher<NodeId, Item, never>;
  private readonly waits: Waits;

  constructor(
    private readonly context: Pick<Context, 'clock' | 'rpc' | 'membership'>,
    private readonly epoch: number,
    private readonly message: Message<{ epoch: number; items: readonly Item[] }, true>,
  ) {
    this.waits = new Waits(context.clock);
    this.batcher = new Batcher(context.clock, (node, items) => this.deliver(node, items).then(() => []));
  }

  send(node: NodeId, item: Item): void {
    void this.batcher.inBatch(node, item);
  }

  /** For an item that can wait a moment for others. */
  sendSoon(node: NodeId, item: Item): void {
    this.batcher.add(node, item);
  }

  close(): void {
    this.waits.close();
    void this.batcher.close();
  }

  private get isOver(): boolean {
    return this.waits.isClosed || this.context.membership.view.epoch !== this.epoch;
  }

  private async deliver(node: NodeId, items: readonly Item[]): Promise<void> {
    const { context, epoch } = this;
    while (!this.isOver) {
      try {
        await context.rpc.call(node, this.message, { epoch, items });
        return;
      } catch (error) {
        const suspect = (error as Partial<Unreachable>).peer;
        await context.membership.recover(epoch, suspect).catch(() => this.waits.until(RETRY_MS));
      }
    }
  }
}
