// What a primary knows of its followers. Invariants:
//  - Every member that etcd has, or may come to have, in the in-sync set is counted.
//  - A transaction starts only when all counted followers have the one before, and commits when
//  they
//    have it too. So each of them has all that has committed, and at most one transaction more.
//  - A follower becomes counted only while it has all that has committed.
//  - The primary serves only while it holds a lease from each counted follower.
#ifndef KESTRELFS_COMMON_REPLICATION_QUORUM_H_
#define KESTRELFS_COMMON_REPLICATION_QUORUM_H_

#include <atomic>
#include <condition_variable>
#include <map>
#include <memory>
#include <mutex>
#include <set>

#include "common/replication/catch_up.h"
#include "common/replication/member_context.h"

namespace kestrelfs::replication {

// Thread-safe.
class Quorum {
 public:
  using Members = std::set<uint64_t>;

  // What a follower is to be sent next.
  struct Work {
    uint64_t index = 0;                  // That it has.
    std::shared_ptr<const Parts> parts;  // The transaction after that, or null to catch up.
  };

  Quorum(const MemberContext& context, uint64_t index, size_t majority)
      : context_(context), committed_(index), majority_(majority) {}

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

  // While it is set, feeds ask for no leases, so that a follower may take over.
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
  bool AwaitShipped();
  // Takes the shipment back, if nobody is there to have got it.
  bool Withdraw();

  // For each follower's feed. Next gives nothing if there is no work within a heartbeat.
  std::optional<Work> Next(uint64_t id);
  void NoteHas(uint64_t id, std::optional<uint64_t> index);
  void NoteLease(uint64_t id, Instant asked);
  bool IsSilent(uint64_t id);

 private:
  struct Follower {
    bool counted = false;
    bool joining = false;  // Commits wait for it, so that it can draw level.
    bool learner = false;
    uint64_t last_missed = 0;
    std::optional<uint64_t> index;
    uint64_t last_index = 0;  // Of any session.
    Instant heard = Now();
    Instant lease_end;
    Instant due = Now();  // Since when it should have what it lacks.
  };

  // These need mutex_.
  bool Silent(const Follower& follower) const {
    return Now() - follower.heard > context_.eviction();
  }
  bool Fit(const Follower& follower) const;
  bool AllHave(uint64_t index) const;
  bool Await(std::unique_lock<std::mutex>& lock, uint64_t index);
  size_t CountReplicas() const;
  void Review();
  void Commit();

  const MemberContext& context_;
  std::atomic<Instant> serving_until_ = Instant();

  std::mutex mutex_;
  std::condition_variable progress_;
  std::condition_variable work_;
  std::map<uint64_t, Follower> followers_;
  uint64_t committed_;
  size_t majority_;
  std::shared_ptr<const Parts> shipped_;
  bool started_ = false;
  absl::Status deposed_;
};

}  // namespace kestrelfs::replication

#endif  // KESTRELFS_COMMON_REPLICATION_QUORUM_H_
