import type { AccessMode } from '../../base/files/attributes';
import { FsError } from '../../base/errors';
import type { OpenFile } from '../../federal/file-system';
import type { Inode } from './cache/inode-table';

/** An `OpenFile` that is closed when the last of its users has done. */
export class SharedFile {
  private users = 1;

  constructor(
    readonly file: OpenFile,
    readonly access: AccessMode,
  ) {}

  share(): this {
    this.users++;
    return this;
  }

  release(): Promise<void> {
    return --this.users === 0 ? this.file.close() : Promise.resolve();
  }

  /** For a request that does not name a handle, and so does not keep the kernel from closing it. */
  async borrow<T>(use: (file: OpenFile) => Promise<T>): Promise<T> {
    this.users++;
    try {
      return await use(this.file);
    } finally {
      await this.release();
    }
  }
}

/** The same file with `access`, for one that has no name to open it by. */
export async function reopenUnlinked(shared: SharedFile, access: AccessMode): Promise<SharedFile> {
  if (shared.access === access || shared.access === 'read-write') return shared.share();
  const file = await shared.borrow(async (held) => held.reopen?.(access));
  if (!file) throw new FsError('ENOENT');
  return new SharedFile(file, access);
}

/** One open(2). */
export interface FuseHandle {
  readonly id: number;
  readonly inode: Inode;
  readonly shared: SharedFile;
  /** How reads and writes travel: through the kernel's pages, straight to this process, or straight to the store. */
  readonly route: 'cached' | 'direct' | 'passthrough';
  /** The same for all handles of an inode; 0 without passthrough. */
  readonly backingId: number;
  readonly executes: boolean;
}

/** Numbers what the kernel has open. */
export class HandleTable<T> {
  private readonly byId = new Map<number, T>();

  constructor(private nextId = 1) {}

  add(make: (id: number) => T): T {
    const id = this.nextId++;
    const item = make(id);
    this.byId.set(id, item);
    return item;
  }

  get(id: number): T {
    const item = this.byId.get(id);
    if (item === undefined) throw new FsError('EBADF');
    return item;
  }

  take(id: number): T {
    const item = this.get(id);
    this.byId.delete(id);
    return item;
  }

  ids(): number[] {
    return [...this.byId.keys()];
  }
}

export function findHandle(
  inode: Inode,
  matches: (handle: FuseHandle) => boolean = () => true,
): FuseHandle | undefined {
  for (const handle of inode.handles ?? []) if (matches(handle)) return handle;
  return undefined;
}

export function isWritable(handle: FuseHandle): boolean {
  return handle.shared.access !== 'read';
}
