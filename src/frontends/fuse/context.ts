import type { FileSystem } from '../../federal/file-system';
import type { DentryTable } from './cache/dentry-table';
import type { DirectoryMover } from './cache/directory-mover';
import type { InodeResolver } from './cache/inode-resolver';
import type { FuseHandle, HandleTable } from './handles';
import type { InodeTable } from './cache/inode-table';
import type { KernelCache } from './cache/kernel-cache';
import type { PageCache } from './cache/page-cache';
import type { SharedMemoryGuard } from './cache/shared-memory';
import type { SizeTracker } from './cache/size-tracker';
import type { StaleRetries } from './cache/stale-retries';

/** What the operations of one mount share. */
export interface Context {
  readonly fileSystem: FileSystem;
  readonly inodes: InodeTable;
  readonly dentries: DentryTable;
  readonly mover: DirectoryMover;
  readonly retries: StaleRetries;
  readonly handles: HandleTable<FuseHandle>;
  readonly resolver: InodeResolver;
  readonly cache: KernelCache;
  readonly pages: PageCache;
  readonly sizes: SizeTracker;
  readonly sharedMemory: SharedMemoryGuard;
}
