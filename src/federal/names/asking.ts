// The two places where a process asks about a name that it has not cached.
import { andThen, type Awaitable } from '../../base/awaitable';
import type { Attributes } from '../../base/files/attributes';
import type { Path } from '../../base/path';
import type { Context } from '../../cluster/context';
import type { Message } from '../../net/rpc/message';
import { toHomeFiles } from '../../net/rpc/messages/home-files';
import type { Progress } from './retry';

/** Sends a request about a directory to its manager in the present view. */
export function askManager<Request extends { epoch: number; directory: Path }, Reply>(
  { rpc, membership: { view } }: Pick<Context, 'rpc' | 'membership'>,
  directory: Path,
  message: Message<Request, Reply>,
  fields: Omit<Request, 'epoch' | 'directory'>,
  progress?: Progress,
): Promise<Reply> {
  return rpc.call(view.managerOf(directory), message, { epoch: view.epoch, directory, ...fields } as Request, progress);
}

/** From this node's own store. */
export function ownAttributes({ rpc }: Pick<Context, 'rpc'>, path: Path): Awaitable<Attributes | undefined> {
  return andThen(rpc.invoke(rpc.self, toHomeFiles.stat, { path, wantsToken: false }), ({ attributes }) => attributes);
}
