// A new file's writes, mode and times travel to its second copy together.
import assert from 'node:assert/strict';
import { toSecondary } from '#dist/net/rpc/messages/replicas.js';
import { onRequest } from '../support/request-tap.mjs';
import { requestsDuring } from '../support/requests.mjs';
import { FAILURE_TIMEOUT_MS, LEASE_MS, simulate } from './simulation.mjs';

const PATH = '/out/file';
const TEXT = 'the only copy';
const MTIME_S = 1_000_000_000;
const UNPACKED = { text: TEXT, mode: 0o644, mtimeMs: 1000 * MTIME_S };

/** Files that node a makes in `/out` have their second copy on b. */
const withTwoCopies = (scenario) =>
  simulate(
    { a: {}, b: {}, c: {} },
    async (sim) => {
      await sim.fs('a').mkdir('/out');
      await sim.fs('a').writeFile('/out/first', '');
      await scenario(sim);
    },
    { config: { replicas: 2 } },
  );

/** Makes the calls that tar makes, all but the close. */
async function fill(sim) {
  const file = await sim.fs('a').open(PATH, 'wx', 0o600);
  await file.write(TEXT);
  await file.utimes(MTIME_S, MTIME_S);
  await file.chown(0, 0);
  await file.chmod(0o644);
  return file;
}

const unpack = async (sim) => (await fill(sim)).close();

async function seenBy(sim, node) {
  const { mode, mtimeMs } = await sim.fs(node).stat(PATH);
  return { text: await sim.fs(node).readFile(PATH, 'utf8'), mode: mode & 0o7777, mtimeMs };
}

function storedOn(sim, node) {
  const { mode, mtimeNs } = sim.disk(node).get(PATH).stat();
  return { text: sim.store(node)[PATH], mode: mode & 0o7777, mtimeMs: Number(mtimeNs / 1_000_000n) };
}

describe('a new file with two copies', () => {
  it('costs one round trip to be made, and one for its bytes, times, owner and mode', () =>
    withTwoCopies(async (sim) => {
      const requests = await requestsDuring(() => unpack(sim));
      assert.deepEqual(requests.byMessage, { 'toSecondary.make': 1, 'toSecondary.update': 1 });
      for (const node of 'ab') assert.deepEqual(storedOn(sim, node), UNPACKED);
    }));

  it('costs no more if its mode is set before it is written, and a write outdates the time that was set', () =>
    withTwoCopies(async (sim) => {
      const requests = await requestsDuring(async () => {
        const file = await sim.fs('a').open(PATH, 'wx', 0o644);
        await file.chmod(0o600);
        await file.utimes(MTIME_S, MTIME_S);
        await file.write('b', 1);
        await file.write('a', 0);
        await file.close();
      });
      requests.assertAtMost(2);
      const { text, mode, mtimeMs } = storedOn(sim, 'b');
      assert.deepEqual([text, mode], ['ab', 0o600]);
      assert.notEqual(mtimeMs, UNPACKED.mtimeMs);
    }));

  it('has no bytes on either copy before the mode that was set to protect them', () =>
    withTwoCopies(async (sim) => {
      const file = await sim.fs('a').open(PATH, 'wx', 0o644);
      const modes = [];
      for (const inode of [...'ab'].map((node) => sim.disk(node).get(PATH))) {
        const write = inode.write.bind(inode);
        inode.write = (...args) => (modes.push(inode.stat().mode & 0o7777), write(...args));
      }
      await file.chmod(0o600);
      await file.write(TEXT);
      await file.close();
      assert.deepEqual(modes, [0o600, 0o600]);
    }));

  it('has its name on both as soon as it is made, so that a node that is cut off has not made it alone', () =>
    withTwoCopies(async (sim) => {
      await sim.fs('a').open(PATH, 'wx');
      sim.network.partition(['a'], ['b', 'c']);
      await assert.rejects(sim.fs('c').open(PATH, 'wx'), { code: 'EEXIST' });
    }));

  const endings = {
    'a close': (_, file) => file.close(),
    'an fsync': (_, file) => file.sync(),
    'a pause': (sim) => sim.sleep(100),
    'a stat through its descriptor': (_, file) => file.stat(),
    ...Object.fromEntries([...'abc'].map((node) => [`a stat on ${node}`, (sim) => sim.fs(node).stat(PATH)])),
    'a rename there and back': (sim) =>
      sim
        .fs('c')
        .rename(PATH, '/out/new')
        .then(() => sim.fs('c').rename('/out/new', PATH)),
  };
  for (const [ending, end] of Object.entries(endings)) {
    it(`outlives its primary as it was at ${ending}`, () =>
      withTwoCopies(async (sim) => {
        await end(sim, await fill(sim));
        sim.crash('a');
        assert.deepEqual(await seenBy(sim, 'c'), UNPACKED);
      }));
  }

  const atOnce = {
    'a set-user-ID bit': (file) => file.chmod(0o4644),
    "a change of the owner's rights": (file) => file.chmod(0o444),
    'another owner': (file) => file.chown(7, 7),
    'a new size': (file) => file.truncate(3),
    'any change after a flush': (file) => file.sync().then(() => file.chmod(0o640)),
  };
  for (const [change, make] of Object.entries(atOnce)) {
    it(`has ${change} on both copies when that call returns`, () =>
      withTwoCopies(async (sim) => {
        const file = await fill(sim);
        await make(file);
        const rightsOf = ({ mode, uid, size }) => ({ mode, uid, size });
        const stored = [...'ab'].map((node) => rightsOf(sim.disk(node).get(PATH).stat()));
        assert.deepEqual(stored, Array(2).fill(rightsOf(await file.stat())));
      }));
  }

  it("does not undo another node's later change with what it held back", () =>
    withTwoCopies(async (sim) => {
      const file = await fill(sim);
      await sim.fs('c').chmod(PATH, 0o640);
      await file.close();
      assert.deepEqual(storedOn(sim, 'b'), { ...UNPACKED, mode: 0o640 });
    }));

  it('fails its close if another node has changed it while its own was frozen', () =>
    withTwoCopies(async (sim) => {
      const file = await fill(sim);
      sim.process('a').freeze(3 * FAILURE_TIMEOUT_MS);
      await sim.fs('c').chmod(PATH, 0o640);
      await sim.sleep(5 * FAILURE_TIMEOUT_MS);
      await assert.rejects(file.close(), { code: 'EIO' });
      assert.equal((await seenBy(sim, 'a')).mode, 0o640);
    }));

  for (const step of ['make', 'update']) {
    for (const victim of 'ab') {
      it(`is whole or unwritten, on two nodes and under one name, if ${victim} dies at any moment of the ${step}`, async () => {
        for (const delayMs of [0, 0.05, 0.1, 0.2, 0.4, 0.8, 1.6]) {
          await withTwoCopies(async (sim) => {
            let isClosed = false;
            const struck = new Promise((resolve) => {
              const stop = onRequest(({ id }) => id === toSecondary[step].id && stop() && resolve(sim.sleep(delayMs)));
            });
            const unpacking = unpack(sim).then(() => (isClosed = true));
            unpacking.catch(() => undefined);
            await struck;
            sim.crash(victim);
            if (victim === 'b') await unpacking;
            const seen = await seenBy(sim, 'c').catch((error) => assert.equal(error.code, 'ENOENT'));
            if (isClosed || seen?.text) assert.deepEqual(seen, UNPACKED);
            else assert.equal(seen?.mode, step === 'make' && !seen ? undefined : 0o600);

            await sim.start(victim);
            await sim.sleep(10 * LEASE_MS);
            assert.deepEqual(
              await sim
                .fs('c')
                .readdir('/out')
                .then((names) => names.sort()),
              seen ? ['file', 'first'] : ['first'],
            );
            const copies = [...'abc'].flatMap((node) => sim.store(node)[PATH] ?? []);
            assert.deepEqual(copies, seen ? [seen.text, seen.text] : []);
          });
        }
      });
    }
  }
});
