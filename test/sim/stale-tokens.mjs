// Bursts for a fault run, in which a process is cut off while it has tokens, and goes on looking at what the others change.
import { times } from './plan.mjs';
import { FAILURE_TIMEOUT_MS, LEASE_MS } from './simulation.mjs';

/** Well beyond the view without it, and the grace. */
const CUT_OFF_MS = 2.5 * FAILURE_TIMEOUT_MS;
const LOOKS = ['list', 'stat', 'read', 'read', 'readOpen'];
const CHANGES = ['extend', 'extend', 'writeOpen', 'create', 'rename', 'remove'];

/** @param victim An actor. With `strand` it takes the clients along, which can then still renew their leases with it. */
export function planStaleTokens(random, victim) {
  const others = times(2, random.fraction);
  const step = (actor, kind, delayMs, choice = random.fraction()) => ({
    actor,
    delayMs,
    operation: { kind, choices: [choice, random.fraction()] },
  });
  // Each of the first files and directories.
  const choices = [0, 0.4, 0.7];
  const seeAll = (actor) =>
    [...new Set(LOOKS)].flatMap((kind) => choices.map((choice) => step(actor, kind, 0, choice)));
  const kind = random.pick(['isolate', 'isolate', 'strand', 'strand', 'freeze']);
  const strike = {
    actor: '!!',
    delayMs: 0,
    operation: { kind, choices: [victim, random.fraction()], durationMs: CUT_OFF_MS },
  };
  // The last actor is a client, if there is one.
  const lookers = kind === 'strand' ? [victim, 0.99] : [victim];
  // A look that finds its lease gone takes seconds to fail, so the first comes early or late.
  const firstMs = () => random.pick([0, FAILURE_TIMEOUT_MS, FAILURE_TIMEOUT_MS + 2 * LEASE_MS]);
  const look = (actor) =>
    times(12, (index) => step(actor, random.pick(LOOKS), index === 0 ? firstMs() : LEASE_MS / 3, random.pick(choices)));
  const change = (actor) => {
    const first = step(actor, random.pick(CHANGES), random.between(0, LEASE_MS), random.pick(choices));
    first.operation.afterView = random.fraction() < 0.7;
    return [first, ...times(3, () => step(actor, random.pick(CHANGES), random.between(0, 100), random.pick(choices)))];
  };
  return [
    { pauseMs: 0, steps: lookers.flatMap(seeAll) },
    { pauseMs: random.pick([0, LEASE_MS]), steps: [strike, ...lookers.flatMap(look), ...others.flatMap(change)] },
  ];
}
