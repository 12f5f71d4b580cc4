// A rename that takes several homes is not atomic. So each of them first records the intent, and whoever is left after
// a failure finishes the rename from that record.
import { hasCode, interrupted } from '../../../base/errors';
import { nameOf, parentOf, type Path } from '../../../base/path';
import { allFinished } from '../../../base/tasks';
import { settingAt } from '../../../config/policies';
import type { Intent } from '../../../net/rpc/messages/fields';
import { toHomeNames } from '../../../net/rpc/messages/home-names';
import type { NodeId } from '../../../net/rpc/rpc';
import type { EpochScope } from '../epoch-scope';

/** Finishes the renames that were cut short. The root's manager does this before any name is served in a new view. */
export async function recoverRenames(scope: EpochScope, progress: () => void): Promise<void> {
  const { epoch, view } = scope;
  const list = (node: NodeId) => scope.ask(node, toHomeNames.listIntents, { epoch }, progress);
  const answers = await allFinished(view.up.map(list));
  const intents = new Map<number, Intent>();
  for (const intent of answers.flatMap((answer) => answer.intents)) {
    const other = intents.get(intent.id) ?? intent;
    const homes = [...new Set([...intent.homes, ...other.homes])];
    const fuller = other.targets.length > intent.targets.length ? other : intent;
    intents.set(intent.id, { ...fuller, homes, isOwed: intent.isOwed && other.isOwed });
  }
  for (const intent of intents.values()) await finish(scope, intent, progress);
}

/**
 * A directory's rename always goes forward. A file's does only if its source has the new name on some node that is up,
 * so that a target is never removed for a replacement that is out of reach. The intent is kept for the lost homes.
 */
async function finish(scope: EpochScope, intent: Intent, progress?: () => void): Promise<void> {
  const { epoch, view } = scope;
  const isRenamed = async () => {
    const answers = await allFinished(view.up.map((node) => scope.ask(node, toHomeNames.isRenamed, { epoch, intent })));
    return answers.some((answer) => answer.isRenamed);
  };
  const isDecided = intent.isOwed || (await isRenamed()) || intent.isDirectory;
  const absent = intent.homes.filter((node) => view.lost.includes(node));
  const rest = absent.length === 0 ? undefined : { ...intent, homes: absent, isOwed: isDecided };
  const tell = (node: NodeId, mustAct: boolean, left: Intent | undefined) =>
    scope.ask(node, toHomeNames.finishIntent, { epoch, intent, mustAct, rest: left }, progress);
  // All keep the intent until all have acted.
  const acting = isDecided ? view.up.filter((node) => !intent.isOwed || intent.homes.includes(node)) : [];
  await allFinished(acting.map((node) => tell(node, true, intent)));
  await allFinished(view.up.map((node) => tell(node, false, rest)));
}

type RenamePlan = Pick<Intent, 'id' | 'from' | 'to' | 'isDirectory'> & Record<'sources' | 'targets', readonly NodeId[]>;

/** Runs a rename's `steps`. If they take several homes, each holds the intent before any acts. */
export async function withIntent<T>(scope: EpochScope, plan: RenamePlan, steps: () => Promise<T>): Promise<T> {
  const { id, from, to, isDirectory } = plan;
  const { epoch } = scope;
  const homes = [...new Set([...plan.sources, ...plan.targets])];
  if (homes.length === 1) return steps();
  const examine = async (path: Path, nodes: readonly NodeId[]) => {
    if (isDirectory) return [];
    const request = { directory: parentOf(path), names: [nameOf(path)], depth: 'attributes' } as const;
    const answers = await allFinished(nodes.map((node) => scope.ask(node, toHomeNames.examine, request)));
    return answers.flatMap(({ files: [file] }) => file?.attributes ?? []);
  };
  const [sources = [], targets = []] = await allFinished([examine(from, plan.sources), examine(to, plan.targets)]);
  for (const home of homes) scope.checkIsUp(home);
  const intent = { id, from, to, isDirectory, sources, targets, homes, isOwed: false };
  // The secondaries act too, so the intent must outlast as many losses as the files do.
  const count = Math.max(homes.length, ...[from, to].map((path) => settingAt(scope.context.config, path, 'replicas')));
  const holders = [...new Set([...homes, ...scope.view.up])].slice(0, count);
  const forget = () => allFinished(holders.map((home) => scope.ask(home, toHomeNames.dropIntent, { epoch, id })));
  try {
    await allFinished(holders.map((home) => scope.command(home, toHomeNames.holdIntent, { epoch, intent })));
    const result = await steps();
    await retryWithinEpoch(scope, forget);
    return result;
  } catch (error) {
    const isCutShort = hasCode(error, 'EINPROGRESS', 'ESTALE');
    // It is ended now, since in a later view the intent could meet names that have been made again.
    const isSettled = await retryWithinEpoch(scope, isCutShort ? () => finish(scope, intent) : forget);
    throw isCutShort || !isSettled ? interrupted('a rename was cut short') : error;
  }
}

/** @returns false if the epoch ended first. Then `recoverRenames` does the rest in the next one. */
async function retryWithinEpoch(scope: EpochScope, work: () => Promise<unknown>): Promise<boolean> {
  while (!scope.isOver) {
    try {
      await work();
      return true;
    } catch {
      await scope.pauseBeforeRetry();
    }
  }
  return false;
}
