import { LRUCache } from 'lru-cache';
import { andThen, type Awaitable, orElse, runSteps, type Steps, wait } from '../../base/awaitable';
import { nsOf } from '../../base/clock';
import { asNoAnswer, FsError, hasCode, ignoring } from '../../base/errors';
import { type Identity, isDirectory, isSameFile } from '../../base/files/attributes';
import { Semaphore } from '../../base/locks';
import { type Bytes, join, type Path, ROOT } from '../../base/path';
import { SingleFlight } from '../../base/tasks';
import type { Entry, FileSystem } from '../../federal/file-system';
import { actualOf, knownAs, type LocatedFile, movedError } from './call';
import { claimedIno, type CookieRange, type HandleCodec, type HandleContents, isDirectoryHandle } from './handle-codec';
import { PathGuesser } from './path-guesser';

const MAX_CACHE_BYTES = 48 << 20;
const BYTES_PER_KNOWN_FILE = 250;
/** A file can come back, if another program moved it out of a store. */
const NO_RESCAN_MS = 60_000;
const MAX_SCANS = 2;
const MAX_WAITING_SCANS = 256;
const MAX_SIBLINGS = 4096;
const EVERY_COOKIE: CookieRange = { start: 0, end: Infinity };

const ignoringAbsence = ignoring('ENOENT', 'ENOTDIR');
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

/** `undefined` if the file is gone, or not where it was looked for. */
type Finding = LocatedFile | undefined;

export interface HandleHint extends Identity {
  readonly path: Path;
}

/** Turns files into handles and back. What it remembers is a hint: each use checks the identity of what it finds. */
export class HandleCache {
  private readonly known = new LRUCache<number, CachedHandle>({
    maxSize: MAX_CACHE_BYTES,
    sizeCalculation: ({ path }) => BYTES_PER_KNOWN_FILE + (path?.length ?? 0),
  });
  private readonly searches = new SingleFlight<Bytes, LocatedFile>();
  private readonly scans = new Semaphore(MAX_SCANS);
  private readonly guesser: PathGuesser;

  constructor(
    private readonly fileSystem: FileSystem,
    private readonly codec: HandleCodec,
  ) {
    this.guesser = new PathGuesser(fileSystem);
  }

  /**
   * A file keeps its handle through renames and under all its links for as long as it is remembered, because clients
   * take two handles for two files, with a cache each.
   */
  handleOf({ path, attributes }: LocatedFile): Bytes {
    return (this.noteAt(attributes, path).handle ??= this.codec.encode(attributes, path));
  }

  /** Runs `work` where the handle's file probably is. It must check that, and give `undefined` if it cannot go on. */
  tryAt<T>(handle: Bytes, work: (hint: HandleHint) => Awaitable<T | undefined>): Awaitable<T | undefined> {
    const known = this.knownBy(handle);
    if (known?.path === undefined) return known ? undefined : this.tryAtGuess(handle, work);
    const { ino, generation, path } = known;
    return known.goneUntilMs > 0 || known.equal ? undefined : work({ ino, generation, path });
  }

  /** @throws ESTALE only if the file is gone; BADHANDLE. */
  resolve(handle: Bytes): Awaitable<LocatedFile> {
    return runSteps(this.resolving(handle));
  }

  private *resolving(handle: Bytes): Steps<LocatedFile> {
    const known = this.knownBy(handle);
    const guessed = !known && (yield* wait(this.tryAtGuess(handle, (hint) => this.ifAt(hint))));
    if (guessed) return guessed;
    if (known?.path !== undefined) {
      const { path } = known;
      // While any node is lost, a path that the file has left gives EIO. The search below then asks the file's home.
      const attributes = yield* wait(orElse(this.fileSystem.stat(path), ignoringMiss));
      if (attributes && isSameFile(attributes, known)) {
        known.seenWallMs = Date.now();
        return { path, attributes };
      }
      if (attributes && isDirectoryHandle(handle) && (yield* wait(this.isSameDirectory(known, { path, attributes })))) {
        return knownAs(known, { path, attributes });
      }
    }

    return this.searches.run(handle, () => this.find(handle));
  }

  noteAt({ ino, generation }: Identity, path: Path | undefined): CachedHandle {
    let known = this.cached({ ino, generation });
    if (!known || known.path !== path) {
      known = { ino, generation, path, handle: known?.handle, equal: known?.equal, seenWallMs: 0, goneUntilMs: 0 };
      this.known.set(ino, known);
    }
    known.seenWallMs = Date.now();
    known.goneUntilMs = 0;
    return known;
  }

  /** For a file that has been removed, so that no scan is needed to prove that. */
  noteGone(file: Identity): void {
    (this.cached(file) ?? this.noteAt(file, undefined)).goneUntilMs = performance.now() + NO_RESCAN_MS;
  }

  private knownBy(handle: Bytes): CachedHandle | undefined {
    const claimed = this.known.get(claimedIno(handle));
    if (!claimed || claimed.handle === handle) return claimed;
    const known = this.cached(this.codec.decode(handle));
    if (known) known.handle ??= handle;
    return known;
  }

  private tryAtGuess<T>(handle: Bytes, work: (hint: HandleHint) => Awaitable<T | undefined>): Awaitable<T | undefined> {
    const { ino, generation, trail } = this.codec.decode(handle);
    return andThen(trail && this.guesser.guess(trail), (path) =>
      andThen(path && work({ ino, generation, path }), (result) => {
        // A call that has ended meanwhile knows better, as after a rename or removal.
        if (result && !this.cached({ ino, generation })) this.noteAt({ ino, generation }, path).handle = handle;
        return result;
      }),
    );
  }

  private ifAt(hint: HandleHint): Awaitable<Finding> {
    const { path } = hint;
    return andThen(orElse(this.fileSystem.stat(path), asNoAnswer), (attributes) =>
      attributes && isSameFile(attributes, hint) ? { path, attributes } : undefined,
    );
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
    let found = await this.search(file, known?.path, isThorough);
    if (!found && known?.equal) {
      // A change has since made the two one file, which goes by the other's identity.
      found = await this.search({ ...file, ...known.equal }, known.path, isThorough);
      found &&= knownAs(file, { ...found, attributes: { ...found.attributes, ...actualOf(found) } });
    }
    if (!found) {
      if (isThorough) this.noteGone(file);
      throw new FsError('ESTALE');
    }
    const remembered = this.noteAt(file, found.path);
    remembered.handle ??= handle;
    if (!file.isDirectory) remembered.equal = found.actual;
    return found;
  }

  /**
   * Finds the file of a handle whose path is unknown or out of date, trying the cheapest means first.
   * @param isThorough Whether to look beyond the places that the handle and `lastPath` point to.
   * @throws EIO if it may be on a node that is lost.
   */
  private async search(file: HandleContents, lastPath: Path | undefined, isThorough: boolean): Promise<Finding> {
    const { trail } = file;
    if (trail?.length === 0) return knownAs(file, { path: ROOT, attributes: await this.fileSystem.stat(ROOT) });
    const shortcuts = [
      () => (lastPath === undefined ? undefined : this.askHome(file, lastPath, false)),
      () => trail && this.walk(file, ROOT, trail),
      () => (lastPath === undefined ? this.askHome(file, undefined, false) : undefined),
      // Most renames stay in one directory. Given `lastPath`, the home's scan starts there, at far less cost.
      () =>
        lastPath === undefined && isThorough && trail ? this.walk(file, ROOT, trail.with(-1, EVERY_COOKIE)) : undefined,
    ];
    for (const shortcut of shortcuts) {
      const found = await shortcut()?.catch(ignoring('ENOENT', 'ENOTDIR', 'EACCES', 'ENAMETOOLONG', 'EIO'));
      if (found) return found;
    }
    // A shortcut that failed proves nothing: only the home can say that the file is gone.
    return isThorough ? this.scan(file, lastPath) : this.askHome(file, lastPath, false);
  }

  private async askHome(file: HandleContents, lastPath: Path | undefined, scan: boolean): Promise<Finding> {
    const identity = { ino: file.ino, generation: file.generation };
    const path = await this.fileSystem.locate(identity, lastPath, scan);
    if (path === undefined) return undefined;
    const attributes = await orElse(this.fileSystem.stat(path), ignoringAbsence);
    if (attributes && isSameFile(attributes, file)) return { path, attributes };
    // The path shows another part of the directory, or an equal file, unless the file left it just before the `stat`.
    const isAlike = attributes && file.isDirectory === isDirectory(attributes);
    if (isAlike && (await this.fileSystem.locate(identity, path, scan)) === path) {
      const again = await orElse(this.fileSystem.stat(path), ignoringAbsence);
      if (isSameFile(again, attributes)) return knownAs(file, { path, attributes });
    }
    throw movedError();
  }

  /** Descends into each entry whose name has the hash that the handle gives for its level. */
  private async walk(file: Identity, path: Path, trail: readonly CookieRange[]): Promise<Finding> {
    const [range, ...rest] = trail;
    if (range === undefined) {
      const found = { path, attributes: await this.fileSystem.stat(path) };
      if (isSameFile(found.attributes, file)) return found;
      // A client tends to present the handles of this file's neighbours next.
      this.noteAt(found.attributes, path);
      return undefined;
    }
    for (const { name, type } of await this.entriesIn(path, range)) {
      if (rest.length > 0 && type !== 'directory') continue;
      const found = await this.walk(file, join(path, name), rest).catch(ignoringAbsence);
      if (found) return found;
    }
    return undefined;
  }

  private async entriesIn(directory: Path, { start, end }: CookieRange): Promise<Entry[]> {
    const found = [];
    for (let after = Math.max(start - 1, 0); after < end && found.length < MAX_SIBLINGS;) {
      const { entries, isLast } = await this.fileSystem.list(directory, after, { partial: true, isSearch: true });
      found.push(...entries.filter(({ cookie }) => cookie < end));
      after = isLast ? Infinity : (entries.at(-1)?.cookie ?? Infinity);
    }
    return found;
  }

  private async scan(file: HandleContents, lastPath: Path | undefined): Promise<Finding> {
    if (this.scans.waitingCount >= MAX_WAITING_SCANS) throw new FsError('EAGAIN');
    await this.scans.take();
    try {
      return await this.askHome(file, lastPath, true);
    } finally {
      this.scans.release();
    }
  }

  private cached(file: Identity): CachedHandle | undefined {
    const known = this.known.get(file.ino);
    return isSameFile(known, file) ? known : undefined;
  }
}
