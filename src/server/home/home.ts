import type { Identity } from '../../base/files/attributes';
import { sleep, succeedsWithin } from '../../base/clock';
import { KeyedMutex, ReadWriteLock } from '../../base/locks';
import { type Path, ROOT } from '../../base/path';
import type { Context } from '../../cluster/context';
import { type Basics, JournalFile } from '../replica/journal/file';
import { keepReplicas, type StoreFacts } from '../replica/replicas';
import { toNode } from '../../net/rpc/messages/reports';
import type { PeerId } from '../../net/rpc/rpc';
import type { LocalStat, Store } from '../../store/store';
import { statOrFail } from '../../store/walk';
import { Adaptive } from './copies/adaptive';
import { serveBatches } from './batches';
import { serveComparisons } from './names/comparisons';
import { Copier } from './copies/copier';
import { CopySearch } from './copies/copy-search';
import { Counts } from './copies/counts';
import { serveExaminations } from './names/examine';
import { serveFileAccess } from './files/file-access';
import { FileLocks } from './locks/file-locks';
import { FileTokens } from './files/file-tokens';
import { Handles } from './files/handles';
import { Inodes } from './inodes';
import { Journals } from './names/journals';
import { Locator } from './names/locator';
import { Migration } from './copies/migration';
import { NameChanges } from './names/name-changes';
import { serveOpening } from './files/opening';
import type { HomeParts } from './parts';
import { servePathAccess } from './names/path-access';
import { serveRangeCopies } from './files/range-copies';
import { serveReclaims } from './files/reclaims';
import { serveRecovery } from './names/recovery';
import { Repair } from './copies/repair';
import { Reservations } from './files/reservations';
import { Surveys } from './names/surveys';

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
export async function factsOf(basics: Basics, store: Store): Promise<StoreFacts> {
  const device = (await statOrFail(store, ROOT)).dev;
  return { device, journalFile: await JournalFile.open(basics, store) };
}

/** Serves this node's store to the federation, and closes it in the end. */
export function serveHome(context: Context, plain: Store, facts: StoreFacts): Home {
  const replicas = keepReplicas(context, plain, facts, {
    isOpen: (ino): boolean => tokens.isOpen(ino),
    closeAll: (ino) => void handles.closeFile(ino),
  });
  const { store, wants, partners } = replicas;
  const inodes = new Inodes(context, replicas.catalog);
  const tokens: FileTokens = new FileTokens(context, replicas, (peer) => handles.closeAllOf(peer));
  const locks = new FileLocks(context);
  const handles: Handles = new Handles(context, tokens, locks);
  const journals = new Journals(context, store, inodes);
  const locator = new Locator(context, replicas, inodes);
  const [treeLock, pathLocks] = [new ReadWriteLock(), new KeyedMutex<Path>()];
  const parts: HomeParts = {
    context,
    store,
    replicas,
    inodes,
    tokens,
    handles,
    locks,
    reservations: new Reservations(context, handles),
    journals,
    locator,
    treeLock,
    pathLocks,
  };

  const copier = new Copier(parts);
  const repair = new Repair(parts, copier);
  const migration = new Migration(parts, copier, repair);
  const adaptive = context.config.migration === 'adaptive' ? new Adaptive(parts, copier, repair, migration) : undefined;
  const surveys = new Surveys(parts);
  serveRecovery(parts, new NameChanges(parts, adaptive), repair);
  servePathAccess(parts);
  serveBatches(parts);
  serveOpening(parts, new Counts(parts, repair), adaptive);
  serveFileAccess(parts, adaptive);
  serveRangeCopies(parts);
  serveComparisons(parts);
  serveReclaims(parts);
  serveExaminations(parts);
  context.rpc.handle(toNode.space, async () => ({ diskId: store.diskId, space: await store.space() }));
  context.rpc.onPeerGone((peer) => handles.closeAllOf(peer));

  const search = new CopySearch(parts, repair);
  const mayHaveCopies = () => !replicas.catalog.isEmpty || facts.journalFile.storeId !== undefined;
  const underReplicated = () =>
    wants.shortfall || repair.links.backlog || +(search.isUnderWay || (!!partners.settling && mayHaveCopies()));

  return {
    underReplicated,
    async ready() {
      const { clock, membership } = context;
      const untilMs = clock.nowMs() + MAX_START_WAIT_MS;
      // Until its keepers know the top of its store, the loss of this node would leave every miss in doubt.
      await succeedsWithin(clock, MAX_START_WAIT_MS, surveys.scanner.started);
      while (membership.view.isFirst && underReplicated() > 0 && clock.nowMs() < untilMs) await sleep(clock, POLL_MS);
    },
    identityOf(stat) {
      const { catalog } = replicas;
      return catalog.copyOf(stat)?.lineage ?? catalog.lineageOf(catalog.renumbered(stat));
    },
    isOpenToWrite: (ino) => tokens.isOpenToWrite(ino),
    forgetHolder: (peer) => tokens.forgetReader(peer),
    async drain() {
      await tokens.recallAllWriters();
      partners.isClosed = true;
    },
    async close() {
      await Promise.all([surveys.close(), handles.closeAll(), repair.close(), search.close(), adaptive?.close()]);
      await replicas.stop();
      await store.close();
    },
  };
}
