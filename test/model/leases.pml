/*
 * The leases of src/cluster/leasing, over one view change. An issuer gives tokens for one value to a node and a client.
 * The next view votes out the issuer or that node, which never learns so, and neither does the client.
 *
 * Each time is a number of ticks that are left, and any step may be put off for ever, which covers freezes and lost
 * messages. Clocks do not drift. A lease is passed on in no time, since a delay only shortens it. Who accepts what is
 * left to views.pml: here a view is decided once a majority has accepted it.
 *
 * holds: -DVOTERS=3 -DLEASE=2
 * fails: -DVOUCHES_AFTER_ACCEPTING -DVOTERS=3 -DLEASE=2
 * fails: -DCOUNTS_FROM_THE_END -DVOTERS=3 -DLEASE=2
 * fails: -DNO_GRACE -DVOTERS=3 -DLEASE=2
 * fails: -DCLIENT_OUTLASTS_ISSUER -DVOTERS=3 -DLEASE=2
 * fails: -DLOSES_RECALL -DVOTERS=3 -DLEASE=2
 * fails: -DRENEWAL_OVERTAKES_RECALLS -DVOTERS=3 -DLEASE=2
 */

#define NODE 0
#define CLIENT 1
#define BIT(index) (1 << (index))
#define IS_MAJORITY(set) (2 * (((set) & 1) + ((set) >> 1 & 1) + ((set) >> 2 & 1) + ((set) >> 3 & 1) + ((set) >> 4 & 1)) > VOTERS)
#define LATER(a, b) ((a) > (b) -> (a) : (b))
#define TICK(left) left = (left > 0 -> left - 1 : 0)

mtype = { nobody, issuer, holder };

byte accepted, vouchers;    /* sets of voters */
byte count;                 /* what is left of a lease from the start of the count under way */
byte issuerLease;
mtype votedOut = nobody;    /* as far as the issuer, or its successor, knows */
byte grace;

byte lease[2];
bool hasToken[2];
bool isStale[2];            /* the value has changed since it got its token */

/* The issuer's records. */
bool isOnRecord[2];
bool isRecalled[2];         /* a recall is on its way, or queued for a client */
bool isChanging;
byte clientLease;
byte recallWait;            /* the client's lease when it was last recalled */
bool isRenewing;
bool awaitsRecall;          /* the renewal came while a recall was unanswered */
byte renewal;

#ifdef VOUCHES_AFTER_ACCEPTING
#define VOUCHES(voter) true
#else
#define VOUCHES(voter) !(accepted & BIT(voter))
#endif

#ifdef COUNTS_FROM_THE_END
#define COUNTED LEASE
#else
#define COUNTED count
#endif

#ifdef NO_GRACE
#define GRACE 0
#else
#define GRACE LEASE
#endif

#ifdef CLIENT_OUTLASTS_ISSUER
#define GIVEN LEASE
#else
#define GIVEN issuerLease
#endif

#ifdef RENEWAL_OVERTAKES_RECALLS
#define MAY_REPLY true
#else
#define MAY_REPLY !awaitsRecall
#endif

#define IS_GONE (votedOut == holder && grace == 0)

inline change() {
  isStale[NODE] = hasToken[NODE];
  isStale[CLIENT] = hasToken[CLIENT]
}

active [VOTERS] proctype Voter() {
end:
  do
  :: accepted = accepted | BIT(_pid)
  :: d_step { VOUCHES(_pid) -> vouchers = vouchers | BIT(_pid) }
  od
}

/* Vouchers.count, and ViewLease. */
active proctype Leases() {
end:
  do
  :: d_step { count = LEASE; vouchers = 0 }
  :: d_step { IS_MAJORITY(vouchers) -> issuerLease = LATER(issuerLease, COUNTED) }
  :: d_step { IS_MAJORITY(vouchers) -> lease[NODE] = LATER(lease[NODE], COUNTED) }
  :: d_step { lease[NODE] = LATER(lease[NODE], issuerLease) }
  :: d_step { votedOut == nobody && IS_MAJORITY(accepted) -> votedOut = issuer; grace = GRACE }
  :: d_step { votedOut == nobody && IS_MAJORITY(accepted) -> votedOut = holder; grace = GRACE }
  :: d_step {
    TICK(count); TICK(issuerLease); TICK(grace); TICK(lease[NODE]); TICK(lease[CLIENT]);
    TICK(clientLease); TICK(recallWait); TICK(renewal)
  }
  od
}

/* NodeLeases.recall, and ClientHolders. */
active proctype Issuer() {
end:
  do
  :: d_step {
    !isChanging ->
    isChanging = true;
    isRecalled[NODE] = isOnRecord[NODE];
    recallWait = (isOnRecord[CLIENT] -> clientLease : 0);
#ifdef LOSES_RECALL
    isRecalled[CLIENT] = isRecalled[CLIENT] || (isOnRecord[CLIENT] && clientLease > 0)
#else
    isRecalled[CLIENT] = isRecalled[CLIENT] || isOnRecord[CLIENT]
#endif
  }
  :: d_step {
    isChanging && (!isRecalled[NODE] || IS_GONE) && recallWait == 0 ->
    change();
    isChanging = false;
    isOnRecord[NODE] = false;
    isOnRecord[CLIENT] = false
  }
  :: d_step {
    issuerLease > 0 && !isRenewing ->
    isRenewing = true;
    awaitsRecall = isRecalled[CLIENT];
    renewal = GIVEN;
    clientLease = LATER(clientLease, renewal)
  }
  :: d_step { isRenewing && MAY_REPLY -> lease[CLIENT] = renewal; isRenewing = false; renewal = 0 }
  /* The successor knows of no token. */
  :: d_step { votedOut == issuer && grace == 0 -> change() }
  od
}

active [2] proctype Holder() {
  byte self = _pid - VOTERS - 2;
end:
  do
  :: d_step {
    issuerLease > 0 && !isChanging && !(self == NODE && votedOut == holder) ->
    isOnRecord[self] = true;
    hasToken[self] = true;
    isStale[self] = false
  }
  :: d_step {
    isRecalled[self] ->
    isRecalled[self] = false;
    hasToken[self] = false;
    isStale[self] = false;
    awaitsRecall = awaitsRecall && self != CLIENT;
    recallWait = (self == CLIENT -> 0 : recallWait)
  }
  :: d_step { hasToken[self] && lease[self] > 0 -> assert(!isStale[self]) }
  od
}
