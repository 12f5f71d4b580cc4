import type { FileSystem } from '../../federal/file-system';
import type { Dentries } from './cache/dentries';
import type { DirectoryMover } from './cache/directory-mover';
import type { Finder } from './cache/finder';
import type { Handle, HandleTable } from './handles';
import type { Inodes } from './cache/inodes';
import type { KernelCache } from './cache/kernel-cache';
import type { PageCache } from './cache/page-cache';
import type { SharedMemory } from './cache/shared-memory';
import type { Sizes } from './cache/sizes';
import type { Retries } from './operations/retries';

/** What the operations of one mount share. */
export interface Context {
  readonly fileSystem: FileSystem;
  readonly inodes: Inodes;
  readonly dentries: Dentries;
  readonly mover: DirectoryMover;
  readonly retries: Retries;
  readonly handles: HandleTable<Handle>;
  readonly finder: Finder;
  readonly cache: KernelCache;
  readonly pages: PageCache;
  readonly sizes: Sizes;
  readonly sharedMemory: SharedMemory;
}
