import type { Context } from '../../../cluster/context';
import type { Message } from '../../../net/rpc/message';
import type { Handler } from '../../../net/rpc/rpc';
import type { Disk } from '../disk';
import type { InventoryPublisher } from '../inventory/publisher';
import type { ReplicaPeers } from '../peers';

/** Takes the requests of primaries, and turns away one from a primary that a view has parted from this node. */
export class PrimaryRequests {
  constructor(
    private readonly context: Pick<Context, 'rpc'>,
    private readonly disk: Disk,
    private readonly peers: ReplicaPeers,
    private readonly publisher: InventoryPublisher,
  ) {}

  /** Runs `work` under the disk's lock, and replies once the journal and the backup nodes know of its effects. */
  handle<Request extends { epoch: number }, Reply>(
    message: Message<Request, Reply>,
    lock: 'withReadLock' | 'withWriteLock',
    work: Handler<Request, NoInfer<Reply>>,
  ): void {
    const { context, disk, peers, publisher } = this;
    context.rpc.handle(message, async (request, call) => {
      if (peers.recovering || request.epoch > peers.view.epoch) await peers.enter(request.epoch);
      const reply = await disk[lock](() => {
        peers.checkFence(call.from, request.epoch);
        return work(request, call);
      });
      await disk.journal.flush();
      await publisher.published();
      return reply;
    });
  }

  /** For a sync, which may take minutes and so holds no lock. */
  handleSync<Request extends { epoch: number }>(
    message: Message<Request, true>,
    work: Handler<Request, unknown>,
  ): void {
    this.context.rpc.handle(message, async (request, call) => {
      await this.peers.enter(request.epoch);
      this.peers.checkFence(call.from, request.epoch);
      await work(request, call);
    });
  }
}
