import type BloomFilter from 'bloom-filters/dist/bloom/bloom-filter';
import { hash32 } from '../hash';
import type { Name } from '../path';

const HASHES = 7;
/** With 7 hashes, 1 absent directory in 1,400 is a false positive. */
const BITS_PER_DIRECTORY = 16;
const MIN_BYTES = 64;
const MAX_BYTES = 1 << 20;

function newFilter(bytes: number): BloomFilter {
  // Loaded on first use, and this class alone: the whole package takes 120 ms.
  const loaded = require('bloom-filters/dist/bloom/bloom-filter') as { default: typeof BloomFilter };
  const filter = new loaded.default(bytes * 8, HASHES);
  // The package hashes in JavaScript, at 65 µs a key.
  filter._hashing.getIndexes = (key, size, count) => {
    const [first, step] = [hash32(key as string, 1), hash32(key as string, 2)];
    return Array.from({ length: count }, (_, index) => (first + index * step + index ** 3) % size);
  };
  return filter;
}

/**
 * A Bloom filter of one store's directories. Each is keyed by its name and its parent's inode number, which unlike a
 * path stays true when an ancestor is renamed. So a "no" is exact for as long as the parent itself is unchanged.
 */
export class DirectorySummary {
  private constructor(private readonly filter: BloomFilter) {}

  static sizedFor(directories: number): DirectorySummary {
    const bytes = Math.ceil((directories * BITS_PER_DIRECTORY) / 8);
    return new DirectorySummary(newFilter(Math.min(MAX_BYTES, Math.max(MIN_BYTES, bytes))));
  }

  static fromBytes(bytes: Uint8Array): DirectorySummary {
    const filter = newFilter(bytes.length);
    filter._filter.array.set(bytes);
    return new DirectorySummary(filter);
  }

  get bytes(): Uint8Array {
    return this.filter._filter.array;
  }

  /** How many directories it holds at the stated rate of false positives. */
  get capacity(): number {
    return this.bytes.length === MAX_BYTES ? Infinity : (this.bytes.length * 8) / BITS_PER_DIRECTORY;
  }

  add(parentIno: number, name: Name): void {
    this.filter.add(`${parentIno}/${name}`);
  }

  mayContain(parentIno: number, name: Name): boolean {
    return this.filter.has(`${parentIno}/${name}`);
  }
}
