import type { Ballot, Proposal } from '../net/rpc/messages/membership';

export function compareBallots(a: Ballot, b: Ballot): number {
  return a.round - b.round || a.proposer - b.proposer;
}

/** One process's part in one instance of Paxos. It lives in memory, which is why a restarted process has no vote. */
export class Acceptor {
  promised: Ballot = { round: 0, proposer: 0 };
  accepted: Proposal | undefined;

  /** @returns whether `ballot` is now the one promised. */
  promise(ballot: Ballot): boolean {
    if (compareBallots(ballot, this.promised) < 0) return false;
    this.promised = ballot;
    return true;
  }

  accept(proposal: Proposal): boolean {
    if (!this.promise(proposal.ballot)) return false;
    this.accepted = proposal;
    return true;
  }
}
