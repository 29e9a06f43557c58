// What a primary knows of its followers.
//
// clang-format off
// Invariants:
//  - Every member that etcd has, or may come to have, in the in-sync set is counted.
//  - A transaction starts only when all counted followers have the one before.
//  - It commits only when they have it too.
//  - So each of them has all that has committed, and at most one transaction more.
//  - A follower becomes counted only while it has all that has committed.
//  - The primary serves only while it holds a lease from each counted follower.
// clang-format on
#ifndef KESTRELFS_COMMON_REPLICATION_QUORUM_H_
#define KESTRELFS_COMMON_REPLICATION_QUORUM_H_

#include <atomic>
#include <map>
#include <memory>
#include <optional>
#include <set>

#include "common/base/mutex.h"
#include "common/replication/catch_up.h"
#include "common/replication/member_context.h"
#include "common/rpc/round.h"
#include "common/threads/cond_var.h"

namespace kestrelfs::replication {

// A Primary makes it, and shares it with its log shippers and their unanswered heartbeats.
// Thread-safe: the comments below say which thread calls what.
class Quorum {
 public:
  using Members = std::set<uint64_t>;

  // The changes of a transaction that a follower has been sent early.
  struct Early {
    uint64_t name = 0;
    std::shared_ptr<rpc::ResultCollector> answer;
  };
  // What a follower is to be sent next.
  struct Work {
    uint64_t index = 0;                  // That it has.
    std::shared_ptr<const Parts> parts;  // The transaction after that, or null to catch up.
    Early early;
  };

  Quorum(const MemberContext& context, uint64_t index, size_t majority)
      : context_(context),
        progress_(context.scheduler),
        work_(context.scheduler),
        committed_(index),
        majority_(majority) {}

  absl::Status CheckServing();

  // Ends all waits, for good.
  void Depose(const absl::Status& cause);
  absl::Status deposed();

  // For the thread that changes the membership.
  void Add(uint64_t id, bool counted);
  // Commits never wait for a learner that is not counted, and it never comes to be.
  void SetLearner(uint64_t id, bool learner);
  void Remove(uint64_t id);
  void SetMajority(size_t majority);
  Members Counted();
  Members Silent();
  // By follower, in transactions.
  std::map<uint64_t, uint64_t> Lags();
  // The counted followers that keep up, and those that are ready to be counted.
  Members Fit();
  // Counts those, and returns them.
  Members CountFit();
  void CountOnly(const Members& members);

  // While it is set, log shippers ask for no leases, so that a follower may take over.
  std::atomic<bool> standing_aside = false;

  // Whether a follower is catching up.
  bool HasStraggler();
  // The last transaction that has committed before the follower was known to have it.
  uint64_t LastMissed(uint64_t id);

  // For the writer. These return false once it is deposed.
  bool AwaitLevel();
  // The primary has committed a transaction alone, which the followers catch up with.
  void Advance();
  void StartServing();
  bool Ship(Parts parts);
  // `op` has the changes of the next Ship.
  void ShipEarly(v1::Op op);
  bool AwaitShipped();
  // Takes the shipment back, if nobody is there to have got it.
  bool Withdraw();

  // For each follower's log shipper. Next gives nothing if there is no work within a heartbeat.
  std::optional<Work> Next(uint64_t id);
  void NoteHas(uint64_t id, std::optional<uint64_t> index);
  void NoteLease(uint64_t id, Instant asked);
  // Its port is closed, so it counts as silent at once.
  void NoteGone(uint64_t id);
  // Takes the transactions that are shipped early, until it is set to null.
  void SetChannel(uint64_t id, rpc::Channel* channel);
  bool IsSilent(uint64_t id);

 private:
  struct Follower {
    bool counted = false;
    bool joining = false;  // Commits wait for it, so that it can draw level.
    bool learner = false;
    uint64_t last_missed = 0;
    std::optional<uint64_t> index;
    uint64_t last_index = 0;  // Of any session.
    Instant heard;
    Instant lease_end;
    Instant due;  // Since when it should have what it lacks.
    rpc::Channel* channel = nullptr;
    Early early;       // Of what is shipped.
    Early next_early;  // Of what will be.
  };

  bool Silent(const Follower& follower) const {
    return context_.scheduler.Now() - follower.heard > context_.eviction();
  }
  bool Fit(const Follower& follower) const ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  bool AllHave(uint64_t index) const ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  bool Await(uint64_t index) ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  size_t CountReplicas() const ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  void Review() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);
  void Commit() ABSL_EXCLUSIVE_LOCKS_REQUIRED(mutex_);

  const MemberContext& context_;
  std::atomic<Instant> serving_until_ = Instant();

  Mutex mutex_;
  CondVar progress_;  // For the writer.
  CondVar work_;      // For the log shippers.
  std::map<uint64_t, Follower> followers_ ABSL_GUARDED_BY(mutex_);
  uint64_t committed_ ABSL_GUARDED_BY(mutex_);
  size_t majority_ ABSL_GUARDED_BY(mutex_);
  std::shared_ptr<const Parts> shipped_ ABSL_GUARDED_BY(mutex_);
  bool started_ ABSL_GUARDED_BY(mutex_) = false;
  absl::Status deposed_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace kestrelfs::replication

#endif  // KESTRELFS_COMMON_REPLICATION_QUORUM_H_
