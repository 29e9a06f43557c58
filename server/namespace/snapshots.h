#ifndef KESTRELFS_SERVER_NAMESPACE_SNAPSHOTS_H_
#define KESTRELFS_SERVER_NAMESPACE_SNAPSHOTS_H_

#include <atomic>
#include <map>
#include <memory>
#include <mutex>

#include "common/kv/database.h"

namespace kestrelfs::server {

// An MNode's parts of the cluster's snapshots. Invariants:
//  - Between Freeze and Take no user's change commits here. The coordinator freezes all MNodes
//  before
//    it lets any take, so the parts are of one moment.
//  - A freeze that has lapsed yields no snapshot.
// Thread-safe.
class Snapshots {
 public:
  // These three are for the writer's thread.
  absl::Status Freeze(uint64_t id);
  absl::Status Take(uint64_t id, kv::Database& database);
  // Ends a freeze that has lasted too long, and returns whether there was one.
  bool ThawIfOverdue();

  bool frozen() const { return frozen_for_ != 0; }

  // Also renews its lease.
  absl::StatusOr<std::shared_ptr<kv::Snapshot>> Find(uint64_t id);
  void Release(uint64_t id);

  // Also drops those whose leases have run out.
  size_t Count();

 private:
  struct Leased {
    std::shared_ptr<kv::Snapshot> snapshot;
    Instant expiry;
    bool in_use = false;
  };

  std::atomic<uint64_t> frozen_for_ = 0;
  Instant thaw_at_;
  std::mutex mutex_;
  std::map<uint64_t, Leased> open_;
};

}  // namespace kestrelfs::server

#endif  // KESTRELFS_SERVER_NAMESPACE_SNAPSHOTS_H_
