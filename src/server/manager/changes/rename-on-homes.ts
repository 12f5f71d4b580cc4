import { hasCode } from '../../../base/errors';
import { join } from '../../../base/path';
import { allFinished } from '../../../base/tasks';
import type { ReplyOf, RequestOf } from '../../../net/rpc/message';
import { toHomeNames } from '../../../net/rpc/messages/home-names';
import type { toManager } from '../../../net/rpc/messages/manager';
import type { NodeId } from '../../../net/rpc/rpc';
import type { VirtualDirectory } from '../virtual-directory';
import { pastTheFirstStep, proofsOf, removeCopies } from './home-steps';

/**
 * Renames on the source's homes and removes the target's other copies. Whatever destroys the target comes last, so that
 * the steps before a refusal can be undone.
 */
export async function renameOnHomes(
  directory: VirtualDirectory,
  { name, from, type, homes, operation }: RequestOf<typeof toManager.takeTarget>,
): Promise<ReplyOf<typeof toManager.takeTarget>> {
  const { scope, names } = directory;
  const to = join(directory.path, name);
  const change = { epoch: scope.epoch, operation, isFromManager: true };
  const [replaced, proofs] = [names.homesOf(name), proofsOf(directory, name)];
  const renamed = new Set<NodeId>();
  const replies = new Map<NodeId, ReplyOf<typeof toHomeNames.rename>>();

  const rename = async (home: NodeId) => {
    // A file that another program has just put there is one that the user did not ask to replace.
    const replace = replaced.includes(home);
    const request = { ...change, from, to, replace, provenCtimeNs: proofs.get(home) };
    const reply = await scope.command(home, toHomeNames.rename, request, directory.progress);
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
  await pastTheFirstStep(async () => {
    await allFinished(adding.map(renameOrUnlink)).catch(undo);
    await allFinished(replacing.map(renameOrUnlink)).catch(undoIfTargetIsLeft);
    await removeCopies(directory, name, elsewhere, proofs).catch(undoIfTargetIsLeft);
  });
  return {
    outcome: 'done',
    otherHomes: elsewhere,
    sourceParents: homes.map((home) => replies.get(home)?.sourceParent),
  };
}
