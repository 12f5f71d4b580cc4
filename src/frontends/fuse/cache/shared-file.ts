import { FsError } from '../../../base/errors';
import type { AccessMode } from '../../../base/files/attributes';
import type { OpenFile } from '../../../federal/file-system';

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

  /** The same file with `access`, for one that has no name to open it by. */
  async reopen(access: AccessMode): Promise<SharedFile> {
    if (this.access === access || this.access === 'read-write') return this.share();
    const file = await this.borrow(async (held) => held.reopen?.(access));
    if (!file) throw new FsError('ENOENT');
    return new SharedFile(file, access);
  }
}
