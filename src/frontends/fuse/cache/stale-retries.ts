import { orElse } from '../../../base/awaitable';
import { FsError, hasCode } from '../../../base/errors';
import type { Bytes } from '../../../base/path';
import type { Operation } from '../requests';
import { type EntryName, type Inode, keyOfEntry, type SharedFile } from './inode';

/** The kernel does not say when a call has ended. A thread counts as retrying for at most this long. */
export const RETRY_MS = 3000;
/** What the kernel asks while it resolves a path and checks permissions. Any other request is what the call is for. */
const ON_THE_WAY = new Set<Operation>(['lookup', 'getattr', 'readlink', 'getxattr', 'release', 'releasedir']);

/** What is held of a file for a retry, so that it stays usable even if it loses its name. */
export interface PinnedFile {
  readonly file?: SharedFile | undefined;
  /** Of a symbolic link. */
  readonly target?: Bytes | undefined;
}

interface Retry {
  /** The file for which it got ESTALE, and those that it has looked up since. */
  readonly inodes: Map<Inode, PinnedFile>;
  /** Where it has found a regular file, which is the end of a path. */
  fileKey: string | undefined;
  /** The directory for which it got ESTALE, and where it has found that again. */
  directory: { readonly inode: Inode; key?: string } | undefined;
  readonly timer: NodeJS.Timeout;
}

/**
 * The threads whose calls the kernel is repeating because they got ESTALE. It looks the path up afresh, but only once
 * (`retry_estale` in linux/namei.h), so the second pass must not fail, whatever other nodes do meanwhile. Therefore the
 * file that it finds is kept open for it, and outlives its name as an inode does on a local disk.
 */
export class StaleRetries {
  private readonly byThread = new Map<number, Retry>();

  /** Has the kernel repeat the call. @throws ESTALE, unless the call is a repeat that found `inode`, or that cannot be pinned. */
  retryForFile(threadId: number, inode: Inode): void {
    const canBePinned = inode.type === 'file' || inode.type === 'symlink';
    if (!canBePinned || this.byThread.get(threadId)?.inodes.has(inode)) return;
    this.begin(threadId).inodes.set(inode, {});
    throw new FsError('ESTALE');
  }

  /** Has the kernel repeat the call. @throws ESTALE, unless the call is a repeat already. */
  retryOnce(threadId: number, directory?: Inode): void {
    if (this.byThread.has(threadId)) return;
    this.begin(threadId).directory = directory && { inode: directory };
    throw new FsError('ESTALE');
  }

  /** Before a lookup in `parent`. If the thread has passed the stale directory and now looks outside it, this is a new call. */
  isRetry(threadId: number, parent: Inode, place: EntryName): boolean {
    const directory = this.byThread.get(threadId)?.directory;
    if (directory?.key !== undefined && directory.key !== keyOfEntry(place) && !isWithin(parent, directory.inode))
      this.end(threadId);
    return this.byThread.has(threadId);
  }

  noteDirectory(threadId: number, inode: Inode, place: EntryName): void {
    const directory = this.byThread.get(threadId)?.directory;
    if (directory?.inode === inode) directory.key = keyOfEntry(place);
  }

  /** For a lookup that has found a regular file, which ends a path. @returns false if it is a second file, and so a new call. */
  reachesFile(threadId: number, place: EntryName): boolean {
    const retry = this.byThread.get(threadId);
    if (retry && (retry.fileKey ??= keyOfEntry(place)) !== keyOfEntry(place)) this.end(threadId);
    return this.byThread.has(threadId);
  }

  /** Holds `pinned` until the retry ends, in place of the file that was held before. */
  pin(threadId: number, inode: Inode, pinned: PinnedFile): void {
    const inodes = this.byThread.get(threadId)?.inodes;
    for (const [other, old] of inodes ?? []) {
      if (other !== inode && !(old.file && pinned.file)) continue;
      unpin(old);
      inodes?.delete(other);
    }
    if (inodes) inodes.set(inode, pinned);
    else unpin(pinned);
  }

  pinnedFor(threadId: number, inode: Inode): PinnedFile | undefined {
    return this.byThread.get(threadId)?.inodes.get(inode);
  }

  noteReply(threadId: number, operation: Operation, outcome: unknown): void {
    if (this.byThread.size > 0 && !ON_THE_WAY.has(operation) && !hasCode(outcome, 'ESTALE')) this.end(threadId);
  }

  private end(threadId: number): void {
    const retry = this.byThread.get(threadId);
    if (!retry) return;
    this.byThread.delete(threadId);
    clearTimeout(retry.timer);
    for (const pinned of retry.inodes.values()) unpin(pinned);
  }

  close(): void {
    for (const threadId of this.byThread.keys()) this.end(threadId);
  }

  private begin(threadId: number): Retry {
    this.end(threadId);
    const timer = setTimeout(() => this.end(threadId), RETRY_MS).unref();
    const retry: Retry = { inodes: new Map(), fileKey: undefined, directory: undefined, timer };
    this.byThread.set(threadId, retry);
    return retry;
  }
}

function isWithin(inode: Inode | undefined, directory: Inode): boolean {
  return inode !== undefined && (inode === directory || isWithin(inode.links.at(-1)?.parent, directory));
}

/** Nothing that was written through the file is lost here: whoever wrote has flushed it. */
export function unpin({ file }: PinnedFile): void {
  void orElse(file?.release(), () => undefined);
}
