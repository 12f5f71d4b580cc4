import { MAX_IO_BYTES } from './attributes';

/**
 * The memory that bulk data travels and is cached in. A fresh buffer of this size costs several times a copy in page
 * faults and collection, so slabs are counted and used again, and RDMA registers each only once.
 *
 * Whoever takes or receives a slab holds it. Never releasing one is safe: it is then collected like any other buffer.
 */
export const SLAB_BYTES = MAX_IO_BYTES;
const MAX_FREE_SLABS = 24;
const PAGE_BYTES = 4096;

export class Slab {
  /** It shares no page with other memory: before Linux 5.9, a child process lacks the pages registered for RDMA. */
  readonly memory = Buffer.allocUnsafeSlow(SLAB_BYTES + 2 * PAGE_BYTES).subarray(PAGE_BYTES, -PAGE_BYTES);
  holders = 1;
  /** It has been released before, so it is likely to be seen again. */
  isReused = false;
  /** It is part of the cache's arena now. */
  isCached = false;
  /** Nobody has a use for the bytes after these. */
  usedBytes = SLAB_BYTES;
}

const slabs = new WeakMap<ArrayBufferLike, Slab>();
const free: Slab[] = [];
/** Released in this turn of the event loop, and free after it. */
const cooling = new Set<Slab>();

/** The slab that `data` is a part of. */
export function slabOf(data: Uint8Array): Slab | undefined {
  return slabs.get(data.buffer);
}

/** As `Buffer.allocUnsafe`, but a buffer that takes most of a slab is in one. */
export function takeBuffer(bytes: number): Buffer {
  if (bytes <= SLAB_BYTES / 2 || bytes > SLAB_BYTES) return Buffer.allocUnsafe(bytes);
  const reused = free.pop();
  const slab = reused ?? new Slab();
  if (reused) [slab.holders, slab.isReused, slab.usedBytes] = [1, true, SLAB_BYTES];
  else slabs.set(slab.memory.buffer, slab);
  return bytes === SLAB_BYTES ? slab.memory : slab.memory.subarray(0, bytes);
}

/** A slab together with the `headBytes` before it and a page after it, so that a header and its data can be read as one. */
export function takeSlabAfter(headBytes: number): Buffer {
  const { buffer, byteOffset } = takeBuffer(SLAB_BYTES);
  return Buffer.from(buffer, byteOffset - headBytes);
}

/** For whoever took the slab of `data`: it needs nothing that comes after `data`. */
export function endSlabWith(data: Uint8Array): void {
  const slab = slabOf(data);
  if (slab) slab.usedBytes = data.byteOffset + data.length - slab.memory.byteOffset;
}

/**
 * Takes a hold on the slab that `data` has to itself, and the right to fill the rest of it.
 * @returns the whole slab, or nothing if `data` is not all that is in use of one.
 */
export function extendToSlab(data: Uint8Array): Buffer | undefined {
  const slab = slabOf(data);
  if (slab?.usedBytes !== data.length || slab.memory.byteOffset !== data.byteOffset) return undefined;
  slab.usedBytes = SLAB_BYTES;
  slab.holders++;
  return slab.memory;
}

/** Does nothing, as does `release`, for data that is in no slab. */
export function holdSlab(data: Uint8Array): void {
  const slab = slabOf(data);
  if (slab) slab.holders++;
}

/** The bytes stay as they are, and may be held again, until this turn of the event loop ends. */
export function releaseSlab(data: Uint8Array): void {
  const slab = slabOf(data);
  if (!slab || --slab.holders > 0) return;
  if (cooling.size === 0) setImmediate(freeCooled).unref();
  cooling.add(slab);
}

/** As `releaseSlab`, by whoever took it, if nobody was lent its bytes without a hold. It may be taken again at once. */
export function freeSlab(data: Uint8Array): void {
  const slab = slabOf(data);
  if (slab && --slab.holders === 0 && free.length < MAX_FREE_SLABS) free.push(slab);
}

function freeCooled(): void {
  for (const slab of cooling) if (slab.holders === 0 && free.length < MAX_FREE_SLABS) free.push(slab);
  cooling.clear();
}
