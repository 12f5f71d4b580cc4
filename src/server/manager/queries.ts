// The requests that read a directory's names and change none.
import { FsError } from '../../base/errors';
import { byCookie } from '../../base/name-sets/name-index';
import { isImmutable } from '../../config/policies';
import type { ReplyOf, RequestOf } from '../../net/rpc/message';
import type { toManager } from '../../net/rpc/messages/manager';
import type { homesOf } from '../../net/rpc/messages/replicas';
import type { PeerId } from '../../net/rpc/rpc';
import { endRanges } from './merge/dirmerge';
import type { VirtualDirectory } from './virtual-directory';
import { AGAIN, type Visit } from './visit';
import { endIfPaused, haveWritersReport, interruptIfFew } from './writers';

type Messages = typeof toManager;
const PAGE_NAMES = 2048;

/** Files that samples cannot tell apart are read in full first, with no lock held, so that other calls go on meanwhile. */
export async function listNames(
  visit: Visit,
  { after, verify }: RequestOf<Messages['list']>,
  from: PeerId,
  background: BackgroundComparisons,
) {
  const { scope, progress } = visit;
  const mayAnswerFirst = !verify && isImmutable(scope.context.config, visit.path);
  let comparedAhead: VirtualDirectory | undefined;
  for (;;) {
    const page = await visit.withWhole(async (directory) => {
      const { names, collisions, verdictExpiry } = directory;
      if (after === 0) await catchUpWithWriters(directory, from, progress);
      if (!directory.isMerged) return AGAIN;
      if (!directory.parts.areAllListed) throw new FsError('EACCES');
      const isComparedAhead = directory === comparedAhead;
      const { sinceMs } = verdictExpiry;
      // Later pages keep the verdicts that the first one had, or a long listing would judge them all many times over.
      const due = after === 0 && !isComparedAhead ? collisions.dueOf(names.colliding, sinceMs) : collisions.unjudged();
      await collisions.judge(due, 'sample', progress);
      if (isComparedAhead) await collisions.judge([...collisions.sampled], 'full', progress);
      if (collisions.sampled.size === 0) {
        const page = pageOf(directory, after);
        const judged = names.colliding.size === 0 ? [] : page.entries.filter(({ binding }) => binding.collides);
        verdictExpiry.noteGiven(
          judged.map(({ name }) => name),
          sinceMs,
        );
        const isCalm = directory.tokens.ranges.writerCount === 0 && !directory.tokens.isContended;
        return { isCacheable: isCalm && directory.tokens.noteRead(from, { hasAllNames: true }), ...page };
      }
      if (!mayAnswerFirst) return undefined;
      background.add(directory);
      return pageOf(directory, after);
    });
    if (page) return page;
    comparedAhead = await visit.run(async (directory) => {
      await directory.collisions.compareAhead([...directory.collisions.sampled], 'full', progress);
      return directory;
    });
  }
}

/** The later pages of a listing go without this, and so may lack the changes since its first. */
async function catchUpWithWriters(directory: VirtualDirectory, asker: PeerId, progress: () => void): Promise<void> {
  const { ranges } = directory.tokens;
  const others = ranges.writers(asker);
  await interruptIfFew(directory, others, progress);
  if ((await endIfPaused(directory, others, progress)) > 0) await haveWritersReport(directory, progress);
  else await endRanges(directory, ranges.writers(), progress);
}

/** Compares in full, one directory at a time, the files that a listing of an immutable tree did not wait for. */
export class BackgroundComparisons {
  private readonly queue = new Set<VirtualDirectory>();

  add(directory: VirtualDirectory): void {
    const isRunning = this.queue.size > 0;
    this.queue.add(directory);
    if (!isRunning) void this.run();
  }

  private async run(): Promise<void> {
    const idle = () => undefined;
    for (const directory of this.queue) {
      const { scope, collisions, lock } = directory;
      const due = () => (scope.isOver || directory.isRetired ? [] : [...collisions.sampled]);
      const judge = () => lock.writing(() => collisions.judge(due(), 'full', idle));
      // After a failure, the next listing adds the directory again.
      await collisions.compareAhead(due(), 'full', idle).then(judge).catch(idle);
      this.queue.delete(directory);
    }
  }
}

/** All the names, if they fit one page and need no more work. Call with the directory's lock held for writing. */
export function readyListing(directory: VirtualDirectory): ReplyOf<Messages['list']>['entries'] | undefined {
  const page = (directory.nameCount ?? Infinity) < PAGE_NAMES ? pageOf(directory, 0) : undefined;
  return page?.isLast ? page.entries : undefined;
}

function pageOf({ names, collisions }: VirtualDirectory, after: number): ReplyOf<Messages['list']> {
  const pages = [names.index.page(after, PAGE_NAMES), collisions.aliases.page(after, PAGE_NAMES)];
  const end = Math.min(...pages.map((page) => (page.isLast ? Infinity : (page.names.at(-1)?.cookie ?? after))));
  const placed = pages.flatMap((page) => page.names).filter(({ cookie }) => cookie <= end);
  if (collisions.aliases.size > 0) placed.sort(byCookie);
  const entries = [];
  for (const { name, cookie } of placed) {
    const binding = collisions.bindingOf(name);
    if (binding) entries.push({ name, cookie, binding });
  }
  return { entries, isLast: end === Infinity };
}

export async function listProvenCopies(visit: Visit, { name }: RequestOf<typeof toManager.proveCopies>) {
  const { progress } = visit;
  const due = ({ names }: VirtualDirectory) => (names.colliding.has(name) ? [name] : []);
  await visit.run((directory) => directory.collisions.compareAhead(due(directory), 'full', progress));
  return visit.withName(name, async (directory) => {
    await directory.collisions.judge(due(directory), 'full', progress);
    return { homes: directory.collisions.bindingOf(name)?.homes ?? [] };
  });
}

export function homesOfNames(visit: Visit, request: RequestOf<typeof homesOf>) {
  return visit.run(({ names }) => ({ homes: request.names.map((name) => names.homesOf(name)) }));
}

export function lostNodesLacking(visit: Visit, { name }: RequestOf<Messages['lostNodesLacking']>) {
  return visit.run(async (directory) => {
    const nodes = [];
    for (const node of [...directory.listedLostNodes]) {
      const lacksName = name === undefined || !directory.names.typeAt(name, node);
      if (lacksName && (await visit.directories.lostNames.isComplete(directory, node))) nodes.push(node);
    }
    return { nodes };
  });
}
