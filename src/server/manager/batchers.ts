import { Batcher } from '../../base/batcher';
import type { Name, Path } from '../../base/path';
import type { Context } from '../../cluster/context';
import type { View } from '../../cluster/membership';
import type { ReplyOf } from '../../net/rpc/message';
import { toHomeBatches, toManagerBatches } from '../../net/rpc/messages/batches';
import type { toManager } from '../../net/rpc/messages/manager';
import type { NodeId, Rpc } from '../../net/rpc/rpc';

/** What these need of a `EpochScope`. */
interface Asker {
  readonly context: Context;
  readonly view: View;
  readonly epoch: number;
  readonly ask: Rpc['call'];
}

interface Attachment {
  readonly name: Name;
  readonly attachment: number;
  readonly progress: () => void;
}

/** By the parent directory. */
export function attachmentsOf(scope: Asker) {
  type Answer = ReplyOf<typeof toManager.attach>;
  return new Batcher<Path, Attachment, Answer>(scope.context.clock, async (directory, subdirectories) => {
    const request = { epoch: scope.epoch, directory, subdirectories };
    const progress = () => subdirectories.forEach((each) => each.progress());
    return (await scope.ask(scope.view.managerOf(directory), toManagerBatches.attach, request, progress)).answers;
  });
}

/** By home. A directory that has changed is left to be surveyed alone. */
export function rechecksOf(scope: Asker) {
  return new Batcher<NodeId, { directory: Path; fingerprint: number }, true>(
    scope.context.clock,
    async (home, directories) => {
      const { areUnchanged } = await scope.ask(home, toHomeBatches.recheck, { epoch: scope.epoch, directories });
      return areUnchanged.map((isUnchanged) => isUnchanged || undefined);
    },
  );
}
