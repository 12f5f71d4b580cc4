import type { Awaitable } from '../awaitable';
/** One of several writes whose bytes lie one after the other in a buffer. */
export interface Piece {
  readonly offset: number;
  readonly length: number;
}

/** In order, since a later piece may overwrite an earlier one. */
export async function writePieces(
  file: { write(data: Uint8Array, offset: number): Awaitable<void> },
  data: Uint8Array,
  pieces: readonly Piece[],
  progress: () => void,
): Promise<void> {
  let start = 0;
  for (const { offset, length } of pieces) {
    await file.write(data.subarray(start, (start += length)), offset);
    progress();
  }
}

/** Reads into a buffer of its own. The result is shorter than `length` where the file ends. */
export async function readPiece(
  file: { read(buffer: Uint8Array, offset: number): Awaitable<number> },
  offset: number,
  length: number,
): Promise<Buffer> {
  const buffer = Buffer.allocUnsafe(length);
  return buffer.subarray(0, await file.read(buffer, offset));
}
