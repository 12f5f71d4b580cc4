import assert from 'node:assert/strict';
import { CallScheduler } from '#dist/store/call-scheduler.js';

/** A scheduler on a disk whose calls take as long as the test says. */
function setUp() {
  let nowMs = 0;
  const backEnd = ({ isOffLoop, timed }) => ({ isOffLoop, call: timed((work) => work()) });
  const scheduler = new CallScheduler(backEnd, { nowMs: () => nowMs });
  /** @returns how many of the calls ran inline. */
  async function run(count, durationMs) {
    let inline = 0;
    for (let index = 0; index < count; index++) {
      if (!scheduler.small.isOffLoop) inline++;
      await scheduler.small.call(() => (nowMs += durationMs));
    }
    return inline;
  }
  return { scheduler, run };
}

describe('where the calls of a store run', () => {
  it('is inline, but for large I/O and the freeing of large files', () => {
    const { scheduler } = setUp();
    const systems = [
      scheduler.forIo(4096),
      scheduler.forIo(1 << 20),
      ...[8, 1 << 20].map((blocks) => scheduler.forFreeing({ blocks })),
    ];
    assert.deepEqual(
      systems.map(({ isOffLoop }) => isOffLoop),
      [false, true, false, true],
    );
  });

  it('stays inline on a busy CPU, which delays a few calls', async () => {
    const { run } = setUp();
    for (let round = 0; round < 20; round++) assert.equal((await run(1, 30)) + (await run(300, 0.01)), 301);
  });

  it('comes back within a fifth of a second of one long delay, even if the loop is busy', async () => {
    const { scheduler, run } = setUp();
    await run(1, 500);
    assert.ok(scheduler.small.isOffLoop);
    await run(10, 10);
    assert.equal(await run(1000, 0.01), 1000);
  });

  it('is nearly always off the loop on a slow disk, and inline again once that is fast', async () => {
    const { run } = setUp();
    assert.ok((await run(10_000, 5)) < 300);
    await run(20_000, 0.2);
    assert.equal(await run(1000, 0.01), 1000);
  });

  it('makes no trial inline while calls stall or one hangs', async () => {
    const { scheduler, run } = setUp();
    assert.equal(await run(100, 300), 1);
    let finish;
    const hung = scheduler.small.call(() => new Promise((resolve) => (finish = resolve)));
    assert.equal(await run(5000, 1), 0);
    finish();
    await hung;
    assert.ok((await run(1000, 0.2)) > 0);
  });
});
