import assert from 'node:assert/strict';
import fc from 'fast-check';
import { Pool, Share } from '#dist/net/transport/rdma/pool.js';

const UNIT = 16;
const SPAN = { offset: 160, bytes: 128 * UNIT };
const newShare = () => new Share(() => {});

function takeAll(pool, share) {
  const extents = [];
  while (pool.admits(share)) extents.push(pool.take(share, SPAN.bytes));
  return extents;
}

describe('a pool of registered memory', () => {
  it('lends each byte to one holder at a time, and is whole again when all is back', () => {
    const step = fc.record({ holder: fc.nat(4), wanted: fc.integer({ min: 1, max: 500 }), back: fc.nat(30) });
    const property = fc.property(fc.array(step, { maxLength: 200, size: 'max' }), (steps) => {
      const pool = new Pool(SPAN, UNIT);
      const shares = Array.from({ length: 5 }, newShare);
      const loans = [];
      for (const { holder, wanted, back } of steps) {
        for (const { share, extent } of loans.splice(back, 1)) pool.giveBack(share, extent);
        if (!pool.admits(shares[holder])) continue;
        const { offset, bytes } = pool.take(shares[holder], wanted);
        assert(bytes > 0 && bytes <= wanted && offset >= SPAN.offset && offset + bytes <= SPAN.offset + SPAN.bytes);
        assert(loans.every(({ extent }) => extent.offset >= offset + bytes || extent.offset + extent.bytes <= offset));
        loans.push({ share: shares[holder], extent: { offset, bytes } });
      }
      for (const { share, extent } of loans) pool.giveBack(share, extent);
      assert.deepEqual(takeAll(pool, shares[0]), takeAll(new Pool(SPAN, UNIT), newShare()));
    });
    fc.assert(property, { seed: 1, numRuns: 100 });
  });

  it('has something left after as many stalled holders as a quarter of its units', () => {
    const pool = new Pool(SPAN, UNIT);
    for (let stalled = 0; stalled < SPAN.bytes / UNIT / 4; stalled++) takeAll(pool, newShare());
    assert(pool.admits(newShare()));
  });

  it('retries a refused holder once memory has come back', () => {
    const pool = new Pool(SPAN, UNIT);
    let retries = 0;
    const share = new Share(() => retries++);
    const [extent] = takeAll(pool, share);
    pool.wake();
    assert.equal(retries, 0);
    pool.giveBack(share, extent);
    pool.wake();
    pool.wake();
    assert.equal(retries, 1);
  });
});
