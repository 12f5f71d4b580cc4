import assert from 'node:assert/strict';
import { HomeLink } from '#dist/federal/data/home-link.js';
import { ReplicatedFile } from '#dist/server/replica/replicated-file.js';
import { SLAB_BYTES, takeBuffer } from '#dist/base/files/slabs.js';
import { newFile } from './actor.mjs';
import { FAILURE_TIMEOUT_MS, HANG_MS, LEASE_MS, simulate } from './simulation.mjs';

const PIECE = Buffer.from('piece;');

async function replacing({ prototype }, method, replace, work) {
  const original = prototype[method];
  prototype[method] = replace(original);
  try {
    return await work();
  } finally {
    prototype[method] = original;
  }
}

/** Runs `scenario` on a file that node a has just made, and whose secondary is b. */
const withNewFile = (scenario) =>
  simulate(
    { a: {}, b: {}, c: {} },
    async (sim) => {
      await sim.fs('a').mkdir('/out');
      const create = newFile('file', 0o644);
      await scenario(sim, await sim.fileSystem('a').open('/out/file', { access: 'write', create }));
    },
    { config: { replicas: 2 } },
  );

describe('a file with a copy, written on its primary', () => {
  it('reaches the secondary in one trip, however many small writes it takes', () =>
    withNewFile(async (sim, file) => {
      const before = sim.network.messagesSent;
      for (let count = 0; count < 50; count++) await file.write(PIECE, count * PIECE.length);
      await file.close();
      assert.equal(sim.network.messagesSent - before, 2);
      assert.equal(sim.store('b')['/out/file'], 'piece;'.repeat(50));
    }));

  for (const reader of 'abc') {
    it(`shows every write to a reader on ${reader}, whenever that opened it`, () =>
      withNewFile(async (sim, file) => {
        const readers = [];
        for (let count = 1; count <= 9; count++) {
          await file.write(PIECE, 'end');
          if (count % 3 === 0) readers.push(await sim.fileSystem(reader).open('/out/file', { access: 'read' }));
          for (const open of readers) assert.equal((await open.read(0, 4096)).length, count * PIECE.length);
        }
      }));
  }

  it('loses nothing that it holds back when the secondary dies, the file moves, or the node stops', () =>
    withNewFile(async (sim, file) => {
      const holdBack = async () => {
        for (let count = 0; count < 5; count++) await file.write(PIECE, 'end');
      };
      await holdBack();
      assert.equal(sim.store('a')['/out/file'], '');
      sim.crash('b');
      await file.flush();
      await sim.start('b');
      await sim.sleep(5 * LEASE_MS);
      for (const node of 'ca') {
        await holdBack();
        await sim.service('c').migrate('/out/file', node);
      }
      await holdBack();
      await sim.stop('a');
      assert.equal(await sim.fs('c').readFile('/out/file', 'utf8'), 'piece;'.repeat(20));
    }));

  it('fails its close if what it held back was overtaken while the node was cut off', () =>
    withNewFile(async (sim, file) => {
      for (const offset of [0, 6]) await file.write(PIECE, offset);
      sim.process('a').freeze(3 * FAILURE_TIMEOUT_MS);
      await sim.fs('c').writeFile('/out/file', 'later');
      await sim.sleep(5 * FAILURE_TIMEOUT_MS);
      await assert.rejects(file.close(), { code: 'EIO' });
      assert.equal(await sim.fs('a').readFile('/out/file', 'utf8'), 'later');
    }));

  it('gets no other bytes from a write that was given up, and goes on all the same', () =>
    withNewFile(async (sim, file) => {
      await file.write(PIECE, 0);
      const delayed = (write) =>
        function (...args) {
          return sim.sleep(2 * HANG_MS).then(() => write.apply(this, args));
        };
      await replacing(ReplicatedFile, 'write', delayed, async () => {
        await file.write(Buffer.alloc(SLAB_BYTES, '.'), 0);
        await assert.rejects(file.flush(), { code: 'EIO' });
      });
      await sim.sleep(LEASE_MS);
      for (let count = 0; count < 32; count++) takeBuffer(SLAB_BYTES).fill('!');
      await sim.sleep(2 * HANG_MS);
      assert.ok(!sim.store('a')['/out/file'].includes('!'));
    }));

  it('shows what is held back after a move to a reader that was not told of the move', () =>
    withNewFile(async (sim, file) => {
      await file.close();
      const reader = await sim.fileSystem('a').open('/out/file', { access: 'read' });
      const writer = await sim.fileSystem('a').open('/out/file', { access: 'write' });
      const writersOnly = (follow) =>
        async function (to) {
          if (this.file !== reader) await follow.call(this, to);
        };
      await replacing(HomeLink, 'follow', writersOnly, () => sim.service('c').migrate('/out/file', 'c'));
      await sim.sleep(2 * LEASE_MS);
      for (let count = 0; count < 3; count++) await writer.write(PIECE, 'end');
      assert.equal((await reader.read(0, 4096)).length, 3 * PIECE.length);
    }));

  it('costs no trip to be given the owner that it has, and keeps the change time that this gave it', () =>
    withNewFile(async (sim, file) => {
      await sim.sleep(10);
      const before = sim.network.messagesSent;
      const { ctimeNs } = await file.setAttributes({ uid: file.attributes.uid, gid: file.attributes.gid });
      assert.equal(sim.network.messagesSent, before);
      assert.ok(ctimeNs > file.attributes.ctimeNs);
      await file.close();
      await sim.sleep(LEASE_MS);
      sim.crash('a');
      assert.equal((await sim.fileSystem('c').stat('/out/file')).ctimeNs, ctimeNs);
    }));
});
