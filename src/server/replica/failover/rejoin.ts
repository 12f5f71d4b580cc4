import { FsError } from '../../../base/errors';
import type { Path } from '../../../base/path';
import { allFinished } from '../../../base/tasks';
import type { Context } from '../../../cluster/context';
import { checkEpoch, hasPast } from '../../../cluster/epochs';
import type { View } from '../../../cluster/membership';
import { toSurvivor } from '../../../net/rpc/messages/replicas';
import type { NodeId } from '../../../net/rpc/rpc';
import type { Disk } from '../disk';
import type { Intents } from '../intents';
import type { InventoryPublisher } from '../inventory/publisher';
import { loadJournal } from '../journal/restore';
import { addTo, pagesOf } from '../pages';
import type { ReplicaPeers } from '../peers';
import type { ReplicationQueue } from '../primary/replication-queue';
import { Copy, type Folder, without } from '../records';
import { catchUp } from './catch-up';
import { OncePerEpoch } from './once-per-epoch';
import { hasMissedNothing, type RejoinLog } from './rejoin-log';

/** What a node does before it serves when it has been away: after a restart, or after it was voted out. */
export class Rejoin {
  hasBeenAway: boolean;
  /** The directories' mirrors are as the journal had them, and the other nodes have yet to confirm them. */
  private hasRestoredFolders = false;
  private readonly catchingUp = new OncePerEpoch();

  constructor(
    private readonly context: Pick<Context, 'clock' | 'log' | 'membership' | 'rpc'>,
    private readonly disk: Disk,
    private readonly peers: ReplicaPeers,
    private readonly publisher: InventoryPublisher,
    private readonly replication: ReplicationQueue,
    private readonly rejoinLog: RejoinLog,
    private readonly intents: Intents,
  ) {
    this.hasBeenAway = hasPast(context.membership.view);
  }

  /** Loads the journal, and so takes up where this store's last process left off. */
  async resume(): Promise<void> {
    const { context, disk, peers, replication, rejoinLog, intents } = this;
    const { file } = disk.journal;
    try {
      const first = peers.view.members.find(({ storeId }) => storeId === file.storeId);
      if (first && first.id !== peers.self) throw new FsError('EIO', `node ${first.name} has the same one`);
      await loadJournal(context, disk, peers, replication, rejoinLog, intents);
    } catch (error) {
      await file.abandon(error);
    }
    this.hasRestoredFolders = true;
    rejoinLog.trim(peers.view);
    // At the end of a job the nodes stop one after another, so the last have seen the first as lost. A copy that has
    // missed nothing counts as a holder's again.
    for (const { id: node, storeId, state } of peers.view.members) {
      for (const hint of (state === 'up' && rejoinLog.absentStores.get(storeId)?.hints) || []) {
        const { subject: copy, inodeHash, readmitted, usersSequence } = hint;
        if (!(copy instanceof Copy) || !hasMissedNothing(hint)) continue;
        const origin = usersSequence === undefined ? 'made' : 'found';
        const isWanted = origin === 'found' || copy.holders.length < replication.wantedFor(copy);
        if (isWanted && !copy.holderAt(node)) copy.holders = [...copy.holders, { node, inodeHash, origin, readmitted }];
      }
    }
  }

  /** Removes the copies that are out of date. It runs once in each view. */
  catchUpIn(view: View, undecided: Iterable<Copy>): Promise<void> {
    const { context, disk, peers, publisher, replication, intents } = this;
    return this.catchingUp.run(view.epoch, async () => {
      const scope = this.hasBeenAway ? 'all' : 'in-doubt';
      if (this.hasBeenAway || [...undecided].some(({ isInDoubt }) => isInDoubt))
        await catchUp(context, disk, peers, publisher, replication, intents, view, scope);
      if (view === context.membership.view) this.hasBeenAway = false;
    });
  }

  /** After a restart, a mirror counts only if both nodes say so. One that its primary denies comes into view. */
  async confirmMirrors(epoch: number): Promise<void> {
    if (!this.hasRestoredFolders) return;
    const { context, disk, peers, replication } = this;
    const byNode = new Map<NodeId, { path: Path; folder: Folder }[]>();
    for (const folder of disk.catalog.allFolders()) {
      for (const node of folder.partners) addTo(byNode, node, { path: folder.path, folder });
    }
    const ask = async ([node, shared]: [NodeId, { path: Path; folder: Folder }[]]) => {
      for (const { items } of pagesOf(shared)) {
        const request = { epoch, paths: items.map(({ path }) => path) };
        const { roles } = await context.rpc.call(node, toSurvivor.folders, request, () => peers.noteProgress());
        checkEpoch(context.membership, epoch);
        items.forEach(({ folder }, index) => {
          const { isMirror = false, isPrimary = false } = roles[index] ?? {};
          if (!isMirror && folder.mirrors.includes(node)) folder.mirrors = without(folder.mirrors, node);
          if (isPrimary || !folder.primaries.includes(node)) return;
          folder.primaries = without(folder.primaries, node);
          disk.reveal(folder);
        });
      }
    };
    await allFinished([...byNode].map(ask));
    for (const folder of disk.catalog.allFolders()) replication.reconsider(folder);
    this.hasRestoredFolders = false;
  }

  /** For each directory, whether this node has a mirror for `asker`, and whether `asker` has one for this node. */
  rolesFor(asker: NodeId, paths: readonly Path[]) {
    return paths.map((path) => {
      const { primaries = [], mirrors = [] } = this.disk.catalog.folderAt(path) ?? {};
      return { isMirror: primaries.includes(asker), isPrimary: mirrors.includes(asker) };
    });
  }
}
