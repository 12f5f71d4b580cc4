// What a simulated federation of any size sends.
import assert from 'node:assert/strict';
import { measurePhases, nameOf, NEWCOMER, ranksBelow, stepsInAll, takeSteps, treeOf } from './scale-workload.mjs';
import { simulate } from './simulation.mjs';

/** `messages` and `bytes` that all nodes sent during `work`, and the most that one node sent and received. */
async function trafficOf({ network, scheduler }, work) {
  const [all, byNode] = [{ messages: 0, bytes: 0 }, new Map()];
  const tallyOf = (name) => byNode.get(name) ?? byNode.set(name, { messages: 0, bytes: 0 }).get(name);
  network.onSent = (from, to, { header, data }) => {
    for (const tally of [all, tallyOf(from), tallyOf(to)]) {
      tally.messages++;
      tally.bytes += header.length + data.length;
    }
  };
  const startMs = scheduler.nowMs;
  await work();
  network.onSent = undefined;
  const most = (what) => Math.max(...[...byNode.values()].map((tally) => tally[what]));
  const seconds = (scheduler.nowMs - startMs) / 1000;
  return { ...all, busiest: { messages: most('messages'), bytes: most('bytes') }, seconds };
}

/** @returns the phases of `measurePhases`, and the traffic of the `start`. */
export function measureScale(count, { steps, onWorked }) {
  const trees = ranksBelow(count).map((rank) => [nameOf(rank), treeOf(rank, stepsInAll(steps))]);
  return simulate(Object.fromEntries(trees), async (sim) => {
    const start = { messages: sim.network.messagesSent, bytes: sim.network.bytesSent };
    const sleep = (delayMs) => sim.sleep(delayMs);
    const phases = await measurePhases(count, steps, {
      sleep,
      onWorked,
      trafficOf: (work) => trafficOf(sim, work),
      work: (plan) => takeSteps(sim.fs(nameOf(plan.rank)), sleep, plan),
      join: (path) => sim.join(NEWCOMER.name, NEWCOMER.tree).then(() => sim.fs(nameOf(0)).readFile(path, 'utf8')),
    });
    const mishaps = sim.log.filter(({ level }) => level === 'warn' || level === 'error');
    assert.deepEqual(mishaps, []);
    return { start, ...phases };
  });
}
