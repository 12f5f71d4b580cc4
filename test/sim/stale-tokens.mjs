// Bursts for a fault run, in which a process is cut off while it has tokens, and goes on looking at what the others change.
import { times } from './plan.mjs';
import { FAILURE_TIMEOUT_MS, LEASE_MS } from './simulation.mjs';

/** Well beyond the view without it, and the grace. */
const CUT_OFF_MS = 2 * FAILURE_TIMEOUT_MS;
const LOOKS = ['list', 'stat', 'read', 'readOpen'];
const CHANGES = ['extend', 'extend', 'writeOpen', 'create', 'create', 'rename', 'remove'];
/** Each of the first files and directories. */
const CHOICES = [0, 0.4, 0.7];
/** The last process is a client, if there is one. */
const LAST = 0.99;

export const cutsOffHolder = (seed) => seed % 5 === 0;

export function planStaleTokens(random) {
  const step = (actor, kind, choice, delayMs) => ({
    actor,
    delayMs,
    operation: { kind, choices: [choice, random.fraction()] },
  });
  const kind = random.pick(['isolate', 'part', 'part', 'strand', 'strand', 'freeze']);
  const victim = random.between(0, kind === 'strand' ? 0.7 : LAST);
  const strike = { kind, choices: [victim, random.fraction()], durationMs: CUT_OFF_MS };
  const looks = (kind === 'strand' ? [victim, LAST] : [victim]).flatMap((actor) =>
    LOOKS.flatMap((look) => CHOICES.map((choice) => step(actor, look, choice, 0))),
  );
  // A look that has to ask takes seconds to fail, so each is an actor of its own on that process.
  const later = [...looks, ...looks].map((look, index) => ({
    ...look,
    actor: look.actor + index * 1e-9,
    delayMs:
      index < looks.length ? random.between(0, FAILURE_TIMEOUT_MS) : CUT_OFF_MS - random.between(0, 3 * LEASE_MS),
  }));
  const changes = times(6, () =>
    step(
      random.fraction(),
      random.pick(CHANGES),
      random.pick(CHOICES),
      random.pick([10, 10, FAILURE_TIMEOUT_MS + LEASE_MS]),
    ),
  );
  return [
    { pauseMs: 0, steps: looks },
    { pauseMs: 0, steps: [{ actor: '!!', delayMs: 0, operation: strike }, ...later, ...changes] },
  ];
}
