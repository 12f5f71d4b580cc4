// DNFS against NFS-Ganesha under a mix like SPEC SFS97's.
import { execFileSync } from 'node:child_process';
import os from 'node:os';
import { startDnfs, startGanesha } from './nfs/servers.mjs';
import { besidePrototype, median, numberText, rowOf, takeTurns } from './support/figures.mjs';

const FULL = { directories: 650, turns: 3, turnSeconds: 0.7, warmUp: { calls: 60_000, rounds: 10 } };
const QUICK = { directories: 20, turns: 1, turnSeconds: 0.2, warmUp: { calls: 1, rounds: 1 } };
const LOADS = [500, 1000, 2000, 4000, 8000];
/** The one load with unstable writes too, and that is set beside the prototype's figure. */
const MIDDLE_LOAD = 2000;
const HEADLINE_LOADS = [500, MIDDLE_LOAD, 8000];
/** Also the prototype's figure. */
const TARGET = 1.05;

const [GANESHA, ONE_NODE] = ['NFS-Ganesha', 'DNFS, 1 node'];
const STARTS = {
  [GANESHA]: startGanesha,
  [ONE_NODE]: (directories) => startDnfs(directories, 1),
  'DNFS, 4 nodes': (directories) => startDnfs(directories, 4),
};

const syncDisk = () => execFileSync('sync', ['-f', os.tmpdir()]);

/** @returns `runs`, each with `samples` by server, and `problems`. A server that fails is left out from then on. */
async function measure({ directories, turns, turnSeconds, warmUp }) {
  const [servers, problems] = [new Map(), []];
  const drop = (name) => (error) => {
    problems.push(`${name} failed: ${error.message}`);
    servers.delete(name);
    return {};
  };
  const offer = (name, work) => servers.get(name)?.offer(work).catch(drop(name)) ?? {};

  for (const [name, start] of Object.entries(STARTS)) {
    await start(directories).then((server) => servers.set(name, server), drop(name));
  }
  syncDisk();
  for (const name of servers.keys()) {
    for (let calls = 0, round = 0; calls < warmUp.calls && round < warmUp.rounds; round++) {
      const { callsPerSecond } = await offer(name, { load: LOADS.at(-1), seconds: turnSeconds, writes: 'stable' });
      calls += callsPerSecond * turnSeconds;
    }
  }

  const runs = [...LOADS.map((load) => ({ load, writes: 'stable' })), { load: MIDDLE_LOAD, writes: 'unstable' }];
  for (const run of runs) {
    const turnOf = (name) => async () => {
      if (run.writes === 'unstable') syncDisk();
      return offer(name, { ...run, seconds: turnSeconds });
    };
    run.samples = await takeTurns(Object.fromEntries(Object.keys(STARTS).map((name) => [name, turnOf(name)])), {
      turns,
    });
  }
  await Promise.all([...servers.values()].map((server) => server.close()));
  return { runs, problems };
}

function rowsOf({ load, writes, samples }) {
  const peerSamples = samples[GANESHA].meanMicroseconds;
  const measured = Object.keys(samples).filter((server) => server !== GANESHA && samples[server].meanMicroseconds);
  return measured.flatMap((server) => {
    const isJudged = server === ONE_NODE && writes === 'stable' && peerSamples !== undefined;
    const name = `${server}: latency at ${numberText(load)} calls/s${writes === 'stable' ? '' : ', unstable writes'}`;
    const judgement = isJudged ? { target: TARGET, headline: HEADLINE_LOADS.includes(load) } : {};
    const row = rowOf({
      name,
      unit: 'µs',
      samples: samples[server].meanMicroseconds,
      peerName: GANESHA,
      peerSamples,
      ...judgement,
    });
    if (!isJudged || load !== MIDDLE_LOAD) return row;
    return [row, besidePrototype(`${name}, over ${GANESHA}'s`, 'times', [row.ratio], TARGET)];
  });
}

function chartOf(runs) {
  const seriesOf = (name) => {
    const measured = runs.filter(({ writes, samples }) => writes === 'stable' && samples[name].callsPerSecond);
    return {
      name,
      points: measured.map(({ samples }) => [samples[name].callsPerSecond, samples[name].meanMicroseconds].map(median)),
    };
  };
  return {
    kind: 'lines',
    title: 'SFS97-like mix, every change on disk before its reply',
    x: { label: 'calls answered per second', log: true },
    y: { label: 'mean latency (µs)', log: true },
    series: Object.keys(STARTS)
      .map(seriesOf)
      .toSorted((one, other) => one.name.localeCompare(other.name)),
  };
}

export async function run({ quick }) {
  const { runs, problems } = await measure(quick ? QUICK : FULL);
  const rows = runs.flatMap(rowsOf);
  return { rows, problems, charts: rows.length > 0 ? { 'nfs-latency': chartOf(runs) } : {} };
}
