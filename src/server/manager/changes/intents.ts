import { settingAt } from '../../../config/policies';
import { hasCode, interrupted } from '../../../base/errors';
import { allFinished } from '../../../base/locks';
import { nameOf, parentOf, type Path } from '../../../base/path';
import type { Intent } from '../../../net/rpc/messages/fields';
import { toHomeNames } from '../../../net/rpc/messages/home-names';
import type { NodeId } from '../../../net/rpc/rpc';
import type { Term } from '../term';

/** What the root's manager does before any name is served in a new view: it finishes the renames that were cut short. */
export async function callTheRoll(term: Term, progress: () => void): Promise<void> {
  const { epoch, view } = term;
  const answers = await allFinished(view.up.map((node) => term.ask(node, toHomeNames.rollCall, { epoch }, progress)));
  const intents = new Map<number, Intent>();
  for (const intent of answers.flatMap((answer) => answer.intents)) {
    const other = intents.get(intent.id) ?? intent;
    const homes = [...new Set([...intent.homes, ...other.homes])];
    const fuller = other.targets.length > intent.targets.length ? other : intent;
    intents.set(intent.id, { ...fuller, homes, isOwed: intent.isOwed && other.isOwed });
  }
  for (const intent of intents.values()) await finish(term, intent, progress);
}

/**
 * A directory's rename always goes forward. A file's does only if its source has the new name somewhere, so that a
 * target is never removed for a successor that is out of reach. What a lost node has still to do waits for it.
 */
async function finish(term: Term, intent: Intent, progress?: () => void): Promise<void> {
  const { epoch, view } = term;
  const hasArrived = async () => {
    const answers = await allFinished(view.up.map((node) => term.ask(node, toHomeNames.hasArrived, { epoch, intent })));
    return answers.some((answer) => answer.hasArrived);
  };
  const isDecided = intent.isOwed || (await hasArrived()) || intent.isDirectory;
  const absent = intent.homes.filter((node) => view.lost.includes(node));
  const rest = absent.length === 0 ? undefined : { ...intent, homes: absent, isOwed: isDecided };
  const tell = (node: NodeId, mustAct: boolean, left: Intent | undefined) =>
    term.ask(node, toHomeNames.finish, { epoch, intent, mustAct, rest: left }, progress);
  // All keep the intent until all have acted.
  const acting = isDecided ? view.up.filter((node) => !intent.isOwed || intent.homes.includes(node)) : [];
  await allFinished(acting.map((node) => tell(node, true, intent)));
  await allFinished(view.up.map((node) => tell(node, false, rest)));
}

export interface Plan {
  readonly operation: number;
  readonly from: Path;
  readonly to: Path;
  readonly isDirectory: boolean;
  readonly sources: readonly NodeId[];
  readonly targets: readonly NodeId[];
}

/** Runs a rename's `steps`. If they take several homes, each holds the intent before any acts. */
export async function intending<T>(term: Term, plan: Plan, steps: () => Promise<T>): Promise<T> {
  const { operation: id, from, to, isDirectory } = plan;
  const { epoch } = term;
  const homes = [...new Set([...plan.sources, ...plan.targets])];
  if (homes.length === 1) return steps();
  const examine = (path: Path, nodes: readonly NodeId[]) =>
    isDirectory ? Promise.resolve([]) : identify(term, path, nodes);
  const [sources = [], targets = []] = await allFinished([examine(from, plan.sources), examine(to, plan.targets)]);
  for (const home of homes) term.checkIsUp(home);
  const intent = { id, from, to, isDirectory, sources, targets, homes, isOwed: false };
  // The secondaries act too, so the intent must outlast as many losses as the files do.
  const count = Math.max(homes.length, ...[from, to].map((path) => settingAt(term.context.config, path, 'replicas')));
  const holders = [...new Set([...homes, ...term.view.up])].slice(0, count);
  const forget = () => allFinished(holders.map((home) => term.ask(home, toHomeNames.forget, { epoch, id })));
  try {
    await allFinished(holders.map((home) => term.order(home, toHomeNames.intend, { epoch, intent })));
    const result = await steps();
    await insisting(term, forget);
    return result;
  } catch (error) {
    const isCutShort = hasCode(error, 'EINPROGRESS', 'ESTALE');
    // Left to a later view, an intent could meet names that have been made again since.
    const isSettled = await insisting(term, isCutShort ? () => finish(term, intent) : forget);
    throw isCutShort || !isSettled ? interrupted('a rename was cut short') : error;
  }
}

/** @returns false if the term ended first. Then the next one's roll call sees to it. */
async function insisting(term: Term, work: () => Promise<unknown>): Promise<boolean> {
  while (!term.isOver) {
    try {
      await work();
      return true;
    } catch {
      await term.awaitNews();
    }
  }
  return false;
}

async function identify(term: Term, path: Path, homes: readonly NodeId[]) {
  const request = { directory: parentOf(path), names: [nameOf(path)], depth: 'attributes' } as const;
  const answers = await allFinished(homes.map((home) => term.ask(home, toHomeNames.examine, request)));
  return answers.flatMap(({ files: [file] }) => (file ? [file.attributes] : []));
}
