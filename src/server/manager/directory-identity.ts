// A directory on several homes goes by the identity of one of its parts. The homes remember which, so that it outlasts the
// loss of that part, a change of manager, and clocks by which a later part looks older.
import { type Identity, isSameFile } from '../../base/files/attributes';
import { allFinished } from '../../base/locks';
import { toHomeNames } from '../../net/rpc/messages/home-names';
import type { NodeId } from '../../net/rpc/rpc';
import type { DirectoryPart } from './directory-parts';
import type { EpochScope } from './epoch-scope';

/** One that is left is enough. */
const MAX_HOMES_TOLD = 8;

type Ranked = [NodeId, DirectoryPart];

function byAge([a, { local: one }]: Ranked, [b, { local: other }]: Ranked): number {
  if (one.isStandIn !== other.isStandIn) return one.isStandIn ? 1 : -1;
  const [born, otherBorn] = [one.attributes.birthtimeNs, other.attributes.birthtimeNs];
  return born === otherBorn ? a - b : born < otherBorn ? -1 : 1;
}

/** Puts first the part that speaks for the directory: the one that the homes know it by, or else the oldest. */
export function byRank(parts: ReadonlyMap<NodeId, DirectoryPart>): (one: Ranked, other: Ranked) => number {
  const known = [...parts.values()].flatMap(({ local }) => local.knownAs ?? []);
  const votesFor = ([, { local }]: Ranked) => known.filter((identity) => isSameFile(identity, local.attributes)).length;
  return (one, other) => votesFor(other) - votesFor(one) || byAge(one, other);
}

/** Tells the homes what the directory goes by, unless they know. */
export async function shareIdentity(scope: EpochScope, parts: ReadonlyMap<NodeId, DirectoryPart>): Promise<void> {
  const order = [...parts].sort(byRank(parts));
  const representative = order[0]?.[1].local.attributes;
  if (!representative) return;
  const knownAs: Identity = { ino: representative.ino, generation: representative.generation };
  const differs = ([, { local }]: Ranked) => !isSameFile(local.attributes, knownAs);
  // Should a part that looks no younger forget, the speaker's own word must decide.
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
