import { FsError } from '../../../base/errors';
import { WorkUnderWay } from '../../../base/tasks';
import type { Context } from '../../../cluster/context';
import type { Message } from '../../../net/rpc/message';
import type { Handler, PeerId } from '../../../net/rpc/rpc';
import type { Disk } from '../disk';
import type { InventoryPublisher } from '../inventory/publisher';
import type { ReplicaPeers } from '../peers';

/** Takes the requests of primaries, and turns away one from a primary that a view has parted from this node. */
export class PrimaryRequests {
  private readonly underWay = new WorkUnderWay();
  private isStopped = false;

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
      const reply = await disk[lock](() => this.admit(call.from, request.epoch, async () => work(request, call)));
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
      await this.admit(call.from, request.epoch, () => Promise.resolve(work(request, call)));
    });
  }

  /** Afterwards no request makes or opens a copy, which nothing would remove or close. */
  async stop(): Promise<void> {
    this.isStopped = true;
    await this.underWay.finished();
  }

  private admit<T>(primary: PeerId, epoch: number, work: () => Promise<T>): Promise<T> {
    if (this.isStopped) throw new FsError('ESTALE', 'the node is stopping');
    this.peers.checkFence(primary, epoch);
    return this.underWay.run(work);
  }
}
