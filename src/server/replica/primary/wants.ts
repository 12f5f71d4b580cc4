import { settingAt } from '../../../config/policies';
import type { Path } from '../../../base/path';
import type { Context } from '../../../cluster/context';
import type { Marks } from '../inventory/marks';
import { Copy, type Folder, pathOf, union } from '../records';

/** How many copies things should have, and which of this node's have fewer. */
export class Wants {
  readonly short = new Set<Copy | Folder>();
  /** Those of them to try next. One that is short for lack of nodes is due again with the next view. */
  readonly due = new Set<Copy | Folder>();
  /** Directories in which a name has got its copy, so that their mark may be out of date. */
  readonly toReview = new Set<Folder>();
  /** Directories that were marked for something that was short, to be reviewed when nothing is. */
  readonly marked = new Set<Folder>();
  /** Directories that were moved to where more copies are wanted. */
  readonly trees = new Set<Folder>();
  /** Reviews whose marks are on their way to the keepers. */
  unpublished = 0;
  onWork: () => void = () => undefined;
  /** Told of a file that has just got a record, and has more links than that knows. */
  onLinked: (copy: Copy, links: number) => void = () => undefined;
  private room: { epoch: number; nodes: number; own: number } | undefined;

  constructor(
    private readonly context: Context,
    private readonly marks: Marks,
  ) {}

  get backlog(): number {
    return this.short.size + this.toReview.size + this.trees.size + this.marked.size;
  }

  /** It is 0 only once the loss of this node would hide nothing that should have a copy. */
  get shortfall(): number {
    return this.short.size || Math.min(1, this.backlog + this.unpublished);
  }

  /** A lost node still counts, so that what it leaves short is reported. */
  at(path: Path, set = 0): number {
    return this.within(set || settingAt(this.context.config, path, 'replicas'));
  }

  of(record: Copy | Folder): number {
    const { config } = this.context;
    if (record instanceof Copy ? record.names.length === 0 && !record.file : !record.parent) return 1;
    if (record.wanted > 0 || config.policies.length === 0) return this.within(record.wanted || config.replicas);
    if (!(record instanceof Copy)) return this.at(record.path);
    // A file that lives on because it is open goes by its last names, if this node saw them.
    const paths = (record.names.length > 0 ? record.names : record.otherNames).map(pathOf);
    if (paths.length === 0) return this.within(config.replicas);
    return paths.reduce((most, path) => Math.max(most, this.at(path)), 1);
  }

  isShort(record: Copy | Folder): boolean {
    if (record instanceof Copy) return record.role === 'primary' && record.holders.length < this.of(record);
    return record.isOwn && !record.isRemoved && 1 + record.others < this.of(record);
  }

  /** Call when a record's holders or names have changed, and then await the marks. */
  reconsider(record: Copy | Folder): void {
    const { marks } = this;
    if (record instanceof Copy && record.isShown) {
      marks.notePartners(
        record,
        record.holders.map(({ node }) => node),
      );
      if (record.holders.length === 1) for (const { folder } of record.names) this.noteSole(folder);
    } else if (!(record instanceof Copy) && record.isOwn && record.parent && !record.isRemoved) {
      marks.notePartners(record, union(record.mirrors, record.primaries));
      if (record.others === 0) this.noteSole(record.parent);
    }
    if (record instanceof Copy ? record.role === 'gone' : record.isRemoved) marks.notePartners(record, []);
    if (!this.isShort(record)) return void this.short.delete(record);
    this.short.add(record);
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

  private noteSole(folder: Folder): void {
    this.marks.noteSole(folder.path);
    if (this.at(folder.path, folder.wanted) === 1) return;
    this.marked.add(folder);
    this.onWork();
  }

  /** A node that is leaving does not count its own copy. */
  private within(wanted: number): number {
    const { membership, rpc } = this.context;
    const { view } = membership;
    if (this.room?.epoch !== view.epoch) {
      const nodes = view.members.filter((member) => !member.isLeaving).length;
      this.room = { epoch: view.epoch, nodes, own: view.memberOf(rpc.self)?.isLeaving ? 1 : 0 };
    }
    return this.room.own + Math.min(wanted, this.room.nodes);
  }
}
