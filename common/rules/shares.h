// The shares of blobs that several records name.
//
// clang-format off
// Invariants:
//  - The shares of all references to a blob, with those that its ledger has, add up to 0.
//  - Only a sole reference has the share 0.
//  - The extents of one file with the same blob and share are one reference.
// clang-format on
#ifndef KESTRELFS_COMMON_RULES_SHARES_H_
#define KESTRELFS_COMMON_RULES_SHARES_H_

#include <string>
#include <utility>

#include "common/rules/records.h"

namespace kestrelfs::rules {

using Reference = std::pair<BlobId, uint64_t>;
inline Reference ReferenceOf(const v1::Blob& blob) { return {IdOf(blob), blob.share()}; }

// Where a blob's ledger is. It is placed and migrated as a name in a directory that no inode is.
// It owns the name, so it must outlive its views.
class LedgerKey {
 public:
  explicit LedgerKey(const v1::Blob& blob) : name_(IdOf(blob).Encode()) {}

  KeyView view() const { return {uint64_t{1} << 63, name_}; }

 private:
  const std::string name_;
};

}  // namespace kestrelfs::rules

#endif  // KESTRELFS_COMMON_RULES_SHARES_H_
