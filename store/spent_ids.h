// The ids of users' blobs that a data node has deleted. It takes no user's blob under such an id,
// so that a file which still names it fails to read, and never reads as other bytes.
//
// A writer numbers its blobs in order, and is done with each within a call's time. So a record
// that is older than any call stands for all lower ids of its writer, whose records then go.
#ifndef KESTRELFS_STORE_SPENT_IDS_H_
#define KESTRELFS_STORE_SPENT_IDS_H_

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

#include "common/base/blob_format.h"
#include "common/kv/transaction.h"

namespace kestrelfs::store {

// A view of the table for the length of one transaction, on that transaction's thread. A record
// that stands for lower ids is called a cover.
class SpentIds {
 public:
  SpentIds(kv::Transaction& txn, kv::Table table, int64_t now_ns)
      : txn_(txn), table_(table), now_ns_(now_ns) {}

  static bool SameWriter(const BlobId& a, const BlobId& b);

  bool Contains(const BlobId& id);
  // An admin's id is not recorded.
  void Add(const BlobId& id);

  // The record that stands for `id` and for all lower ids of its writer, if there is one yet.
  std::optional<BlobId> FindCover(const BlobId& id);
  // Takes in such a record from another data node.
  void AddCover(const BlobId& id);

  // Drops the records that others stand for, in one page from `cursor` on. Moves that on, or
  // empties it at the table's end.
  void Fold(std::string& cursor);

 private:
  bool IsOld(std::string_view key, std::string_view value) const;

  kv::Transaction& txn_;
  const kv::Table table_;
  const int64_t now_ns_;
};

}  // namespace kestrelfs::store

#endif  // KESTRELFS_STORE_SPENT_IDS_H_
