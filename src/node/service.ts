import type { Path } from '../base/path';
import type { FileSystem } from '../federal/file-system';
import type { Conflict, Stats, Status, Whereabouts } from '../federal/reports';
import type { History } from '../policies/history/history';
import type { Member, Membership } from '../cluster/membership';
import type { NodeId } from '../net/rpc/rpc';

export interface FrontEnd {
  close(): Promise<void>;
}

/** A running node or client, on this thread. */
export interface Service extends Pick<Membership, 'change' | 'dismissed'> {
  /** A `FileSystem` for one front end. New files count `node` as local; by default this node, or the client's choice. */
  fileSystem(node?: string): FileSystem;
  readonly history: History;
  /** Does not follow a symbolic link. */
  where(path: Path): Promise<Whereabouts>;
  /** Searches the whole tree, comparing in full. While a node is lost it gives what there is. */
  conflicts(): Promise<Conflict[]>;
  /** Moves a file or tree to a node. @throws the first failure, naming the files that stay, after moving all that it can. */
  migrate(path: Path, node: string): Promise<void>;
  /** Sets how many copies a file, or each file of a tree, has. */
  replicate(path: Path, count: number): Promise<void>;
  /** For a node that is leaving. @throws EBUSY, naming a file, if any is left on it alone. */
  drain(node: string): Promise<void>;
  /** After a stage-in, which may write to immutable paths: has every node drop what it has cached of those. */
  announceStaged(): Promise<void>;
  /** Has every node forget what it knows of the stores, so that all that other programs have done there shows at once. */
  lookAfresh(): Promise<void>;
  /**
   * Lets the nodes hand over their changes from a partition.
   * @returns those that still have some at or beneath `top`, with their count; `null` for one that cannot tell.
   */
  handOverBranches(top: Path): Promise<Map<string, number | null>>;
  /** Answers whichever nodes are lost. */
  status(): Promise<Status>;
  stats(): Promise<Stats>;
  /** From this process's view, with no message. */
  lostNodes(): readonly string[];
  /** Whether the local node runs as root, so that its store checks nobody's permissions. */
  actsAsRoot(): Promise<boolean>;
  /** From this process's view, with no message. */
  members(): readonly Member[];
  /** Whether the others have a majority without this process. */
  isDispensable(): boolean;
  /** Tells nodes to stop, wherever they run, and resolves once each has flushed and unmounted, or is out of reach. */
  stopNode(...nodes: NodeId[]): Promise<void>;
  /** Has `frontEnd` stopped with this service. */
  addFrontEnd(frontEnd: FrontEnd): void;
  /** Stops the mount and NFS, and flushes their writes. The store goes on serving. */
  stopFrontEnds(): Promise<void>;
  /** Stops the front ends, flushes and closes open files. After it nothing keeps the process alive. */
  close(): Promise<void>;
}
