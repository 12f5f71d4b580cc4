import { orElse } from '../../../base/awaitable';
import { typeOf } from '../../../base/files/attributes';
import { asName, asPath, fromEscapedText, join, type Path, ROOT } from '../../../base/path';
import { msOf } from '../../../base/clock';
import type { LocalStat, Store } from '../../../store/store';
import { type DirectoryRename, pathsAcross } from '../intents';
import { type DirectoryEntry, type FileEntry, ROOT_KEY, type SavedName } from './entries';

/** A change that the journal announces begins within this, so a later change time is another program's. */
const CHANGE_BEGINS_MS = 1000;

interface NameLocation {
  readonly path: Path;
  readonly parkedAt: Path | undefined;
}

/** Finds in the store what the journal speaks of, wherever a crash in the middle of a change has left it. */
export class FileFinder {
  private readonly paths = new Map<number, Path | undefined>([[ROOT_KEY, ROOT]]);
  /** Renames of directories that were under way. */
  readonly moves: DirectoryRename[] = [];

  constructor(
    private readonly store: Store,
    private readonly directories: ReadonlyMap<number, DirectoryEntry>,
  ) {
    for (const [key, { movingTo }] of directories) {
      const from = this.pathOf(key);
      if (from && movingTo !== undefined) this.moves.push({ from, to: pathFrom(movingTo) });
    }
  }

  /** Where the file is, and as what. Nothing if another program has changed, replaced, moved or removed it. */
  async examine({ local, size, mtime, rights, names, otherNames = [], changing }: FileEntry) {
    const isIt = (stat: LocalStat) => isLocal(stat, local);
    const places: NameLocation[] = [];
    let [stat, isRenamed]: [LocalStat | undefined, boolean] = [undefined, false];
    const candidates = this.placesOf(changing?.what === 'names' ? [...names, ...otherNames] : names);
    if (candidates.length < names.length) return undefined;
    for (const [index, { path, parkedAt }] of candidates.entries()) {
      if (places.some((place) => place.path === path)) continue;
      const parked = await this.find(parkedAt, isIt);
      const found = parked ?? (await this.find(path, isIt));
      if (found) places.push(parked ? { path, parkedAt } : { path: found.path, parkedAt: undefined });
      stat = found?.stat ?? stat;
      isRenamed ||= (found !== undefined) !== index < names.length;
    }
    if (isRenamed && changing?.what !== 'names') return undefined;
    const isAsLeft =
      !stat ||
      (stat.size === size && `${stat.mtimeNs}` === mtime && [stat.mode, stat.uid, stat.gid].join() === rights.join());
    const isOwnChange = changing?.what === 'contents' && msOf(stat?.ctimeNs ?? 0n) <= changing.atMs + CHANGE_BEGINS_MS;
    return isAsLeft || isOwnChange ? { stat, places, isRenamed } : undefined;
  }

  /** A copy that was being made counts if it has got all its names. One that had no inode yet is an empty, new file. */
  async examineArrival({ local, type, otherNames = [], changing }: FileEntry) {
    const isNew = ({ mode, size, ctimeNs }: LocalStat) =>
      typeOf(mode) === type &&
      (type !== 'file' || size === 0) &&
      Math.abs(msOf(ctimeNs) - (changing?.atMs ?? 0)) <= CHANGE_BEGINS_MS;
    const places: NameLocation[] = [];
    let stat: LocalStat | undefined;
    for (const place of this.placesOf(otherNames)) {
      const found = await this.find(place.path, (it) => (local ? isLocal(it, local) : isNew(it)));
      if (!found) return undefined;
      places.push({ path: found.path, parkedAt: undefined });
      ({ stat } = found);
    }
    return stat && { stat, places, isRenamed: false };
  }

  /** What is at `path`, or where a rename that was under way may have put it. */
  async find(path: Path | undefined, isIt: (stat: LocalStat) => boolean) {
    if (path === undefined) return undefined;
    for (const candidate of pathsAcross(this.moves, path)) {
      const stat = await orElse(this.store.lstat(candidate), () => undefined);
      if (stat && isIt(stat)) return { path: candidate, stat };
    }
    return undefined;
  }

  pathOf(key: number): Path | undefined {
    if (this.paths.has(key)) return this.paths.get(key);
    this.paths.set(key, undefined);
    const { parent, name = '' } = this.directories.get(key) ?? {};
    const path = parent === undefined ? undefined : this.joined(parent, name);
    this.paths.set(key, path);
    return path;
  }

  placesOf(names: readonly SavedName[]): NameLocation[] {
    return names.flatMap(([directory, name, parkedAt]) => {
      const path = this.joined(directory, name);
      return path === undefined ? [] : { path, parkedAt: parkedAt === undefined ? undefined : pathFrom(parkedAt) };
    });
  }

  private joined(directory: number, name: string): Path | undefined {
    const parent = this.pathOf(directory);
    try {
      return parent && join(parent, asName(fromEscapedText(name)));
    } catch {
      // A rename of a directory above it has made the path too long.
      return undefined;
    }
  }
}

function isLocal(stat: LocalStat, local: FileEntry['local']): boolean {
  return `${stat.ino}` === local?.[0] && stat.generation === local[1];
}

export function pathFrom(text: string): Path {
  return asPath(fromEscapedText(text));
}
