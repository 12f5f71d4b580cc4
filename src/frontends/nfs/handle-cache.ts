import { LRUCache } from 'lru-cache';
import { nsOf } from '../../base/clock';
import { FsError, hasCode, ignoring } from '../../base/errors';
import { type Identity, isDirectory, isSameFile } from '../../base/files/attributes';
import { type Bytes, type Path, ROOT } from '../../base/path';
import type { FileSystem } from '../../federal/file-system';
import { claimedIno, type HandleCodec, isDirectoryHandle } from './handle-codec';
import { actualOf, knownAs, type LocatedFile } from './located-file';
import { HandleSearch } from './search';

const MAX_CACHE_BYTES = 48 << 20;
const BYTES_PER_KNOWN_FILE = 250;
/** A file can come back, if another program moved it out of a store. */
const NO_RESCAN_MS = 60_000;

const ignoringMiss = ignoring('ENOENT', 'ENOTDIR', 'EIO');

interface CachedHandle extends Identity {
  readonly path: Path | undefined;
  /** The first that this server gave out for it, or got from a client. */
  handle: Bytes | undefined;
  /** The equal file in another store that its path last led to. */
  equal?: Identity | undefined;
  /** When it was last seen at `path`. */
  seenWallMs: number;
  /** It has been removed, and no scan is made for it before this. */
  goneUntilMs: number;
}

export interface HandleHint extends Identity {
  readonly path: Path;
}

/** Turns files into handles and back. What it remembers is a hint: each use checks the identity of what it finds. */
export class HandleCache {
  private readonly known = new LRUCache<number, CachedHandle>({
    maxSize: MAX_CACHE_BYTES,
    sizeCalculation: ({ path }) => BYTES_PER_KNOWN_FILE + (path?.length ?? 0),
  });
  private readonly searches = new Map<Bytes, Promise<LocatedFile>>();
  private readonly search: HandleSearch;

  constructor(
    private readonly fileSystem: FileSystem,
    private readonly codec: HandleCodec,
  ) {
    this.search = new HandleSearch(fileSystem, (file) => this.noteAt(file.attributes, file.path));
  }

  /**
   * A file keeps its handle through renames and under all its links for as long as it is remembered, because clients
   * take two handles for two files, with a cache each.
   */
  handleOf({ path, attributes }: LocatedFile): Bytes {
    return (this.remember(attributes, path).handle ??= this.codec.encode(attributes, path));
  }

  /** Where the file was last seen, if this handle is the one that is remembered. Nothing is checked. */
  hintFor(handle: Bytes): HandleHint | undefined {
    const known = this.known.get(claimedIno(handle));
    if (known?.handle !== handle || known.path === undefined || known.goneUntilMs > 0 || known.equal) return undefined;
    return { ino: known.ino, generation: known.generation, path: known.path };
  }

  /** @throws ESTALE only if the file is gone; BADHANDLE. */
  async resolve(handle: Bytes): Promise<LocatedFile> {
    let known = this.known.get(claimedIno(handle));
    if (known?.handle !== handle) {
      known = this.cached(this.codec.decode(handle));
      if (known) known.handle ??= handle;
    }
    if (known?.path !== undefined) {
      const { path } = known;
      // While any node is lost, a path that the file has left gives EIO. The search below then asks the file's home.
      const attributes = await this.fileSystem.stat(path).catch(ignoringMiss);
      if (attributes && isSameFile(attributes, known)) {
        known.seenWallMs = Date.now();
        return { path, attributes };
      }
      if (attributes && isDirectoryHandle(handle) && (await this.isSameDirectory(known, { path, attributes }))) {
        return knownAs(known, { path, attributes });
      }
    }

    let search = this.searches.get(handle);
    if (!search) {
      search = this.find(handle).finally(() => this.searches.delete(handle));
      this.searches.set(handle, search);
    }
    return search;
  }

  noteAt(file: Identity, path: Path): void {
    this.remember(file, path);
  }

  /** For a file that has been removed, so that no scan is needed to prove that. */
  noteGone(file: Identity): void {
    (this.cached(file) ?? this.remember(file, undefined)).goneUntilMs = performance.now() + NO_RESCAN_MS;
  }

  /**
   * A directory on several nodes has the identity of its oldest part, and so another while that part's node is lost.
   * That node cannot be asked, but a part that was born before the directory was last seen at this path belonged to it.
   */
  private async isSameDirectory(known: CachedHandle, { path, attributes }: LocatedFile): Promise<boolean> {
    if (!isDirectory(attributes)) return false;
    if (path === ROOT) return true;
    try {
      return (await this.fileSystem.locate({ ino: known.ino, generation: known.generation }, path, false)) === path;
    } catch (error) {
      if (!hasCode(error, 'EIO')) throw error;
      return attributes.birthtimeNs > 0n && attributes.birthtimeNs <= nsOf(known.seenWallMs);
    }
  }

  private async find(handle: Bytes): Promise<LocatedFile> {
    const file = this.codec.decode(handle);
    const known = this.cached(file);
    const isThorough = performance.now() >= (known?.goneUntilMs ?? 0);
    let found = await this.search.find(file, known?.path, isThorough);
    if (!found && known?.equal) {
      // A change has since made the two one file, which goes by the other's identity.
      found = await this.search.find({ ...file, ...known.equal }, known.path, isThorough);
      found &&= knownAs(file, { ...found, attributes: { ...found.attributes, ...actualOf(found) } });
    }
    if (!found) {
      if (isThorough) this.noteGone(file);
      throw new FsError('ESTALE');
    }
    const remembered = this.remember(file, found.path);
    remembered.handle ??= handle;
    if (!file.isDirectory) remembered.equal = found.actual;
    return found;
  }

  private cached(file: Identity): CachedHandle | undefined {
    const known = this.known.get(file.ino);
    return isSameFile(known, file) ? known : undefined;
  }

  private remember({ ino, generation }: Identity, path: Path | undefined): CachedHandle {
    let known = this.cached({ ino, generation });
    if (!known || known.path !== path) {
      known = { ino, generation, path, handle: known?.handle, equal: known?.equal, seenWallMs: 0, goneUntilMs: 0 };
      this.known.set(ino, known);
    }
    known.seenWallMs = Date.now();
    known.goneUntilMs = 0;
    return known;
  }
}
