// What an idle thread keeps is made smaller, since the job could use the memory. Nothing here changes any answer.
import { deflateRawSync, inflateRawSync } from 'node:zlib';
import type { Awaitable } from './awaitable';
import { type Clock, Pacer } from './clock';

/** Something that takes less memory until it is next used. */
export interface Shrinkable {
  /** Holds the thread for a few milliseconds at most. */
  shrink(): Awaitable<void>;
}

interface Owner {
  shrinkables(): Iterable<Shrinkable>;
}

const owners = new Set<WeakRef<Owner>>();
const collected = new FinalizationRegistry<WeakRef<Owner>>((reference) => owners.delete(reference));

/** Does not keep `owner` alive. */
export function shrinkWhenIdle(owner: Owner): void {
  const reference = new WeakRef(owner);
  owners.add(reference);
  collected.register(owner, reference);
}

/** Shrinks all that this thread keeps, in slices between which it serves requests. */
export async function shrinkAll(clock: Clock): Promise<void> {
  const pacer = new Pacer(clock);
  for (const part of [...owners].flatMap((owner) => [...(owner.deref()?.shrinkables() ?? [])])) {
    await part.shrink();
    if (pacer.isDue()) await pacer.rest();
  }
}

/** A string has a tenth of a buffer's overhead, and V8 can move it to close gaps, which malloc cannot. */
export type Compressed = string;

export function compress(bytes: Uint8Array): Compressed {
  return deflateRawSync(bytes, { level: 3 }).toString('latin1');
}

/** The result may be part of a larger buffer. */
export function decompress(compressed: Compressed): Buffer {
  return inflateRawSync(Buffer.from(compressed, 'latin1'));
}

/**
 * For records of one size. Each byte goes beside the same byte of the other records, as its difference from the one
 * before. A field that records share or count up then takes next to nothing, and so does one that repeats another.
 */
export function compressRecords(records: Uint8Array, recordBytes: number): Compressed {
  const columns = Buffer.allocUnsafe(records.length);
  for (let column = 0, to = 0; column < recordBytes; column++) {
    for (let from = column, last = 0; from < records.length; from += recordBytes) {
      const byte = records[from] as number;
      columns[to++] = byte - last;
      last = byte;
    }
  }
  return compress(columns);
}

export function decompressRecords(compressed: Compressed, recordBytes: number): Uint8Array {
  const columns = decompress(compressed);
  const records = new Uint8Array(columns.length);
  for (let column = 0, from = 0; column < recordBytes; column++) {
    for (let to = column, byte = 0; to < records.length; to += recordBytes)
      records[to] = byte += columns[from++] as number;
  }
  return records;
}
