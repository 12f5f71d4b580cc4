// node test/sim/replay.mjs history|faults|branches SEED|FIRST-LAST [--shrink]
// For one seed it prints the whole run; for several, the seeds that fail, by symptom.
import { parseArgs } from 'node:util';
import { attempt, parseSeeds, report, RUNS, shrink, symptomOf } from './seeds.mjs';

const { positionals, values } = parseArgs({ allowPositionals: true, options: { shrink: { type: 'boolean' } } });
const [kind, seedsText] = positionals;
if (!Object.hasOwn(RUNS, kind) || positionals.length !== 2) {
  console.error('Usage: node test/sim/replay.mjs history|faults|branches SEED|FIRST-LAST [--shrink]');
  process.exit(2);
}

const seeds = parseSeeds(seedsText);
const failures = new Map();
for (const seed of seeds) {
  let plan = RUNS[kind].plan(seed);
  let outcome = await attempt(kind, plan);
  const symptom = outcome.error && symptomOf(outcome.error);
  const isToShrink = values.shrink && symptom && !failures.has(symptom);
  if (isToShrink) outcome = await attempt(kind, (plan = await shrink(kind, plan, outcome.error)));
  if (isToShrink || seeds.length === 1) console.log(`${report(kind, plan, outcome)}\n`);
  else if (symptom) console.log(`Seed ${seed}: ${outcome.error.message}`);
  if (symptom) failures.set(symptom, [...(failures.get(symptom) ?? []), seed]);
}

for (const [symptom, failed] of failures) console.log(`${failed.length} × ${symptom}: ${failed.slice(0, 8).join(' ')}`);
console.log(`${seeds.length - [...failures.values()].flat().length} of ${seeds.length} seeds pass.`);
process.exitCode = failures.size > 0 ? 1 : 0;
