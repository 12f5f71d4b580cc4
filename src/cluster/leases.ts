import type { NodeId, PeerId } from '../net/rpc/rpc';

/**
 * When a token may be used, and when its issuer may stop waiting for its holder. No token has a deadline of its own. A
 * node has one lease for all of them, which is its place in the view, and a client has one with each issuer.
 */
export interface Leases {
  /** No lease lasts longer. */
  readonly leaseMs: number;
  /** Tokens of earlier views may be in use until then. */
  readonly graceEndMs: number;

  /**
   * Tokens from `issuer` may be used until then, and front ends cache no longer: it is at most `revalidate` ahead. For
   * this node itself, it may answer as an issuer until then. An answer that has just come is good for the call that asked, whatever this says.
   */
  untilMs(issuer: NodeId): number;

  /**
   * For when `untilMs` has passed. Afterwards the issuer's tokens are usable again, or void. A client's renewal waits for
   * its answers to recalls, so those must not wait for this.
   *
   * @throws ESTALE if the view has changed or lacks `issuer`; EIO without a majority; otherwise as a call does.
   */
  renew(issuer: NodeId): Promise<void>;

  /**
   * `renew` for this node, before it answers others.
   * @throws ESTALE without a majority, since whoever asked may have one, and should then go on in the next view.
   */
  renewOwn(): Promise<void>;

  /** Tells when all tokens from an issuer are void, also those that have been asked for and have not yet come. */
  onVoid(listener: (issuer: NodeId) => void): void;

  /** Whether `holder` may be given a token that outlives the view. Ask in the same turn as the token is recorded. */
  mayGrant(holder: PeerId): boolean;

  /**
   * Resolves once `send` has been answered, or the holder cannot use the token without answering it first. It may run
   * `send` again, later or never.
   *
   * @throws what a node answers, EIO if it is stuck, or ESTALE without a majority. It may then still have the token.
   */
  recall(holder: PeerId, send: () => Promise<unknown>): Promise<void>;

  /** Tells when a holder can use none of the tokens that it has been given so far. A client may live on, and get more. */
  onHolderGone(listener: (holder: PeerId) => void): void;
}
