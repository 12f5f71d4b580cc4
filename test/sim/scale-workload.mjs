// The work by which federations of all sizes are compared, whether simulated or real. A message is one frame of any
// kind: a call is two, and handshakes and heartbeats count.
import assert from 'node:assert/strict';

export const FEW = 4;
/** How many times as many requests 1,000 nodes may need as 8: for an operation of the `few`, and at the `busiest` node. */
export const MAX_GROWTH = { few: 1.5, busiest: 8 };
export const NEWCOMER = { name: 'newcomer', tree: { '/new': 'here' } };
const OPERATIONS_PER_STEP = 8;
const STEP_MS = 750;
const IDLE_MS = 2000;
/** For the leases and the last acknowledgements to run out. */
const COOL_DOWN_MS = 1500;
const INPUT = 'x'.repeat(1000);
/** A node reads from the nodes that are this far round the circle. */
const PARTNERS = [1 / 8, 3 / 8];

export const nameOf = (rank) => `n${String(rank).padStart(4, '0')}`;
export const ranksBelow = (count) => Array.from({ length: count }, (_, rank) => rank);
export const stepsInAll = (steps) => 2 * (1 + steps);

/** @param directory How the tree says "an empty directory". */
export function treeOf(rank, steps, directory = {}) {
  const inputs = ranksBelow(steps).flatMap((step) => PARTNERS.map((_, reader) => `/in/${rank}/${step}-${reader}`));
  const files = Object.fromEntries(inputs.map((path) => [path, INPUT]));
  return { '/shared': directory, [`/work/${rank}`]: directory, ...files };
}

/** Four operations in a private directory, two in one that all share, and two reads of remote files not read before. */
async function takeStep(fs, rank, count, step) {
  const [own, shared] = [`/work/${rank}/${step}`, `/shared/${rank}-${step}`];
  await fs.writeFile(`${own}.part`, 'result');
  await fs.rename(`${own}.part`, own);
  assert.equal((await fs.stat(own)).size, 'result'.length);
  await fs.unlink(own);
  await fs.writeFile(shared, 'done');
  assert.equal((await fs.stat(shared)).size, 'done'.length);
  for (const [reader, share] of PARTNERS.entries()) {
    const partner = (rank + Math.ceil(share * count)) % count;
    assert.equal(await fs.readFile(`/in/${partner}/${step}-${reader}`, 'utf8'), INPUT);
  }
}

/** One node's part: a step every `STEP_MS`, out of phase with the other `busy` nodes. */
export async function takeSteps(fs, sleep, { rank, count, busy, firstStep, steps }) {
  for (const step of ranksBelow(steps)) {
    const taken = sleep((STEP_MS * rank) / busy).then(() => takeStep(fs, rank, count, firstStep + step));
    await Promise.all([sleep(STEP_MS), taken]);
  }
}

/**
 * @param federation Has `sleep(ms)`, `work(plan)`, `join(pathToReadThen)`, `onWorked()`, and `trafficOf(work)`, which
 *   gives the `messages`, `bytes` and `seconds` of all nodes, and what the `busiest` sent and received.
 * @returns that traffic for the first step (`cold`), with `all` or `few` nodes busy, when `idle`, and for a `join`.
 */
export async function measurePhases(count, steps, federation) {
  const working = async (busy, firstStep, taken) => {
    const plans = ranksBelow(busy).map((rank) => ({ rank, count, busy, firstStep, steps: taken }));
    const traffic = await federation.trafficOf(() => Promise.all(plans.map(federation.work)));
    return { ...traffic, operations: busy * taken * OPERATIONS_PER_STEP };
  };
  const cold = await working(count, 0, 1);
  const all = await working(count, 1, steps);
  await federation.onWorked?.();
  await federation.sleep(COOL_DOWN_MS);
  const idle = await federation.trafficOf(() => federation.sleep(IDLE_MS));
  await working(FEW, steps + 1, 1);
  const few = await working(FEW, steps + 2, steps);
  const join = await federation.trafficOf(async () => assert.equal(await federation.join('/new'), 'here'));
  return { cold, all, idle, few, join };
}
