// Several nodes may have files of one name. Before that name changes, the files that differ get conflict names of their
// own, so that the change neither destroys nor uncovers one, and equal ones may be united into one replicated file.
import { FsError } from '../../../base/errors';
import { looksLikeConflictName, realNamesFor } from '../../../base/files/conflict-name';
import { join, type Name } from '../../../base/path';
import { allFinished } from '../../../base/tasks';
import { settingAt } from '../../../config/policies';
import { type ProvenFile, toHomeCopies } from '../../../net/rpc/messages/home-copies';
import { toHomeNames } from '../../../net/rpc/messages/home-names';
import type { NodeId } from '../../../net/rpc/rpc';
import type { ConflictLoser } from '../merge/collisions';
import type { VirtualDirectory } from '../virtual-directory';
import { AGAIN, type Visit } from '../visit';
import { onHomes } from './home-steps';

/** Another program may keep changing the copies. */
const MAX_ROUNDS = 8;

function keepChanging(): FsError {
  return new FsError('EBUSY', "the nodes' files of this name keep changing");
}

/** Whether changing `name` could uncover or destroy another node's different file. */
export function isUnresolved({ names, collisions }: VirtualDirectory, name: Name): boolean {
  if (names.colliding.size === 0) return false;
  return names.colliding.has(name) ? !collisions.isProven(name) : collisions.aliases.get(name) !== undefined;
}

/** Like `isUnresolved`, but trusts no earlier comparison. */
export function mayNeedResolving({ names }: VirtualDirectory, name: Name): boolean {
  return names.colliding.size > 0 && (names.colliding.has(name) || looksLikeConflictName(name));
}

/**
 * Waits until `name` may change: older tokens have run out, and its only other files are proven copies that nobody has
 * open and that have no other link. Every other file under it gets a conflict name of its own. With `unite`, the copies
 * then become one file with one primary.
 */
export function resolveConflicts(visit: Visit, name: Name, unite = false): Promise<void> {
  const inQuestion = (directory: VirtualDirectory) => {
    if (!mayNeedResolving(directory, name)) return undefined;
    return directory.names.index.get(name) ? [name] : realNamesFor(name, directory.names.colliding);
  };
  return withProof(visit, inQuestion, async (directory) => {
    const { names, collisions, scope } = directory;
    const realName = collisions.aliases.get(name)?.realName ?? name;
    if (!names.colliding.has(realName)) return undefined;
    collisions.separate(realName, await copiesInUse(directory, realName));
    const losers = collisions.losersOf(realName);
    // Otherwise each of the equal files would get replicas of its own.
    const isToUnite = unite || settingAt(scope.context.config, join(directory.path, name), 'replicas') > 1;
    if (losers.length === 0) return isToUnite ? uniteCopies(directory, name, true, visit.progress) : undefined;
    await renameLosers(directory, realName, losers);
    return AGAIN;
  });
}

/** Unites the file that has `name` with those of its equals that can follow its changes. It renames and removes nothing. */
export function uniteEquals(visit: Visit, name: Name): Promise<void> {
  const inQuestion = ({ names }: VirtualDirectory) => (names.colliding.has(name) ? [name] : undefined);
  return withProof(visit, inQuestion, (directory) => uniteCopies(directory, name, false, visit.progress));
}

/** Lets older tokens run out. If names are in question, compares their files in full and runs `work` under the lock. */
function withProof(
  visit: Visit,
  inQuestion: (directory: VirtualDirectory) => Name[] | undefined,
  work: (directory: VirtualDirectory) => Promise<typeof AGAIN | undefined>,
): Promise<void> {
  const { scope, progress } = visit;
  let rounds = 0;
  return visit.run(async (directory) => {
    const { collisions } = directory;
    await scope.sleepUntil(scope.graceEndMs);
    const names = inQuestion(directory);
    if (!names) return undefined;
    if (++rounds > MAX_ROUNDS) throw keepChanging();
    await collisions.compareAhead(collisions.dueOf(names, Infinity), 'proof', progress);
    return directory.lock.writing(async () => {
      if (directory.isRetired || !directory.isMerged) return AGAIN;
      await collisions.judge(collisions.dueOf(names, Infinity), 'proof', progress);
      for (const name of names)
        if (collisions.hasEqualBirthTimes(name))
          await scope.sharedStores.probe(directory.names.homesOf(name), progress);
      return work(directory);
    });
  });
}

async function copiesInUse({ scope, path, collisions }: VirtualDirectory, name: Name): Promise<NodeId[]> {
  const check = async ({ node, provenCtimeNs }: ProvenFile) => {
    const { isPlainCopy } = await scope.ask(node, toHomeNames.checkCopy, { path: join(path, name), provenCtimeNs });
    return isPlainCopy ? [] : [node];
  };
  return (await allFinished(collisions.provenFilesOf(name).slice(1).map(check))).flat();
}

/** @param isForChange The file is about to change, so a copy that cannot follow it gets a conflict name. */
async function uniteCopies(directory: VirtualDirectory, name: Name, isForChange: boolean, progress: () => void) {
  const { scope, names, collisions, path } = directory;
  const [primary, ...others] = collisions.provenFilesOf(name);
  if (!primary || others.length === 0) return undefined;
  await directory.recall(name);
  const request = { epoch: scope.epoch, path: join(path, name), provenCtimeNs: primary.provenCtimeNs, others };
  const { refused } = await onHomes(directory, names.homesOf(name), () =>
    scope.ask(primary.node, toHomeCopies.unite, request, progress),
  );
  if (!refused) return AGAIN;
  if (isForChange) collisions.separate(name, refused);
  const losers = collisions.losersOf(name);
  for (const { node } of others) if (!refused.includes(node)) names.set(name, node, undefined);
  if (isForChange && losers.length > 0) await renameLosers(directory, name, losers);
  return undefined;
}

async function renameLosers(directory: VirtualDirectory, name: Name, losers: readonly ConflictLoser[]): Promise<void> {
  const { scope, names, path } = directory;
  await directory.tokens.recallNames([name, ...losers.map(({ alias }) => alias)]);
  for (const { group, alias } of losers) {
    const [from, to] = [join(path, name), join(path, alias)];
    const request = { epoch: scope.epoch, operation: 0, isFromManager: true, from, to, replace: false };
    for (const home of group.homes) {
      directory.update(
        home,
        (await onHomes(directory, [home], () => scope.ask(home, toHomeNames.rename, request))).parent,
      );
      names.set(name, home, undefined);
      names.set(alias, home, group.type);
    }
  }
}

/** Runs a change to an existing name, with its lock held, once its conflicts are resolved. */
export async function changeName<T>(visit: Visit, name: Name, change: (directory: VirtualDirectory) => Promise<T>) {
  for (let round = 0; round < MAX_ROUNDS; round++) {
    const outcome = await visit.withName(name, async (directory) => {
      const isHeldUp = round === 0 ? mayNeedResolving(directory, name) : isUnresolved(directory, name);
      if (isHeldUp || visit.scope.nowMs() < visit.scope.graceEndMs) return undefined;
      return { result: await change(directory) };
    });
    if (outcome) return outcome.result;
    await resolveConflicts(visit, name);
  }
  throw keepChanging();
}
