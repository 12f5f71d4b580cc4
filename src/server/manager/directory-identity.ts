// A directory on several homes has the inode number and generation of one of its parts. The homes remember which, so
// that the choice survives the loss of that part, a change of manager, and clocks by which a later part looks older.
import { type Identity, isSameFile } from '../../base/files/attributes';
import { allFinished } from '../../base/tasks';
import { toHomeNames } from '../../net/rpc/messages/home-names';
import type { NodeId } from '../../net/rpc/rpc';
import type { DirectoryPart } from './directory-parts';
import type { EpochScope } from './epoch-scope';

/** The identity survives as long as any one of these homes does. */
const MAX_HOMES_TOLD = 8;

type Ranked = [NodeId, DirectoryPart];

function byAge([a, { local: one }]: Ranked, [b, { local: other }]: Ranked): number {
  if (one.isStandIn !== other.isStandIn) return one.isStandIn ? 1 : -1;
  const [born, otherBorn] = [one.attributes.birthtimeNs, other.attributes.birthtimeNs];
  return born === otherBorn ? a - b : born < otherBorn ? -1 : 1;
}

/** Sorts first the part that represents the directory: the one that most homes remember, or else the oldest. */
export function byRank(parts: ReadonlyMap<NodeId, DirectoryPart>): (one: Ranked, other: Ranked) => number {
  const known = [...parts.values()].flatMap(({ local }) => local.knownAs ?? []);
  const votesFor = ([, { local }]: Ranked) => known.filter((identity) => isSameFile(identity, local.attributes)).length;
  return (one, other) => votesFor(other) - votesFor(one) || byAge(one, other);
}

/** Tells the homes the directory's identity, unless they know it. */
export async function shareIdentity(scope: EpochScope, parts: ReadonlyMap<NodeId, DirectoryPart>): Promise<void> {
  const order = [...parts].sort(byRank(parts));
  const representative = order[0]?.[1].local.attributes;
  if (!representative) return;
  const knownAs: Identity = { ino: representative.ino, generation: representative.generation };
  const differs = ([, { local }]: Ranked) => !isSameFile(local.attributes, knownAs);
  // If another part looks as old, age cannot decide, so the representative's home must remember the choice too.
  const isContested = order.some(
    (part) => differs(part) && part[1].local.attributes.birthtimeNs <= representative.birthtimeNs,
  );
  const lacksIt = (part: Ranked, rank: number) => {
    const known = part[1].local.knownAs;
    return known ? !isSameFile(known, knownAs) : rank < MAX_HOMES_TOLD && (differs(part) || isContested);
  };
  const tell = async ([home, part]: Ranked) => {
    await scope.ask(home, toHomeNames.setIdentity, { part: part.local.attributes, knownAs: representative });
    part.local = { ...part.local, knownAs };
  };
  await allFinished(order.filter(lacksIt).map(tell));
}
