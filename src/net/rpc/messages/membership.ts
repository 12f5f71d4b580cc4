// Between the members of a federation, about who they are. Ids 1 to 31.
import { bool, type Infer, list, oneOf, optional, struct, text, u16, u53 } from '../codec';
import { message } from '../message';

const address = struct({ host: text, port: u16 });

const store = { storeId: u53, hasJournal: bool };

const applicant = {
  name: text,
  address,
  dir: text,
  ...store,
  /** The process that is this node, or 0 while it is lost. */
  incarnation: u53,
};

const entry = struct({
  ...applicant,
  id: u16,
  since: u53,
  isLeaving: bool,
  /** It is where the first configuration put it, so a process reaches it by the address in its own. */
  isListed: bool,
});
export type RosterEntry = Infer<typeof entry>;

/** What the nodes agree on: a view, with the process behind each member, and the witness. */
const roster = struct({
  epoch: u53,
  /** The epoch of its view. The witness comes and goes without a new one. */
  viewEpoch: u53,
  origin: u53,
  /** The epoch of the first roster that this one descends from. Ids hold among those that share it. */
  founded: u53,
  isFirst: bool,
  /** The highest id that a node has been given. */
  lastId: u16,
  /** In the order of their ids. */
  entries: list(entry),
});
export type Roster = Infer<typeof roster>;

/** A roster with only the entries that differ from those of the one before, and the ids that it no longer has. */
const delta = struct({ changed: roster, removed: list(u16) });
export type RosterDelta = Infer<typeof delta>;

/**
 * `join` has an applicant. Its `node` is the witness, or else the `lastId` that the applicant knows. `force` removes
 * without a majority. `drained` has the `drainTargets`, the nodes that were up when the drain began.
 */
const change = struct({
  kind: oneOf(['join', 'leaving', 'staying', 'drained', 'remove', 'force']),
  node: u16,
  applicant: optional(struct(applicant)),
  drainTargets: optional(list(struct({ id: u16, since: u53, incarnation: u53 }))),
});
export type MemberChange = Infer<typeof change>;

const ballot = struct({ round: u53, proposer: u53 });
export type Ballot = Infer<typeof ballot>;

const proposal = struct({ ballot, roster });
export type Proposal = Infer<typeof proposal>;

/** The heartbeat, and how anyone catches up. `epoch` is the latest that the sender knows, or 0. */
export const heartbeat = message.background(1, {
  request: { epoch: u53, suspect: optional(u16) },
  reply: {
    incarnation: u53,
    /** Of the view that it serves in, or 0 if it is in none. */
    servingEpoch: u53,
    newer: optional(roster),
    /** In place of `newer`, for a node that is one roster behind, as many are while a decision spreads. */
    step: optional(delta),
    /** The nodes for want of which it has no majority; empty if it has one. */
    missing: list(u16),
  },
});

/** Phase 1 of Paxos, for the view that follows the one of `epoch`. */
export const paxosPrepare = message.background(2, {
  request: { epoch: u53, ballot },
  reply: {
    incarnation: u53,
    /** `outside`: it has served, and has been voted out. Only it may propose its return. */
    standing: oneOf(['voter', 'starting', 'outside']),
    /** Where a process that its configuration does not list is to be reached. */
    address: optional(address),
    store: struct(store),
    /** The highest ballot that it has promised; absent if it is not in `epoch`. */
    promised: optional(ballot),
    accepted: optional(proposal),
    newer: optional(roster),
  },
});

/** Phase 2, to the process that promised. */
export const paxosAccept = message.background(3, {
  request: { epoch: u53, incarnation: u53, ballot, delta, lacksMajority: bool },
  reply: { isAccepted: bool },
});

/** The roster of `epoch` is agreed, by `ballot` if the sender knows that. Whoever lacks it gets `announce` next. */
export const confirm = message.background(9, {
  request: { epoch: u53, ballot: optional(ballot) },
  reply: { isKnown: bool },
});

/** A view that has been agreed; also to clients. */
export const announce = message.background(4, { request: { roster } });

/** From a client that knows `epoch` from an earlier life of the federation, and so needs a higher one. */
export const raiseEpoch = message.background(5, { request: { epoch: u53 } });

/** To a node that votes, which answers once the change is in effect. */
export const propose = message.background(6, { request: { change }, reply: { roster } });

/** Has a node stop its mount and NFS server, and flush their writes. */
export const stopServing = message.background(8, {});

/** Tells a node to stop, as at the end of the job. `isRival`: it has founded a federation beside the sender's. */
export const dismiss = message.background(7, { request: { isRival: bool } });
