import type { Context } from '../../cluster/context';
import type { AppliedOperations } from './applied';
import type { Catalog } from './catalog';
import type { Disk } from './disk';
import type { Intents } from './intents';
import type { ReplicaJournal } from './journal/journal';
import type { RejoinLog } from './failover/rejoin-log';
import type { InventoryPublisher } from './inventory/publisher';
import type { ReplicaPeers } from './peers';
import type { ReplicationQueue } from './primary/replication-queue';

/** The state that the code of this folder shares. */
export interface ReplicaParts {
  readonly context: Context;
  readonly catalog: Catalog;
  readonly disk: Disk;
  readonly peers: ReplicaPeers;
  readonly publisher: InventoryPublisher;
  readonly replication: ReplicationQueue;
  readonly rejoinLog: RejoinLog;
  readonly intents: Intents;
  readonly journal: ReplicaJournal;
  readonly applied: AppliedOperations;
  /** Whether any process has the file open at this node. */
  readonly isOpen: (ino: number) => boolean;
}
