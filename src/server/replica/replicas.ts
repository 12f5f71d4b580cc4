// This folder keeps copies of a node's files on other nodes. It sits between the node's store and its home, which sees
// only `ReplicatedStore`. The nodes that have a copy of a file are its holders. The first is the primary, which alone
// shows the file and orders its changes; the secondaries hide their copies. `records.ts` has what a node knows of each
// copy.
//
// primary/ sends changes and secondary/ applies them. failover/ deals with nodes that are lost or come back, journal/
// saves the records across restarts, and inventory/ tells other nodes which names would be lost with this one.
import type { Context } from '../../cluster/context';
import type { Store } from '../../store/store';
import { AppliedOperations } from './applied';
import { Catalog } from './catalog';
import { Disk, type HandleHooks } from './disk';
import { Election } from './failover/election';
import { runFailovers } from './failover/failover';
import { Promoter } from './failover/promoter';
import { Rejoin } from './failover/rejoin';
import { RejoinLog } from './failover/rejoin-log';
import { serveRejoins } from './failover/rejoin-server';
import { RollForward } from './failover/roll-forward';
import { applyView } from './failover/view-change';
import { Intents } from './intents';
import { InventoryBackup } from './inventory/backup';
import { InventoryPublisher } from './inventory/publisher';
import type { JournalFile } from './journal/file';
import { ReplicaJournal } from './journal/journal';
import { ReplicaPeers } from './peers';
import { FileMirror } from './primary/file-mirror';
import { FolderMirror } from './primary/folder-mirror';
import { NameMirror } from './primary/name-mirror';
import { ReplicationQueue } from './primary/replication-queue';
import { ReplicatedStore } from './replicated-store';
import { Scrubber } from './scrubber';
import { SecondaryCopies } from './secondary/copies';
import { serveNewCopies } from './secondary/new-copies';
import { PrimaryRequests } from './secondary/requests';
import { Secondary } from './secondary/secondary';
import { serveMirrors } from './secondary/secondary-folders';

/** What must be read from a store before its node has a view. */
export interface StoreFacts {
  readonly device: bigint;
  readonly journalFile: JournalFile;
}

export type Replicas = ReturnType<typeof keepReplicas>;

/** Wires up this folder. The home uses the `store` that it returns in place of `plain`. */
export function keepReplicas(
  context: Context,
  plain: Store,
  { device, journalFile }: StoreFacts,
  handles: HandleHooks,
) {
  const [catalog, rejoinLog, intents] = [new Catalog(context, device), new RejoinLog(context), new Intents()];
  const peers: ReplicaPeers = new ReplicaPeers(context, () => journal.flush());
  const journal = new ReplicaJournal(context, journalFile, { catalog, rejoinLog, intents }, () => peers.view);
  const publisher = new InventoryPublisher(context, catalog);
  const disk = new Disk(context, plain, catalog, handles, journal);
  const replication = new ReplicationQueue(context, publisher);
  const applied = new AppliedOperations(context);

  const mirror = new FileMirror(context, disk, peers, applied, publisher, replication);
  const folders = new FolderMirror(context, disk, peers, applied, publisher, replication, rejoinLog, intents);
  const names = new NameMirror(disk, peers, applied, publisher, replication, mirror, folders);
  const promoter = new Promoter(context, disk, peers, replication, mirror, handles.closeAll);

  const requests = new PrimaryRequests(context, disk, peers, publisher);
  const copies = new SecondaryCopies(disk, peers);
  const secondary = new Secondary(context, disk, applied, copies, requests, promoter);
  serveNewCopies(context, disk, applied, replication, rejoinLog, copies, requests);
  serveMirrors(context, disk, peers, applied, replication, rejoinLog, intents, requests);

  const election = new Election(context, disk, peers, applied, rejoinLog, promoter);
  const viewChange = (onAway: () => void) =>
    applyView(context, disk, peers, publisher, replication, rejoinLog, intents, election, onAway);
  const rejoin = new Rejoin(context, disk, peers, publisher, replication, rejoinLog, intents);
  const rollForward = new RollForward(context, disk, peers, secondary);
  runFailovers(context, disk, peers, replication, viewChange, rejoin, rollForward, election);
  const scrubber = new Scrubber(context, disk, peers, replication, mirror, folders);
  serveRejoins(context, disk, peers, publisher, replication, rejoinLog, intents, mirror);

  /** Ends the work in the background, and fails what waits for another node. */
  async function stop(): Promise<void> {
    peers.isClosed = true;
    mirror.close();
    applied.close();
    await Promise.all([requests.stop(), scrubber.close()]);
    await peers.viewApplied();
    for (const copy of catalog.copies.values()) {
      if (copy.role === 'incoming') await disk.withWriteLock(() => disk.discard(copy)).catch(() => undefined);
      else if (copy.file) await disk.closeFileOf(copy);
    }
    await disk.close();
    await journal.close();
  }

  return {
    store: new ReplicatedStore(context.config, disk, peers, applied, publisher, replication, mirror, names, folders),
    inventoryBackup: new InventoryBackup(context),
    isOpen: handles.isOpen,
    ...{ catalog, disk, journal, peers, applied, publisher, replication, rejoinLog, intents },
    ...{ mirror, folders, names, stop },
  };
}
