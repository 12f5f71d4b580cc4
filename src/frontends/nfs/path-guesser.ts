import { LRUCache } from 'lru-cache';
import { andThen, type Awaitable, orElse } from '../../base/awaitable';
import { asNoAnswer } from '../../base/errors';
import { join, type Name, type Path, ROOT } from '../../base/path';
import type { FileSystem, Page } from '../../federal/file-system';
import type { CookieRange } from './handle-codec';

/** Of all pages together; about 16 MiB. */
const MAX_NAMES = 131_072;
const OVERHEAD_NAMES = 4;

/**
 * Follows the hashes in a handle that this server does not know. Such handles come in numbers, after a restart or from
 * another server, so it keeps a page of each directory. No token covers those, and what they give is only a guess.
 */
export class PathGuesser {
  private readonly pages = new LRUCache<Path, Page>({
    maxSize: MAX_NAMES,
    sizeCalculation: ({ entries }) => OVERHEAD_NAMES + entries.length,
  });

  constructor(private readonly fileSystem: Pick<FileSystem, 'list'>) {}

  guess(trail: readonly CookieRange[], directory = ROOT, level = 0): Awaitable<Path | undefined> {
    const range = trail[level];
    if (!range) return directory;
    return andThen(
      this.nameIn(directory, range),
      (name) => name && this.guess(trail, join(directory, name), level + 1),
    );
  }

  private nameIn(directory: Path, range: CookieRange): Awaitable<Name | undefined> {
    const kept = this.pages.get(directory);
    const name = kept && firstIn(kept, range);
    if (name) return name;
    // A page that has reached the end is mostly of a directory that fits into one.
    const after = kept?.isLast ? 0 : Math.max(range.start - 1, 0);
    const listing = this.fileSystem.list(directory, after, { partial: true, isSearch: true }).then((page) => {
      this.pages.set(directory, page);
      return firstIn(page, range);
    });
    return orElse(listing, asNoAnswer);
  }
}

function firstIn({ entries }: Page, { start, end }: CookieRange): Name | undefined {
  let [low, high] = [0, entries.length];
  while (low < high) {
    const middle = (low + high) >>> 1;
    if ((entries[middle]?.cookie ?? start) >= start) high = middle;
    else low = middle + 1;
  }
  const entry = entries[low];
  return entry && entry.cookie < end ? entry.name : undefined;
}
