import { sleep } from '../../../base/clock';
import { FsError, hasCode, interrupted } from '../../../base/errors';
import { expectedAt } from '../../../base/files/expected';
import { isWithin, join, nameOf, parentOf, type Path } from '../../../base/path';
import { allFinished } from '../../../base/tasks';
import { patienceMsOf } from '../../../cluster/timing';
import type { ReplyOf, RequestOf } from '../../../net/rpc/message';
import { toHomeNames } from '../../../net/rpc/messages/home-names';
import { toManager } from '../../../net/rpc/messages/manager';
import type { NodeId } from '../../../net/rpc/rpc';
import type { VirtualDirectory } from '../virtual-directory';
import type { Visit } from '../visit';
import { changeName, isUnresolved, mayNeedResolving, resolveConflicts } from './conflicts';
import { awaitSubscribers, checkFileIsExpected, onHomes, proofsOf, recallIfEmpty, removeCopies } from './home-steps';
import { withIntent } from './intents';

type Messages = typeof toManager;
type RenameOrLink = RequestOf<Messages['renameOrLink']>;
type TargetRequest = RequestOf<Messages['takeTarget']>;
type Outcome = ReplyOf<Messages['takeTarget']>;

const BUSY: Outcome = { outcome: 'busy', sourceParents: [] };
const MAX_BACKOFF_MS = 50;

/**
 * Runs on the manager of the source's directory, and is where a rename is ordered. It holds the source name while the
 * target's manager takes the target name and has the homes act. If the target is not free at once, it lets the source
 * go and starts over, so two renames never wait for each other.
 */
export async function renameOrLink(visit: Visit, request: RenameOrLink) {
  const { scope, progress } = visit;
  const { clock, random, config } = scope.context;
  const { directory: path, name, to, kind, by, operation, expected } = request;
  const from = join(path, name);
  const target = { epoch: scope.epoch, directory: parentOf(to), name: nameOf(to) };
  const targetManager = scope.view.managerOf(target.directory);
  let deadlineMs = Infinity;

  for (let attempt = 0; scope.nowMs() < deadlineMs; attempt++) {
    // Equal files must be one before they get a second name, or a write through either would part them.
    if (kind === 'link') await resolveConflicts(visit, name, true);
    const { reply, homes, type } = await changeName(visit, name, async (directory) => {
      directory.checkIsExpected(expected);
      const type = directory.collisions.bindingOf(name)?.type;
      if (type === undefined) throw new FsError('ENOENT');
      const homes = directory.names.homesOf(name);
      for (const home of homes) scope.checkIsUp(home);
      if (isSamePath(request, from, type === 'directory'))
        return { reply: { ...BUSY, outcome: 'same-file' }, homes, type };
      if (kind !== 'link') await directory.recall(name, by);
      const targetRequest = { ...target, by, operation, expected, from, type, homes, kind, isPrepared: attempt > 0 };
      const take = () => scope.command(targetManager, toManager.takeTarget, targetRequest, directory.tellVisitors);
      const reply = await onHomes(directory, homes, take);
      if (reply.outcome === 'done' && kind !== 'link') {
        homes.forEach((home, index) => {
          directory.names.set(name, home, undefined);
          directory.update(home, reply.sourceParents[index]);
        });
      }
      return { reply, homes, type };
    });
    if (reply.outcome === 'done' && type === 'directory')
      await awaitSubscribers(scope, [...homes, ...(reply.otherHomes ?? [])], to);
    if (reply.outcome !== 'busy') return { attributes: reply.attributes };
    if (attempt > 0) await sleep(clock, random.fraction() * Math.min(MAX_BACKOFF_MS, 2 ** attempt));
    await scope.ask(targetManager, toManager.prepareTarget, { ...target, homes }, progress);
    // The deadline starts only now, since comparing the copies of either name may rightly have taken minutes.
    if (attempt === 0) deadlineMs = scope.nowMs() + patienceMsOf(config);
  }
  throw new FsError('EIO', 'the target stayed busy');
}

/** Decides the cases in which one path lies within the other. @throws as rename(2) or link(2) would. */
function isSamePath({ to, kind }: RenameOrLink, from: Path, isDirectory: boolean): boolean {
  if (isWithin(from, to)) {
    if (kind !== 'rename') throw new FsError('EEXIST');
    if (from !== to) throw new FsError('ENOTEMPTY');
    return true;
  }
  if (!isWithin(to, from)) return false;
  if (!isDirectory) throw new FsError('ENOTDIR');
  if (kind !== 'link') throw new FsError('EINVAL');
  return false;
}

/** Does the slow work for which `takeTarget` has said "busy", while the source's manager holds no lock. */
export async function prepareTarget(visit: Visit, { name, homes }: RequestOf<Messages['prepareTarget']>) {
  await resolveConflicts(visit, name);
  for (const home of homes) await visit.addHome(home);
  await visit.withName(name, () => undefined);
}

/** Runs on the manager of the target's directory. Wherever it would have to wait for a lock, it says "busy" instead. */
export function takeTarget(
  { directories, scope, progress }: Visit,
  request: TargetRequest,
): Outcome | Promise<Outcome> {
  const { name, homes, isPrepared } = request;
  const directory = directories.peek(request.directory);
  if (!directory?.wantsNames || !directory.isMerged || directory.nameLocks.isHeld(name)) return BUSY;
  if (!homes.every((home) => directory.parts.has(home))) return BUSY;
  if (isPrepared ? isUnresolved(directory, name) : mayNeedResolving(directory, name)) return BUSY;
  const takeName = () => {
    directory.incomingRenames.add(progress);
    return directory.nameLocks
      .holding(name, () => changeTarget(directory, request))
      .finally(() => directory.incomingRenames.delete(progress));
  };
  // Within one directory the caller holds its lock already.
  if (parentOf(request.from) === directory.path) return takeName();
  const isFresh = isPrepared ? directory.isUsable : directory.isCurrent && scope.hasLease;
  if (!isFresh || directory.lock.hasWriter || scope.nowMs() < scope.graceEndMs) return BUSY;
  directory.lastUsedMs = directory.scope.nowMs();
  return directory.lock.reading(takeName);
}

async function changeTarget(directory: VirtualDirectory, request: TargetRequest): Promise<Outcome> {
  const { name, type, kind, by } = request;
  directory.checkIsExpected(request.expected);
  await directory.revalidate(name);
  // In a directory that cannot be listed, a collision shows only now that the homes have been asked for the name.
  if (isUnresolved(directory, name)) return BUSY;
  const replaced = directory.collisions.bindingOf(name)?.type;
  if (replaced !== undefined && kind !== 'rename') throw new FsError('EEXIST');
  if (type === 'directory' && kind === 'link') throw new FsError('EPERM');
  if (replaced !== undefined && (replaced === 'directory') !== (type === 'directory'))
    throw new FsError(type === 'directory' ? 'ENOTDIR' : 'EISDIR');
  if (replaced !== undefined && request.expected) await checkFileIsExpected(directory, name, request.expected);
  await (replaced === 'directory' ? recallIfEmpty(directory, name, by) : directory.recall(name, by));
  const { operation, from, homes: sources } = request;
  const [to, targets] = [join(directory.path, name), directory.names.homesOf(name)];
  const plan = { id: operation, from, to, isDirectory: type === 'directory', sources, targets };
  return onHomes(directory, [...sources, ...targets], () =>
    kind === 'link'
      ? linkOnHomes(directory, request)
      : withIntent(directory.scope, plan, () => renameOnHomes(directory, request)),
  ).catch(async (error: unknown) => {
    // Another program has just made the target. It can be replaced like any other, once it is known.
    if (kind === 'rename' && hasCode(error, 'EEXIST') && (await directory.probe(name, sources))) return BUSY;
    throw error;
  });
}

async function linkOnHomes(directory: VirtualDirectory, request: TargetRequest): Promise<Outcome> {
  const { epoch, name, from, type, homes, operation, expected } = request;
  const [home] = homes;
  if (home === undefined || homes.length > 1) return BUSY;
  const to = join(directory.path, name);
  const link = { epoch, operation, isFromManager: true, from, to, expected: expectedAt(expected, from) };
  const { attributes, parent } = await directory.scope.command(home, toHomeNames.link, link, directory.progress);
  directory.names.set(name, home, type);
  directory.update(home, parent);
  return { outcome: 'done', sourceParents: [], attributes };
}

/**
 * Renames on the source's homes and removes the target's other copies. Whatever destroys the target comes last, so that
 * the steps before a refusal can be undone.
 */
async function renameOnHomes(directory: VirtualDirectory, request: TargetRequest): Promise<Outcome> {
  const { name, from, type, homes, operation } = request;
  const { scope, names } = directory;
  const to = join(directory.path, name);
  const change = { epoch: scope.epoch, operation, isFromManager: true };
  const [replaced, proofs] = [names.homesOf(name), proofsOf(directory, name)];
  const renamed = new Set<NodeId>();
  const replies = new Map<NodeId, ReplyOf<typeof toHomeNames.rename>>();

  const rename = async (home: NodeId) => {
    // A file that another program has just put there is one that the user did not ask to replace.
    const replace = replaced.includes(home);
    const step = { ...change, from, to, replace, provenCtimeNs: proofs.get(home) };
    const reply = await scope.command(home, toHomeNames.rename, step, directory.progress);
    replies.set(home, reply);
    if (reply.isSameFile) return false;
    renamed.add(home);
    names.set(name, home, type);
    directory.update(home, reply.parent);
    return true;
  };
  const renameOrUnlink = async (home: NodeId) => {
    if (await rename(home)) return;
    const { parent } = await scope.command(home, toHomeNames.remove, { ...change, path: from, isDirectory: false });
    replies.set(home, { isSameFile: true, sourceParent: parent });
  };
  const renameBack = async (home: NodeId) => {
    await scope.command(home, toHomeNames.rename, { ...change, from: to, to: from, replace: false });
    names.set(name, home, undefined);
  };
  const undo = async (error: unknown): Promise<never> => {
    // A rename that was cut short is finished from its intent instead.
    if (!hasCode(error, 'EINPROGRESS', 'ESTALE')) await Promise.allSettled([...renamed].map(renameBack));
    throw error;
  };
  const undoIfTargetIsLeft = (error: unknown): Promise<never> => {
    // A home that refused still has the target. One that did not answer may not.
    if (hasCode(error, 'EIO')) throw error;
    return undo(error);
  };

  // First the homes that gain the name, then those where it replaces the target, then the target's other homes.
  const adding = homes.filter((home) => !replaced.includes(home));
  const replacing = homes.filter((home) => replaced.includes(home));
  const elsewhere = replaced.filter((home) => !homes.includes(home));
  const first = adding.shift() ?? replacing.shift();
  if (first === undefined || !(await rename(first))) return { outcome: 'same-file', sourceParents: [] };
  try {
    await allFinished(adding.map(renameOrUnlink)).catch(undo);
    await allFinished(replacing.map(renameOrUnlink)).catch(undoIfTargetIsLeft);
    await removeCopies(directory, name, elsewhere, proofs).catch(undoIfTargetIsLeft);
  } catch (error) {
    // ESTALE would invite a retry of something that has partly happened.
    throw hasCode(error, 'ESTALE') ? interrupted('the list of nodes changed in the middle of the change') : error;
  }
  const sourceParents = homes.map((home) => replies.get(home)?.sourceParent);
  return { outcome: 'done', otherHomes: elsewhere, sourceParents };
}
