// This folder is the caller's side of FedFS: `FileSystem` (file-system.ts), the one interface that all front ends call,
// implemented with requests to managers and homes. `names/` finds and changes names, `data/` opens, reads and writes
// files, `cache/` keeps what tokens allow, and `prefetch/` fills it ahead of need. This file wires them together.
import { succeedsWithin } from '../base/clock';
import { type Path, ROOT } from '../base/path';
import type { Context } from '../cluster/context';
import { leaseMsOf } from '../cluster/timing';
import { farewell } from '../net/rpc/messages/holder';
import { toManager } from '../net/rpc/messages/manager';
import { checkCopies } from '../net/rpc/messages/reports';
import type { NodeId } from '../net/rpc/rpc';
import { AttributeFetcher } from './cache/attribute-fetcher';
import { BlockExchange } from './cache/block-exchange';
import { EqualCopies } from './cache/equal-copies';
import { FileCache } from './cache/file-cache';
import { CallOrigin, Watchers } from './cache/watchers';
import { ChangeNotifier } from './change-notifier';
import { DataMover } from './data-mover';
import { CollidingFiles } from './data/colliding-files';
import { FileOpener } from './data/file-opener';
import { HandleOpener } from './data/handle-opener';
import { HomeLinks } from './data/home-link';
import { FederalFile } from './data/open-file';
import type { OpenResult } from './data/open-result';
import { OpenFileListeners } from './data/open-file-listeners';
import { ReadOnlyAccess } from './data/read-only-access';
import { SingleCalls } from './data/single-calls';
import { federalFileSystem } from './federal-file-system';
import type { FileSystem } from './file-system';
import { AttributeOperations } from './names/attribute-operations';
import { DirectRemovals } from './names/direct-removals';
import { DirectoryTable } from './names/directory-table';
import { FileLocator } from './names/file-locator';
import { ImmutableGuard } from './names/immutable';
import { Lookups } from './names/lookups';
import { LostNodeGuard } from './names/lost-node-guard';
import { ManagerChanges } from './names/manager-changes';
import { NameOperations } from './names/name-operations';
import { OwnStoreChanges } from './names/own-store-changes';
import { Placer } from './names/placement';
import { Resolver } from './names/resolver';
import { Retrier } from './names/retrier';
import { Router } from './names/router';
import { Subscriptions } from './names/subscriptions';
import { Prefetcher } from './prefetch/prefetcher';
import { Reporter } from './reporter';

/**
 * What a `FileSystem` is for: the tree that users see; that and the history folder; or changes to the history folder
 * alone, of which no front end need hear.
 */
type Scope = 'visible' | 'whole' | 'history-only';

export type Federal = ReturnType<typeof createFederal>;

/** The part of a process that uses the federation: all of a client, and the user's side of a node. */
export function createFederal(context: Context) {
  const { config, clock, rpc, membership } = context;
  // All front ends of the process share the tokens, and what is cached under them.
  const watchers = new Watchers();
  const table = new DirectoryTable(context, watchers);
  const resolver = new Resolver(context, table);
  const lostNodeGuard = new LostNodeGuard(context, resolver);
  const retrier = new Retrier(context, resolver, lostNodeGuard);
  const router = new Router(context, table, resolver, lostNodeGuard, retrier);
  const locator = new FileLocator(context, router, lostNodeGuard);
  const removals = new DirectRemovals(context, table, retrier);
  const placer = new Placer(context);
  const space = () => retrier.run(() => placer.totalSpace());

  const cache = new FileCache(context, table, watchers);
  const exchange = new BlockExchange(context, cache);
  const subscriptions = new Subscriptions(context, watchers);
  const prefetcher = new Prefetcher(context, table, cache, subscriptions);
  const equalCopies = new EqualCopies(context);

  const listeners = new OpenFileListeners(context, cache);
  const links = new HomeLinks(context);

  /** Makes the tree of one front end. @param local The node that counts as local when files are placed. */
  function fileSystem(local: NodeId, scope: Scope = 'visible'): FileSystem {
    const origin = new CallOrigin(scope === 'history-only');
    const notifier = new ChangeNotifier(context, origin, watchers, listeners);
    const handles = new HandleOpener(context, router, locator, cache, links, listeners, local);
    const fetcher = new AttributeFetcher(context, table, resolver, cache, prefetcher, local);
    const lookups = new Lookups(context, router, resolver, lostNodeGuard, subscriptions, fetcher, prefetcher, origin);
    const stat = async (path: Path) => lookups.stat(path);
    const immutable = new ImmutableGuard(config, retrier, stat);

    const ownStore = new OwnStoreChanges(context, table, router, notifier, local);
    const manager = new ManagerChanges(context, table, retrier, cache, removals, notifier, local, stat);
    const homeFor = (path: Path) => placer.homeFor(path, local);
    const names = new NameOperations(context, router, resolver, lostNodeGuard, ownStore, manager, lookups, homeFor);
    const attributes = new AttributeOperations(rpc, router, resolver, retrier, manager, notifier);

    const adopt = (opening: OpenResult, path?: Path) =>
      new FederalFile(context, links, cache, exchange, retrier, notifier, opening, path);
    const colliding = new CollidingFiles(rpc, router, locator, lookups, attributes);
    const reads = new ReadOnlyAccess(context, router, cache, prefetcher, equalCopies, fetcher, handles);
    const opener = new FileOpener(router, names, handles, reads, colliding, attributes, immutable, adopt);
    const single = new SingleCalls(context, router, cache, notifier, local);
    const hides = scope === 'visible';
    return federalFileSystem(
      lookups,
      locator,
      names,
      attributes,
      opener,
      reads,
      single,
      immutable,
      notifier,
      space,
      hides,
    );
  }

  /** Every cached directory is attached to the root, and is retired with it. */
  async function retireRoot(progress?: () => void): Promise<void> {
    const { view } = membership;
    await rpc.call(view.managerOf(ROOT), toManager.retire, { epoch: view.epoch, directory: ROOT }, progress);
  }

  /** Nothing watches an immutable tree, and its nodes may have staged files directly into their stores. */
  function announceStaged(): Promise<void> {
    return retrier.runLong((retry) => retireRoot(retry?.progress));
  }

  function lookAfresh(): Promise<void> {
    return retrier.runLong(async (retry) => {
      const { view } = membership;
      await Promise.all(view.up.map((node) => rpc.call(node, checkCopies, {}, retry?.progress)));
      await retireRoot(retry?.progress);
    });
  }

  /** Flushes and closes the open files, and gives every token back. @throws the first failure of a flush, at the end. */
  async function close(): Promise<void> {
    retrier.close();
    const closed = await Promise.allSettled(links.openFiles.map(async (file) => file.close()));
    const released = Promise.all([links.locks.close(), links.deferredCloses.close()]);
    table.dropAll();
    cache.close();
    const givers = membership.view.up.filter((node) => table.managers.has(node) || cache.homes.has(node));
    const farewells = Promise.allSettled(givers.map((node) => rpc.call(node, farewell, {})));
    await succeedsWithin(clock, leaseMsOf(config), Promise.all([released, farewells]));
    for (const outcome of closed) if (outcome.status === 'rejected') throw outcome.reason;
  }

  const tree = fileSystem(rpc.self, 'whole');
  const reporter = new Reporter(context, router, resolver, retrier, lostNodeGuard, async (path) => tree.stat(path));
  const dataMover = new DataMover(context, router, resolver, retrier, tree);
  return { fileSystem, reporter, dataMover, announceStaged, lookAfresh, close };
}
