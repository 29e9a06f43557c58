// An MNode's freezes, and its parts of the snapshots that gc, fsck and backups read. A named
// snapshot needs only the freeze; its records are in History.
//
// clang-format off
// Invariants:
//  - Between Freeze and Take no user's change starts here, and Freeze waits for the handovers.
//  - The coordinator freezes all MNodes before it lets any take, so the parts are of one moment.
//  - A freeze that has lapsed yields no snapshot.
//  - A group's followers take a part too, so that a successor can go on with it.
// clang-format on
#ifndef KESTRELFS_SERVER_NAMESPACE_SNAPSHOTS_H_
#define KESTRELFS_SERVER_NAMESPACE_SNAPSHOTS_H_

#include <atomic>
#include <map>
#include <memory>

#include "common/base/mutex.h"
#include "common/base/time.h"
#include "common/kv/database.h"

namespace kestrelfs::server {

// The MNode's role owns it. Thread-safe, except where it says otherwise.
class Snapshots {
 public:
  explicit Snapshots(const Clock& clock) : clock_(clock) {}

  // These six are for the writer's thread.
  void Pause(uint64_t id);
  absl::Status CheckPaused(uint64_t id) const;
  // Fails unless the pause has lasted. A repeat has the same result.
  absl::Status Resume(uint64_t id);
  uint64_t pauses() const { return pauses_; }
  // A pause that is to end with Take.
  absl::Status Freeze(uint64_t id);
  absl::Status Take(uint64_t id, kv::Database& database, kv::Transaction& txn);

  // Ends a freeze that has lasted too long, and returns whether there was one.
  bool ThawIfOverdue();

  bool frozen() const { return frozen_for_ != 0; }

  // Also renews its lease.
  absl::StatusOr<std::shared_ptr<kv::Snapshot>> Find(uint64_t id);
  void Release(uint64_t id);

  // Also drops those whose leases have run out.
  size_t Count();

  // Takes up those of its predecessor. Call it before the first operation.
  absl::Status Inherit(kv::Database& database);

  // Has the other replicas let go of those that are over.
  absl::Status Tidy(kv::Database& database);

 private:
  struct Leased {
    std::shared_ptr<kv::Snapshot> snapshot;
    Instant expiry;
    bool in_use = false;
  };

  const Clock& clock_;
  std::atomic<uint64_t> frozen_for_ = 0;
  std::atomic<Instant> thaw_at_;
  uint64_t pauses_ = 0;  // Of the writer's thread, as is the next.
  uint64_t resumed_ = 0;
  Mutex mutex_;
  std::map<uint64_t, Leased> open_ ABSL_GUARDED_BY(mutex_);
  std::atomic<bool> any_shared_ = false;
};

}  // namespace kestrelfs::server

#endif  // KESTRELFS_SERVER_NAMESPACE_SNAPSHOTS_H_
