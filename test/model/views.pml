/*
 * The view change of src/cluster: one instance of single-decree Paxos for each roster, whose voters are that
 * roster's processes, and a round that all members must accept when too few voters are left.
 *
 * A round belongs to no node. It starts from any roster that has been chosen, and may skip any process or stop at any
 * step, which covers lost and late messages, partitions and the proposer's death. Any node may restart, and then has
 * forgotten everything. A proposal takes in whoever answered, and may drop, remove or add one more. To keep the search
 * small, rounds gather their promises in one step each, in the order of their ballots; their second phases interleave.
 *
 * holds: -DNODES=2 -DFIRST_MEMBERS=2 -DWITNESSED=1 -DROUNDS=3 -DRESTARTS=1
 * holds: -DNODES=3 -DFIRST_MEMBERS=3 -DWITNESSED=0 -DROUNDS=2 -DRESTARTS=2
 * holds: -DNODES=3 -DFIRST_MEMBERS=2 -DWITNESSED=0 -DROUNDS=3 -DRESTARTS=1
 * fails: -DHALF_IS_A_MAJORITY -DNODES=2 -DFIRST_MEMBERS=2 -DWITNESSED=0 -DROUNDS=2 -DRESTARTS=0
 * fails: -DIGNORES_ACCEPTED -DNODES=2 -DFIRST_MEMBERS=2 -DWITNESSED=1 -DROUNDS=2 -DRESTARTS=0
 * fails: -DRESTARTED_VOTES -DNODES=2 -DFIRST_MEMBERS=2 -DWITNESSED=1 -DROUNDS=2 -DRESTARTS=1
 * fails: -DKEEPS_SINCE -DNODES=2 -DFIRST_MEMBERS=2 -DWITNESSED=1 -DROUNDS=2 -DRESTARTS=1
 * fails: -DNO_MINORITY_VOTE -DNODES=2 -DFIRST_MEMBERS=2 -DWITNESSED=1 -DROUNDS=3 -DRESTARTS=1
 */

#define WITNESS NODES
#define ENTRIES (NODES + WITNESSED)
#define EACH(index) for (index : 0 .. (ENTRIES - 1))
#define HAS(set, index) (((set) >> (index)) & 1)

/* In place of an incarnation. */
#define LOST 0
#define ABSENT 255

typedef Roster {
  byte epoch;
  byte entry[ENTRIES];
  byte since[ENTRIES];
  bool isChosen
}

typedef Process {
  byte incarnation = 1;
  byte epoch;          /* of the latest roster that it knows */
  byte promised;
  byte acceptedBallot;
  byte acceptedRoster;
  byte minorityVoteBase;     /* it has no vote in epochs between these two */
  byte minorityVote
}

/* The first, and one for each round to propose. */
Roster roster[ROUNDS + 1];
Process process[ENTRIES];
byte roundsBegun, restarts;
byte wallClock;
/* The last roster chosen without a majority leaps from one of these epochs to the other. */
byte leapFrom, leapTo;

/* They hold nothing from one step to the next. */
hidden byte i, r;
hidden short lead;

#define IS_UP(of, index) (roster[of].entry[index] != LOST && roster[of].entry[index] != ABSENT)

#ifdef HALF_IS_A_MAJORITY
#define LEADS (lead >= 0)
#else
#define LEADS (lead > 0)
#endif

#ifdef RESTARTED_VOTES
#define IS_VOTER(index) IS_UP(base, index)
#else
#define IS_VOTER(index) (roster[base].entry[index] == process[index].incarnation)
#endif

#ifdef KEEPS_SINCE
#define MAY_HAVE_GAP false
#else
#define MAY_HAVE_GAP (lacksMajority && LEADS)
#endif

#ifdef NO_MINORITY_VOTE
#define IS_BELOW_MINORITY_VOTE(index) false
#else
#define IS_BELOW_MINORITY_VOTE(index) (process[index].minorityVoteBase < roster[base].epoch && roster[base].epoch < process[index].minorityVote)
#endif

/* By how much `set` outweighs the other voters. The witness has half a vote. */
inline weigh(set) {
  lead = 0;
  EACH(i) {
    lead = lead + (IS_UP(base, i) -> (i == WITNESS -> 1 : 2) * (HAS(set, i) -> 1 : -1) : 0)
  }
}

inline enter(node, newEpoch) {
  process[node].epoch = newEpoch;
  process[node].promised = 0;
  process[node].acceptedBallot = 0;
  process[node].acceptedRoster = 0
}

inline prepare(node) {
  if
  :: process[node].epoch < roster[base].epoch -> enter(node, roster[base].epoch)
  :: else
  fi;
  if
  :: process[node].epoch == roster[base].epoch && process[node].promised < ballot ->
    process[node].promised = ballot;
    answer[node] = process[node].incarnation;
    if
    :: IS_VOTER(node) && !IS_BELOW_MINORITY_VOTE(node) ->
      votes = votes | (1 << node);
      if
      :: process[node].acceptedBallot > 0 -> hadAccepted = hadAccepted | (1 << node)
      :: else
      fi;
#ifndef IGNORES_ACCEPTED
      if
      :: process[node].acceptedBallot > begunBallot ->
        begunBallot = process[node].acceptedBallot;
        value = process[node].acceptedRoster
      :: else
      fi
#endif
    :: else
    fi
  :: else
  fi
}

/* Two chosen rosters of one epoch are the same, and "up since" hides no roster that lacked the process. */
inline checkChosen() {
  for (r : 0 .. ROUNDS) {
    if
    :: roster[r].isChosen ->
      EACH(i) {
        assert(roster[r].epoch != roster[value].epoch || roster[r].entry[i] == roster[value].entry[i]);
#define VOUCHES(later, earlier) \
        (i != WITNESS && IS_UP(later, i) && roster[later].since[i] <= roster[earlier].epoch && roster[earlier].epoch < roster[later].epoch)
        assert(!(VOUCHES(r, value) || VOUCHES(value, r)) || roster[r].entry[i] == roster[value].entry[i])
      }
    :: else
    fi
  }
}

inline restart(node) {
  restarts++;
  process[node].incarnation++;
  process[node].minorityVoteBase = 0;
  process[node].minorityVote = 0;
  enter(node, 0)
}

/* Those that must accept: the voters that promised or, without a majority, everyone. None if a member is missing. */
inline findAcceptors() {
  weigh(votes);
  lacksMajority = !LEADS;
  acceptors = (lacksMajority -> 0 : votes);
  EACH(i) {
    acceptors = acceptors | (lacksMajority && answer[i] != LOST && roster[base].entry[i] != ABSENT -> 1 << i : 0)
  }
  for (i : 0 .. (NODES - 1)) {
    acceptors = (lacksMajority && answer[i] == LOST && roster[base].entry[i] != ABSENT -> 0 : acceptors)
  }
  skip
}

inline draftRoster() {
  d_step {
    value = ballot;
    wallClock = wallClock + (lacksMajority -> 10 : 0);
    roster[value].epoch = (lacksMajority -> wallClock : roster[base].epoch + 1);
    EACH(i) {
      roster[value].entry[i] = (roster[base].entry[i] == ABSENT -> ABSENT :
        (answer[i] != LOST -> answer[i] : (lacksMajority -> LOST : roster[base].entry[i])))
    }
    skip
  }
  if
  :: skip
  :: !lacksMajority ->
    select(node : 0 .. (ENTRIES - 1));
    if
    :: answer[node] == LOST && IS_UP(base, node) -> roster[value].entry[node] = LOST
    :: node != WITNESS && (votes & ~(1 << node) & ~(1 << WITNESS)) -> roster[value].entry[node] = ABSENT
    :: roster[base].entry[node] == ABSENT -> roster[value].entry[node] = process[node].incarnation
    :: else
    fi
  fi;
  d_step {
    weigh(~votes | hadAccepted);
    EACH(i) {
      roster[value].since[i] =
        (roster[value].entry[i] == roster[base].entry[i] && !MAY_HAVE_GAP -> roster[base].since[i] : roster[value].epoch)
    }
    skip
  }
}

inline accept(node) {
  process[node].acceptedBallot = ballot;
  process[node].acceptedRoster = value;
  if
  :: lacksMajority ->
    process[node].minorityVoteBase = (IS_BELOW_MINORITY_VOTE(node) -> process[node].minorityVoteBase : roster[base].epoch);
    process[node].minorityVote = roster[value].epoch
  :: else
  fi;
  accepted = accepted | (1 << node);
  weigh(accepted);
  if
  :: (lacksMajority -> accepted == acceptors : LEADS) ->
    /* The history that a leap has left behind does not go on beside the new one. */
    assert(lacksMajority || !isOvertaken);
    roster[value].isChosen = true;
    leapFrom = (lacksMajority -> roster[base].epoch : leapFrom);
    leapTo = (lacksMajority -> roster[value].epoch : leapTo);
    checkChosen()
  :: else
  fi;
  skip
}

active [ROUNDS] proctype Round() {
  byte ballot, base, node, value, begunBallot;
  byte answer[ENTRIES];
  byte votes, hadAccepted, acceptors, accepted;
  bool lacksMajority, isOvertaken;

  atomic {
    roster[0].isChosen && roundsBegun == _pid;
    roundsBegun++;
    ballot = roundsBegun;
    select(base : 0 .. (ballot - 1));
    base = (roster[base].isChosen -> base : 0);
    isOvertaken = leapFrom < roster[base].epoch && roster[base].epoch < leapTo;
    EACH(node) {
      if
      :: skip
      :: d_step { prepare(node) }
      :: d_step { restarts < RESTARTS && node != WITNESS; restart(node); prepare(node) }
      fi
    }
    skip;
    d_step { findAcceptors() }
    if
    :: acceptors != 0 && (lacksMajority || value == 0) -> draftRoster()
    :: else
    fi;
    node = 0; votes = 0; hadAccepted = 0; begunBallot = 0
  }

  do
  :: atomic {
      node < ENTRIES ->
      if
      :: skip
      :: d_step {
          HAS(acceptors, node) && answer[node] == process[node].incarnation &&
          process[node].epoch == roster[base].epoch && process[node].promised == ballot;
          accept(node)
        }
      fi;
      answer[node] = 0;
      node++;
      /* What no later step reads would only multiply the states. */
      if
      :: acceptors >> node == 0 ->
        EACH(node) { answer[node] = 0 }
        base = 0; value = 0; acceptors = 0; accepted = 0; lacksMajority = false; isOvertaken = false;
        break
      :: else
      fi
    }
  od
}

init {
  d_step {
    EACH(i) {
      roster[0].entry[i] = (i < FIRST_MEMBERS || i == WITNESS -> 1 : ABSENT);
      roster[0].since[i] = 1
    }
    roster[0].epoch = 1;
    roster[0].isChosen = true
  }
}
