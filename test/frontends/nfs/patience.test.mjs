import assert from 'node:assert/strict';
import { FsError } from '#dist/base/errors.js';
import { OutageRetrier } from '#dist/frontends/nfs/outage-retrier.js';

describe('an NFS call that waits for a lost node', () => {
  const lost = new FsError('EIO', 'node b is lost');
  const afterFailingFor = (durationMs) =>
    new OutageRetrier(20_000, () => undefined).retry(lost, 1, async () => 'served', performance.now() - durationMs);

  it('is tried again while there is time', async () => assert.equal(await afterFailingFor(2000), 'served'));

  it('begins no attempt that would end after the limit', () => assert.rejects(afterFailingFor(11_000), /IO/));

  it('has all of its time, though an earlier call met the same failure on its way to success', async () => {
    const patience = new OutageRetrier(20_000, () => undefined);
    const outcomes = [() => Promise.reject(new FsError('EIO', 'a file moved')), () => 'served'];
    let nowMs = performance.now();
    performance.now = () => nowMs;
    try {
      await patience.retry(lost, 1, () => outcomes.shift()());
      nowMs += 19_000;
      assert.equal(await patience.retry(lost, 1, () => 'served', nowMs - 2000), 'served');
    } finally {
      delete performance.now;
    }
  });

  it('does not wait for a node that an earlier call gave up on', async () => {
    const patience = new OutageRetrier(20_000, () => undefined);
    const serve = async () => 'served';
    await assert.rejects(patience.retry(lost, 1, serve, performance.now() - 11_000), /IO/);
    await assert.rejects(patience.retry(lost, 1, serve), /IO/);
  });
});
