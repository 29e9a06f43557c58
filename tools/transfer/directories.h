// The directories that an import makes or reuses.
//
// clang-format off
// Invariants:
//  - Before anything is written into a directory, it was made here or seen not to be a symlink.
//  - So no write leaves the destination.
// clang-format on
#ifndef KESTRELFS_TOOLS_TRANSFER_DIRECTORIES_H_
#define KESTRELFS_TOOLS_TRANSFER_DIRECTORIES_H_

#include <map>
#include <string>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "libfs/namespace/tree_client.h"
#include "tools/transfer/entry.h"
#include "tools/transfer/transfer_log.h"

namespace kestrelfs::transfer {

// The directories of an import, by their paths below the destination. The importer owns it, and
// calls it from one thread. Its arguments must outlive it.
class Directories {
 public:
  // The top of `tree` is the destination. `log` hears of what a mirror deletes to make way.
  Directories(const libfs::TreeClient& tree, const ImportOptions& options, TransferLog& log)
      : tree_(tree), options_(options), log_(log) {}

  // Notes that a directory and its parents are needed. `entry` has its attributes, if given.
  void Need(std::string_view path, const Entry* entry = nullptr);

  // Makes all that are needed, open to their owner until Finish.
  absl::Status Make();

  bool Knows(std::string_view path) const;

  // Whether this import made it, and so knows all that is in it.
  bool IsNew(std::string_view path) const;

  // Whether its entry has a default ACL, if only an empty one.
  bool HasDefaultAcl(std::string_view path) const;

  // Sets the modes, times and extended attributes. A default ACL thus comes after the contents,
  // which do not inherit it.
  absl::Status Finish();

  size_t count() const { return known_.size(); }

 private:
  struct Known {
    std::optional<uint32_t> permissions;
    int64_t mtime_ns = 0;
    std::vector<Xattr> xattrs;
    bool has_default_acl = false;
    bool is_new = false;
  };

  absl::Status Reuse(const std::vector<std::string>& paths) const;
  absl::Status SetAttributes(std::span<const std::string* const> paths) const;

  const libfs::TreeClient& tree_;
  const ImportOptions& options_;
  TransferLog& log_;
  const Client& client_ = tree_.client();
  const std::string& destination_ = tree_.top();
  absl::flat_hash_map<std::string, Known> known_;
  // By depth, so parents first, and then by mode.
  std::map<std::pair<size_t, uint32_t>, std::vector<std::string>> needed_;
};

}  // namespace kestrelfs::transfer

#endif  // KESTRELFS_TOOLS_TRANSFER_DIRECTORIES_H_
