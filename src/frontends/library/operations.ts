// The half of `fs` that runs beside the `FileSystem`, perhaps on another thread than the program. Each operation does
// a whole call's work, so that it costs one message between the threads, and takes and gives plain data. Paths are as the program gave them.
import { constants } from 'node:fs';
import { FsError, hasCode } from '../../base/errors';
import { type AttributeChanges, type FileType, MAX_IO_BYTES, type NewFile } from '../../base/files/attributes';
import type { Bytes, Name, Path } from '../../base/path';
import { copyFile } from './copy-file';
import { inStep } from './errors';
import { link, make, mkdirWithParents, removeTree, rename, rmdir, symlink, unlink } from './names';
import {
  closingAfter,
  FileDescription,
  type LockType,
  type OpenDescription,
  openDescription,
} from './open-files/description';
import { atEndOf, directOrWalked, find, PathWalk, type Tree } from './resolve';

/** Above any real descriptor, so that one handed to node:fs by mistake gives EBADF and harms no file. */
const FIRST_FD = 2 ** 30;
const LAST_FD = 2 ** 31 - 1;

export interface DirectoryPage {
  /** Resolved; the next page is asked for with it. */
  readonly directory: Path;
  readonly names: Name[];
  readonly types: FileType[];
  /** `undefined` on the last page. */
  readonly next: number | undefined;
}

/** The files that a program has open, by descriptor. */
export class DescriptorTable {
  private readonly descriptions = new Map<number, OpenDescription>();
  private readonly lockWaits = new Map<number, AbortController>();
  private lastFd = LAST_FD;

  add(description: OpenDescription): number {
    do this.lastFd = this.lastFd === LAST_FD ? FIRST_FD : this.lastFd + 1;
    while (this.descriptions.has(this.lastFd));
    this.descriptions.set(this.lastFd, description);
    return this.lastFd;
  }

  get(fd: number): OpenDescription {
    const description = this.descriptions.get(fd);
    if (!description) throw new FsError('EBADF');
    return description;
  }

  async lock(fd: number, type: LockType): Promise<void> {
    const description = this.get(fd);
    if (!(description instanceof FileDescription)) throw new FsError('EISDIR');
    const wait = new AbortController();
    this.lockWaits.set(fd, wait);
    await description.lock.change(type, wait.signal).finally(() => this.lockWaits.delete(fd));
  }

  interrupt(fd: number): void {
    this.lockWaits.get(fd)?.abort();
  }

  interruptAll(): void {
    for (const wait of this.lockWaits.values()) wait.abort();
  }

  close(fd: number): Promise<void> {
    const description = this.get(fd);
    this.descriptions.delete(fd);
    return description.close();
  }

  /** Closes every one, and then reports the first that could not be flushed. */
  async closeAll(): Promise<void> {
    const closes = [...this.descriptions].map(([fd, description]) =>
      this.close(fd).catch(inStep('close', description instanceof FileDescription ? description.path : undefined)),
    );
    await Promise.allSettled(closes);
    await Promise.all(closes);
  }
}

const NO_MODE = ['ENOTSUP', 'EOPNOTSUPP'] as const;

/** For `catch`: a file that has no mode is a symbolic link, which `directOrWalked` follows on ELOOP. */
function asLink(error: unknown): never {
  throw hasCode(error, ...NO_MODE) ? new FsError('ELOOP') : error;
}

export function createOperations(
  fileSystem: Tree,
  files: DescriptorTable,
  isReadOnly: (path: Path) => boolean = () => false,
) {
  /** For calls that never follow a link themselves, and so fail on one that is in their way. */
  const at = <T>(bytes: Bytes, follow: boolean, act: (path: Path) => Promise<T>) =>
    directOrWalked(bytes, act, async () => act((await new PathWalk(fileSystem).toExisting(bytes, follow)).path));

  const whileOpen = <T>(description: OpenDescription, work: Promise<T>) =>
    closingAfter(work, () => description.close().catch(inStep('close')));

  return {
    stat: async (bytes: Bytes, follow: boolean) => (await find(fileSystem, bytes, follow)).attributes,
    async access(bytes: Bytes, wantsToWrite: boolean) {
      const { path, attributes } = await find(fileSystem, bytes, true);
      if (wantsToWrite && isReadOnly(path)) throw new FsError('EROFS', 'the path is immutable');
      return attributes;
    },
    realpath: async (bytes: Bytes) => (await find(fileSystem, bytes, true)).path,
    readlink: (bytes: Bytes) => at(bytes, false, (path) => fileSystem.readlink(path)),
    space: (bytes: Bytes) => find(fileSystem, bytes, true).then(() => fileSystem.space()),

    list: (bytes: Bytes, after: number) =>
      at(bytes, true, async (directory): Promise<DirectoryPage> => {
        const { entries, isLast } = await fileSystem.list(directory, after);
        const next = isLast ? undefined : entries.at(-1)?.cookie;
        return { directory, names: entries.map(({ name }) => name), types: entries.map(({ type }) => type), next };
      }),

    async setAttributes(bytes: Bytes, follow: boolean, changes: AttributeChanges): Promise<void> {
      const change = (path: Path) => fileSystem.setAttributes(path, changes);
      const target = async () => (await find(fileSystem, bytes, true)).path;
      const chmod = (path: Path) => change(path).catch(asLink);
      if (!follow) await at(bytes, false, change);
      else if (changes.mode === undefined) await change(await target());
      // A symbolic link refuses a change of mode. That shows it to be one, and saves a `stat` beforehand.
      else await directOrWalked(bytes, chmod, () => atEndOf(target, change, ...NO_MODE));
    },

    mkdir: (bytes: Bytes, directory: NewFile) => make(fileSystem, bytes, directory),
    mkdirWithParents: (bytes: Bytes, directory: NewFile) => mkdirWithParents(fileSystem, bytes, directory),
    symlink: (target: Bytes, bytes: Bytes, file: NewFile) => symlink(fileSystem, target, bytes, file),
    link: (from: Bytes, to: Bytes) => link(fileSystem, from, to),
    rename: (from: Bytes, to: Bytes) => rename(fileSystem, from, to),
    unlink: (bytes: Bytes) => unlink(fileSystem, bytes),
    rmdir: (bytes: Bytes) => rmdir(fileSystem, bytes),
    removeTree: (bytes: Bytes) => removeTree(fileSystem, bytes),
    copyFile: (from: Bytes, to: Bytes, mode: number, owner: NewFile) => copyFile(fileSystem, from, to, mode, owner),

    /** @returns the contents; or, for a file too large for one read, its descriptor. */
    async readFile(bytes: Bytes, flags: number, create: NewFile | undefined): Promise<Uint8Array | number> {
      if (flags === constants.O_RDONLY) {
        const readSmall = (path: Path) => fileSystem.readSmall(path);
        const small = await directOrWalked(bytes, readSmall, () => Promise.resolve(undefined));
        if (small) return small;
      }
      const description = await openDescription(fileSystem, bytes, flags, create);
      const { size } = description.attributes;
      if (size > MAX_IO_BYTES) return files.add(description);
      return whileOpen(description, description.read(0, size).catch(inStep('read')));
    },

    /** For `data` that fits in one write. */
    async writeFile(bytes: Bytes, flags: number, create: NewFile | undefined, data: Uint8Array, sync: boolean) {
      const description = await openDescription(fileSystem, bytes, flags, create);
      const write = async () => {
        if (data.length > 0)
          await description.write(data, flags & constants.O_APPEND ? 'end' : 0).catch(inStep('write'));
        if (sync) await description.sync(false).catch(inStep('fsync'));
      };
      await whileOpen(description, write());
    },

    async truncate(bytes: Bytes, size: number): Promise<void> {
      const description = await openDescription(fileSystem, bytes, constants.O_RDWR);
      await whileOpen(description, description.setAttributes({ size }).catch(inStep('ftruncate')));
    },

    open: async (bytes: Bytes, flags: number, create: NewFile | undefined) =>
      files.add(await openDescription(fileSystem, bytes, flags, create)),
    // Both reads copy the bytes at once, so the cache can use their memory again.
    read: async (fd: number, offset: number, length: number) =>
      new Uint8Array(await files.get(fd).read(offset, length, 'brief')),
    async readInto(fd: number, offset: number, target: Uint8Array): Promise<number> {
      const data = await files.get(fd).read(offset, target.length, 'brief');
      target.set(data);
      return data.length;
    },
    write: (fd: number, data: Uint8Array, offset: number | 'end') => files.get(fd).write(data, offset),
    fstat: (fd: number) => files.get(fd).stat(),
    fsetAttributes: (fd: number, changes: AttributeChanges) => files.get(fd).setAttributes(changes),
    sync: (fd: number, dataOnly: boolean) => files.get(fd).sync(dataOnly),
    lock: (fd: number, type: LockType) => files.lock(fd, type),
    /** Ends a `lock` that is waiting, with EINTR. */
    interrupt: (fd: number) => files.interrupt(fd),
    close: (fd: number) => files.close(fd),
  };
}

export type Operations = ReturnType<typeof createOperations>;
