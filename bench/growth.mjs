// Ten times the files, entries or bytes: how much longer that takes, and how much memory.
import { numberText, rowOf } from './support/figures.mjs';
import { makeEmptyFiles } from './support/stores.mjs';
import { castRoles, IDLE_TARGET_MIB, PEAK_TARGET_MIB, reserve, runJobs } from './support/three-roles.mjs';

const FULL = { files: 1500, names: 20_000, bytes: 200 };
const QUICK = { files: 20, names: 100, bytes: 1 };
const FACTOR = 10;
const TARGET = 12;
/** The first is a warm-up, without which the small runs would be slow and flatter the large one. */
const MULTIPLES = [2, 1, 1, FACTOR, 1];

const WORKLOADS = {
  files: { what: 'files', config: { placement: 'manager' } },
  names: { what: 'entries', prepare: (dir, path, count) => makeEmptyFiles(dir + path, 'flat', count) },
  bytes: { what: 'MiB', prepare: reserve },
};

function memoryRow(when, memory, target) {
  const name = `memory of the largest node, ${when}`;
  return { name, unit: 'MiB', fedfs: Math.max(...Object.values(memory)), target, headline: true };
}

async function grow(roles, workload, amount) {
  const { what, config, prepare } = WORKLOADS[workload];
  const jobs = MULTIPLES.map((multiple, index) => [workload, `/job-${index}`, multiple * amount]);
  const fill = (dir) => jobs.forEach(([, path, count]) => prepare?.(dir, path, count));
  const { times, memory } = await runJobs(roles, { jobs, config, fill });
  const timesOf = (multiple) => times.filter((_, index) => MULTIPLES[index] === multiple);
  const [few, many] = [amount, FACTOR * amount].map((count) => `${numberText(count)} ${what}`);
  const against = { peerName: few, peerSamples: timesOf(1), target: TARGET, headline: true };
  return [
    rowOf({ name: `ten times the work: ${many}`, unit: 'ms', samples: timesOf(FACTOR), ...against }),
    memoryRow(`peak with ${many}`, memory, PEAK_TARGET_MIB),
  ];
}

export async function run({ quick }) {
  const roles = await castRoles();
  const { memory } = await runJobs(roles, { jobs: [['idle']], field: 'VmRSS' });
  const [rows, problems] = [[memoryRow('idle', memory, IDLE_TARGET_MIB)], []];
  for (const [workload, amount] of Object.entries(quick ? QUICK : FULL)) {
    try {
      rows.push(...(await grow(roles, workload, amount)));
    } catch (error) {
      problems.push(`The run with many ${WORKLOADS[workload].what} failed: ${error.message}`);
    }
  }
  return { rows, problems };
}
