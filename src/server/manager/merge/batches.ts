import { Batcher } from '../../../base/batcher';
import type { Name, Path } from '../../../base/path';
import type { Context } from '../../../cluster/context';
import type { View } from '../../../cluster/membership';
import type { ReplyOf } from '../../../net/rpc/message';
import { toHomeBatches, toManagerBatches } from '../../../net/rpc/messages/batches';
import type { toManager } from '../../../net/rpc/messages/manager';
import type { NodeId, Rpc } from '../../../net/rpc/rpc';

/** What these need of a `Term`. */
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
export function attachmentsOf(term: Asker) {
  type Answer = ReplyOf<typeof toManager.attach>;
  return new Batcher<Path, Attachment, Answer>(term.context.clock, async (directory, subdirectories) => {
    const request = { epoch: term.epoch, directory, subdirectories };
    const progress = () => subdirectories.forEach((each) => each.progress());
    return (await term.ask(term.view.managerOf(directory), toManagerBatches.attach, request, progress)).answers;
  });
}

/** By home. A directory that has changed is left to be surveyed alone. */
export function rechecksOf(term: Asker) {
  return new Batcher<NodeId, { directory: Path; fingerprint: number }, true>(
    term.context.clock,
    async (home, directories) => {
      const { areUnchanged } = await term.ask(home, toHomeBatches.recheck, { epoch: term.epoch, directories });
      return areUnchanged.map((isUnchanged) => isUnchanged || undefined);
    },
  );
}
