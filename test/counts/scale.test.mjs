// The benchmark holds 1,000 nodes to these counts. 64 nodes, in the simulation, show in seconds what would break them.
import assert from 'node:assert/strict';
import { measureScale } from '../sim/scale-run.mjs';
import { FEW, MAX_GROWTH } from '../sim/scale-workload.mjs';

const [SMALL, LARGE, FULL] = [8, Number(process.env.FEDFS_NODES ?? 64), 1000];

describe(`the requests of ${LARGE} nodes, against ${SMALL} @slow`, () => {
  let small, large;
  before(async () => {
    [small, large] = [await measureScale(SMALL, { steps: 4 }), await measureScale(LARGE, { steps: 4 })];
  });

  function assertGrowth(limit, figuresOf) {
    const [before, after] = [small, large].map(figuresOf);
    const summary = `${before.detail} have become ${after.detail}, where ${limit.toFixed(2)} times as many are allowed`;
    assert.ok(before.requests > 0 && after.requests <= limit * before.requests, summary);
    if (process.env.FEDFS_SHOW_COUNTS) console.log(`      ${summary}`);
  }

  it(`are about as many for the work of ${FEW} busy nodes`, () => assertGrowth(MAX_GROWTH.few, ({ few }) => few));

  it('grow far less than the federation at the busiest node, when all are busy', () => {
    // The same power of the number of nodes as gives the limit at full size.
    const limit = MAX_GROWTH.busiest ** (Math.log(LARGE / SMALL) / Math.log(FULL / SMALL));
    assertGrowth(limit, ({ all }) => all.busiest);
  });
});
