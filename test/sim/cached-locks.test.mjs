// A process that locks a file again and again does so without its home, and nobody else can tell.
import assert from 'node:assert/strict';
import { FsError } from '#dist/base/errors.js';
import { requestsDuring } from '../support/requests.mjs';
import { openMemoryStore } from './memory-store.mjs';
import { HANG_MS, simulate } from './simulation.mjs';

const ALL = { start: 0, end: Infinity, pid: 1, owner: 'one' };
const [EXCLUSIVE, FREE] = ['exclusive', 'none'].map((type) => ({ ...ALL, family: 'range', type }));
const EAGAIN = { code: 'EAGAIN' };
const IDLE_MS = 2500;

async function repeat(count, work) {
  for (let done = 0; done < count; done++) await work();
}

const cycle = (file) => file.lock(EXCLUSIVE).then(() => file.lock(FREE));
const open = (sim, name) => sim.fileSystem(name).open('/file', { access: 'read-write' });
const requestsOf = async (work) => (await requestsDuring(work)).total;

/** Runs `scenario` with a file that `name` has open and has a token for. The file's home is `a`. */
function withToken(name, scenario, prepare) {
  const run = async (sim) => {
    const prepared = await prepare?.(sim);
    const file = await open(sim, name);
    await repeat(2, () => cycle(file));
    assert.equal(await requestsOf(() => cycle(file)), 0);
    await scenario(sim, file, prepared);
  };
  return simulate({ a: { '/file': 'old' }, b: {}, c: {} }, run, { clients: ['client'] });
}

const openInStore = (sim) => openMemoryStore(sim.disk('a')).open('/file', 'read-write');

describe('a cached lock', () => {
  for (const holder of ['b', 'client']) {
    describe(`of ${holder === 'b' ? 'a node' : 'a client'}`, () => {
      for (const flags of ['r', 'r+', 'a']) {
        for (const unlocks of [true, false]) {
          it(`costs 0.05 requests in the library, opened with ${flags} and ${unlocks ? 'unlocked' : 'just closed'}`, () =>
            withToken(holder, async (sim, file) => {
              await file.close();
              await sim.sleep(60_000);
              const fs = sim.fs(holder);
              const requests = await requestsDuring(async () => {
                await repeat(400, async () => {
                  const handle = await fs.open('/file', flags);
                  await handle.lock('exclusive');
                  if (unlocks) await handle.unlock();
                  await handle.close();
                });
                await sim.sleep(IDLE_MS);
              });
              requests.assertAtMost(0.05, 400);
              assert.equal(sim.disk('a').get('/file').opens, 0);
            }));
        }
      }

      it('excludes another node only while it is held', () =>
        withToken(
          holder,
          async (sim, file, rival) => {
            assert.equal(await rival.testLock(EXCLUSIVE), undefined);
            await sim.sleep(IDLE_MS);
            await repeat(3, () => cycle(file));
            assert.equal(await requestsOf(() => file.lock({ ...EXCLUSIVE, start: 2, end: 4 })), 0);
            await assert.rejects(rival.lock(EXCLUSIVE), EAGAIN);
            await rival.lock({ ...EXCLUSIVE, end: 2 });
            await assert.rejects(file.lock(EXCLUSIVE), EAGAIN);
          },
          (sim) => open(sim, 'c'),
        ));

      it('stays held when its token goes back', () =>
        withToken(holder, async (sim, file) => {
          await file.lock(EXCLUSIVE);
          await sim.sleep(IDLE_MS);
          const stored = await sim.within(0.001, openInStore(sim));
          await assert.rejects(stored.lock('range', EXCLUSIVE), EAGAIN);
        }));

      it('is freed when its holder is killed', () =>
        withToken(holder, async (sim, file) => {
          await file.lock(EXCLUSIVE);
          sim.crash(holder);
          await (await sim.within(HANG_MS, open(sim, 'c'))).lock(EXCLUSIVE);
        }));

      it('cannot be taken by a holder that was given up', () =>
        withToken(holder, async (sim, file) => {
          sim.process(holder).freeze(HANG_MS);
          await (await sim.within(HANG_MS, open(sim, 'c'))).lock(EXCLUSIVE);
          await new Promise((resolve) => sim.process(holder).perform(resolve));
          await assert.rejects(file.lock(EXCLUSIVE), { code: 'EIO' });
        }));

      it('leaves nothing behind when its holder stops', () =>
        withToken(holder, async (sim, file) => {
          await file.lock(EXCLUSIVE);
          await sim.stop(holder);
          await (await sim.within(0.001, openInStore(sim))).lock('range', EXCLUSIVE);
        }));
    });
  }

  it('is not earned by a single lock, however often a program comes back', () =>
    withToken('b', async (sim, file) => {
      for (let count = 0; count < 3; count++) {
        await sim.sleep(IDLE_MS);
        await cycle(file);
        await (await sim.within(0.001, openInStore(sim))).close();
      }
    }));

  it('keeps out a program in the store only while it is held, and shows what that wrote', () =>
    withToken('b', async (sim, file) => {
      await file.read(0, 3);
      const stored = await openInStore(sim);
      await stored.lock('range', EXCLUSIVE);
      await assert.rejects(file.lock(EXCLUSIVE), EAGAIN);
      await stored.write(Buffer.from('new'), 0);
      await stored.close();
      await sim.sleep(IDLE_MS);
      await repeat(2, () => cycle(file));
      assert.equal(await requestsOf(() => file.lock(EXCLUSIVE)), 0);
      assert.equal(Buffer.from(await file.read(0, 3)).toString(), 'new');
      await assert.rejects((await openInStore(sim)).lock('range', EXCLUSIVE), EAGAIN);
    }));

  it("keeps apart the owners in its holder's process", () =>
    withToken('b', async (_, file) => {
      await file.lock(EXCLUSIVE);
      assert.equal((await file.testLock({ ...EXCLUSIVE, owner: 'other' })).owner, 'one');
      await assert.rejects(file.lock({ ...EXCLUSIVE, owner: 'other' }), EAGAIN);
    }));

  it('is freed only once the writes before it are in the store', () =>
    withToken('b', async (sim, file) => {
      await file.lock(EXCLUSIVE);
      for (const [offset, byte] of [...'new'].entries()) await file.write(Buffer.from(byte), offset);
      await file.lock(FREE);
      assert.deepEqual(sim.store('a'), { '/file': 'new' });
    }));

  it('lets nobody open its file whom the store would refuse by now', () =>
    withToken('b', async (sim, file) => {
      await file.close();
      await sim.fs('c').chmod('/file', 0o444);
      const { store } = sim.member('a');
      const { open: openStored } = store;
      store.open = (path, access) =>
        access === 'read' ? openStored(path, access) : Promise.reject(new FsError('EACCES'));
      await assert.rejects(open(sim, 'b'), { code: 'EACCES' });
    }));

  it('follows its file to another node', () =>
    withToken('b', async (sim, file) => {
      await file.lock(EXCLUSIVE);
      await sim.service('c').migrate('/file', 'c');
      const rival = await open(sim, 'a');
      await assert.rejects(rival.lock(EXCLUSIVE), EAGAIN);
      await file.lock(FREE);
      await rival.lock(EXCLUSIVE);
    }));

  it('lets its home stop', () =>
    withToken('b', async (sim, file) => {
      await file.close();
      await sim.stop('a');
    }));
});
