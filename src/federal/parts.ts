import type { Context } from '../cluster/context';
import type { LostNodeGuard } from './names/lost-node-guard';
import type { BlockExchange } from './cache/block-exchange';
import type { DeferredCloses } from './data/deferred-closes';
import type { DirectoryTable } from './names/directory-table';
import type { EarlyOpens } from './data/early-opens';
import type { FileCache } from './cache/file-cache';
import type { OpenFile } from './file-system';
import type { EqualCopies } from './cache/equal-copies';
import type { HomeLinks } from './data/home-link';
import type { PathCache } from './cache/path-cache';
import type { SmallFilePrefetcher } from './cache/small-file-prefetcher';
import type { OpenFileListeners } from './data/open-file-listeners';
import type { Placer } from './names/placement';
import type { Retrier } from './names/retrier';
import type { Resolver } from './names/resolver';
import type { StatAhead } from './cache/stat-ahead';
import type { StatBatches } from './cache/stat-batches';
import type { Subscriptions } from './names/subscriptions';
import type { Watchers } from './cache/watchers';

/** The state that all front ends of one process share. */
export interface FederalParts {
  readonly context: Context;
  readonly retrier: Retrier;
  readonly lostNodeGuard: LostNodeGuard;
  readonly links: HomeLinks;
  readonly watchers: Watchers;
  readonly listeners: OpenFileListeners;
  readonly subscriptions: Subscriptions;
  readonly table: DirectoryTable;
  readonly resolver: Resolver;
  readonly cache: FileCache;
  readonly exchange: BlockExchange;
  readonly known: PathCache;
  readonly statBatches: StatBatches;
  readonly statAhead: StatAhead;
  readonly earlyOpens: EarlyOpens;
  readonly deferredCloses: DeferredCloses;
  readonly prefetcher: SmallFilePrefetcher;
  readonly equalCopies: EqualCopies;
  readonly placer: Placer;
  readonly openFiles: Set<OpenFile>;
}
