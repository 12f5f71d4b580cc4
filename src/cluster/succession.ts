// How one roster follows from another.
import { MAX_NODES } from '../config/config';
import { FsError } from '../base/errors';
import type { Roster, Seat, Wish } from '../net/rpc/messages/membership';
import { WITNESS } from '../net/rpc/rpc';
import type { Heir } from './membership';
import { isUp, LOST, membersOf, seatOf } from './roster';

/** How far a roster steps over ids that dead processes may have given. */
const ID_GAP = 16;

const REMOVALS: readonly Wish['kind'][] = ['drained', 'remove', 'force'];

/** What a proposer may change. */
export type Seating = Pick<Roster, 'seats' | 'lastId'>;

export function isGranted(seating: Seating, { kind, node, applicant }: Wish): boolean {
  if (kind === 'join') return seating.seats.some((seat) => seat.incarnation === applicant?.incarnation);
  const seat = seatOf(seating, node);
  return REMOVALS.includes(kind) ? !seat : seat?.isLeaving === (kind === 'leaving');
}

/** Why a wish that is not granted cannot be. */
export function objectionTo(seating: Seating, { kind, node, applicant, heirs }: Wish): FsError | undefined {
  if (kind === 'join') {
    if (!applicant) return new FsError('EINVAL', 'nobody is named to join');
    if (seating.seats.some((seat) => seat.name === applicant.name))
      return new FsError('EEXIST', `a node is named ${applicant.name} already`);
    if (node === WITNESS) return undefined;
    // Since it asked, the applicant itself may have been taken in and removed.
    if (membersOf(seating).filter(({ id }) => id > node).length < seating.lastId - node)
      return new FsError('EAGAIN', 'the nodes have changed meanwhile');
    const isFull = seating.lastId >= MAX_NODES;
    return isFull ? new FsError('ENOSPC', `a federation takes in at most ${MAX_NODES} nodes in its life`) : undefined;
  }
  const seat = seatOf(seating, node);
  if (!seat) return new FsError('ENOENT', 'the node has been removed');
  if (kind === 'drained' && !seat.isLeaving) return new FsError('ECANCELED', `${seat.name} was lost during its drain`);
  const isStillThere = ({ id, since, incarnation }: Heir) =>
    seating.seats.some((other) => other.id === id && other.since === since && other.incarnation === incarnation);
  if (heirs && !heirs.every(isStillThere)) return new FsError('EAGAIN', 'other nodes keep going during the drain');
  if (kind === 'leaving' && !isUp(seat)) return new FsError('EIO', `node ${seat.name} is lost`);
  const hasHeir = membersOf(seating).some((other) => other !== seat && isUp(other) && !other.isLeaving);
  return kind === 'staying' || hasHeir
    ? undefined
    : new FsError('EBUSY', `${seat.name} is the last node that is up and stays`);
}

/** Leaves out a wish to which there is an objection. */
export function withWish(seating: Seating, wish: Wish): Seating {
  if (isGranted(seating, wish) || objectionTo(seating, wish)) return seating;
  const { seats, lastId } = seating;
  const { kind, node, applicant } = wish;
  if (applicant) {
    const id = node === WITNESS ? WITNESS : lastId + 1;
    const seat = { ...applicant, id, since: 0, isLeaving: false, isListed: false };
    return { seats: [...seats, seat].sort((a, b) => a.id - b.id), lastId: id === WITNESS ? lastId : id };
  }
  if (REMOVALS.includes(kind)) return { seats: seats.filter((seat) => seat.id !== node), lastId };
  return { seats: seats.map((seat) => (seat.id === node ? { ...seat, isLeaving: kind === 'leaving' } : seat)), lastId };
}

export function areAlike(a: readonly Seat[], b: readonly Seat[]): boolean {
  const isAlike = ({ id, incarnation, isLeaving }: Seat, index: number) =>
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

export function successorOf(base: Roster, { seats, lastId }: Seating, { epoch, isNewView, mayHaveGap }: Step): Roster {
  const before = new Map(base.seats.map((seat) => [seat.id, seat.incarnation]));
  const isAsBefore = (seat: Seat) => before.get(seat.id) === seat.incarnation;
  const isUnbroken = (seat: Seat) => isAsBefore(seat) && (seat.incarnation === LOST || !mayHaveGap);
  const members = membersOf({ seats });
  return {
    epoch,
    viewEpoch: isNewView || !areAlike(members, membersOf(base)) ? epoch : base.viewEpoch,
    origin: members.some((seat) => isUp(seat) && isAsBefore(seat)) ? base.origin : epoch,
    founded: base.founded || epoch,
    isFirst: base.isFirst && !isNewView && areAlike(members, membersOf(base)),
    lastId: mayHaveGap ? Math.min(lastId + ID_GAP, MAX_NODES) : lastId,
    seats: seats.map((seat) => (isUnbroken(seat) ? seat : { ...seat, since: epoch })),
  };
}
