// About the leases under which tokens are used. Ids 500 to 519.
import { bool, f64, u16, u53 } from '../codec';
import { message } from '../message';

/** To a voter in the roster of `epoch`, for itself and those after it, `count` in all. It answers within `waitMs`. */
export const countVouchers = message.background(500, {
  request: { epoch: u53, count: u16, waitMs: f64 },
  reply: {
    /** The votes of those that have accepted no later roster. */
    weight: u16,
    /** One of the others has accepted one. */
    isUndecided: bool,
  },
});

/** From a node in the roster of `epoch` to one of lower rank. The lease counts from when the caller asked. */
export const shareLease = message.background(501, { request: { epoch: u53 }, reply: { leaseMs: f64 } });

/** From a client in the view of `epoch`. The reply follows its answers to all earlier recalls. */
export const renewLease = message.safe(502, {
  request: { epoch: u53 },
  reply: {
    leaseMs: f64,
    /** How often in this session the issuer has voided all of the client's tokens. */
    voidings: u53,
  },
});
