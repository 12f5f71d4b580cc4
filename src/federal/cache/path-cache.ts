import type { LRUCache } from 'lru-cache';
import type { Attributes } from '../../base/files/attributes';
import { lruCache } from '../../base/lru';
import { type Bytes, nameOf, parentOf, type Path } from '../../base/path';
import type { Context } from '../../cluster/context';
import { isImmutable } from '../../config/policies';
import type { Binding } from '../../net/rpc/messages/fields';
import { toHolder } from '../../net/rpc/messages/holder';
import type { NodeId } from '../../net/rpc/rpc';
import type { DirectoryTable } from '../names/directory-table';
import type { AttributesAnswer, CachedFile, FileCache } from './file-cache';

/** A record takes about 600 bytes, so beside a large cache they add less than a third. */
const CACHE_BYTES_PER_PERMANENT_FILE = 2048;
const MIN_PERMANENT_FILES = 50_000;
/** Whatever the size of the cache, the records must fit V8's heap. */
const MAX_PERMANENT_FILES = 1_500_000;

/** A file that cannot change, and so needs no token. */
export class PermanentFile implements CachedFile {
  readonly untilMs = Infinity;
  key: CachedFile['key'];
  dataVersion: CachedFile['dataVersion'];
  isReadable = false;
  awaitedUse: CachedFile['awaitedUse'];
  target: Bytes | undefined;

  constructor(
    readonly attributes: Attributes,
    public secondaries: CachedFile['secondaries'],
  ) {}
}

/** What is cached of the remote file at one path. Take it before a request, and give it the answer. */
export interface PathCacheEntry {
  readonly file: CachedFile | undefined;
  /** `file`, if it is immutable and so cached without a token. */
  readonly permanent: PermanentFile | undefined;
  /** Whether the path has led to one file ever since this was taken, so that an answer can be found again by it. */
  isBound(): boolean;
  /** @returns until when the answer holds, and the file if it is one to cache. */
  admit(answer: AttributesAnswer, home: NodeId): { untilMs: number; file?: CachedFile; permanent?: PermanentFile };
}

/** Leads from a path to what is cached of its file: under a read token, or for good where the path is immutable. */
export class PathCache {
  private permanent: LRUCache<Path, PermanentFile>;

  constructor(
    private readonly context: Pick<Context, 'config' | 'rpc' | 'membership'>,
    private readonly table: DirectoryTable,
    private readonly cache: FileCache,
  ) {
    this.permanent = this.newPermanent();
    // A node that joins may bring a newer file of the same name.
    context.membership.onView(() => (this.permanent = this.newPermanent()));
    context.rpc.handle(toHolder.forgetImmutable, () => {
      this.permanent = this.newPermanent();
      table.dropAll();
    });
  }

  at(path: Path, binding: Binding | undefined): PathCacheEntry {
    const leased = this.leasedAt(path, binding);
    if (!isImmutable(this.context.config, path)) return leased;
    const files = this.permanent;
    const permanent = files.get(path);
    const admit: PathCacheEntry['admit'] = (answer, home) => {
      const { attributes, secondaries, validMs } = answer;
      // Another of its names may be one that can be written to.
      if (attributes.nlink > 1) return leased.admit(answer, home);
      if (validMs > 0) this.cache.homes.add(home);
      let file = files.peek(path);
      if (file?.attributes.ino !== attributes.ino || file.attributes.version !== attributes.version)
        files.set(path, (file = new PermanentFile(attributes, secondaries)));
      file.secondaries = secondaries;
      return { untilMs: Infinity, file, permanent: file };
    };
    return { file: permanent ?? leased.file, permanent, isBound: () => true, admit };
  }

  private leasedAt(path: Path, binding: Binding | undefined): PathCacheEntry {
    const { table, cache } = this;
    const name = nameOf(path);
    const held = table.held(parentOf(path));
    // The binding may be older than the token's last recall.
    const token = binding && held?.get(name) === binding ? held : undefined;
    const generation = token?.generation ?? 0;
    const ino = token?.inos.get(name);
    const { moment } = cache;
    const admit: PathCacheEntry['admit'] = (answer, home) => {
      if (token && table.mayCache(token, generation)) {
        token.inos.set(name, answer.attributes.ino);
        table.account(token);
      }
      return cache.admit(answer, moment, home);
    };
    return {
      file: ino === undefined ? undefined : cache.valid(ino),
      permanent: undefined,
      isBound: () => token !== undefined && table.held(token.directory) === token && table.mayCache(token, generation),
      admit,
    };
  }

  /** The cache is replaced rather than cleared, so that answers which are on their way go into the old one. */
  private newPermanent(): LRUCache<Path, PermanentFile> {
    const fitting = Math.floor(this.context.config.cacheSizeBytes / CACHE_BYTES_PER_PERMANENT_FILE);
    return lruCache(Math.min(Math.max(MIN_PERMANENT_FILES, fitting), MAX_PERMANENT_FILES));
  }
}
