// A proposal goes to every voter, so it travels as its difference from the roster that they all have.
import type { RosterDelta, Roster } from '../net/rpc/messages/membership';
import { entryOf } from './roster';

/** Unchanged entries must be the same objects in `next` as in `base`, or they are sent too. */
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
