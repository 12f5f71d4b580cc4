import assert from 'node:assert/strict';
import nodeFs from 'node:fs';
import { makeScratch, prepareCluster, removeScratch, writeTree } from '../../support/cluster.mjs';
import { isRoot, need } from '../../support/needs.mjs';
import { NOBODY, PATIENT, runProgram } from './federation.mjs';

const TREE = {
  '/closed/file': '',
  '/blind/file': '',
  '/fixed/file': '',
  '/fixed/empty': null,
  '/shared/theirs': '',
  '/shared/private': '',
  '/shared/link': { link: '../closed/file' },
  '/open/their-directory': null,
};
const MODES = { '/closed': 0o700, '/blind': 0o711, '/shared': 0o1777, '/shared/private': 0o600, '/open': 0o777 };

function furnish(folder) {
  writeTree(folder, TREE);
  for (const [path, mode] of Object.entries(MODES)) nodeFs.chmodSync(folder + path, mode);
}

/** Prints what becomes of the same calls under `plain` and in the federation. */
async function attempts({ connect }, plain) {
  const calls = [
    ...['closed/file', 'blind/file', 'shared/private', 'shared/link', 'closed/none'].flatMap((path) => [
      ['stat', path],
      ['readFile', path],
      ['access', path, 4],
    ]),
    ...['closed', 'blind', 'fixed'].map((path) => ['readdir', path]),
    ...['fixed/file', 'fixed/new', 'shared/theirs', 'open/mine'].map((path) => ['truncate', path]),
    ...['fixed/file', 'fixed/new', 'shared/theirs', 'shared/mine'].map((path) => ['writeFile', path, []]),
    ...['fixed/new', 'fixed/empty', 'shared/own'].map((path) => ['mkdir', path]),
    ...['fixed/file', 'fixed/none', 'shared/theirs'].map((path) => ['unlink', path]),
    ['rmdir', 'fixed/empty'],
    ['rm', 'fixed', { recursive: true }],
    ['chmod', 'shared/theirs', 0o777],
    ['utimes', 'shared/theirs', 1, 1],
    ['chown', 'shared/mine', 0, -1],
    ['chown', 'shared/mine', -1, 0],
    ['chmod', 'shared/mine', 0o400],
    ['truncate', 'shared/mine'],
    ['rename', 'shared/theirs', 'open/taken'],
    ['rename', 'shared/mine', 'shared/theirs'],
    ['rename', 'shared/mine', 'fixed/mine'],
    ['rename', 'open/their-directory', 'shared/moved'],
    ['rename', 'open/their-directory', 'open/renamed'],
    ['link', 'shared/mine', 'fixed/mine'],
    ['copyFile', 'shared/private', 'open/copy'],
    ['rename', 'shared/mine', 'open/mine'],
  ];
  const outcomesOn = async (fs, root) => {
    const outcomes = [];
    for (const [method, ...args] of calls) {
      const work = fs[method](...args.map((arg) => (typeof arg === 'string' ? `${root}/${arg}` : arg)));
      outcomes.push(
        `${method} ${args}: ${await work.then(
          () => 'ok',
          (error) => error.code,
        )}`,
      );
    }
    return outcomes;
  };
  const { fs, close } = await connect();
  console.log(JSON.stringify([await outcomesOn(fs, ''), await outcomesOn(await import('node:fs/promises'), plain)]));
  await close();
}

describe('the library for an ordinary user @slow', () => {
  const asNobody = { uid: NOBODY, gid: NOBODY };
  let cluster, plain;

  beforeEach(function () {
    need(this, isRoot, 'root, to become another user');
    plain = makeScratch();
  });
  afterEach(async () => {
    await cluster?.close();
    if (plain) removeScratch(plain);
  });

  it('gives the results of node:fs on random calls', async () => {
    const main = async () => {
      const { startFederation } = await import('./test/frontends/library/federation.mjs');
      const { compareWithNode } = await import('./test/frontends/library/sequences.mjs');
      const federation = await startFederation(3, { placement: 'manager' });
      const outcomes = await compareWithNode(federation.everyFs, { seed: 4, numRuns: 20 }).finally(federation.close);
      console.log(outcomes.has('rename succeeded') && outcomes.has('chown failed'));
    };
    const ending = await runProgram({}, main, [], asNobody).ended;
    assert.deepEqual(ending, { status: 0, signal: null, stdout: 'true\n', stderr: '' });
  });

  it("gains no right to another user's directory by having it made on its own node", async () => {
    cluster = await prepareCluster({ a: {}, b: { '/theirs/open': null } }, { config: PATIENT, uid: NOBODY });
    nodeFs.chownSync(`${cluster.node('b').dir}/theirs`, 0, 0);
    await cluster.start();

    assert.equal((await cluster.fedfs(['mkdir', '/theirs/open/mine'])).status, 0);
    assert.match((await cluster.fedfs(['mkdir', '/theirs/mine'])).stderr, /permission denied/i);
    assert.deepEqual(cluster.node('a').tree(), { '/theirs/open/mine': null });
  });

  it('refuses what the kernel would, although the nodes run as root', async () => {
    furnish(plain);
    cluster = await prepareCluster(2, { config: PATIENT });
    furnish(cluster.node('b').dir);
    await cluster.start();
    const config = { ...cluster.config, secretFile: `${cluster.root}/their-secret` };
    nodeFs.copyFileSync(cluster.config.secretFile, config.secretFile);
    nodeFs.chownSync(config.secretFile, NOBODY, NOBODY);
    nodeFs.writeFileSync(`${cluster.root}/their.json`, JSON.stringify(config));

    const { stdout, stderr } = await runProgram(
      { configFile: `${cluster.root}/their.json` },
      attempts,
      [plain],
      asNobody,
    ).ended;

    assert.equal(stderr, '');
    const [actual, expected] = JSON.parse(stdout);
    assert.deepEqual(actual, expected);
    assert.equal(nodeFs.statSync(`${cluster.node('a').dir}/open/mine`).uid, NOBODY);
  });
});
