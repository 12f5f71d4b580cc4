import assert from 'node:assert/strict';
import { setImmediate as turn } from 'node:timers/promises';
import { InodeTable } from '#dist/frontends/fuse/cache/inode-table.js';
import { CROWDED, IDLE_INODES, InodeTrimmer, MAX_INODES } from '#dist/frontends/fuse/cache/trimmer.js';

/** The first file is open. */
function withFiles(count, canPrune, heapBytes = 0) {
  const inodes = new InodeTable({ ino: 2, generation: 1, mode: 0o40755, nlink: 2 });
  for (let index = 0; index < count; index++) {
    inodes.bind(inodes.root, String(index), { ino: 3 + index, generation: 1, mode: 0o100644, nlink: 1 }).inode
      .lookups++;
  }
  inodes.at('/0').handles = new Set();

  const prunedIds = (body) =>
    Array.from({ length: body.readUInt32LE(0) }, (_, index) => body.readUInt32LE(16 + 8 * index));
  const namedIds = (body) => [inodes.at(`/${body.toString('latin1', 16, body.length - 1)}`).id];
  const kernel = {
    send: async (_, body) => (canPrune ? prunedIds : namedIds)(body).forEach((id) => inodes.forget(id, 1)),
  };
  const trimmer = Object.assign(new InodeTrimmer(inodes, kernel, () => heapBytes), { canPrune });
  return { inodes, trimmer };
}

describe('the trimmer of inodes', () => {
  for (const canPrune of [true, false]) {
    it(`has the oldest closed files forgotten, ${canPrune ? 'by node id' : 'by name'}`, async () => {
      const { inodes, trimmer } = withFiles(MAX_INODES + 1000, canPrune);
      for (let request = 0; request < 10; request++) {
        trimmer.check();
        await turn();
      }
      assert(inodes.size <= MAX_INODES && inodes.size > MAX_INODES - 1000);
      assert.deepEqual(
        ['/0', '/1', '/2000'].map((path) => inodes.at(path) !== undefined),
        [true, false, true],
      );
    });
  }

  it('keeps fewer beside a large heap, and then next to none when idle', async () => {
    const { inodes, trimmer } = withFiles(CROWDED.inodes + 1000, true, CROWDED.heapBytes + 1);
    for (let request = 0; request < 10; request++) {
      trimmer.check();
      await turn();
    }
    assert(inodes.size <= CROWDED.inodes && inodes.size > CROWDED.inodes - 1000);
    await trimmer.shrink();
    assert.ok(inodes.size <= IDLE_INODES.keptOfMore + 2);
  });

  it('leaves an idle mount its files, unless they are many', async () => {
    const [few, many] = [IDLE_INODES.most - 1, IDLE_INODES.most + 1000].map((count) => withFiles(count, true));
    for (const { trimmer } of [few, many]) trimmer.shrink();
    await turn();
    assert.equal(few.inodes.size, IDLE_INODES.most);
    assert.ok(many.inodes.size <= IDLE_INODES.keptOfMore + 2 && many.inodes.at('/0'));
  });
});
