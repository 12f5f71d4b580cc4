import { Batcher } from '../core/batcher';
import type { Path } from '../core/path';
import type { Context } from '../membership/context';
import type { ReplyOf } from '../rpc/message';
import { toHomeBatches } from '../rpc/messages/batches';
import { toHomeFiles } from '../rpc/messages/home-files';
import type { NodeId } from '../rpc/rpc';

type Answer = ReplyOf<typeof toHomeFiles.stat>;

/** Asks other nodes for attributes, with one request for all that are wanted of a home at the same time. */
export class StatBatches extends Batcher<NodeId, Path, Answer> {
  constructor(private readonly context: Context) {
    super(context.clock, async (home, paths) => (await context.rpc.call(home, toHomeBatches.stat, { paths })).files);
  }

  stat(home: NodeId, path: Path): Promise<Answer> {
    return this.call(home, path, () => this.context.rpc.call(home, toHomeFiles.stat, { path, wantsToken: true }));
  }
}
