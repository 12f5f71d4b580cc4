// The steps that several kinds of change ask of the homes.
import { FsError, hasCode, ignoring } from '../../../base/errors';
import { checkExpected, type Expected } from '../../../base/files/expected';
import { join, type Name, type Path } from '../../../base/path';
import { allFinished } from '../../../base/tasks';
import type { ReadToken } from '../../../net/rpc/messages/fields';
import { toHomeFiles } from '../../../net/rpc/messages/home-files';
import { toHomeNames } from '../../../net/rpc/messages/home-names';
import { subscriptions } from '../../../net/rpc/messages/subscriptions';
import type { NodeId } from '../../../net/rpc/rpc';
import type { EpochScope } from '../epoch-scope';
import type { VirtualDirectory } from '../virtual-directory';

/**
 * Lets the mounts that hold a directory follow its rename to `path`, or its removal there. Call with no lock held. The
 * change has been made, so this does not fail.
 */
export async function awaitSubscribers(scope: EpochScope, homes: readonly NodeId[], path: Path): Promise<void> {
  await Promise.allSettled(homes.map((home) => scope.ask(home, subscriptions.awaitSubscribers, { path })));
}

/** Call with the name's lock held, before its file is replaced or removed. @throws EIDRM if another is expected. */
export async function checkFileIsExpected(directory: VirtualDirectory, name: Name, expected: readonly Expected[]) {
  const path = join(directory.path, name);
  const binding = expected.some((each) => each.path === path) ? directory.collisions.bindingOf(name) : undefined;
  const home = binding?.type === 'directory' ? undefined : binding?.homes[0];
  if (home === undefined) return;
  const { attributes } = await directory.scope.ask(home, toHomeFiles.stat, { path, wantsToken: false });
  if (attributes) checkExpected(expected, path, attributes);
}

/** Runs a change on `homes`. If it fails, they may not be as the manager believes, so they are asked again. */
export async function onHomes<T>(
  directory: VirtualDirectory,
  homes: readonly NodeId[],
  steps: () => Promise<T>,
): Promise<T> {
  try {
    return await steps();
  } catch (error) {
    if (hasCode(error, 'EINPROGRESS', 'ESTALE', 'EIO')) directory.distrust();
    else directory.markStale(homes.filter((home) => directory.parts.has(home)));
    throw error;
  }
}

/** For the equal files that are removed along with a name: by home, the change time at which each was proven equal. */
type Proofs = ReadonlyMap<NodeId, bigint>;
const NO_PROOFS: Proofs = new Map();

/** Call before the first step of a change, which discards the result of the comparison. */
export function proofsOf({ names, collisions }: VirtualDirectory, name: Name): Proofs {
  if (!names.colliding.has(name)) return NO_PROOFS;
  const copies = collisions.provenFilesOf(name).slice(1);
  return new Map(copies.map(({ node, provenCtimeNs }) => [node, provenCtimeNs]));
}

/** Removes the name from `homes`. One that has lost it already has done its part. @returns whether any had it. */
export async function removeCopies(
  directory: VirtualDirectory,
  name: Name,
  homes: readonly NodeId[],
  proofs: Proofs,
  operation = 0,
  readToken?: ReadToken,
): Promise<boolean> {
  const { scope, names, progress } = directory;
  const { epoch } = scope;
  const path = join(directory.path, name);
  const remove = async (home: NodeId) => {
    const isDirectory = names.typeAt(name, home) === 'directory';
    const request = {
      epoch,
      operation,
      isFromManager: true,
      path,
      isDirectory,
      readToken,
      provenCtimeNs: proofs.get(home),
    };
    const removed = await scope.command(home, toHomeNames.remove, request, progress).catch(ignoring('ENOENT'));
    directory.update(home, removed?.parent);
    names.set(name, home, undefined);
    return removed !== undefined;
  };
  return (await allFinished(homes.map(remove))).includes(true);
}

/** @throws ENOTEMPTY if any home has something in the subdirectory. */
async function checkEmpty(directory: VirtualDirectory, name: Name): Promise<void> {
  const { scope, names } = directory;
  const request = { epoch: scope.epoch, path: join(directory.path, name) };
  const answers = await allFinished(names.homesOf(name).map((home) => scope.ask(home, toHomeNames.isEmpty, request)));
  if (answers.some(({ isEmpty }) => !isEmpty)) throw new FsError('ENOTEMPTY');
}

/**
 * Recalls a subdirectory that is about to be removed or replaced. The check spares a busy tree the recall, and keeps two
 * renames from each waiting for the other's source. It is not final, since holders of ranges may still make names.
 */
export async function recallUnlessInUse(directory: VirtualDirectory, name: Name, by: number): Promise<void> {
  if (directory.attached.has(name)) await checkEmpty(directory, name);
  await directory.recall(name, by);
}

/** As `recallUnlessInUse`, after which the subdirectory is empty and stays so. */
export async function recallIfEmpty(directory: VirtualDirectory, name: Name, by: number): Promise<void> {
  await recallUnlessInUse(directory, name, by);
  await checkEmpty(directory, name);
}
