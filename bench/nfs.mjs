// DNFS against NFS-Ganesha under a mix like SPEC SFS97's.
import { execFileSync } from 'node:child_process';
import os from 'node:os';
import { GANESHA, Servers, startDnfs, startGanesha } from './nfs/servers.mjs';
import { besidePrototype, median, numberText, rowOf } from './support/figures.mjs';

const FULL = { directories: 650, turns: 3, turnSeconds: 0.8 };
const QUICK = { directories: 20, turns: 1, turnSeconds: 0.2 };
const LOADS = [500, 1000, 2000, 4000, 8000];
/** The one load with unstable writes too, and that is set beside the prototype's figure. */
const MIDDLE_LOAD = 2000;
const PROTOTYPE_RATIO = 1.05;

const ONE_NODE = 'DNFS, 1 node';
/** The target holds for stable writes, up to a load. */
const DNFS = {
  [ONE_NODE]: { nodes: 1, target: PROTOTYPE_RATIO, upToLoad: 8000 },
  'DNFS, 4 nodes': { nodes: 4, target: 2, upToLoad: 4000 },
};

const syncDisk = () => execFileSync('sync', ['-f', os.tmpdir()]);

/** @returns the runs, each with `samplesOf(server, figure)`. */
async function measure(servers, { directories, turns, turnSeconds }) {
  async function runAt(load, writes) {
    const samples = await servers.takeTurns((server) => {
      if (writes === 'unstable') syncDisk();
      return server.offer({ load, writes, seconds: turnSeconds });
    }, turns);
    return { load, writes, samplesOf: (name, figure) => servers.samplesOf(samples, name, figure) };
  }

  await servers.start({ [GANESHA]: () => startGanesha(directories) });
  for (const [name, { nodes }] of Object.entries(DNFS)) {
    await servers.start({ [name]: () => startDnfs(directories, nodes) });
  }
  syncDisk();
  const runs = [];
  for (const load of LOADS) runs.push(await runAt(load, 'stable'));
  await servers.check();
  runs.push(await runAt(MIDDLE_LOAD, 'unstable'));
  await servers.close();
  return runs;
}

function rowsOf({ load, writes, samplesOf }) {
  const peerSamples = samplesOf(GANESHA, 'meanMicroseconds');
  return Object.entries(DNFS).flatMap(([server, { target, upToLoad }]) => {
    const samples = samplesOf(server, 'meanMicroseconds');
    if (!samples) return [];
    const isJudged = writes === 'stable' && load <= upToLoad && peerSamples !== undefined;
    const name = `${server}: latency at ${numberText(load)} calls/s${writes === 'stable' ? '' : ', unstable writes'}`;
    const judgement = isJudged ? { target, headline: true } : {};
    const row = rowOf({ name, unit: 'µs', samples, peerName: GANESHA, peerSamples, ...judgement });
    if (!isJudged || server !== ONE_NODE || load !== MIDDLE_LOAD) return row;
    return [row, besidePrototype(`${name}, over ${GANESHA}'s`, 'times', [row.ratio], PROTOTYPE_RATIO)];
  });
}

const AXES = ['callsPerSecond', 'meanMicroseconds'];

function chartOf(runs) {
  const seriesOf = (name) => {
    const measured = runs.filter(({ writes, samplesOf }) => writes === 'stable' && samplesOf(name, 'calls'));
    return {
      name,
      points: measured.map(({ samplesOf }) => AXES.map((figure) => median(samplesOf(name, figure)))),
    };
  };
  return {
    kind: 'lines',
    title: 'SFS97-like mix, every change on disk before its reply',
    x: { label: 'calls answered per second', log: true },
    y: { label: 'mean latency (µs)', log: true },
    series: [...Object.keys(DNFS), GANESHA].map(seriesOf),
  };
}

export async function run({ quick, turns }) {
  const [servers, size] = [new Servers(), quick ? QUICK : FULL];
  const runs = await measure(servers, { ...size, turns: turns ?? size.turns });
  const rows = runs.flatMap(rowsOf);
  return { rows, problems: servers.problems, charts: rows.length > 0 ? { 'nfs-latency': chartOf(runs) } : {} };
}
