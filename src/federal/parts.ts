import type { Context } from '../membership/context';
import type { Absence } from './absence';
import type { BlockExchange } from './block-exchange';
import type { DirectoryTable } from './directory-table';
import type { FileCache } from './file-cache';
import type { OpenFile } from './file-system';
import type { HomeLinks } from './home-link';
import type { Placer } from './placement';
import type { Requests } from './requests';
import type { Resolver } from './resolver';
import type { Watchers } from './watchers';

/** The state that all front ends of one process share. */
export interface FederalParts {
  readonly context: Context;
  readonly requests: Requests;
  readonly absence: Absence;
  readonly links: HomeLinks;
  readonly watchers: Watchers;
  readonly table: DirectoryTable;
  readonly resolver: Resolver;
  readonly cache: FileCache;
  readonly exchange: BlockExchange;
  readonly placer: Placer;
  readonly openFiles: Set<OpenFile>;
}
