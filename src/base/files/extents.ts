import type { Awaitable } from '../awaitable';
import type { Metadata } from './attributes';
import { hasCode } from '../errors';

const BLOCK_BYTES = 512;

/** The stretches of a file that may hold data, each as its start and end. One whose blocks cover its size is not asked. */
export async function* extentsOf(
  file: { seek(offset: number, target: 'data' | 'hole'): Awaitable<number> },
  { size, blocks }: Pick<Metadata, 'size' | 'blocks'>,
): AsyncGenerator<readonly [start: number, end: number]> {
  if (blocks * BLOCK_BYTES >= size) {
    yield [0, size];
    return;
  }
  for (let end = 0; end < size;) {
    let start;
    try {
      start = await file.seek(end, 'data');
      end = Math.min(await file.seek(start, 'hole'), size);
    } catch (error) {
      if (hasCode(error, 'ENXIO')) return;
      // Without the addon, a store cannot find holes.
      if (!hasCode(error, 'ENOTSUP', 'EOPNOTSUPP')) throw error;
      [start, end] = [end, size];
    }
    if (start < end) yield [start, end];
  }
}
