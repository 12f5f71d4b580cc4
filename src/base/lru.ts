import { LRUCache } from 'lru-cache';

/** A cache of at most `maxEntries`. It grows as it fills, whereas the package's `max` allocates it all at once. */
export function lruCache<Key extends string | number, Value extends object | true>(maxEntries: number) {
  return new LRUCache<Key, Value>({ maxSize: maxEntries, sizeCalculation: () => 1 });
}
