import { Batcher } from '../../base/batcher';
import type { Path } from '../../base/path';
import type { Context } from '../../cluster/context';
import type { ReplyOf } from '../../net/rpc/message';
import { toHomeBatches } from '../../net/rpc/messages/batches';
import { toHomeFiles } from '../../net/rpc/messages/home-files';
import type { NodeId } from '../../net/rpc/rpc';

type Answer = ReplyOf<typeof toHomeFiles.stat>;

/** Asks other nodes for attributes, with one request for all that are wanted of a home at the same time. */
export class StatBatches extends Batcher<NodeId, Path, Answer> {
  constructor(private readonly context: Pick<Context, 'clock' | 'rpc'>) {
    super(context.clock, async (home, paths) => (await context.rpc.call(home, toHomeBatches.stat, { paths })).files);
  }

  stat(home: NodeId, path: Path): Promise<Answer> {
    return this.call(home, path, () => this.context.rpc.call(home, toHomeFiles.stat, { path, wantsToken: true }));
  }
}
