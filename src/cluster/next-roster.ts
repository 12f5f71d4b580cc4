// How one roster follows from another.
import { MAX_NODES } from '../config/config';
import { FsError } from '../base/errors';
import type { MemberChange, Roster, RosterDelta, RosterEntry } from '../net/rpc/messages/membership';
import { WITNESS } from '../net/rpc/rpc';
import type { DrainTarget } from './membership';
import { isUp, LOST, membersOf, entryOf } from './roster';

/** How many ids a roster skips, where dead processes may have given some out. */
const ID_GAP = 16;

const REMOVALS: readonly MemberChange['kind'][] = ['drained', 'remove', 'force'];

/** What a proposer may change. */
export type RosterDraft = Pick<Roster, 'entries' | 'lastId'>;

export function isInEffect(draft: RosterDraft, { kind, node, applicant }: MemberChange): boolean {
  if (kind === 'join') return draft.entries.some((entry) => entry.incarnation === applicant?.incarnation);
  const entry = entryOf(draft, node);
  return REMOVALS.includes(kind) ? !entry : entry?.isLeaving === (kind === 'leaving');
}

/** Why a change that is not in effect cannot be made, if it cannot. */
export function objectionTo(draft: RosterDraft, change: MemberChange): FsError | undefined {
  const { kind, node, applicant, drainTargets } = change;
  if (kind === 'join') {
    if (!applicant) return new FsError('EINVAL', 'nobody is named to join');
    if (draft.entries.some((entry) => entry.name === applicant.name))
      return new FsError('EEXIST', `a node is named ${applicant.name} already`);
    if (node === WITNESS) return undefined;
    // Since it asked, the applicant itself may have been taken in and removed.
    if (membersOf(draft).filter(({ id }) => id > node).length < draft.lastId - node)
      return new FsError('EAGAIN', 'the nodes have changed meanwhile');
    const isFull = draft.lastId >= MAX_NODES;
    return isFull ? new FsError('ENOSPC', `a federation takes in at most ${MAX_NODES} nodes in its life`) : undefined;
  }
  const entry = entryOf(draft, node);
  if (!entry) return new FsError('ENOENT', 'the node has been removed');
  if (kind === 'drained' && !entry.isLeaving)
    return new FsError('ECANCELED', `${entry.name} was lost during its drain`);
  const isStillThere = ({ id, since, incarnation }: DrainTarget) =>
    draft.entries.some((other) => other.id === id && other.since === since && other.incarnation === incarnation);
  if (drainTargets && !drainTargets.every(isStillThere))
    return new FsError('EAGAIN', 'other nodes keep going during the drain');
  if (kind === 'leaving' && !isUp(entry)) return new FsError('EIO', `node ${entry.name} is lost`);
  const hasOtherNode = membersOf(draft).some((other) => other !== entry && isUp(other) && !other.isLeaving);
  return kind === 'staying' || hasOtherNode
    ? undefined
    : new FsError('EBUSY', `${entry.name} is the last node that is up and stays`);
}

/** The draft with the change made, or as it is if there is an objection. */
export function withChange(draft: RosterDraft, change: MemberChange): RosterDraft {
  if (isInEffect(draft, change) || objectionTo(draft, change)) return draft;
  const { entries, lastId } = draft;
  const { kind, node, applicant } = change;
  if (applicant) {
    const id = node === WITNESS ? WITNESS : lastId + 1;
    const entry = { ...applicant, id, since: 0, isLeaving: false, isListed: false };
    return { entries: [...entries, entry].sort((a, b) => a.id - b.id), lastId: id === WITNESS ? lastId : id };
  }
  if (REMOVALS.includes(kind)) return { entries: entries.filter((entry) => entry.id !== node), lastId };
  const isLeaving = kind === 'leaving';
  return { entries: entries.map((entry) => (entry.id === node ? { ...entry, isLeaving } : entry)), lastId };
}

export function areAlike(a: readonly RosterEntry[], b: readonly RosterEntry[]): boolean {
  const isAlike = ({ id, incarnation, isLeaving }: RosterEntry, index: number) =>
    id === b[index]?.id && incarnation === b[index].incarnation && isLeaving === b[index].isLeaving;
  return a.length === b.length && a.every(isAlike);
}

interface Step {
  readonly epoch: number;
  /** Whether it is a new view even if the members are as they were. */
  readonly isNewView: boolean;
  /** Whether processes that have died may have agreed on views in between. */
  readonly mayHaveGap: boolean;
}

export function successorOf(base: Roster, { entries, lastId }: RosterDraft, step: Step): Roster {
  const { epoch, isNewView, mayHaveGap } = step;
  const before = new Map(base.entries.map((entry) => [entry.id, entry.incarnation]));
  const isAsBefore = (entry: RosterEntry) => before.get(entry.id) === entry.incarnation;
  const isUnbroken = (entry: RosterEntry) => isAsBefore(entry) && (entry.incarnation === LOST || !mayHaveGap);
  const members = membersOf({ entries });
  return {
    epoch,
    viewEpoch: isNewView || !areAlike(members, membersOf(base)) ? epoch : base.viewEpoch,
    origin: members.some((entry) => isUp(entry) && isAsBefore(entry)) ? base.origin : epoch,
    founded: base.founded || epoch,
    isFirst: base.isFirst && !isNewView && areAlike(members, membersOf(base)),
    lastId: mayHaveGap ? Math.min(lastId + ID_GAP, MAX_NODES) : lastId,
    entries: entries.map((entry) => (isUnbroken(entry) ? entry : { ...entry, since: epoch })),
  };
}

/**
 * A proposal goes to every voter, so it travels as its difference from the roster that they all have. Unchanged entries
 * must be the same objects in `next` as in `base`, or they are sent too.
 */
export function deltaOf(base: Roster, next: Roster): RosterDelta {
  return {
    changed: { ...next, entries: next.entries.filter((entry) => entry !== entryOf(agreedIn(base), entry.id)) },
    removed: base.entries.filter(({ id }) => !entryOf(next, id)).map(({ id }) => id),
  };
}

export function applyDelta(base: Roster, { changed, removed }: RosterDelta): Roster {
  const gone = new Set(removed);
  const kept = agreedIn(base).entries.filter(({ id }) => !gone.has(id) && !entryOf(changed, id));
  return { ...changed, entries: [...kept, ...changed.entries].sort((a, b) => a.id - b.id) };
}

/** Before the first view each process has only its own configuration, which may differ from the others'. */
function agreedIn(base: Roster): Pick<Roster, 'entries'> {
  return base.epoch === 0 ? { entries: [] } : base;
}
