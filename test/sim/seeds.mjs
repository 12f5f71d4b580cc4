// Runs seeds, and makes a failing one small and repeatable.
import assert from 'node:assert/strict';
import { planBranches, runBranches } from './branch-run.mjs';
import { planFaults, runFaults } from './fault-run.mjs';
import { runHistory } from './history-run.mjs';
import { planHistory, times } from './plan.mjs';
import { show, Trace } from './trace.mjs';

export const RUNS = {
  history: { plan: planHistory, run: runHistory },
  faults: { plan: planFaults, run: runFaults },
  branches: { plan: planBranches, run: runBranches },
};

/** The seeds that `text` names: `17` or `1-5000`. */
export function parseSeeds(text) {
  const [, first, last = first] = /^(\d{1,9})(?:-(\d{1,9}))?$/.exec(text) ?? [];
  if (!(Number(first) <= Number(last)))
    throw new Error(`"${text}" names no seeds; give one, as 17, or some, as 1-5000.`);
  return times(last - first + 1, (index) => Number(first) + index);
}

/** `{ trace, error }`, without an `error` if every promise was kept. */
export async function attempt(kind, plan) {
  const trace = new Trace();
  const error = await RUNS[kind].run(plan, trace).catch((thrown) => thrown);
  return { trace: [...trace], error };
}

/** @throws unless one of `plans` fails with `symptom`. With a safeguard taken out, others may fail in other ways first. */
export async function assertSomeFails(kind, plans, symptom) {
  const others = new Set();
  for (const plan of plans) {
    const { error } = await attempt(kind, plan);
    if (error && symptom.test(error.message)) return;
    if (error) others.add(symptomOf(error));
  }
  assert.fail(`No seed fails with ${symptom}. Other symptoms: ${[...others].join('; ') || 'none'}`);
}

/** Equal for failures that look alike. */
export const symptomOf = (error) => error.message.split('\n')[0].replace(/\d+/g, 'N');

function* simplerPlans(plan) {
  const { bursts, trees } = plan;
  const withBurst = (index, changes) => ({ ...plan, bursts: bursts.with(index, { ...bursts[index], ...changes }) });
  for (let size = bursts.length >> 1; size > 0; size >>= 1) {
    for (let end = bursts.length; end >= size; end -= size)
      yield { ...plan, bursts: bursts.toSpliced(end - size, size) };
  }
  for (const [index, { steps, pauseMs }] of bursts.entries()) {
    for (const position of steps.keys()) yield withBurst(index, { steps: steps.toSpliced(position, 1) });
    if (pauseMs > 0) yield withBurst(index, { pauseMs: 0 });
  }
  if (plan.diskDelayMs > 0) yield { ...plan, diskDelayMs: 0 };
  for (const [node, tree] of Object.entries(trees)) {
    for (const path of Object.keys(tree)) {
      yield {
        ...plan,
        trees: { ...trees, [node]: Object.fromEntries(Object.entries(tree).filter(([it]) => it !== path)) },
      };
    }
  }
}

/** Drops parts of a failing plan for as long as it fails in the same way. */
export async function shrink(kind, failing, error) {
  let plan = { ...failing, extend: undefined };
  // After a success it goes on where it was, and starts over only at the end, until a whole round brings nothing.
  for (let index = 0, misses = 0; ;) {
    const candidates = [...simplerPlans(plan)];
    if (misses >= candidates.length) return plan;
    index %= candidates.length;
    const outcome = await attempt(kind, candidates[index]);
    if (outcome.error && symptomOf(outcome.error) === symptomOf(error)) [plan, misses] = [candidates[index], 0];
    else [index, misses] = [index + 1, misses + 1];
  }
}

export function report(kind, plan, { trace, error }) {
  const { seed, trees, crowded, clients, config, diskDelayMs, maxDrift, isOrderly } = plan;
  const isBug = error && error.code !== 'ERR_ASSERTION';
  return [
    `Seed ${seed} of the ${kind} run ${error ? 'fails' : 'passes'}. Replay it: node test/sim/replay.mjs ${kind} ${seed}`,
    show({ stores: trees, crowded, clients, ...config, diskDelayMs, maxDrift, isOrderly }),
    ...trace,
    (isBug ? error.stack : error?.message) ?? '',
  ].join('\n');
}
