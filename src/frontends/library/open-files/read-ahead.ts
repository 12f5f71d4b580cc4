import type { Awaitable } from '../../../base/awaitable';
import { MAX_IO_BYTES } from '../../../base/files/attributes';

const MAX_READS_IN_FLIGHT = 4;

type ReadAt = (offset: number, length: number) => Awaitable<Uint8Array>;

/**
 * The bytes from `start` up to `end`, or to the end of the file, in order. Reads grow in size and number for as long as
 * they come back full, so a small file costs one. None is left in flight once the iteration has ended.
 */
export async function* readAhead(
  read: ReadAt,
  start: number,
  end: number,
  firstBytes = MAX_IO_BYTES,
): AsyncGenerator<Uint8Array, undefined> {
  const inFlight: { data: Promise<Uint8Array>; length: number }[] = [];
  let pieceBytes = Math.min(firstBytes, MAX_IO_BYTES);
  let offset = start;
  try {
    for (let depth = 1; ; depth = Math.min(depth * 2, MAX_READS_IN_FLIGHT)) {
      while (inFlight.length < depth && offset < end) {
        const length = Math.min(pieceBytes, end - offset);
        const data = Promise.resolve(read(offset, length));
        // Its failure is thrown when it is awaited below, and must not count as unhandled until then.
        data.catch(() => undefined);
        inFlight.push({ data, length });
        offset += length;
      }
      const piece = inFlight.shift();
      if (!piece) return;
      const data = await piece.data;
      if (data.length > 0) yield data;
      if (data.length < piece.length) return;
      pieceBytes = Math.min(pieceBytes * 2, MAX_IO_BYTES);
    }
  } finally {
    await Promise.allSettled(inFlight.map((piece) => piece.data));
  }
}
