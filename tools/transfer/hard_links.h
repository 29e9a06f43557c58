#ifndef KESTRELFS_TOOLS_TRANSFER_HARD_LINKS_H_
#define KESTRELFS_TOOLS_TRANSFER_HARD_LINKS_H_

#include <span>
#include <vector>

#include "tools/transfer/load.h"

namespace kestrelfs::transfer {

// Stores an import's hard links below the top of `tree`. None may be the original of another. Gives
// whether each was already there, or ENOENT if its original is missing.
std::vector<absl::StatusOr<bool>> StoreHardLinks(const libfs::TreeClient& tree,
                                                 std::span<const Item> links);

}  // namespace kestrelfs::transfer

#endif  // KESTRELFS_TOOLS_TRANSFER_HARD_LINKS_H_
