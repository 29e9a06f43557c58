// The last transactions of a group, as every replica keeps them among its records. An entry holds
// only the keys that changed. Sending their present values brings any replica level that has all
// before them, and also undoes a transaction that it alone has.
#ifndef KESTRELFS_COMMON_REPLICATION_HISTORY_H_
#define KESTRELFS_COMMON_REPLICATION_HISTORY_H_

#include <optional>

#include "absl/status/statusor.h"
#include "common/kv/database.h"
#include "proto/cluster.pb.h"
#include "proto/rpc.pb.h"

namespace kestrelfs::replication {

// While a replica has this key in kv::kMeta, its records are a mix of several moments.
inline constexpr std::string_view kTornKey = "local/torn";

absl::StatusOr<v1::Position> ReadPosition(kv::Transaction& txn);

// Nothing if it is not kept.
absl::StatusOr<std::optional<v1::HistoryEntry>> ReadEntry(kv::Transaction& txn, uint64_t index);

absl::StatusOr<v1::Tail> ReadTail(kv::Transaction& txn);

// Enters the transaction, whose changes so far are `staged`, and keeps the history within `budget`.
absl::Status ExtendHistory(kv::Transaction& txn, const kv::Changes& staged, uint64_t stamp,
                           size_t budget);

}  // namespace kestrelfs::replication

#endif  // KESTRELFS_COMMON_REPLICATION_HISTORY_H_
