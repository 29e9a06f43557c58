#ifndef KESTRELFS_SERVER_NAMESPACE_PREFIX_CACHE_H_
#define KESTRELFS_SERVER_NAMESPACE_PREFIX_CACHE_H_

#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "common/base/limits.h"
#include "common/rules/access.h"
#include "common/rules/walk.h"
#include "server/namespace/invalidations.h"

namespace kestrelfs::server {

// Lets a walk skip the upper part of a deep path, as Mantle's TopDirPathCache does. A prefix ends
// a few levels above the leaf, so a small table covers a large tree.
//
// Its NamespaceReplica owns it, and lends it to one Guard at a time.
class PrefixCache {
 public:
  // The part of `path` that may be skipped, or an empty string. No ".." follows it.
  static std::string_view PrefixOf(std::string_view path);

  // The directory that `prefix` leads to, if it is known that `caller` may search all above it.
  // The name in its key is a part of `prefix`.
  std::optional<Walked::Step> Find(std::string_view prefix, const Caller& caller,
                                   const Invalidations& invalidations);
  // What Insert was given for a prefix that Find has just found.
  uint64_t SnapshotOf(std::string_view prefix) const { return entries_[SlotOf(prefix)].snapshot; }

  // `chain` must be the directories that `prefix` names, one for each component after the root.
  void Insert(std::string_view prefix, std::span<const Walked::Step> chain,
              const Invalidations& invalidations, uint64_t snapshot = 0);

 private:
  struct Entry {
    std::string prefix;
    uint64_t parent = 0;
    Node node;
    uint64_t snapshot = 0;  // The number of the one that it is in.
    // The combined permission: one of each kind of directory above that not everyone may search.
    std::vector<Node> guards;
    std::vector<uint16_t> buckets;  // Of the directories on the way.
    uint64_t checked = 0;           // The count of invalidations that it is known to have survived.
  };

  static size_t SlotOf(std::string_view prefix);

  std::vector<Entry> entries_{kPrefixCacheEntries};
};

}  // namespace kestrelfs::server

#endif  // KESTRELFS_SERVER_NAMESPACE_PREFIX_CACHE_H_
