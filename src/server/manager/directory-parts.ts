import { type Identity, isSameFile } from '../../base/files/attributes';
import { LazySet } from '../../base/lazy-collections';
import { allFinished } from '../../base/tasks';
import type { DirectoryStat } from '../../net/rpc/messages/fields';
import { toHomeNames } from '../../net/rpc/messages/home-names';
import type { NodeId } from '../../net/rpc/rpc';
import type { EpochScope } from './epoch-scope';

/** The identity survives as long as any one of these homes does. */
const MAX_HOMES_TOLD = 8;

/** A part is one home's directory of a path. This is what the manager knows of it. */
export interface DirectoryPart {
  local: DirectoryStat;
  /** The version of its names that the manager has, to be shown to the home at the next reading. 0 for none. */
  stamp: number;
  /** A `listed` part's names are merged. A `large` one is read on demand, an `unreadable` one asked name by name. */
  readonly state: 'listed' | 'large' | 'unreadable';
  summaryId: number;
  /** It has changed since tokens were last recalled whole, perhaps in ways that its home had not noticed by then. */
  mayHideReplacements?: boolean;
  /** Bounds on how far the home's wall clock is ahead of the manager's monotonic one. */
  readonly clock: { readonly minOffsetMs: number; readonly maxOffsetMs: number };
}

/** A directory's parts by home, with an index of those that are not listed, which every request asks for. */
export class DirectoryParts extends Map<NodeId, DirectoryPart> {
  private readonly unlisted = new LazySet<NodeId>();

  get areAllListed(): boolean {
    return this.unlisted.size === 0;
  }

  override set(home: NodeId, part: DirectoryPart): this {
    if (part.state === 'listed') this.unlisted.delete(home);
    else this.unlisted.add(home);
    return super.set(home, part);
  }

  override delete(home: NodeId): boolean {
    this.unlisted.delete(home);
    return super.delete(home);
  }

  thatAre(state: 'large' | 'unreadable'): [NodeId, DirectoryPart][] {
    const found: [NodeId, DirectoryPart][] = [];
    for (const home of this.unlisted) {
      const part = this.get(home);
      if (part?.state === state) found.push([home, part]);
    }
    return found;
  }
}

// A directory on several homes has the inode number and generation of one of its parts. The homes remember which, so
// that the choice survives the loss of that part, a change of manager, and clocks by which a later part looks older.
type Ranked = [NodeId, DirectoryPart];

function byAge([a, { local: one }]: Ranked, [b, { local: other }]: Ranked): number {
  if (one.isStandIn !== other.isStandIn) return one.isStandIn ? 1 : -1;
  const [born, otherBorn] = [one.attributes.birthtimeNs, other.attributes.birthtimeNs];
  return born === otherBorn ? a - b : born < otherBorn ? -1 : 1;
}

/** Sorts first the part that represents the directory: the one that most homes remember, or else the oldest. */
export function byRank(parts: DirectoryParts): (one: Ranked, other: Ranked) => number {
  const known = [...parts.values()].flatMap(({ local }) => local.knownAs ?? []);
  const votesFor = ([, { local }]: Ranked) => known.filter((identity) => isSameFile(identity, local.attributes)).length;
  return (one, other) => votesFor(other) - votesFor(one) || byAge(one, other);
}

/** Tells the homes the directory's identity, unless they know it. */
export async function shareIdentity(scope: EpochScope, parts: DirectoryParts): Promise<void> {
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
