import type { Context } from '../cluster/context';
import type { Absence } from './names/absence';
import type { BlockExchange } from './cache/block-exchange';
import type { Closer } from './data/closer';
import type { DirectoryTable } from './names/directory-table';
import type { EarlyOpens } from './data/early-opens';
import type { FileCache } from './cache/file-cache';
import type { OpenFile } from './file-system';
import type { FoundCopies } from './names/found-copies';
import type { HomeLinks } from './data/home-link';
import type { KnownFiles } from './cache/known-files';
import type { Neighbours } from './cache/neighbours';
import type { Openers } from './data/openers';
import type { Placer } from './names/placement';
import type { Requests } from './requests';
import type { Resolver } from './names/resolver';
import type { StatAhead } from './cache/stat-ahead';
import type { StatBatches } from './cache/stat-batches';
import type { Subscriptions } from './names/subscriptions';
import type { Watchers } from './cache/watchers';

/** The state that all front ends of one process share. */
export interface FederalParts {
  readonly context: Context;
  readonly requests: Requests;
  readonly absence: Absence;
  readonly links: HomeLinks;
  readonly watchers: Watchers;
  readonly openers: Openers;
  readonly subscriptions: Subscriptions;
  readonly table: DirectoryTable;
  readonly resolver: Resolver;
  readonly cache: FileCache;
  readonly exchange: BlockExchange;
  readonly known: KnownFiles;
  readonly statBatches: StatBatches;
  readonly statAhead: StatAhead;
  readonly earlyOpens: EarlyOpens;
  readonly closer: Closer;
  readonly neighbours: Neighbours;
  readonly foundCopies: FoundCopies;
  readonly placer: Placer;
  readonly openFiles: Set<OpenFile>;
}
