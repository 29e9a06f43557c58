// The rename of a directory that another group caches. Each name has its own owner. A removal is
// the same with the old name alone. Properties:
//  - No operation finds the old name, or misses the new one, if it starts after the rename was
//    acknowledged or after another operation saw it. So none sees both names, or neither.
//  - No operation sees a rename that has not been decided.
//
// -DWITHOUT_<fence> removes a fence:
//   LOCK          Lookups wait while the owner has the name locked.
//   DURABLE_LOCK  The lock survives the owner's failover.
//   OVERTAKEN     A reply that an invalidation has overtaken is dropped.
//   LEASE         A caching primary serves only under its lease.
//   ACK_LEASE     It also acknowledges an invalidation only under its lease.
//   OWNER_LEASE   An owner answers lookups only under its lease.
//   WAIT          A new caching primary does nothing until the old one's lease has expired.
//   RECOVERY      A new coordinator finishes a stored decision.
//
// -DREACH_<scenario> asserts that a scenario never happens, and must fail.
//
// Abstractions:
//  - Each group's log is as failover.pml shows it to be. In particular, a deposed owner cannot
//    store a lock, nor a deposed coordinator a decision.
//  - Caching groups do not affect each other, so one stands for all.
//  - An operation is held to the most if it starts as late as it can. One that tries again is
//    therefore a new one, and any number of operations need no state of their own.

#define OLD 0
#define NEW 1

// The stages of a lookup. The last two are also an owner's answers.
#define NONE 0
#define ASKED 1
#define FOUND 2
#define MISSING 3

// Who holds a name's lock.
#define FREE 0
#define LIVE 1
#define ABORTED 2

// The stages of the transaction. An abort starts it again.
#define PREPARING 0
#define INVALIDATED 1
#define DECIDED 2

typedef Owner {
  bool applied;
  byte lock;
  bool prepared;        // The coordinator has its answer to this transaction's prepare.
  bool deposed_leased;  // The new primary is waiting for this to end.
  byte deposed_answer;  // What the deposed primary would say to a lookup.
}

typedef Entry {
  bool cached;
  byte lookup;
  bool overtaken;
  bool asked_late;  // The rename was visible when the lookup was sent.
}

Owner owner[2];
byte stage;
bool acknowledged;
bool visible;  // The rename has been acknowledged, or an operation has seen it.

// The caching group has primary 0, and then primary 1.
Entry entry[4];
bool failed_over;
bool first_leased = true;

#ifdef REACH_RENAME_AFTER_ABORT
bool aborted;
#endif

#define O owner[name]
#define E entry[2 * node + name]
#define ANSWER (O.applied == (name == NEW) -> FOUND : MISSING)

#ifdef WITHOUT_LOCK
#define OPEN true
#else
#define OPEN (O.lock == FREE)
#endif

#ifdef WITHOUT_WAIT
#define STARTED (node == 0 || failed_over)
#else
#define STARTED (node == 0 || !first_leased)
#endif

#define LEASED (STARTED && (node == 1 || first_leased))

#ifdef WITHOUT_LEASE
#define SERVES STARTED
#else
#define SERVES LEASED
#endif

#ifdef WITHOUT_ACK_LEASE
#define ACKNOWLEDGES STARTED
#else
#define ACKNOWLEDGES LEASED
#endif

#define BOTH_PREPARED (owner[OLD].prepared && owner[NEW].prepared)

// Ends an operation. `late`: the rename was visible when it started.
inline Observe(answer, late) {
  if
  :: (answer == FOUND) == (name == NEW) ->
    assert(stage == DECIDED);
    visible = true
  :: else -> assert(!late)
  fi
}

inline EndLookup() {
  E.lookup = NONE;
  E.overtaken = false;
  E.asked_late = false
}

proctype Owning(bit name) {
end:
  do
  :: d_step { !O.deposed_leased && OPEN -> Observe(ANSWER, visible) }
  :: d_step { O.deposed_answer != NONE -> Observe(O.deposed_answer, visible) }
  :: d_step {
      !O.deposed_leased && O.lock == FREE && stage == PREPARING && !O.prepared ->
      O.lock = LIVE;
      O.prepared = true
    }
  :: d_step {
      !O.deposed_leased && O.lock == LIVE && stage == DECIDED ->
      O.applied = true;
      O.lock = FREE
    }
  // The prepare of an aborted transaction can arrive at any time.
  :: d_step { !O.deposed_leased && O.lock == FREE -> O.lock = ABORTED }
  :: d_step { !O.deposed_leased && O.lock == ABORTED -> O.lock = FREE }
  :: d_step {
      !O.deposed_leased ->
      O.deposed_leased = true;
      O.deposed_answer = (OPEN -> ANSWER : NONE);
#ifdef WITHOUT_DURABLE_LOCK
      O.lock = FREE
#endif
    }
  :: d_step {
      O.deposed_leased ->
      O.deposed_leased = false;
#ifndef WITHOUT_OWNER_LEASE
      O.deposed_answer = NONE
#endif
    }
  od
}

proctype Caching(bit node; bit name) {
end:
  do
  :: d_step {
      SERVES && E.cached ->
      Observe(FOUND, visible);
#ifdef REACH_NEW_NAME_AFTER_FAILOVER
      assert(!(node == 1 && name == NEW && acknowledged && entry[OLD].cached));
#endif
#ifdef REACH_RENAME_AFTER_ABORT
      assert(!(name == NEW && acknowledged && aborted));
#endif
    }
  :: d_step { SERVES && !E.cached && E.lookup == NONE -> E.lookup = ASKED; E.asked_late = visible }
  :: d_step { E.lookup == ASKED && !O.deposed_leased && OPEN -> E.lookup = ANSWER }
  :: d_step { E.lookup == ASKED && O.deposed_answer != NONE -> E.lookup = O.deposed_answer }
  :: d_step { E.lookup == FOUND && !E.overtaken -> E.cached = true; EndLookup() }
  :: d_step { E.lookup == MISSING && !E.overtaken -> Observe(MISSING, E.asked_late); EndLookup() }
  // The reply is overtaken, lost or too late.
  :: d_step { E.lookup != NONE -> EndLookup() }
  :: d_step { E.cached -> E.cached = false }
  od
}

inline Abandon(name) {
  owner[name].lock = (owner[name].lock == LIVE -> ABORTED : owner[name].lock);
  owner[name].prepared = false
}

inline Drop(dropped) {
  dropped.cached = false;
#ifndef WITHOUT_OVERTAKEN
  dropped.overtaken = (dropped.lookup != NONE)
#endif
}

inline Invalidate(node) {
  d_step {
    stage == PREPARING && BOTH_PREPARED && ACKNOWLEDGES ->
    Drop(entry[2 * node + OLD]);
    Drop(entry[2 * node + NEW]);
    stage = INVALIDATED
  }
}

proctype Coordinator() {
end:
  do
  // Its map may be stale, so either primary can get the invalidation.
  :: Invalidate(0)
  :: Invalidate(1)
  :: d_step { stage == INVALIDATED -> stage = DECIDED }
  :: d_step { stage == DECIDED -> acknowledged = true; visible = true }
  // A failover, or a lost answer. After the decision, a failover only delays the finish.
  :: d_step {
      stage != DECIDED ->
#ifdef REACH_RENAME_AFTER_ABORT
      aborted = aborted || stage == INVALIDATED;
#endif
      Abandon(OLD);
      Abandon(NEW);
      stage = PREPARING
    }
#ifdef WITHOUT_RECOVERY
  :: d_step { stage == DECIDED -> Abandon(OLD); Abandon(NEW) }
#endif
  od
}

init {
  atomic {
    run Coordinator();
    run Owning(OLD);
    run Owning(NEW);
    run Caching(0, OLD);
    run Caching(0, NEW);
    run Caching(1, OLD);
    run Caching(1, NEW)
  }
  failed_over = true;
  first_leased = false
}
