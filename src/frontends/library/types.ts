import type { createReadStream, createWriteStream, Mode, PathLike } from 'node:fs';
import type * as promises from 'node:fs/promises';

/** Node's `FileHandle`, with a lock on the whole file that holds across nodes. */
export interface FileHandle extends promises.FileHandle {
  /**
   * Waits until no other handle or program holds a lock that conflicts, whether from flock(2) or fcntl(2). The lock is
   * advisory, and lasts until `unlock`, `close` or the death of this process. Aborting `signal` ends the wait.
   */
  lock(type: 'shared' | 'exclusive', options?: { signal?: AbortSignal | undefined }): Promise<void>;
  unlock(): Promise<void>;
}

type AsInNode =
  | 'access'
  | 'appendFile'
  | 'chmod'
  | 'chown'
  | 'constants'
  | 'copyFile'
  | 'cp'
  | 'lchown'
  | 'link'
  | 'lstat'
  | 'lutimes'
  | 'mkdir'
  | 'mkdtemp'
  | 'opendir'
  | 'readdir'
  | 'readFile'
  | 'readlink'
  | 'realpath'
  | 'rename'
  | 'rm'
  | 'rmdir'
  | 'stat'
  | 'statfs'
  | 'symlink'
  | 'truncate'
  | 'unlink'
  | 'utimes'
  | 'writeFile';

/** The federation's tree, in the shape of `node:fs/promises`. Links and `..` resolve inside it, as in a chroot. */
export interface FederationFs extends Pick<typeof promises, AsInNode> {
  open: (path: PathLike, flags?: string | number, mode?: Mode) => Promise<FileHandle>;
  createReadStream: typeof createReadStream;
  createWriteStream: typeof createWriteStream;
}
