import { join, type Name, nameOf, parentOf, type Path } from '../../../base/path';
import { layoutOf, NO_SLOT, RecordTable } from '../../../base/record-table';

/** Most names fit in their records. */
const NAME_BYTES = 23;
const FILE = layoutOf({ stamp: 8, watch: 4, directory: 4, nameLength: 1, name: NAME_BYTES });
const WATCH = layoutOf({ file: 4 });

export interface SleepingFile {
  readonly ino: number;
  readonly stamp: number;
  readonly watch: number;
  readonly path: Path;
}

interface Directory {
  readonly id: number;
  readonly path: Path;
  files: number;
}

/** The files that only wait for their watches' events, in about 85 bytes each. As objects they would take 250. */
export class SleepingFiles {
  private readonly files = new RecordTable(FILE.bytes);
  private readonly watches = new RecordTable(WATCH.bytes);
  /** By slot. */
  private readonly longNames = new Map<number, Name>();
  private readonly directoriesByPath = new Map<Path, Directory>();
  private readonly directoriesById = new Map<number, Directory>();
  private lastDirectoryId = 0;

  get size(): number {
    return this.files.size;
  }

  add({ ino, stamp, watch, path }: SleepingFile): void {
    const [slot, watchSlot, name] = [this.files.add(ino), this.watches.add(watch), nameOf(path)];
    const [view, start] = [this.files.viewOf(slot), this.files.startOf(slot)];
    this.watches.viewOf(watchSlot).setUint32(this.watches.startOf(watchSlot) + WATCH.at.file, slot);
    view.setFloat64(start + FILE.at.stamp, stamp);
    view.setUint32(start + FILE.at.watch, watch);
    view.setUint32(start + FILE.at.directory, this.enter(parentOf(path)));
    view.setUint8(start + FILE.at.nameLength, name.length);
    if (name.length > NAME_BYTES) this.longNames.set(slot, name);
    else Buffer.from(view.buffer).write(name, start + FILE.at.name, 'latin1');
  }

  /** A file that is asked about is among the last to lose its watch. */
  stampOf(ino: number): number | undefined {
    const slot = this.files.find(ino);
    if (slot === NO_SLOT) return undefined;
    this.files.touch(slot);
    return this.files.viewOf(slot).getFloat64(this.files.startOf(slot) + FILE.at.stamp);
  }

  hasWatch(watch: number): boolean {
    return this.watches.find(watch) !== NO_SLOT;
  }

  takeFile(ino: number): SleepingFile | undefined {
    return this.take(this.files.find(ino));
  }

  takeByWatch(watch: number): SleepingFile | undefined {
    const slot = this.watches.find(watch);
    if (slot === NO_SLOT) return undefined;
    return this.take(this.watches.viewOf(slot).getUint32(this.watches.startOf(slot) + WATCH.at.file));
  }

  takeOldest(): SleepingFile | undefined {
    return this.take(this.files.oldest(1)[0] ?? NO_SLOT);
  }

  private take(slot: number): SleepingFile | undefined {
    if (slot === NO_SLOT) return undefined;
    const [view, start] = [this.files.viewOf(slot), this.files.startOf(slot)];
    const [nameAt, watch] = [start + FILE.at.name, view.getUint32(start + FILE.at.watch)];
    const nameEnd = nameAt + view.getUint8(start + FILE.at.nameLength);
    const name = this.longNames.get(slot) ?? (Buffer.from(view.buffer).toString('latin1', nameAt, nameEnd) as Name);
    const path = join(this.leave(view.getUint32(start + FILE.at.directory)), name);
    const file = { ino: this.files.keyOf(slot), stamp: view.getFloat64(start + FILE.at.stamp), watch, path };
    this.longNames.delete(slot);
    this.files.remove(slot);
    this.watches.remove(this.watches.find(watch));
    return file;
  }

  private enter(path: Path): number {
    let directory = this.directoriesByPath.get(path);
    if (!directory) {
      do this.lastDirectoryId = (this.lastDirectoryId + 1) >>> 0;
      while (this.directoriesById.has(this.lastDirectoryId));
      directory = { id: this.lastDirectoryId, path, files: 0 };
      this.directoriesByPath.set(path, directory);
      this.directoriesById.set(directory.id, directory);
    }
    directory.files++;
    return directory.id;
  }

  private leave(id: number): Path {
    const directory = this.directoriesById.get(id) as Directory;
    if (--directory.files === 0) {
      this.directoriesById.delete(id);
      this.directoriesByPath.delete(directory.path);
    }
    return directory.path;
  }
}
