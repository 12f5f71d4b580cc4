// This folder is the home: the side of a node that serves its own directory, the store, to the federation. It opens,
// reads and writes files and gives out their tokens (files/), holds their locks (locks/), changes names as managers
// decide (names/), tells managers what it has (merge/), finds other programs' changes (watch/), and copies and moves
// files to other nodes (copies/). This file wires those together.
import { sleep, succeedsWithin } from '../../base/clock';
import type { Identity } from '../../base/files/attributes';
import { PathLocks } from '../../base/locks';
import { ROOT } from '../../base/path';
import type { Context } from '../../cluster/context';
import { toNode } from '../../net/rpc/messages/reports';
import type { PeerId } from '../../net/rpc/rpc';
import { type LocalStat, statOrFail, type Store } from '../../store/store';
import { JournalFile, type JournalFileOptions } from '../replica/journal/file';
import { keepReplicas, type StoreFacts } from '../replica/replicas';
import { AdaptiveMigration } from './copies/adaptive';
import { Copier } from './copies/copier';
import { serveCopyRequests } from './copies/copy-requests';
import { CopySearch } from './copies/copy-search';
import { LinkFinder } from './copies/link-finder';
import { Migration, serveHandOver } from './copies/migration';
import { Repair } from './copies/repair';
import { serveAttributeChanges } from './files/attribute-changes';
import { serveBatchReads } from './files/batch-reads';
import { FileReader } from './files/file-reader';
import { FileTokens } from './files/file-tokens';
import { HomeHandles } from './files/handles';
import { serveOpening } from './files/opening';
import { serveReads } from './files/reads';
import { serveReclaims } from './files/reclaims';
import { RightsChecks } from './files/rights-checks';
import { ShareReservations } from './files/share-reservations';
import { serveSingleCalls } from './files/single-calls';
import { serveWrites } from './files/writes';
import { StoreInodes } from './inodes';
import { CopyLocks } from './locks/copy-locks';
import { FileLocks } from './locks/file-locks';
import { LockTokens } from './locks/lock-tokens';
import { serveLocking } from './locks/locking';
import { MirroredLocks } from './locks/mirrored-locks';
import { ChangeLogs } from './merge/change-logs';
import { DirectoryReader } from './merge/directory-reader';
import { serveExaminations } from './merge/examine';
import { WatchedParts } from './merge/watched-parts';
import { NameChanges } from './names/name-changes';
import { serveRecovery } from './names/recovery';
import { StoreMonitor } from './watch/monitor';

/** A start must not take longer the more files there are, so work that is left after this goes on in the background. */
const MAX_START_WAIT_MS = 1000;
const POLL_MS = 5;

export interface Home {
  /** How many files and directories lack copies. It is at least 1 while that is still being found out. */
  underReplicated(): number;
  /** Resolves once the copies of an earlier job are safe, but within `MAX_START_WAIT_MS`. */
  ready(): Promise<void>;
  /** The inode number and generation that the federation shows for a file in the store, even for a secondary copy. */
  identityOf(stat: LocalStat): Identity;
  isOpenToWrite(ino: number): boolean;
  /** Drops the read tokens of a peer that has returned them all. */
  forgetHolder(peer: PeerId): void;
  /** Has peers flush the writes that they hold back. Call before `close`, while they can still be reached. */
  drain(): Promise<void>;
  close(): Promise<void>;
}

/** Reads what a home must know before it serves, so that `serveHome` can begin in the same turn as the first view. */
export async function factsOf(options: JournalFileOptions, store: Store): Promise<StoreFacts> {
  const device = (await statOrFail(store, ROOT)).dev;
  return { device, journalFile: await JournalFile.open(options, store) };
}

/** Serves this node's store to the federation, and closes it in the end. */
export function serveHome(context: Context, plain: Store, facts: StoreFacts): Home {
  const replicas = keepReplicas(context, plain, facts, {
    isOpen: (ino): boolean => tokens.isOpen(ino),
    isOpeningOrClosing: (ino): boolean => [...handles.openingOrClosing].some(({ copy }) => copy?.ino === ino),
    closeAll: (ino) => void handles.closeFile(ino),
    revokeAll: (ino): Promise<unknown> => handles.revokeFile(ino),
  });
  const { store, catalog, replication, peers } = replicas;
  const inodes = new StoreInodes(context, catalog);
  const monitor = new StoreMonitor(context, replicas, inodes, {
    isHeld: (ino): boolean => tokens.isOpenToWrite(ino) || locks.isLocked(ino) || lockTokens.has(ino),
    isOnly: (ino, file): boolean => !lockTokens.has(ino) && handles.isOnly(ino, file),
  });
  monitor.onFiles((inos, isChanged) => isChanged && inos.forEach((ino) => inodes.changeVersion(ino)));
  const tokens: FileTokens = new FileTokens(context, replicas, monitor, (peer) => handles.closeAllOf(peer));
  const mirroredLocks = new MirroredLocks(context, replicas, (ino): boolean => locks.isLocked(ino));
  const locks = new FileLocks(context, new CopyLocks(context, store, inodes), mirroredLocks);
  const handles: HomeHandles = new HomeHandles(context, tokens, locks);
  const lockTokens = new LockTokens(context, handles, locks);
  const reservations = new ShareReservations(context, handles);
  const changeLogs = new ChangeLogs(context, store, inodes, monitor);
  // Keeps a path on one file from when its tokens are recalled until it is changed. Taken before a file's `ioLock`. The
  // whole tree is locked to rename a directory or make a stand-in.
  const pathLocks = new PathLocks();

  const copier = new Copier(context, replicas, pathLocks, tokens, handles);
  const links = new LinkFinder(context, replicas, copier);
  const repair = new Repair(context, replicas, pathLocks, copier, links);
  const migration = new Migration(context, replicas, inodes, tokens, copier);
  const adaptive =
    context.config.migration === 'adaptive'
      ? new AdaptiveMigration(context, replicas, inodes, tokens, copier, migration)
      : undefined;
  serveHandOver(context, replicas, inodes, pathLocks, tokens, handles, locks, lockTokens);
  serveCopyRequests(context, replicas, tokens, handles, copier, repair);

  const watchedParts = new WatchedParts(context, store, monitor);
  const directoryReader = new DirectoryReader(context, replicas, inodes, pathLocks, changeLogs, watchedParts);
  serveExaminations(context, replicas, inodes, tokens, lockTokens);

  const nameChanges = new NameChanges(context, replicas, inodes, pathLocks, tokens, handles, changeLogs, adaptive);
  serveRecovery(context, replicas, inodes, pathLocks, nameChanges, copier);

  const reader = new FileReader(context, catalog, inodes, tokens, handles.mounts, monitor);
  const open = serveOpening(
    context,
    replicas,
    inodes,
    tokens,
    handles,
    reader,
    reservations,
    nameChanges.locator,
    copier,
    adaptive,
  );
  serveReads(context, store, inodes, tokens, handles, reader, adaptive);
  serveBatchReads(context, store, inodes, tokens, reader, adaptive);
  const writeThrough = serveWrites(context, tokens, handles, reader, adaptive);
  serveSingleCalls(context, store, inodes, tokens, handles, reader, adaptive, open, writeThrough);
  serveAttributeChanges(context, replicas, inodes, pathLocks, tokens, handles.mounts, reservations);
  serveReclaims(context, replicas, tokens, handles, locks);
  serveLocking(context, replicas.peers, tokens, handles, reader, locks, lockTokens, reservations);

  context.rpc.handle(toNode.space, async () => ({ diskId: store.diskId, space: await store.space() }));
  context.rpc.onPeerGone((peer) => handles.closeAllOf(peer));

  handles.mounts.onFirst = monitor.include(new RightsChecks(context, handles, tokens));
  const search = new CopySearch(context, replicas, pathLocks, copier);
  const mayHaveCopies = () => !catalog.isEmpty || facts.journalFile.storeId !== undefined;
  const underReplicated = () =>
    replication.shortfall || links.backlog || +(!!search.running || (!!peers.recovering && mayHaveCopies()));

  return {
    underReplicated,
    async ready() {
      const { clock, membership } = context;
      const untilMs = clock.nowMs() + MAX_START_WAIT_MS;
      // Until its backup nodes know the top of its store, the loss of this node would leave every miss in doubt.
      await succeedsWithin(clock, MAX_START_WAIT_MS, directoryReader.scanner.started);
      while (membership.view.isFirst && underReplicated() > 0 && clock.nowMs() < untilMs) await sleep(clock, POLL_MS);
    },
    identityOf: (stat) => catalog.copyOf(stat)?.globalId ?? catalog.globalIdOf(catalog.renumbered(stat)),
    isOpenToWrite: (ino) => tokens.isOpenToWrite(ino),
    forgetHolder: (peer) => tokens.readTokens.forgetHolder(peer),
    async drain() {
      await Promise.all([tokens.recallAllWriters(), lockTokens.recallAll()]);
      peers.isClosed = true;
    },
    async close() {
      monitor.close();
      tokens.readTokens.close();
      const closing = [directoryReader.close(), lockTokens.close(), handles.closeAll(), mirroredLocks.close()];
      await Promise.all([...closing, repair.close(), links.close(), search.running, adaptive?.close()]);
      await replicas.stop();
      await store.close();
    },
  };
}
