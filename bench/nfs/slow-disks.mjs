// The load that DNFS sustains on four slow disks, against NFS-Ganesha on one of the same.
import { execFileSync } from 'node:child_process';
import { makeSlowDisk } from '../support/disks.mjs';
import { rowOf } from '../support/figures.mjs';
import { GANESHA, Servers, startDnfs, startGanesha } from './servers.mjs';

/** The limit on the mean latency is that of SPEC SFS97. */
const FULL = { directories: 200, turns: 3, probes: 6, probeSeconds: 1.5, limitMs: 40 };
const QUICK = { directories: 8, turns: 1, probes: 2, probeSeconds: 0.3, limitMs: Infinity };
const OPERATIONS_PER_SECOND = 250;
const [LOWEST_LOAD, HIGHEST_LOAD] = [100, 10_000];
const [DNFS, NODES, TARGET] = ['DNFS', 4, 3];

/** The most calls a second that `server` answers within the limit, found by bisection on a logarithmic scale. */
export async function sustainedBy(server, { probes, probeSeconds, limitMs }) {
  let [low, high, sustained] = [LOWEST_LOAD, HIGHEST_LOAD, 0];
  for (let probe = 0; probe < probes; probe++) {
    const load = Math.sqrt(low * high);
    const { callsPerSecond, meanMicroseconds } = await server.offer({ load, seconds: probeSeconds, writes: 'stable' });
    if (meanMicroseconds > 1000 * limitMs) high = load;
    else [low, sustained] = [load, Math.max(sustained, callsPerSecond)];
  }
  if (sustained === 0) throw new Error(`It sustains not even ${Math.round(high)} calls a second.`);
  return { sustained };
}

export async function run({ quick, turns }) {
  const [servers, size, disks] = [new Servers(), quick ? QUICK : FULL, []];
  while (disks.length < 1 + NODES) disks.push(await makeSlowDisk(OPERATIONS_PER_SECOND));
  const tops = disks.map(({ top }) => top);
  await servers.start({
    [GANESHA]: () => startGanesha(size.directories, tops[0]),
    [DNFS]: () => startDnfs(size.directories, NODES, { disks: tops.slice(1) }),
  });
  execFileSync('sync', ['-f', ...tops]);

  for (const disk of disks) disk.setSlow(true);
  const taken = await servers.takeTurns((server) => sustainedBy(server, size), turns ?? size.turns);
  for (const disk of disks) disk.setSlow(false);
  await servers.check();
  await servers.close();
  execFileSync('umount', tops);

  const [samples, peerSamples] = [DNFS, GANESHA].map((name) => servers.samplesOf(taken, name, 'sustained'));
  const against = peerSamples && { peerName: `${GANESHA} on one`, peerSamples, target: TARGET, headline: true };
  const name = `DNFS on ${NODES} slow disks: sustained load`;
  return { rows: samples ? [rowOf({ name, unit: 'calls/s', samples, ...against })] : [], problems: servers.problems };
}
