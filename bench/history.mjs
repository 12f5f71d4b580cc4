// Unpacking and building a source tree through the mount, with a history of every file and without.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { eventually, Program, startCluster, writeTree } from '../test/support/cluster.mjs';
import { sourceTree } from './replicas/source-tree.mjs';
import { using } from './support/federation.mjs';
import { rowOf, takeTurns } from './support/figures.mjs';
import { millisecondsOf } from './support/timing.mjs';

const FULL = { modules: 20, turns: 5, warmUpTurns: 1 };
const QUICK = { modules: 4, turns: 1 };
const TARGET = 1.15;

async function execute(cwd, command, ...args) {
  const { status, stderr } = await new Program(command, args, { cwd }).ended;
  assert.equal(status, 0, `${command} failed: ${stderr}`);
}

const withMount = (policies, work) =>
  using(startCluster(3, { config: { policies }, nodes: { a: { mount: true } } }), work);

async function unpackAndBuild(cluster, archive, turn, files) {
  const { mount, dir } = cluster.node('a');
  const folder = `${mount}/turn-${turn}`;
  fs.mkdirSync(folder);
  const unpack = await millisecondsOf(() => execute(folder, 'tar', '-xf', archive));
  const build = await millisecondsOf(() => execute(folder, 'make', '-j2'));

  const history = `${dir}/.fedfs-history/v1/files/turn-${turn}`;
  const hasVersion = (file) => fs.readdirSync(`${history}/${file}`).some((name) => name.includes(',file,'));
  if (cluster.config.policies.length === 0) assert.ok(!fs.existsSync(history));
  else {
    assert.ok(files.every(hasVersion));
    await eventually(() => fs.existsSync(`${history}/program`) && hasVersion('program'), 5000);
  }
  return { unpack, build, total: unpack + build };
}

export async function run({ quick }) {
  const sizes = quick ? QUICK : FULL;
  const tree = sourceTree(sizes.modules);
  const files = Object.keys(tree);
  const { without, versioned } = await withMount([], (plain) =>
    withMount([{ path: '/', history: { versions: 10 } }], async (withHistory) => {
      const archive = `${plain.root}/source.tar`;
      writeTree(`${plain.root}/source`, tree);
      await execute(`${plain.root}/source`, 'tar', '-cf', archive, '.');
      const on = (cluster) => (turn) => unpackAndBuild(cluster, archive, turn, files);
      return takeTurns({ without: on(plain), versioned: on(withHistory) }, sizes);
    }),
  );
  const row = (figure, name, target) =>
    rowOf({
      name,
      unit: 'ms',
      samples: versioned[figure],
      peerName: 'no history',
      peerSamples: without[figure],
      target,
    });
  return [
    row('unpack', `history: unpack ${files.length.toLocaleString('en')} files`),
    row('build', 'history: build them'),
    { headline: true, ...row('total', 'history: unpack and build a source tree', TARGET) },
  ];
}
