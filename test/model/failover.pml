/*
 * One file's failover, as src/server/replica has it. Node 0 starts as the primary, and the others as its secondaries.
 *
 * Views come in one order (views.pml), each votes out any node, and each node learns of them when it likes. A node that is
 * out goes on until it learns so; one that takes no more steps has crashed or is cut off. Any step may be put off for ever,
 * and an update may arrive again, which covers lost requests and replies. A write may be sent to any node at any time,
 * also after it has been acknowledged. Time shows only in the lease wait, which outlasts every lease from an earlier
 * view (leases.pml); to let a lease end sooner would only forbid steps. Nodes that return, and repair, are left out.
 *
 * holds: -DNODES=2 -DLOSSES=1 -DWRITES=3
 * holds: -DNODES=3 -DLOSSES=2 -DWRITES=2
 * fails: -DNO_FENCE -DNODES=2 -DLOSSES=1 -DWRITES=1
 * fails: -DNO_LEASE_WAIT -DNODES=2 -DLOSSES=1 -DWRITES=1
 * fails: -DNO_WAIT_FOR_SECONDARY -DNODES=2 -DLOSSES=1 -DWRITES=1
 * fails: -DNO_OPERATION_NUMBER -DNODES=2 -DLOSSES=1 -DWRITES=1
 * fails: -DIGNORES_SEQUENCE -DNODES=3 -DLOSSES=2 -DWRITES=1
 * fails: -DNO_GIVING_WAY -DNODES=3 -DLOSSES=2 -DWRITES=1
 */

#define BIT(index) (1 << (index))
#define HAS(set, index) (((set) >> (index)) & 1)
#define FIRST(set) ((set) & -(set))
#define ALL (BIT(NODES) - 1)

mtype = { primary, waiting, secondary, undecided, gone, out };

typedef Node {
  mtype role = secondary;  /* `waiting` is a primary in its lease wait */
  byte epoch;
  byte holders = ALL;      /* the first is the primary */
  byte sequence;
  byte contents;           /* the writes that are in its copy */
  byte applied;            /* the operation numbers that it remembers */
  bool hasLease;
  byte writing;            /* the write under way, which holds the file's lock */
  byte awaited;            /* the nodes that have yet to answer its update, or its consultation */
  byte equals;             /* those that have answered with its own sequence */
  bool isBehind
}

Node node[NODES];
byte epoch;
byte lostIn[LOSSES + 1];
/* The writes that have been acknowledged or read. */
byte promised;
bool hasDiscarded;

#define ME node[self]
#define PEER node[peer]
#define OTHERS (ME.holders & ~BIT(self))
#define MAY_SERVE (ME.role == primary && !ME.writing && (ME.hasLease || OTHERS == 0))

#ifdef NO_FENCE
#define HAS_STANDING true
#else
#define HAS_STANDING !HAS(lostIn[PEER.epoch], self)
#endif
/* PrimaryRequests.handle: the peer has reached the request's view and has recovered, and then ReplicaPeers.checkFence. */
#define ADMITS (PEER.epoch >= ME.epoch && PEER.role != undecided && PEER.role != out && HAS_STANDING)

#ifdef NO_WAIT_FOR_SECONDARY
#define IS_MIRRORED true
#else
#define IS_MIRRORED (ME.awaited == 0)
#endif

inline apply(copy, write) {
  assert((copy.contents & write) == 0);
  copy.contents = copy.contents | write
}

inline giveUp(copy, newRole) {
  copy.role = newRole;
  copy.holders = 0; copy.sequence = 0; copy.contents = 0; copy.applied = 0;
  copy.hasLease = false; copy.writing = 0; copy.awaited = 0; copy.equals = 0; copy.isBehind = false
}

/* applyView. A consultation counts only in its own view. */
inline learn(newEpoch) {
  ME.epoch = newEpoch;
  if
  :: HAS(lostIn[ME.epoch], self) -> giveUp(ME, out)
  :: else ->
    if
    :: ME.role == secondary && (FIRST(ME.holders) & lostIn[ME.epoch]) -> ME.role = undecided
    :: else
    fi;
    ME.holders = ME.holders & ~lostIn[ME.epoch];
    ME.awaited = (ME.role == undecided -> OTHERS : ME.awaited & ME.holders);
    ME.equals = 0;
    ME.isBehind = false
  fi
}

/* FileMirror.change, up to the updates. */
inline begin(write) {
  if
  :: ME.applied & write -> promised = promised | write
  :: else ->
    apply(ME, write);
    ME.sequence++;
    ME.writing = write;
    ME.awaited = OTHERS
  fi
}

/* Secondary.update. A peer without a copy refuses, and is dropped. */
inline update() {
  if
  :: PEER.role == secondary && PEER.sequence < ME.sequence ->
    apply(PEER, ME.writing);
    PEER.sequence = ME.sequence;
    PEER.holders = ME.holders & ~lostIn[PEER.epoch];
#ifndef NO_OPERATION_NUMBER
    PEER.applied = PEER.applied | ME.writing
#endif
  :: else
  fi
}

/* One answer, as Election.decide weighs it. A peer that is behind gives way before it answers. */
inline consult() {
  ME.awaited = ME.awaited & ~BIT(peer);
  if
  :: PEER.role == gone
#ifdef IGNORES_SEQUENCE
  :: else -> ME.equals = ME.equals | BIT(peer)
#else
  :: PEER.role != gone && PEER.sequence < ME.sequence ->
#ifndef NO_GIVING_WAY
    if
    :: PEER.role == undecided && HAS(PEER.holders, self) -> giveUp(PEER, gone); hasDiscarded = true
    :: else
    fi
#endif
  :: PEER.role != gone && PEER.sequence == ME.sequence && HAS(PEER.holders, self) -> ME.equals = ME.equals | BIT(peer)
  :: else -> ME.isBehind = true
#endif
  fi
}

inline decide() {
  if
  :: ME.isBehind -> giveUp(ME, gone); hasDiscarded = true
  :: else ->
    ME.holders = ME.equals | BIT(self);
    ME.equals = 0;
    ME.role = (FIRST(ME.holders) == BIT(self) -> waiting : secondary)
  fi
}

inline endLeaseWait() {
#ifndef NO_LEASE_WAIT
  for (index : 0 .. (NODES - 1)) { node[index].hasLease = node[index].hasLease && !HAS(lostIn[ME.epoch], index) }
  index = 0;
#endif
  ME.role = primary
}

proctype Holder(byte self) {
  byte index;
end:
  do
  :: d_step { ME.role != out && ME.epoch < epoch -> learn(ME.epoch + 1) }
  :: d_step { ME.role != out && ME.epoch + 1 < epoch -> learn(epoch) }
  :: d_step { ME.role == undecided && ME.awaited == 0 -> decide() }
  :: d_step { ME.role == primary && ME.epoch == epoch -> ME.hasLease = true }
  :: d_step { ME.role == waiting -> endLeaseWait() }
  :: atomic { MAY_SERVE -> select (index : 0 .. (WRITES - 1)); begin(BIT(index)); index = 0 }
  :: d_step {
    ME.writing && IS_MIRRORED ->
    ME.applied = ME.applied | ME.writing;
    promised = promised | ME.writing;
    ME.writing = 0;
    ME.awaited = 0
  }
  :: d_step {
    /* A read. */
    MAY_SERVE ->
    assert((promised & ~ME.contents) == 0);
    promised = promised | ME.contents
  }
  od
}

/* The requests of one node to another. */
proctype Link(byte self; byte peer) {
end:
  do
  :: d_step { ME.writing && HAS(ME.awaited, peer) && ADMITS -> update() }
  :: d_step {
    ME.writing && HAS(ME.awaited, peer) && ADMITS ->
    update();
    ME.awaited = ME.awaited & ~BIT(peer);
    ME.holders = (PEER.role == secondary -> ME.holders : ME.holders & ~BIT(peer))
  }
  :: d_step { ME.role == undecided && HAS(ME.awaited, peer) && PEER.epoch == ME.epoch -> consult() }
  od
}

/* Some node that is left has all that was promised, unless a second loss has followed the discarding of a copy. */
inline checkNothingIsLost() {
  intact = 0;
  for (one : 0 .. (NODES - 1)) {
    intact = intact + (!HAS(lostIn[epoch], one) && (promised & ~node[one].contents) == 0)
  }
  assert(intact > 0 || (epoch > 1 && hasDiscarded));
  one = 0;
  intact = 0
}

init {
  byte one, other, intact;
  atomic {
    node[0].role = primary;
    for (one : 0 .. (NODES - 1)) {
      run Holder(one);
      for (other : 0 .. (NODES - 1)) {
        if
        :: one != other -> run Link(one, other)
        :: else
        fi
      }
    }
    one = 0
  }
end:
  do
  :: atomic {
    epoch < LOSSES ->
    select (one : 0 .. (NODES - 1));
    epoch++;
    lostIn[epoch] = lostIn[epoch - 1] | BIT(one);
    one = 0
  }
  :: d_step { checkNothingIsLost() }
  od
}
