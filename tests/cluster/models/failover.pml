// Failover in a group of three members, after PacificA. Properties:
//  - The record's primary, once it serves, has every acknowledged write.
//  - No read returns a state that lacks an acknowledged write.
//
// -DWITHOUT_<fence> removes a fence:
//   EPOCH         A member refuses heartbeats and entries of an epoch below the highest it knows.
//   COUNT_BEFORE  The primary counts a peer before it sends the CAS that adds it.
//   COUNT_AFTER   It counts a peer until a CAS without that peer has succeeded.
//   COUNT         Both of these.
//   LEASE         A read needs a lease from every counted peer.
//   WAIT          A new primary does nothing until the leases that it granted have expired.
//   IN_SYNC       Only an in-sync member takes over.
//   ORDER         Within an epoch, a late message never shortens a log.
//
// -DREACH_<scenario> asserts that a scenario never happens, and must fail. -DLEMMAS adds assertions
// that would otherwise fail ahead of the properties when a fence is removed.
//
// The search covers two takeovers, and one write in each epoch. Abstractions:
//  - No step has to be taken, which covers pauses and lost messages. An answer only ever permits
//    a later step, so one that arrives at once covers one that is late or lost.
//  - A CAS from a stale copy of the record fails and changes nothing, so the revision is left out.
//    Any CAS that the primary could have sent may succeed at any time in its epoch. That covers
//    one that it has given up on, which only the success of another puts an end to.
//  - Members 1 and 2 start alike, so member 2 is never the first to take over.
//  - The primary's side of a lease lasts as long as it can: until the grantor's side expires,
//    which is only when the grantor waits for that.

#ifdef WITHOUT_COUNT
#define WITHOUT_COUNT_BEFORE
#define WITHOUT_COUNT_AFTER
#endif

#define EPOCHS 3

// A set of members is a bit mask.
#define ALL 7
#define BIT(i) (1 << (i))
#define SUBSET(a, b) (((a) & ~(b)) == 0)
#define AT_MOST_ONE(set) (((set) & ((set) - 1)) == 0)

// So is a log. Each epoch has two entries, and a later entry has a higher bit.
#define EMPTY_ENTRY(e) BIT(2 * (e))
#define WRITE_ENTRY(e) BIT(2 * (e) + 1)
#define PREFIX(entries, e, own) ((entries) & (BIT(2 * (e) + (own)) - 1))

// What an epoch's primary is doing.
#define UNUSED 0
#define ELECTED 1  // Its CAS has succeeded, which it does not know yet.
#define WAITING 2
#define EQUALIZING 3
#define OPENING 4  // The empty entry is on its way.
#define SERVING 5
#define WRITING 6
#define DEPOSED 7

typedef Term {
  byte primary;
  byte phase;
  byte counted;    // Includes the primary, as do `confirmed` and `leases`.
  byte confirmed;  // Who has answered that it has all of `sent`.
  byte leases;
  byte sent;       // The primary's log. It outlives the term, as messages do. 0: none were sent.
  byte committed;  // What a read returns.
  byte stored;     // The set of a CAS that has succeeded, while the answer is on its way.
}

// The record in etcd. Its primary is term[epoch].primary.
byte epoch;
byte in_sync = ALL;

Term term[EPOCHS];
byte known[3];
byte logs[3];
byte acknowledged;

#ifdef REACH_READ_AFTER_REJOINING
bool dropped;
#endif

hidden byte i;
hidden byte message;

#define T term[e]
#define SELF BIT(T.primary)
#define PEER(k) ((T.primary + (k)) % 3)
#define ACTING (T.phase >= EQUALIZING && T.phase <= WRITING)
#define SERVES(t) (t.phase == SERVING || t.phase == WRITING)
#define ALL_CONFIRMED SUBSET(T.counted, T.confirmed)
// Whether the primary has had a log with this many entries of its own epoch.
#define WAS_SENT(own) (own == 0 -> e > 0 && T.sent != 0 : T.sent & BIT(2 * e + own - 1))

#ifdef WITHOUT_EPOCH
#define ACCEPTS(member) true
#else
#define ACCEPTS(member) (known[member] <= e)
#endif

#ifdef WITHOUT_LEASE
#define LEASED true
#else
#define LEASED SUBSET(T.counted, T.leases)
#endif

#ifdef WITHOUT_COUNT_BEFORE
#define PROPOSABLE (T.counted | T.confirmed)
#else
#define PROPOSABLE T.counted
#endif

#ifdef WITHOUT_IN_SYNC
#define ELIGIBLE(member) (in_sync | BIT(member))
#else
#define ELIGIBLE(member) in_sync
#endif

#ifdef WITHOUT_ORDER
#define SUPERSEDED(member) false
#else
#define SUPERSEDED(member) ((logs[member] & EMPTY_ENTRY(e)) && SUBSET(message, logs[member]))
#endif

// A member that learns of an epoch gives up its own older ones.
inline Learn(member) {
  known[member] = (known[member] < e -> e : known[member]);
  for (i : 0 .. EPOCHS - 1) {
    if
    :: i < e && term[i].primary == member ->
      term[i].phase = DEPOSED;
      term[i].counted = 0;
      term[i].confirmed = 0;
      term[i].leases = 0;
      term[i].committed = 0;
      term[i].stored = 0
    :: else
    fi
  }
  skip  // A loop may not end a d_step.
}

inline TakeOver(member, set) {
  d_step {
    e == epoch + 1 && (e > 1 || member != 2) && SUBSET(set, ELIGIBLE(member)) ->
    epoch = e;
    in_sync = set;
    T.primary = member;
    T.counted = set;
    T.phase = ELECTED
  }
}

inline Stand(member) {
  if
  :: TakeOver(member, ALL)
  :: TakeOver(member, (BIT(member) | BIT((member + 1) % 3)))
  :: TakeOver(member, (BIT(member) | BIT((member + 2) % 3)))
  fi
}

inline Begin() {
#ifndef WITHOUT_WAIT
  for (i : 0 .. EPOCHS - 1) {
    term[i].leases = term[i].leases & ~SELF
  }
#endif
  T.phase = EQUALIZING;
  T.sent = logs[T.primary];
  T.confirmed = SELF;
  T.leases = SELF
}

inline Append(entry) {
  logs[T.primary] = logs[T.primary] | entry;
  T.sent = T.sent | entry;
  T.confirmed = SELF
}

inline Grant(peer) {
  T.leases = (ACTING -> T.leases | BIT(peer) : 0);
  Learn(peer)
}

// Any log that the primary has had in its epoch may arrive, at any time and any number of times.
// This stands for an entry, for making logs equal, and for catching up. It doubles as a heartbeat,
// which only permits more reads.
inline Deliver(peer, own) {
  d_step {
    WAS_SENT(own) && ACCEPTS(peer) ->
    message = PREFIX(T.sent, e, own);
    logs[peer] = (SUPERSEDED(peer) -> logs[peer] : message);
    T.confirmed = (ACTING && message == T.sent -> T.confirmed | BIT(peer) : T.confirmed);
    Grant(peer)
  }
}

inline Contact(peer) {
  if
  :: d_step { T.sent != 0 && ACCEPTS(peer) && !(T.leases & BIT(peer)) -> Grant(peer) }
  :: Deliver(peer, 0)
  :: Deliver(peer, 1)
  :: Deliver(peer, 2)
  fi
}

inline Reconfigure(set) {
  if
#ifndef WITHOUT_COUNT_BEFORE
  :: d_step {
      ACTING && !SUBSET(set, T.counted) && SUBSET(set, T.counted | T.confirmed) ->
      T.counted = T.counted | set
    }
#endif
#ifdef WITHOUT_COUNT_AFTER
  :: d_step { ACTING && SUBSET(set, T.counted) -> T.counted = set }
#endif
  :: d_step {
      e == epoch && ACTING && SUBSET(set, PROPOSABLE) ->
      in_sync = set;
      T.stored = (set == T.counted -> 0 : set)
    }
  fi
}

inline Read() {
  assert(SUBSET(acknowledged, T.committed));
#ifdef REACH_READ_AFTER_FAILOVER
  assert(!(e == 1 && T.primary != 0 && acknowledged == (WRITE_ENTRY(0) | WRITE_ENTRY(1))));
#endif
#ifdef REACH_READ_AFTER_REJOINING
  // The first primary is dropped by the second, is added again, and takes over.
  assert(!(e == 2 && T.primary == 0 && dropped && (acknowledged & WRITE_ENTRY(1))));
#endif
#ifdef REACH_READ_WHILE_DEPOSED
  assert(!(e < epoch && acknowledged != 0));
#endif
}

proctype Primary(byte e) {
end:
  do
  :: Stand(0)
  :: Stand(1)
  :: Stand(2)
  :: d_step {
      T.phase == ELECTED ->
      T.phase = WAITING;
#ifdef REACH_READ_AFTER_REJOINING
      dropped = dropped || (e == 1 && !(T.counted & BIT(0)));
#endif
      Learn(T.primary)
    }
  :: d_step { T.phase == WAITING -> Begin() }
  :: Contact(PEER(1))
  :: Contact(PEER(2))
  :: d_step { T.phase == EQUALIZING && ALL_CONFIRMED -> Append(EMPTY_ENTRY(e)); T.phase = OPENING }
  :: d_step {
      T.phase == SERVING && ALL_CONFIRMED && !(T.sent & WRITE_ENTRY(e)) ->
      Append(WRITE_ENTRY(e));
      T.phase = WRITING
    }
  :: d_step {
      (T.phase == OPENING || T.phase == WRITING) && ALL_CONFIRMED ->
      acknowledged = acknowledged | (T.sent & WRITE_ENTRY(e));
      T.committed = T.sent;
      T.phase = SERVING
    }
  :: Reconfigure(ALL)
  :: Reconfigure((SELF | BIT(PEER(1))))
  :: Reconfigure((SELF | BIT(PEER(2))))
  :: d_step { T.stored != 0 -> T.counted = T.stored; T.stored = 0 }
  :: d_step { SERVES(T) && LEASED -> Read() }
  od
}

#define CLOSE(a, b) (!SUBSET(BIT(a) | BIT(b), in_sync) || AT_MOST_ONE(logs[a] ^ logs[b]))

proctype Observer() {
end:
  do
  :: d_step { SERVES(term[epoch]) -> assert(SUBSET(acknowledged, logs[term[epoch].primary])) }
#ifdef LEMMAS
  // A new primary can make the logs equal by sending or removing a single entry.
  :: assert(CLOSE(0, 1) && CLOSE(0, 2) && CLOSE(1, 2))
#endif
  od
}

init {
  atomic {
    logs[0] = EMPTY_ENTRY(0);
    logs[1] = EMPTY_ENTRY(0);
    logs[2] = EMPTY_ENTRY(0);
    term[0].phase = SERVING;
    term[0].counted = ALL;
    term[0].confirmed = ALL;
    term[0].leases = ALL;
    term[0].sent = EMPTY_ENTRY(0);
    term[0].committed = EMPTY_ENTRY(0);
    run Primary(0);
    run Primary(1);
    run Primary(2);
    run Observer()
  }
}
