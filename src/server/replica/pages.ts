// Cutting lists into pieces that fit in a message.
import type { Path } from '../../base/path';

/** Half of what a message may carry. */
const PAGE_BYTES = 1 << 20;
const BYTES_PER_ITEM = 250;

/** For messages that list files by number. */
export const FILES_PER_MESSAGE = 256;

interface Item {
  readonly path?: Path | undefined;
  readonly keys?: Float64Array | undefined;
}

/** As many of `all` as fit in a message, from `start` on. */
export function pageOf<T extends Item>(all: readonly T[], start: number) {
  let end = start;
  for (let bytes = 0; end < all.length && bytes < PAGE_BYTES; end++) {
    bytes += BYTES_PER_ITEM + (all[end]?.path?.length ?? 0) + (all[end]?.keys?.byteLength ?? 0);
  }
  return { items: all.slice(start, end), start, next: end < all.length ? end : undefined };
}

/** At least one, which may be empty. */
export function* pagesOf<T extends Item>(all: readonly T[]) {
  for (let page = pageOf(all, 0); ; page = pageOf(all, page.next)) {
    yield page;
    if (page.next === undefined) return;
  }
}

export function* batchesOf<T>(all: readonly T[], size: number): Generator<T[]> {
  for (let start = 0; start < all.length; start += size) yield all.slice(start, start + size);
}

/** Appends `item` to the list that `lists` has under `key`. */
export function addTo<Key, Item>(lists: Map<Key, Item[]>, key: Key, item: Item): void {
  const list = lists.get(key);
  if (list) list.push(item);
  else lists.set(key, [item]);
}
