import assert from 'node:assert/strict';
import { FAILURE_TIMEOUT_MS, HANG_MS, LEASE_MS, simulate } from './simulation.mjs';

describe('a simulated federation', () => {
  it('starts without a pause of 200 ms, though some nodes serve before others have the first view', async () => {
    for (let seed = 1; seed <= 12; seed++) {
      const startMs = await simulate({ a: {}, b: {}, c: {}, d: {}, e: {} }, (sim) => sim.scheduler.nowMs, { seed });
      assert.ok(startMs < 200, `Seed ${seed} took ${startMs} ms.`);
    }
  });

  it('lets the next writer go on when one crashes, and keeps its synced data', () =>
    simulate({ a: { '/log': '' }, b: {}, c: {} }, async (sim) => {
      const log = await sim.fs('b').open('/log', 'a');
      await log.write('b\n');
      await log.sync();

      sim.crash('b');
      await sim.within(HANG_MS, sim.fs('c').appendFile('/log', 'c\n'));

      assert.deepEqual(sim.store('a'), { '/log': 'b\nc\n' });
    }));

  it('renames a directory that spans nodes, and moves no data', () =>
    simulate({ a: { '/in/1': 'one' }, b: { '/in/2': 'two' }, c: { '/out': {} } }, async (sim) => {
      await sim.fs('c').rename('/in', '/out/done');

      assert.deepEqual((await sim.fs('a').readdir('/out/done')).sort(), ['1', '2']);
      assert.deepEqual([sim.store('a'), sim.store('b')], [{ '/out/done/1': 'one' }, { '/out/done/2': 'two' }]);
    }));

  it("shows another program's file within revalidate", () =>
    simulate({ a: { '/d': {} }, b: {} }, async (sim) => {
      await assert.rejects(sim.fs('b').stat('/d/new'), { code: 'ENOENT' });

      sim.disk('a').add({ '/d/new': 'text' });
      await sim.sleep(LEASE_MS);

      assert.equal(await sim.fs('b').readFile('/d/new', 'utf8'), 'text');
    }));

  it('does not take a new file for the removed one whose number it got', () =>
    simulate({ a: { '/old': 'text' }, b: {} }, async (sim) => {
      const old = await sim.fs('b').open('/old', 'r+');
      await sim.fs('a').unlink('/old');
      const { ino } = await old.stat();
      await old.close();

      await sim.fs('a').writeFile('/new', '');
      const stats = await (await sim.fs('b').open('/new', 'r+')).stat();
      assert.deepEqual([stats.ino, stats.nlink, stats.size], [ino, 1, 0]);
    }));

  it('counts a subdirectory once when it spreads to the node that works alone in its parent', () =>
    simulate({ a: { '/y/z': '' }, b: { '/y/y': {} } }, async (sim) => {
      const fs = sim.fs('a');
      await fs.unlink('/y/z');
      assert.equal((await fs.stat('/y')).nlink, 3);
      await fs.mkdir('/y/y/y');
      assert.equal((await fs.stat('/y')).nlink, 3);
    }));

  it('tells a remote writer that the disk is full', () =>
    simulate(
      { a: { '/out': '' }, b: {} },
      async (sim) => {
        const file = await sim.fs('b').open('/out', 'a');
        const writeThenClose = async () => {
          for (let count = 0; count < 3; count++) await file.write(Buffer.alloc(4096));
          await file.close();
        };
        await assert.rejects(writeThenClose, { code: 'ENOSPC' });
      },
      { capacityBytes: { a: 8192 } },
    ));

  it('fails a listing while a node is lost, and gives it whole when the node is back', () =>
    simulate({ a: { '/d/1': '' }, b: { '/d/2': '' }, c: {} }, async (sim) => {
      sim.crash('b');
      await assert.rejects(sim.within(HANG_MS, sim.fs('c').readdir('/d')), { code: 'EIO' });

      await sim.start('b');
      await sim.sleep(FAILURE_TIMEOUT_MS);
      assert.deepEqual((await sim.fs('c').readdir('/d')).sort(), ['1', '2']);
    }));
});
