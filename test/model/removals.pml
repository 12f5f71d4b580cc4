/*
 * The removal tokens of src/server/manager/removal-tokens.ts and src/federal/names/direct-removals.ts, over one view
 * change. A node removes one file straight at its home, while a reader asks the manager for the name and caches it.
 *
 * Any step may be put off for ever, and the answer to a recall may be lost. The remover never learns of the new view.
 * That the reader's token ends with its view is left to leases.pml, and a removal that fails promises nothing.
 *
 * holds:
 * fails: -DSPARES_READERS
 * fails: -DGRANT_OUTLIVES_RECALL
 * fails: -DANSWERS_BEFORE_REMOVAL_ENDS
 * fails: -DFORGETS_RECALLED_TOKEN
 * fails: -DNO_FENCE
 */

mtype = { none, sent, made, refused, returned, unknown, present, absent };

/* The home. */
bool exists = true;
byte homeEpoch;

/* The manager. */
byte epoch;
mtype name = unknown;
bool isLocked, wasGranted;

/* On their way. */
bool grant, recall;
mtype answer = none;

/* The remover. */
bool hasToken, isEnded, isAnswering;
mtype removal = none;

bool isCached;              /* the reader has the name as present */

#ifdef SPARES_READERS
#define STAYS_CACHED isCached
#else
#define STAYS_CACHED false
#endif

#ifdef GRANT_OUTLIVES_RECALL
#define TAKES_GRANT true
#else
#define TAKES_GRANT !isEnded
#endif

#ifdef ANSWERS_BEFORE_REMOVAL_ENDS
#define MAY_ANSWER true
#else
#define MAY_ANSWER (removal != sent && removal != made)
#endif

#ifdef FORGETS_RECALLED_TOKEN
#define IS_FORGOTTEN isEnded
#else
#define IS_FORGOTTEN (isEnded && MAY_ANSWER)
#endif

#ifdef NO_FENCE
#define IS_FENCED false
#else
#define IS_FENCED (homeEpoch > 0)
#endif

active proctype Manager() {
end:
  do
  :: d_step { !isLocked && name == unknown -> homeEpoch = epoch; name = (exists -> present : absent) }
  :: d_step {
    epoch == 0 && !wasGranted && name != unknown ->
    isCached = STAYS_CACHED;
    isLocked = true;
    wasGranted = true;
    grant = true
  }
  /* Again, if no answer has come. */
  :: d_step { isLocked -> recall = true }
  :: d_step { isLocked && answer != none -> name = answer; answer = none; isLocked = false }
  :: answer = none
  /* The next manager knows of no token. */
  :: d_step { epoch == 0 -> epoch = 1; name = unknown; isLocked = false; isCached = false }
  od
}

active proctype Remover() {
end:
  do
  :: d_step { grant -> grant = false; hasToken = TAKES_GRANT }
  :: d_step { hasToken && removal == none -> removal = sent }
  :: d_step { removal == made -> removal = returned }
  :: d_step { recall && IS_FORGOTTEN -> recall = false; answer = unknown }
  :: d_step { recall && !IS_FORGOTTEN -> recall = false; hasToken = false; isEnded = true; isAnswering = true }
  :: d_step { isAnswering && MAY_ANSWER -> isAnswering = false; answer = (removal == returned -> absent : present) }
  od
}

active proctype Home() {
end:
  do
  :: d_step { removal == sent && IS_FENCED -> removal = refused }
  :: d_step { removal == sent && !IS_FENCED -> removal = made; exists = false }
  od
}

active proctype Reader() {
end:
  do
  :: d_step { !isLocked && name == present -> isCached = true }
  :: d_step { isCached -> assert(removal != returned) }
  od
}
