import { MAX_BATCH } from '../../base/batcher';
import { join, type Name, nameOf, parentOf, type Path } from '../../base/path';
import type { Context } from '../../cluster/context';
import { toHomeBatches } from '../../net/rpc/messages/batches';
import type { NodeId } from '../../net/rpc/rpc';
import type { DirectoryTable } from '../names/directory-table';
import type { DirectoryToken } from '../names/directory-token';
import type { FileCache } from './file-cache';
import type { PathCache, PermanentFile } from './path-cache';

/** The share of `cacheSize` for files that were fetched ahead and have not been used. */
const AHEAD_SHARE = 0.5;
/** Such a file counts as at least this, which keeps their records from pushing each other out. */
const MIN_FILE_BYTES = 1024;

/** How far the files that one home has in one directory have been fetched. */
interface Cursor {
  /** Absent until all of the directory's names are known. */
  names: Iterator<Name, undefined> | undefined;
  /** Those that the last reply had no room for. */
  leftOver: Name[];
  /** How many files the next request asks for; 0 where they have several names, and so cannot be cached for good. */
  window: number;
  fetching: Promise<void> | undefined;
}

/**
 * Fetches the small files of an immutable directory, each with twice as many neighbours as the one before. A program
 * that has read some will likely read all, in whatever order. No file is fetched ahead twice.
 */
export class SmallFilePrefetcher {
  private readonly cursors = new WeakMap<DirectoryToken, Map<NodeId, Cursor>>();
  private aheadBytes = 0;

  constructor(
    private readonly context: Pick<Context, 'config' | 'rpc'>,
    private readonly table: DirectoryTable,
    private readonly cache: FileCache,
    private readonly pathCache: PathCache,
  ) {}

  /** Fetches the file and some neighbours. If it is not cached afterwards, ask for it alone, which gives the reason. */
  fetch(path: Path, home: NodeId, near: NodeId): Promise<void> | undefined {
    const token = this.table.held(parentOf(path));
    if (token?.untilMs !== Infinity) return undefined;
    const cursor = this.cursorOf(token, home);
    if (cursor.window === 0) return undefined;
    cursor.fetching ??= this.fetchWith(nameOf(path), token, cursor, home, near).finally(
      () => (cursor.fetching = undefined),
    );
    return cursor.fetching;
  }

  noteUse(file: PermanentFile): void {
    if (!file.isAhead) return;
    file.isAhead = false;
    this.release(file);
  }

  private async fetchWith(wanted: Name, token: DirectoryToken, cursor: Cursor, home: NodeId, near: NodeId) {
    const { rpc, config } = this.context;
    const { directory } = token;
    const roomBytes = Math.floor(config.cacheSizeBytes * AHEAD_SHARE) - this.aheadBytes;
    const names = [wanted];
    const count = Math.min(cursor.window, roomBytes / MIN_FILE_BYTES);
    for (let name; names.length < count && (name = this.next(token, cursor, home));) {
      if (name !== wanted) names.push(name);
    }
    cursor.window = Math.min(2 * cursor.window, MAX_BATCH);

    const entries = names.map((name) => this.pathCache.at(join(directory, name), undefined));
    const maxBytes = Math.max(1, Math.min(roomBytes, 2 ** 30));
    const { files, data } = await rpc.call(home, toHomeBatches.read, { directory, names, maxBytes, near });
    cursor.leftOver.push(...names.slice(files.length));
    if ((files[0]?.attributes.nlink ?? 1) > 1) cursor.window = 0;
    let offset = 0;
    let used: PermanentFile | undefined;
    for (const [index, answer] of files.entries()) {
      const own = answer?.isSent ? data.subarray(offset, (offset += answer.attributes.size)) : undefined;
      const file = answer && entries[index]?.admit(answer, home).permanent;
      if (!file) continue;
      file.isReadable = true;
      if (!own) continue;
      this.cache.addBlocks(file, 0, own);
      file.isAhead = index > 0;
      if (file.isAhead) this.aheadBytes += weightOf(file);
      else used = file;
    }
    // What is never used must not keep its room for ever, so a file that had to be asked for frees some too.
    if (used) this.release(used);
  }

  private next(token: DirectoryToken, cursor: Cursor, home: NodeId): Name | undefined {
    cursor.names ??= token.allNames();
    for (let name; (name = cursor.leftOver.pop() ?? cursor.names?.next().value);) {
      const binding = token.get(name);
      if (typeof binding !== 'object' || binding.type !== 'file' || binding.collides) continue;
      if (binding.homes[0] !== home) continue;
      if (!this.pathCache.at(join(token.directory, name), binding).permanent?.isReadable) return name;
    }
    return undefined;
  }

  private cursorOf(token: DirectoryToken, home: NodeId): Cursor {
    const byHome = this.cursors.get(token) ?? new Map<NodeId, Cursor>();
    const cursor = byHome.get(home) ?? { names: undefined, leftOver: [], window: 1, fetching: undefined };
    this.cursors.set(token, byHome.set(home, cursor));
    return cursor;
  }

  private release(file: PermanentFile): void {
    this.aheadBytes = Math.max(0, this.aheadBytes - weightOf(file));
    this.cache.evictPagesEarly(file);
  }
}

function weightOf({ attributes }: PermanentFile): number {
  return Math.max(MIN_FILE_BYTES, attributes.size);
}
