// What a simulated federation of any size sends.
import assert from 'node:assert/strict';
import { requestsDuring } from '../support/requests.mjs';
import { measurePhases, nameOf, NEWCOMER, ranksBelow, stepsInAll, takeSteps, treeOf } from './scale-workload.mjs';
import { simulate } from './simulation.mjs';

/**
 * The `messages`, `bytes` and `requests` that all nodes sent during `work`, and the most that one node sent and
 * received. `requests` leave out heartbeats, and `detail` lists them by message.
 */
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
  const requests = await requestsDuring(work);
  network.onSent = undefined;
  const most = (what) => Math.max(...[...byNode.values()].map((tally) => tally[what]));
  const seconds = (scheduler.nowMs - startMs) / 1000;
  const figuresOf = (some) => ({ requests: some.total, detail: String(some) });
  const busiest = { messages: most('messages'), bytes: most('bytes'), ...figuresOf(requests.ofBusiest) };
  return { ...all, ...figuresOf(requests), busiest, seconds };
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
