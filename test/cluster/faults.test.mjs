import assert from 'node:assert/strict';
import { FsError } from '#dist/base/errors.js';
import { FAILURE_TIMEOUT_MS, simulate } from './federation.mjs';

const SEEDS = Number(process.env.FEDFS_SEEDS ?? 25);
const EXTRA_NAMES = [...'jkl'];

/** Every process that has ever been a node. */
const nodesOf = (fed) => [...fed.names, ...EXTRA_NAMES].filter((name) => fed.processes.has(name));
const votersOf = (fed) => [...nodesOf(fed), ...(fed.processes.has('witness') ? ['witness'] : [])];

/** Starts a process under `name`, which stops by itself once it is removed. */
async function restart(fed, name) {
  fed.processes.get(name)?.crash();
  // As on one host, where a process finds the joined nodes that are running.
  const hasJoined = EXTRA_NAMES.some((each) => each === name || fed.processes.get(each)?.isAlive);
  const nodes = nodesOf(fed).map((each) => ({ name: each, address: { host: each, port: 7000 } }));
  try {
    const start = () => (hasJoined ? fed.join(name, { nodes }) : fed.start(name));
    const starting = name === 'witness' ? fed.startWitness({ nodes }) : start();
    const process = fed.processes.get(name);
    await (
      await starting
    ).dismissed;
    process.crash();
  } catch (error) {
    fed.violations.push(`${name} did not start: ${error.message}`);
  }
}

const FAULTS = [
  (fed, name) => fed.crash(name),
  restart,
  restart,
  (fed, name) => fed.network.cut(name),
  (fed, name) => fed.processes.get(name).freeze(fed.random.between(0, 2 * FAILURE_TIMEOUT_MS)),
  (fed, name) => fed.network.block(name, fed.random.pick(votersOf(fed))),
  (fed) => fed.network.heal(),
  // The first to learn the next view is its proposer, which is then the only one to know.
  (fed) => {
    let isArmed = true;
    for (const name of nodesOf(fed)) {
      fed.membership(name)?.onView(() => {
        if (isArmed && !fed.isMended) fed.network.partition([name], votersOf(fed));
        isArmed = false;
      });
    }
  },
  (fed) => {
    const side = votersOf(fed).filter(() => fed.random.fraction() < 0.5);
    fed.network.partition(
      side,
      [...votersOf(fed), 'x'].filter((name) => !side.includes(name)),
    );
  },
];

function change(kind) {
  return (fed) => {
    const client = fed.membership('x');
    client.change(fed.random.pick(client.view.members).id, kind).catch((error) => {
      if (!(error instanceof FsError)) fed.violations.push(`${kind} failed: ${error.stack}`);
    });
  };
}

const join = (fed) => restart(fed, fed.random.pick(EXTRA_NAMES));
const RESHAPINGS = [join, join, change('remove'), change('remove'), change('leaving'), change('staying')];

async function run(fed, { hasWitness, reshapes }) {
  for (const name of fed.names) void restart(fed, name);
  await fed.agree(fed.names, [], FAILURE_TIMEOUT_MS);
  await fed.connect('x');
  if (hasWitness) await fed.startWitness();
  for (let count = 0; count < 25; count++) {
    const name = fed.random.pick(votersOf(fed));
    void fed.random.pick(reshapes ? [...FAULTS, ...RESHAPINGS] : FAULTS)(fed, name);
    await fed.scheduler.sleep(fed.random.between(0, fed.random.pick([2, 10, 300, 2 * FAILURE_TIMEOUT_MS])));
  }
  fed.isMended = true;
  fed.network.heal();
  // A change under way may yet remove a node, and a node may be waiting to join a federation that has died.
  for (let round = 0; round < (reshapes ? 3 : 1); round++) {
    if (round > 0) fed.crash(...votersOf(fed).filter((name) => !fed.membership(name)));
    for (const name of votersOf(fed)) if (!fed.processes.get(name).isAlive) void restart(fed, name);
    await fed.scheduler.sleep(4 * FAILURE_TIMEOUT_MS);
  }
  const everyone = [...nodesOf(fed), 'x'];
  await fed.agree(everyone, [], 0);
  if (hasWitness) await fed.witnessed(everyone, 0);
  const { epoch, members } = fed.membership('x').view;
  assert.deepEqual(members.map(({ name }) => name).sort(), nodesOf(fed));
  for (const name of everyone) await fed.membership(name).recover(epoch);
  assert.equal(fed.membership('a').view.epoch, epoch);
}

describe('views under random faults @slow', () => {
  const cases = [
    ...['ab', 'abc', 'abcde', 'abcdefgh'].map((names) => [names, '', {}]),
    ...['ab', 'abcd'].map((names) => [names, ' and a witness', { hasWitness: true }]),
    ['abc', ' that others join and leave', { reshapes: true }],
    ['ab', ' and a witness that others join and leave', { hasWitness: true, reshapes: true }],
  ];
  for (const [names, how, options] of cases) {
    it(`are one for each epoch, and ${names.length} nodes${how} come together again`, () =>
      simulate(names, (fed) => run(fed, options), { seeds: SEEDS }));
  }
});
