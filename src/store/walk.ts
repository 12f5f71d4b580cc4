import { orElse } from '../base/awaitable';
import { ignoring } from '../base/errors';
import { MAX_ROOTED_PATH_BYTES, type Path } from '../base/path';
import { walkTree } from '../base/walk';
import type { LocalEntries, LocalStat, Store, StoreDirectory } from './store';

const BATCH_NAMES = 1024;

export async function namesIn(store: Store, directory: Path, most = Infinity): Promise<LocalEntries> {
  const reader = await store.openDirectory(directory);
  return reader.read(most).finally(() => reader.close());
}

/** All of an open directory, a batch at a time. There is always a first batch. */
export async function* readAndClose(reader: StoreDirectory): AsyncGenerator<LocalEntries> {
  try {
    for (let count = BATCH_NAMES; count === BATCH_NAMES;) {
      const entries = await reader.read(BATCH_NAMES);
      count = entries.names.length;
      yield entries;
    }
  } finally {
    await reader.close();
  }
}

/** Some of one directory's entries. */
export interface WalkedEntries extends LocalEntries {
  readonly directory: Path;
  readonly stat: LocalStat;
  /** Each name's path, or `undefined` where that is too long. */
  pathOf(index: number): Path | undefined;
}

/** Every entry at `start`, and with `isDeep` beneath it. It passes over directories that vanish or cannot be read. */
export async function* walk(store: Store, start: Path, isDeep = true): AsyncGenerator<WalkedEntries> {
  const subdirectories: Path[] = [];
  const unreadable = ignoring('ENOENT', 'ENOTDIR', 'ELOOP', 'EACCES');
  for await (const directory of walkTree(start, () => subdirectories.splice(0).reverse())) {
    const stat = await orElse(store.lstat(directory), unreadable);
    const reader = await store.openDirectory(directory).catch(unreadable);
    if (!stat || !reader) {
      await reader?.close();
      continue;
    }
    for await (const { names, types } of readAndClose(reader)) {
      const pathOf = (index: number) => {
        const path = `${directory === '/' ? '' : directory}/${names[index] ?? ''}`;
        return path.length <= MAX_ROOTED_PATH_BYTES ? (path as Path) : undefined;
      };
      types.forEach((type, index) => {
        const path = type === 'directory' ? pathOf(index) : undefined;
        if (path !== undefined && isDeep) subdirectories.push(path);
      });
      yield { directory, stat, names, types, pathOf };
    }
  }
}
