import type { FileSystem } from '../federal/file-system';
import type { Dentries } from './dentries';
import type { DirectoryMover } from './directory-mover';
import type { Finder } from './finder';
import type { Handle, HandleTable } from './handles';
import type { Inodes } from './inodes';
import type { KernelCache } from './kernel-cache';
import type { PageCache } from './page-cache';
import type { SharedMemory } from './shared-memory';
import type { Sizes } from './sizes';
import type { Retries } from './retries';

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
