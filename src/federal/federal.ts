import { succeedsWithin } from '../core/clock';
import { type Context, leaseMsOf } from '../membership/context';
import { farewell } from '../rpc/messages/holder';
import type { NodeId } from '../rpc/rpc';
import { Absence } from './absence';
import { BlockExchange } from './block-exchange';
import { DirectoryTable } from './directory-table';
import { FederalFileSystem } from './federal-file-system';
import { FileCache } from './file-cache';
import type { FileSystem } from './file-system';
import { HomeLinks } from './home-link';
import type { FederalParts } from './parts';
import { Placer } from './placement';
import { Reporter } from './reporter';
import { Requests } from './requests';
import { Reshaper } from './reshaper';
import { Resolver } from './resolver';
import { Watchers } from './watchers';

/** The part of a process that uses the federation: all of a client, and the user's side of a node. */
export class Federal {
  readonly reporter: Reporter;
  readonly reshaper: Reshaper;
  private readonly parts: FederalParts;

  constructor(context: Context) {
    const watchers = new Watchers();
    const table = new DirectoryTable(context, watchers);
    const resolver = new Resolver(context, table);
    const absence = new Absence(context, resolver);
    const cache = new FileCache(context, watchers);
    this.parts = {
      context,
      watchers,
      table,
      requests: new Requests(context, absence),
      resolver,
      absence,
      links: new HomeLinks(context),
      cache,
      exchange: new BlockExchange(context, cache),
      placer: new Placer(context),
      openFiles: new Set(),
    };
    this.reporter = new Reporter(this.parts);
    this.reshaper = new Reshaper(this.parts, this.fileSystem(context.rpc.self));
  }

  fileSystem(local: NodeId): FileSystem {
    return new FederalFileSystem(this.parts, local);
  }

  lostNodes(): string[] {
    return this.parts.requests.lostNodes();
  }

  /** Flushes and closes the open files, and gives every token back. @throws the first failure of a flush, at the end. */
  async close(): Promise<void> {
    const { context, requests, table, cache, openFiles } = this.parts;
    requests.close();
    const closed = await Promise.allSettled([...openFiles].map((file) => file.close()));
    table.dropAll();
    cache.dropAll();
    const { up } = context.membership.view;
    const givers = up.filter((node) => table.managers.has(node) || cache.homes.has(node));
    const farewells = Promise.allSettled(givers.map((node) => context.rpc.call(node, farewell, {})));
    await succeedsWithin(context.clock, leaseMsOf(context.config), farewells);
    for (const outcome of closed) if (outcome.status === 'rejected') throw outcome.reason;
  }
}
