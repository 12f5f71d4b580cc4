import { isImmutable } from '../../config/policies';
import { looksLikeConflictName } from '../../base/files/conflict-name';
import { FsError } from '../../base/errors';
import { allFinished } from '../../base/locks';
import { byCookie } from '../../base/name-sets/name-index';
import type { Name } from '../../base/path';
import type { ReplyOf, RequestOf } from '../../net/rpc/message';
import type { toManagerBatches } from '../../net/rpc/messages/batches';
import type { Binding } from '../../net/rpc/messages/fields';
import type { proveCopies } from '../../net/rpc/messages/immutable';
import type { toManager } from '../../net/rpc/messages/manager';
import type { IncomingCall, NodeId } from '../../net/rpc/rpc';
import type { BackgroundComparisons } from './merge/background-comparisons';
import { AGAIN, type Directories } from './directories';
import { endExclusive } from './merge/dirmerge';
import type { Summaries } from './merge/summaries';
import type { VirtualDirectory } from './virtual-directory';

type Messages = typeof toManager;
const PAGE_NAMES = 2048;

export function describe(directories: Directories, request: RequestOf<Messages['describe']>, call: IncomingCall) {
  const { from, progress } = call;
  const asker = request.allHomes ? undefined : from;
  return directories.visit({ directory: request.directory, need: 'homes', progress }, (directory) => {
    const { lock, tokens } = directory;
    // A holder will cache the answer, so for it no change may be under way.
    if (!tokens.exclusive && !tokens.isHeldBy(from)) {
      return lock.reading(() => (directory.isRetired || tokens.exclusive ? AGAIN : directory.describe(asker)));
    }
    return lock.writing(async () => {
      if (directory.isRetired) return AGAIN;
      // The exclusive holder adds its own part itself.
      if (tokens.exclusive?.home !== from) await endExclusive(directory, progress, from);
      const { ownPart } = request;
      const part = tokens.exclusive && directory.parts.get(from);
      if (part && ownPart) part.local = { ...part.local, attributes: ownPart };
      return directory.describe(asker, ownPart !== undefined);
    });
  });
}

export async function lookup(
  directories: Directories,
  { directory: path, name, doubted }: RequestOf<Messages['lookup']>,
  { progress }: IncomingCall,
): Promise<Binding | undefined> {
  const visit = { directory: path, need: 'names', progress } as const;
  const { binding, mayBeAlias } = await directories.withName(visit, name, async (directory) => {
    const { names, collisions } = directory;
    if (doubted && (await directory.probe(name, names.homesOf(name)))) {
      // Another program has been here, so more may have changed.
      directory.invalidate();
      await directory.tokens.recallNames([name]);
    }
    if (names.colliding.size === 0) return { binding: collisions.bindingOf(name), mayBeAlias: false };
    await collisions.judge(collisions.dueOf([name], directory.checkedAtMs), 'sample', progress);
    return { binding: collisions.bindingOf(name), mayBeAlias: looksLikeConflictName(name) && !names.index.get(name) };
  });
  if (!mayBeAlias) return binding;
  const due = ({ collisions, checkedAtMs }: VirtualDirectory) => collisions.dueForAlias(name, checkedAtMs);
  await directories.visit(visit, (directory) => directory.collisions.compareAhead(due(directory), 'full', progress));
  return directories.withWhole(visit, async (directory) => {
    if (doubted) await directory.probe(binding?.realName ?? name, binding?.homes ?? []);
    await directory.revalidate(name);
    await directory.collisions.judge(due(directory), 'full', progress);
    return directory.collisions.bindingOf(name);
  });
}

/** Files that samples cannot tell apart are read in full first, with no lock held, so that other calls go on meanwhile. */
export async function list(
  directories: Directories,
  background: BackgroundComparisons,
  { directory: path, after, verify }: RequestOf<Messages['list']>,
  { from, progress }: IncomingCall,
): Promise<ReplyOf<Messages['list']>> {
  const visit = { directory: path, need: 'names', progress } as const;
  const mayAnswerFirst = !verify && isImmutable(directories.scope.context.config, path);
  let comparedAhead: VirtualDirectory | undefined;
  for (;;) {
    const page = await directories.withWhole(visit, async (directory) => {
      const { names, collisions, checkedAtMs } = directory;
      await endExclusive(directory, progress, from);
      if (!directory.isMerged) return AGAIN;
      if (!directory.isFullyListed) throw new FsError('EACCES');
      const isComparedAhead = directory === comparedAhead;
      // Later pages keep the verdicts that the first one had, or a long listing would judge them all many times over.
      const due =
        after === 0 && !isComparedAhead ? collisions.dueOf(names.colliding, checkedAtMs) : collisions.unjudged();
      await collisions.judge(due, 'sample', progress);
      if (isComparedAhead) await collisions.judge([...collisions.sampled], 'full', progress);
      if (collisions.sampled.size === 0) return pageOf(directory, after);
      if (!mayAnswerFirst) return undefined;
      background.add(directory);
      return { isProvisional: true, ...pageOf(directory, after) };
    });
    if (page) return page;
    comparedAhead = await directories.visit(visit, async (directory) => {
      await directory.collisions.compareAhead([...directory.collisions.sampled], 'full', progress);
      return directory;
    });
  }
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

export async function prove(
  directories: Directories,
  { directory: path, name }: RequestOf<typeof proveCopies>,
  { progress }: IncomingCall,
): Promise<ReplyOf<typeof proveCopies>> {
  const visit = { directory: path, need: 'names', progress } as const;
  const due = ({ names }: VirtualDirectory) => (names.colliding.has(name) ? [name] : []);
  await directories.visit(visit, (directory) => directory.collisions.compareAhead(due(directory), 'full', progress));
  return directories.withName(visit, name, async (directory) => {
    await directory.collisions.judge(due(directory), 'full', progress);
    return { homes: directory.collisions.bindingOf(name)?.homes ?? [] };
  });
}

export function lostNodesLacking(
  directories: Directories,
  { directory, name }: RequestOf<Messages['lostNodesLacking']>,
  { progress }: IncomingCall,
) {
  return directories.visit({ directory, need: 'homes', progress }, async (held) => {
    const nodes = [];
    for (const node of [...held.listedLostNodes]) {
      const lacksName = name === undefined || !held.names.typeAt(name, node);
      if (lacksName && (await directories.lostNames.isComplete(held, node))) nodes.push(node);
    }
    return { nodes };
  });
}

/** Names the nodes that may have a subdirectory, without merging a large directory to find out. */
export async function attach(
  directories: Directories,
  summaries: Summaries,
  request: RequestOf<Messages['attach']>,
  { progress }: IncomingCall,
): Promise<ReplyOf<Messages['attach']>> {
  const visit = { directory: request.directory, need: 'homes', progress } as const;
  await directories.visit(visit, (directory) => fetchSummaries(directory, summaries));
  return directories.withName(visit, request.name, (directory) => attachKnown(directory, summaries, request));
}

/** It waits for no name's lock: a rename that holds one may itself be waiting for another of the subdirectories. */
export async function attachMany(
  directories: Directories,
  summaries: Summaries,
  { directory: path, subdirectories }: RequestOf<typeof toManagerBatches.attach>,
  { progress }: IncomingCall,
): Promise<ReplyOf<typeof toManagerBatches.attach>> {
  return directories.visit({ directory: path, need: 'homes', progress }, async (directory) => {
    await fetchSummaries(directory, summaries);
    const { lock, nameLocks, tokens } = directory;
    const isKnown = (name: Name) => !nameLocks.isHeld(name) && tokens.exclusive?.foreign.has(name) !== false;
    return lock.reading(() => {
      if (directory.isRetired) return AGAIN;
      // Beside a lost node one of them may fail.
      const isPlain = directory.homesThatAre('unreadable').length === 0 && directory.scope.view.lost.length === 0;
      const answers = subdirectories.map((each) =>
        isPlain && isKnown(each.name) ? attachKnown(directory, summaries, each) : undefined,
      );
      return { answers };
    });
  });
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
