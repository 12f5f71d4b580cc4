// The parent's side of an attachment. Before a manager serves a directory, it attaches to the manager of the parent. It
// learns which nodes may have the directory and gets a lease, and the parent's manager learns whom to tell before that
// name changes.
import type { Name } from '../../base/path';
import { allFinished } from '../../base/tasks';
import type { ReplyOf, RequestOf } from '../../net/rpc/message';
import type { toManagerBatches } from '../../net/rpc/messages/batches';
import type { toManager } from '../../net/rpc/messages/manager';
import type { IncomingCall, NodeId } from '../../net/rpc/rpc';
import { AGAIN, type Directories } from './directories';
import type { Summaries } from './merge/summaries';
import type { VirtualDirectory } from './virtual-directory';

type Messages = typeof toManager;

/** Names the nodes that may have a subdirectory, without merging a large directory to find out. */
export async function attach(
  directories: Directories,
  request: RequestOf<Messages['attach']>,
  { progress }: IncomingCall,
): Promise<ReplyOf<Messages['attach']>> {
  const visit = { directory: request.directory, need: 'homes', progress } as const;
  await directories.visit(visit, (directory) => fetchSummaries(directory, directories.summaries));
  return directories.withName(visit, request.name, (directory) =>
    attachKnown(directory, directories.summaries, request),
  );
}

/**
 * Leaves out a name that is locked: a rename that holds it may itself be waiting for another of these subdirectories.
 */
export async function attachMany(
  directories: Directories,
  { directory: path, subdirectories }: RequestOf<typeof toManagerBatches.attach>,
  { progress }: IncomingCall,
): Promise<ReplyOf<typeof toManagerBatches.attach>> {
  return directories.visit({ directory: path, need: 'homes', progress }, async (directory) => {
    await fetchSummaries(directory, directories.summaries);
    const { lock, nameLocks, tokens } = directory;
    const isKnown = (name: Name) => !nameLocks.isHeld(name) && tokens.exclusive?.foreign.has(name) !== false;
    return lock.reading(() => {
      if (directory.isRetired) return AGAIN;
      // While a node is lost or a part unreadable, one name may fail, and must not take the others with it.
      const isPlain = directory.homesThatAre('unreadable').length === 0 && directory.scope.view.lost.length === 0;
      const answers = subdirectories.map((each) =>
        isPlain && isKnown(each.name) ? attachKnown(directory, directories.summaries, each) : undefined,
      );
      return { answers };
    });
  });
}

export function detach(directories: Directories, { directory, name, attachment }: RequestOf<Messages['detach']>) {
  const attached = directories.peek(directory)?.attached;
  if (attached?.get(name) === attachment) attached.delete(name);
}

function fetchSummaries({ parts }: VirtualDirectory, summaries: Summaries): Promise<unknown> {
  return allFinished(
    parts.thatAre('large').flatMap(([home, part]) => (part.summaryId === 0 ? [] : summaries.fetch(home, part))),
  );
}

function attachKnown(
  directory: VirtualDirectory,
  summaries: Summaries,
  { name, attachment }: Pick<RequestOf<Messages['attach']>, 'name' | 'attachment'>,
): ReplyOf<Messages['attach']> {
  const { parts, names, tokens, attached, scope } = directory;
  const isListedThere = (home: NodeId) => (parts.get(home)?.state ?? 'large') !== 'large';
  const candidates = names.homesOf(name, 'directory').filter(isListedThere);
  for (const [home, part] of parts.thatAre('large'))
    if (tokens.exclusive?.home === home || summaries.mayHave(home, part, name)) candidates.push(home);
  if (candidates.length > 0) attached.set(name, Math.max(attachment, attached.get(name) ?? 0));
  return { candidates, validMs: directory.validMs, graceMs: Math.max(0, directory.graceEndMs - scope.nowMs()) };
}
