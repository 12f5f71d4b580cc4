// The requests that read a directory and change nothing.
import { FsError } from '../../base/errors';
import { looksLikeConflictName } from '../../base/files/conflict-name';
import { byCookie } from '../../base/name-sets/name-index';
import type { Name } from '../../base/path';
import { isImmutable } from '../../config/policies';
import type { ReplyOf, RequestOf } from '../../net/rpc/message';
import type { Binding } from '../../net/rpc/messages/fields';
import type { toManager } from '../../net/rpc/messages/manager';
import type { homesOf } from '../../net/rpc/messages/replicas';
import type { PeerId } from '../../net/rpc/rpc';
import { endExclusive } from './merge/dirmerge';
import type { VirtualDirectory } from './virtual-directory';
import { AGAIN, type Visit } from './visit';

type Messages = typeof toManager;
const PAGE_NAMES = 2048;

export function describe(visit: Visit, { allHomes, ownPart }: RequestOf<Messages['describe']>, from: PeerId) {
  const idle = visit.directories.ifIdle(visit.path);
  const asker = allHomes ? undefined : from;
  if (idle && !idle.tokens.isHeldBy(from)) return { description: idle.describe(asker) };
  const described = visit.run((directory) => {
    const { lock, tokens } = directory;
    // A token's holder will cache the answer, so it must wait for the changes that are under way.
    if (!tokens.exclusive && !tokens.isHeldBy(from)) {
      return lock.reading(() => (directory.isRetired || tokens.exclusive ? AGAIN : directory.describe(asker)));
    }
    return lock.writing(async () => {
      if (directory.isRetired) return AGAIN;
      // The exclusive holder adds its own part itself.
      if (tokens.exclusive?.home !== from) await endExclusive(directory, visit.progress, from);
      const part = tokens.exclusive && directory.parts.get(from);
      if (part && ownPart) part.local = { ...part.local, attributes: ownPart };
      return directory.describe(asker, ownPart !== undefined);
    });
  });
  return described.then((description) => ({ description }));
}

/** Answers in the same turn if the directory is idle and has no conflicts. */
export function lookupName(visit: Visit, { name, doubted }: RequestOf<Messages['lookup']>) {
  const { directories, path } = visit;
  const merged = directories.peek(path)?.isMerged !== true;
  const answer = (binding: Binding | undefined) => {
    const directory = directories.peek(path);
    return { binding, merged, nameCount: directory?.nameCount, isContended: directory?.tokens.isContended ?? false };
  };
  const idle = doubted ? undefined : directories.ifIdle(path);
  return idle?.wantsNames && idle.names.colliding.size === 0 && !idle.nameLocks.isHeld(name)
    ? answer(idle.collisions.bindingOf(name))
    : lookupLocked(visit, name, doubted).then(answer);
}

async function lookupLocked(visit: Visit, name: Name, doubted: boolean): Promise<Binding | undefined> {
  const { progress } = visit;
  const { binding, mayBeAlias } = await visit.withName(name, async (directory) => {
    const { names, collisions, verdictExpiry } = directory;
    if (doubted && (await directory.probe(name, names.homesOf(name)))) {
      // Another program has changed the store, so other names may be out of date too.
      directory.invalidate();
      await directory.tokens.recallNames([name]);
    }
    if (names.colliding.size === 0) return { binding: collisions.bindingOf(name), mayBeAlias: false };
    if (names.colliding.has(name)) {
      const { sinceMs } = verdictExpiry;
      await collisions.judge(collisions.dueOf([name], sinceMs), 'sample', progress);
      verdictExpiry.noteGiven([name], sinceMs);
    }
    return { binding: collisions.bindingOf(name), mayBeAlias: looksLikeConflictName(name) && !names.index.get(name) };
  });
  if (!mayBeAlias) return binding;
  // Which conflict names exist is known only once the colliding files have been compared in full.
  const due = ({ collisions, verdictExpiry }: VirtualDirectory) => collisions.dueForAlias(name, verdictExpiry.sinceMs);
  await visit.run((directory) => directory.collisions.compareAhead(due(directory), 'full', progress));
  return visit.withWhole(async (directory) => {
    if (doubted) await directory.probe(binding?.realName ?? name, binding?.homes ?? []);
    await directory.revalidate(name);
    const { sinceMs } = directory.verdictExpiry;
    await directory.collisions.judge(due(directory), 'full', progress);
    directory.verdictExpiry.noteGiven([name], sinceMs);
    return directory.collisions.bindingOf(name);
  });
}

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
      await endExclusive(directory, progress, from);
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
        return page;
      }
      if (!mayAnswerFirst) return undefined;
      background.add(directory);
      return { isProvisional: true, ...pageOf(directory, after) };
    });
    if (page) return page;
    comparedAhead = await visit.run(async (directory) => {
      await directory.collisions.compareAhead([...directory.collisions.sampled], 'full', progress);
      return directory;
    });
  }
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
