import type { Identity } from '../../base/files/attributes';
import { sleep, succeedsWithin } from '../../base/clock';
import { PathLocks } from '../../base/locks';
import { ROOT } from '../../base/path';
import type { Context } from '../../cluster/context';
import { type JournalFileOptions, JournalFile } from '../replica/journal/file';
import { keepReplicas, type StoreFacts } from '../replica/replicas';
import { toNode } from '../../net/rpc/messages/reports';
import type { PeerId } from '../../net/rpc/rpc';
import type { LocalStat, Store } from '../../store/store';
import { statOrFail } from '../../store/walk';
import { AdaptiveMigration } from './copies/adaptive';
import { serveBatches } from './files/batches';
import { serveComparisons } from './files/comparisons';
import { Copier } from './copies/copier';
import { CopySearch } from './copies/copy-search';
import { CopyCounts } from './copies/copy-counts';
import { serveExaminations } from './merge/examine';
import { serveFileAccess } from './files/file-access';
import { FileLocks } from './locks/file-locks';
import { FileTokens } from './files/file-tokens';
import { HomeHandles } from './files/handles';
import { StoreInodes } from './inodes';
import { ChangeLogs } from './merge/change-logs';
import { Locator } from './names/locator';
import { Migration } from './copies/migration';
import { NameChanges } from './names/name-changes';
import { serveOpening } from './files/opening';
import type { HomeParts } from './parts';
import { servePathAccess } from './files/path-access';
import { serveRangeCopies } from './files/range-copies';
import { serveReclaims } from './files/reclaims';
import { serveRecovery } from './names/recovery';
import { Repair } from './copies/repair';
import { RightsPoller } from './files/rights-poller';
import { ShareReservations } from './files/share-reservations';
import { DirectoryReader } from './merge/directory-reader';

/** A start must not take longer the more files there are. What is left then goes on in the background. */
const MAX_START_WAIT_MS = 1000;
const POLL_MS = 5;

export interface Home {
  underReplicated(): number;
  /** Resolves once the copies of an earlier job are safe, but within `MAX_START_WAIT_MS`. */
  ready(): Promise<void>;
  /** What the federation knows a file of the plain store by, also a secondary copy. */
  identityOf(stat: LocalStat): Identity;
  isOpenToWrite(ino: number): boolean;
  /** For a peer that has said it caches nothing any more. */
  forgetHolder(peer: PeerId): void;
  /** Call while peers can still be reached: it brings in what they have written behind. */
  drain(): Promise<void>;
  close(): Promise<void>;
}

/** Reads what a home must know before it serves, so that `serveHome` can begin in the same turn as the first view. */
export async function factsOf(basics: JournalFileOptions, store: Store): Promise<StoreFacts> {
  const device = (await statOrFail(store, ROOT)).dev;
  return { device, journalFile: await JournalFile.open(basics, store) };
}

/** Serves this node's store to the federation, and closes it in the end. */
export function serveHome(context: Context, plain: Store, facts: StoreFacts): Home {
  const replicas = keepReplicas(context, plain, facts, {
    isOpen: (ino): boolean => tokens.isOpen(ino),
    closeAll: (ino) => void handles.closeFile(ino),
  });
  const { store, replication, peers } = replicas;
  const inodes = new StoreInodes(context, replicas.catalog);
  const tokens: FileTokens = new FileTokens(context, replicas, (peer) => handles.closeAllOf(peer));
  const locks = new FileLocks(context);
  const handles: HomeHandles = new HomeHandles(context, tokens, locks);
  const changeLogs = new ChangeLogs(context, store, inodes);
  const locator = new Locator(context, replicas, inodes);
  const parts: HomeParts = {
    context,
    store,
    replicas,
    inodes,
    tokens,
    handles,
    locks,
    reservations: new ShareReservations(context, handles),
    changeLogs,
    locator,
    pathLocks: new PathLocks(),
  };

  const copier = new Copier(parts);
  const repair = new Repair(parts, copier);
  const migration = new Migration(parts, copier, repair);
  const adaptive =
    context.config.migration === 'adaptive' ? new AdaptiveMigration(parts, copier, repair, migration) : undefined;
  const directoryReader = new DirectoryReader(parts);
  serveRecovery(parts, new NameChanges(parts, adaptive), repair);
  servePathAccess(parts);
  serveBatches(parts);
  serveOpening(parts, new CopyCounts(parts, repair), adaptive);
  serveFileAccess(parts, adaptive);
  serveRangeCopies(parts);
  serveComparisons(parts);
  serveReclaims(parts);
  serveExaminations(parts);
  context.rpc.handle(toNode.space, async () => ({ diskId: store.diskId, space: await store.space() }));
  context.rpc.onPeerGone((peer) => handles.closeAllOf(peer));

  const rightsPoller = new RightsPoller(context, handles, tokens);
  const search = new CopySearch(parts, repair);
  const mayHaveCopies = () => !replicas.catalog.isEmpty || facts.journalFile.storeId !== undefined;
  const underReplicated = () =>
    replication.shortfall || repair.links.backlog || +(search.isUnderWay || (!!peers.recovering && mayHaveCopies()));

  return {
    underReplicated,
    async ready() {
      const { clock, membership } = context;
      const untilMs = clock.nowMs() + MAX_START_WAIT_MS;
      // Until its backup nodes know the top of its store, the loss of this node would leave every miss in doubt.
      await succeedsWithin(clock, MAX_START_WAIT_MS, directoryReader.scanner.started);
      while (membership.view.isFirst && underReplicated() > 0 && clock.nowMs() < untilMs) await sleep(clock, POLL_MS);
    },
    identityOf(stat) {
      const { catalog } = replicas;
      return catalog.copyOf(stat)?.globalId ?? catalog.globalIdOf(catalog.renumbered(stat));
    },
    isOpenToWrite: (ino) => tokens.isOpenToWrite(ino),
    forgetHolder: (peer) => tokens.forgetReader(peer),
    async drain() {
      await tokens.recallAllWriters();
      peers.isClosed = true;
    },
    async close() {
      rightsPoller.close();
      await Promise.all([
        directoryReader.close(),
        handles.closeAll(),
        repair.close(),
        search.close(),
        adaptive?.close(),
      ]);
      await replicas.stop();
      await store.close();
    },
  };
}
