import { Batcher } from '../../base/batcher';
import type { Context } from '../../cluster/context';
import { toHomeBatches } from '../../net/rpc/messages/batches';
import type { NodeId } from '../../net/rpc/rpc';

/**
 * Closes the remote handles that could only read. Nobody can see when that happens, so they go with the next open, or a
 * moment later. A home that cannot be reached closes them itself.
 */
export class DeferredCloses extends Batcher<NodeId, number, never> {
  constructor({ clock, rpc }: Pick<Context, 'clock' | 'rpc'>) {
    super(clock, (home, handles) => rpc.call(home, toHomeBatches.close, { handles }).then(() => []));
  }
}
