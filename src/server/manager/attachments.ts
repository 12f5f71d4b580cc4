// The parent's side of an attachment. Before a manager serves a directory, it attaches to the manager of the parent. It
// learns which nodes may have the directory, and the parent's manager learns whom to tell before that name changes, and
// when another node gets it. An attachment lasts until it is retired or detached, or the view changes.
import type { Name } from '../../base/path';
import type { RequestOf } from '../../net/rpc/message';
import type { toManagerBatches } from '../../net/rpc/messages/batches';
import type { toManager } from '../../net/rpc/messages/manager';
import type { NodeId } from '../../net/rpc/rpc';
import { MIN_HOMES_TO_NARROW, type Summaries } from './merge/summaries';
import type { VirtualDirectory } from './virtual-directory';
import { AGAIN, type Visit } from './visit';

const SUMMARY_RETRY_MS = 500;

type Attachment = Pick<RequestOf<typeof toManager.attach>, 'name' | 'attachment'>;

/** Names the nodes that may have a subdirectory, without merging a large directory to find out. */
export async function attach(visit: Visit, request: Attachment) {
  const { summaries } = visit.directories;
  askForSummaries(visit);
  await visit.run(({ parts }) => summaries.fetchFor(parts));
  return visit.withName(request.name, (directory) => attachKnown(directory, summaries, request));
}

/** Leaves out a locked name: a rename that holds it may itself be waiting for another of these subdirectories. */
export function attachMany(visit: Visit, { subdirectories }: RequestOf<typeof toManagerBatches.attach>) {
  const { summaries } = visit.directories;
  askForSummaries(visit);
  return visit.run(async (directory) => {
    const { lock, nameLocks, tokens, parts } = directory;
    await summaries.fetchFor(parts);
    const isKnown = (name: Name) => !nameLocks.isHeld(name) && !tokens.ranges.covering(name);
    return lock.reading(() => {
      if (directory.isRetired) return AGAIN;
      // While a node is lost or a part unreadable, one name may fail, and must not take the others with it.
      const isPlain = directory.homesThatAre('unreadable').length === 0 && directory.scope.view.lost.length === 0;
      const answer = (each: Attachment) =>
        isPlain && isKnown(each.name) ? attachKnown(directory, summaries, each) : undefined;
      return { answers: subdirectories.map(answer) };
    });
  });
}

export function detach(directory: VirtualDirectory | undefined, { name, attachment }: Attachment): void {
  if (directory?.attached.get(name) === attachment) directory.attached.delete(name);
}

/** A home begins its summary when it is first asked for it, so it must be asked again. */
function askForSummaries({ directories, path, scope }: Visit): void {
  const directory = directories.peek(path);
  if (!directory || directory.parts.size < MIN_HOMES_TO_NARROW) return;
  const lacking = directory.parts.thatAre('large').flatMap(([home, part]) => (part.summaryId === 0 ? home : []));
  if (lacking.length === 0 || scope.nowMs() < directory.summariesAskedMs + SUMMARY_RETRY_MS) return;
  directory.summariesAskedMs = scope.nowMs();
  directory.markStale(lacking);
}

function attachKnown(directory: VirtualDirectory, summaries: Summaries, { name, attachment }: Attachment) {
  const { parts, names, tokens, attached } = directory;
  const isListedThere = (home: NodeId) => (parts.get(home)?.state ?? 'large') !== 'large';
  const candidates = names.homesOf(name, 'directory').filter(isListedThere);
  for (const [home, part] of parts.thatAre('large'))
    if (tokens.ranges.isWriter(home) || summaries.mayHave(home, part, name)) candidates.push(home);
  if (candidates.length > 0) attached.set(name, Math.max(attachment, attached.get(name) ?? 0));
  return { candidates };
}
