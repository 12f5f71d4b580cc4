// The phases of the simulated run, on real processes that talk TCP over loopback.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { measurePhases, nameOf, NEWCOMER, ranksBelow, stepsInAll, treeOf } from '../../test/sim/scale-workload.mjs';
import { prepareCluster, writeTree } from '../../test/support/cluster.mjs';
import { using } from '../support/federation.mjs';
import { median } from '../support/figures.mjs';

/** So many processes on a few cores keep each other waiting. Heartbeats still go once a second. */
const CONFIG = { failureTimeout: '30s', startTimeout: '300s', revalidate: '1s' };

class NodeProcess {
  constructor(...args) {
    const env = { ...process.env, NODE_EXTRA_CA_CERTS: undefined };
    this.child = fork(new URL('node.mjs', import.meta.url), args, { env, execArgv: [] });
    this.ended = once(this.child, 'exit');
    this.ready = this.#answer();
  }

  ask(command, argument) {
    this.child.send({ command, argument });
    return this.#answer();
  }

  async #answer() {
    const [message] = await Promise.race([once(this.child, 'message'), this.ended.then(() => [])]);
    if (!message) throw new Error('A node has ended.');
    return message.result;
  }

  stop() {
    if (this.child.connected) this.child.disconnect();
    return this.ended;
  }
}

const countsOf = (nodes) => Promise.all(nodes.map((node) => node.ask('counts')));

async function trafficOf(nodes, work) {
  const [before, startMs] = [await countsOf(nodes), performance.now()];
  await work();
  const after = await countsOf(nodes);
  const growth = (side, what) => after.map((counts, index) => counts[side][what] - (before[index]?.[side][what] ?? 0));
  const sum = (what) => growth('sent', what).reduce((all, each) => all + each);
  const most = (what) => Math.max(...growth('sent', what).map((sent, index) => sent + growth('received', what)[index]));
  return {
    messages: sum('messages'),
    bytes: sum('bytes'),
    busiest: { messages: most('messages'), bytes: most('bytes') },
    seconds: (performance.now() - startMs) / 1000,
  };
}

async function measure(cluster, nodes, steps) {
  await Promise.all(nodes.map((node) => node.ready));
  const count = nodes.length;
  let memoryBytes;
  const phases = await measurePhases(count, steps, {
    sleep,
    trafficOf: (work) => trafficOf(nodes, work),
    work: (plan) => nodes[plan.rank].ask('work', plan),
    onWorked: async () => (memoryBytes = median((await countsOf(nodes)).map((counts) => counts.memoryBytes))),
    async join(path) {
      const dir = `${cluster.root}/${NEWCOMER.name}`;
      writeTree(dir, NEWCOMER.tree);
      nodes.push(new NodeProcess(cluster.configFile, NEWCOMER.name, dir));
      await nodes.at(-1).ready;
      return nodes[0].ask('read', path);
    },
  });
  return { nodes: count, ...phases, memoryBytes };
}

export function measureReal(count, steps) {
  const trees = ranksBelow(count).map((rank) => [nameOf(rank), treeOf(rank, stepsInAll(steps), null)]);
  return using(prepareCluster(Object.fromEntries(trees), { config: CONFIG }), (cluster) => {
    const nodes = cluster.nodes.map(({ name }) => new NodeProcess(cluster.configFile, name));
    return measure(cluster, nodes, steps).finally(() => Promise.all(nodes.map((node) => node.stop())));
  });
}
