#ifndef KESTRELFS_COMMON_REPLICATION_CATCH_UP_H_
#define KESTRELFS_COMMON_REPLICATION_CATCH_UP_H_

#include <optional>
#include <string>
#include <vector>

#include "common/replication/history.h"

namespace kestrelfs::replication {

// One transaction for a follower, cut into messages.
using Parts = std::vector<v1::ReplicateOp>;

Parts CutIntoParts(const kv::Changes& changes);

// Applies them to a follower's database, all at once.
absl::Status ApplyParts(const Parts& parts, kv::Database& database);

// Brings a follower level with a primary that goes on committing. It sends the present values of
// the keys that have changed. If the history does not reach back far enough, it sends all records
// as well, a page at a time, so no snapshot stays open. It lives on a log shipper's thread.
class CatchUp {
 public:
  struct Step {
    Parts parts;
    // If set, the follower then is as the primary was at that index.
    std::optional<uint64_t> index;
  };

  // ERANGE if an in-sync follower is further ahead than it can be: this database is an old copy.
  static absl::StatusOr<CatchUp> From(kv::Database& database, const v1::Tail& follower,
                                      bool in_sync);

  // For a follower that is known to have the primary's transactions up to `index`.
  CatchUp(kv::Database& database, uint64_t index) : database_(database), base_(index) {}

  absl::StatusOr<Step> Next();

 private:
  struct Cursor {
    size_t table = 0;
    std::string key;
  };

  // Returns the bytes that it has added.
  size_t AddValues(kv::Transaction& txn,
                   const google::protobuf::RepeatedPtrField<std::string>& keys,
                   kv::Changes& changes) const;
  void AddPage(kv::Transaction& txn, Cursor& cursor, kv::Changes& changes) const;

  kv::Database& database_;
  // The follower has had all keys that changed up to here. Without it, it must start afresh.
  std::optional<uint64_t> base_;
  google::protobuf::RepeatedPtrField<std::string> undone_;
  std::optional<Cursor> copying_;
};

}  // namespace kestrelfs::replication

#endif  // KESTRELFS_COMMON_REPLICATION_CATCH_UP_H_
