import type { Path } from '../../../base/path';
import type { Context } from '../../../cluster/context';
import { settingAt } from '../../../config/policies';
import type { InventoryPublisher } from '../inventory/publisher';
import { Copy, type Folder, nodesOf, pathOfLink } from '../records';

/**
 * How many copies each file and directory should have, and the work that is left to get them. The home's repair loop
 * does that work. Part of it is to review directories: to read one again, and tell the backup nodes whether it still
 * has names that exist only here.
 */
export class ReplicationQueue {
  readonly underReplicated = new Set<Copy | Folder>();
  /** The under-replicated records to try next. One for which there are too few nodes is due again in the next view. */
  readonly due = new Set<Copy | Folder>();
  /** Directories in which a name has got a copy. */
  readonly toReview = new Set<Folder>();
  /** Directories in which a name lacks its copies. They are reviewed once nothing is under-replicated. */
  readonly marked = new Set<Folder>();
  /** Directories that were moved to where more copies are wanted. */
  readonly trees = new Set<Folder>();
  /** Reviews whose results are on their way to the backup nodes. */
  unpublished = 0;
  onWork: () => void = () => undefined;
  onMarksDue: () => void = () => undefined;
  /** Told of a file that has just got a record, and has hard links that the record lacks. */
  onLinked: (copy: Copy, links: number) => void = () => undefined;
  private nodeCount: { epoch: number; nodes: number; own: number } | undefined;

  constructor(
    private readonly context: Pick<Context, 'config' | 'membership' | 'rpc'>,
    private readonly publisher: InventoryPublisher,
  ) {}

  get backlog(): number {
    return this.underReplicated.size + this.toReview.size + this.trees.size + this.marked.size;
  }

  /** Marked directories are reviewed once nothing lacks copies. */
  get areMarksDue(): boolean {
    return this.underReplicated.size === 0 && this.marked.size > 0;
  }

  /** What `status` reports. It is 0 only when the loss of this node would hide nothing that should have a copy. */
  get shortfall(): number {
    return this.underReplicated.size || Math.min(1, this.backlog + this.unpublished);
  }

  /**
   * The number of copies for `path`. Lost nodes count as places for them, so that what they leave short is reported.
   * @param set The count that `replicate` has set, or 0.
   */
  wantedAt(path: Path, set = 0): number {
    return this.capped(set || settingAt(this.context.config, path, 'replicas'));
  }

  wantedFor(record: Copy | Folder): number {
    const { config } = this.context;
    if (record instanceof Copy ? record.names.length === 0 && !record.file : !record.parent) return 1;
    if (record.wanted > 0 || config.policies.length === 0) return this.capped(record.wanted || config.replicas);
    if (!(record instanceof Copy)) return this.wantedAt(record.path);
    // A file that lives on because it is open goes by its last names, if this node saw them.
    const paths = (record.names.length > 0 ? record.names : record.otherNames).map(pathOfLink);
    if (paths.length === 0) return this.capped(config.replicas);
    return paths.reduce((most, path) => Math.max(most, this.wantedAt(path)), 1);
  }

  isUnderReplicated(record: Copy | Folder): boolean {
    if (record instanceof Copy) return record.role === 'primary' && record.holders.length < this.wantedFor(record);
    return record.isOwn && !record.isRemoved && 1 + record.others < this.wantedFor(record);
  }

  /** Call when a record's holders or names have changed, and then await the publisher's `published`. */
  reconsider(record: Copy | Folder): void {
    const { publisher } = this;
    if (record instanceof Copy && record.isShown) {
      // A removed file that this node has taken over waits to be reclaimed. It is not copied again, and hides no name.
      const isRemoved = record.names.length === 0 && record.grace !== undefined;
      publisher.notePartners(record, isRemoved ? [] : nodesOf(record.holders));
      if (record.holders.length === 1) for (const { folder } of record.names) this.noteSole(folder);
    } else if (!(record instanceof Copy) && record.isOwn && record.parent && !record.isRemoved) {
      publisher.notePartners(record, record.partners);
      if (record.others === 0) this.noteSole(record.parent);
    }
    if (record instanceof Copy ? record.role === 'gone' : record.isRemoved) publisher.notePartners(record, []);
    if (!this.isUnderReplicated(record)) {
      if (this.underReplicated.delete(record) && this.areMarksDue) this.onMarksDue();
      return;
    }
    this.underReplicated.add(record);
    this.due.add(record);
    this.onWork();
  }

  addTree(folder: Folder): void {
    this.trees.add(folder);
    this.onWork();
  }

  review(folder: Folder | undefined): void {
    if (!folder) return;
    this.toReview.add(folder);
    this.onWork();
  }

  /** For a directory of this node's that other nodes are about to have too, and whose names have not been read. */
  explore(folder: Folder): void {
    // A hidden mirror has only copies, and no review would take the mark off it again.
    if (folder.parent && folder.isOwn) this.publisher.noteUnexplored(folder.path);
    this.review(folder);
  }

  private noteSole(folder: Folder): void {
    this.publisher.noteSole(folder.path);
    if (this.wantedAt(folder.path, folder.wanted) === 1) return;
    this.marked.add(folder);
    this.onWork();
  }

  /** No more copies than there are nodes that stay. If this node is leaving, its own copy comes on top. */
  private capped(wanted: number): number {
    const { view } = this.context.membership;
    if (this.nodeCount?.epoch !== view.epoch) {
      const nodes = view.members.filter((member) => !member.isLeaving).length;
      this.nodeCount = { epoch: view.epoch, nodes, own: view.memberOf(this.context.rpc.self)?.isLeaving ? 1 : 0 };
    }
    return this.nodeCount.own + Math.min(wanted, this.nodeCount.nodes);
  }
}
