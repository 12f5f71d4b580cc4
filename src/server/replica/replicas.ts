import type { Context } from '../../cluster/context';
import type { Store } from '../../store/store';
import { AppliedOperations } from './applied';
import { Catalog } from './catalog';
import { serveRejoins } from './failover/rejoin-server';
import { Disk } from './disk';
import { FolderMirror } from './primary/folder-mirror';
import { Intents } from './intents';
import type { JournalFile } from './journal/file';
import { ReplicaJournal } from './journal/journal';
import { InventoryBackup } from './inventory/backup';
import { RejoinLog } from './failover/rejoin-log';
import { InventoryPublisher } from './inventory/publisher';
import { FileMirror } from './primary/file-mirror';
import { NameMirror } from './primary/name-mirror';
import { ReplicaPeers } from './peers';
import type { ReplicaParts } from './parts';
import { ReplicatedStore } from './replicated-store';
import { RollForward } from './failover/roll-forward';
import { Secondary } from './secondary/secondary';
import { serveFolders } from './secondary/secondary-folders';
import { Failover } from './failover/failover';
import { Scrubber } from './scrubber';
import { ReplicationQueue } from './primary/replication-queue';

/** What the home knows of the files that are open at this node. */
export interface HomeHandles {
  readonly isOpen: (ino: number) => boolean;
  /** This node is no longer sure to be the file's primary. */
  readonly closeAll: (ino: number) => void;
}

/** What must be read from a store before its node has a view. */
export interface StoreFacts {
  readonly device: bigint;
  readonly journalFile: JournalFile;
}

export interface Replicas extends ReplicaParts {
  readonly store: ReplicatedStore;
  readonly mirror: FileMirror;
  readonly folders: FolderMirror;
  readonly names: NameMirror;
  readonly inventoryBackup: InventoryBackup;
  /** Ends the work in the background, and fails what waits for another node. */
  stop(): Promise<void>;
}

/** Puts the keeping of copies between a node's store and its home. */
export function keepReplicas(
  context: Context,
  plain: Store,
  { device, journalFile }: StoreFacts,
  openFiles: HomeHandles,
): Replicas {
  const [catalog, rejoinLog, intents] = [new Catalog(context, device), new RejoinLog(context), new Intents()];
  const peers: ReplicaPeers = new ReplicaPeers(context, () => journal.flush());
  const journal = new ReplicaJournal(context, journalFile, { catalog, rejoinLog, intents }, () => peers.view);
  const publisher = new InventoryPublisher(context, catalog);
  const parts: ReplicaParts = {
    context,
    catalog,
    publisher,
    disk: new Disk(context, plain, catalog, openFiles.isOpen, journal),
    peers,
    replication: new ReplicationQueue(context, publisher),
    rejoinLog,
    intents,
    journal,
    applied: new AppliedOperations(context),
    isOpen: openFiles.isOpen,
  };
  const mirror = new FileMirror(parts);
  const folders = new FolderMirror(parts, mirror);
  const names = new NameMirror(parts, mirror, folders);
  // A primary that hands over has recalled its tokens, so only locks remain to be reclaimed.
  const secondary = new Secondary(parts, (copy, hasLocks) =>
    failover.promote(copy, 0, hasLocks ? 2 * failover.graceMs() : 0),
  );
  const rollForward = new RollForward(context, catalog, parts.disk, parts.peers, secondary);
  const failover: Failover = new Failover(parts, mirror, rollForward, openFiles.closeAll);
  const scrubber = new Scrubber(parts, mirror, folders);
  serveFolders(parts);
  serveRejoins(parts, mirror);
  return {
    ...parts,
    store: new ReplicatedStore(parts, mirror, names, folders),
    mirror,
    folders,
    names,
    inventoryBackup: new InventoryBackup(context),
    async stop() {
      parts.peers.isClosed = true;
      mirror.close();
      await scrubber.close();
      await peers.viewApplied();
      for (const copy of catalog.copies.values()) {
        if (copy.role === 'incoming')
          await parts.disk.withWriteLock(() => parts.disk.discard(copy)).catch(() => undefined);
        else if (copy.file) await parts.disk.closeFileOf(copy);
      }
      await parts.disk.close();
      await journal.close();
    },
  };
}
