import type { Attributes } from '../../base/files/attributes';
import { isInHistory } from '../../base/files/history-paths';
import { DirectoryMarks } from '../../base/name-sets/directory-marks';
import type { NameStatus } from '../../base/name-sets/inventory';
import type { Path } from '../../base/path';
import { backupNodesOf } from '../../cluster/epochs';
import type { View } from '../../cluster/membership';
import type { RequestOf } from '../../net/rpc/message';
import { BACKUP_NODES_ASKED, toBackupNode } from '../../net/rpc/messages/inventory';
import type { NodeId, Rpc } from '../../net/rpc/rpc';

export interface Finding {
  readonly status: NameStatus;
  /** Set if the node surely has a directory there, of which no other has a copy. */
  readonly directory?: Attributes | undefined;
}

/** What the backup nodes know of one lost node, in one view. */
export class LostNodeMarks {
  /** @param backupNode Absent if none knows anything that can be trusted. Then the node may hold anything. */
  constructor(
    private readonly rpc: Rpc,
    private readonly view: View,
    readonly node: NodeId,
    readonly marks = new DirectoryMarks(),
    private readonly backupNode?: NodeId,
  ) {}

  /** The marks are fetched whole. An inventory is large, and stays with its backup node. */
  static async fetchAll(rpc: Rpc, view: View): Promise<LostNodeMarks[]> {
    const all = new Map<NodeId, LostNodeMarks>();
    const fetch = async (node: NodeId) => {
      const backupNodes = backupNodesOf(view, node, BACKUP_NODES_ASKED);
      const kept = await Promise.all(backupNodes.map((backupNode) => fetchFrom(rpc, view, backupNode, node)));
      const [latest] = kept.filter((it) => it !== undefined).sort((a, b) => b.marks.epoch - a.marks.epoch);
      if (latest) all.set(node, latest);
    };
    await Promise.all(view.lost.map(fetch));
    const trusted = (node: NodeId) => (areCopiesAccountedFor(view, node, all) ? all.get(node) : undefined);
    return view.lost.map((node) => trusted(node) ?? new LostNodeMarks(rpc, view, node));
  }

  async find(path: Path): Promise<Finding> {
    const { rpc, view, node, backupNode } = this;
    if (backupNode === undefined || isInHistory(path)) return { status: 'unknown' };
    return rpc.call(backupNode, toBackupNode.find, { epoch: view.epoch, node, path });
  }

  /** Whether it may have names in the directory that no other node has. */
  async mayHoldIn(directory: Path): Promise<boolean> {
    if (!this.marks.mayHoldIn(directory) && !(await this.mayHoldTreeOf(directory))) return false;
    return (await this.find(directory)).status !== 'absent';
  }

  async mayHoldBeneath(directory: Path): Promise<boolean> {
    if (!this.marks.mayHoldBeneath(directory) && !(await this.mayHoldTreeOf(directory))) return false;
    return (await this.find(directory)).status !== 'absent';
  }

  /** Call before a directory gets a name that the node may have too, or a listing of it could be short unawares. */
  async suspect(path: Path): Promise<void> {
    const { rpc, view, node, marks } = this;
    if (marks.mayHoldIn(path) || marks.unmarkedTopOf(path) !== path || isInHistory(path)) return;
    const tell = (backupNode: NodeId) => rpc.call(backupNode, toBackupNode.suspect, { epoch: view.epoch, node, path });
    await Promise.all(backupNodesOf(view, node, BACKUP_NODES_ASKED).map(tell));
  }

  /** A directory that only this node had may have been made on another since. */
  private async mayHoldTreeOf(directory: Path): Promise<boolean> {
    const top = this.marks.unmarkedTopOf(directory);
    return top !== undefined && (await this.find(top)).status === 'held';
  }
}

async function fetchFrom(rpc: Rpc, view: View, backupNode: NodeId, node: NodeId): Promise<LostNodeMarks | undefined> {
  const marks = new DirectoryMarks();
  for (let after: number | undefined = 0; after !== undefined;) {
    const request: RequestOf<typeof toBackupNode.directoryMarks> = { epoch: view.epoch, node, after };
    const { known } = await rpc.call(backupNode, toBackupNode.directoryMarks, request);
    if (!known) return undefined;
    marks.apply(known.marks);
    ({ epoch: marks.epoch, partners: marks.partners, next: after } = known);
  }
  return new LostNodeMarks(rpc, view, node, marks, backupNode);
}

/**
 * Whether every file that the node had a copy of is within reach: of each set of nodes that shared copies with it, one
 * is up, or took them over before it was lost itself.
 */
function areCopiesAccountedFor(view: View, node: NodeId, all: ReadonlyMap<NodeId, LostNodeMarks>): boolean {
  const { partners, epoch } = all.get(node)?.marks ?? new DirectoryMarks();
  const lostSince = view.memberOf(node)?.since ?? Infinity;
  const answersForThem = (partner: NodeId) => {
    const member = view.memberOf(partner);
    if (member?.state === 'lost') return (all.get(partner)?.marks.epoch ?? 0) >= lostSince;
    // One that came back while the node was still up has had its copies taken from it.
    return !member || member.since <= epoch || member.since >= lostSince;
  };
  return partners.every((set) => set.some(answersForThem));
}
