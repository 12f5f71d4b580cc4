// Cases that the seeded faults do not reach.
import assert from 'node:assert/strict';
import { emptyFiles } from '../../federal/support.mjs';
import { FAILURE_TIMEOUT_MS, simulate } from '../../sim/simulation.mjs';

const TWO_COPIES = { config: { replicas: 2 } };

describe('a replicated file that is open for writing', () => {
  it("keeps what another program adds to the primary's copy", () =>
    simulate(
      { a: {}, b: {}, c: {} },
      async (sim) => {
        const file = await sim.fs('a').open('/f', 'a');
        await file.write('one ');
        await file.sync();
        sim.disk('a').get('/f').write(Buffer.from('two '), 4);
        await file.write('three');
        await file.close();
        await sim.sleep(FAILURE_TIMEOUT_MS);
        sim.crash('a');
        assert.equal(await sim.fs('b').readFile('/f', 'utf8'), 'one two three');
      },
      TWO_COPIES,
    ));

  it("leaves whole what another program writes to a secondary's copy", () =>
    simulate(
      { a: {}, b: {}, c: {} },
      async (sim) => {
        const file = await sim.fs('a').open('/f', 'a');
        await file.write('one ');
        await file.sync();
        sim.disk('b').get('/f').write(Buffer.from("another's"), 0);
        await file.write('two');
        await file.close();
        assert.deepEqual([sim.store('a')['/f'], sim.store('b')['/f']], ['one two', "another's"]);
      },
      TWO_COPIES,
    ));
});

describe('a link from before the federation', () => {
  it('can be read after its node has come back, though only the other name was written to', () =>
    simulate(
      { a: { '/x': 'old' }, b: {} },
      async (sim) => {
        sim.disk('a').link('/x', '/y');
        await sim.fs('a').writeFile('/x', 'new');
        await sim.sleep(2000);
        sim.crash('a');
        await sim.sleep(FAILURE_TIMEOUT_MS);
        await sim.start('a');
        await sim.sleep(2000);
        for (const path of ['/x', '/y']) assert.equal(await sim.fs('b').readFile(path, 'utf8'), 'new');
      },
      { ...TWO_COPIES, witness: true },
    ));
});

describe('a directory that is renamed to above a policy', () => {
  it('gets the copies that the policy asks for', () =>
    simulate(
      { a: { '/new/checkpoints/f': 'x' }, b: {} },
      async (sim) => {
        await sim.fs('a').rename('/new', '/run');
        await sim.sleep(FAILURE_TIMEOUT_MS);
        assert.deepEqual(sim.store('b'), { '/run/checkpoints/f': 'x' });
      },
      { config: { policies: [{ path: '/run/checkpoints', replicas: 2 }] } },
    ));
});

describe('two drains at once', () => {
  it('lose no file, whenever the second starts', async () => {
    const files = emptyFiles(30, (index) => `/f${index}`);
    for (let delayMs = 0; delayMs <= 40; delayMs += 10) {
      await simulate({ a: files, b: {}, c: {}, d: {} }, async (sim) => {
        const first = sim.leave('a', 'c', { drain: true });
        await sim.sleep(delayMs);
        await Promise.all([first, sim.leave('b', 'd', { drain: true })]);
        assert.deepEqual({ ...sim.store('c'), ...sim.store('d') }, files, `after ${delayMs} ms`);
      });
    }
  });
});

describe('a secondary that another program has damaged', () => {
  it('does not cost a returning node its good copy', () =>
    simulate(
      { a: {}, b: {}, c: {} },
      async (sim) => {
        await sim.fs('a').writeFile('/f', 'precious');
        await sim.sleep(FAILURE_TIMEOUT_MS / 2);
        sim.disk('b').get('/f').setAttributes({ size: 0 });
        sim.crash('a');
        await sim.sleep(FAILURE_TIMEOUT_MS);
        await sim.start('a');
        await sim.sleep(FAILURE_TIMEOUT_MS);
        assert.ok(Object.values(sim.store('a')).includes('precious'));
      },
      TWO_COPIES,
    ));
});
