// Snapshots that a group's replicas take together, so that their reader goes on after a failover.
//
// clang-format off
// Invariants:
//  - A view's record names the position at which the primary has taken it.
//  - A follower takes it only if it is at that very position when the record arrives.
//  - Every replica lets go of it when the record goes.
// clang-format on

#ifndef KESTRELFS_COMMON_KV_SHARED_VIEWS_H_
#define KESTRELFS_COMMON_KV_SHARED_VIEWS_H_

#include <cstdint>
#include <functional>
#include <map>
#include <memory>
#include <string_view>
#include <utility>
#include <vector>

#include "absl/functional/function_ref.h"
#include "absl/status/statusor.h"
#include "common/base/mutex.h"
#include "common/kv/snapshot.h"
#include "common/kv/transaction.h"

namespace kestrelfs::kv {

// In kMeta. No two states of a replicated database have the same record here.
inline constexpr std::string_view kPositionKey = "position";

// Its database owns it. All but Find are for the body of a write.
class SharedViews {
 public:
  using Taker = std::function<absl::StatusOr<std::shared_ptr<Snapshot>>()>;

  explicit SharedViews(Taker take) : take_(std::move(take)) {}

  // On the primary, whose `snapshot` leaves out this transaction.
  void Announce(Transaction& txn, uint64_t id, std::shared_ptr<Snapshot> snapshot);

  // On the primary. Ends those that are not wanted, and gives the ids of the rest.
  std::vector<uint64_t> Retain(Transaction& txn, absl::FunctionRef<bool(uint64_t)> wanted);

  // On a follower, for each record that it is sent for kMeta. `position` is its own before this
  // transaction, or empty if it has none.
  void Follow(std::string_view position, std::string_view key, std::string_view value);

  // On a follower, once it has applied a transaction.
  void DropUnlisted(Transaction& txn);

  // Null if this replica was not there when it was taken. Thread-safe.
  std::shared_ptr<Snapshot> Find(uint64_t id);

 private:
  const Taker take_;
  Mutex mutex_;
  std::map<uint64_t, std::shared_ptr<Snapshot>> held_ ABSL_GUARDED_BY(mutex_);
};

}  // namespace kestrelfs::kv

#endif  // KESTRELFS_COMMON_KV_SHARED_VIEWS_H_
