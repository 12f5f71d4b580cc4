import { succeedsWithin } from '../core/clock';
import { ROOT } from '../core/path';
import { type Context, leaseMsOf } from '../membership/context';
import { farewell } from '../rpc/messages/holder';
import { forgetImmutable } from '../rpc/messages/immutable';
import { toManager } from '../rpc/messages/manager';
import { checkCopies } from '../rpc/messages/staging';
import type { NodeId } from '../rpc/rpc';
import { Absence } from './absence';
import { BlockExchange } from './block-exchange';
import { Closer } from './closer';
import { DirectoryTable } from './directory-table';
import { EarlyOpens } from './early-opens';
import { FederalFileSystem } from './federal-file-system';
import { FileCache } from './file-cache';
import type { FileSystem } from './file-system';
import { FoundCopies } from './found-copies';
import { HomeLinks } from './home-link';
import { KnownFiles } from './known-files';
import { Neighbours } from './neighbours';
import { Openers } from './openers';
import type { FederalParts } from './parts';
import { Placer } from './placement';
import { Reporter } from './reporter';
import { Requests } from './requests';
import { Reshaper } from './reshaper';
import { Resolver } from './resolver';
import { StatAhead } from './stat-ahead';
import { StatBatches } from './stat-batches';
import { Subscriptions } from './subscriptions';
import { FrontEnd, Watchers } from './watchers';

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
    const known = new KnownFiles(context, table, cache);
    const statBatches = new StatBatches(context);
    const closer = new Closer(context);
    this.parts = {
      context,
      watchers,
      openers: new Openers(context, cache),
      subscriptions: new Subscriptions(context, watchers),
      table,
      requests: new Requests(context, absence),
      resolver,
      absence,
      links: new HomeLinks(context),
      cache,
      exchange: new BlockExchange(context, cache),
      known,
      statBatches,
      statAhead: new StatAhead(context, table, known, statBatches),
      earlyOpens: new EarlyOpens(context.clock, closer),
      closer,
      neighbours: new Neighbours(context, table, cache, known),
      foundCopies: new FoundCopies(context),
      placer: new Placer(context),
      openFiles: new Set(),
    };
    this.reporter = new Reporter(this.parts);
    this.reshaper = new Reshaper(this.parts, this.fileSystem(context.rpc.self));
  }

  fileSystem(local: NodeId): FileSystem {
    return new FederalFileSystem(this.parts, local);
  }

  /** For changes to the history folder alone, of which no front end need hear. */
  unseenFileSystem(local: NodeId): FileSystem {
    return new FederalFileSystem(this.parts, local, new FrontEnd(true));
  }

  lostNodes(): string[] {
    return this.parts.requests.lostNodes();
  }

  async announceStaged(): Promise<void> {
    const { context, requests } = this.parts;
    const tellAll = () =>
      Promise.all(context.membership.view.up.map((node) => context.rpc.call(node, forgetImmutable, {})));
    await requests.retrying(tellAll, () => Promise.resolve(), []);
  }

  async lookAfresh(): Promise<void> {
    const { context, requests } = this.parts;
    const { rpc, membership } = context;
    const forget = async () => {
      const { view } = membership;
      await Promise.all(view.up.map((node) => rpc.call(node, checkCopies, {})));
      // Every cached directory is attached to the root, and is retired with it.
      await rpc.call(view.managerOf(ROOT), toManager.retire, { epoch: view.epoch, directory: ROOT });
    };
    await requests.retrying(forget, () => Promise.resolve(), []);
  }

  /** Flushes and closes the open files, and gives every token back. @throws the first failure of a flush, at the end. */
  async close(): Promise<void> {
    const { context, requests, table, cache, openFiles, earlyOpens, closer } = this.parts;
    requests.close();
    const closed = await Promise.allSettled([...openFiles].map((file) => file.close()));
    earlyOpens.close();
    const released = closer.close();
    table.dropAll();
    cache.dropAll();
    const { up } = context.membership.view;
    const givers = up.filter((node) => table.managers.has(node) || cache.homes.has(node));
    const farewells = Promise.allSettled(givers.map((node) => context.rpc.call(node, farewell, {})));
    await succeedsWithin(context.clock, leaseMsOf(context.config), Promise.all([released, farewells]));
    for (const outcome of closed) if (outcome.status === 'rejected') throw outcome.reason;
  }
}
