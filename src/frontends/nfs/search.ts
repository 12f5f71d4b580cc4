import { FsError, ignoring } from '../../base/errors';
import { type Identity, isDirectory, isSameFile } from '../../base/files/attributes';
import { Semaphore } from '../../base/locks';
import { join, type Path, ROOT } from '../../base/path';
import type { Entry, FileSystem } from '../../federal/file-system';
import type { CookieRange, HandleContents } from './handle-codec';
import { knownAs, type LocatedFile, movedError } from './located-file';

const MAX_SCANS = 2;
const MAX_WAITING_SCANS = 256;
const MAX_SIBLINGS = 4096;
const EVERY_COOKIE: CookieRange = { start: 0, end: Infinity };

const ignoringAbsence = ignoring('ENOENT', 'ENOTDIR');

/** Finds the file of a handle whose path is unknown or out of date, trying the cheapest means first. */
export class HandleSearch {
  private readonly scans = new Semaphore(MAX_SCANS);

  /** @param onSeen Told of the other files that a search meets, since a client tends to present their handles next. */
  constructor(
    private readonly fileSystem: FileSystem,
    private readonly onSeen: (file: LocatedFile) => void,
  ) {}

  /**
   * @param isThorough Whether to look beyond the places that the handle and `lastPath` point to.
   * @returns `undefined` if the file is gone.
   * @throws EIO if it may be on a node that is lost.
   */
  async find(file: HandleContents, lastPath: Path | undefined, isThorough: boolean): Promise<LocatedFile | undefined> {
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

  private async askHome(
    file: HandleContents,
    lastPath: Path | undefined,
    scan: boolean,
  ): Promise<LocatedFile | undefined> {
    const identity = { ino: file.ino, generation: file.generation };
    const path = await this.fileSystem.locate(identity, lastPath, scan);
    if (path === undefined) return undefined;
    const attributes = await this.fileSystem.stat(path).catch(ignoringAbsence);
    if (attributes && isSameFile(attributes, file)) return { path, attributes };
    // The path shows another part of the directory, or an equal file, unless the file left it just before the `stat`.
    const isAlike = attributes && file.isDirectory === isDirectory(attributes);
    if (isAlike && (await this.fileSystem.locate(identity, path, scan)) === path) {
      const again = await this.fileSystem.stat(path).catch(ignoringAbsence);
      if (isSameFile(again, attributes)) return knownAs(file, { path, attributes });
    }
    throw movedError();
  }

  /** Descends into each entry whose name has the hash that the handle gives for its level. */
  private async walk(file: Identity, path: Path, trail: readonly CookieRange[]): Promise<LocatedFile | undefined> {
    const [range, ...rest] = trail;
    if (range === undefined) {
      const found = { path, attributes: await this.fileSystem.stat(path) };
      if (isSameFile(found.attributes, file)) return found;
      this.onSeen(found);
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
      const { entries, isLast } = await this.fileSystem.list(directory, after, { partial: true });
      found.push(...entries.filter(({ cookie }) => cookie < end));
      after = isLast ? Infinity : (entries.at(-1)?.cookie ?? Infinity);
    }
    return found;
  }

  private async scan(file: HandleContents, lastPath: Path | undefined): Promise<LocatedFile | undefined> {
    if (this.scans.waitingCount >= MAX_WAITING_SCANS) throw new FsError('EAGAIN');
    await this.scans.take();
    try {
      return await this.askHome(file, lastPath, true);
    } finally {
      this.scans.release();
    }
  }
}
