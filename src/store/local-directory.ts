import { type FileType, typeOf } from '../base/files/attributes';
import type { Name } from '../base/path';
import { Descriptor } from './descriptor';
import type { CallScheduler } from './call-scheduler';
import { type LocalEntries, RemovedStoreError, type StoreDirectory } from './store';
import { check, type DirectoryBatch, errno, type Relative, valueOf } from './system';

/** By the size that a directory reports for itself: some hundreds of names. */
const MAX_INLINE_DIRECTORY_BYTES = 16 << 10;
const MAX_INLINE_ENTRIES = 512;

export class LocalDirectory extends Descriptor implements StoreDirectory {
  private batch: DirectoryBatch = { names: [], types: [], isLast: false };
  private position = 0;
  private entriesSeen = 0;

  constructor(
    scheduler: CallScheduler,
    fd: number,
    private readonly isRoot: boolean,
  ) {
    super(scheduler, fd);
  }

  read(count: number): Promise<LocalEntries> {
    return this.use(async (fd) => {
      const entries: LocalEntries = { names: [], types: [] };
      while (entries.names.length < count) {
        const name = this.batch.names[this.position];
        if (name === undefined) {
          if (this.batch.isLast || !(await this.readBatch(fd))) break;
          continue;
        }
        const type = this.batch.types[this.position] ?? (await this.examine(fd, name));
        this.position++;
        if (type === undefined) continue;
        entries.names.push(name);
        entries.types.push(type);
      }
      return entries;
    });
  }

  protected override async release(): Promise<void> {
    check(await this.scheduler.small.close(this.fd));
  }

  /** @returns false if the directory has been removed. */
  private async readBatch(fd: number): Promise<boolean> {
    const isLong =
      this.entriesSeen > MAX_INLINE_ENTRIES ||
      (this.entriesSeen === 0 && valueOf(await this.scheduler.small.fstat(fd)).size > MAX_INLINE_DIRECTORY_BYTES);
    const batch = await (isLong ? this.scheduler.offLoop : this.scheduler.small).readDirectory(fd);
    if (batch === errno('ENOENT') && this.isRoot) throw new RemovedStoreError();
    if (batch === errno('ENOENT')) return false;
    this.batch = valueOf(batch);
    this.position = 0;
    this.entriesSeen += this.batch.names.length;
    return true;
  }

  /** @returns `undefined` if the name has gone. */
  private async examine(fd: number, name: Name): Promise<FileType | undefined> {
    const isLong = this.entriesSeen > MAX_INLINE_ENTRIES;
    const file = await (isLong ? this.scheduler.offLoop : this.scheduler.small).lstat(fd, name as string as Relative);
    return file === errno('ENOENT') ? undefined : typeOf(valueOf(file).mode);
  }
}
