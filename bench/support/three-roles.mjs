// Work for three fresh processes: a home, the root's manager, and a program that is a node and does the reading.
import fs from 'node:fs';
import { fileURLToPath } from 'node:url';
import { prepareCluster, Program, startCluster } from '../../test/support/cluster.mjs';
import { using } from './federation.mjs';

export const IDLE_TARGET_MIB = 150;
export const PEAK_TARGET_MIB = 512;
const READING_NODE = fileURLToPath(new URL('../programs/reading-node.mjs', import.meta.url));

export function mebibytesOf(pid, field) {
  const status = fs.readFileSync(`/proc/${pid}/status`, 'utf8');
  return Number(new RegExp(`^${field}:\\s*(\\d+) kB`, 'm').exec(status)[1]) / 1024;
}

/** Names the nodes so that the root's manager is neither the home nor the reader. */
export function castRoles() {
  return using(startCluster(3), async (cluster) => {
    const { manager } = await cluster.json(['where', '/']);
    const [home, reader] = cluster.nodes.map((node) => node.name).filter((name) => name !== manager);
    return { home, manager, reader };
  });
}

/**
 * @param jobs As programs/reading-node.mjs takes them.
 * @param store The home's directory, if not a new one. `fill(dir)` may put files there.
 * @returns each job's `times` and `requests`, and by role the MiB of `field` in the process's status afterwards, as
 *   `memory`, and of what is still `resident`.
 */
export function runJobs(roles, { jobs, store, fill, config, field = 'VmHWM' }) {
  return using(prepareCluster(3, { config, nodes: { [roles.home]: store && { dir: store } } }), async (cluster) => {
    const [home, manager] = [cluster.node(roles.home), cluster.node(roles.manager)];
    fill?.(home.dir);
    const reader = new Program(process.execPath, [
      READING_NODE,
      cluster.configFile,
      roles.reader,
      JSON.stringify(jobs),
    ]);
    try {
      await Promise.all([home.start(), manager.start(), reader.printed(/\n/)]);
      const pids = Object.entries({ home: home.pid, manager: manager.pid, 'reading node': reader.child.pid });
      const byRole = (name) => Object.fromEntries(pids.map(([role, pid]) => [role, mebibytesOf(pid, name)]));
      return { ...JSON.parse(reader.stdout), memory: byRole(field), resident: byRole('VmRSS') };
    } finally {
      await reader.stop();
    }
  });
}

/** A file that is there already is not placed on the node that writes it. */
export const reserve = (dir, file) => fs.writeFileSync(dir + file, '');
