// This folder makes the changes to names. Each follows the same steps: lock the name, check it, recall the tokens that
// cover it, have the homes act, and record the result in the virtual directory. This file has all but rename and link.
import { FsError, hasCode, ignoring, stalePath } from '../../../base/errors';
import { typeOf } from '../../../base/files/attributes';
import { looksLikeConflictName } from '../../../base/files/conflict-name';
import { join } from '../../../base/path';
import { allFinished } from '../../../base/tasks';
import type { RequestOf } from '../../../net/rpc/message';
import { toHomeCopies } from '../../../net/rpc/messages/home-copies';
import { toHomeFiles } from '../../../net/rpc/messages/home-files';
import { toHomeNames } from '../../../net/rpc/messages/home-names';
import type { toManager } from '../../../net/rpc/messages/manager';
import type { NodeId, PeerId } from '../../../net/rpc/rpc';
import type { DirectoryPart } from '../directory-parts';
import { endRanges } from '../merge/dirmerge';
import { AGAIN, type Visit } from '../visit';
import { changeName, resolveConflicts } from './conflicts';
import {
  awaitSubscribers,
  checkFileIsExpected,
  onHomes,
  proofsOf,
  recallIfEmpty,
  recallUnlessInUse,
  removeCopies,
} from './home-steps';

type Messages = typeof toManager;
const OWNER_MAY_LIST = 0o500;

/** Where a create is ordered. The name is checked and made under its lock, which makes `O_EXCL` atomic across nodes. */
export async function createName(visit: Visit, request: RequestOf<Messages['create']>) {
  const { directory: path, name, file, home, open, by, operation, expected } = request;
  const { scope } = visit;
  if (looksLikeConflictName(name)) await resolveConflicts(visit, name);
  for (;;) {
    const created = await visit.withName(name, async (directory) => {
      directory.checkIsExpected(expected);
      if (directory.names.index.get(name)) throw new FsError('EEXIST');
      if (!directory.parts.has(home) || scope.nowMs() < scope.graceEndMs) return undefined;
      await directory.recall(name, by);
      const change = { epoch: scope.epoch, operation, isFromManager: true, path: join(path, name), file, open };
      const made = await onHomes(directory, [home], () =>
        scope.command(home, toHomeNames.create, change).catch(parentIsGone),
      );
      directory.names.set(name, home, typeOf(file.mode));
      directory.update(home, made.parent);
      return made;
    });
    if (created) return created;
    await scope.sleepUntil(scope.graceEndMs);
    await visit.addHome(home);
  }
}

/** Another program has removed the home's directory. ESTALEPATH makes the caller look the directory up again. */
function parentIsGone(error: unknown): never {
  throw hasCode(error, 'ENOENT', 'ENOTDIR') ? stalePath() : error;
}

export async function removeName(visit: Visit, request: RequestOf<Messages['remove']>): Promise<void> {
  const { name, isDirectory, by, operation, expected, readToken } = request;
  const homes = await changeName(visit, name, async (directory) => {
    directory.checkIsExpected(expected);
    const type = directory.collisions.bindingOf(name)?.type;
    if (type === undefined) throw new FsError('ENOENT');
    if (isDirectory !== (type === 'directory')) throw new FsError(isDirectory ? 'ENOTDIR' : 'EISDIR');
    const [homes, proofs] = [directory.names.homesOf(name), proofsOf(directory, name)];
    if (expected) await checkFileIsExpected(directory, name, expected);
    if (!isDirectory) await directory.recall(name, by);
    // With one home, its own rmdir(2) is the final check.
    else await (homes.length > 1 ? recallIfEmpty : recallUnlessInUse)(directory, name, by);
    const wasThere = await onHomes(directory, homes, async () => {
      // Only the last home records the operation, so that a removal which is cut short counts as not done.
      const [others, last] = [homes.slice(0, -1), homes.slice(-1)];
      const first = await removeCopies(directory, name, others.slice(0, 1), proofs);
      const rest = await removeCopies(directory, name, others.slice(1), proofs);
      return (await removeCopies(directory, name, last, proofs, operation, readToken)) || first || rest;
    });
    if (!wasThere) throw new FsError('ENOENT');
    return homes;
  });
  if (isDirectory) await awaitSubscribers(visit.scope, homes, join(visit.path, name));
}

/** Asks every node whether it has made a change. The name's lock ensures that this manager is no longer at it. */
export async function outcome(visit: Visit, { epoch, name, operation }: RequestOf<Messages['outcome']>) {
  const { scope } = visit;
  const ask = async (home: NodeId) => ({ home, ...(await scope.ask(home, toHomeNames.outcome, { epoch, operation })) });
  const askAll = () => allFinished(scope.view.up.map(ask));
  const answers = (await visit.withName(name, askAll).catch(ignoring('ESTALEPATH'))) ?? (await askAll());
  const [handle] = answers.flatMap(({ home, done }) => (done?.opened ? { home, opened: done.opened } : []));
  const isDone = answers.some(({ done }) => done);
  if (isDone) await catchUp(visit).catch(ignoring('ESTALEPATH'));
  return { isDone, handle };
}

/** Names may have been given out before a change that was cut short was made, and its caller is about to return. */
async function catchUp(visit: Visit): Promise<void> {
  const directory = visit.directories.peek(visit.path);
  if (!directory?.isDistrusted) return;
  directory.invalidate();
  await visit.run(() => undefined);
}

/** Makes `node`, which has a copy of the file, its home in place of the caller. */
export async function handOver(
  visit: Visit,
  { epoch, name, ino, node }: RequestOf<Messages['handOver']>,
  from: PeerId,
) {
  await visit.addHome(node);
  await changeName(visit, name, async (directory) => {
    const { names, parts, scope, path } = directory;
    const type = names.typeAt(name, from);
    if (type === undefined || names.homesOf(name).length > 1 || !parts.has(node))
      throw new FsError('ESTALE', 'its name has changed');
    await directory.recall(name);
    const request = { epoch, path: join(path, name), ino, node };
    await onHomes(directory, [from, node], () => scope.ask(from, toHomeCopies.handOver, request));
    names.set(name, from, undefined);
    names.set(name, node, type);
  });
}

/** Makes a stand-in for a subdirectory on `home`: for its manager, or for a caller who found it only on lost nodes. */
export async function addSubdirectoryHome(visit: Visit, request: RequestOf<Messages['addSubdirectoryHome']>) {
  const { epoch, name, attachment, home, like } = request;
  const { scope } = visit;
  await visit.addHome(home);
  await changeName(visit, name, async (directory) => {
    if (!directory.parts.has(home)) return;
    if (attachment === undefined) {
      if (directory.names.homesOf(name).some((node) => scope.view.up.includes(node))) return;
      await directory.recall(name);
    }
    // The subdirectory has been retired meanwhile, so its manager will start over.
    else if ((directory.attached.get(name) ?? 0) < attachment) return;
    // A writer's link count adds others' subdirectories to its own, and would count this one twice.
    if (directory.tokens.ranges.isWriter(home)) await directory.tokens.recallNames([]);
    const standIn = { epoch, path: join(visit.path, name), like };
    const made = await onHomes(directory, [home], () =>
      scope.ask(home, toHomeNames.makeStandIn, standIn).catch(parentIsGone),
    );
    directory.names.set(name, home, 'directory');
    directory.update(home, made.parent, true);
  });
}

/** Changes the directory's own attributes, on all its homes. */
export function setAttributes(visit: Visit, request: RequestOf<Messages['setAttributes']>) {
  const { directory: path, changes, by, expected } = request;
  const { scope, progress } = visit;
  const change = () =>
    visit.withWhole(async (directory) => {
      const { tokens, parts } = directory;
      await scope.sleepUntil(scope.graceEndMs);
      await endRanges(directory, tokens.ranges.writers(), progress);
      if (parts.size === 0) return AGAIN;
      directory.checkIsExpected(expected);
      const modes = [directory.describe().attributes.mode, changes.mode ?? OWNER_MAY_LIST];
      // Whether a home can read its part may change, and with it the names that are known.
      const mayChangeAccess =
        changes.mode !== undefined && modes.some((mode) => (mode & OWNER_MAY_LIST) !== OWNER_MAY_LIST);
      await (mayChangeAccess ? tokens.recallAll() : tokens.recallAttributes(by));
      directory.rightsGiven = undefined;
      const toPart = { operation: 0, path, changes, isDirectory: true };
      const apply = async ([home, part]: [NodeId, DirectoryPart]) => {
        const { attributes } = await scope.command(home, toHomeFiles.setAttributes, toPart).catch(parentIsGone);
        part.local = { ...part.local, attributes };
      };
      await onHomes(directory, [...parts.keys()], () => allFinished([...parts].map(apply)));
      if (changes.mtimeNs !== undefined) directory.times.noteSet(parts);
      if (mayChangeAccess) directory.invalidate();
      return { attributes: directory.describe().attributes };
    });
  return visit.directories.modeLocks.holding(path, change);
}
