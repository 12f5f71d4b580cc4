import assert from 'node:assert/strict';
import { FRAME_BYTES, MAX_INLINE_BYTES, pieceFrame, readFrame, writeFrame } from '#dist/net/transport/rdma/frame.js';
import { bytesOf } from './support.mjs';

describe('an RDMA frame', () => {
  const offer = { offerBytes: 4096, offerAddress: 2 ** 47 - 4096, offerKey: 2 ** 32 - 1 };
  const frame = { ...pieceFrame(MAX_INLINE_BYTES, 1 << 20, bytesOf(MAX_INLINE_BYTES)), ...offer };

  it('fits its buffer, and is read as a copy', () => {
    const memory = Buffer.alloc(2 * FRAME_BYTES);
    const read = readFrame(memory, FRAME_BYTES, writeFrame(memory, FRAME_BYTES, frame, 7));
    memory.fill(0);
    assert.deepEqual(read, { ...frame, credits: 7 });
  });

  it('is none if it is cut short or of an unknown kind', () => {
    const memory = Buffer.alloc(FRAME_BYTES);
    writeFrame(memory, 0, frame, 0);
    assert.equal(readFrame(memory, 0, FRAME_BYTES - MAX_INLINE_BYTES - 1), undefined);
    assert.equal(readFrame(memory.fill(3, 0, 1), 0, FRAME_BYTES), undefined);
  });
});
