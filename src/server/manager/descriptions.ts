// A directory's attributes, as each process may have them while others change the directory under their ranges.
import type { Attributes } from '../../base/files/attributes';
import type { ReplyOf, RequestOf } from '../../net/rpc/message';
import type { toManager } from '../../net/rpc/messages/manager';
import type { PeerId } from '../../net/rpc/rpc';
import { endRanges } from './merge/dirmerge';
import type { VirtualDirectory } from './virtual-directory';
import { AGAIN, type Visit } from './visit';
import { endIfPaused, haveWritersReport, interruptIfFew } from './writers';

/** A lone writer loses its ranges once so many reports in a row have shown no change, which have cost as much as that will. */
const MAX_SAME_REPORTS = 4;

type Request = RequestOf<typeof toManager.describe>;
type Described = ReplyOf<typeof toManager.describe>;

export function describe(visit: Visit, request: Request, from: PeerId): Promise<Described> {
  return visit.run(async (directory) => {
    const { lock, tokens } = directory;
    const isCacheable = tokens.isHeldBy(from) && !tokens.isContended;
    const isKnown = () => tokens.ranges.writerCount === 0 && !tokens.isPresentShown;
    if (!isCacheable && isKnown()) {
      const uncached = () => ({ description: directory.describe(from), isCacheable });
      return lock.reading(() => (directory.isRetired || !isKnown() ? AGAIN : uncached()));
    }
    // An answer that will be cached must wait for the changes that are under way.
    return lock.writing<Described | typeof AGAIN>(() =>
      directory.isRetired ? AGAIN : describeBeside(directory, request, from, visit.progress),
    );
  });
}

/** All of them. It disturbs no writer. */
export function listHomes(visit: Visit) {
  return visit.run((directory) =>
    directory.lock.reading(() => (directory.isRetired ? AGAIN : { homes: directory.describe().homes })),
  );
}

async function describeBeside(directory: VirtualDirectory, request: Request, from: PeerId, progress: () => void) {
  const { tokens, times, parts, scope, reports } = directory;
  await takeInShown(directory, request.shownNs);
  const others = tokens.ranges.writers(from);
  if (!request.isChanging) await interruptIfFew(directory, others, progress);
  if (tokens.ranges.writerCount === 1 && reports.sameCount >= MAX_SAME_REPORTS)
    await endRanges(directory, others, progress);
  const validMs = await endIfPaused(directory, others, progress);
  if (validMs === 0) {
    if (tokens.ranges.writerCount === 0) reports.sameCount = 0;
    return describeExactly(directory, from, request.ownPart);
  }
  if (tokens.ranges.writerCount === 1) return describeByReport(directory, from, progress);
  if (directory.areRightsOutdated) await tokens.recallAttributes();
  const description = directory.describe(from);
  directory.rightsGiven = description.attributes;
  const present = { timeNs: times.presentNs(parts, scope.nowMs()), validMs };
  return { description: { ...description, present }, isCacheable: tokens.noteRead(from, { times: 'present' }) };
}

/** The times of a directory that only one node is changing stay exact. */
async function describeByReport(directory: VirtualDirectory, asker: PeerId, progress: () => void): Promise<Described> {
  const { tokens, reports } = directory;
  await tokens.recallPresent(asker);
  await haveWritersReport(directory, progress);
  const description = directory.describe(asker, true);
  const { ctimeNs } = description.attributes;
  reports.sameCount = ctimeNs === reports.ctimeNs ? reports.sameCount + 1 : 0;
  reports.ctimeNs = ctimeNs;
  return { description, isCacheable: false };
}

/**
 * Call with the directory's lock held for writing, when no node but `asker` is a writer.
 * @param ownPart The attributes of its part, if it has just looked.
 */
export async function describeExactly(directory: VirtualDirectory, asker: PeerId, ownPart?: Attributes) {
  const { tokens, parts } = directory;
  await tokens.recallPresent(asker);
  const part = tokens.ranges.isWriter(asker) ? parts.get(asker) : undefined;
  if (part && ownPart) part.local = { ...part.local, attributes: ownPart };
  const description = directory.describe(asker, ownPart !== undefined);
  return { description, isCacheable: tokens.noteRead(asker, { times: 'exact' }) };
}

/** Keeps the times from going back for a process that has shown `shownNs`. Call with the lock held for writing. */
export async function takeInShown(directory: VirtualDirectory, shownNs: bigint | undefined): Promise<void> {
  if (shownNs !== undefined && directory.raiseTimes(shownNs)) await directory.tokens.recallNames([]);
}
