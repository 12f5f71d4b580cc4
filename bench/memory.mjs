// Resident memory of a home, a manager and a reading node, under work that overflows every cache.
import { largeStore } from './support/stores.mjs';
import { castRoles, IDLE_TARGET_MIB, PEAK_TARGET_MIB, reserve, runJobs } from './support/three-roles.mjs';

const FULL = { names: 1_000_000, fileMib: 5 << 10 };
const QUICK = { names: 5000, fileMib: 32 };

export async function run({ quick }) {
  const { names, fileMib } = quick ? QUICK : FULL;
  const walkOf = (shape, where) => {
    const when = `peak with ${names.toLocaleString('en')} names in ${where}`;
    return { when, jobs: [['names', '', names]], store: largeStore(shape, names) };
  };
  const cases = [
    { when: 'idle', jobs: [['idle']], field: 'VmRSS', target: IDLE_TARGET_MIB },
    {
      when: `peak with a file of ${fileMib} MiB`,
      jobs: [['bytes', '/large', fileMib]],
      fill: (dir) => reserve(dir, '/large'),
    },
    walkOf('flat', 'one directory'),
    walkOf('tree', 'a tree'),
  ];
  const roles = await castRoles();
  const rows = [];
  for (const { when, target = PEAK_TARGET_MIB, ...work } of cases) {
    const { memory } = await runJobs(roles, work);
    rows.push(
      ...Object.entries(memory).map(([role, fedfs]) => ({ name: `${role}, ${when}`, unit: 'MiB', fedfs, target })),
    );
  }
  return rows;
}
