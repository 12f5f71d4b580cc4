import type { Awaitable } from '../../base/awaitable';
import { join, type Name, type Path, ROOT } from '../../base/path';
import { type LocalEntries, statIfThere, type StoreDirectory } from '../../store/store';
import type { Disk } from './disk';
import { isReservedName } from './hidden-names';
import { Copy } from './records';

/** Lists a directory without the copies and mirrors that are here for other nodes. */
export class ShownNames implements StoreDirectory {
  private readonly removalsAtStart: number;

  constructor(
    private readonly disk: Disk,
    private readonly path: Path,
    private readonly reader: StoreDirectory,
  ) {
    this.removalsAtStart = disk.catalog.removals;
  }

  async read(count: number): Promise<LocalEntries> {
    const shown: LocalEntries = { names: [], types: [] };
    for (let isLast = false; !isLast && shown.names.length < count;) {
      const wanted = count - shown.names.length;
      const batch = await this.reader.read(wanted);
      isLast = batch.names.length < wanted;
      if (this.path !== ROOT && this.disk.catalog.isEmpty && this.isUndisturbed && wanted === count) return batch;
      await this.disk.withReadLock(async () => {
        const entries = this.disk.catalog.folderAt(this.path)?.entries;
        for (const [index, name] of batch.names.entries()) {
          const entry = entries?.get(name);
          const isShown = entry ? (entry instanceof Copy ? entry.isShown : entry.isOwn) : this.isPlain(name);
          if (!(typeof isShown === 'boolean' ? isShown : await isShown)) continue;
          shown.names.push(name);
          shown.types.push(batch.types[index] ?? 'file');
        }
      });
    }
    return shown;
  }

  close(): Awaitable<void> {
    return this.reader.close();
  }

  private get isUndisturbed(): boolean {
    return this.disk.catalog.removals === this.removalsAtStart;
  }

  /** Whether to show a name that has no record. It may be that of a hidden copy, removed since the system listed it. */
  private isPlain(name: Name): boolean | Promise<boolean> {
    if (this.path === ROOT && isReservedName(name)) return false;
    if (this.isUndisturbed) return true;
    return Promise.resolve()
      .then(() => statIfThere(this.disk.store, join(this.path, name)))
      .then(
        (stat) => stat !== undefined,
        () => true,
      );
  }
}
