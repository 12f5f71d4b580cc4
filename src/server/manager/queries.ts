// The requests that read a directory and change nothing.
import { FsError } from '../../base/errors';
import { looksLikeConflictName } from '../../base/files/conflict-name';
import { byCookie } from '../../base/name-sets/name-index';
import { isImmutable } from '../../config/policies';
import type { ReplyOf, RequestOf } from '../../net/rpc/message';
import type { Binding } from '../../net/rpc/messages/fields';
import type { proveCopies } from '../../net/rpc/messages/immutable';
import type { toManager } from '../../net/rpc/messages/manager';
import type { homesOf } from '../../net/rpc/messages/replicas';
import type { IncomingCall, PeerId } from '../../net/rpc/rpc';
import { AGAIN, type Directories } from './directories';
import type { BackgroundComparisons } from './merge/background-comparisons';
import { endExclusive } from './merge/dirmerge';
import type { VirtualDirectory } from './virtual-directory';

type Messages = typeof toManager;
const PAGE_NAMES = 2048;

export function describe(directories: Directories, request: RequestOf<Messages['describe']>, call: IncomingCall) {
  const idle = directories.ifIdle(request.directory);
  const asker = request.allHomes ? undefined : call.from;
  if (idle && !idle.tokens.isHeldBy(call.from)) return { description: idle.describe(asker) };
  return describeLocked(directories, request, call, asker).then((description) => ({ description }));
}

function describeLocked(
  directories: Directories,
  request: RequestOf<Messages['describe']>,
  { from, progress }: IncomingCall,
  asker: PeerId | undefined,
) {
  return directories.visit({ directory: request.directory, need: 'homes', progress }, (directory) => {
    const { lock, tokens } = directory;
    // A token's holder will cache the answer, so it must wait for the changes that are under way.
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

/** Answers in the same turn if the directory is idle and has no conflicts. */
export function lookupName(directories: Directories, request: RequestOf<Messages['lookup']>, call: IncomingCall) {
  const merged = directories.peek(request.directory)?.isMerged !== true;
  const answer = (binding: Binding | undefined) => {
    const directory = directories.peek(request.directory);
    return { binding, merged, nameCount: directory?.nameCount, isContended: directory?.tokens.isContended ?? false };
  };
  const idle = request.doubted ? undefined : directories.ifIdle(request.directory);
  return idle?.wantsNames && idle.names.colliding.size === 0 && !idle.nameLocks.isHeld(request.name)
    ? answer(idle.collisions.bindingOf(request.name))
    : lookupLocked(directories, request, call).then(answer);
}

async function lookupLocked(
  directories: Directories,
  { directory: path, name, doubted }: RequestOf<Messages['lookup']>,
  { progress }: IncomingCall,
): Promise<Binding | undefined> {
  const visit = { directory: path, need: 'names', progress } as const;
  const { binding, mayBeAlias } = await directories.withName(visit, name, async (directory) => {
    const { names, collisions } = directory;
    if (doubted && (await directory.probe(name, names.homesOf(name)))) {
      // Another program has changed the store, so other names may be out of date too.
      directory.invalidate();
      await directory.tokens.recallNames([name]);
    }
    if (names.colliding.size === 0) return { binding: collisions.bindingOf(name), mayBeAlias: false };
    await collisions.judge(collisions.dueOf([name], directory.checkedAtMs), 'sample', progress);
    return { binding: collisions.bindingOf(name), mayBeAlias: looksLikeConflictName(name) && !names.index.get(name) };
  });
  if (!mayBeAlias) return binding;
  // Which conflict names exist is known only once the colliding files have been compared in full.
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
export async function listNames(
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

export async function listProvenCopies(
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

export function homesOfNames(directories: Directories, request: RequestOf<typeof homesOf>, { progress }: IncomingCall) {
  return directories.visit({ directory: request.directory, need: 'names', progress }, ({ names }) => ({
    homes: request.names.map((name) => names.homesOf(name)),
  }));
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
