import { succeedsWithin } from '../base/clock';
import { ROOT } from '../base/path';
import type { Context } from '../cluster/context';
import { leaseMsOf } from '../cluster/timing';
import { farewell } from '../net/rpc/messages/holder';
import { forgetImmutable } from '../net/rpc/messages/immutable';
import { toManager } from '../net/rpc/messages/manager';
import { checkCopies } from '../net/rpc/messages/staging';
import type { NodeId } from '../net/rpc/rpc';
import { BlockExchange } from './cache/block-exchange';
import { EqualCopies } from './cache/equal-copies';
import { FileCache } from './cache/file-cache';
import { PathCache } from './cache/path-cache';
import { SmallFilePrefetcher } from './cache/small-file-prefetcher';
import { StatAhead } from './cache/stat-ahead';
import { StatBatches } from './cache/stat-batches';
import { CallOrigin, Watchers } from './cache/watchers';
import { DataMover } from './data-mover';
import { DeferredCloses } from './data/deferred-closes';
import { EarlyOpens } from './data/early-opens';
import { HomeLinks } from './data/home-link';
import { OpenFileListeners } from './data/open-file-listeners';
import { FederalFileSystem } from './federal-file-system';
import type { FileSystem } from './file-system';
import { DirectoryTable } from './names/directory-table';
import { LostNodeGuard } from './names/lost-node-guard';
import { Placer } from './names/placement';
import { Resolver } from './names/resolver';
import { Retrier } from './names/retrier';
import { Subscriptions } from './names/subscriptions';
import type { FederalParts } from './parts';
import { Reporter } from './reporter';
import { VisibleTree } from './visible-tree';

/**
 * What a `FileSystem` is for: the tree that users see; that and the history folder; or changes to the history folder
 * alone, of which no front end need hear.
 */
type Scope = 'visible' | 'whole' | 'history-only';

/** The part of a process that uses the federation: all of a client, and the user's side of a node. */
export class Federal {
  readonly reporter: Reporter;
  readonly dataMover: DataMover;
  private readonly parts: FederalParts;

  constructor(context: Context) {
    const watchers = new Watchers();
    const table = new DirectoryTable(context, watchers);
    const resolver = new Resolver(context, table);
    const lostNodeGuard = new LostNodeGuard(context, resolver);
    const cache = new FileCache(context, watchers);
    const known = new PathCache(context, table, cache);
    const statBatches = new StatBatches(context);
    const deferredCloses = new DeferredCloses(context);
    this.parts = {
      context,
      watchers,
      listeners: new OpenFileListeners(context, cache),
      subscriptions: new Subscriptions(context, watchers),
      table,
      retrier: new Retrier(context, lostNodeGuard),
      resolver,
      lostNodeGuard,
      links: new HomeLinks(context),
      cache,
      exchange: new BlockExchange(context, cache),
      known,
      statBatches,
      statAhead: new StatAhead(context, table, known, statBatches),
      earlyOpens: new EarlyOpens(context.clock, deferredCloses),
      deferredCloses,
      prefetcher: new SmallFilePrefetcher(context, table, cache, known),
      equalCopies: new EqualCopies(context),
      placer: new Placer(context),
      openFiles: new Set(),
    };
    this.reporter = new Reporter(this.parts);
    this.dataMover = new DataMover(this.parts, this.fileSystem(context.rpc.self, 'whole'));
  }

  /** @param local The node that counts as local when files are placed. */
  fileSystem(local: NodeId, scope: Scope = 'visible'): FileSystem {
    const tree = new FederalFileSystem(this.parts, local, new CallOrigin(scope === 'history-only'));
    return scope === 'visible' ? new VisibleTree(tree) : tree;
  }

  lostNodes(): string[] {
    return this.parts.retrier.lostNodes();
  }

  async announceStaged(): Promise<void> {
    const { context, retrier } = this.parts;
    const tellAll = () =>
      Promise.all(context.membership.view.up.map((node) => context.rpc.call(node, forgetImmutable, {})));
    await retrier.retrying(tellAll, () => Promise.resolve(), []);
  }

  async lookAfresh(): Promise<void> {
    const { context, retrier } = this.parts;
    const { rpc, membership } = context;
    const forget = async () => {
      const { view } = membership;
      await Promise.all(view.up.map((node) => rpc.call(node, checkCopies, {})));
      // Every cached directory is attached to the root, and is retired with it.
      await rpc.call(view.managerOf(ROOT), toManager.retire, { epoch: view.epoch, directory: ROOT });
    };
    await retrier.retrying(forget, () => Promise.resolve(), []);
  }

  /** Flushes and closes the open files, and gives every token back. @throws the first failure of a flush, at the end. */
  async close(): Promise<void> {
    const { context, retrier, table, cache, openFiles, earlyOpens, deferredCloses } = this.parts;
    retrier.close();
    const closed = await Promise.allSettled([...openFiles].map((file) => file.close()));
    earlyOpens.close();
    const released = deferredCloses.close();
    table.dropAll();
    cache.dropAll();
    const { up } = context.membership.view;
    const givers = up.filter((node) => table.managers.has(node) || cache.homes.has(node));
    const farewells = Promise.allSettled(givers.map((node) => context.rpc.call(node, farewell, {})));
    await succeedsWithin(context.clock, leaseMsOf(context.config), Promise.all([released, farewells]));
    for (const outcome of closed) if (outcome.status === 'rejected') throw outcome.reason;
  }
}
