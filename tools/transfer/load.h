// Storing an import's files and symlinks.
#ifndef KESTRELFS_TOOLS_TRANSFER_LOAD_H_
#define KESTRELFS_TOOLS_TRANSFER_LOAD_H_

#include <string>
#include <vector>

#include "libfs/namespace/tree_client.h"
#include "tools/transfer/entry.h"

namespace kestrelfs::transfer {

// A file or a link that an import has yet to store.
struct Item {
  Entry entry;
  std::string path;  // In the cluster.
  // A folder's file, or an object, is read only if it is needed. An archive's bytes come in `data`,
  // or a Reader.
  std::string local_path;
  std::string data;
  bool may_exist = true;
  bool compare = false;  // The same size, mode and time are not enough to leave it out.
  bool linked = false;   // Its bytes stay in the entry's object.
};

struct LoadOutcome {
  uint64_t unchanged = 0;                // Files that were already there.
  std::vector<absl::Status> unreadable;  // Objects that were left out.
};

// Stores small files, linked ones and symlinks, with distinct paths. It makes up to `requests` to a
// bucket at a time.
absl::StatusOr<LoadOutcome> StoreLoad(const libfs::TreeClient& tree, std::vector<Item>& items,
                                      size_t requests = 1);
// For a dry run. It compares no bytes.
LoadOutcome SurveyLoad(const libfs::TreeClient& tree, std::vector<Item>& items);

// Stores a file of any size. Returns whether it was already there. After a failure in the middle it
// calls `on_failure` first, and then takes a moment to tidy up.
absl::StatusOr<bool> StoreStream(const libfs::TreeClient& tree, const Item& item,
                                 const Reader& read, const std::function<void()>& on_failure);
// Streams the item's object, with up to `requests` at a time.
absl::StatusOr<LoadOutcome> StoreObject(const libfs::TreeClient& tree, const Item& item,
                                        size_t requests);

}  // namespace kestrelfs::transfer

#endif  // KESTRELFS_TOOLS_TRANSFER_LOAD_H_
