// A proposal goes to every voter, so it travels as its difference from the roster that they all have.
import type { Amendment, Roster } from '../net/rpc/messages/membership';
import { seatOf } from './roster';

/** `next` must share with `base` the seats that it leaves alone, or they are sent too. */
export function amendmentOf(base: Roster, next: Roster): Amendment {
  return {
    changed: { ...next, seats: next.seats.filter((seat) => seat !== seatOf(agreedIn(base), seat.id)) },
    removed: base.seats.filter(({ id }) => !seatOf(next, id)).map(({ id }) => id),
  };
}

export function amended(base: Roster, { changed, removed }: Amendment): Roster {
  const gone = new Set(removed);
  const kept = agreedIn(base).seats.filter(({ id }) => !gone.has(id) && !seatOf(changed, id));
  return { ...changed, seats: [...kept, ...changed.seats].sort((a, b) => a.id - b.id) };
}

/** Before the first view each process has only its own configuration, which may differ from the others'. */
function agreedIn(base: Roster): Pick<Roster, 'seats'> {
  return base.epoch === 0 ? { seats: [] } : base;
}
