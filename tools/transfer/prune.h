// Deleting what the sources of an import do not have.
#ifndef KESTRELFS_TOOLS_TRANSFER_PRUNE_H_
#define KESTRELFS_TOOLS_TRANSFER_PRUNE_H_

#include <xxhash.h>

#include <optional>
#include <span>
#include <string>
#include <string_view>

#include "absl/container/flat_hash_map.h"
#include "common/base/random.h"
#include "libfs/namespace/tree_client.h"
#include "tools/transfer/directories.h"
#include "tools/transfer/transfer_log.h"

namespace kestrelfs::transfer {

// Which source has given each name that is not a plain directory. It goes by hashes, and a rare
// collision keeps or refuses a name that the next run does not. It is for one thread.
class Claims {
 public:
  void Add(std::string_view name, uint32_t source) { sources_.try_emplace(HashOf(name), source); }

  std::optional<uint32_t> SourceOf(std::string_view name) const {
    const auto found = sources_.find(HashOf(name));
    return found == sources_.end() ? std::nullopt : std::optional(found->second);
  }

 private:
  uint64_t HashOf(std::string_view name) const {
    return XXH3_64bits_withSeed(name.data(), name.size(), seed_);
  }

  const uint64_t seed_ = RandomId();
  absl::flat_hash_map<uint64_t, uint32_t> sources_;
};

// Deletes all below the top of `tree` but `directories`, and what is claimed with all below it.
absl::Status Prune(const libfs::TreeClient& tree, const Directories& directories,
                   const Claims& claims, bool dry_run, TransferLog& log);

// Deletes those of the paths that are directories, with all in them.
absl::Status ClearDirectories(const Client& client, std::span<const std::string> paths,
                              bool dry_run, TransferLog& log);

}  // namespace kestrelfs::transfer

#endif  // KESTRELFS_TOOLS_TRANSFER_PRUNE_H_
