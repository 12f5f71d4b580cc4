// Resident memory of a home, a manager and a reading node, under work that overflows every cache, and of nodes that
// mount an empty tree, under work that leaves nothing behind.
import fs from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { churn, through } from '../test/support/churn.mjs';
import { startCluster } from '../test/support/cluster.mjs';
import { using } from './support/federation.mjs';
import { largeStore, pathInTree } from './support/stores.mjs';
import { castRoles, IDLE_TARGET_MIB, mebibytesOf, PEAK_TARGET_MIB, reserve, runJobs } from './support/three-roles.mjs';

const IMMUTABLE = { policies: [{ path: '/', immutable: true }] };
const FULL = { names: 1_000_000, fileMib: 5 << 10, cycles: 35_000, restMs: 25_000 };
const QUICK = { names: 5000, fileMib: 32, cycles: 200, restMs: 0 };

const canMount = () => process.getuid() === 0 && fs.existsSync('/dev/fuse');

/** One mount makes, renames and removes files, and another reads them meanwhile. */
function churnRows({ cycles, restMs }) {
  return using(startCluster(2, { nodes: { a: { mount: true }, b: { mount: true } } }), async ({ nodes }) => {
    await churn('files', cycles, ...nodes.map(({ mount }) => through(undefined, mount)));
    await sleep(restMs);
    const work = `${cycles.toLocaleString('en')} cycles of create, rename and remove`;
    const rowOf = (when, field, target) => {
      const fedfs = Math.max(...nodes.map(({ pid }) => mebibytesOf(pid, field)));
      return { name: `mounting node, ${when} ${work}`, unit: 'MiB', fedfs, target };
    };
    return [rowOf('peak with', 'VmHWM', PEAK_TARGET_MIB), rowOf('idle after', 'VmRSS', IDLE_TARGET_MIB)];
  });
}

/** Two shuffled epochs over an immutable data set, each with a pause after it. They leave a token out for each of its files. */
export async function tokenRows(roles, { names, restMs }) {
  const jobs = [
    ['epoch', names, 7919],
    ['rest', restMs],
    ['epoch', names, 104_729],
    ['rest', restMs],
  ];
  const { memory, resident, requests } = await runJobs(roles, {
    jobs,
    config: IMMUTABLE,
    store: largeStore('tree', names),
  });
  const tokens = `${names.toLocaleString('en')} tokens`;
  const rowsOf = (byRole, when, target) =>
    Object.entries(byRole).map(([role, fedfs]) => ({ name: `${role}, ${when} ${tokens}`, unit: 'MiB', fedfs, target }));
  const again = { name: `a second epoch with ${tokens}`, unit: 'requests a file', fedfs: requests[2] / names };
  return [
    ...rowsOf(memory, 'peak with', PEAK_TARGET_MIB),
    ...rowsOf(resident, 'idle with', IDLE_TARGET_MIB),
    { ...again, target: 0.05 },
  ];
}

/** One such epoch through a mount, whose node also has to know the files that the kernel holds. */
function mountTokenRows({ names, restMs }) {
  const nodes = { a: { dir: largeStore('tree', names) }, b: { mount: true } };
  return using(startCluster(3, { config: IMMUTABLE, nodes }), async (cluster) => {
    const { mount, pid } = cluster.node('b');
    for (let index = 0; index < names; index++) fs.readFileSync(`${mount}/${pathInTree((index * 7919) % names)}`);
    await sleep(restMs);
    const rowOf = (when, field, target) => {
      const name = `mounting node, ${when} with ${names.toLocaleString('en')} tokens`;
      return { name, unit: 'MiB', fedfs: mebibytesOf(pid, field), target };
    };
    return [rowOf('peak', 'VmHWM', PEAK_TARGET_MIB), rowOf('idle', 'VmRSS', IDLE_TARGET_MIB)];
  });
}

export async function run({ quick }) {
  const sizes = quick ? QUICK : FULL;
  const { names, fileMib } = sizes;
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
  rows.push(...(await tokenRows(roles, sizes)));
  return canMount() ? [...rows, ...(await mountTokenRows(sizes)), ...(await churnRows(sizes))] : rows;
}
