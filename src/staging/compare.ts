import { extentsOf } from '../core/extents';
import type { Place, Reader } from '../copy/side';
import { userXattrKeys } from '../copy/attributes';
import { MAX_IO_BYTES, type Metadata } from '../core/attributes';
import { hasCode } from '../core/errors';
import { Slots, TaskGroup } from '../core/slots';

/** Over all files, which bounds the memory of comparing. */
const PIECES_IN_FLIGHT = 16;
const NS_PER_SECOND = 1_000_000_000n;

/** Compares files byte for byte. */
export class ContentsComparer {
  private readonly slots = new Slots(PIECES_IN_FLIGHT);

  constructor(private readonly signal: AbortSignal) {}

  /** Whether `copy` holds just what `source` had on opening. It does not go by the metadata of `copy`, which may lag. */
  async areEqual(source: Reader, copy: Reader, onCompared: (bytes: number) => void): Promise<boolean> {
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
          this.signal.throwIfAborted();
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
async function* dataInEither(source: Reader, copy: Reader): AsyncGenerator<readonly [start: number, end: number]> {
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

/** Whether `copy` has the type, mode, size and time that a finished copy of `source` would have. */
export function looksCopied(source: Metadata, copy: Metadata): boolean {
  // Disks keep times to the nanosecond, to the second or to a power of ten between.
  let grainNs = 1n;
  while (grainNs < NS_PER_SECOND && copy.mtimeNs % (grainNs * 10n) === 0n) grainNs *= 10n;
  const gapNs = source.mtimeNs - copy.mtimeNs;
  return copy.mode === source.mode && copy.size === source.size && -grainNs < gapNs && gapNs < grainNs;
}

/** A disk that keeps no extended attributes has all that it can have. */
export async function hasXattrsOf(source: Place, copy: Place): Promise<boolean> {
  const [wanted, present] = await Promise.all([userXattrKeys(source), userXattrKeys(copy)]);
  for (const key of wanted) {
    const value = await source.side.names.getXattr(source.path, key);
    try {
      if (Buffer.compare(value, await copy.side.names.getXattr(copy.path, key)) !== 0) return false;
    } catch (error) {
      return hasCode(error, 'ENOTSUP', 'EOPNOTSUPP');
    }
  }
  return wanted.length === present.length;
}
