import type { Awaitable } from '../awaitable';
import { MAX_IO_BYTES, type Metadata } from './attributes';
import { extentsOf } from './extents';
import { TaskGroup } from '../tasks';
import { Semaphore } from '../locks';

/** Over all files, which bounds the memory of comparing. */
const PIECES_IN_FLIGHT = 16;

export interface Comparable {
  readonly metadata: Pick<Metadata, 'size' | 'blocks'>;
  read(offset: number, length: number): Awaitable<Uint8Array>;
  seek(offset: number, target: 'data' | 'hole'): Awaitable<number>;
}

/** Compares files byte for byte. */
export class ContentsComparer {
  private readonly slots = new Semaphore(PIECES_IN_FLIGHT);

  constructor(private readonly signal?: AbortSignal) {}

  /** Whether `copy` holds just what `source` had on opening. It does not go by the metadata of `copy`, which may lag. */
  async areEqual(source: Comparable, copy: Comparable, onCompared: (bytes: number) => void): Promise<boolean> {
    const { size } = source.metadata;
    let isEqual = true;
    let holeBytes = size;
    const comparePiece = async (offset: number, length: number) => {
      const [left, right] = await Promise.all([source.read(offset, length), copy.read(offset, length)]);
      if (left.length < length || Buffer.compare(left, right) !== 0) isEqual = false;
      onCompared(length);
    };
    await TaskGroup.of(async (group) => {
      for await (const [start, end] of dataInEither(source, copy)) {
        for (let offset = start; offset < end && isEqual; offset += MAX_IO_BYTES) {
          this.signal?.throwIfAborted();
          await group.start(this.slots, () => comparePiece(offset, Math.min(MAX_IO_BYTES, end - offset)));
        }
        holeBytes -= end - start;
      }
    });
    onCompared(holeBytes);
    const lastByteAndBeyond = await copy.read(Math.max(size - 1, 0), 2);
    return lastByteAndBeyond.length === Math.min(size, 1) && isEqual;
  }
}

/** In order and without overlap, so that what is a hole in both files is not read. */
async function* dataInEither(
  source: Comparable,
  copy: Comparable,
): AsyncGenerator<readonly [start: number, end: number]> {
  const { size } = source.metadata;
  const ofCopy = extentsOf(copy, { size, blocks: 0 });
  let reached = 0;
  let next: IteratorResult<readonly [number, number]> | undefined;
  async function* inGapUpTo(limit: number) {
    while (reached < limit) {
      next ??= await ofCopy.next();
      if (next.done || next.value[0] >= limit) return;
      const [start, end] = [Math.max(next.value[0], reached), Math.min(next.value[1], limit)];
      if (next.value[1] <= limit) next = undefined;
      if (start < end) yield [start, (reached = end)] as const;
    }
  }
  for await (const [start, end] of extentsOf(source, source.metadata)) {
    yield* inGapUpTo(start);
    yield [start, (reached = end)];
  }
  yield* inGapUpTo(size);
}
