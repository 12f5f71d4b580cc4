// Unpacking and building a C project on one mount: against the peers, and with a history or a second copy against neither.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { eventually } from '../../test/support/cluster.mjs';
import { sourceTree } from '../support/c-project.mjs';
import { rowOf } from '../support/figures.mjs';
import { Archive, treeIn } from './archive.mjs';
import { contest, Lineup } from './contest.mjs';

const AGAINST_PEERS = { modules: 12, turns: 3 };
const AGAINST_ITSELF = { modules: 25, turns: 3 };
const QUICK = { modules: 2, turns: 1 };
const BUILT = ['*.o', '*.d', '*.a', 'program'];

/** @param checkStores `(contender, files)`, after each step, with the names and contents of what that has made. */
function workloadOf(tree, checkStores = () => undefined) {
  const archive = new Archive(tree);
  return async function* (contender) {
    const [folder, neighbours] = contender.mounts.map(treeIn);
    const unpack = 1000 * (await archive.unpackOn(contender));
    await checkStores(contender, tree);
    const build = 1000 * (await contender.time(['make', '-j2', '-C', folder])).seconds;
    await checkStores(contender, { program: undefined });
    await contender.run('diff', '-r', ...BUILT.map((name) => `--exclude=${name}`), archive.source, neighbours);
    await contender.run(`${neighbours}/program`);
    yield { unpack, build, total: unpack + build };
  };
}

export function run(options) {
  const size = options.quick ? QUICK : AGAINST_PEERS;
  const tree = sourceTree(size.modules);
  const figures = {
    unpack: { name: `unpack ${Object.keys(tree).length} files`, unit: 'ms' },
    build: { name: 'build them', unit: 'ms' },
  };
  return contest(options, { size, workload: workloadOf(tree), figures });
}

/** @param check `(stores, name, content)` throws unless the stores keep that file as `env` asks. */
async function againstItself(options, { label, peerName, env, targets, check }) {
  const size = options.quick ? QUICK : AGAINST_ITSELF;
  const tree = sourceTree(size.modules);
  const lineup = new Lineup(options, ['fedfs', { key: 'fedfs', name: `FedFS, ${label}`, env }]);
  const [plain, ours] = lineup.entrants;
  async function checkStores(contender, files) {
    if (contender !== ours.contender) return;
    for (const [name, content] of Object.entries(files)) await check(contender.stores, name, content);
  }
  await lineup.compete(options, { size, workload: workloadOf(tree, checkStores) });

  const { problems } = lineup;
  const names = { unpack: `unpack ${Object.keys(tree).length} files`, build: 'build them', total: 'unpack and build' };
  const rowFor = ([figure, name]) =>
    rowOf({
      name: `${label}: ${name}${lineup.nameEnding}`,
      unit: 'ms',
      samples: ours.samples[figure],
      peerName,
      peerSamples: plain.samples[figure],
      target: targets[figure],
      headline: figure in targets,
    });
  return { rows: problems.length > 0 ? [] : Object.entries(names).map(rowFor), problems };
}

export const withHistory = (options) =>
  againstItself(options, {
    label: 'history',
    peerName: 'no history',
    env: { FEDFS_POLICIES: JSON.stringify([{ path: '/tree', history: { versions: 10 } }]) },
    targets: { unpack: 1.3, total: 1.15 },
    async check([store], name, content) {
      const folder = `${treeIn(`${store}/.fedfs-history/v1/files`)}/${name}`;
      const hasVersion = () => fs.existsSync(folder) && fs.readdirSync(folder).some((each) => each.includes(',file,'));
      // The kernel may tell the node of the last close after make has ended.
      assert.ok(content === undefined ? await eventually(hasVersion, 5000) : hasVersion(), `${name} has no version.`);
    },
  });

export const withTwoCopies = (options) =>
  againstItself(options, {
    label: 'two copies',
    peerName: 'one copy',
    env: { FEDFS_REPLICAS: '2' },
    targets: { unpack: 1.8, total: 1.25 },
    check(stores, name, content) {
      const files = stores.map((store) => `${treeIn(store)}/${name}`).filter((file) => fs.existsSync(file));
      const copies = files.map((file) => fs.readFileSync(file));
      const areRight = copies.every((copy) => copy.equals(Buffer.from(content ?? copies[0])));
      assert.ok(copies.length === 2 && areRight, `${name} does not have two right copies.`);
    },
  });
