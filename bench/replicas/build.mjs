// This folder has the parts of the suite in ../replicas.mjs: what replicas cost in time, traffic and memory, and how fast
// a lost node is made up for.
//
// Unpacking and building a source tree through the mount, with two copies and with one.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { Program, startCluster, writeTree } from '../../test/support/cluster.mjs';
import { using } from '../support/federation.mjs';
import { rowOf, takeTurns } from '../support/figures.mjs';
import { millisecondsOf } from '../support/timing.mjs';
import { sourceTree } from './source-tree.mjs';

const FULL = { modules: 50, turns: 3, warmUpTurns: 1 };
const QUICK = { modules: 8, turns: 1 };
const TARGET = 1.25;

async function execute(cwd, command, ...args) {
  const { status, stderr } = await new Program(command, args, { cwd }).ended;
  assert.equal(status, 0, `${command} failed: ${stderr}`);
}

const withMount = (replicas, work) =>
  using(startCluster(3, { config: { replicas }, nodes: { a: { mount: true } } }), work);

async function unpackAndBuild(cluster, archive, turn) {
  const folder = `${cluster.node('a').mount}/turn-${turn}`;
  fs.mkdirSync(folder);
  const unpack = await millisecondsOf(() => execute(folder, 'tar', '-xf', archive));
  const build = await millisecondsOf(() => execute(folder, 'make', '-j2'));
  const holders = cluster.nodes.filter(({ dir }) => fs.existsSync(`${dir}/turn-${turn}/program`));
  assert.equal(holders.length, cluster.config.replicas);
  return { unpack, build, total: unpack + build };
}

export async function buildRows(quick) {
  const sizes = quick ? QUICK : FULL;
  const tree = sourceTree(sizes.modules);
  const { one, two } = await withMount(1, (single) =>
    withMount(2, async (double) => {
      const archive = `${single.root}/source.tar`;
      writeTree(`${single.root}/source`, tree);
      await execute(`${single.root}/source`, 'tar', '-cf', archive, '.');
      const on = (cluster) => (turn) => unpackAndBuild(cluster, archive, turn);
      return takeTurns({ one: on(single), two: on(double) }, sizes);
    }),
  );
  const row = (figure, name, target) =>
    rowOf({ name, unit: 'ms', samples: two[figure], peerName: 'one copy', peerSamples: one[figure], target });
  return [
    row('unpack', `two copies: unpack ${Object.keys(tree).length.toLocaleString('en')} files`),
    row('build', 'two copies: build them'),
    row('total', 'two copies: unpack and build', TARGET),
  ];
}
