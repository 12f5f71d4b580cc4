// This folder keeps all processes agreed on who the members are. The agreed list is a view, and each has a higher epoch
// than the one before. Nodes watch their neighbours with heartbeats, and decide the next view by Paxos; clients only
// follow. The other layers use the interfaces in this file, and fence their requests with `epochs.ts`.
//
// What the nodes vote on is a roster (`roster.ts`): a view plus the witness, a process of the launcher's that breaks
// ties. `join.ts` and `client-membership.ts` are the ways in.
import type { NodeAddress, NodeId } from '../net/rpc/rpc';

export interface Member extends NodeAddress {
  readonly state: 'up' | 'lost';
  /**
   * The epoch since which it has been in this state without a break. So a node that is up with the same `since` has
   * missed no view. A view made without a majority resets it, if the absent voters could have agreed on one of their
   * own.
   */
  readonly since: number;
  /** The random id of its process, or 0 if it is lost. A node that was voted out and taken back keeps it. */
  readonly incarnation: number;
  /** It votes and manages, but gets no new files. */
  readonly isLeaving: boolean;
  /** It runs where the first configuration put it, and was not started by `join`. */
  readonly isListed: boolean;
  /** Its store, on its own host. */
  readonly dir: string;
  /** Identifies its store in every federation, under any name and id, for as long as its replica journal lasts. */
  readonly storeId: number;
  /** Its process found a replica journal when it started. */
  readonly hasJournal: boolean;
}

/** `drained` removes a node only if it is still leaving, which it stops being when it is lost or restarts. */
export type MemberChangeKind = 'leaving' | 'staying' | 'drained' | 'remove';

/** A node that was up when a drain began, and so may have got the leaving node's files. */
export type DrainTarget = Pick<Member, 'id' | 'since' | 'incarnation'>;

export interface ChangeOptions {
  readonly force?: boolean;
  readonly drainTargets?: readonly DrainTarget[];
}

/** The agreed member list. Two processes that have a view of one epoch have the same view. */
export interface View {
  /** Grows with each change, a node's restart included. */
  readonly epoch: number;
  /** No process of this federation served before this view, so there is no lease to wait out. */
  readonly isFirst: boolean;
  /**
   * The epoch from which on some process has always been running: that of the first view, or of the last in which all
   * were new.
   */
  readonly origin: number;
  /** In the order of their ids, none of which is given twice within an origin. */
  readonly members: readonly Member[];
  readonly up: readonly NodeId[];
  readonly lost: readonly NodeId[];

  /** The node that is up and that `path` hashes to. */
  managerOf(path: string): NodeId;
  nameOf(node: NodeId): string;
  idOf(name: string): NodeId | undefined;
  memberOf(node: NodeId): Member | undefined;
}

/** What a node or a client knows of the federation's members. It exists only once there is a first view. */
export interface Membership {
  readonly view: View;
  /**
   * This process knows that it is voted out, or that no majority answers. A node that has been removed is not cut off:
   * it follows the views as a client does, to flush its writes.
   */
  readonly isCutOff: boolean;
  /** The other voters are a majority without this process. */
  readonly isDispensable: boolean;
  /** Resolves when this node is to stop: it has been removed, or told to. Never for a client. */
  readonly dismissed: Promise<void>;

  /** Called in the same turn as `view` changes. Epochs may be skipped. */
  onView(listener: (view: View) => void): void;

  /**
   * Resolves once `view.epoch >= epoch`, asking others if need be.
   * @throws EIO if that takes more than `failureTimeout`.
   */
  reach(epoch: number): Promise<void>;

  /**
   * For a caller whose request failed in `epoch`: has `suspect` checked, and looks for a newer view. Resolves when there
   * is one, or after a short pause in which there was none.
   *
   * @throws EIO, naming the missing nodes, once it is plain that no majority is left to make one.
   */
  recover(epoch: number, suspect?: NodeId): Promise<void>;

  /**
   * Resolves once `view` shows the change. With `force`, a removal needs no majority: the user vouches that the node is
   * dead.
   *
   * @throws EBUSY for the last node that is up and stays, ENOENT for a removed one, and EIO without a majority.
   * @throws ECANCELED for `drained` if the node is not leaving, and EAGAIN if one of the `drainTargets` has gone since.
   * @throws EAGAIN if `force` takes effect only once more nodes have been declared dead, or have come back.
   */
  change(node: NodeId, change: MemberChangeKind, options?: ChangeOptions): Promise<void>;

  /** Ends every timer and fails every wait. */
  close(): void;
}
