import type { Context } from '../membership/context';
import type { Absence } from './absence';
import type { BlockExchange } from './block-exchange';
import type { Closer } from './closer';
import type { DirectoryTable } from './directory-table';
import type { EarlyOpens } from './early-opens';
import type { FileCache } from './file-cache';
import type { OpenFile } from './file-system';
import type { FoundCopies } from './found-copies';
import type { HomeLinks } from './home-link';
import type { KnownFiles } from './known-files';
import type { Neighbours } from './neighbours';
import type { Openers } from './openers';
import type { Placer } from './placement';
import type { Requests } from './requests';
import type { Resolver } from './resolver';
import type { StatAhead } from './stat-ahead';
import type { StatBatches } from './stat-batches';
import type { Subscriptions } from './subscriptions';
import type { Watchers } from './watchers';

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
